"""The posterior predictive check of a fit's joint tails."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayescop.checks.measures import lower_tail_correlation, midpoint_scores
from bayescop.checks.replicates import deal_out
from bayescop.checks.tail_plot import plot_intervals
from bayescop.core.axes import flat_labels
from bayescop.core.copula import Seed
from bayescop.core.notices import listing
from bayescop.core.structure import Weight
from bayescop.core.tables import per_column, read_count, read_probability
from bayescop.core.weights import power_weight
from bayescop.fitting.result import Fit
from bayescop.kernels.formula import Array

MEASURES = ("rho", "lower", "upper", "asymmetry")
OVERALL = "all"
#: At most this many numbers are kept for each measure of single pairs.
_PAIR_BUDGET = 10_000_000


class _Level(NamedTuple):
    """Averages over sets of pairs, as (1 + replicates, measure, set); the data's come first."""

    labels: pd.Index
    values: Array


class TailCheck:
    """The data's dependence measures beside those of a fit's replicates; see `tail_check`."""

    def __init__(self, levels: dict[str, _Level]) -> None:
        self._levels = levels

    def summary(self, by: str = "group", prob: float = 0.95) -> pd.DataFrame:
        """Observed values, the replicates' mean and central interval, and two-sided p-values.

        Parameters
        ----------
        by
            ``"group"`` averages over all pairs, and over those within each group; ``"variable"``
            over each variable's pairs; ``"pair"`` shows every pair.
        prob
            The probability of the intervals.
        """
        if by not in self._levels:
            raise ValueError(f"by must be among {listing(map(repr, self._levels))}, not {by!r}.")
        labels, values = self._levels[by]
        observed, replicates = values[0], values[1:]
        tail = 50 * (1 - read_probability(prob, "prob"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # A pair may never share a tail.
            mean = np.nanmean(replicates, axis=0)
            low, high = np.nanpercentile(replicates, [tail, 100 - tail], axis=0)
        beyond = np.minimum(
            (replicates <= observed).sum(axis=0), (replicates >= observed).sum(axis=0)
        )
        p_value = np.minimum(2 * (1 + beyond) / (1 + np.isfinite(replicates).sum(axis=0)), 1)
        columns = {
            "observed": observed,
            "predicted": mean,
            f"{tail:g}%": low,
            f"{100 - tail:g}%": high,
            "p_value": np.where(np.isnan(observed + mean), np.nan, p_value),
        }
        blocks = {
            measure: pd.DataFrame({name: column[index] for name, column in columns.items()}, labels)
            for index, measure in enumerate(MEASURES)
        }
        return pd.concat(blocks, names=["measure"])

    def plot(self, prob: float = 0.95, axes: Any = None) -> Any:
        """Draw each measure's intervals and observed values, overall, by group and by variable.

        Parameters
        ----------
        prob
            The probability of the intervals.
        axes
            Four matplotlib axes, one per measure; by default a new figure's.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
        """
        return plot_intervals(
            self.summary("group", prob), self.summary("variable", prob), prob, axes
        )

    def __repr__(self) -> str:
        return self.summary().round(3).to_string()


def tail_check(
    fit: Fit,
    groups: Any = None,
    *,
    replicates: int = 1000,
    power: float = 6,
    p: float = 0.5,
    random_seed: Seed = None,
) -> TailCheck:
    """Compare the data's joint tails with those of data simulated from the fit.

    Each replicate has the data's size and ties, and its own draw of the parameters: from the
    posterior, or from the estimator's sampling distribution. The measures are Spearman's ``rho``,
    the ``lower`` and ``upper`` tail-weighted dependence of Krupskii and Joe (2015), and their
    ``asymmetry``, lower minus upper.

    Parameters
    ----------
    fit
        The result of `bayescop.fit`.
    groups
        A label per column, as a list or a dict by column name, for averages within groups.
    replicates
        The number of simulated data sets.
    power, p
        The weights and the size of the tails, as in a copula's `tail_weighted`.
    random_seed
        The same seed gives the same result.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Clayton(2, dim=6)).rvs(500, random_state=1)
    >>> fit = bc.fit(bc.FactorCopula(bc.Frank()), u, method="mpl")
    >>> check = bc.tail_check(fit, random_seed=1)
    >>> bool(check.summary().loc[("lower", "all"), "p_value"] < 0.01)
    True
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"tail_check takes the result of bayescop.fit, not a {type(fit).__name__}.")
    weight, replicates = power_weight(power, p), read_count(replicates, "replicates", 2)
    names = flat_labels(fit.u.columns)
    first, second = np.triu_indices(len(names), 1)
    sets = {
        "group": _group_sets(groups, fit.u.columns, first, second),
        "variable": [(name, (first == j) | (second == j)) for j, name in enumerate(names)],
    }
    members = sparse.csr_array([mask for level in sets.values() for _, mask in level], dtype=float)

    pairs: list[Array] = []
    averages = []
    for scores in _data_and_replicates(fit, replicates, np.random.default_rng(random_seed)):
        measures = _measures(scores, weight, p)[:, first, second]
        with np.errstate(invalid="ignore"):
            averages.append(
                (members @ np.nan_to_num(measures.T) / (members @ np.isfinite(measures.T))).T
            )
        if len(pairs) * len(first) <= _PAIR_BUDGET:
            pairs.append(measures)

    parts = np.split(np.array(averages), [len(sets["group"])], axis=2)
    levels = {
        by: _Level(pd.Index([label for label, _ in sets[by]], name=by), values)
        for by, values in zip(sets, parts, strict=True)
    }
    ends = [[names[j] for j in side] for side in (first, second)]
    levels["pair"] = _Level(
        pd.MultiIndex.from_arrays(ends, names=["first", "second"]), np.array(pairs)
    )
    return TailCheck(levels)


def _group_sets(groups: Any, columns: pd.Index, first: Any, second: Any) -> list[tuple[Any, Any]]:
    """All pairs, then the pairs within each group that has any."""
    sets = [(OVERALL, np.ones(len(first), bool))]
    if groups is not None:
        codes, labels = pd.factorize(pd.Series(per_column(groups, columns, "groups")))
        if OVERALL in labels:
            raise ValueError(f"The group name {OVERALL!r} stands for all pairs; choose another.")
        for code, label in enumerate(flat_labels(labels)):
            sets.append((label, (codes[first] == code) & (codes[second] == code)))
    return [(label, mask) for label, mask in sets if mask.any()]


def _data_and_replicates(fit: Fit, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """The data's scores, then replicates that deal each column's scores out in simulated order."""
    observed = midpoint_scores(fit.u.to_numpy())
    yield observed
    ordered, structure = np.sort(observed, axis=0), fit._specification.structure
    arguments = fit._specification.arguments(fit._estimate.sample(rng, count))
    for draw in range(count):
        row = [np.atleast_2d(a[draw] if a.ndim > 1 else a) for a in arguments]
        yield deal_out(ordered, structure.simulate(rng, len(observed), row))


def _measures(scores: Array, weight: Weight, p: float) -> Array:
    lower, upper = (lower_tail_correlation(side, weight, p) for side in (scores, 1 - scores))
    return np.array([np.corrcoef(scores.T), lower, upper, lower - upper])
