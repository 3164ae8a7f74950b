"""A user's own PyMC model as a log-posterior whose observed copulas can be anchored."""

import copy
import operator
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, starmap
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.logprob.transforms import LogOddsTransform
from pymc.model.core import ValueGradFunction
from pymc.pytensorf import compile as compile_for_pymc
from pytensor.gradient import NullTypeGradError
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Shape, Shape_i

from bayescop.arrays import Array, Mask
from bayescop.base.anchored import Anchored, for_a_total
from bayescop.base.ops import Rowwise, all_zero
from bayescop.base.parameters import Value
from bayescop.bayes.random_variable import GuardedDensity
from bayescop.inference.log_density import Information, LogPosterior
from bayescop.notices import holding_warnings
from bayescop.threads import in_threads, is_one_of_several

#: In the coordinates, for their rough standard errors; and in those, for second derivatives.
_ROUGH_STEP = 1e-3
_STEP = 0.02
#: In the coordinates, for a gradient that an Op does not give.
_GRADIENT_STEP = 1e-4
_SHAPES = Shape, Shape_i
#: A `RowFunction` that also takes the weights of `SerialRowwise`.
_Density = Callable[..., Sequence[Array]]
#: Threads share a compiled function's storage.
_lock = threading.RLock()
_densities: ContextVar[Sequence[_Density]] = ContextVar("densities")


class DensityRows(NamedTuple):
    """How an observed copula's rows enter the log-posterior.

    Attributes
    ----------
    values
        The rows' log-densities.
    weights, in_logits
        The log-posterior's derivatives in those values, and in the logits of the scores.
    term
        The entries of the observed variable's log-density, or of the potential, that holds them.
    """

    values: Array
    weights: Array
    in_logits: Array
    term: Array


@dataclass(frozen=True)
class _Slot:
    """The place of a copula's density in a compiled graph, which is filled at each call."""

    number: int

    def __call__(self, *arguments: Any) -> Sequence[Array]:
        return _densities.get()[self.number](*arguments)


@contextmanager
def _filled_with(densities: Sequence[_Density]) -> Iterator[None]:
    """The context in which `OwnModel.function` uses these densities for the observed copulas."""
    token = _densities.set(densities)
    try:
        yield
    finally:
        _densities.reset(token)


def _computed(density: _Density, inputs: Sequence[Array], wrt: tuple[int, ...]) -> _Density:
    """A function that only hands over the density's results at these inputs; zeros for others."""
    with holding_warnings(), np.errstate(all="ignore"):  # Where it fails, it is -inf.
        value, *partials = density(inputs, wrt)
    known = dict(zip(wrt, partials, strict=True))

    def results(
        _: Sequence[Array], wanted: tuple[int, ...], weights: Array | None = None
    ) -> Sequence[Array]:
        if weights is not None:
            return density(inputs, wanted, weights)
        pairs = zip(wanted, all_zero(inputs, wanted)[1:], strict=True)
        return [value.copy(), *(known.get(number, zeros).copy() for number, zeros in pairs)]

    return results


def _for_a_total(density: Any, inputs: Sequence[Array]) -> Any:
    if not isinstance(density, GuardedDensity):  # It stands in for one.
        return density
    return replace(density, structure=for_a_total(density.structure, len(inputs[0])))


def _density_nodes(term: Value) -> list[Any]:
    """The nodes of the copulas' densities in a graph."""
    nodes = dict.fromkeys(variable.owner for variable in ancestors([term]) if variable.owner)
    rowwise = (node for node in nodes if isinstance(node.op, Rowwise))
    return [node for node in rowwise if isinstance(node.op.function, GuardedDensity)]


def _before_summing(term: Value) -> Value:
    while term.owner and isinstance(term.owner.op, Sum):
        term = term.owner.inputs[0]
    return term


def _is_logit(model: pm.Model, variable: Any) -> bool:
    """Whether a value variable is the logit of a random variable's place between two ends."""
    random = model.values_to_rvs[variable]
    transform = model.rvs_to_transforms[random]
    is_uniform = isinstance(random.owner.op, pm.Uniform) and transform is not None
    return is_uniform or isinstance(transform, LogOddsTransform)


class OwnModel(LogPosterior):
    """Its coordinates are the model's value variables, laid end to end as PyMC's NUTS has them.

    Attributes
    ----------
    densities
        Those of the observed copulas, exact or anchored. A constant term's are not among them.
    moving
        For each of those, the numbers of the inputs that depend on the coordinates.
    sources
        For each of those, the observed variable or the potential that holds it.
    has_gradient
        Whether all Ops in the model have one. If not, `total` takes differences.
    """

    has_gradient = True

    def __init__(self, model: pm.Model, point: Mapping[str, Array]) -> None:
        self.model = model
        self._point = dict(point)
        self._variables = variables = model.value_vars
        self.start, self._layout = DictToArrayBijection.map(
            {v.name: point[v.name] for v in variables}
        )
        sources = model.observed_RVs + model.potentials
        terms = model.logp(sources, sum=False)
        graph = FunctionGraph(outputs=terms, copy_inputs=False, copy_orphans=False)
        term_numbers = {
            node: number
            for number, term in enumerate(graph.outputs)
            if self._moves(term)
            for node in _density_nodes(term)
        }
        nodes = list(term_numbers)
        self.densities: list[GuardedDensity] = [node.op.function for node in nodes]
        self.sources = [sources[number] for number in term_numbers.values()]
        self.moving = [
            tuple(n for n, x in enumerate(node.inputs) if self._moves(x)) for node in nodes
        ]
        self._input_counts = [len(node.inputs) for node in nodes]
        self._inputs = self._interpreted([x for node in nodes for x in node.inputs])
        self._slots = []
        for number, node in enumerate(nodes):
            logits, *arguments = node.inputs
            # Equal constants would be one variable with one gradient, and PyTensor would evaluate
            # a node of constants while it compiles, when the slot is empty.
            logits = logits + pytensor.shared(0.0)
            self._slots.append(node.op.of(_Slot(number), logits, *arguments))
            graph.replace(node.outputs[0], self._slots[-1], import_missing=True)
        self._terms = [graph.outputs[number] for number in term_numbers.values()]
        self._logp = pt.add(model.logp(model.free_RVs), *(term.sum() for term in graph.outputs))

    def _moves(self, variable: Value) -> bool:
        """Whether it depends on the coordinates, and not just on a variable's shape."""
        shapes = [x for x in ancestors([variable]) if x.owner and isinstance(x.owner.op, _SHAPES)]
        return not set(self._variables).isdisjoint(ancestors([variable], blockers=set(shapes)))

    def _interpreted(self, outputs: list[Value]) -> Any:
        """A function of the value variables, in which a failed check of parameters gives -inf."""
        return compile_for_pymc(
            self._variables, outputs, mode="FAST_COMPILE", on_unused_input="ignore"
        )

    def compile(self, **options: Any) -> None:
        """Make `function`, which gives the value and the gradient."""
        with_gradient = partial(
            ValueGradFunction,
            grad_vars=self._variables,
            model=self.model,
            initial_point=self._point,
            ravel_inputs=True,
            **options,
        )
        try:
            self.function = with_gradient([self._logp])
        except (NotImplementedError, NullTypeGradError):
            self.function = with_gradient([self._logp], compute_grads=False)
            self.has_gradient = False
        self.function.set_extra_values({})

    def point(self, x: Array) -> dict[str, Array]:
        """The value variables at some coordinates."""
        return DictToArrayBijection.rmap(RaveledVars(x, self._layout))

    def coordinates(self, point: Mapping[str, Array]) -> Array:
        """The inverse of `point`."""
        return np.concatenate([np.ravel(point[variable.name]) for variable in self._variables])

    def inputs(self, x: Array) -> list[list[Array]]:
        """Each observed copula's logits and arguments."""
        with _lock, np.errstate(all="ignore"):
            flat = iter(self._inputs(*self.point(x).values()))
        return [[np.array(next(flat)) for _ in range(count)] for count in self._input_counts]

    @cached_property
    def _rows(self) -> Any:
        outputs = []
        for slot, term in zip(self._slots, self._terms, strict=True):
            slopes = pt.grad(self._logp, [slot, slot.owner.inputs[0]])
            outputs += [slot, *slopes, _before_summing(term).ravel()]
        return self._interpreted(outputs)

    def rows(self, x: Array) -> list[DensityRows]:
        """Those of each observed copula."""
        pairs = zip(self.densities, self.inputs(x), strict=True)
        densities = [_computed(density, inputs, (0,)) for density, inputs in pairs]
        with _lock, _filled_with(densities), np.errstate(all="ignore"):
            flat = map(np.array, self._rows(*self.point(x).values()))
            return [DensityRows(*(next(flat) for _ in DensityRows._fields)) for _ in densities]

    @cached_property
    def nodes(self) -> float:
        pairs = zip(self.densities, self.inputs(self.start), strict=True)
        return sum(density.structure.cost(density.points(inputs[0])) for density, inputs in pairs)

    def row_values(self, x: Array) -> Array:
        """The entries of the terms that hold the copulas."""
        return np.concatenate([rows.term for rows in self.rows(x)])

    @property
    def kinked(self) -> bool:
        return any(density.structure.traits.kinked for density in self.densities)

    @property
    def is_logit(self) -> Mask:
        each = [_is_logit(self.model, variable) for variable in self._variables]
        return np.repeat(each, self._sizes)

    @property
    def alike(self) -> Sequence[slice]:
        return list(starmap(slice, pairwise(np.cumsum([0, *self._sizes]))))

    @property
    def _sizes(self) -> list[int]:
        return [self._point[variable.name].size for variable in self._variables]

    def anchored(self, x: Array, accuracy: int) -> Self:
        def quicker(exact: GuardedDensity, inputs: list[Array], wrt: Any) -> GuardedDensity:
            structure = (exact if accuracy > 1 else _for_a_total(exact, inputs)).structure
            points = exact.points(inputs[0])
            if not structure.integrates(points) or not exact.is_valid(inputs).all():
                return exact
            anchored = Anchored.at(structure, points, inputs[1:], wrt, accuracy)
            return exact if anchored is structure else replace(exact, structure=anchored)

        densities = list(map(quicker, self.densities, self.inputs(x), self.moving))
        return self if all(map(operator.is_, densities, self.densities)) else self._with(densities)

    def _with(self, densities: list[Any]) -> Self:
        other = copy.copy(self)
        other.densities = densities
        vars(other).pop("nodes", None)
        return other

    def total(self, x: Array) -> tuple[float, Array]:
        if self.has_gradient and not is_one_of_several():
            with holding_warnings():
                return self._run(x, self.densities)
        if self.has_gradient:
            return self._run(x, list(map(_computed, self.densities, self.inputs(x), self.moving)))
        steps = _GRADIENT_STEP * np.eye(len(x))
        changes = np.array([self.value(x + step) - self.value(x - step) for step in steps])
        return self.value(x), np.where(np.isfinite(changes), changes, 0) / (2 * _GRADIENT_STEP)

    def gradient_with(self, x: Array, logits: Mapping[int, Array]) -> Array:
        """The gradient if some observed copulas, given by their numbers, had other scores."""
        each = [[logits.get(n, own[0]), *own[1:]] for n, own in enumerate(self.inputs(x))]
        densities = map(_for_a_total, self.densities, each)
        return self._run(x, list(map(_computed, densities, each, self.moving)))[1]

    def value(self, x: Array) -> float:
        pairs = zip(self.densities, self.inputs(x), strict=True)
        return self._run(x, [_computed(_for_a_total(*pair), pair[1], ()) for pair in pairs])[0]

    def _run(self, x: Array, densities: Sequence[_Density]) -> tuple[float, Array]:
        """Only one thread at a time runs the graph, so the densities are computed beforehand."""
        with _lock, _filled_with(densities), np.errstate(all="ignore"):
            value, *gradients = self.function(RaveledVars(x, self._layout))
        gradient = gradients[0] if self.has_gradient else np.zeros_like(x)
        if np.isfinite(value + gradient.sum()):
            return float(value), np.array(gradient)
        return -np.inf, np.zeros_like(x)

    def precision(self, x: Array) -> Array:
        return np.abs(self._curvature(x, np.full(len(x), _ROUGH_STEP)).diagonal())

    def prior_curvature(self, x: Array) -> Array:
        """That of all but the observed copulas."""
        return self.curvature_without(x, (), range(len(self.densities)))

    def curvature_without(
        self, x: Array, straightened: Collection[int], left_out: Collection[int]
    ) -> Array:
        """That of all but some observed copulas, which are given by their numbers.

        One that is `straightened` keeps its slopes in its arguments, so their bend still counts.
        """
        densities: list[Any] = list(self.densities)
        for number, inputs in enumerate(self.inputs(x)):
            if number in left_out:
                densities[number] = all_zero
            elif number in straightened:
                densities[number] = _computed(densities[number], inputs, self.moving[number])
        return self._with(densities)._curvature(x, np.full(len(x), _ROUGH_STEP))

    def information(self, x: Array, sandwich: bool, directions: Array | float = 1) -> Information:
        """That of the observed copulas. The rows' effects are left to `bayes.adjustment`."""
        assert not sandwich
        curvature = self._curvature(x, directions * self.steps(x))
        return Information(curvature - self.prior_curvature(x), None)

    def steps(self, x: Array) -> Array:
        """For second derivatives: a small share of each coordinate's rough standard error."""
        return np.asarray(_STEP / np.sqrt(1 + self.precision(x)))

    def _curvature(self, x: Array, steps: Array) -> Array:
        gradient = self.total(x)[1]
        matrix = np.array(
            in_threads(lambda step: gradient - self.total(x + step)[1], [*np.diag(steps)])
        )
        matrix /= steps[:, None]
        return np.asarray((matrix + matrix.T) / 2)
