"""What all score-driven copulas share (Creal, Koopman and Lucas, 2013).

A *state* f shifts the loadings of a static copula. It starts at zero, and after each row

    f <- persistence f + reaction s,

where s is the slope of that row's log-density in f, averaged within groups. States are arrays of
(rows, variables, factors).
"""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayescop.arrays import Array, Mask
from bayescop.base.cells import cell_integral
from bayescop.base.parameters import UNIT
from bayescop.base.structure import Arguments, Corner, Structure, Tails, Traits, Weight


@dataclass(frozen=True)
class ScoreDriven(Structure):
    """The arguments are those of the `static` structure, the reaction, and the persistence.

    A row's derivatives include its effect on all later rows, so only their sum over rows is the
    derivative of a log-density. The distribution function and the measures are the static ones.
    """

    static: Structure
    #: Each variable's group.
    numbers: tuple[int, ...]
    #: For each variable, 1 if a rising state raises its loadings, and -1 if it lowers them.
    directions: tuple[float, ...]
    #: The derivatives are those of the sum of the rows' log-densities with these weights.
    weights: Array | float = field(default=1.0, kw_only=True)

    def _traits(self) -> Traits:
        return Traits(takes_gaps=True, is_serial=True)

    @abstractmethod
    def path(self, points: Array, arguments: Arguments) -> Array:
        """The state before each row, and after the last."""

    @abstractmethod
    def shifted(self, static_arguments: Arguments, states: Array) -> list[Array]:
        """The static structure's arguments in each state."""

    @abstractmethod
    def slopes(self, points: Array, static_arguments: Arguments, states: Array) -> Array:
        """Each row's, in its own state, and averaged within groups."""

    @abstractmethod
    def loadings(self, shifted_arguments: Arguments) -> Array:
        """As (rows, variables, factors), those of a Gaussian copula with about that dependence."""

    @property
    def dim(self) -> int:
        return self.static.dim

    @property
    def of_one_row(self) -> Structure:
        return self.static

    @cached_property
    def _averaging(self) -> Array:
        same = np.equal.outer(self.numbers, self.numbers)
        return np.asarray(same / same.sum(axis=1))

    def admissible(self, arguments: Arguments) -> Mask:
        if any(len(argument) > 1 for argument in arguments):
            raise ValueError("A Dynamic copula's own parameters must be the same in all rows.")
        *own, reaction, persistence = arguments
        valid = UNIT.contains(reaction[:, 0]) & UNIT.contains(persistence[:, 0])
        return np.asarray(valid & self.static.admissible(own))

    def given_past(self, points: Array, arguments: Arguments) -> Arguments:
        return self.shifted(arguments[:-2], self.path(points, arguments))

    @property
    def factor_columns(self) -> list[tuple[int, ...]]:
        return self.static.factor_columns

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return self.simulate_after(rng, np.empty((0, self.dim)), arguments, 1, rows)[:, 0]

    def simulate_after(
        self,
        rng: np.random.Generator,
        points: Array,
        arguments: Arguments,
        paths: int,
        periods: int,
    ) -> Array:
        self.admissible(arguments)
        *own, reaction, persistence = arguments
        states = self.path(points, arguments)[-1:].repeat(paths, axis=0)
        logits = np.empty((periods, paths, self.dim))
        for period in range(periods):
            if period:
                states = persistence * states + reaction * self.slopes(
                    logits[period - 1], own, states
                )
            logits[period] = self.static.simulate(rng, paths, self.shifted(own, states))
        return logits

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        return self.static.cdf(logits, arguments[:-2], sides)

    def kendall_tau(self, arguments: Arguments) -> Array:
        return self.static.kendall_tau(arguments[:-2])

    def tail_dependence(self, arguments: Arguments) -> Tails:
        return self.static.tail_dependence(arguments[:-2])

    def tail_correlation(
        self, arguments: Arguments, weight: Weight, p: float, corner: Corner
    ) -> Array:
        return self.static.tail_correlation(arguments[:-2], weight, p, corner)


@cell_integral.register
def _no_integral(structure: ScoreDriven, cells: int) -> None:
    """Rows cannot be integrated one by one."""
