"""The Cramer-von Mises test of a copula (Genest, Remillard and Beaudoin, 2009)."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayescop.arrays import Array
from bayescop.base.copula import Seed
from bayescop.base.measures import ranks, reorder_like
from bayescop.base.specification import Specification, UnknownValues
from bayescop.checks.statistics import monte_carlo_p_value
from bayescop.checks.ties import ranked_like
from bayescop.estimators.coordinates import Coordinates, to_scales
from bayescop.estimators.maximum import maximum
from bayescop.fitting.methods import plain_objective
from bayescop.fitting.result import Fit, require_fit
from bayescop.margins.ranks import rank_scores
from bayescop.margins.scores import Scores
from bayescop.margins.words import about_gaps
from bayescop.notices import FitWarning, warn
from bayescop.options import read_count
from bayescop.threads import chunks
from bayescop.workers import Workers, seeds

#: Where the cdf is slow, a sample this many times the data's size stands in for it.
_SIMULATED = 20


@dataclass(frozen=True, eq=False)
class GoodnessOfFit:
    """The result of `goodness_of_fit`.

    Attributes
    ----------
    statistic
        The sum, over the rows, of the squared gap between the empirical copula and the fitted one.
    pvalue
        The chance of a statistic as large if the model is right.
    null_distribution
        The bootstrap's statistics.
    """

    statistic: float
    pvalue: float
    null_distribution: Array

    def __repr__(self) -> str:
        return f"GoodnessOfFit(statistic={self.statistic:.4g}, pvalue={self.pvalue:.4g})"


def goodness_of_fit(
    fit: Fit,
    *,
    replicates: int = 199,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> GoodnessOfFit:
    """Test whether a fit's model could have given the data's ranks, by a parametric bootstrap.

    The data and each bootstrap sample are fitted at the maximum of the fit's kind of likelihood.
    Every sample has the data's ties, so ordinal and mixed columns are allowed for.
    The test looks at the whole distribution; `tail_check` is more sensitive to the tails.

    Parameters
    ----------
    fit
        The result of `bayescop.fit`.
    replicates
        The number of bootstrap samples.
    random_seed
        The same seed gives the same result.
    n_jobs, progressbar
        How many of joblib's workers share the work, and whether to show it if it is slow.

    Returns
    -------
    GoodnessOfFit
        The statistic and its p-value.

    Examples
    --------
    >>> import bayescop as bc
    >>> fit = bc.fit(bc.Gumbel(), bc.Clayton(2).rvs(200, random_state=1), "mpl")
    >>> bc.goodness_of_fit(fit, replicates=99, random_seed=1).pvalue
    0.01
    """
    require_fit(fit, "goodness_of_fit")
    if about_gaps(fit.record.scores):
        raise ValueError("goodness_of_fit needs complete rows. Drop the others, or use tail_check.")
    if (
        fit.record.specification.structure.traits.is_serial
        or fit.record.scores.clusters is not None
    ):
        raise ValueError(
            "goodness_of_fit needs independent rows, but these depend on their neighbours or come "
            "in clusters. Use tail_check, which allows for that; or insist, and fit with "
            "clusters=1."
        )
    if fit.record.specification.static is not fit.record.specification:
        raise ValueError("goodness_of_fit needs one copula for all rows. Use tail_check.")
    replicates = read_count(replicates, "replicates", 19)
    rng = np.random.default_rng(random_seed)
    workers = Workers(n_jobs, progressbar)
    specification = fit.record.specification
    kind = fit.likelihood
    u = ranks(fit.u.to_numpy(), "max") / (len(fit.u) + 1)
    refit = partial(_refit, specification, kind, fit.record.scores)
    coordinates = Coordinates.on_scales(specification.unknowns)
    observed = refit(u, fit.record.estimate.point, rng)
    point = coordinates.values_at(observed.x)
    ordered = np.sort(u, axis=0)

    def replicate(seed: int) -> _Trial:
        own = np.random.default_rng(seed)
        sample = specification.structure.simulate(own, len(u), specification.matrices(point))
        return refit(reorder_like(ordered, sample), point, own)

    trials = [observed, *workers.map(replicate, seeds(rng, replicates), "Bootstrap")]
    if failed := sum(not trial.converged for trial in trials):
        warn(f"{failed} of the {len(trials)} fits did not converge; p may be off.", FitWarning)
    statistics = np.array([trial.statistic for trial in trials])
    return GoodnessOfFit(observed.statistic, float(monte_carlo_p_value(statistics)), statistics[1:])


class _Trial(NamedTuple):
    statistic: float
    x: Array
    converged: bool


def _refit(
    specification: Specification,
    kind: str,
    fitted: Scores,
    u: Array,
    start: UnknownValues,
    rng: np.random.Generator,
) -> _Trial:
    scores = ranked_like(fitted, u)
    objective = plain_objective(kind, specification, scores, to_scales(start))
    x, converged = maximum(objective, to_scales(start)) if start else (np.zeros(0), True)
    point = objective.coordinates.values_at(x)
    structure = specification.structure
    logits = logit(u)
    arguments = specification.matrices(point)
    if structure.traits.quick_cdf:
        model = structure.cdf(logits, arguments, np.ones(structure.dim))
    else:  # The test keeps its level (Genest and Remillard, 2008).
        sample = structure.simulate(rng, _SIMULATED * len(u), arguments)
        model = _share_below(rank_scores(sample), u)
    return _Trial(float(np.sum((_share_below(u, u) - model) ** 2)), x, converged)


def _share_below(sample: Array, points: Array) -> Array:
    """The sample's distribution function."""
    shares = np.empty(len(points))
    columns = np.ascontiguousarray(sample.T)
    for rows in chunks(len(points), 1e6 / len(sample)):
        inside = np.ones((len(points[rows]), len(sample)), bool)
        for column, limits in zip(columns, points[rows].T, strict=True):
            inside &= column <= limits[:, None]
        shares[rows] = np.count_nonzero(inside, axis=1) / len(sample)
    return shares
