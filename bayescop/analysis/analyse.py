"""Fit and test factor models of correlations (Kluppelberg and Kuhn, 2009; Foscolo, 2011)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescop.analysis.chi_square import chi_square
from bayescop.analysis.classical import CLASSICAL, classical_objective, covariances, normal_weights
from bayescop.analysis.correlations import Estimated, estimate_correlations
from bayescop.analysis.result import StructureAnalysis, Tested
from bayescop.copulas.elliptical.copula import EllipticalFactorCopula, degrees_of_freedom
from bayescop.copulas.elliptical.partials import CANONICAL
from bayescop.core.copula import specify
from bayescop.core.notices import FitWarning, listing, warn
from bayescop.core.options import read_choice, read_count, read_probability
from bayescop.core.specification import Guess
from bayescop.estimators.estimate import NOT_CONVERGED
from bayescop.estimators.least_squares import LeastSquares
from bayescop.estimators.maximum import fit_maximum
from bayescop.estimators.weights import DIAGONAL, OPTIMAL, rows_needed, sample_weights, suited
from bayescop.fitting.record import evidence_of
from bayescop.kernels.formula import Array
from bayescop.margins.scores import Margins, Scores, to_scores

_NORMAL = "normal"
_NAMES = {
    "kendall": "WLS on Kendall's tau",
    "mpl": "WLS on the MPL correlations",
    "ml": "normal maximum likelihood",
    "gls": "normal-theory GLS",
    "adf": "distribution-free WLS on the covariances",
}
#: The most columns with Kendall's tau and otherwise, and the most rows times pairs.
_MOST_COLUMNS, _MOST_COLUMNS_DENSE, _MOST_EFFECTS = 300, 100, 2e8


def structure_analysis(
    data: Any,
    factors: int | None = None,
    family: str = "elliptical",
    estimator: str = "kendall",
    *,
    nu: float | None = np.inf,
    margins: Margins = "ranks",
    pattern: Any = None,
    rotation: str = CANONICAL,
    weights: str | None = None,
    level: float = 0.05,
    max_factors: int = 10,
) -> StructureAnalysis:
    """Fit the factor model R = L L' + Psi to a copula's correlations, and test it.

    Parameters
    ----------
    data
        A table with one column per variable.
    factors
        Their number. By default it is the least that the test does not reject.
    family
        ``"elliptical"``; or ``"efgm"``, whose correlations are Pearson's, of the data's own values.
    estimator
        Of the correlations: ``"kendall"``, which holds for every elliptical copula, or ``"mpl"``.
        For comparison, ``"ml"``, ``"gls"`` and ``"adf"`` analyse the data's covariance matrix.
    nu
        For an elliptical MPL, the t copula's degrees of freedom: infinite for the Gaussian one, or
        None to estimate them.
    margins
        As in `bayescop.fit`: use ``"garch"`` for returns.
    pattern, rotation
        As in `EllipticalFactorCopula`: fixed zeros for a confirmatory model, or ``"varimax"``.
    weights
        ``"optimal"``, the correlations' inverse covariance; or ``"diagonal"``, with a scaled
        statistic. By default they are optimal if there are enough rows.
    level
        That of the tests.
    max_factors
        The most to try.

    Warns
    -----
    FitWarning
        Of everything in the result's `notes`, such as a Heywood case or a projected matrix.

    Examples
    --------
    >>> import bayescop as bc
    >>> truth = bc.EllipticalFactorCopula([[0.9, 0]] * 5 + [[0, 0.9]] * 3, nu=3)
    >>> result = bc.structure_analysis(truth.rvs(1000, random_state=1))
    >>> result.factors, result.df
    (2, 13)
    """
    read_choice(family, "family", ("elliptical", "efgm"))
    read_choice(estimator, "estimator", tuple(_NAMES))
    read_choice(weights, "weights", (None, OPTIMAL, DIAGONAL))
    level, nu = read_probability(level, "level"), _read_nu(nu, family, estimator)
    if estimator in CLASSICAL and family == "efgm":
        raise ValueError(f"estimator={estimator!r} uses no copula, so it takes no family.")
    if estimator in ("ml", "gls") and weights:
        raise ValueError(f"estimator={estimator!r} has the normal theory's weights; drop weights=.")
    scores = to_scores(data, margins)
    if scores.ordinal.any():
        raise ValueError(
            "A structure analysis needs continuous columns. For ordinal ones, use fit."
        )
    _require_size(len(scores.u), len(scores.margins), estimator)
    models = list(_candidates(scores.u.columns, factors, pattern, rotation, max_factors))
    if estimator in CLASSICAL:
        estimated = Estimated(covariances(scores.samples), None, [])
    else:
        estimated = estimate_correlations(scores, family, estimator, nu)
    analysis, notes = _Analysis.of(scores, estimated, estimator, weights)
    tried = []
    for model in models:
        tried.append(analysis.test(model))
        if not tried[-1].pvalue < level:
            break
    notes = scores.doubts() + estimated.notes + notes + _doubts(tried[-1], scores.u.columns)
    if factors is None and pattern is None and tried[-1].pvalue < level:
        notes.append(
            f"Every model up to {tried[-1].factors} factors is rejected, and the last is shown. "
            "With many rows the test finds even slight misfit; see the RMSEA in tests."
        )
    for note in notes:
        warn(note, FitWarning)
    return StructureAnalysis(
        scores.u.columns, estimated, estimator, analysis.kind, tried, level, notes
    )


def _read_nu(nu: Any, family: str, estimator: str) -> float | None:
    given = EllipticalFactorCopula(nu=nu).nu
    if np.size(given) > 1:
        raise ValueError(f"nu must be one number, or None to estimate it, not {nu!r}.")
    if given != np.inf and (family == "efgm" or estimator in CLASSICAL):
        raise ValueError("nu is for an elliptical copula, with estimator='mpl'.")
    return None if given is None else float(np.ravel(given)[0])


def _require_size(rows: int, dim: int, estimator: str) -> None:
    most = _MOST_COLUMNS if estimator == "kendall" else _MOST_COLUMNS_DENSE
    if dim > most or rows * dim * (dim - 1) / 2 > _MOST_EFFECTS:
        raise ValueError(
            f"The data are {rows} x {dim}, but estimator={estimator!r} takes up to {most} columns, "
            f"and {_MOST_EFFECTS:.0e} rows times pairs. Fit an EllipticalFactorCopula instead."
        )


def _candidates(
    columns: pd.Index, factors: int | None, pattern: Any, rotation: str, most: int
) -> Iterator[EllipticalFactorCopula]:
    """The models to try in turn; each is refused at once if it has too many factors."""
    dim, counts = len(columns), [factors]
    if factors is None and pattern is None:
        more = range(2, 1 + read_count(most, "max_factors", 1))
        counts = [1, *(count for count in more if degrees_of_freedom(dim, count) > 0)]
    for count in counts:
        model = EllipticalFactorCopula(None, count, dim=dim, pattern=pattern, rotation=rotation)
        specify(model, dim)
        yield model._for_columns(columns)


class _Analysis(NamedTuple):
    """What all the models of some data share. Maximum likelihood has no matrix of weights."""

    scores: Scores
    estimated: Estimated
    estimator: str
    kind: str
    weights: Array | None

    @classmethod
    def of(
        cls, scores: Scores, estimated: Estimated, estimator: str, kind: str | None
    ) -> tuple["_Analysis", list[str]]:
        """With the weights chosen, and a note if the rows are too few for optimal ones."""
        moments, notes = estimated.moments, list[str]()
        rows, count = moments.effects.shape
        if estimator in ("ml", "gls"):
            weights = normal_weights(moments.values, rows) if estimator == "gls" else None
            return cls(scores, estimated, estimator, _NORMAL, weights), notes
        if suited(rows, count) == DIAGONAL and kind != DIAGONAL:
            done = (
                "The test rejects too often."
                if kind
                else "Diagonal ones and a scaled statistic are used."
            )
            notes.append(
                f"Optimal weights for {count} moments need {rows_needed(count)} rows, but there "
                f"are {rows}. {done}"
            )
        kind = kind or suited(rows, count)
        return cls(scores, estimated, estimator, kind, sample_weights(moments, kind)), notes

    def test(self, model: EllipticalFactorCopula) -> Tested:
        """Fit and test a model."""
        evidence, moments = evidence_of(self.scores), self.estimated.moments
        dim, normal = len(evidence.names), self.kind == _NORMAL
        specification = specify(model._framed(model._frame_for(evidence)), dim)
        guess = specification.guess(evidence)
        if self.estimator in CLASSICAL:
            objective, more = classical_objective(specification, self.scores, moments, self.weights)
            guess = Guess.merged(guess, more)
        else:
            objective = LeastSquares(specification, self.scores, moments, np.asarray(self.weights))
        description = _NAMES[self.estimator] + f", {self.kind} weights" * (not normal)
        description += self.scores.missing
        estimate, problems = fit_maximum(objective, guess, not normal, description)
        df, x = len(moments.values) - len(estimate.x), estimate.x
        statistic = max(-2 * objective.total(x)[0], 0.0) if normal else chi_square(objective, x, df)
        return Tested(model.factors, estimate, NOT_CONVERGED not in problems, statistic, df)


def _doubts(model: Tested, columns: pd.Index) -> list[str]:
    heywood = (
        f"Column {listing(map(repr, columns[model.heywood].tolist()))} is a Heywood case: its "
        "uniqueness ended at zero, where standard errors do not hold. Try fewer factors, or a "
        "Bayesian fit of an EllipticalFactorCopula."
    )
    return [heywood] * bool(model.heywood.any()) + [NOT_CONVERGED.message] * (not model.converged)
