"""What each draw of a copula and its margins says of the rows to come."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import log_expit, logit, softmax
from scipy.stats import logistic

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.points import row_keys
from bayescop.base.structure import Arguments, orthant_probability, take_rows
from bayescop.fitting.prospects import Prospects
from bayescop.margins.base import Margin
from bayescop.margins.scores import Scores
from bayescop.risk_measures.at_least import chance_of_at_least
from bayescop.risk_measures.events import Event
from bayescop.risk_measures.summaries import BATCHES
from bayescop.threads import chunks

_CHUNK = 2_000_000
#: How many paths are counted for a probability of sums, or for their quantiles.
COUNTED = 5000
#: At so many rows of the covariates a draw's probability is integrated.
_PICKED = 6
RETURNS = None, "simple", "log"
#: The share of returns that may be below -1.
_RUINOUS = 0.005
_STRETCH = 3
_FARTHEST = 25


def compounded(paths: Array, returns: str | None) -> Array:
    """From (paths, periods, columns): the sums; or of returns, the simple one over all periods."""
    if returns == "simple":  # No holding loses more than all.
        return np.asarray(np.maximum(1 + paths, 0).prod(axis=1) - 1)
    return np.asarray(np.expm1(paths.sum(axis=1)) if returns else paths.sum(axis=1))


def _require_fractions(scores: Scores) -> None:
    for name, margin in zip(scores.u.columns.tolist(), scores.margins, strict=True):
        if np.count_nonzero(margin.sample < -1) > _RUINOUS * len(margin.sample):
            raise ValueError(
                f"Column {name!r} is often below -1, so it seems to be in per cent. Returns "
                "compound only as fractions: divide them by 100, and fit again."
            )


class Outcomes:
    """For the totals of the next `horizon` rows: their sums, or what they compound to as `returns`.

    Several rows of terms are those of the periods. Without a horizon, one is picked at random.
    """

    def __init__(
        self, prospects: Prospects, horizon: int, returns: str | None, rng: np.random.Generator
    ) -> None:
        self.returns = returns
        self.prospects = prospects
        self.scores = prospects.scores
        self.count = prospects.count
        self.horizon = horizon
        self._structures = [whole.of_one_row for whole in prospects.wholes]
        self._seeds = rng.integers(2**63, size=BATCHES)
        self._terms = prospects.terms
        if returns:
            _require_fractions(self.scores)

    @property
    def is_in_time(self) -> bool:
        """Whether they depend on the rows before them."""
        return self.scores.are_in_time or any(x.traits.is_serial for x in self.prospects.wholes)

    @property
    def are_rows(self) -> bool:
        """Whether the totals are single rows as they were fitted, whose chances are integrated."""
        return self.horizon == 1 and self.returns != "log"

    @property
    def are_alike(self) -> bool:
        """Whether all rows have the same margins and dependence."""
        return len(self._terms) == 1

    def margins(self, draw: int, rows: Any = np.s_[:]) -> list[Margin]:
        """One draw's, at all rows or at some."""
        return [margin.at(self._terms[rows]) for margin in self.prospects.margins(draw)]

    def generator(self, draw: int) -> np.random.Generator:
        """That of a draw's batch."""
        return np.random.default_rng(self._seeds[draw % BATCHES])

    def simulate(self, draw: int, size: int, wanted: Mask, condition: Event | None = None) -> Array:
        """Rows of the sums, with zeros in the columns not wanted; those that meet any condition."""
        rng = self.generator(draw)
        by_logits = self.are_rows and self.are_alike
        if condition and not by_logits:
            wanted = wanted | np.isfinite(condition.thresholds)
        parts = []
        for rows in chunks(size, _CHUNK / (len(wanted) * self.horizon)):
            paths = len(range(size)[rows])
            terms = self._terms if self.horizon > 1 else rng.permutation(self._terms)
            logits = self.prospects.logits(draw, terms, rng, paths, self.horizon)
            if condition and by_logits:
                limits = condition.logits(self.margins(draw) if condition.on_data.any() else [])
                logits = logits[:, (condition.sides * logits[0] <= limits).all(axis=1)]
            parts.append(self._totals(draw, terms, logits, wanted))
        sums = np.vstack(parts)
        if condition and not by_logits:
            return np.asarray(sums[_passes(condition, sums) == len(condition.columns)])
        return sums

    def _totals(self, draw: int, terms: Array, logits: Array, wanted: Mask) -> Array:
        totals = np.zeros(logits.shape[1:])
        paths = self.prospects.values(draw, terms, logits, wanted)
        totals[:, wanted] = compounded(paths, self.returns)
        return totals

    @property
    def has_factor(self) -> bool:
        """Whether rows can be drawn given one."""
        each = (x.factor_columns and not x.traits.why_no_density for x in self._structures)
        return self.horizon == 1 and all(each)

    def tilted(self, draw: int, size: int, wanted: Mask) -> tuple[Array, Array]:
        """Such rows with the first factor more often extreme, and the masses that make up for it.

        See Glasserman and Li (2005). The factor's logit is stratified, and then stretched.
        """
        rng = self.generator(draw)
        plain = logit((rng.permutation(size) + rng.random(size)) / size)
        masses = softmax(logistic.logpdf(_STRETCH * plain) - logistic.logpdf(plain))
        factor = (_STRETCH * plain).clip(-_FARTHEST, _FARTHEST)
        terms = rng.permutation(self._terms)
        logits = self.prospects.given_factor(draw, terms, rng, factor)
        return self._totals(draw, terms, logits, wanted), masses

    def counted(self, draw: int, *events: Event) -> list[Array]:
        """For each event, how many of its columns pass in each of some simulated rows."""
        wanted = np.any([np.isfinite(event.thresholds) for event in events], axis=0)
        sums = self.simulate(draw, COUNTED, wanted)
        return [_passes(event, sums) for event in events]

    def chances(self, event: Event) -> Array:
        """For one row, each draw's probability that all of an event's columns pass."""
        in_rows = list(self._in_rows(event, self.count))
        chances = np.empty(self.count)
        for model, structure in enumerate(self._structures):
            draws = np.flatnonzero(self.prospects.models == model)
            limits, arguments, weights = zip(*(in_rows[draw] for draw in draws), strict=True)
            stacked = [np.concatenate(each) for each in zip(*arguments, strict=True)]
            each = orthant_probability(structure, np.concatenate(limits), stacked, event.sides)
            chances[draws] = np.vecdot(each.reshape(len(draws), -1), np.array(weights))
        return chances

    def chances_of_at_least(self, event: Event, count: int, draws: int) -> Array:
        """The same for so many of them, and for the first draws."""
        chances = []
        for draw, (limits, arguments, weights) in enumerate(self._in_rows(event, draws)):
            rng = self.generator(draw)
            structure = self._structures[self.prospects.models[draw]]
            each = [
                chance_of_at_least(
                    structure, take_rows(arguments, [row]), own, event.sides, count, rng
                )
                for row, own in enumerate(np.where(np.isnan(event.thresholds), np.nan, limits))
            ]
            chances.append(weights @ each)
        return np.array(chances)

    def _in_rows(self, event: Event, draws: int) -> Iterator[tuple[Array, Arguments, Array]]:
        """For each draw, the event's limits and the arguments in some rows, and their weights."""
        picks = self._picks(event)
        for draw in range(min(draws, self.count)):
            rows, weights = picks[draw % len(picks)]
            limits = event.logits(self.margins(draw, rows) if event.on_data.any() else [])
            matrices = limits, *self.prospects.arguments(draw, self._terms[rows])
            limits, *arguments = (np.broadcast_to(x, (len(rows), x.shape[1])) for x in matrices)
            yield limits, arguments, weights

    def _picks(self, event: Event) -> list[tuple[Indices, Array]]:
        """The rows that differ, with their shares. Of many, each batch gets a few of its own.

        Those are picked systematically, and the more often the likelier the event.
        """
        limits = event.logits(self.scores.at(self._terms).margins)
        arguments = self.prospects.arguments(0, self._terms)
        strengths = sum(np.nansum(np.log1p(abs(x)), axis=1, keepdims=True) for x in arguments)
        log_singles = log_expit(limits[:, event.columns].clip(min=-30))
        severities = log_singles.sum(axis=1) / np.sqrt(max(len(event.columns), 1))
        severities = severities + np.zeros(len(self._terms))
        if (spread := np.std(strengths)) > 1e-9:
            severities += np.ravel(strengths - np.mean(strengths)) / (2 * spread)
        each = (np.broadcast_to(x, (len(self._terms), x.shape[1])) for x in (limits, *arguments))
        _, rows, copies = np.unique(row_keys(*each), return_index=True, return_counts=True)
        order = np.argsort(severities[rows], kind="stable")
        rows, shares = rows[order], copies[order] / copies.sum()
        if len(rows) <= _PICKED:
            return [(rows, shares)]
        odds = softmax(severities[rows] + np.log(shares))
        rng = np.random.default_rng(self._seeds)
        starts = (rng.permutation(BATCHES) + rng.random()) / BATCHES
        levels = (starts[:, None] + np.arange(_PICKED)) / _PICKED
        picked = np.searchsorted(odds.cumsum()[:-1], levels)
        return [(rows[own], shares[own] / (_PICKED * odds[own])) for own in picked]


def _passes(event: Event, sums: Array) -> Array:
    """A threshold that is a level stands for that quantile of the sums."""
    thresholds = event.thresholds.copy()
    for column in event.columns:
        if not event.on_data[column]:
            thresholds[column] = np.quantile(sums[:, column], thresholds[column])
    return event.passes(sums, thresholds).astype(float)
