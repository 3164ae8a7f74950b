"""A structure on some of the columns, and the densities that are made of such parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayescop.core.points import cells_of, gaps_of
from bayescop.core.structure import Arguments, Density, Structure, take_rows
from bayescop.kernels.formula import Array


class Pick(NamedTuple):
    """An argument by its number, negative from the end, and which entries of it; None for all."""

    number: int
    entries: tuple[int, ...] | None = None

    @property
    def at(self) -> Any:
        """The index of those entries."""
        return np.s_[:, slice(None) if self.entries is None else list(self.entries)]

    def within(self, outer: Pick) -> Pick:
        """This pick from what another has picked, as a pick from the whole."""
        if self.entries is None or outer.entries is None:
            return Pick(outer.number, self.entries or outer.entries)
        return Pick(outer.number, tuple(outer.entries[entry] for entry in self.entries))


def picks(count: int, entries: Iterable[int] | None = None, first: int = 0) -> tuple[Pick, ...]:
    """The same entries of consecutive arguments."""
    chosen = None if entries is None else tuple(entries)
    return tuple(Pick(first + number, chosen) for number in range(count))


class Part(NamedTuple):
    """A structure, its columns, and where each of its arguments comes from."""

    structure: Structure
    columns: tuple[int, ...]
    picks: tuple[Pick, ...]

    def own(self, arguments: Arguments) -> Arguments:
        """Its arguments."""
        return [arguments[pick.number][pick.at] for pick in self.picks]


def locate(held: Sequence[int], wanted: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The positions in `held` of the columns that are wanted, and their positions in `wanted`."""
    positions = tuple(position for position, column in enumerate(held) if column in wanted)
    return positions, tuple(wanted.index(held[position]) for position in positions)


def sum_of_parts(
    parts: Iterable[Part], logits: Array, arguments: Arguments, wrt: tuple[int, ...]
) -> Density:
    """The sum of the parts' log-densities."""
    return sum_over(parts, density_of, logits, arguments, wrt)


def sum_over(
    parts: Iterable[Part],
    density: Callable[[Structure, Array, Arguments, tuple[int, ...]], Density],
    logits: Array,
    arguments: Arguments,
    wrt: tuple[int, ...],
) -> Density:
    """The same, with another function in place of `density_of`."""
    value, unresolved = np.zeros(len(logits)), np.zeros(len(logits), bool)
    inputs = [logits, *arguments]
    partials = {n: np.zeros((len(logits), *inputs[n].shape[1:]), order="F") for n in wrt}
    for part in parts:
        numbers = [0, *(1 + pick.number % len(arguments) for pick in part.picks)]
        places = [np.s_[:, part.columns], *(pick.at for pick in part.picks)]
        wanted = tuple(index for index, number in enumerate(numbers) if number in wrt)
        own = density(part.structure, logits[:, part.columns], part.own(arguments), wanted)
        value, unresolved = value + own.value, unresolved | own.unresolved
        for index, partial in zip(wanted, own.partials, strict=True):
            partials[numbers[index]][places[index]] += partial
    return Density(value, list(partials.values()), unresolved)


def density_of(
    structure: Structure, points: Array, arguments: Arguments, wrt: tuple[int, ...]
) -> Density:
    """`Structure.log_density` of any `core.points`, with the gaps integrated out."""
    if _has_needless_ends(points):
        return _with_second_ends(density_of(structure, points[..., 0], arguments, wrt), wrt)
    if structure.takes_gaps or not (gaps := gaps_of(points)).any():
        return structure.log_density(points, arguments, wrt)
    whole = sum_of_parts((), points, arguments, wrt)
    keys = np.ascontiguousarray(np.packbits(gaps, axis=1))
    patterns = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)[1]
    for rows in np.split(np.argsort(patterns), np.cumsum(np.bincount(patterns))[:-1]):
        if len(present := tuple(np.flatnonzero(~gaps[rows[0]]).tolist())) > 1:
            margin = filter(None, [structure.margin(present)])
            own = sum_of_parts(margin, points[rows], take_rows(arguments, rows), wrt)
            whole.value[rows], whole.unresolved[rows] = own.value, own.unresolved
            for total, partial in zip(whole.partials, own.partials, strict=True):
                total[rows] = partial
    return whole


def anchor_of(
    structure: Structure, points: Array, arguments: Arguments, wrt: tuple[int, ...], size: int
) -> tuple[Density, Structure]:
    """`Structure.anchor` of any `core.points`. A structure without a stand-in is its own."""
    if _has_needless_ends(points):
        density, rule = anchor_of(structure, points[..., 0], arguments, wrt, size)
        return _with_second_ends(density, wrt), rule
    if structure.integrates(points):
        return structure.anchor(points, arguments, wrt, size)
    return density_of(structure, points, arguments, wrt), structure


def _has_needless_ends(points: Array) -> bool:
    return points.ndim == 3 and not cells_of(points).any()


def _with_second_ends(density: Density, wrt: tuple[int, ...]) -> Density:
    pairs = zip(wrt, density.partials, strict=True)
    return density._replace(partials=[x if n else x[..., None] * [1, 0] for n, x in pairs])
