"""How the whole likelihood changes when one link does, from draws of the factors.

Given the factors the variables are independent. So a row's likelihood changes by the mean, over its
factors' posterior, of the ratio of the variable's new conditional density to its old one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import logsumexp

from bayescop.arrays import Array
from bayescop.base.axes import Axis
from bayescop.base.points import cell_masses, from_ends
from bayescop.compiler.formula import evaluate
from bayescop.estimators.coordinates import Coordinates, box_of
from bayescop.families.links.block import FamilyBlock
from bayescop.families.links.family import Family
from bayescop.families.links.link import Link


class Step(NamedTuple):
    """A link, its parameters, and draws of its factor as (rows, draws)."""

    link: Link
    values: Sequence[Array]
    factor: Array


class Trial(NamedTuple):
    """A family at its best, and what it adds to the log-likelihood."""

    family: Family
    step: Step
    gain: float
    parameters: int


def log_conditional(ends: Sequence[Array], steps: Sequence[Step]) -> Array:
    """A variable's log-likelihood given its factors: a density, or the probability of a cell."""
    is_cell = ~np.isnan(ends[1]) if len(ends) == 2 else np.array(False)
    value = np.zeros(())
    for number, (link, values, v) in enumerate(steps, 1):
        if not is_cell.all():
            inputs: list[ArrayLike] = [ends[0], v, *link.signs, *link.own(values)]
            value = value + evaluate(link.formulas.log_density, *inputs)
        if is_cell.any() or number < len(steps):
            ends = [link.conditional(np.nan_to_num(end), v, values).clip(-690, 690) for end in ends]
    return (
        np.where(is_cell, cell_masses(from_ends(list(ends)))[0], value) if is_cell.any() else value
    )


def try_family(
    family: Family, ends: Sequence[Array], steps: Sequence[Step], at: int, base: Array, tau: float
) -> Trial:
    """Put a family in one step's place; the draws came from the `log_conditional` in `base`."""
    block = FamilyBlock([family], Axis("link", (0,)))
    coordinates = Coordinates.on_scales(block.unknowns)

    def step_at(x: Array) -> Step:
        return Step(block.links[0], block.arguments(coordinates.values_at(x)), steps[at].factor)

    def loss(x: Array) -> float:
        ratios = log_conditional(ends, [*steps[:at], step_at(x), *steps[at + 1 :]]) - base
        return float(np.log(base.shape[1]) - logsumexp(np.fmax(ratios, -1e3), axis=1).mean())

    x = np.zeros(0)
    if block.unknowns:
        low, high = box_of(coordinates)
        start = np.clip(coordinates.join(block.guess(np.array([tau])).start), low, high)
        options = {"eps": 1e-5, "ftol": 0.02 / len(base), "maxiter": 30}
        x = minimize(loss, start, method="L-BFGS-B", bounds=np.c_[low, high], options=options).x
    return Trial(family, step_at(x), -len(base) * loss(x), len(x))
