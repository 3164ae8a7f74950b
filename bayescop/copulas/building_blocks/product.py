"""Independent groups of variables."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array, Indices, Mask
from bayescop.base.conditional import (
    Completed,
    DrawsGivenAny,
    KnownValues,
    complete,
    draws_given_one,
    log_density_of_known,
)
from bayescop.base.parts import anchor_parts, density_of, locate, sum_of_parts
from bayescop.base.points import cell_masses
from bayescop.base.structure import (
    ArgumentIndex,
    Arguments,
    Density,
    Noise,
    Part,
    Structure,
    Traits,
    argument_indices,
)


@dataclass(frozen=True)
class Product(DrawsGivenAny):
    """Parts on separate columns. A column in no part is independent of all others."""

    width: int
    parts: tuple[Part, ...]

    @property
    def dim(self) -> int:
        return self.width

    def _traits(self) -> Traits:
        each = [part.structure.traits for part in self.parts]
        return Traits.of_parts(each)

    def admissible(self, arguments: Arguments) -> Mask:
        valid = np.ones(1, bool)
        for part in self.parts:
            valid = valid & part.structure.admissible(part.own(arguments))
        return valid

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return self._with_the_rest(sum_of_parts(self.parts, logits, arguments, wrt), logits, wrt)

    def cost(self, points: Array) -> float:
        return sum(part.structure.cost(points[:, part.columns]) for part in self.parts)

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        density, parts = anchor_parts(self.parts, logits, arguments, wrt, accuracy)
        return self._with_the_rest(density, logits, wrt), Product(self.width, parts)

    def loosened(self, tolerance: float) -> Structure:
        parts = (part._replace(structure=part.structure.loosened(tolerance)) for part in self.parts)
        return replace(self, parts=tuple(parts))

    def part_numbers(self, arguments: Arguments) -> list[Indices]:
        """For the columns and each argument, each entry's part. A column in none is its own."""
        of_columns = len(self.parts) + np.arange(self.dim)
        of_arguments = [np.zeros((1, argument.shape[1]), np.int64) for argument in arguments]
        for number, part in enumerate(self.parts):
            of_columns[list(part.columns)] = number
            for source in part.argument_indices:
                of_arguments[source.number][source.at] = number
        return [of_columns, *(own[0] for own in of_arguments)]

    def _with_the_rest(self, density: Density, logits: Array, wrt: tuple[int, ...]) -> Density:
        """Add the probabilities of the cells that are in no part."""
        alone = sorted(set(range(self.dim)).difference(*(part.columns for part in self.parts)))
        if logits.ndim == 3 and alone:
            masses, slopes = cell_masses(logits[:, alone])
            density.value[:] += masses.sum(axis=1)
            if 0 in wrt:
                density.partials[wrt.index(0)][:, alone] = slopes
        return density

    def margin(self, columns: tuple[int, ...]) -> Part | None:
        parts = []
        taken = list[ArgumentIndex]()
        for part in self.parts:
            positions, kept = locate(part.columns, columns)
            if len(kept) > 1:
                own = part.structure.margin(positions)
                if own is None:
                    return None
                parts.append(
                    Part(
                        own.structure,
                        kept,
                        argument_indices(len(own.argument_indices), first=len(taken)),
                    )
                )
                taken += [
                    source.within(part.argument_indices[source.number])
                    for source in own.argument_indices
                ]
        return Part(Product(len(columns), tuple(parts)), columns, tuple(taken))

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        factors = expit(logits)
        for part in self.parts:
            factors[:, part.columns] = 1
            own = part.structure.cdf(
                logits[:, part.columns], part.own(arguments), sides[list(part.columns)]
            )
            factors[:, part.columns[0]] = own
        return np.asarray(factors.prod(axis=1))

    @property
    def factor_columns(self) -> list[tuple[int, ...]]:
        return [
            tuple(part.columns[column] for column in columns)
            for part in self.parts
            for columns in part.structure.factor_columns
        ]

    @property
    def has_rule(self) -> bool:
        return all(draws_given_one(part.structure) for part in self.parts)

    def split(self, known: KnownValues) -> list[KnownValues]:
        """What is known of each part."""
        ends = np.cumsum([len(part.structure.factor_columns) for part in self.parts], dtype=int)
        return [
            KnownValues(part.structure, part.own(known.arguments), known.points[:, part.columns], x)
            for part, x in zip(self.parts, np.hsplit(known.factors, ends), strict=False)
        ]

    def draw_unknown(self, rng: np.random.Generator, known: KnownValues, copies: int) -> Completed:
        logits = rng.logistic(size=(len(known.points) * copies, self.dim))
        factors = [logits[:, :0]]
        for part, of_part in zip(self.parts, self.split(known), strict=True):
            logits[:, part.columns], drawn = complete(rng, of_part, copies)
            factors.append(drawn)
        return Completed(logits, np.hstack(factors))

    def log_density_with_factors(self, known: KnownValues) -> Array:
        unlinked = known.points.copy()
        unlinked[:, [column for part in self.parts for column in part.columns]] = np.nan
        of_unlinked = density_of(Product(self.dim, ()), unlinked, [], ()).value
        return sum(map(log_density_of_known, self.split(known)), of_unlinked)

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        logits = rng.logistic(size=(rows, self.dim))
        for part in self.parts:
            logits[:, part.columns] = part.structure.simulate(rng, rows, part.own(arguments))
        return logits

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        others = np.where(np.arange(self.dim) == column, u, next(noise))
        for part in self.parts:
            if column in part.columns:
                position = part.columns.index(column)
                own = part.own(arguments)
                others[:, part.columns] = part.structure.partners(position, u, noise, own)
        return others
