"""Are the variables independent given the factor? (Uyttendaele and Mazo, 2016, section 6.2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescop.arrays import Array
from bayescop.base.copula import Seed
from bayescop.base.measures import reorder_like
from bayescop.checks.statistics import monte_carlo_p_value
from bayescop.checks.ties import ranked_like
from bayescop.copulas.factor.copula import FactorCopula
from bayescop.families.independence import Independence
from bayescop.fitting.fit import fit
from bayescop.fitting.result import Fit
from bayescop.margins.words import about_gaps
from bayescop.options import read_choice, read_count
from bayescop.workers import Workers, seeds

_SIDES = {"positive": (1,), "negative": (-1,), "two-sided": (1, -1)}


@dataclass(frozen=True, eq=False)
class IndependenceTest:
    """The result of `conditional_independence_test`.

    Attributes
    ----------
    statistic
        The largest gap between the comonotone copula and the empirical one.
    pvalue
        The chance of a gap as small (or, for the negative alternative, as large) under the null.
        If it is two-sided, twice the lesser of those.
    null_distribution
        The bootstrap's statistics.
    fit
        The null model, fitted by MPL.
    """

    statistic: float
    pvalue: float
    null_distribution: Array
    fit: Fit

    def __repr__(self) -> str:
        return f"IndependenceTest(statistic={self.statistic:.4g}, pvalue={self.pvalue:.4g})"


def conditional_independence_test(
    copula: FactorCopula,
    data: Any,
    alternative: str = "positive",
    *,
    replicates: int = 999,
    adjust: bool = True,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> IndependenceTest:
    """Test whether the factors account for all the dependence, by a parametric bootstrap.

    The statistic is the supremum of min(t) - C(t) over the unit cube, for the empirical copula C.
    It is attained on the diagonal, where it is computed exactly.

    Parameters
    ----------
    copula
        The null model: links with parameters left out, and no inner copula.
    data
        A DataFrame or an array. Only its ranks are used, and its ties are cells, as in `fit`.
    alternative
        The sign of the dependence that is left given the factors: ``"positive"``, ``"negative"``,
        or ``"two-sided"`` for either. Fitted links may take up so much of a positive inner copula
        that what is left looks negative.
    replicates
        The number of bootstrap samples.
    adjust
        Whether to allow for the links having been fitted to these same data, by regressing the
        bootstrap's statistics on their scores. Without it the test hardly ever rejects.
    random_seed
        The same seed gives the same result.
    n_jobs, progressbar
        How many of joblib's workers share the work, and whether to show it if it is slow.

    Returns
    -------
    IndependenceTest
        The statistic, its p-value, and the null model's fit.

    Examples
    --------
    >>> import bayescop as bc
    >>> truth = bc.FactorCopula(bc.Clayton(tau=[0.4, 0.5, 0.6]), inner=bc.Gaussian(0.5))
    >>> u, null = truth.rvs(500, random_state=1), bc.FactorCopula(bc.Clayton())
    >>> bc.conditional_independence_test(null, u, replicates=199, random_seed=1).pvalue < 0.05
    True
    """
    if not isinstance(copula, FactorCopula) or not isinstance(copula.inner, Independence | None):
        raise TypeError(
            f"The null model is a FactorCopula without an inner copula, such as "
            f"FactorCopula(Clayton()), not {copula!r}."
        )
    read_choice(alternative, "alternative", tuple(_SIDES))
    replicates = read_count(replicates, "replicates", 19)
    workers = Workers(n_jobs, progressbar)
    null = fit(copula, data, method="mpl", adjust=False)
    specification = null.record.specification
    point = null.record.estimate.point
    u = null.u.to_numpy()
    if about_gaps(null.record.scores):
        raise ValueError("The test needs complete rows. Drop those with gaps, as with dropna().")
    if null.record.scores.clusters is not None:
        raise ValueError(
            "The test needs independent rows, but these depend on their neighbours. Give it "
            "residuals, or rows that lie far apart."
        )
    least = 3 * sum(len(own) for own in point.values())
    if adjust and replicates < least:
        raise ValueError(f"With this many parameters, replicates must be at least {least}.")
    arguments = specification.matrices(point)

    def measure(scores: Array) -> Array:
        if not adjust:
            return np.array([_largest_gap(scores)])
        points = ranked_like(null.record.scores, scores).logits
        total = specification.density_with_gradients(points, point).partials[0].sum(axis=0)
        return np.r_[_largest_gap(scores), total]

    def replicate(seed: int) -> Array:
        sample = specification.structure.simulate(np.random.default_rng(seed), len(u), arguments)
        return measure(reorder_like(ordered, sample))

    rng = np.random.default_rng(random_seed)
    ordered = np.sort(u, axis=0)
    observed = measure(u)
    simulated = np.array(workers.map(replicate, seeds(rng, replicates), "Bootstrap"))
    gaps = (
        _given_scores(simulated[:, 0], simulated[:, 1:] - observed[1:])
        if adjust
        else simulated[:, 0]
    )
    each = [monte_carlo_p_value(-side * np.r_[observed[0], gaps]) for side in _SIDES[alternative]]
    pvalue = min(len(each) * np.min(each), 1)
    return IndependenceTest(float(observed[0]), float(pvalue), gaps, null)


def _largest_gap(u: Array) -> float:
    """The supremum, approached just below the jumps of the empirical copula's diagonal."""
    rows = len(u)
    return float(np.max(np.sort(u.max(axis=1)) * (rows + 1) - np.arange(rows)) / rows)


def _given_scores(gaps: Array, scores: Array) -> Array:
    """The statistics, as they would be had each sample's score been that of the data."""
    design = np.column_stack([np.ones(len(gaps)), scores])
    coefficients, _, rank, _ = np.linalg.lstsq(design, gaps)
    residuals = (gaps - design @ coefficients) * np.sqrt(len(gaps) / (len(gaps) - rank))
    return np.asarray(coefficients[0] + residuals)
