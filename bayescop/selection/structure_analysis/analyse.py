"""Fit and test factor models of correlations (Kluppelberg and Kuhn, 2009; Foscolo, 2011)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.linalg import orth

from bayescop.arrays import Array
from bayescop.base.copula import BaseCopula, prepare_for_data, resolve_columns, specify
from bayescop.base.specification import Guess
from bayescop.copulas.elliptical.copula import EllipticalFactorCopula, degrees_of_freedom
from bayescop.copulas.elliptical.partials import CANONICAL
from bayescop.estimators.estimate import NOT_CONVERGED
from bayescop.estimators.least_squares import LeastSquares
from bayescop.estimators.maximum import fit_maximum
from bayescop.estimators.weights import (
    DIAGONAL,
    OPTIMAL,
    rows_needed,
    sample_weights,
    suited,
    weigh,
)
from bayescop.families.gaussian import Gaussian
from bayescop.families.links.link import Link
from bayescop.families.multivariate.correlation_models import CorrelationModel
from bayescop.margins.reading import Margins, to_scores
from bayescop.margins.scores import Scores, summarise_data
from bayescop.margins.words import about_gaps, about_margins, doubts_about
from bayescop.notices import FitWarning, listing, warn
from bayescop.options import read_choice, read_count, read_probability
from bayescop.selection.structure_analysis.classical import (
    CLASSICAL,
    classical_objective,
    covariances,
    normal_weights,
    relative_kurtosis,
)
from bayescop.selection.structure_analysis.correlations import (
    AnyCorrelations,
    EstimatedCorrelations,
    estimate_correlations,
)
from bayescop.selection.structure_analysis.result import StructureAnalysis, TestedModel

_NORMAL = "normal"
_NAMES = {
    "kendall": "WLS on Kendall's tau",
    "mpl": "WLS on the MPL correlations",
    "ml": "normal maximum likelihood",
    "gls": "normal-theory GLS",
    "adf": "distribution-free WLS on the covariances",
}
#: The most columns with Kendall's tau and otherwise, and the most rows times pairs.
_MOST_COLUMNS = 300
_MOST_COLUMNS_DENSE = 100
_MOST_EFFECTS = 2e8


def structure_analysis(
    data: Any,
    factors: int | None = None,
    family: str = "elliptical",
    estimator: str = "kendall",
    *,
    nu: float | None = np.inf,
    margins: Margins = "auto",
    pattern: Any = None,
    rotation: str = CANONICAL,
    weights: str | None = None,
    level: float = 0.05,
    max_factors: int = 10,
    corr: CorrelationModel | None = None,
    rescale: bool = False,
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
        With ordinal or mixed columns, the first two both take Kendall's tau for a continuous pair,
        and the polychoric or polyserial correlation for any other.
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
    corr
        Another structure in place of the factor model: a `CorrelationFunction` or a `Matern`.
    rescale
        For ``"ml"`` and ``"gls"``: whether to divide the statistic by Mardia's relative kurtosis,
        which makes it hold for any elliptical distribution (Browne, 1984).

    Returns
    -------
    StructureAnalysis
        The loadings, and the test of each number of factors that was tried.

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
    level = read_probability(level, "level")
    nu = _read_nu(nu, family, estimator)
    if estimator in CLASSICAL and family == "efgm":
        raise ValueError(f"estimator={estimator!r} uses no copula, so it takes no family.")
    if estimator in ("ml", "gls") and weights:
        raise ValueError(f"estimator={estimator!r} has the normal theory's weights; drop weights=.")
    if rescale and estimator not in ("ml", "gls"):
        raise ValueError(f"estimator={estimator!r} allows for kurtosis already; drop rescale=.")
    if corr is not None and not isinstance(corr, CorrelationModel):
        raise TypeError(f"corr must be a CorrelationFunction or a Matern, not {corr!r}.")
    if corr is not None and (factors is not None or pattern is not None):
        raise ValueError("corr takes the place of the factor model; drop factors= and pattern=.")
    scores = to_scores(data, margins)
    scores.coding.require_order("An analysis of correlations")
    _require_size(len(scores.u), len(scores.margins), estimator)
    models: list[BaseCopula] = (
        [resolve_columns(Gaussian(corr=corr), scores.u)]
        if corr
        else [*_candidates(scores.u.columns, factors, pattern, rotation, max_factors)]
    )
    kurtosis = relative_kurtosis(scores.samples) if rescale else 1
    if estimator in CLASSICAL:
        estimated = EstimatedCorrelations(covariances(scores.samples), None, [])
    else:
        estimated = estimate_correlations(scores, family, estimator, nu)
    analysis, notes = _Analysis.of(scores, estimated, estimator, weights)
    tried = []
    for model in models:
        tried.append(analysis.test(model, kurtosis))
        if not tried[-1].pvalue < level:
            break
    notes = (
        doubts_about(scores, data) + estimated.notes + notes + _doubts(tried[-1], scores.u.columns)
    )
    if factors is None and pattern is None and not corr and tried[-1].pvalue < level:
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
    dim = len(columns)
    counts = [factors]
    if factors is None and pattern is None:
        more = range(2, 1 + read_count(most, "max_factors", 1))
        counts = [1, *(count for count in more if degrees_of_freedom(dim, count) > 0)]
    for count in counts:
        model = EllipticalFactorCopula(None, count, dim=dim, pattern=pattern, rotation=rotation)
        specify(model, dim)
        yield cast(EllipticalFactorCopula, resolve_columns(model, pd.DataFrame(columns=columns)))


class _Analysis(NamedTuple):
    """What all the models of some data share. Maximum likelihood has no matrix of weights."""

    scores: Scores
    estimated: EstimatedCorrelations
    estimator: str
    kind: str
    weights: Array | None

    @classmethod
    def of(
        cls, scores: Scores, estimated: EstimatedCorrelations, estimator: str, kind: str | None
    ) -> tuple["_Analysis", list[str]]:
        """With the weights chosen, and a note if the rows are too few for optimal ones."""
        moments = estimated.moments
        notes = list[str]()
        if estimator in ("ml", "gls"):
            weights = normal_weights(moments.values, len(scores.u)) if estimator == "gls" else None
            return cls(scores, estimated, estimator, _NORMAL, weights), notes
        # From here on, a block of rows that depend on each other counts as one row.
        units = "rows" if scores.clusters is None else "independent blocks of rows"
        moments = moments._replace(effects=scores.by_cluster(moments.effects))
        estimated = estimated._replace(moments=moments)
        scores = scores._replace(clusters=None)
        rows, count = moments.effects.shape
        if suited(rows, count) == DIAGONAL and kind != DIAGONAL:
            done = (
                "The test rejects too often."
                if kind
                else "Diagonal ones and a scaled statistic are used."
            )
            notes.append(
                f"Optimal weights for {count} moments need {rows_needed(count)} {units}, but "
                f"there are {rows}. {done}"
            )
        kind = kind or suited(rows, count)
        return cls(scores, estimated, estimator, kind, sample_weights(moments, kind)), notes

    def test(self, model: BaseCopula, kurtosis: float) -> TestedModel:
        """Fit a model, and test it with the statistic over a relative kurtosis."""
        data_summary = summarise_data(self.scores)
        moments = self.estimated.moments
        dim = len(data_summary.names)
        normal = self.kind == _NORMAL
        specification = specify(prepare_for_data(model, data_summary), dim)
        guess = specification.guess(data_summary)
        factors = model.factors if isinstance(model, EllipticalFactorCopula) else 0
        if not factors:
            specification = replace(
                specification, structure=AnyCorrelations(Link(Gaussian, 0, dim))
            )
        if (
            not specification.unknowns
            or len(np.hstack([*guess.start.values()])) > dim * (dim - 1) / 2
        ):
            raise ValueError(
                f"corr must have from 1 to {dim * (dim - 1) // 2} parameters to estimate, which is "
                "the number of pairs."
            )
        if self.estimator in CLASSICAL:
            objective, more = classical_objective(specification, self.scores, moments, self.weights)
            guess = Guess.merged(guess, more)
        else:
            objective = LeastSquares(specification, self.scores, moments, np.asarray(self.weights))
        description = _NAMES[self.estimator]
        if not normal:
            description += f", {self.kind} weights"
        description += about_margins(self.scores) + about_gaps(self.scores)
        estimate, problems = fit_maximum(objective, guess, not normal, description)
        df = len(moments.values) - len(estimate.x)
        x = estimate.x
        statistic = (
            max(-2 * objective.total(x)[0], 0.0) / kurtosis
            if normal
            else _chi_square(objective, x, df)
        )
        return TestedModel(factors, estimate, NOT_CONVERGED not in problems, statistic, df)


def _doubts(model: TestedModel, columns: pd.Index) -> list[str]:
    if not model.factors:
        return [] if model.converged else [NOT_CONVERGED.message]
    heywood = (
        f"Column {listing(map(repr, columns[model.heywood].tolist()))} is a Heywood case: its "
        "uniqueness ended at zero, where standard errors do not hold. Try fewer factors, or a "
        "Bayesian fit of an EllipticalFactorCopula."
    )
    doubts = [heywood] if model.heywood.any() else []
    if not model.converged:
        doubts.append(NOT_CONVERGED.message)
    return doubts


def _chi_square(objective: LeastSquares, x: Array, df: int) -> float:
    """Browne's (1984) statistic, from the residuals that no change of the parameters can reduce.

    With diagonal weights, it is scaled and shifted to the mean and variance of a chi-square
    (Asparouhov and Muthen, 2010).
    """
    implied, slopes = objective.implied(x)
    weights = objective.discrepancy.weights
    observed, effects = objective.moments
    root = np.asarray(np.linalg.cholesky(weights).T if weights.ndim == 2 else weights**0.5, float)
    tangent = orth(weigh(root, slopes / (1e-12 + np.linalg.norm(slopes, axis=0))))

    def residual(values: Array) -> Array:
        whitened = weigh(root, values)
        return np.asarray(whitened - tangent @ (tangent.T @ whitened))

    statistic = float(np.sum(residual(observed - implied) ** 2))
    if weights.ndim == 2 or df == 0:
        return statistic
    each = residual(effects.T)
    own = (each**2).sum(axis=0)
    gram = each @ each.T if len(each) < len(effects) else each.T @ each
    half_variance = np.sum(gram**2) - own @ own  # A row's product with itself would bias it.
    return max(float(df + (statistic - own.sum()) * np.sqrt(df / half_variance)), 0.0)
