"""A check of the upper tail in the terms of extreme-value theory (Coles et al., 1999)."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import ndtr, ndtri, owens_t

from bayescop.arrays import Array, Mask
from bayescop.base.axes import flat_labels
from bayescop.base.copula import Seed
from bayescop.base.corners import Corners
from bayescop.base.measures import corners_of, in_tail, midpoint_scores
from bayescop.checks.replicates import PosteriorPredictive, resample
from bayescop.checks.statistics import (
    DOUBTFUL_P,
    FAILING_P,
    ReplicatedStatistics,
    about_turned,
    allowing_gaps,
    monte_carlo_p_value,
    show_p_value,
    standardised,
)
from bayescop.compat import InferenceData
from bayescop.families.multivariate.matern import Matern
from bayescop.fitting.result import Fit
from bayescop.fitting.sites import matern_of
from bayescop.options import read_count
from bayescop.plots.extremes import extremes as plot_extremes
from bayescop.tables.html import as_html

_MEASURES = pd.Index(["chi", "chi_bar"], name="measure")
_LEVELS = np.array([0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998])
#: The fewest rows above the highest level that is shown, and above the one of the verdict.
_LEAST_SHOWN = 4
_LEAST_JUDGED = 15
_BINS = 8
_RESAMPLES = 200
#: In standard errors, the gap that rules a kind of dependence out.
_SIGNIFICANT = 2.0
_WORDS = {
    "dependent": "The extremes behave as asymptotically dependent: chi falls as slowly as for "
    "an extreme-value copula, and more slowly than for a Gaussian one.",
    "independent": "The extremes behave as asymptotically independent: chi falls as fast as for "
    "a Gaussian copula, and faster than for an extreme-value one.",
    "unclear": "The data cannot tell asymptotic dependence from independence. Compare the risk "
    "under a model of each kind.",
}


class ExtremesCheck:
    """The data's joint extremes beside those of a fit's replicates; see `extremes_check`.

    Attributes
    ----------
    dependence : str
        What the data say of the limit: ``"dependent"``, ``"independent"`` or ``"unclear"``.
    turned : list
        The columns that move against the rest. Their lows count as their extremes.
    """

    def __init__(
        self,
        by_level: ReplicatedStatistics,
        by_distance: ReplicatedStatistics | None,
        kind: str,
        turned: Sequence[Any],
    ) -> None:
        self.turned = turned
        self._by_level = by_level
        self._by_distance = by_distance
        self.dependence = kind

    @cached_property
    def _misfits(self) -> Array:
        """In standard deviations: of chi at each level, and then of each distance."""
        parts = filter(None, [self._by_level, self._by_distance])
        return standardised(np.hstack([part.values[:, 0] for part in parts]))

    @property
    def p_value(self) -> float:
        """The chance, under the model, of a misfit as large as the largest that was found."""
        return float(monte_carlo_p_value(abs(self._misfits).max(axis=1)))

    @property
    def passed(self) -> bool:
        """Whether `p_value` is above 0.01."""
        return self.p_value > FAILING_P

    @property
    def verdict(self) -> str:
        """Whether the model fits, and what kind of dependence the data show."""
        worst = int(abs(self._misfits[0]).argmax())
        levels = self._by_level.labels
        if self.p_value > DOUBTFUL_P:
            finding = "fits the joint extremes"
        elif worst < len(levels):
            verb = "understates" if self._misfits[0, worst] > 0 else "overstates"
            finding = f"{verb} joint extremes, most of all above the {levels[worst]:g} quantile"
        else:
            finding = "misses how joint extremes change with distance"
        if FAILING_P < self.p_value <= DOUBTFUL_P:
            finding = f"is in doubt: there are signs that it {finding}"
        sentences = [
            f"The model {finding} {show_p_value(self.p_value)}",
            *about_turned(self.turned),
        ]
        return ". ".join([*sentences, _WORDS[self.dependence]])

    def summary(self, by: str = "level", prob: float = 0.95) -> pd.DataFrame:
        """Observed values, the replicates' mean and central interval, and two-sided p-values.

        Parameters
        ----------
        by
            ``"level"`` for chi and chi-bar, or ``"distance"`` for the extremal coefficient.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row per measure and level, or per class of distances.
        """
        if by == "level":
            return self._by_level.table(prob)
        if by != "distance":
            raise ValueError(f"by must be 'level' or 'distance', not {by!r}.")
        if self._by_distance is None:
            raise ValueError("The check knows no distances. Give extremes_check the sites=.")
        return self._by_distance.table(prob).droplevel(0)

    def plot(self, prob: float = 0.95, axes: Any = None) -> Any:
        """Draw chi and chi-bar against the level, and any extremal coefficient against distance.

        Parameters
        ----------
        prob
            The probability of the bands.
        axes
            Two axes, or three if there are sites.

        Returns
        -------
        ndarray of matplotlib.axes.Axes
            The axes that were drawn on.
        """
        by_distance = self.summary("distance", prob) if self._by_distance else None
        return plot_extremes(self.summary("level", prob), by_distance, prob, axes)

    def __repr__(self) -> str:
        return f"{self.summary().round(3).to_string()}\n{self.verdict}"

    def _repr_html_(self) -> str:
        return as_html("Check of the extremes", [self.verdict], self.summary())


def extremes_check(
    fit: Fit | pm.Model,
    sites: Any = None,
    *,
    idata: InferenceData = None,
    var_name: str | None = None,
    replicates: int = 400,
    random_seed: Seed = None,
) -> ExtremesCheck:
    """Compare the data's joint highs with those of data simulated from a fit.

    With S the chance that two variables are both above their quantiles of level u::

        chi = S / (1 - u),   chi-bar = 2 log(1 - u) / log S - 1,   theta = log(2 u - 1 + S) / log u

    As u rises, chi stays above 0 and chi-bar tends to 1 if the pair is *asymptotically dependent*:
    the rarest events still come together. Otherwise chi falls to 0. The extremal coefficient theta
    runs from 1, for perfect dependence, to 2. S is averaged over the pairs.

    A column that moves against most others is turned, so that its lows count as its extremes. If
    the two sides are equally large, the corner with more joint extremes is checked.

    Parameters
    ----------
    fit, idata, var_name
        As in `tail_check`.
    sites
        Coordinates as `Matern` takes them; by default those of the fit's own.
    replicates
        The number of simulated data sets.
    random_seed
        The same seed gives the same result.

    Returns
    -------
    ExtremesCheck
        A verdict in words, with the tables and the figure behind it.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.Gumbel(1.5, dim=6).rvs(4000, random_state=2)
    >>> check = bc.extremes_check(bc.fit(bc.Gaussian(), u, "mpl"), replicates=200, random_seed=1)
    >>> check.passed, check.dependence
    (False, 'dependent')
    """
    rng = np.random.default_rng(random_seed)
    replicates = read_count(replicates, "replicates", 2)
    predictive = PosteriorPredictive.of(fit, idata, var_name, replicates, rng, "extremes_check")
    columns = predictive.u.columns
    observed = midpoint_scores(predictive.u.to_numpy())
    censored, matern = np.zeros(len(columns)), None
    if isinstance(fit, Fit):
        censored = np.array([x.parameters.get("level", 0) for x in fit.record.scores.margins])
        matern = matern_of(fit.record.copula)
    is_shown = censored.max() - 0.005 <= _LEVELS
    levels = _LEVELS[is_shown & ((1 - _LEVELS) * len(observed) >= _LEAST_SHOWN)]
    if not len(levels):
        raise ValueError(f"Too few rows: the check needs {_LEAST_SHOWN} above a threshold.")
    # The level of the extremal coefficient, and from which the fall of chi is judged.
    base = max(levels[0], min(0.9, 1 - 5 * _LEAST_JUDGED / len(observed)))
    corners = _extreme_corners(observed, censored > 0, base)
    if sites is not None:
        matern = Matern(sites, nugget=None)._for_columns(columns)  # noqa: SLF001
        if matern.dim != observed.shape[1]:
            raise ValueError(f"sites has {matern.dim} rows for {observed.shape[1]} columns.")
    distances = matern.distances[np.triu_indices(matern.dim, 1)] if matern else np.zeros(0)
    classes = np.array_split(np.argsort(distances), min(_BINS, len(distances))) if matern else []

    def statistics(sample: Array) -> Array:
        chi = np.array([np.nanmean(_chi(sample, corners, level)) for level in levels])
        with np.errstate(divide="ignore"):
            chi_bar = 2 * np.log1p(-levels) / np.log(chi * (1 - levels)) - 1
        at_base = _chi(sample, corners, base)
        by_class = np.array([np.nanmean(at_base[pairs]) for pairs in classes])
        return np.r_[chi, chi_bar, _extremal_coefficient(by_class, base)]

    with allowing_gaps():
        values = np.array(
            [*chain([statistics(observed)], predictive.measure(statistics, observed, rng))]
        )
        kind = _kind_of_dependence(observed, corners, base, predictive.clusters, rng)
    by_level, by_class = np.hsplit(values, [2 * len(levels)])
    middles = pd.Index([distances[pairs].mean() for pairs in classes], name="distance")
    return ExtremesCheck(
        ReplicatedStatistics(
            _MEASURES, pd.Index(levels, name="level"), by_level.reshape(len(values), 2, -1)
        ),
        ReplicatedStatistics(pd.Index(["theta"]), middles, by_class[:, None]) if matern else None,
        kind,
        flat_labels(columns[corners.directions < 0]),
    )


def _extreme_corners(scores: Array, has_threshold: Mask, level: float) -> Corners:
    """Those whose upper tails are checked. Peaks over a threshold are never turned."""
    corners = corners_of(scores)
    directions = corners.directions
    if has_threshold.any():
        directions = directions * (np.sign(directions[has_threshold].sum()) or 1)
        opposed = corners.opposed & ~np.logical_or.outer(has_threshold, has_threshold)
        return Corners(np.where(has_threshold, 1, directions), opposed)
    if directions.sum():
        return corners
    either_way = corners, corners._replace(directions=-directions)
    with allowing_gaps():
        return max(either_way, key=lambda way: np.nanmean(_chi(scores, way, level)))


def _chi(scores: Array, corners: Corners, level: float) -> Array:
    """For each pair: the rows with both beyond the level, over the mean number with either."""

    def of_lows(sample: Array) -> Array:
        beyond = in_tail(sample, 1 - level).astype(float)
        singles = beyond.T @ ~np.isnan(sample)
        return np.asarray(2 * beyond.T @ beyond / (singles + singles.T))

    return corners.measure(of_lows, scores).upper[np.triu_indices(scores.shape[1], 1)]


def _extremal_coefficient(chi: Array, level: float) -> Array:
    return np.asarray(np.log(np.maximum(1 - (2 - chi) * (1 - level), 1e-9)) / np.log(level))


def _gaussian_chi(rho: Array, level: float) -> Array:
    z = ndtri(level)
    return np.asarray((ndtr(-z) - 2 * owens_t(z, np.sqrt((1 - rho) / (1 + rho)))) / (1 - level))


def _kind_of_dependence(
    scores: Array, corners: Corners, base: float, clusters: Any, rng: np.random.Generator
) -> str:
    """Set chi at a high level against two copulas that have the data's chi at the base level."""
    high = 1 - max(_LEAST_JUDGED / len(scores), (1 - base) / 8)
    if 1 - high > (1 - base) / 2:
        return "unclear"
    rho = np.linspace(-0.5, 1, 150)

    def gaps(sample: Array) -> Array:
        start = _chi(sample, corners, base)
        gaussian = np.interp(start, _gaussian_chi(rho, base), _gaussian_chi(rho, high))
        max_stable = 2 - (1 - high ** _extremal_coefficient(start, base)) / (1 - high)
        return np.asarray(np.nanmean(_chi(sample, corners, high) - [gaussian, max_stable], axis=1))

    resamples = [gaps(resample(scores, clusters, rng)) for _ in range(_RESAMPLES)]
    from_gaussian, from_max_stable = gaps(scores) / np.nanstd(resamples, axis=0)
    # A dependent copula need not be max-stable, so the upper third of the way there will do.
    near = max(_SIGNIFICANT, (from_gaussian - from_max_stable) / 3)
    if from_gaussian > _SIGNIFICANT and from_max_stable > -near:
        return "dependent"
    if from_max_stable < -_SIGNIFICANT and from_gaussian < _SIGNIFICANT:
        return "independent"
    return "unclear"
