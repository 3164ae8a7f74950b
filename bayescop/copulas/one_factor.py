"""The structure of variables that are independent given one factor (Krupskii and Joe, 2013)."""

from dataclasses import dataclass

import numpy as np

from bayescop.copulas.links import FIRST_PARAMETER, Links
from bayescop.core.structure import Arguments, Density, Mask, Tails, Weight, report_unresolved
from bayescop.families import conditionals
from bayescop.kernels.factor_integral import integrate
from bayescop.kernels.formula import Array

#: The error promised for each row's log-density, and the one that the rule aims at.
PROMISED, TOLERANCE = 1e-5, 1e-6
_CDF_TOLERANCE = 1e-10


@dataclass(frozen=True)
class OneFactor:
    """A `Structure` whose density is the integral over v of the product of c_j(u_j, v)."""

    links: Links

    @property
    def dim(self) -> int:
        return len(self.links.each)

    def admissible(self, arguments: Arguments) -> Mask:
        return self.links.admissible(arguments)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        terms = [link.formulas.density_term for link in self.links.each]
        numbers = tuple(index and index - 1 + FIRST_PARAMETER for index in wrt)
        result = integrate(terms, logits, self.links.inputs(arguments), numbers, TOLERANCE)
        return Density(result.value, list(result.partials), result.beyond(PROMISED))

    def cdf(self, logits: Array, arguments: Arguments) -> Array:
        terms = [link.formulas.cdf_term for link in self.links.each]
        inputs, bounded = self.links.inputs(arguments), np.isfinite(logits)
        if not bounded.all():
            inputs = np.array(np.broadcast_arrays(inputs[0] * bounded, *inputs[1:]))
        result = integrate(terms, np.where(bounded, logits, 0), inputs, (), _CDF_TOLERANCE)
        report_unresolved(result.beyond(PROMISED))
        return np.exp(np.minimum(result.value, 0))

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        noise = rng.logistic(size=(rows, 1 + self.dim))
        return self.links.inverse(noise[:, 1:], noise[:, :1], arguments)

    def kendall_tau(self, arguments: Arguments) -> Array:
        return conditionals.kendall_tau(self.links.conditionals(arguments))

    def tail_dependence(self, arguments: Arguments) -> Tails:
        return conditionals.tail_dependence(self.links.conditionals(arguments))

    def tail_correlation(self, arguments: Arguments, weight: Weight, p: float, side: int) -> Array:
        return conditionals.tail_correlation(self.links.conditionals(arguments), weight, p, side)
