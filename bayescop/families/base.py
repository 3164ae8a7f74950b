"""The class from which every family derives."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from bayescop.core.copula import BaseCopula
from bayescop.core.parameters import Interval, Value, is_symbolic, read_value
from bayescop.core.specification import Guess, Specification
from bayescop.core.structure import Tails
from bayescop.core.tables import correlation, read_count
from bayescop.families.advice import rotation_advice
from bayescop.families.block import FamilyBlock
from bayescop.families.formulas import Formulas
from bayescop.families.link import SIGNS, Link
from bayescop.families.pair import Pair
from bayescop.kernels.formula import Array


class Family(Formulas, BaseCopula):
    """A parametric copula, for use on its own or as the link of variables to a factor.

    Each parameter is an attribute, None if it was left out.
    """

    _link: Link
    _values: tuple[Value, ...]
    _dim: int | None

    def __init__(
        self, *values: Any, tau: Any = None, rotation: int = 0, dim: int | None = None
    ) -> None:
        name = type(self).__name__
        if not isinstance(rotation, int | np.integer) or rotation not in SIGNS:
            raise ValueError(f"{name}'s rotation must be 0, 90, 180 or 270, not {rotation!r}.")
        link = Link(type(self), int(rotation))
        checked = [
            None if value is None else read_value(value, f"{name}'s {p.name}", p.range)
            for p, value in zip(link.parameters, values, strict=True)
        ]
        if tau is not None:
            first = link.parameters[0]
            if checked[0] is not None:
                raise ValueError(f"Give {name} either {first.name} or tau, not both.")
            advice = " Here tau is signed: rotation=90 or 270 makes it negative."
            tau = read_value(tau, f"{name}'s tau", first.scale.range, advice * (not self._reflects))
            checked[0] = first.scale.checked_backward(tau)
            if not is_symbolic(tau):
                checked[0] = read_value(checked[0], f"{name}'s {first.name}", first.range)
        dim = None if dim is None else read_count(dim, "dim", 2)
        self.__dict__.update(_link=link, _values=tuple(checked), _dim=dim)

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        return self._dim

    @property
    def rotation(self) -> int:
        """0, 90, 180 or 270: the density is c(1 - u, v) at 90 and c(u, 1 - v) at 270."""
        return self._link.rotation

    @property
    def tau(self) -> Value:
        """Kendall's tau, shaped like the parameters; None if one of them was left out."""
        return None if any(v is None for v in self._values) else self._link.tau(self._values)

    def __getattr__(self, name: str) -> Value:
        for index, parameter in enumerate(self._parameters):
            if parameter.name == name:
                return self._values[index]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __repr__(self) -> str:
        pairs = zip(self._parameters, self._values, strict=True)
        shown = [f"{p.name}={_show(value)}" for p, value in pairs if value is not None]
        shown += [f"{k}={v}" for k, v in (("rotation", self.rotation), ("dim", self._dim)) if v]
        return f"{type(self).__name__}({', '.join(shown)})"

    def conditional_cdf(self, u: ArrayLike, v: ArrayLike) -> Array:
        """P(U <= u | V = v) in the bivariate copula, also known as its h-function.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.Clayton(2).conditional_cdf(0.05, [0.01, 0.5]).round(3)
        array([0.943, 0.001])
        """
        return self._given_v(self._link.conditional, u, "u", v)

    def conditional_ppf(self, q: ArrayLike, v: ArrayLike) -> Array:
        """The quantile of U given V = v: the inverse of `conditional_cdf`.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.Clayton(2).conditional_ppf([0.05, 0.95], 0.01).round(4)
        array([0.004 , 0.0535])
        """
        return self._given_v(self._link.inverse, q, "q", v)

    def tail_order(self) -> Tails:
        """The lower and upper tail orders k of each pair, where C(q, q) shrinks like q^k.

        An order of 1 is tail dependence, and 2 is the order of independence.

        Examples
        --------
        >>> import bayescop as bc
        >>> print(bc.Gumbel(2).tail_order().lower[0, 1].round(3))
        1.414
        """
        return self._tails(lambda _, row: Pair(self._link).tail_order(row))

    def _given_v(self, function: Callable[..., Array], x: Any, name: str, v: Any) -> Array:
        _, arguments = self._frozen(None)
        x = read_value(x, name, Interval(0, 1, closed=(True, True)))
        v = read_value(v, "v", Interval(0, 1))
        inside = (x > 0) & (x < 1)
        logits = function(logit(np.where(inside, x, 0.5)), logit(v), [a[..., 0] for a in arguments])
        return np.where(inside, expit(logits), x)[()]

    def _with(self, values: Sequence[Value]) -> Self:
        pairs = zip(self._parameters, values, strict=True)
        other = copy.copy(self)
        other.__dict__["_values"] = tuple(read_value(v, p.name, p.range) for p, v in pairs)
        return other

    def _specify(self, dim: int | None) -> Specification:
        if dim not in (None, 2):
            raise ValueError(
                f"{self!r} on its own is bivariate. For {dim} variables, "
                f"use it as the link of a factor copula: FactorCopula({self!r})."
            )
        block = FamilyBlock(self, 1, None)

        def guess(scores: Array, names: Sequence[object]) -> Guess:
            tau = 2 / np.pi * np.arcsin(correlation(scores)[0, 1:])
            advice = rotation_advice(block.links, tau, len(scores), names)
            return block.guess(tau)._replace(advice=advice)

        return Specification(Pair(self._link), (block,), guess, lambda family: family)


class ThetaFamily(Family):
    """A family with one parameter, theta, for which Kendall's tau may stand in."""

    def __init__(
        self, theta: Any = None, *, tau: Any = None, rotation: int = 0, dim: int | None = None
    ) -> None:
        super().__init__(theta, tau=tau, rotation=rotation, dim=dim)


def _show(value: Value) -> str:
    if is_symbolic(value):
        return f"<{value.name or 'tensor'}>"
    text = np.array2string(
        value, separator=", ", threshold=8, edgeitems=2, formatter={"float_kind": "{:.4g}".format}
    )
    return " ".join(text.split())
