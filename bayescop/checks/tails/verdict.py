"""A tail check in words: what fails, and what would mend it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayescop.arrays import Array, dim_of_pairs, from_pairs, symmetric_power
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
from bayescop.checks.tails.advice import NextCalls
from bayescop.checks.tails.cross_tables import CrossTables
from bayescop.families.gaussian import Gaussian
from bayescop.families.links.candidates import links_with_tails
from bayescop.families.links.link import Link
from bayescop.notices import listing

#: Up to this many rows in a tail, even links with the wrong tails can pass.
_FEW = 50
#: In standard deviations, the misfit of the asymmetry from which a skew is advised.
_LOPSIDED = 2.5
#: The sizes of the tails in which joint extremes are counted.
_JOINT_LEVELS = 0.01, 0.05
_LEAST_SD_OF_ROOT = 0.35
_RHO, _LOWER, _UPPER, _ASYMMETRY = range(4)
_NAMES = (
    "the overall dependence",
    "the lower tail",
    "the upper tail",
    "how much heavier the lower tail is than the upper",
)

#: By whether the data's lower and upper tails are heavier than a Gaussian copula's.
_SHAPES = {
    (True, False): "lower tail is",
    (False, True): "upper tail is",
    (True, True): "tails are both",
    (False, False): "tails are no",
}


class CheckSettings(NamedTuple):
    """What a verdict must know: the measures' settings, the links and depth tried, and the table.

    A table `has_portfolio` if it holds returns, or if the user gave weights.
    """

    power: float
    p: float
    links: set[str]
    depth: int
    rows: int
    turned: tuple[object, ...]
    has_portfolio: bool
    never_together: tuple[str, ...]


class Verdict(NamedTuple):
    """See the attributes of `TailCheck`."""

    p_value: float
    passed: bool
    sentence: str
    next_call: str | None = None


class _JointExtremes(NamedTuple):
    """The rows in which most columns share a tail: each table's worst misfit, and its words."""

    misfits: Array
    fault: str
    counts: str

    @classmethod
    def of(cls, curves: ReplicatedStatistics, rows: int) -> "_JointExtremes":
        events, levels = (curves.labels.get_level_values(name) for name in ("event", "q"))
        is_counted = (events != "pair") & levels.isin(_JOINT_LEVELS)
        if not is_counted.any():
            return cls(np.zeros(len(curves.values)), "", "")
        # With clusters the replicates are spread out, and so may pass zero.
        counts = rows * curves.values[:, :, is_counted].clip(min=0)
        # A small count's root is nearly normal (Anscombe, 1948), unless it is mostly zero.
        roots = np.nan_to_num(np.sqrt(counts + 3 / 8))
        misfits = (roots - roots.mean(axis=0)) / np.maximum(roots.std(axis=0), _LEAST_SD_OF_ROOT)
        tail, level = np.unravel_index(abs(misfits[0]).argmax(), misfits.shape[1:])
        observed, expected = counts[0, tail, level], counts[1:, tail, level].mean()
        side, share = curves.kinds[tail], levels[is_counted][level]
        return cls(
            abs(misfits).max(axis=(1, 2)),
            f"{'understates' if observed > expected else 'overstates'} joint {side} extremes",
            f"Most columns lie together in their {side} {100 * share:g}% in {observed:.0f} rows, "
            f"where the model expects {expected:.1f}",
        )


def judge(
    by: Mapping[str, ReplicatedStatistics],
    curves: ReplicatedStatistics,
    risks: ReplicatedStatistics,
    settings: CheckSettings,
    calls: NextCalls,
    tables: CrossTables | None,
) -> Verdict:
    """Test the largest standardised misfit against its own replicates (Westfall and Young, 1993).

    The statistics are the groups' averages, the counts of joint extremes, the scatter of single
    pairs about the model, and the misfit of any cross-tables.
    """
    groups = by["group"]
    pairs = by["pair"]
    with allowing_gaps():
        levels, scatter = (standardised(x) for x in (groups.values, _scatter(pairs)))
    joint = _JointExtremes.of(curves, settings.rows)
    largest = np.maximum(abs(levels).max(axis=(1, 2)), joint.misfits)
    of_tables = tables.misfits() if tables else np.zeros(len(scatter))
    largest[: len(scatter)] = np.max([largest[: len(scatter)], *scatter.T, of_tables], axis=0)
    p_value = float(monte_carlo_p_value(largest))
    if len(largest) < 1 / FAILING_P:
        too_few = f"A verdict takes at least {1 / FAILING_P - 1:g} replicates."
        return Verdict(p_value, True, too_few)
    remarks = about_turned(settings.turned)
    if settings.never_together:
        remarks.append(
            f"Columns {listing(settings.never_together)} are never known in the same row, so the "
            "check says nothing of them: only the model joins them"
        )
    if p_value > DOUBTFUL_P:
        return Verdict(p_value, True, ". ".join([_no_misfit(p_value, settings), *remarks]) + ".")

    passed = p_value > FAILING_P
    limit = np.sort(largest)[-1 - int((DOUBTFUL_P if passed else FAILING_P) * len(largest))]
    signs = np.sign(levels[0]) * (abs(levels[0]) > limit)
    scattered = scatter[0] > limit
    faults = [
        f"{verb} {_NAMES[measure]}{_where(groups, signs[measure] == sign)}"
        for measure in range(3 if signs[_LOWER:_ASYMMETRY].any() else 4)
        for sign, verb in ((1, "understates"), (-1, "overstates"))
        if (signs[measure] == sign).any()
    ]
    misses_extremes = joint.misfits[0] > limit
    faults += [joint.fault] * bool(misses_extremes)
    asymmetry = levels[0, _ASYMMETRY, 0]
    is_lopsided = abs(asymmetry) > _LOPSIDED
    misses_tables = of_tables[0] > limit
    is_structural = (
        scattered[[_RHO, -1]].any()
        or signs[_RHO, 1:].any()
        or monte_carlo_p_value(_correlation_misfits(pairs)) <= FAILING_P
        or not (faults or is_lopsided or misses_tables)
    ) and len(pairs.labels) > 1
    if is_structural:
        faults.append(f"misses how the dependence differs between pairs, {_worst_pairs(pairs)}")
    if tables and misses_tables:
        worst_tables = tables.summary()["z"].nlargest(3).index
        faults.append(f"misses the pairs' cross-tables, {_most_of_all(worst_tables)}")
    if not faults:
        worst = _ASYMMETRY if is_lopsided else int(abs(levels[0, :, 0]).argmax())
        verb = "understates" if levels[0, worst, 0] > 0 else "overstates"
        faults.append(f"{verb} {_NAMES[worst]}")
    if passed:
        doubt = f"The model is in doubt {show_p_value(p_value)}: there are signs that it"
        sentences = [f"{doubt} {_and(faults)}", f"The check fails only at {FAILING_P:g}", *remarks]
        return Verdict(p_value, True, ". ".join(sentences) + ".")
    if is_structural:
        call = calls.structure
        advice = "The structure is at fault: it lacks a factor, or has the wrong groups"
    elif misses_tables and len(faults) == 1:
        call = calls.structure
        advice = "Grades or categories meet in patterns that need more factors, or regimes"
    else:
        call = calls.tails[int(is_lopsided)]
        advice = "The tails are at fault, not the structure"
        if calls.has_links:
            advice += f": {_advise_links(groups, pairs, settings)}"
    cost = _cost_to_portfolio(risks) if settings.has_portfolio else _cost_to_pairs(curves)
    cost = joint.counts if misses_extremes else cost
    cost = _worst_cell(tables) if tables and misses_tables else cost
    sentences = [f"The model {_and(faults)} {show_p_value(p_value)}", *remarks, advice, cost]
    return Verdict(p_value, False, f"{'. '.join(sentences)}. Next: {call}", call)


def _no_misfit(p_value: float, settings: CheckSettings) -> str:
    count = round(settings.p * settings.rows)
    if count > _FEW:
        return f"The model fits: no misfit stands out {show_p_value(p_value)}"
    weak = f"but that says little: each tail holds only {count} rows"
    return f"No misfit stands out {show_p_value(p_value)}, {weak}"


def _worst_pairs(pairs: ReplicatedStatistics) -> str:
    misfits = abs(standardised(pairs.values[:, _RHO])[0])
    return _most_of_all(pairs.labels[np.argsort(-misfits)[:3]])


def _most_of_all(pairs: Iterable[Any]) -> str:
    return "most of all for " + listing(f"{first!r} with {second!r}" for first, second in pairs)


def _worst_cell(tables: CrossTables) -> str:
    """That of the worst table."""
    first, second = tables.summary()["z"].idxmax()
    rows, columns, counts = tables.of_pair(first, second)
    row, column = np.unravel_index(abs(standardised(counts)[0]).argmax(), counts.shape[1:])
    return (
        f"In {counts[0, row, column]:.0f} rows, {first!r} is {rows[row]} and {second!r} is "
        f"{columns[column]}, where the model expects {counts[1:, row, column].mean():.0f}"
    )


def _cost_to_pairs(curves: ReplicatedStatistics) -> str:
    """The worst misfit in how often two columns share a tail."""
    of_pairs = curves.labels.get_level_values("event") == "pair"
    shares = curves.values[:, :, of_pairs]
    tail, level = np.unravel_index(abs(standardised(shares)[0]).argmax(), shares.shape[1:])
    observed, predicted = shares[0, tail, level], shares[1:, tail, level].mean()
    q = curves.labels.get_level_values("q")[of_pairs][level]
    return (
        f"Two columns lie together in their {curves.kinds[tail]} {100 * q:g}% in {observed:.2%} of "
        f"the rows, where the model expects {predicted:.2%}"
    )


def _cost_to_portfolio(risks: ReplicatedStatistics) -> str:
    """The largest error of the portfolio's CTE, as a share of its distance from the middle."""
    observed = risks.values[0, 1]
    predicted = risks.values[1:, 1].mean(axis=0)
    distances = observed - risks.values[0, 0, 1:-1].mean()
    errors = (predicted - observed) / np.where(distances == 0, np.inf, distances)
    worst = int(abs(errors).argmax())
    noise = risks.values[1:, 1, worst].std() / max(abs(distances[worst]), 1e-300)
    side = "too extreme" if errors[worst] > 0 else "too mild"
    return (
        f"For the portfolio's risk, the model's CTE is at worst {abs(errors[worst]):.0%} {side}, "
        f"at the level {risks.labels[worst]:g}, where noise alone gives {noise:.0%}"
    )


def _scatter(pairs: ReplicatedStatistics) -> Array:
    """Each measure's mean absolute departure, then rho's once each variable's own is taken out.

    The fit has absorbed the data's noise in the latter, so with it replicates would hide a pattern.
    """
    departures = pairs.departures()
    rho = departures[:, _RHO]
    width = dim_of_pairs(len(pairs.labels))
    first, second = np.triu_indices(width, 1)
    totals = np.array([np.bincount(first, x, width) + np.bincount(second, x, width) for x in rho])
    effects = (totals - totals.mean(axis=1, keepdims=True)) / max(width - 2, 1)
    pattern = rho - rho.mean(axis=1, keepdims=True) - effects[:, first] - effects[:, second]
    return np.column_stack([np.nanmean(abs(departures), axis=2), abs(pattern).mean(axis=1)])


def _correlation_misfits(pairs: ReplicatedStatistics) -> Array:
    """The generalised least-squares discrepancy of each Spearman matrix (Browne, 1984).

    It weighs errors as a likelihood does, so it sees a few strong pairs that a model leaves out.
    """
    width = dim_of_pairs(len(pairs.labels))
    with allowing_gaps():
        predicted = np.nan_to_num(np.nanmean(pairs.values[1:, _RHO], axis=0))
    whiten = symmetric_power(from_pairs(predicted, width), -0.5, floor=1e-3)
    misfits = []
    for departure in np.nan_to_num(pairs.values[:, _RHO] - predicted):
        errors = from_pairs(departure, width) - np.eye(width)
        misfits.append(np.sum((whiten @ errors @ whiten) ** 2))
    return np.array(misfits)


def _where(groups: ReplicatedStatistics, failed: Array) -> str:
    return "" if failed[0] else f" in group {listing(map(repr, groups.labels[failed].tolist()))}"


def _and(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _advise_links(
    groups: ReplicatedStatistics, pairs: ReplicatedStatistics, settings: CheckSettings
) -> str:
    """Compare the data's tails with those of Gaussian copulas of the same Spearman's rho."""
    grid = np.linspace(0, 0.98, 9)
    gaussian = Gaussian(2 * np.sin(np.pi / 6 * grid)).tail_weighted(settings.power, settings.p)
    expected = np.nanmean(np.interp(abs(pairs.values[0, _RHO]), grid, gaussian.lower[:, 0, 1]))
    tails = groups.values[:, _LOWER:_ASYMMETRY, 0]
    with allowing_gaps():
        lower, upper = (tails[0] > expected + 1.5 * np.nanstd(tails[1:], axis=0)).tolist()
    calls = [
        _call(link) for link in links_with_tails(lower, upper) if str(link) not in settings.links
    ]
    advice = (
        f"the data's {_SHAPES[lower, upper]} heavier than a Gaussian copula's, so try "
        f"{' or '.join(calls[:2]) or 'other'} links"
    )
    if calls[2:]:
        advice += f" (or else {', '.join(calls[2:])})"
    return f"{advice}, mirrored for a turned column" if settings.turned else advice


def _call(link: Link) -> str:
    rotation = f"rotation={link.rotation}" if link.rotation else ""
    return f"{link.family.__name__}({rotation})"
