"""Independent groups of variables."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from bayescop.core.structure import Arguments, Density, Mask, Noise, Structure
from bayescop.kernels.formula import Array


class Part(NamedTuple):
    """A group's structure and columns, and which arguments and entries of them it takes."""

    structure: Structure
    columns: tuple[int, ...]
    numbers: tuple[int, ...]
    entries: tuple[int, ...] | None = None

    @property
    def at(self) -> Any:
        """The index of its entries in an argument."""
        return np.s_[:, slice(None) if self.entries is None else list(self.entries)]

    def own(self, arguments: Arguments) -> Arguments:
        """Its arguments."""
        return [arguments[number][self.at] for number in self.numbers]


@dataclass(frozen=True)
class Product(Structure):
    """Parts on separate columns. A column in no part is independent of all others."""

    width: int
    parts: tuple[Part, ...]

    @property
    def dim(self) -> int:
        return self.width

    @property
    def depth(self) -> int:
        return max((part.structure.depth for part in self.parts), default=0)

    @property
    def obstacle(self) -> str | None:
        return next(filter(None, (part.structure.obstacle for part in self.parts)), None)

    def admissible(self, arguments: Arguments) -> Mask:
        valid = np.ones(1, bool)
        for part in self.parts:
            valid = valid & part.structure.admissible(part.own(arguments))
        return valid

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        value, unresolved = np.zeros(len(logits)), np.zeros(len(logits), bool)
        inputs = [logits, *arguments]
        partials = {number: np.zeros((len(logits), inputs[number].shape[1])) for number in wrt}
        for part in self.parts:
            numbers = [0, *(1 + number for number in part.numbers)]
            wanted = tuple(index for index, number in enumerate(numbers) if number in wrt)
            own = part.structure.log_density(logits[:, part.columns], part.own(arguments), wanted)
            value, unresolved = value + own.value, unresolved | own.unresolved
            for index, partial in zip(wanted, own.partials, strict=True):
                partials[numbers[index]][part.at if index else np.s_[:, part.columns]] = partial
        return Density(value, list(partials.values()), unresolved)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        factors = expit(logits)
        for part in self.parts:
            factors[:, part.columns] = 1
            own = part.structure.cdf(
                logits[:, part.columns], part.own(arguments), sides[list(part.columns)]
            )
            factors[:, part.columns[0]] = own
        return np.asarray(factors.prod(axis=1))

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        logits = rng.logistic(size=(rows, self.dim))
        for part in self.parts:
            logits[:, part.columns] = part.structure.simulate(rng, rows, part.own(arguments))
        return logits

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        others = np.where(np.arange(self.dim) == column, u, next(noise))
        for part in self.parts:
            if column in part.columns:
                position, own = part.columns.index(column), part.own(arguments)
                others[:, part.columns] = part.structure.partners(position, u, noise, own)
        return others
