"""A user's own PyMC model as a log-posterior whose observed copulas can be anchored."""

import copy
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.logprob.transforms import LogOddsTransform
from pymc.model.core import ValueGradFunction
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import ancestors
from scipy.special import expit, log_expit

from bayescop.arrays import Array, Mask
from bayescop.base.anchored import Anchored, exact_nodes, for_a_total
from bayescop.base.ops import RowFunction, Rowwise
from bayescop.base.parameters import Value
from bayescop.bayes.random_variable import GuardedDensity
from bayescop.estimators.objective import Information, LogPosterior, PriorPart
from bayescop.estimators.sandwich import MarginInfluence
from bayescop.margins.scores import to_scores
from bayescop.notices import holding_warnings
from bayescop.threads import in_threads

#: In the coordinates, for their rough standard errors; and in those, for second derivatives.
_ROUGH_STEP = 1e-3
_STEP = 0.02
_densities: ContextVar[Sequence[RowFunction]] = ContextVar("densities")


@dataclass(frozen=True)
class _Slot:
    """The place of a copula's density in a compiled graph, which is filled at each call."""

    number: int

    def __call__(self, inputs: Sequence[Array], wrt: tuple[int, ...]) -> Sequence[Array]:
        return _densities.get()[self.number](inputs, wrt)


@contextmanager
def filled_with(densities: Sequence[RowFunction]) -> Iterator[None]:
    """The context in which `OwnModel.function` uses these densities for the observed copulas."""
    token = _densities.set(densities)
    try:
        yield
    finally:
        _densities.reset(token)


def _left_out(inputs: Sequence[Array], wrt: tuple[int, ...]) -> list[Array]:
    rows = len(inputs[0])
    return [np.zeros(rows), *(np.zeros((rows, inputs[number].shape[1])) for number in wrt)]


def _computed(density: RowFunction, inputs: Sequence[Array], wrt: tuple[int, ...]) -> RowFunction:
    """A function that only hands over the density's results at these inputs; zeros for others."""
    with holding_warnings(), np.errstate(all="ignore"):  # Where it fails, it is -inf.
        value, *partials = density(inputs, wrt)
    known = dict(zip(wrt, partials, strict=True))

    def results(inputs: Sequence[Array], wanted: tuple[int, ...]) -> list[Array]:
        pairs = zip(wanted, _left_out(inputs, wanted)[1:], strict=True)
        return [value.copy(), *(known.get(number, zeros).copy() for number, zeros in pairs)]

    return results


def _for_a_total(density: GuardedDensity, inputs: Sequence[Array]) -> GuardedDensity:
    return replace(density, structure=for_a_total(density.structure, len(inputs[0])))


def _is_density(node: Any) -> bool:
    return isinstance(node.op, Rowwise) and isinstance(node.op.function, GuardedDensity)


def _is_logit(model: pm.Model, variable: Any) -> bool:
    """Whether a value variable is the logit of a random variable's place between two ends."""
    random = model.values_to_rvs[variable]
    transform = model.rvs_to_transforms[random]
    is_uniform = isinstance(random.owner.op, pm.Uniform) and transform is not None
    return is_uniform or isinstance(transform, LogOddsTransform)


def _between_ends(is_logit: Mask, x: Array) -> PriorPart:
    """The logits among some coordinates as probabilities, with the Jacobian as their prior."""
    log_slopes = is_logit * (log_expit(x) + log_expit(-x))
    constrained = np.where(is_logit, expit(x), x)
    return PriorPart(constrained, np.exp(log_slopes), log_slopes.sum(), -np.tanh(x / 2) * is_logit)


class OwnModel(LogPosterior):
    """Its coordinates are the model's value variables, laid end to end as PyMC's NUTS has them.

    Attributes
    ----------
    densities
        Those of the observed copulas, exact or anchored.
    moving
        For each of those, the numbers of the inputs that depend on the coordinates.
    """

    def __init__(self, model: pm.Model, point: Mapping[str, Array]) -> None:
        self._model = model
        self._point = dict(point)
        self._variables = variables = model.value_vars
        self.start, self._layout = DictToArrayBijection.map(
            {v.name: point[v.name] for v in variables}
        )
        observed = model.logp(model.observed_RVs + model.potentials)
        graph = FunctionGraph(outputs=[observed], copy_inputs=False, copy_orphans=False)
        nodes = list(filter(_is_density, graph.toposort()))
        self.densities: list[GuardedDensity] = [node.op.function for node in nodes]
        self._input_graphs = [list(node.inputs) for node in nodes]
        self.moving = [
            tuple(n for n, x in enumerate(own) if set(variables).intersection(ancestors([x])))
            for own in self._input_graphs
        ]
        for number, node in enumerate(nodes):
            graph.replace(node.outputs[0], Rowwise.of(_Slot(number), *node.inputs))
        self._logp: Value = graph.outputs[0] + model.logp(model.free_RVs)
        self._lock = threading.Lock()  # Threads share a compiled function's storage.

    def compile(self, **options: Any) -> None:
        """Make `function`, which gives the value and the gradient."""
        self.function = ValueGradFunction(
            [self._logp],
            self._variables,
            model=self._model,
            initial_point=self._point,
            ravel_inputs=True,
            **options,
        )
        self.function.set_extra_values({})
        flat = [pt.as_tensor_variable(x) for own in self._input_graphs for x in own]
        self._inputs = pytensor.function(
            self._variables, flat, mode="FAST_COMPILE", on_unused_input="ignore"
        )

    def point(self, x: Array) -> dict[str, Array]:
        """The value variables at some coordinates."""
        return DictToArrayBijection.rmap(RaveledVars(x, self._layout))

    def coordinates(self, point: Mapping[str, Array]) -> Array:
        """The inverse of `point`."""
        return np.concatenate([np.ravel(point[variable.name]) for variable in self._variables])

    def inputs(self, x: Array) -> list[list[Array]]:
        """Each observed copula's logits and arguments."""
        with self._lock, np.errstate(all="ignore"):
            flat = iter(self._inputs(*self.point(x).values()))
        return [[np.array(next(flat)) for _ in own] for own in self._input_graphs]

    @cached_property
    def nodes_per_gradient(self) -> float:
        pairs = zip(self.densities, self.inputs(self.start), strict=True)
        return sum(exact_nodes(own.structure, own.points(logits)) for own, (logits, *_) in pairs)

    @property
    def kinked(self) -> bool:
        return any(density.structure.kinked for density in self.densities)

    @property
    def prior_part(self) -> Callable[[Array], PriorPart]:
        """A variable that lies between two ends is taken back there. Priors count as likelihood."""
        return partial(_between_ends, self.is_logit)

    @property
    def is_logit(self) -> Mask:
        sizes = [self._point[variable.name].size for variable in self._variables]
        return np.repeat([_is_logit(self._model, variable) for variable in self._variables], sizes)

    def anchored(self, x: Array, accuracy: int) -> Self:
        def quicker(exact: GuardedDensity, inputs: list[Array], wrt: Any) -> GuardedDensity:
            structure = (exact if accuracy else _for_a_total(exact, inputs)).structure
            points = exact.points(inputs[0])
            if not structure.integrates(points) or not exact.is_valid(inputs).all():
                return exact
            anchored = Anchored.at(structure, points, inputs[1:], wrt, accuracy)
            return replace(exact, structure=anchored)

        return self._with(list(map(quicker, self.densities, self.inputs(x), self.moving)))

    def _with(self, densities: list[Any]) -> Self:
        other = copy.copy(self)
        other.densities = densities
        return other

    def total(self, x: Array) -> tuple[float, Array]:
        return self._run(x, list(map(_computed, self.densities, self.inputs(x), self.moving)))

    def value(self, x: Array) -> float:
        pairs = zip(self.densities, self.inputs(x), strict=True)
        return self._run(x, [_computed(_for_a_total(*pair), pair[1], ()) for pair in pairs])[0]

    def _run(self, x: Array, densities: Sequence[RowFunction]) -> tuple[float, Array]:
        """Only one thread at a time runs the graph, so the densities are computed beforehand."""
        with self._lock, filled_with(densities), np.errstate(all="ignore"):
            value, gradient = self.function(RaveledVars(x, self._layout))
        if np.isfinite(value + gradient.sum()):
            return float(value), np.array(gradient)
        return -np.inf, np.zeros_like(x)

    def precision(self, x: Array) -> Array:
        return np.abs(self._curvature(x, np.full(len(x), _ROUGH_STEP)).diagonal())

    def prior_curvature(self, x: Array) -> Array:
        """That of all but the observed copulas."""
        rest = self._with([_left_out] * len(self.densities))
        return rest._curvature(x, np.full(len(x), _ROUGH_STEP))

    def information(self, x: Array, sandwich: bool, directions: Array | float = 1) -> Information:
        """That of the observed copulas, whose scores the variance takes for ranks."""
        steps = _STEP * directions / np.sqrt(1 + self.precision(x))
        curvature = self._curvature(x, steps) - self.prior_curvature(x)
        if not sandwich:
            return Information(curvature, None)
        each = [self._effects(number, x, steps) for number in range(len(self.densities))]
        return Information(curvature, np.vstack(each))

    def _curvature(self, x: Array, steps: Array) -> Array:
        gradient = self.total(x)[1]
        matrix = np.array(
            in_threads(lambda step: gradient - self.total(x + step)[1], [*np.diag(steps)])
        )
        matrix /= steps[:, None]
        return np.asarray((matrix + matrix.T) / 2)

    def _effects(self, number: int, x: Array, steps: Array) -> Array:
        """`Information.effects` of one copula's rows, by differences of their log-densities."""
        density = self.densities[number]
        inputs = self.inputs(x)[number]
        u = pd.DataFrame(expit(inputs[0]))
        influence = MarginInfluence(to_scores(u, "ranks")._replace(u=u))
        value, in_logits = density(inputs, (0,))
        effects = np.empty((len(value), len(x)))
        for index, step in enumerate(np.diag(steps)):
            moved, moved_in_logits = density(self.inputs(x + step)[number], (0,))
            effects[:, index] = moved - value + influence(moved_in_logits - in_logits)
        return np.asarray((effects - effects.mean(axis=0)) / steps)
