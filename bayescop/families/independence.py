"""The independence copula."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bayescop.core.structure import Arguments, Density, Structure, exact_density
from bayescop.families.base import FixedFamily
from bayescop.families.link import Link
from bayescop.families.pairwise import Pairwise
from bayescop.kernels.expression import ZERO, Expr
from bayescop.kernels.formula import Array


class Independence(FixedFamily):
    """No dependence. As a link, it leaves a variable untouched by the factor.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.Independence().cdf([[0.5, 0.2]]).round(12)
    array([0.1])
    """

    @classmethod
    def _structure(cls, link: Link) -> Structure:
        return Independent(link)

    @staticmethod
    def _log_density(u: Expr, v: Expr) -> Expr:
        return ZERO

    @staticmethod
    def _conditional(u: Expr, v: Expr) -> Expr:
        return u

    _inverse_conditional = _conditional

    @staticmethod
    def _tau() -> float:
        return 0.0


@dataclass(frozen=True)
class Independent(Pairwise):
    """Three or more independent variables."""

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return exact_density(np.zeros(len(logits)), [np.zeros_like(logits)], wrt)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        return np.asarray(expit(logits).prod(axis=1))

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return rng.logistic(size=(rows, self.dim))
