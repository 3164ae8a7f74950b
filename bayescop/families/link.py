"""A family under a rotation: the one place where rotation is handled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from bayescop.core.parameters import Parameter, Value
from bayescop.core.structure import Mask
from bayescop.families.formulas import Corners, Formulas
from bayescop.kernels.elementary import softplus
from bayescop.kernels.expression import Expr
from bayescop.kernels.formula import Array, evaluate
from bayescop.kernels.staging import Term

#: The signs that a rotation gives to the logits of u and v.
SIGNS = {0: (1, 1), 90: (-1, 1), 180: (-1, -1), 270: (1, -1)}


class Rotated:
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

    def ridge(self, u: Expr, u_sign: Expr, v_sign: Expr, *values: Expr) -> Expr:
        """The log-density on the diagonal along which the mass lies."""
        if self.family._reflects:
            values = (abs(values[0]), *values[1:])
        return self.family._log_density(u_sign * u, u_sign * u, *values)


_rotated: Callable[..., Rotated] = cache(Rotated)


@dataclass(frozen=True)
class Link:
    """A family and a rotation. Its methods take logits, then the parameters' values."""

    family: type[Formulas]
    rotation: int

    def __str__(self) -> str:
        return f"{self.family.__name__}{self.rotation or ''}"

    @property
    def formulas(self) -> Rotated:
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
    def parameters(self) -> tuple[Parameter, ...]:
        """The family's parameters, with Kendall's tau signed as the rotation makes it."""
        return tuple(
            replace(p, scale=-p.scale) if p.scale.name == "tau" and self.direction < 0 else p
            for p in self.family._parameters
        )

    def admits(self, values: Sequence[Array]) -> Mask:
        """Elementwise, whether all parameters are in range."""
        pairs = zip(self.family._parameters, values, strict=False)
        inside = [parameter.range.contains(value) for parameter, value in pairs]
        return np.asarray(np.all(np.broadcast_arrays(True, *inside), axis=0))

    def conditional(self, u: ArrayLike, v: ArrayLike, values: Sequence[ArrayLike]) -> Array:
        """The logit of P(U <= u | V = v)."""
        return evaluate(self.formulas.conditional, u, v, *self.signs, *self.own(values))

    def inverse(self, w: ArrayLike, v: ArrayLike, values: Sequence[ArrayLike]) -> Array:
        """The inverse of `conditional` in u."""
        return evaluate(self.formulas.inverse, w, v, *self.signs, *self.own(values))

    def tau(self, values: Sequence[Value]) -> Value:
        """Kendall's tau."""
        return self.direction * self.family._tau(*self.own(values))

    def corners(self, measure: Corners) -> Array:
        """A tail measure as a 2 x 2 matrix, indexed by whether u is high and whether v is."""
        lower, upper, discordant = measure
        u_sign, v_sign = self.signs
        return np.array([[lower, discordant], [discordant, upper]], float)[::u_sign, ::v_sign]

    def tail_coefficients(self, values: Sequence[float]) -> Array:
        """The tail dependence coefficients, laid out as in `corners`."""
        return self.corners(self.family._tail_coefficients(*self.own(values)))

    def own(self, values: Sequence[Value]) -> Sequence[Value]:
        """This family's share of a list that is as long as any family's in a layer."""
        return values[: len(self.family._parameters)]
