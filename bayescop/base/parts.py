"""A structure on some of the columns, and the densities that are made of such parts."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bayescop.arrays import Array
from bayescop.base.points import cells_of, gaps_of, row_keys
from bayescop.base.structure import Arguments, Density, Part, Structure, take_rows
from bayescop.threads import in_threads

#: From how many entries of the table the parts outweigh the cost of threads.
_THREADED = 100_000


def locate(held: Sequence[int], wanted: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The positions in `held` of the columns that are wanted, and their positions in `wanted`."""
    positions = tuple(position for position, column in enumerate(held) if column in wanted)
    return positions, tuple(wanted.index(held[position]) for position in positions)


def sum_of_parts(
    parts: Iterable[Part], logits: Array, arguments: Arguments, wrt: tuple[int, ...]
) -> Density:
    """The sum of the parts' log-densities."""
    parts = list(parts)

    def density(part: Part) -> Density:
        return density_of(part.structure, *_inputs(part, logits, arguments, wrt))

    each = in_threads(density, parts) if logits.size > _THREADED else map(density, parts)
    return _add_up(parts, each, logits, arguments, wrt)


def anchor_parts(
    parts: Sequence[Part], logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
) -> tuple[Density, tuple[Part, ...]]:
    """The same, and the parts with their surrogates; see `Structure.anchor`."""

    def anchor(part: Part) -> tuple[Density, Structure]:
        return anchor_of(part.structure, *_inputs(part, logits, arguments, wrt), accuracy)

    each = in_threads(anchor, parts)
    total = _add_up(parts, [density for density, _ in each], logits, arguments, wrt)
    pairs = zip(parts, each, strict=True)
    return total, tuple(part._replace(structure=rule) for part, (_, rule) in pairs)


def _wanted(part: Part, arity: int, wrt: tuple[int, ...]) -> dict[int, tuple[int, Any]]:
    """By the part's own numbers, the whole's derivatives that it has, and their entries."""
    sources = [(0, np.s_[:, part.columns])]
    sources += [(1 + source.number % arity, source.at) for source in part.argument_indices]
    return {own: source for own, source in enumerate(sources) if source[0] in wrt}


def _inputs(
    part: Part, logits: Array, arguments: Arguments, wrt: tuple[int, ...]
) -> tuple[Array, Arguments, tuple[int, ...]]:
    return logits[:, part.columns], part.own(arguments), tuple(_wanted(part, len(arguments), wrt))


def _add_up(
    parts: Sequence[Part],
    densities: Iterable[Density],
    logits: Array,
    arguments: Arguments,
    wrt: tuple[int, ...],
) -> Density:
    value = np.zeros(len(logits))
    unresolved = np.zeros(len(logits), bool)
    inputs = [logits, *arguments]
    partials = {n: np.zeros((len(logits), *inputs[n].shape[1:]), order="F") for n in wrt}
    for part, own in zip(parts, densities, strict=True):
        value = value + own.value
        unresolved = unresolved | own.unresolved
        places = _wanted(part, len(arguments), wrt).values()
        for (number, at), partial in zip(places, own.partials, strict=True):
            partials[number][at] += partial
    return Density(value, list(partials.values()), unresolved)


def density_of(
    structure: Structure, points: Array, arguments: Arguments, wrt: tuple[int, ...]
) -> Density:
    """`Structure.log_density` of any `base.points`, with the gaps integrated out."""
    if _has_needless_ends(points):
        return _with_second_ends(density_of(structure, points[..., 0], arguments, wrt), wrt)
    if structure.traits.takes_gaps or not gaps_of(points).any():
        return structure.log_density(points, arguments, wrt)
    gaps = gaps_of(points)
    whole = sum_of_parts((), points, arguments, wrt)
    patterns = np.unique(row_keys(np.packbits(gaps, axis=1)), return_inverse=True)[1]
    for rows in np.split(np.argsort(patterns), np.cumsum(np.bincount(patterns))[:-1]):
        present = tuple(np.flatnonzero(~gaps[rows[0]]).tolist())
        if len(present) > 1:
            margin = filter(None, [structure.margin(present)])
            whole.put(rows, sum_of_parts(margin, points[rows], take_rows(arguments, rows), wrt))
    return whole


def anchor_of(
    structure: Structure, points: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
) -> tuple[Density, Structure]:
    """`Structure.anchor` of any `base.points`. A structure without a surrogate is its own."""
    if _has_needless_ends(points):
        density, rule = anchor_of(structure, points[..., 0], arguments, wrt, accuracy)
        return _with_second_ends(density, wrt), rule
    if structure.integrates(points):
        return structure.anchor(points, arguments, wrt, accuracy)
    return density_of(structure, points, arguments, wrt), structure


class Anchoring:
    """Stands in for `density_of`, and keeps the surrogate of each structure that it is given."""

    def __init__(self, accuracy: int) -> None:
        self._accuracy = accuracy
        self.rules = list[Structure]()

    def __call__(
        self, structure: Structure, points: Array, arguments: Arguments, wrt: tuple[int, ...]
    ) -> Density:
        density, rule = anchor_of(structure, points, arguments, wrt, self._accuracy)
        self.rules.append(rule)
        return density


def _has_needless_ends(points: Array) -> bool:
    return points.ndim == 3 and not cells_of(points).any()


def _with_second_ends(density: Density, wrt: tuple[int, ...]) -> Density:
    pairs = zip(wrt, density.partials, strict=True)
    return density._replace(partials=[x if n else x[..., None] * [1, 0] for n, x in pairs])
