"""Archimedean copulas nested in two levels, as users write them."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayescop.base.axes import Axis
from bayescop.base.mapping import Curve
from bayescop.base.parameters import UNIT, Interval, Parameter, Value, is_symbolic, namespace
from bayescop.base.specification import (
    Block,
    DataSummary,
    Guess,
    Quantity,
    Specification,
    Unknown,
    UnknownValues,
)
from bayescop.copulas.building_blocks.groups import GroupedCopula, Groups, group_numbers
from bayescop.copulas.building_blocks.layer import read_links
from bayescop.copulas.nested_archimedean.structure import NestedArchimedean
from bayescop.families.clayton import Clayton
from bayescop.families.gumbel import Gumbel
from bayescop.families.links.family import Family
from bayescop.families.multivariate.elliptical import elliptical_tau


class NestedArchimedeanCopula(GroupedCopula):
    """An Archimedean copula of groups, each of which is a more dependent one of the same family.

    On the unit cube, with the variables u_g of each of G groups::

        C(u) = C_outer(C_1(u_1), ..., C_G(u_G))

    See McNeil (2008), and Hofert and Pham (2013) for the density.

    Parameters
    ----------
    outer
        `Clayton` or `Gumbel`: the copula of any two variables in different groups.
    within
        The same family, with one theta per group or one for all, none below the outer one. Groups
        come in sorted order.
    groups
        A label per column, as a list or as a dict by column name.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.NestedArchimedeanCopula(bc.Gumbel(2), bc.Gumbel([4, 5]), [0, 0, 1, 1]).kendall_tau()[0]
    array([1.  , 0.75, 0.5 , 0.5 ])
    """

    _roles = ("outer", "within")
    outer: Clayton | Gumbel
    within: Family

    def __init__(self, outer: Family, within: Family | Any, groups: Any) -> None:
        self.__dict__["_groups"] = Groups.read(groups)
        links = read_links(within, len(self._groups.labels), "within", "group")
        members = [links] if isinstance(links, Family) else links
        if not isinstance(outer, Clayton | Gumbel) or any(m._link != outer._link for m in members):
            raise ValueError(
                "outer and within must both be Clayton or both Gumbel, with the same rotation, "
                f"but they are {outer!r} and {within!r}."
            )
        if outer._link.direction < 0:
            raise ValueError(f"The rotation of a nested copula is 0 or 180, not {outer.rotation}.")
        if any(isinstance(family._values[0], Curve) for family in (outer, *members)):
            raise ValueError("A nested Archimedean copula takes no mappings.")
        if not isinstance(links, Family):
            thetas = [member.theta for member in members]
            if len({theta is None for theta in thetas}) > 1:
                raise ValueError("Give within a theta for every group, or for none.")
            links = members[0]._with([None if thetas[0] is None else thetas])
        low = outer.theta
        high = links.theta
        numbers = all(x is not None and not is_symbolic(x) for x in (low, high))
        if numbers and (high < low[..., None]).any():
            raise ValueError(
                f"No group may be less dependent than the outer copula, or the whole is no copula; "
                f"but within is {links!r} and outer is {outer!r}."
            )
        self.__dict__.update(outer=outer, within=links)

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        members = self._groups.members
        block = _Nesting(self.outer, self.within, self._groups.axis(prefix), prefix)

        def guess(data_summary: DataSummary) -> Guess:
            numbers = np.array(group_numbers(members))
            taus = elliptical_tau(data_summary.correlation.clip(-1, 1))
            i, j = np.triu_indices(self.dim, 1)
            sets = np.where(numbers[i] == numbers[j], 1 + numbers[i], 0)
            totals, counts = (np.bincount(sets, w, 1 + len(members)) for w in (taus[i, j], None))
            return block.guess(np.clip(totals / np.maximum(counts, 1), 0.05, 0.9))

        def rebuild(unknown_values: UnknownValues | None) -> Any:
            if unknown_values is None:
                return self._with(self.outer._with([None]), self.within._with([None]))
            low, high = block.arguments(unknown_values)
            return self._with(self.outer._with([low[..., 0]]), self.within._with([high]))

        structure = NestedArchimedean(
            self.outer._link.in_dimension(self.dim), type(self.outer), members
        )
        return Specification(structure, (block,), guess, rebuild)


class _Nesting(Block):
    """The outer theta and the groups'. A group's tau is estimated as its `gain` on the outer one.

    The gain is the share of the way from the outer tau to 1, so any gain keeps the order.
    """

    arity = 2

    def __init__(self, outer: Family, within: Family, axis: Axis, prefix: str) -> None:
        (theta,) = outer._parameters
        self._scale = theta.scale
        self._axis = axis
        self._prefix = prefix
        self._given = outer.theta, within.theta
        if within.theta is not None and not is_symbolic(within.theta):
            least = float(within.theta.min())
            if outer.theta is None and theta.scale.forward(least) < 0.01:
                raise ValueError(
                    f"{within!r} leaves the outer copula no room beyond independence. Give it "
                    f"theta={theta.range.low:g}, or leave the groups' theta out too."
                )
            scale = replace(theta.scale, range=Interval(0, theta.scale.forward(least), UNIT.closed))
            theta = Parameter("theta", replace(theta.range, high=least), scale)
        self._outer = Unknown(theta, None, (0,), prefix + "outer_")
        gain = Parameter.plain("gain", UNIT)
        self._gain = Unknown(gain, axis, tuple(range(len(axis))), prefix + "within_")
        pairs = zip((self._outer, self._gain), self._given, strict=True)
        self.unknowns = [unknown for unknown, value in pairs if value is None]

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        low, high = self._given
        low = unknown_values[self._outer] if low is None else low[..., None]
        if high is None:
            tau = self._scale.forward(low)
            high = self._scale.backward(tau + (1 - tau) * unknown_values[self._gain])
            # Rounding must not upset the order at a gain of zero.
            high = high + (abs(high - low) < 1e-12) * namespace(high).maximum(low - high, 0)
        return [low, high + np.zeros(len(self._axis))]

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        thetas = self.arguments(unknown_values)
        taus = [self._scale.forward(theta) for theta in thetas]
        report = {}
        for unknown, theta, tau in zip((self._outer, self._gain), thetas, taus, strict=True):
            estimated = np.full(len(unknown.positions), unknown in self.unknowns)
            report[unknown.prefix + "theta"] = Quantity(theta, unknown.axis, estimated)
            report[unknown.prefix + "tau"] = Quantity(tau, unknown.axis, estimated)
        gain = (taus[1] - taus[0]) / (1 - taus[0])
        return report | {self._gain.name: Quantity(gain, self._axis, estimated)}

    def guess(self, taus: Any) -> Guess:
        """From the mean tau between groups, then those within each."""
        gains = np.clip((taus[1:] - taus[0]) / (1 - taus[0]), 0.05, 0.9)
        starts = {self._outer: taus[:1].clip(*self._outer.parameter.scale.box), self._gain: gains}
        return Guess({unknown: starts[unknown] for unknown in self.unknowns}, {}, [])
