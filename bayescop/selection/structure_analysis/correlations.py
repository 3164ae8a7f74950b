"""The matrix of correlations that a structure is fitted to."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from bayescop.arrays import Array, from_pairs
from bayescop.base.structure import Arguments, CorrelationStructure
from bayescop.copulas.efgm import excess_advice
from bayescop.estimators.moments import Moments, elliptical_correlations, kendall
from bayescop.families.multivariate.elliptical import Elliptical
from bayescop.margins.scores import Scores
from bayescop.notices import listing
from bayescop.selection.structure_analysis.mpl import efgm_mpl, elliptical_mpl
from bayescop.selection.structure_analysis.polychoric import with_polychoric

_LEAST_EIGENVALUE = 1e-6


@dataclass(frozen=True)
class AnyCorrelations(Elliptical, CorrelationStructure):
    """A structure whose one argument is the pairs' correlations themselves."""

    exchangeable: bool = False

    def pair_correlations(self, arguments: Arguments) -> tuple[Array, list[Array]]:
        return arguments[0][0], [np.eye(arguments[0].size)]


class EstimatedCorrelations(NamedTuple):
    """The correlations, the t copula's degrees of freedom if they were used, and what to say."""

    moments: Moments
    nu: float | None
    notes: list[str]


def estimate_correlations(
    scores: Scores, family: str, estimator: str, nu: float | None
) -> EstimatedCorrelations:
    """By Kendall's tau or the pseudo-likelihood, as a proper correlation matrix."""
    u = scores.u.to_numpy()
    rows, dim = u.shape
    if scores.has_cells.any():
        return _with_cells(scores, family, nu)
    if family == "efgm":
        tau = kendall(u)
        advice = excess_advice(4.5 * tau.values, dim, rows)
        try:
            alpha = efgm_mpl(scores) if estimator == "mpl" else tau.through(4.5 * tau.values, 4.5)
        except ValueError as error:
            raise ValueError(" ".join([*advice, str(error)])) from None
        moments, notes = _proper(_efgm_correlations(alpha, scores.samples), dim)
        return EstimatedCorrelations(moments, None, advice + notes)
    moments, notes = _proper(elliptical_correlations(u), dim)
    if estimator == "kendall":
        return EstimatedCorrelations(moments, None, notes)
    start = 0.95 * from_pairs(moments.values, dim) + 0.05 * np.eye(dim)
    return EstimatedCorrelations(*elliptical_mpl(scores, start, nu), [])


def _with_cells(scores: Scores, family: str, nu: float | None) -> EstimatedCorrelations:
    """By Kendall's tau for two continuous columns, and otherwise by the pair's likelihood."""
    if family == "efgm" or nu is None:
        names = listing(map(repr, scores.u.columns[scores.has_cells].tolist()))
        raise ValueError(
            f"Column {names} is tied, which only an elliptical copula with a given nu allows for. "
            "Leave out family= and nu=, or drop the column."
        )
    by_ranks = elliptical_correlations(scores.u.to_numpy())
    moments, notes = _proper(with_polychoric(by_ranks, scores, nu), len(scores.margins))
    return EstimatedCorrelations(moments, None if np.isinf(nu) else nu, notes)


def _efgm_correlations(alpha: Moments, values: Array) -> Moments:
    """Pearson's: alpha times each variable's L-scale over its standard deviation.

    That is Theorem 4.1 of Foscolo (2011), whose covariance leaves out those ratios' own noise.
    """
    ratios = np.zeros(values.shape[1])
    effects = np.zeros(values.shape)
    for column, present in enumerate(~np.isnan(values.T)):
        x = values[present, column]
        ranks = rankdata(x, "ordinal").astype(int)
        rows = len(x)
        x = (x - x.mean()) / x.std(ddof=1)
        distances = (x * (2 * ranks - rows) - 2 * np.cumsum(np.sort(x))[ranks - 1]) / (rows - 1)
        ratios[column] = distances.mean() / 2
        relative = distances / ratios[column] - x**2 / 2
        effects[present, column] = (relative - relative.mean()) / rows
    i, j = np.triu_indices(len(ratios), 1)
    r = alpha.values * ratios[i] * ratios[j]
    return Moments(r, alpha.effects * ratios[i] * ratios[j] + r * (effects[:, i] + effects[:, j]))


def _proper(moments: Moments, dim: int) -> tuple[Moments, list[str]]:
    """With the nearest correlation matrix (Higham, 2002) in place of an indefinite one."""
    matrix = from_pairs(moments.values, dim)
    least = np.linalg.eigvalsh(matrix)[0]
    if least >= 0:
        return moments, []
    from statsmodels.stats import correlation_tools  # Here, because it takes a second to import.

    with warnings.catch_warnings():  # It warns unless it converges to the last digit.
        warnings.simplefilter("ignore")
        nearest = correlation_tools.corr_nearest(matrix, _LEAST_EIGENVALUE, n_fact=10)
    nearest = correlation_tools.corr_clipped(nearest, _LEAST_EIGENVALUE / 2)
    note = (
        f"The estimated correlations were not positive definite (an eigenvalue was {least:.2g}), "
        "so they were projected to the nearest correlation matrix. None moved by more than "
        f"{abs(nearest - matrix).max():.2g}."
    )
    return moments._replace(values=nearest[np.triu_indices(dim, 1)]), [note]
