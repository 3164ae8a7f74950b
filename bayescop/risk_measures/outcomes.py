"""Draws of a fit's copula and margins, and what each says of the rows to come."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_expit, softmax

from bayescop.arrays import Array, Mask
from bayescop.base.structure import Arguments, orthant_probability
from bayescop.fitting.new_rows import Rows
from bayescop.fitting.result import Fit
from bayescop.margins.base import Margin
from bayescop.margins.scores import to_paths
from bayescop.risk_measures.at_least import chance_of_at_least
from bayescop.risk_measures.events import Event
from bayescop.risk_measures.margin_draws import MarginDraws
from bayescop.risk_measures.summaries import BATCHES
from bayescop.threads import chunks

_CHUNK = 2_000_000
#: How many paths are counted for a probability of sums, or for their quantiles.
COUNTED = 5000
#: At so many rows of the covariates a draw's probability is integrated.
_PICKED = 6


class Outcomes:
    """For the sums of the next `horizon` rows.

    Several rows of covariates are those of the periods. Without a horizon, one is picked at random.
    """

    def __init__(
        self,
        fit: Fit,
        count: int,
        horizon: int,
        covariates: pd.DataFrame | None,
        rng: np.random.Generator,
    ) -> None:
        record = fit.record
        self.count = count
        self.horizon = horizon
        self._whole = record.specification.structure
        self._structure = record.structure
        self._next = Rows.after(record.scores)
        unknown_values = record.estimate.sample(rng, count)
        self._parameters = list(record.specification.each_draw(unknown_values, count))
        self._arguments = [self._next.arguments(self._whole, own) for own in self._parameters]
        self._margins = MarginDraws(fit, unknown_values, rng.integers(2**63, size=count))
        self._seeds = rng.integers(2**63, size=BATCHES)
        self._estimated_margins = record.scores.margins
        self._terms = np.zeros((1, 0))
        if record.scores.covariates:
            terms = record.scores.covariates.terms(covariates)
            self._terms = terms if horizon > 1 else rng.permutation(terms)

    @property
    def are_alike(self) -> bool:
        """Whether all rows have the same margins."""
        return len(self._terms) == 1

    def margins(self, draw: int, rows: Any = np.s_[:]) -> list[Margin]:
        """One draw's, at all rows of the covariates or at some."""
        return [margin.at(self._terms[rows]) for margin in self._margins(draw)]

    def generator(self, draw: int) -> np.random.Generator:
        """That of a draw's batch."""
        return np.random.default_rng(self._seeds[draw % BATCHES])

    def _logits(self, draw: int, rng: np.random.Generator, size: int) -> Array:
        """As (periods, paths, variables)."""
        if self.horizon == 1:
            return self._structure.simulate(rng, size, self._arguments[draw])[None]
        series = self._next.series
        return self._whole.simulate_after(rng, series, self._parameters[draw], size, self.horizon)

    def _sums(self, logits: Array, margins: Sequence[Margin], wanted: Mask) -> Array:
        sums = np.zeros(logits.shape[1:])
        chosen = [margins[column] for column in np.flatnonzero(wanted).tolist()]
        sums[:, wanted] = to_paths(chosen, logits[..., wanted]).sum(axis=1)
        return sums

    def simulate(self, draw: int, size: int, wanted: Mask, condition: Event | None = None) -> Array:
        """Rows of the sums, with zeros in the columns not wanted; those that meet any condition."""
        rng = self.generator(draw)
        margins = self.margins(draw)
        by_logits = self.horizon == 1 and self.are_alike
        if condition and not by_logits:
            wanted = wanted | np.isfinite(condition.thresholds)
        parts = []
        for rows in chunks(size, _CHUNK / (len(wanted) * self.horizon)):
            logits = self._logits(draw, rng, len(range(size)[rows]))
            if condition and by_logits:
                limits = condition.logits(margins)
                logits = logits[:, (condition.sides * logits[0] <= limits).all(axis=1)]
            parts.append(self._sums(logits, margins, wanted))
        sums = np.vstack(parts)
        if condition and not by_logits:
            return np.asarray(sums[_passes(condition, sums) == len(condition.columns)])
        return sums

    def counted(self, draw: int, *events: Event) -> list[Array]:
        """For each event, how many of its columns pass in each of some simulated rows."""
        wanted = np.any([np.isfinite(event.thresholds) for event in events], axis=0)
        sums = self.simulate(draw, COUNTED, wanted)
        return [_passes(event, sums) for event in events]

    def chances(self, event: Event) -> Array:
        """For one row, each draw's probability that all of an event's columns pass."""
        limits, weights = map(np.array, zip(*self._limits(event, self.count), strict=True))
        arguments: Arguments = [
            np.vstack(rows).repeat(weights.shape[1], axis=0)
            for rows in zip(*self._arguments, strict=True)
        ]
        each = orthant_probability(self._structure, np.concatenate(limits), arguments, event.sides)
        return np.asarray(np.vecdot(each.reshape(weights.shape), weights))

    def chances_of_at_least(self, event: Event, count: int, draws: int) -> Array:
        """The same for so many of them, and for the first draws."""
        chances = []
        for draw, (limits, weights) in enumerate(self._limits(event, min(draws, self.count))):
            arguments, rng = self._arguments[draw], self.generator(draw)
            each = [
                chance_of_at_least(self._structure, arguments, row, event.sides, count, rng)
                for row in np.where(np.isnan(event.thresholds), np.nan, limits)
            ]
            chances.append(weights @ each)
        return np.array(chances)

    def _limits(self, event: Event, draws: int) -> Iterator[tuple[Array, Array]]:
        """For each draw, the event's limits at some rows of the covariates, and their weights.

        Of many rows a few are picked, systematically, and the more often the likelier the event.
        """
        estimated = event.logits([margin.at(self._terms) for margin in self._estimated_margins])
        _, rows, copies = np.unique(estimated, return_index=True, return_counts=True, axis=0)
        shares = copies / copies.sum()
        log_singles = log_expit(estimated[rows][:, event.columns].clip(min=-30))
        severities = log_singles.sum(axis=1) / np.sqrt(max(len(event.columns), 1))
        order = np.argsort(severities)
        odds = softmax(severities + np.log(shares))
        for draw, start in enumerate(np.random.default_rng(self._seeds).random(draws)):
            picked, weights = order, shares[order]
            if len(rows) > _PICKED:
                levels = (start + np.arange(_PICKED)) / _PICKED
                picked = order[np.searchsorted(odds[order].cumsum()[:-1], levels)]
                weights = shares[picked] / (_PICKED * odds[picked])
            margins = self.margins(draw, rows[picked]) if event.on_data.any() else []
            yield event.logits(margins), weights


def _passes(event: Event, sums: Array) -> Array:
    """A threshold that is a level stands for that quantile of the sums."""
    thresholds = event.thresholds.copy()
    for column in event.columns:
        if not event.on_data[column]:
            thresholds[column] = np.quantile(sums[:, column], thresholds[column])
    return event.passes(sums, thresholds).astype(float)
