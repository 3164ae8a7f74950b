"""A structure on some of the columns, and the densities that are made of such parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from bayescop.arrays import Array
from bayescop.base.points import cells_of, gaps_of
from bayescop.base.structure import Arguments, Density, Part, Structure, take_rows


def locate(held: Sequence[int], wanted: Sequence[int]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The positions in `held` of the columns that are wanted, and their positions in `wanted`."""
    positions = tuple(position for position, column in enumerate(held) if column in wanted)
    return positions, tuple(wanted.index(held[position]) for position in positions)


def sum_of_parts(
    parts: Iterable[Part], logits: Array, arguments: Arguments, wrt: tuple[int, ...]
) -> Density:
    """The sum of the parts' log-densities."""
    return _sum_over(parts, density_of, logits, arguments, wrt)


def anchor_parts(
    parts: Sequence[Part], logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
) -> tuple[Density, tuple[Part, ...]]:
    """The same, and the parts with their surrogates; see `Structure.anchor`."""
    rules = []

    def anchor_part(
        structure: Structure, points: Array, own: Arguments, wanted: tuple[int, ...]
    ) -> Density:
        density, rule = anchor_of(structure, points, own, wanted, accuracy)
        rules.append(rule)
        return density

    density = _sum_over(parts, anchor_part, logits, arguments, wrt)
    return density, tuple(part._replace(structure=x) for part, x in zip(parts, rules, strict=True))


def _sum_over(
    parts: Iterable[Part],
    density: Callable[[Structure, Array, Arguments, tuple[int, ...]], Density],
    logits: Array,
    arguments: Arguments,
    wrt: tuple[int, ...],
) -> Density:
    value = np.zeros(len(logits))
    unresolved = np.zeros(len(logits), bool)
    inputs = [logits, *arguments]
    partials = {n: np.zeros((len(logits), *inputs[n].shape[1:]), order="F") for n in wrt}
    for part in parts:
        numbers = [0, *(1 + source.number % len(arguments) for source in part.argument_indices)]
        places = [np.s_[:, part.columns], *(source.at for source in part.argument_indices)]
        wanted = tuple(index for index, number in enumerate(numbers) if number in wrt)
        own = density(part.structure, logits[:, part.columns], part.own(arguments), wanted)
        value = value + own.value
        unresolved = unresolved | own.unresolved
        for index, partial in zip(wanted, own.partials, strict=True):
            partials[numbers[index]][places[index]] += partial
    return Density(value, list(partials.values()), unresolved)


def density_of(
    structure: Structure, points: Array, arguments: Arguments, wrt: tuple[int, ...]
) -> Density:
    """`Structure.log_density` of any `base.points`, with the gaps integrated out."""
    if _has_needless_ends(points):
        return _with_second_ends(density_of(structure, points[..., 0], arguments, wrt), wrt)
    if structure.takes_gaps or not gaps_of(points).any():
        return structure.log_density(points, arguments, wrt)
    gaps = gaps_of(points)
    whole = sum_of_parts((), points, arguments, wrt)
    keys = np.ascontiguousarray(np.packbits(gaps, axis=1))
    patterns = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)[1]
    for rows in np.split(np.argsort(patterns), np.cumsum(np.bincount(patterns))[:-1]):
        present = tuple(np.flatnonzero(~gaps[rows[0]]).tolist())
        if len(present) > 1:
            margin = filter(None, [structure.margin(present)])
            own = sum_of_parts(margin, points[rows], take_rows(arguments, rows), wrt)
            whole.value[rows] = own.value
            whole.unresolved[rows] = own.unresolved
            for total, partial in zip(whole.partials, own.partials, strict=True):
                total[rows] = partial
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


def _has_needless_ends(points: Array) -> bool:
    return points.ndim == 3 and not cells_of(points).any()


def _with_second_ends(density: Density, wrt: tuple[int, ...]) -> Density:
    pairs = zip(wrt, density.partials, strict=True)
    return density._replace(partials=[x if n else x[..., None] * [1, 0] for n, x in pairs])
