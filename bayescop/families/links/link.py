"""A family under a rotation: the one place where rotation is handled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np
from numpy.typing import ArrayLike

from bayescop.arrays import Array, Mask
from bayescop.base.parameters import Parameter, Value
from bayescop.compiler.elementary import log_between, maximum, sign, softplus
from bayescop.compiler.expression import ZERO, Expr
from bayescop.compiler.formula import Formula, evaluate, evaluate_with_partials
from bayescop.families.links.formulas import Corners, Formulas
from bayescop.quadrature.staging import Term

#: The signs that a rotation gives to the logits of u and v.
SIGNS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}
_NEWTON_STEPS = 20
_HALVINGS = 56
_FARTHEST = 670.0


class RotatedFormulas:
    """A family's formulas with two more inputs, the signs: one kernel serves every rotation."""

    def __init__(self, family: type[Formulas]) -> None:
        self.family = family
        arity = 2 + len(family._parameters)
        self.density_term = Term(self.log_density, self.ridge, arity, digits=11)
        self.cdf_term = Term(self.log_conditional, self.ridge, arity)

    def log_density(self, u: Expr, v: Expr, u_sign: Expr, v_sign: Expr, *values: Expr) -> Expr:
        """The log-density."""
        return self.family._log_density(u_sign * u, v_sign * v, *values)

    def conditional(self, u: Expr, v: Expr, u_sign: Expr, v_sign: Expr, *values: Expr) -> Expr:
        """The logit of P(U <= u | V = v)."""
        return u_sign * self.family._conditional(u_sign * u, v_sign * v, *values)

    def inverse(self, w: Expr, v: Expr, u_sign: Expr, v_sign: Expr, *values: Expr) -> Expr:
        """The inverse of `conditional` in u."""
        return u_sign * self.family._inverse_conditional(u_sign * w, v_sign * v, *values)

    def log_conditional(self, u: Expr, v: Expr, u_sign: Expr, *others: Expr) -> Expr:
        """log P(U <= u | V = v); a `u_sign` of zero leaves the variable unconstrained."""
        return -abs(u_sign) * softplus(-self.conditional(u, v, u_sign, *others))

    def log_cell(self, u: Expr, v: Expr, *inputs: Expr) -> Expr:
        """log P(U between u and the last input | V = v). Inputs may pad the parameters."""
        own = inputs[: self.density_term.arity]
        return log_between(self.conditional(u, v, *own), self.conditional(inputs[-1], v, *own))

    def log_cell_tuple(self, *arguments: Expr) -> tuple[Expr]:
        """`log_cell`, as the tuple that `lattice` and `fixed_nodes` take."""
        return (self.log_cell(*arguments),)

    def density_step(self, *arguments: Expr) -> tuple[Expr, Expr]:
        """What a layer adds to a log-density, and the logit that it passes on."""
        return self.log_density(*arguments), self.conditional(*arguments)

    def cdf_step(self, *arguments: Expr) -> tuple[Expr, Expr]:
        """The same for a distribution function."""
        return ZERO, self.conditional(*arguments)

    def log_density_tuple(self, *arguments: Expr) -> tuple[Expr]:
        """`log_density`, as the tuple that `lattice` and `fixed_nodes` take."""
        return (self.log_density(*arguments),)

    def log_conditional_tuple(self, *arguments: Expr) -> tuple[Expr]:
        """`log_conditional`, as the tuple that `lattice` and `fixed_nodes` take."""
        return (self.log_conditional(*arguments),)

    def curvatures(self, *arguments: Expr) -> tuple[Expr, Expr]:
        """See `Term.curvatures`."""
        return self.density_term.curvatures(*arguments)

    def ridge(self, u: Expr, u_sign: Expr, v_sign: Expr, *values: Expr) -> Expr:
        """The log-density on the diagonal along which the mass lies."""
        at = u_sign * u
        log_density = self.family._log_density
        values = values[: len(self.family._parameters)]
        if self.family._reflects and self.family._bounded:  # The density's terms in u then serve.
            return log_density(at, sign(values[0]) * at, *values)
        if self.family._reflects:
            return log_density(at, at, abs(values[0]), *values[1:])
        if self.family._signed:
            return maximum(log_density(at, at, *values), log_density(at, -at, *values))
        return log_density(at, at, *values)


_rotated: Callable[..., RotatedFormulas] = cache(RotatedFormulas)


@dataclass(frozen=True)
class Link:
    """A family and a rotation. Its methods take logits, then the parameters' values.

    Where it is the margin of a copula of `dim` variables, that narrows the parameters' ranges.
    """

    family: type[Formulas]
    rotation: int
    dim: int = 2

    def __str__(self) -> str:
        return f"{self.family.__name__}{self.rotation or ''}"

    @property
    def formulas(self) -> RotatedFormulas:
        """The formulas, which take `signs` before the parameters."""
        return _rotated(self.family)

    @property
    def signs(self) -> tuple[int, int]:
        """The signs of the logits of u and v."""
        return SIGNS[self.rotation]

    @property
    def direction(self) -> int:
        """-1 if the rotation turns positive dependence into negative, else 1."""
        return self.signs[0] * self.signs[1]

    @property
    def signed(self) -> bool:
        """Whether the dependence can have either sign."""
        return self.family._signed and self.dim == 2

    @property
    def transposed(self) -> Link:
        """The link with u and v exchanged."""
        return Link(self.family._transposed(), -self.rotation % 360, self.dim)

    @property
    def why_no_density(self) -> str | None:
        """Why there is no density, if there is none."""
        if not hasattr(self.family, "_singular_cdf"):
            return None
        return (
            f"{self.family.__name__} is singular: it puts mass on a line, so it has no density. "
            "It can be simulated and has a cdf; to fit, use a family such as Gaussian."
        )

    def reflected(self, u_side: float, v_side: float = 1) -> Link:
        """The link of 1 - u where its side is -1, and likewise of v."""
        signs = self.signs[0] * u_side, self.signs[1] * v_side
        return replace(self, rotation=next(r for r, own in SIGNS.items() if own == signs))

    def in_dimension(self, dim: int) -> Link:
        """The margin of the family in this many variables."""
        return replace(self, dim=dim)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The family's parameters, with Kendall's tau signed as the rotation makes it."""
        return tuple(
            replace(p, scale=-p.scale) if p.scale.name == "tau" and self.direction < 0 else p
            for p in self.family._parameters_in(self.dim)
        )

    def admits(self, values: Sequence[Array]) -> Mask:
        """Elementwise, whether all parameters are in range."""
        pairs = zip(self.family._parameters_in(self.dim), values, strict=False)
        inside = (parameter.range.contains(value) for parameter, value in pairs)
        return np.asarray(reduce(np.logical_and, inside, True))

    def conditional(self, u: ArrayLike, v: ArrayLike, values: Sequence[ArrayLike]) -> Array:
        """The logit of P(U <= u | V = v)."""
        return evaluate(self.formulas.conditional, u, v, *self.signs, *self.own(values))

    def inverse(self, w: ArrayLike, v: ArrayLike, values: Sequence[ArrayLike]) -> Array:
        """The inverse of `conditional` in u."""
        if hasattr(self.family, "_inverse_conditional"):
            return evaluate(self.formulas.inverse, w, v, *self.signs, *self.own(values))
        arrays = np.broadcast_arrays(w, v, *self.signs, *self.own(values))
        flat = np.array([array.ravel() for array in arrays], float)
        return _solve(self.formulas.conditional, flat).reshape(arrays[0].shape)

    def tau(self, values: Sequence[Value]) -> Value:
        """Kendall's tau."""
        return self.direction * self.family._tau(*self.own(values))

    def corners(self, measure: Corners) -> Array:
        """A tail measure as a 2 x 2 matrix, indexed by whether u is high and whether v is."""
        lower, upper, *discordant = measure
        u_sign, v_sign = self.signs
        matrix = np.array([[lower, discordant[0]], [discordant[-1], upper]], float)
        return matrix[::u_sign, ::v_sign]

    def tail_coefficients(self, values: Sequence[float]) -> Array:
        """The tail dependence coefficients, laid out as in `corners`."""
        return self.corners(self.family._tail_coefficients(*self.own(values)))

    def tail_orders(self, values: Sequence[float]) -> Array:
        """The tail orders, laid out as in `corners`."""
        return self.corners(self.family._tail_orders(*self.own(values)))

    def own(self, values: Sequence[Value]) -> Sequence[Value]:
        """This family's share of a list that is as long as any family's in a layer."""
        return values[: len(self.family._parameters)]


def _solve(conditional: Formula, inputs: Array) -> Array:
    """The u at which `conditional(u, *inputs[1:])` is `inputs[0]`.

    Newton's method is kept within a bracket. Where it fails, as at a jump, the bracket is halved.
    """
    u = (inputs[0] + inputs[1]).clip(-600, 600) / 2
    low = np.full(len(u), -_FARTHEST)
    high = np.full(len(u), _FARTHEST)
    roots = np.empty(len(u))
    pending = np.arange(len(u))
    for iteration in range(_NEWTON_STEPS + _HALVINGS):
        value, slope = evaluate_with_partials(conditional, [u, *inputs[1:]], (0,))
        below = value < inputs[0]
        low = np.where(below, u, low)
        high = np.where(below, high, u)
        with np.errstate(all="ignore"):
            step = (inputs[0] - value) / slope
        done = (abs(step) < 1e-8) & (abs(inputs[0] - value) < 1e-4)
        trusted = (low < u + step) & (u + step < high) & (iteration < _NEWTON_STEPS)
        middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
        u = np.where(done | trusted, u + step, middle)
        roots[pending] = u
        if done.all():
            break
        if done.any():
            pending = pending[~done]
            u, low, high, inputs = (x[..., ~done] for x in (u, low, high, inputs))
    return roots
