"""The posterior predictive check of a model's joint tails."""

import math
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse
from scipy.special import expit, logit, ndtri

from bayescop.arrays import Array
from bayescop.base.axes import flat_labels
from bayescop.base.copula import Seed, specify
from bayescop.base.measures import (
    corners_of,
    correlation,
    in_tail,
    midpoint_scores,
    read_weight,
    tail_correlations,
)
from bayescop.checks.replicates import PosteriorPredictive
from bayescop.checks.statistics import ReplicatedStatistics
from bayescop.checks.tails.advice import FittedModel, next_calls
from bayescop.checks.tails.cross_tables import Classes, CrossTables
from bayescop.checks.tails.result import (
    EVENTS,
    MEASURES,
    RISK_LEVELS,
    RISK_MEASURES,
    TAILS,
    TailCheck,
)
from bayescop.checks.tails.verdict import CheckSettings
from bayescop.compat import InferenceData
from bayescop.fitting.result import Fit
from bayescop.margins.arguments import read_portfolio
from bayescop.margins.columns import never_together
from bayescop.margins.ordinal import Ordinal
from bayescop.margins.scores import to_data
from bayescop.options import read_count, require_room
from bayescop.risk_measures.summaries import tail_measures
from bayescop.tables.columns import per_column, read_weights

_OVERALL = "all"
_LEVELS = np.array([0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5])
#: At most this many numbers are kept of single pairs.
_PAIR_BUDGET = 40_000_000


def tail_check(
    fit: Fit | pm.Model,
    groups: Any = None,
    *,
    idata: InferenceData = None,
    var_name: str | None = None,
    replicates: int = 1000,
    power: float = 6,
    p: float = 0.5,
    weights: Any = None,
    random_seed: Seed = None,
) -> TailCheck:
    """Compare the data's joint tails with those of data simulated from a fit.

    Each replicate has the data's size, ties and gaps, and its own draw of the parameters: from the
    posterior, or from the estimator's sampling distribution. The measures are Spearman's ``rho``,
    the ``lower`` and ``upper`` tail-weighted dependence of Krupskii and Joe (2015), and their
    ``asymmetry``, lower minus upper. A column that moves against most others is turned first, as
    in `tail_weighted`, so its sign changes nothing. `TailCheck.turned` names such columns.
    The verdict also counts the rows in which most columns are in their own 1% or 5% tails.
    Pairs with grades, counts or categories also have their `TailCheck.cross_tables` compared.

    Parameters
    ----------
    fit
        The result of `bayescop.fit`, or a PyMC model with an observed `bayescop.Copula`.
    groups
        A label per column, as a list or a dict by column name, for averages within groups.
    idata, var_name
        For a PyMC model: its posterior draws, and the copula's name if it has several.
    replicates
        The number of simulated data sets.
    power, p
        The weights and the size of the tails, as in `tail_weighted`.
    weights
        The portfolio of `TailCheck.risk`, as in `Risk.portfolio`.
    random_seed
        The same seed gives the same result.

    Returns
    -------
    TailCheck
        A verdict in words, with the tables and figures behind it.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Clayton(2, dim=6)).rvs(500, random_state=1)
    >>> fit = bc.fit(bc.FactorCopula(bc.Frank()), u, method="mpl")
    >>> check = bc.tail_check(fit, random_seed=1)
    >>> check.passed, bool(check.summary().loc[("lower", "all"), "p_value"] < 0.01)
    (False, True)
    """
    read_weight(power, p)
    replicates = read_count(replicates, "replicates", 2)
    rng = np.random.default_rng(random_seed)
    predictive = PosteriorPredictive.of(fit, idata, var_name, replicates, rng, "tail_check")
    require_room(replicates=replicates, measures=len(MEASURES), columns=predictive.u.shape[1])
    model = FittedModel(fit.record.copula, fit.record.scores) if isinstance(fit, Fit) else None
    return check_replicates(predictive, model, groups, power, p, weights, rng)


def check_replicates(
    predictive: PosteriorPredictive,
    model: FittedModel | None,
    groups: Any,
    power: float,
    p: float,
    weights: Any,
    rng: np.random.Generator,
) -> TailCheck:
    """`tail_check` of any draws. Without a fitted `model`, a portfolio is one of normal scores."""
    weight = read_weight(power, p)
    names = flat_labels(predictive.u.columns)
    observed = midpoint_scores(predictive.u.to_numpy())
    corners = corners_of(observed)
    first, second = np.triu_indices(len(names), 1)
    groups = model.scores.coding.per_variable(groups, "groups") if model else groups
    sets = {
        "group": _group_sets(groups, predictive.u.columns, first, second),
        "variable": [(name, (first == j) | (second == j)) for j, name in enumerate(names)],
    }
    members = sparse.csr_array([mask for level in sets.values() for _, mask in level], dtype=float)
    levels = _LEVELS[_LEVELS * len(observed) >= min(2, len(observed) / 2)]

    if model and not model.scores.coding.is_question.all():
        portfolio = _Portfolio(observed, model, read_portfolio(weights, model.scores))
    else:
        portfolio = _Portfolio(observed, model, read_weights(weights, predictive.u.columns))
    is_ordinal = (isinstance(margin, Ordinal) for margin in model.scores.margins) if model else ()
    classes = Classes(model.scores, observed) if model and any(is_ordinal) else None
    table_shape = classes.counts(observed).shape if classes else (0, 0)
    of_measures = len(MEASURES) * len(first)
    of_pairs = of_measures + math.prod(table_shape)

    def statistics(scores: Array) -> Array:
        turned = corners.turn(scores)
        lower, upper = tail_correlations(scores, weight, p, corners)
        measures = np.array([correlation(turned), lower, upper, lower - upper])[:, first, second]
        with np.errstate(invalid="ignore"):
            means = members @ np.nan_to_num(measures.T) / (members @ np.isfinite(measures.T))
        exceedances = [_exceedances(side, levels) for side in (turned, 1 - turned)]
        tables = classes.counts(scores) if classes else np.zeros(0)
        return np.concatenate([means.T, exceedances, portfolio(scores), measures, tables], None)

    pairs: list[Array] = []
    others = []
    for own in chain([statistics(observed)], predictive.measure(statistics, observed, rng)):
        others.append(own[:-of_pairs].copy())
        if len(pairs) * of_pairs <= _PAIR_BUDGET:
            pairs.append(own[-of_pairs:])
    measures, counts = np.hsplit(np.array(pairs), [of_measures])
    sizes = np.cumsum([len(MEASURES) * members.shape[0], 4 * len(levels)])
    averages, curves, risks = (
        own.reshape(len(others), count, -1)
        for own, count in zip(
            np.hsplit(np.array(others), sizes), (len(MEASURES), 2, 2), strict=True
        )
    )

    parts = np.split(averages, [len(sets["group"])], axis=2)
    ends = [[names[j] for j in side] for side in (first, second)]
    compared = {
        by: ReplicatedStatistics(
            MEASURES, pd.Index([label for label, _ in sets[by]], name=by), values
        )
        for by, values in zip(sets, parts, strict=True)
    } | {
        "pair": ReplicatedStatistics(
            MEASURES,
            pd.MultiIndex.from_arrays(ends, names=["first", "second"]),
            measures.reshape(len(pairs), len(MEASURES), -1),
        )
    }
    events = pd.MultiIndex.from_product([EVENTS, levels], names=["event", "q"])
    settings = CheckSettings(
        power,
        p,
        _links_of(model, corners.directions),
        predictive.structure.traits.depth,
        len(observed),
        turned=tuple(name for name, way in zip(names, corners.directions, strict=True) if way < 0),
        has_portfolio=weights is not None or bool(model and model.scores.are_in_time),
        never_together=tuple(never_together(predictive.u.notna())),
    )
    return TailCheck(
        compared,
        ReplicatedStatistics(TAILS, events, curves),
        settings,
        ReplicatedStatistics(RISK_MEASURES, pd.Index(RISK_LEVELS, name="level"), risks),
        next_calls(model),
        CrossTables(classes, counts.reshape(-1, *table_shape)) if classes else None,
    )


class _Portfolio:
    """The VaR and CTE of a table with the margins' quantiles in the order of its scores."""

    def __init__(self, observed: Array, model: FittedModel | None, weights: Array) -> None:
        rows = len(observed)
        logits = logit(np.arange(1, rows + 1) / (rows + 1))[:, None] + 0 * weights
        ordered = to_data(model.scores.margins, logits) if model else ndtri(expit(logits))
        self._values = ordered * weights
        self._rows = rows

    def __call__(self, scores: Array) -> Array:
        places = (np.nan_to_num(scores, nan=0.5) * self._rows).astype(int)
        sums = np.take_along_axis(self._values, places, axis=0).sum(axis=1)
        return tail_measures(sums, np.array(RISK_LEVELS))


def _group_sets(groups: Any, columns: pd.Index, first: Any, second: Any) -> list[tuple[Any, Any]]:
    """All pairs, then the pairs within each group that has any."""
    sets = [(_OVERALL, np.ones(len(first), bool))]
    if groups is not None:
        codes, labels = pd.factorize(pd.Series(per_column(groups, columns, "groups")))
        if _OVERALL in labels:
            raise ValueError(f"The group name {_OVERALL!r} stands for all pairs; choose another.")
        for code, label in enumerate(flat_labels(labels)):
            sets.append((label, (codes[first] == code) & (codes[second] == code)))
    return [(label, mask) for label, mask in sets if mask.any()]


def _exceedances(scores: Array, levels: Array) -> Array:
    """The share of rows in which a pair is below each level, then that in which most are."""
    counts = in_tail(scores.T, levels[:, None, None]).sum(axis=1)
    widths = (~np.isnan(scores)).sum(1)
    pairs = (counts * (counts - 1)).sum(axis=1) / (widths @ (widths - 1))
    return np.concatenate([pairs, (counts > widths / 2)[:, widths > 1].mean(axis=1)])


def _links_of(model: FittedModel | None, directions: Array) -> set[str]:
    """The links that were tried, as they act on the turned columns."""
    blocks = specify(model.copula, len(directions)).blocks if model else ()
    tried = set()
    for links in (getattr(block, "links", ()) for block in blocks):
        if len(links) == len(directions):
            links = [link.reflected(way) for link, way in zip(links, directions, strict=True)]
        elif len(directions) == 2:
            links = [link.reflected(*directions) for link in links]
        tried |= set(map(str, links))
    return tried
