"""Archimedean copulas nested in one another, as users write them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd

from bayescop.base.axes import Axis
from bayescop.base.copula import BaseCopula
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
from bayescop.copulas.building_blocks.groups import GroupedCopula, Groups
from bayescop.copulas.building_blocks.layer import read_links
from bayescop.copulas.nested_archimedean.structure import NestedArchimedean, Tree
from bayescop.families.clayton import Clayton
from bayescop.families.frank import Frank
from bayescop.families.gumbel import Gumbel
from bayescop.families.joe import Joe
from bayescop.families.links.family import Family, ThetaFamily
from bayescop.families.multivariate.elliptical import elliptical_tau

_FAMILIES = Clayton, Gumbel, Frank, Joe


class NestedArchimedeanCopula(GroupedCopula):
    """An Archimedean copula of groups, each of which is a more dependent one of the same family.

    On the unit cube, with the variables u_g of each of G groups::

        C(u) = C_outer(C_1(u_1), ..., C_G(u_G))

    See McNeil (2008), and Hofert and Pham (2013) for the density.

    Parameters
    ----------
    outer
        `Clayton`, `Gumbel`, `Frank` or `Joe`: the copula of any two variables in different groups.
    within
        The same family, with one theta per group or one for all, none below the outer one. Groups
        come in sorted order. In a list with an entry per group, an entry may be a
        `NestedArchimedeanCopula` of that group's columns, and so on to any depth.
    groups
        A label per column, as a list or as a dict by column name.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.NestedArchimedeanCopula(bc.Gumbel(2), bc.Gumbel([4, 5]), [0, 0, 1, 1]).kendall_tau()[0]
    array([1.  , 0.75, 0.5 , 0.5 ])
    >>> inner = bc.NestedArchimedeanCopula(bc.Frank(tau=0.4), bc.Frank(tau=0.6), [0, 0, 1, 1])
    >>> within = [inner, bc.Frank(tau=0.3)]
    >>> bc.NestedArchimedeanCopula(bc.Frank(tau=0.2), within, [0] * 4 + [1] * 2).kendall_tau()[0]
    array([1. , 0.6, 0.4, 0.4, 0.2, 0.2])
    """

    _roles = ("outer", "within")
    outer: ThetaFamily
    within: Any

    def __init__(self, outer: Family, within: Family | Any, groups: Any) -> None:
        self.__dict__["_groups"] = Groups.read(groups)
        count = len(self._groups.labels)
        parts = list(within) if isinstance(within, list | tuple) else []
        is_deep = any(isinstance(part, NestedArchimedeanCopula) for part in parts)
        links: Any = [
            part.outer if isinstance(part, NestedArchimedeanCopula) else part for part in parts
        ]
        links = read_links(links or within, count, "within", "group")
        members = [links] if isinstance(links, Family) else links
        if not isinstance(outer, _FAMILIES) or any(m._link != outer._link for m in members):
            raise ValueError(
                "outer and within must both be Clayton or both Gumbel, or Frank or Joe, with the "
                f"same rotation, but they are {outer!r} and {within!r}."
            )
        if outer._link.direction < 0:
            raise ValueError(f"The rotation of a nested copula is 0 or 180, not {outer.rotation}.")
        if any(isinstance(family._values[0], Curve) for family in (outer, *members)):
            raise ValueError("A nested Archimedean copula takes no mappings.")
        if is_deep:
            links = tuple(parts)
        elif not isinstance(links, Family):
            links = members[0]._with([_all_or_none([member.theta for member in members])])
        self.__dict__.update(outer=outer, within=links)
        tree, _, thetas = self._nodes()
        if outer.theta is not None and not is_symbolic(outer.theta) and (outer.theta < 0).any():
            raise ValueError(f"A nested copula has no negative dependence, but outer is {outer!r}.")
        low = -np.inf if outer.theta is None or is_symbolic(outer.theta) else outer.theta
        if isinstance(thetas, np.ndarray) and any(
            (thetas[..., node] < (thetas[..., parent - 1] if parent else low)).any()
            for node, parent in enumerate(tree.parents[1:])
        ):
            raise ValueError(
                f"No group may be less dependent than the outer copula, or the whole is no copula; "
                f"but within is {links!r} and outer is {outer!r}."
            )

    def _nodes(self) -> tuple[Tree, list[Any], Value]:
        """The tree; and for all nodes but the root, their labels and any thetas."""
        groups = self._groups
        if isinstance(self.within, Family):
            tree = Tree(((), *groups.members), (0,) * (1 + len(groups.labels)))
            theta = self.within.theta
            return (
                tree,
                groups.labels,
                theta if theta is None else theta + np.zeros(len(groups.labels)),
            )
        members: list[tuple[int, ...]] = [()]
        parents = [0]
        labels = []
        thetas = []
        for label, columns, part in zip(groups.labels, groups.members, self.within, strict=True):
            node = len(parents)
            parents.append(0)
            labels.append(str(label))
            if isinstance(part, Family):
                members.append(columns)
                thetas.append(part.theta)
                continue
            if part.dim != len(columns):
                raise ValueError(
                    f"Group {label!r} has {len(columns)} columns, but {part!r} has not."
                )
            tree, own_labels, own = part._nodes()
            members += [tuple(columns[j] for j in inside) for inside in tree.members]
            parents += [node + parent for parent in tree.parents[1:]]
            labels += [f"{label}/{inner}" for inner in own_labels]
            thetas.append(part.outer.theta)
            thetas += [own if own is None else own[..., k] for k in range(len(own_labels))]
        stacked = None
        if _all_or_none(thetas):
            xp = namespace(*thetas)
            stacked = xp.stack(xp.broadcast_arrays(*thetas), axis=-1)
        return Tree(tuple(members), tuple(parents)), labels, stacked

    def _with_thetas(self, thetas: Iterator[Value]) -> Any:
        """The same tree with a value, or None, for each node in turn."""
        outer = self.outer._with([next(thetas)])
        if isinstance(self.within, Family):
            own = _all_or_none([next(thetas) for _ in self._groups.labels])
            return self._with(
                outer, self.within._with([None if own is None else np.stack(own, axis=-1)])
            )
        parts = [
            part._with([next(thetas)]) if isinstance(part, Family) else part._with_thetas(thetas)
            for part in self.within
        ]
        return self._with(outer, parts)

    def _for_columns(self, names: pd.Index) -> BaseCopula:
        copula: Any = super()._for_columns(names)
        if isinstance(self.within, Family):
            return copula
        pairs = zip(self.within, copula._groups.members, strict=True)
        return copula._with(self.outer, [x._for_columns(names[list(own)]) for x, own in pairs])

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        tree, labels, thetas = self._nodes()
        axis = Axis(prefix + "group", tuple(labels))
        block = _Nesting(self.outer, thetas, tree, axis, prefix)

        def guess(data_summary: DataSummary) -> Guess:
            taus = elliptical_tau(data_summary.correlation.clip(-1, 1))
            pairs = np.triu_indices(self.dim, 1)
            nodes = np.array([tree.meeting(column) for column in range(self.dim)])[pairs]
            totals, counts = (np.bincount(nodes, w, len(tree.parents)) for w in (taus[pairs], None))
            return block.guess(np.clip(totals / np.maximum(counts, 1), 0.05, 0.9))

        def rebuild(unknown_values: UnknownValues | None) -> Any:
            if unknown_values is None:
                return self._with_thetas(repeat(None))
            each = (np.moveaxis(own, -1, 0) for own in block.arguments(unknown_values))
            return self._with_thetas(chain(*each))

        family: Any = type(self.outer)
        structure = NestedArchimedean(self.outer._link.in_dimension(self.dim), family, tree)
        return Specification(structure, (block,), guess, rebuild)


def _all_or_none(thetas: list[Value]) -> list[Value] | None:
    if len({theta is None for theta in thetas}) > 1:
        raise ValueError("Give within a theta for every group, or for none.")
    return None if thetas[0] is None else thetas


class _Nesting(Block):
    """The outer theta and the groups'. A group's tau is estimated as its `gain` on its parent's.

    The gain is the share of the way from that tau to 1, so any gain keeps the order.
    """

    arity = 2

    def __init__(self, outer: Family, thetas: Value, tree: Tree, axis: Axis, prefix: str) -> None:
        (theta,) = outer._parameters_in(3)
        self._tree = tree
        self._scale = theta.scale
        self._axis = axis
        self._prefix = prefix
        self._given = outer.theta, thetas
        if isinstance(thetas, np.ndarray):
            least = float(thetas.min())
            if outer.theta is None and theta.scale.forward(least) < 0.01:
                raise ValueError(
                    "within leaves the outer copula no room beyond independence. Give it "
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
            xp = namespace(low, unknown_values[self._gain])
            thetas = [low]
            for node, parent in enumerate(self._tree.parents[1:]):
                tau = self._scale.forward(thetas[parent])
                gain = unknown_values[self._gain][..., node : node + 1]
                own = self._scale.backward(tau + (1 - tau) * gain)
                # Rounding must not upset the order at a gain of zero.
                shortfall = xp.maximum(thetas[parent] - own, 0)
                thetas.append(own + (shortfall < 1e-12) * shortfall)
            high = xp.concatenate(thetas[1:], axis=-1)
        return [low, high]

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        thetas = self.arguments(unknown_values)
        taus = [self._scale.forward(theta) for theta in thetas]
        report = {}
        for unknown, theta, tau in zip((self._outer, self._gain), thetas, taus, strict=True):
            estimated = np.full(len(unknown.positions), unknown in self.unknowns)
            report[unknown.prefix + "theta"] = Quantity(theta, unknown.axis, estimated)
            report[unknown.prefix + "tau"] = Quantity(tau, unknown.axis, estimated)
        gain = self._gains(*taus)
        return report | {self._gain.name: Quantity(gain, self._axis, estimated)}

    def _gains(self, outer: Value, own: Value) -> Value:
        parents = np.array(self._tree.parents[1:])
        base = namespace(outer, own).where(
            parents == 0, outer, own[..., np.maximum(parents - 1, 0)]
        )
        return (own - base) / (1 - base)

    def guess(self, taus: Any) -> Guess:
        """From the mean tau of the pairs that meet in each node."""
        gains = np.clip(self._gains(taus[:1], taus[1:]), 0.05, 0.9)
        starts = {self._outer: taus[:1].clip(*self._outer.parameter.scale.box()), self._gain: gains}
        return Guess({unknown: starts[unknown] for unknown in self.unknowns}, {}, [])
