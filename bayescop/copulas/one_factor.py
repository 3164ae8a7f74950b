"""The structure of variables that are independent given one factor (Krupskii and Joe, 2013)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescop.copulas.links import Links, kernel_numbers
from bayescop.core.parts import Part, picks
from bayescop.core.points import cells_of, ends_of, from_ends
from bayescop.core.structure import (
    Arguments,
    Density,
    Mask,
    Noise,
    Structure,
    Tails,
    Weight,
    report_unresolved,
    take_rows,
)
from bayescop.families import conditionals
from bayescop.kernels.factor_integral import Integrals, integrate
from bayescop.kernels.formula import Array
from bayescop.kernels.staging import Term
from bayescop.kernels.threads import chunks, in_threads

#: The error that a rule aims at in each row's log-density, for a single and a double integral.
TOLERANCES = {1: 1e-6, 2: 2e-5}
#: The error promised, beyond which users are warned, is this many times as large.
MARGIN = 10
_CDF_TOLERANCE = 1e-10
#: A cell that reaches beyond this logit on both sides tells nothing.
_SURE = 18
_MANY, _POWERS, _CHUNK = 10, 5, 100_000


@dataclass(frozen=True)
class OneFactor(Structure):
    """The density is the integral over v of the product of c_j(u_j, v)."""

    links: Links
    tolerance: float
    takes_gaps = True

    @property
    def dim(self) -> int:
        return len(self.links.each)

    @property
    def depth(self) -> int:
        return 1

    @property
    def quick_cdf(self) -> bool:
        return True

    @property
    def takes_cells(self) -> bool:
        return True

    def admissible(self, arguments: Arguments) -> Mask:
        return self.links.admissible(arguments)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        if logits.ndim == 3:
            return self._with_cells(logits, arguments, wrt)
        result = self._integrate(logits, arguments, wrt)
        return Density(result.value, list(result.partials), result.beyond(MARGIN * self.tolerance))

    def coupling(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Array | None:
        """They are the covariances, over the factor's posterior, of the links' first derivatives.

        Many columns make that posterior narrow, and those derivatives nearly quartic across it.
        """
        if logits.ndim == 3 or self.dim < _MANY:
            return None
        found: Any = np.empty((len(wrt), _POWERS - 1, *logits.shape), np.float32)

        def fill(rows: slice) -> None:
            result = self._integrate(logits[rows], take_rows(arguments, rows), wrt, _POWERS)
            found[:, :, rows] = result.components

        in_threads(fill, chunks(len(logits), _CHUNK / self.dim))
        return found

    def _integrate(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], powers: int = 1
    ) -> Integrals:
        terms, inputs = (
            [x.formulas.density_term for x in self.links.each],
            self.links.inputs(arguments),
        )
        return integrate(terms, logits, inputs, kernel_numbers(wrt), self.tolerance, powers)

    def _with_cells(self, points: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        """The rule looks for features at a cell's inner end, so the outer one is the last input."""
        cells, (first, second), count = cells_of(points), ends_of(points), self.links.arity
        terms = [
            Term(own.log_cell, own.ridge, count + 3) if ordinal else own.density_term
            for own, ordinal in zip(
                (x.formulas for x in self.links.each), map(np.any, cells.T), strict=True
            )
        ]
        swapped, certain = abs(second) < abs(first), (first < -_SURE) & (second > _SURE)
        inner = np.where(certain, np.nan, np.where(swapped, second, first))
        inputs = self.links.inputs([*arguments[:count], np.where(swapped, first, second)])
        numbers = kernel_numbers((*wrt, count + 1) if 0 in wrt else wrt)
        result = integrate(terms, inner, inputs, numbers, self.tolerance)
        partials = list(result.partials[: len(wrt)])
        if 0 in wrt:
            both = from_ends([partials[wrt.index(0)], result.partials[-1]])
            partials[wrt.index(0)] = np.where(swapped[..., None], both[..., ::-1], both)
        return Density(result.value, partials, result.beyond(MARGIN * self.tolerance))

    def margin(self, columns: tuple[int, ...]) -> Part:
        links = self.links.only(columns)
        return Part(OneFactor(links, self.tolerance), columns, picks(links.arity, columns))

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        terms = [link.formulas.cdf_term for link in self.links.each]
        inputs, bounded = self.links.reflected(sides).inputs(arguments), np.isfinite(logits)
        if not bounded.all():
            inputs = np.array(np.broadcast_arrays(inputs[0] * bounded, *inputs[1:]))
        result = integrate(terms, np.where(bounded, logits, 0), inputs, (), _CDF_TOLERANCE)
        report_unresolved(result.beyond(MARGIN * self.tolerance))
        return np.exp(np.minimum(result.value, 0))

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        noise = rng.logistic(size=(rows, 1 + self.dim))
        return self.links.inverse(noise[:, 1:], noise[:, :1], arguments)

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        v = self.links.reverse(column, u, noise, arguments)
        others = self.links.inverse(np.repeat(next(noise), self.dim, axis=1), v, arguments)
        return np.where(np.arange(self.dim) == column, u, others)

    def kendall_tau(self, arguments: Arguments) -> Array:
        return conditionals.kendall_tau(self.links.conditionals(arguments))

    def tail_dependence(self, arguments: Arguments) -> Tails:
        return conditionals.tail_dependence(self.links.conditionals(arguments))

    def tail_correlation(self, arguments: Arguments, weight: Weight, p: float, side: int) -> Array:
        return conditionals.tail_correlation(self.links.conditionals(arguments), weight, p, side)
