"""The class from which every family derives."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from bayescop.arrays import Array
from bayescop.base.copula import BaseCopula
from bayescop.base.mapping import Curve, is_mapping
from bayescop.base.parameters import Interval, Parameter, Value, read_value, show_value
from bayescop.base.specification import DataSummary, Guess, Specification, UnknownValues
from bayescop.base.structure import Structure, Tails
from bayescop.families.links.block import FamilyBlock, rotation_advice
from bayescop.families.links.formulas import Formulas
from bayescop.families.links.link import SIGNS, Link
from bayescop.families.links.pair import OneFamily, Pair
from bayescop.options import read_count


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
        checked = [_read(value, link, index) for index, value in enumerate(values)]
        if tau is not None:
            first = link.parameters[0]
            if checked[0] is not None:
                raise ValueError(f"Give {name} either {first.name} or tau, not both.")
            checked[0] = _read_tau(tau, link)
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
        """Kendall's tau, shaped like the parameters; None unless each of them has a value."""
        if any(value is None or isinstance(value, Curve) for value in self._values):
            return None
        return self._link.tau(self._values)

    def __getattr__(self, name: str) -> Value:
        for index, parameter in enumerate(self._parameters):
            if parameter.name == name:
                value = self._values[index]
                return value.mapping if isinstance(value, Curve) else value
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._shown())})"

    def conditional_cdf(self, u: ArrayLike, v: ArrayLike) -> Array:
        """P(U <= u | V = v) in the bivariate copula, also known as its h-function.

        Parameters
        ----------
        u, v
            Probabilities, which broadcast against each other and the parameters.

        Returns
        -------
        ndarray
            The conditional probabilities.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.Clayton(2).conditional_cdf(0.05, [0.01, 0.5]).round(3)
        array([0.943, 0.001])
        """
        return self._given_v(self._link.conditional, u, "u", v)

    def conditional_ppf(self, q: ArrayLike, v: ArrayLike) -> Array:
        """The quantile of U given V = v: the inverse of `conditional_cdf`.

        Parameters
        ----------
        q, v
            Probabilities, which broadcast against each other and the parameters.

        Returns
        -------
        ndarray
            The conditional quantiles.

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

        Returns
        -------
        Tails
            The matrices `lower` and `upper`, with a row and a column per variable.

        Examples
        --------
        >>> import bayescop as bc
        >>> print(bc.Gumbel(2).tail_order().lower[0, 1].round(3))
        1.414
        """
        return self._tails(lambda structure, row: cast(OneFamily, structure).tail_order(row))

    def _given_v(self, function: Callable[..., Array], x: Any, name: str, v: Any) -> Array:
        self._require_link()
        _, arguments = self._frozen(None)
        x = read_value(x, name, Interval(0, 1, closed=(True, True)))
        v = read_value(v, "v", Interval(0, 1))
        inside = (x > 0) & (x < 1)
        logits = function(logit(np.where(inside, x, 0.5)), logit(v), [a[..., 0] for a in arguments])
        return np.where(inside, expit(logits), x)[()]

    def _with(self, values: Sequence[Value]) -> Self:
        other = copy.copy(self)
        other.__dict__["_values"] = tuple(_read(v, self._link, i) for i, v in enumerate(values))
        return other

    def _shown(self) -> list[str]:
        shown = [
            f"{v.target.name if isinstance(v, Curve) else p.name}={show_value(v)}"
            for p, v in zip(self._parameters, self._values, strict=True)
            if v is not None
        ]
        return shown + [
            f"{k}={v}" for k, v in (("rotation", self.rotation), ("dim", self.dim)) if v
        ]

    def _require_link(self) -> None:
        """Refuse to serve as a link, if the parameters given do not allow it."""

    @classmethod
    def _structure(cls, link: Link) -> Structure:
        """The family in three or more variables."""
        name = cls.__name__
        raise ValueError(
            f"{name} on its own is bivariate. For {link.dim} variables, "
            f"use it as the link of a factor copula: FactorCopula({name}())."
        )

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        link = self._link.in_dimension(dim or 2)
        structure = Pair(link) if link.dim == 2 else self._structure(link)
        if link.dim > 2 and link.direction < 0:
            raise ValueError(
                f"In {link.dim} variables the rotation is 0 or 180, not {self.rotation}."
            )
        for index, value in enumerate(self._values):  # The ranges narrow with the dimension.
            _read(value, link, index)
        block = FamilyBlock(self, None, prefix, dim=link.dim)

        def guess(data_summary: DataSummary) -> Guess:
            mean = data_summary.correlation[np.triu_indices(link.dim, 1)].mean(keepdims=True)
            tau = 2 / np.pi * np.arcsin(mean)
            advice = rotation_advice(block.links, tau, data_summary.rows, data_summary.names)
            return block.guess(tau)._replace(advice=advice)

        def rebuild(unknown_values: UnknownValues | None) -> Family:
            family: Family = block.freeze(unknown_values)
            family.__dict__["_dim"] = link.dim if link.dim > 2 else self._dim
            return family

        return Specification(structure, (block,), guess, rebuild)


class ThetaFamily(Family):
    """A family with one parameter, theta, for which Kendall's tau may stand in."""

    def __init__(
        self, theta: Any = None, *, tau: Any = None, rotation: int = 0, dim: int | None = None
    ) -> None:
        super().__init__(theta, tau=tau, rotation=rotation, dim=dim)


class ThetaDeltaFamily(Family):
    """A family with two parameters, theta and delta."""

    def __init__(
        self, theta: Any = None, delta: Any = None, *, rotation: int = 0, dim: int | None = None
    ) -> None:
        super().__init__(theta, delta, rotation=rotation, dim=dim)


class FixedFamily(Family):
    """A family without parameters."""

    _parameters = ()

    def __init__(self, *, rotation: int = 0, dim: int | None = None) -> None:
        super().__init__(rotation=rotation, dim=dim)


def link_of(family: Family) -> Link:
    """A family's class and rotation, without the values of its parameters."""
    return family._link


def one_tail(name: str, tail: str, whole: Parameter) -> Parameter:
    """A parameter that governs one tail, estimated as the tau of a family with that tail alone."""
    scale = replace(whole.scale, name=f"tau_{tail}", start=lambda tau: 1 - (1 - tau) ** 0.5)
    return Parameter(name, whole.range, scale)


def _read(value: Any, link: Link, index: int) -> Value:
    """A link's parameter, checked."""
    family = link.family.__name__
    if link.dim > 2:
        family = f"In {link.dim} variables, {family}"
    name = f"{family}'s {link.parameters[index].name}"
    if isinstance(value, Curve):
        return Curve.read(
            value.mapping, link, index, value.on_scale, f"{family}'s {value.target.name}"
        )
    if is_mapping(value):
        return Curve.read(value, link, index, False, name)
    return None if value is None else read_value(value, name, link.parameters[index].range)


def _read_tau(tau: Any, link: Link) -> Value:
    """The first parameter, from Kendall's tau."""
    first = link.parameters[0]
    family = link.family.__name__
    if is_mapping(tau):
        return Curve.read(tau, link, 0, True, f"{family}'s tau")
    advice = "" if link.signed else " Here tau is signed: rotation=90 or 270 makes it negative."
    value = first.scale.checked_backward(
        read_value(tau, f"{family}'s tau", first.scale.range, advice)
    )
    return _read(value, link, 0)
