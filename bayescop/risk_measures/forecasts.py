"""One-step forecasts of rows that follow a fit, each from the rows before it alone.

A forecast is what `risk` reports for the fit once it is updated with those rows: the mean of the
VaR and CTE over draws of the copula and the margins.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import logit, logsumexp

from bayescop.arrays import Array
from bayescop.base.cells import taking_cells
from bayescop.base.parts import density_of
from bayescop.base.structure import Arguments, take_rows
from bayescop.fitting.new_rows import Rows
from bayescop.fitting.prospects import OfFit
from bayescop.fitting.record import Record
from bayescop.margins.base import Margin
from bayescop.margins.draws import MarginDraws
from bayescop.margins.scores import Scores, market_in, moves_of, to_data
from bayescop.risk_measures.outcomes import Outcomes, compounded
from bayescop.risk_measures.summaries import least_rows, summarise, tail_measures
from bayescop.tables.read import Table

DRAWS = 20
#: A copula that is the same in all rows is simulated once, with so many times as many rows.
SHARED = 10
#: Volatility moves with every row. The law of what is left is drawn anew once the rows have grown
#: by this share, and at once after an outcome that was so far out in a tail.
_GROWTH = 0.05
_SURPRISE = 0.01


def forecast_rows(
    record: Record,
    table: Table,
    weights: Array,
    levels: Array,
    simulations: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A row for each of the table's. The columns have two levels: a name, and any level."""
    scores = record.scores
    values = table.values
    of_rows = scores.terms_of(table.covariates)
    points = scores.at(of_rows).points(values)
    terms = of_rows if scores.covariates else None
    series = np.concatenate([scores.logits, points])
    rows = Rows(table.rows, points, series, len(scores.u) + np.arange(len(values)), of_rows)
    draws = list(record.draw_arguments(rng, DRAWS, rows))
    is_moving = any(len(argument) > 1 for argument in draws[0])
    size = max(least_rows(levels), (1 if is_moving else SHARED) * simulations // DRAWS)
    for_copula, for_margins = rng.spawn(2)
    joint = _JointExtremes(scores.margins, levels, terms)
    joint_chances = list[Array]()

    def simulate(row: int) -> Array:
        """The copula's logits, as (draws, size, variables)."""
        each = zip(*(take_rows(arguments, [row]) for arguments in draws), strict=True)
        stacked: Arguments = [np.vstack(x).repeat(size, axis=0) for x in each]
        logits = record.structure.simulate(for_copula, DRAWS * size, stacked)
        joint_chances.extend(joint.chances(logits, [row] if is_moving else range(len(values))))
        return logits.reshape(DRAWS, size, -1)

    shared = None if is_moving else simulate(0)
    outcomes = np.where(weights != 0, values, 0) @ weights
    found: list[Array] = []
    while len(found) < len(values):
        start = len(found)
        stretch = slice(start, start + int(np.ceil(_GROWTH * len(scores.u))))
        portfolio = _Portfolio(scores, values[stretch], weights, terms, for_margins)
        for row, sums in enumerate(portfolio.sums(shared, simulate, start), start):
            found.append(_forecast(sums, outcomes[row], levels))
            below = found[-1][-1]
            if np.any(np.where(levels > 0.5, 1 - below, below) < _SURPRISE):
                break
        scores = scores.extended(table.take(slice(start, len(found))))

    joints = {"joint_chance": np.transpose(joint_chances), "joint": joint.observed(values)}
    forecasts = _as_table(found, outcomes, table.rows, levels, joints)
    forecasts["log_score", ""] = _log_scores(record, points, draws)
    return forecasts


def forecast_totals(
    horizon: int,
    returns: str | None,
    record: Record,
    table: Table,
    weights: Array,
    levels: Array,
    simulations: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The same for the totals of each whole stretch of rows, labelled by its last."""
    size = max(least_rows(levels), simulations // DRAWS)
    is_held = weights != 0
    found, outcomes = list[Array](), list[float]()
    for stop in range(horizon, 1 + len(table.rows), horizon):
        stretch = table.take(slice(stop - horizon, stop))
        prospects = OfFit(record, DRAWS, stretch.covariates, rng, DRAWS)
        totals = Outcomes(prospects, horizon, returns, rng)
        sums = np.array([totals.simulate(draw, size, is_held) @ weights for draw in range(DRAWS)])
        outcomes += [*compounded(stretch.values[None, :, is_held], returns) @ weights[is_held]]
        found.append(_forecast(sums, outcomes[-1], levels))
        record = record._replace(scores=record.scores.extended(stretch))
    return _as_table(found, np.array(outcomes), table.rows[horizon - 1 :: horizon], levels, {})


def _forecast(sums: Array, outcome: float, levels: Array) -> Array:
    """From (draws, size): the VaR, the CTE, the VaR's error, and the chance of less."""
    below = np.mean(sums < outcome) + np.mean(sums == outcome) / 2 + 0 * outcome
    # The margins are drawn in antithetic pairs.
    pairs = np.reshape([tail_measures(x, levels) for x in sums], (DRAWS // 2, 2, -1)).mean(axis=1)
    found = summarise(pairs, pairs, {})
    return np.r_[found["estimate"], found["mc_error"][: len(levels)], below]


def _as_table(
    found: list[Array], outcomes: Array, rows: pd.Index, levels: Array, others: dict[str, Array]
) -> pd.DataFrame:
    """Of each row's `_forecast`, and of other blocks that have a row for each level."""
    each = np.transpose(found)
    by_level = dict(zip(("VaR", "CTE", "mc_error"), np.split(each[:-1], 3), strict=True)) | others
    columns = {
        (name, level): column
        for name, block in by_level.items()
        for level, column in zip(levels.tolist(), block, strict=True)
    }
    return pd.DataFrame(
        {("outcome", ""): outcomes, **columns, ("probability_below", ""): each[-1]}, rows
    )


class _Portfolio:
    """Draws of the held columns' margins, filtered through a stretch of new rows."""

    def __init__(
        self,
        scores: Scores,
        values: Array,
        weights: Array,
        terms: Array | None,
        rng: np.random.Generator,
    ) -> None:
        self._terms = terms
        self._held = np.flatnonzero(weights)
        self._weights = weights[self._held]
        self._margins = list(MarginDraws(scores, self._held).in_pairs(rng, DRAWS))
        market = market_in(scores.margins, values)
        moves = [moves_of(x, values[:, self._held], market=market) for x in self._margins]
        self._shifts, self._factors = np.moveaxis(np.array(moves), 0, 2)

    def sums(
        self, shared: Array | None, simulate: Callable[[int], Array], start: int
    ) -> Iterator[Array]:
        """For each row in turn, the simulated sums as (draws, size)."""
        is_same = shared is not None and self._terms is None
        for row, (shifts, factors) in enumerate(zip(self._shifts, self._factors, strict=True)):
            if not (is_same and row):
                drawn = self._rows(simulate(start + row) if shared is None else shared, start + row)
            scaled = drawn @ (self._weights * factors)[..., None]
            yield scaled[..., 0] + (shifts @ self._weights)[:, None]

    def _rows(self, logits: Array, row: int) -> Array:
        terms = None if self._terms is None else self._terms[[row]]
        pairs = zip(self._margins, logits[..., self._held], strict=True)
        return np.array([to_data([x.at(terms) for x in margins], rows) for margins, rows in pairs])


class _JointExtremes:
    """By level, the event that most columns are beyond their own quantiles, given covariates."""

    def __init__(self, margins: Sequence[Margin], levels: Array, terms: Array | None) -> None:
        self._margins = margins
        self._sides = np.where(levels > 0.5, -1, 1)[:, None, None]
        each = [None] if terms is None else terms[:, None]
        found = [_limits_and_cuts([x.at(row) for x in margins], levels) for row in each]
        #: As (levels, rows or one for all, variables).
        self._limits, self._cuts = np.moveaxis(np.array(found), 0, 2)

    def _happens(self, rows: Array, limits: Array) -> Array:
        beyond = self._sides * rows < self._sides * limits
        return np.asarray(beyond.sum(axis=2) > len(self._margins) / 2)

    def chances(self, logits: Array, rows: Sequence[int]) -> Array:
        """In some new rows, from simulated ones of the copula.

        Rows share their count if their cuts agree to a thousandth, far within its noise.
        """
        of_rows = self._cuts.take(rows, axis=1, mode="clip").round(3)
        _, first, equals = np.unique(of_rows, return_index=True, return_inverse=True, axis=1)
        cuts = self._cuts.take(np.take(rows, first), axis=1, mode="clip").swapaxes(0, 1)
        return np.array([self._happens(logits, x[:, None]).mean(axis=1) for x in cuts])[equals]

    def observed(self, values: Array) -> Array:
        """Whether it happened in each of the rows that follow the sample; NaN for one with gaps."""
        shifts, factors = moves_of(self._margins, values)
        happened = self._happens((values - shifts) / factors, self._limits)
        return np.where(np.isnan(values).any(axis=1), np.nan, happened)


def _limits_and_cuts(margins: Sequence[Margin], levels: Array) -> tuple[Array, Array]:
    """The quantiles, and the logits beyond which values pass those."""
    limits = to_data(margins, logit(levels)[:, None] + np.zeros(len(margins)))
    # A value that ties with its limit is not beyond it.
    edges = np.where(levels[:, None] > 0.5, limits, np.nextafter(limits, -np.inf))
    cuts = [
        np.hstack([x.logit(edge) for x, edge in zip(margins, row, strict=True)]) for row in edges
    ]
    return limits, np.array(cuts)


def _log_scores(record: Record, points: Array, draws: list[Arguments]) -> Array:
    structure = record.structure
    if record.likelihood != "full":
        return np.full(len(points), np.nan)
    structure = taking_cells(structure) if points.ndim == 3 else structure
    values = [density_of(structure, points, arguments, ()).value for arguments in draws]
    return np.asarray(logsumexp(values, axis=0) - np.log(len(draws)))
