"""The prior of each unknown, and the unconstrained coordinate in which it is sampled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval as IntervalTransform
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import rvs_in_graph
from scipy.special import expit, log_expit, logit

from bayescop.arrays import Array, dim_of_pairs
from bayescop.base.parameters import Value, is_symbolic
from bayescop.base.specification import Derived, Guess, Specification, Unknown, UnknownValues
from bayescop.bayes.probabilities import parameters_of
from bayescop.notices import listing

#: Default priors by the name of a parameter or of its scale.
#: Any other scale, such as tau, is bounded and gets a uniform prior.
DEFAULTS: dict[str, Callable[[Unknown], Value]] = {
    # The two tails of BB1 and BB7. Together they give BB1's tau a mean of 5 / 9.
    "tau_lower": lambda _: pm.Beta.dist(1, 2),
    "tau_upper": lambda _: pm.Beta.dist(1, 2),
    "nu": lambda _: pm.Gamma.dist(2, 0.1),  # Juarez and Steel (2010)
    "partial_share": lambda unknown: _uniform_over_matrices(len(unknown.positions)),
    "share": lambda unknown: _uniform_over_simplices(unknown),
    "loading_share": lambda unknown: _over_loadings(unknown),
    "pivot_share": lambda unknown: pm.Beta.dist(np.arange(len(unknown.positions), 0, -1) / 2, 2),
    "weight_share": lambda unknown: pm.Beta.dist(2, 2 * np.arange(len(unknown.positions), 0, -1)),
    "intercept": lambda _: pm.Logistic.dist(0, 1),  # Uniform in tau.
    "slope": lambda _: pm.Normal.dist(0, 1),
    "coefficients": lambda unknown: _over_coefficients(unknown),
    "skew": lambda _: pm.StudentT.dist(4, mu=0, sigma=1),
    # A half-life of 2 to 450 rows. A uniform prior would hold half its mass below one row.
    "persistence": lambda _: pm.LogitNormal.dist(3.5, 1.5),
    "standard_slope": lambda _: pm.Normal.dist(0, 1),
    "gap_shift": lambda _: pm.Normal.dist(0, 1.5),
    "gap_log_spread": lambda _: pm.Normal.dist(0, 0.4),
    "beta0": lambda _: pm.Exponential.dist(1),
    "beta1": lambda _: pm.Exponential.dist(1),
    "rate": lambda _: pm.LogNormal.dist(0, 1),
    "shape": lambda _: pm.LogNormal.dist(1, 1),
}


def _over_coefficients(unknown: Unknown) -> Value:
    """A spline's. If they share a variance that is inverse gamma (1, 1 / 4), they are jointly t.

    That variance is the inverse of the penalty (Lang and Brezger, 2004).
    """
    if unknown.parameter.scale.name != "pooled_coefficients":
        return pm.StudentT.dist(4, mu=0, sigma=1)
    size = len(unknown.positions)
    return pm.MvStudentT.dist(2, mu=np.zeros(size), chol=np.eye(size) / 2)


def _uniform_over_matrices(pairs: int) -> Value:
    """The partial correlations of a uniform correlation matrix (Lewandowski et al., 2009)."""
    dim = dim_of_pairs(pairs)
    concentration = (dim - np.triu_indices(dim, 1)[0]) / 2
    return pm.Beta.dist(concentration, concentration)


def _uniform_over_simplices(unknown: Unknown) -> Value:
    """For each variable, the share that each factor takes of what those before it leave."""
    variables, factors = map(len, unknown.axis.sides if unknown.axis else ())
    return pm.Beta.dist(1, np.tile(np.arange(factors, 0, -1), variables))


def _over_loadings(unknown: Unknown) -> Value:
    """With the pivots' prior, a variable's loadings have a density proportional to its uniqueness.

    That depends neither on the rotation nor on which variables are pivots (Leung and Drton, 2016).
    """
    factors = len(unknown.axis.sides[1]) if unknown.axis else 1
    concentration = (factors - np.array(unknown.positions) % factors + 3) / 2
    return pm.Beta.dist(concentration, concentration)


class DerivedPrior(NamedTuple):
    """A distribution for the entries of a reported matrix, which takes the unknowns' place."""

    name: str
    distribution: Value
    quantity: Derived

    def log_density(self, unknown_values: UnknownValues) -> Value:
        """That of the unknowns, for each index of their leading axes."""
        matrix, log_jacobian = self.quantity.forward(unknown_values)
        if self.distribution.ndim == 1:
            return pm.logp(self.distribution, matrix[..., 0]).sum(axis=-1) + log_jacobian
        entries = pt.where(self.quantity.free, pm.logp(self.distribution, matrix), 0)
        return entries.sum(axis=(-2, -1)) + log_jacobian


@dataclass(frozen=True)
class Prior:
    """A distribution for an unknown, or for its value on its scale, cut to (low, high).

    If it is `flat`, it is uniform on just that range. Where several unknowns have a `joint`
    prior, all are flat, and the last of them carries it.
    """

    unknown: Unknown
    on_scale: bool
    distribution: Value
    low: Array
    high: Array
    flat: bool
    joint: DerivedPrior | None = None

    @property
    def name(self) -> str:
        """The name of its variable in the model."""
        return self.unknown.name_on(self.on_scale) + self.unknown.suffix

    @property
    def transform(self) -> Any:
        """PyMC's form of `constrain`."""
        shape = self.distribution.type.shape
        ends = [e.reshape(shape) if np.isfinite(e).all() else None for e in (self.low, self.high)]
        if ends[0] is None and ends[1] is None:
            return None
        return IntervalTransform(bounds_fn=lambda *_: ends)

    def constrain(self, x: Array) -> tuple[Array, Array, Array]:
        """The constrained value at a coordinate, the log-Jacobian, and its derivative."""
        if self.unknown.region:
            return self.unknown.region.constrain(x)
        constrained = self._constrained(x)
        if self._ends == 2:
            return constrained, np.log(self.high - self.low) + 2 * log_expit(x) - x, -np.tanh(x / 2)
        slope = -1 if np.isfinite(self.high[0]) else self._ends
        return constrained, slope * x, np.full_like(x, slope)

    def _constrained(self, x: Array) -> Array:
        if self.unknown.region:
            return self.unknown.region.constrain(x)[0]
        if self._ends == 2:  # Never quite an end.
            return np.asarray(self.low + (self.high - self.low) * expit(x.clip(-30, 30)))
        if np.isfinite(self.high[0]):
            return np.asarray(self.high - np.exp(-x))
        return self.low + np.exp(x) if self._ends else x

    @cached_property
    def _ends(self) -> int:
        """How many ends of its range are finite."""
        return int(np.isfinite([self.low[0], self.high[0]]).sum())

    def parameter(self, variable: Value) -> Value:
        """The unknown's value, from the variable's."""
        return self.unknown.parameter.scale.backward(variable) if self.on_scale else variable

    def log_density(self, draws: UnknownValues) -> Array:
        """The sum over its entries, for a test of sensitivity that raises the prior to a power.

        No power would change a flat prior, so that counts as the density of its logit.
        """
        values = draws[self.unknown]
        variable = self.unknown.parameter.scale.forward(values) if self.on_scale else values
        if self.flat:
            shares = (variable - self.low) / (self.high - self.low)
            entries = np.log(shares * (1 - shares))
        else:
            entries = pm.logp(self.distribution, variable).eval(mode="FAST_COMPILE")
        joint = self.joint.log_density(draws).eval(mode="FAST_COMPILE") if self.joint else 0
        return np.asarray(entries.reshape(*values.shape[:-1], -1).sum(axis=-1) + joint)

    def parameter_at(self, x: Array) -> Array:
        """The unknown's value at a coordinate."""
        return np.asarray(self.parameter(self._constrained(x)))

    def start(self, scaled: Array) -> Array:
        """The coordinate of a value on the unknown's scale, moved inside the support."""
        value = scaled if self.on_scale else self.unknown.parameter.scale.backward(scaled)
        if region := self.unknown.region:
            inside = np.clip(value, self.low + 0.01, self.high - 0.01)
            return region.unconstrain(region.confine(inside, 0.9))
        if self._ends == 1 and np.isfinite(self.high[0]):
            return np.asarray(-np.log(np.maximum(self.high - value, 0.02)))
        if self._ends == 2:
            return np.asarray(
                logit(np.clip((value - self.low) / (self.high - self.low), 0.02, 0.98))
            )
        return np.log(np.maximum(value - self.low, 0.02)) if np.isfinite(self.low[0]) else value


def choose_priors(
    specification: Specification, guess: Guess, given: Mapping[str, Any] | None
) -> list[Prior]:
    """A prior for each unknown: the user's if there is one, else the default."""
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f'priors must be a dict such as {{"tau": pm.Beta.dist(2, 2)}}, not {given!r}.'
        )
    given = given or {}
    unknowns = specification.unknowns
    derived = {name: x for block in specification.blocks for name, x in block.derived.items()}
    keys = derived | dict.fromkeys(u.name_on(scaled) for u in unknowns for scaled in (True, False))
    if strange := [key for key in given if key not in keys]:
        if strange[0].endswith("loadings") and any("pivot" in key for key in keys):
            raise ValueError(
                "Several factors can be rotated at will, so their loadings take a prior only once "
                "a pattern= settles the rotation."
            )
        raise ValueError(
            f"There is nothing called {listing(map(repr, strange))} to put a prior on. "
            f"This copula takes priors on {listing(map(repr, keys), most=20)}."
        )
    priors = {u: _choose(u, given, guess.positive.get(u, [])) for u in unknowns}
    for name in derived.keys() & given.keys():
        priors |= _in_place_of_unknowns(name, derived[name], given)
    return list(priors.values())


def _in_place_of_unknowns(
    name: str, quantity: Derived, given: Mapping[str, Any]
) -> dict[Unknown, Prior]:
    rows, columns = quantity.free.shape
    shapes = [(rows, columns), (rows, 1)] if columns > 1 else [(rows,), (rows, 1)]
    distribution = _read_prior(given[name], name, *shapes)
    shape = shapes[0] if distribution.ndim < 2 else (rows, columns)
    support = [np.broadcast_to(end, shape).reshape(rows, -1) for end in _support(distribution)]
    priors = {}
    for unknown, (low, high) in quantity.ranges(np.array(support)).items():
        if twice := given.keys() & {unknown.name_on(scaled) for scaled in (False, True)}:
            raise ValueError(f"Give a prior on {name} or on {twice.pop()}, not on both.")
        low = np.maximum(low, unknown.parameter.range.low)
        if not (low < high).all():
            raise ValueError(
                f"The prior on {name} has no mass where the strongest has the sign of its column, "
                "which is positive for most columns."
            )
        priors[unknown] = Prior(unknown, False, pm.Uniform.dist(low, high), low, high, flat=True)
    joint = DerivedPrior(name, change_dist_size(distribution, shape), quantity)
    return priors | {unknown: replace(priors[unknown], joint=joint)}


def _choose(unknown: Unknown, given: Mapping[str, Any], positive: list[int]) -> Prior:
    parameter = unknown.parameter
    size = len(unknown.positions)
    keys = {unknown.name_on(scaled): scaled for scaled in (False, True)}
    chosen = [key for key in keys if key in given]
    if len(chosen) > 1:
        raise ValueError(f"Give a prior on {chosen[0]} or on {chosen[1]}, not on both.")
    on_scale = keys[chosen[0]] if chosen else parameter.name not in DEFAULTS
    valid = parameter.scale.range if on_scale else parameter.range
    low = np.full(size, float(valid.low))
    high = np.full(size, float(valid.high))
    default = DEFAULTS.get(parameter.scale.name if on_scale else parameter.name)
    if chosen:
        distribution = _read_prior(given[chosen[0]], chosen[0], (size,))
        support = _support(distribution)
        low = np.maximum(low, support[0])
        high = np.minimum(high, support[1])
        if not (low < high).all():
            raise ValueError(f"The prior on {chosen[0]} has no mass in its range, {valid}.")
    else:
        low[positive] = 0
        ends = (low, high) if unknown.axis else (low[0], high[0])
        distribution = default(unknown) if default else pm.Uniform.dist(*ends)
    if not getattr(distribution.owner.op, "ndim_supp", 0):
        distribution = change_dist_size(distribution, (size,) if unknown.axis else ())
    return Prior(unknown, on_scale, distribution, low, high, not (chosen or default))


def _read_prior(prior: Any, key: str, *shapes: tuple[int, ...]) -> Value:
    op = prior.owner.op if is_symbolic(prior) and prior.owner else None
    if not isinstance(op, MeasurableOp) or not prior.dtype.startswith("float") or prior.name:
        raise TypeError(
            f"The prior on {key} must be a continuous distribution made with .dist(), "
            f"such as pm.Beta.dist(2, 2), not {prior!r}."
        )
    if getattr(op, "ndim_supp", 0) or prior.type.shape not in ((), (1,), *shapes):
        raise ValueError(
            f"The prior on {key} must be univariate, with one set of parameters or "
            f"{' x '.join(map(str, shapes[0]))}, but it has shape {prior.type.shape}."
        )
    if any(rvs_in_graph(part) for part in parameters_of(prior)):
        raise ValueError(
            f"The prior on {key} has random parameters, but fit takes only numbers there. For a "
            "hierarchical prior, write a PyMC model with bayescop.Copula, and use bayescop.sample."
        )
    return prior


def _support(distribution: Value) -> Array:
    """The ends of a distribution's support, read off the transform that PyMC would give it."""
    ends = np.reshape([-np.inf, np.inf], (2, *[1] * max(distribution.ndim, 1)))
    transform = _default_transform(distribution.owner.op, distribution)
    if transform is None:
        return ends
    support = transform.backward(pt.constant(ends), *distribution.owner.inputs)
    with np.errstate(all="ignore"):
        return np.sort(support.eval(mode="FAST_COMPILE"), axis=0)
