"""Posterior draws: their statistics, and their labels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayescop.arrays import Array
from bayescop.base.specification import Specification, Unknown, UnknownValues
from bayescop.bayes.model import Dimensions
from bayescop.estimators.estimate import Statistics
from bayescop.inference.diagnostics import mixing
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
    def shown(self) -> UnknownValues:
        """The draws that a fit reports."""
        return self.adjusted or self.plain

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of chains, and their length."""
        return tuple(next(iter(self.plain.values())).shape[:2])

    @property
    def point(self) -> UnknownValues:
        return self.mode or {u: draws.mean(axis=(0, 1)) for u, draws in self.shown.items()}

    @cached_property
    def mixing(self) -> Statistics:
        """How well the Markov chains mixed, if there are any."""
        report = {} if self.sample_stats is None else self.specification.report(self.shown)
        return {name: mixing(q.values, q.estimated) for name, q in report.items()}

    def statistics(self, prob: float) -> Statistics:
        statistics = {}
        for name, (values, _, estimated) in self.specification.report(self.shown).items():
            draws = np.broadcast_to(values, (*self.shape, len(estimated)))
            low, high = np.quantile(draws, list(interval_ends(prob).values()), axis=(0, 1))
            statistics[name] = {
                "estimate": np.where(estimated, draws.mean(axis=(0, 1)), draws[0, 0]),
                "stderr": draws.std(axis=(0, 1), ddof=1) * estimated,
                "low": low,
                "high": high,
            } | self.mixing.get(name, {})
        return statistics

    def sample(self, rng: np.random.Generator, count: int) -> UnknownValues:
        chosen = np.resize(rng.permutation(np.prod(self.shape)), count)
        return {unknown: np.concatenate(draws)[chosen] for unknown, draws in self.shown.items()}

    def marginal(self, specification: Specification) -> "Draws":
        kept = dict[str, Any]()
        for name in "plain", "adjusted", "on_scale", "warmup", "mode":
            values = getattr(self, name)
            kept[name] = values and {unknown: values[unknown] for unknown in specification.unknowns}
        return replace(self, specification=specification, log_prior_over_proposal=None, **kept)


def labelled_draws(
    specification: Specification,
    on_scale: Mapping[Unknown, bool],
    dimensions: Dimensions,
    draws: UnknownValues,
) -> xr.Dataset:
    """The reported parameters, and the variables that have the priors, as PyMC would give them."""
    found = {
        name: dimensions.fold(axis, values)
        for name, (values, axis, estimated) in specification.report(draws).items()
        if estimated.any()
    }
    for unknown, values in draws.items():
        name = unknown.name_on(on_scale[unknown]) + unknown.suffix
        if name not in found:
            variable = unknown.parameter.scale.forward(values) if on_scale[unknown] else values
            dims = dimensions.of(unknown.axis, name, unknown.positions)
            found[name] = dims, variable if dims else variable[..., 0]
    variables = {name: (("chain", "draw", *dims), x) for name, (dims, x) in found.items()}
    chains, length = next(iter(draws.values())).shape[:2]
    return dimensions.label(variables).assign_coords(chain=range(chains), draw=range(length))
