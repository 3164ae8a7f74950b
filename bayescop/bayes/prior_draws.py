"""Draws of a fit's priors, each of which is cut to its parameter's range."""

from collections.abc import Callable, Sequence

import numpy as np
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import compile as compile_for_pymc

from bayescop.arrays import Array, Mask
from bayescop.base.parameters import Value
from bayescop.base.specification import Specification, Unknown
from bayescop.bayes.priors import Prior

#: A prior is drawn in so many rounds at most, to replace the draws that fell outside its range.
_MOST_ROUNDS = 1000


def can_draw(specification: Specification) -> bool:
    """Whether each parameter has a range of its own, and not a region that it shares."""
    return not any(unknown.region for unknown in specification.unknowns)


def draw_priors(
    priors: Sequence[Prior], count: int, rng: np.random.Generator
) -> dict[Unknown, Array]:
    """Each unknown's values, as one chain."""
    drawn = {}
    for prior in priors:

        def is_inside(values: Array, prior: Prior = prior) -> Mask:
            return (prior.low < values) & (values < prior.high)

        shape = count, len(prior.unknown.positions)
        values = _draw_inside(prior.name, prior.distribution, shape, is_inside, rng)
        drawn[prior.unknown] = np.asarray(prior.parameter(values))
    for name, distribution, quantity in (prior.joint for prior in priors if prior.joint):
        matrices = count, *quantity.free.shape
        values = _draw_inside(name, distribution, matrices, quantity.is_valid, rng)
        drawn |= quantity.backward(values)
    return {unknown: values[None] for unknown, values in drawn.items()}


def _draw_inside(
    name: str,
    distribution: Value,
    shape: tuple[int, ...],
    is_inside: Callable[[Array], Mask],
    rng: np.random.Generator,
) -> Array:
    """By rejection, entry by entry."""
    many = change_dist_size(distribution, shape[:1], expand=True)
    draw = compile_for_pymc([], many, mode="FAST_COMPILE", random_seed=int(rng.integers(2**30)))
    values = draw().reshape(shape)
    for _ in range(_MOST_ROUNDS):
        if (is_kept := is_inside(values)).all():
            return np.asarray(values)
        values = np.where(is_kept, values, draw().reshape(shape))
    raise ValueError(f"The prior on {name} has too little mass in its range to be drawn.")
