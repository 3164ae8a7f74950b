"""A structure as a PyMC random variable: its draws, its log-density and its support."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import LogOddsTransform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Apply
from pytensor.tensor.random.utils import normalize_size_param
from scipy.special import expit

from bayescop.arrays import Array, Mask
from bayescop.base.anchored import Anchored
from bayescop.base.ops import KernelOp, Rowwise, SerialRowwise, all_zero
from bayescop.base.parameters import Value
from bayescop.base.parts import density_of
from bayescop.base.structure import Structure, report_unresolved, require_density, take_rows
from bayescop.bayes import jax_dispatch as jax_dispatch  # Importing it registers the Ops.
from bayescop.compat import draw_seeds
from bayescop.copulas.dynamic.structure import ScoreDriven


@dataclass(frozen=True)
class GuardedDensity:
    """A structure's log-density as a `RowFunction`: -inf, with zero gradient, wherever it fails.

    A sampler's warm-up proposes wild parameters, so a row that the quadrature cannot resolve warns
    only when no gradient is asked for. After warm-up the sampler reports it as a divergence.

    An infinite logit is out of range, and NaN a gap. With `cells`, each entry takes two columns.
    The `weights` of rows are for a series; see `SerialRowwise`.
    """

    structure: Structure
    cells: bool = False

    def __call__(
        self, inputs: Sequence[Array], wrt: tuple[int, ...], weights: Array | None = None
    ) -> list[Array]:
        logits = inputs[0]
        width = logits.shape[1] // (1 + self.cells)
        if width != self.structure.dim:
            raise ValueError(
                f"The copula has {self.structure.dim} variables, but the data have {width} columns."
            )
        valid = self.is_valid(inputs)
        if isinstance(self.structure, Anchored) and not valid.all():  # It takes all rows or none.
            valid[:] = False
        failed = np.zeros_like(valid)
        results = []
        if valid.any():
            points, *chosen = inputs if valid.all() else take_rows(inputs, valid)
            points = self.points(points)
            structure = self.structure
            if weights is not None:
                assert isinstance(structure, ScoreDriven)
                structure = replace(structure, weights=weights[valid])
            value, partials, unresolved = density_of(structure, points, chosen, wrt)
            failed[valid] = unresolved | np.isnan(value)
            results = [value, *(partial.reshape(len(value), -1) for partial in partials)]
            if valid.all() and not failed.any():
                return [np.array(result, order="C") for result in results]  # PyTensor overwrites.
        outputs = all_zero(inputs, wrt)
        outputs[0][:] = -np.inf
        for output, result in zip(outputs, results, strict=False):
            output[valid & ~failed] = result[~failed[valid]]
        if not wrt:
            report_unresolved(failed)
        return outputs

    def is_valid(self, inputs: Sequence[Array]) -> Mask:
        """Which rows have their logits and their arguments in range."""
        logits, *arguments = inputs
        return np.asarray(~np.isinf(logits).any(axis=1) & self.structure.admissible(arguments))

    def points(self, logits: Array) -> Array:
        """The first input as the structure takes it."""
        return logits.reshape(len(logits), -1, 2) if self.cells else logits


class Simulate(KernelOp):
    """Rows drawn from a structure, as a function of one random integer per row."""

    __props__ = ("structure",)

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def make_node(self, *inputs: Any) -> Apply:
        shape = (inputs[0].type.shape[0], self.structure.dim)
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=shape)])

    def compute(self, inputs: Sequence[Any]) -> list[Array]:
        seeds, *arguments = inputs
        if not self.structure.admissible(arguments).all():
            raise ValueError("Cannot draw from a copula whose parameters are out of range.")
        rng = np.random.default_rng(seeds[:2].tolist())
        return [expit(self.structure.simulate(rng, len(seeds), arguments))]

    def output_shapes(self, shapes: Sequence[Any]) -> list[Any]:
        return [(shapes[0][0], self.structure.dim)]


class CopulaRV(SymbolicRandomVariable):
    """Draws from a structure, given its arguments."""

    name = "copula"
    _ndim_supp = 1
    _print_name = ("Copula", "\\operatorname{Copula}")

    @property
    def structure(self) -> Structure:
        """The structure, which the inner graph carries through every copy of the Op."""
        ops = (node.op for node in self.fgraph.apply_nodes)
        return next(op.structure for op in ops if isinstance(op, Simulate))

    def rv_op(self, *arguments: Value, size: Any = None, rng: Any = None) -> Value:
        """The same distribution with other arguments or another size."""
        return copula_rv(self.structure, *arguments, size=size, rng=rng)


def copula_rv(structure: Structure, *arguments: Value, size: Any = None, rng: Any = None) -> Value:
    """A random variable of shape (*size, dim)."""
    given = [pt.as_tensor_variable(argument) for argument in arguments]
    size = normalize_size_param(size)
    if rv_size_is_none(size):
        implied = implicit_size_from_params(*given, ndims_params=[1] * len(given)) if given else ()
        size = normalize_size_param(implied)
    outer = [normalize_rng_param(rng), size, *given]
    inner = [variable.type() for variable in outer]
    next_rng, seeds = draw_seeds(inner[0], inner[1])
    rows = Simulate(structure)(seeds.ravel(), *(_by_row(a, seeds.shape) for a in inner[2:]))
    static = pt.empty(size).type.shape
    draws = pt.specify_shape(rows.reshape((*seeds.shape, structure.dim)), (*static, structure.dim))
    cores = "".join(f",(m{index})" for index in range(len(given)))
    signature = f"[rng],[size]{cores}->[rng],(d)"
    return CopulaRV(inputs=inner, outputs=[next_rng, draws], extended_signature=signature)(*outer)


def _by_row(argument: Value, batch: Any) -> Value:
    """An argument as a matrix: of one row if all rows share it."""
    if all(argument.broadcastable[:-1]):
        return argument.dimshuffle("x", argument.ndim - 1)
    length = argument.type.shape[-1] or argument.shape[-1]
    return pt.broadcast_to(argument, (*batch, length)).reshape((-1, length))


@_logprob.register(CopulaRV)
def _copula_logprob(
    op: CopulaRV, values: Any, rng: Any, size: Any, *arguments: Any, **_: Any
) -> Any:
    u = pt.cast(values[0], "float64")
    inside = (u > 0) & (u < 1)
    safe = pt.where(inside, u, 0.5)
    outside = pt.where(pt.isnan(u), np.nan, np.inf)
    logits = pt.where(inside, pt.log(safe) - pt.log1p(-safe), outside)
    return log_density(GuardedDensity(op.structure), logits, arguments)


def log_density(density: GuardedDensity, logits: Value, arguments: Sequence[Value]) -> Value:
    """For logits and arguments whose leading axes broadcast."""
    require_density(density.structure)
    batch = tuple(pt.broadcast_shape(logits[..., 0], *(argument[..., 0] for argument in arguments)))
    width = logits.shape[-1]
    if logits.ndim <= len(batch) or any(logits.broadcastable[:-1]):
        logits = pt.broadcast_to(logits, (*batch, width))
    logits = logits if logits.ndim == 2 else logits.reshape((-1, width))
    op = SerialRowwise if density.structure.traits.is_serial else Rowwise
    flat = op.of(density, logits, *(_by_row(argument, batch) for argument in arguments))
    return flat if len(batch) == 1 else flat.reshape(batch)


def as_observed(values: Array) -> Value:
    """Data for PyMC. It would sample the NaN in an array, but leaves those in a constant to us."""
    return pt.constant(values) if np.isnan(values).any() else values


def double_precision() -> AbstractContextManager[Any]:
    """PyMC rounds observed data to `floatX`, which could turn a score into 1. Here it does not."""
    return pytensor.config.change_flags(floatX="float64")


@_support_point.register(CopulaRV)
def _copula_support_point(op: CopulaRV, rv: Value, *_: Any) -> Value:
    return pt.full(rv.shape, 0.5)


class RowLogOdds(LogOddsTransform):
    """The logit of each entry, with one Jacobian per row as a multivariate density needs."""

    def log_jac_det(self, value: Value, *inputs: Any) -> Value:
        return super().log_jac_det(value, *inputs).sum(axis=-1)


@_default_transform.register(CopulaRV)
def _copula_transform(op: CopulaRV, rv: Value) -> Any:
    return RowLogOdds()
