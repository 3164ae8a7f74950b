"""Posterior draws: their statistics, and their form for ArviZ."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayescop.arrays import Array
from bayescop.base.axes import VARIABLE
from bayescop.base.specification import Specification, Unknown, UnknownValues
from bayescop.bayes.diagnostics import mixing
from bayescop.bayes.model import OBSERVED, ROW, Dimensions
from bayescop.compat import InferenceData, inference_data
from bayescop.estimators.estimate import Statistics
from bayescop.options import interval_ends


@dataclass(frozen=True, eq=False)
class Draws:
    """An `Estimate` made of draws, which are laid out as (chain, draw, position).

    Attributes
    ----------
    plain, adjusted
        The draws as they were sampled, and after the adjustment for the margins, if there was one.
    on_scale
        Whether each unknown's prior is on its scale rather than on itself.
    log_prior_over_proposal
        For draws of an approximation, the log-prior minus the approximation's log-density.
    sample_stats
        For draws of a Markov chain, its statistics.
    warmup
        Its draws while it was tuned, if they were asked for.
    mode
        The point estimate, if the means do not fit the data.
    """

    specification: Specification
    description: str
    plain: UnknownValues
    adjusted: UnknownValues | None
    on_scale: Mapping[Unknown, bool]
    log_prior_over_proposal: Array | None
    sample_stats: xr.Dataset | None
    log_weight_sd: float = 0.0
    warmup: UnknownValues | None = None
    mode: UnknownValues | None = None

    @property
    def _shown(self) -> UnknownValues:
        return self.adjusted or self.plain

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(next(iter(self.plain.values())).shape[:2])

    @property
    def point(self) -> UnknownValues:
        return self.mode or {u: draws.mean(axis=(0, 1)) for u, draws in self._shown.items()}

    @cached_property
    def mixing(self) -> Statistics:
        """How well the Markov chains mixed, if there are any."""
        report = {} if self.sample_stats is None else self.specification.report(self._shown)
        return {name: mixing(q.values, q.estimated) for name, q in report.items()}

    def statistics(self, prob: float) -> Statistics:
        statistics = {}
        for name, (values, _, estimated) in self.specification.report(self._shown).items():
            draws = np.broadcast_to(values, (*self._shape, len(estimated)))
            low, high = np.quantile(draws, list(interval_ends(prob).values()), axis=(0, 1))
            statistics[name] = {
                "estimate": np.where(estimated, draws.mean(axis=(0, 1)), draws[0, 0]),
                "stderr": draws.std(axis=(0, 1), ddof=1) * estimated,
                "low": low,
                "high": high,
            } | self.mixing.get(name, {})
        return statistics

    def sample(self, rng: np.random.Generator, count: int) -> UnknownValues:
        chosen = np.resize(rng.permutation(np.prod(self._shape)), count)
        return {unknown: np.concatenate(draws)[chosen] for unknown, draws in self._shown.items()}

    def for_arviz(self, u: pd.DataFrame) -> InferenceData:
        """The draws as PyMC would return them."""
        dimensions = Dimensions(u)
        observed = dimensions.label({OBSERVED: ((ROW, VARIABLE), u.to_numpy())})
        groups = {"posterior": self._dataset(self._shown, dimensions), "observed_data": observed}
        if self.sample_stats is not None:
            groups["sample_stats"] = self.sample_stats
        if self.adjusted:
            groups["unadjusted_posterior"] = self._dataset(self.plain, dimensions)
        if self.warmup:
            groups["warmup_posterior"] = self._dataset(self.warmup, dimensions)
        return inference_data(groups)

    def _dataset(self, unknown_values: UnknownValues, dimensions: Dimensions) -> xr.Dataset:
        found = {
            name: dimensions.fold(axis, values)
            for name, (values, axis, estimated) in self.specification.report(unknown_values).items()
            if estimated.any()
        }
        for unknown, values in unknown_values.items():
            name = unknown.name_on(self.on_scale[unknown]) + unknown.suffix
            if name not in found:
                own = unknown.parameter.scale.forward(values) if self.on_scale[unknown] else values
                dims = dimensions.of(unknown.axis, name, unknown.positions)
                found[name] = dims, own if dims else own[..., 0]
        variables = {name: (("chain", "draw", *dims), x) for name, (dims, x) in found.items()}
        chains, length = next(iter(unknown_values.values())).shape[:2]
        return dimensions.label(variables).assign_coords(chain=range(chains), draw=range(length))
