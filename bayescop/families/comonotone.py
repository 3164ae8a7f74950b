"""The comonotone copula, the upper Frechet bound."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bayescop.core.structure import Arguments, Structure
from bayescop.families.base import FixedFamily
from bayescop.families.formulas import Corners
from bayescop.families.link import Link
from bayescop.families.pairwise import Pairwise
from bayescop.kernels.expression import Expr, where
from bayescop.kernels.formula import Array


class Comonotone(FixedFamily):
    """Perfect dependence, which has no density. As a link, it makes a variable the factor itself.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.Comonotone().cdf([[0.5, 0.2, 0.9]]).round(12)
    array([0.2])
    """

    @classmethod
    def _structure(cls, link: Link) -> Structure:
        return Comonotonic(link)

    @staticmethod
    def _singular_cdf(u: Array, v: Array) -> Array:
        return np.minimum(u, v)

    @staticmethod
    def _conditional(u: Expr, v: Expr) -> Expr:
        return where(u < v, -690, 690)

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr) -> Expr:
        return v

    @staticmethod
    def _tau() -> float:
        return 1.0

    @staticmethod
    def _tail_coefficients() -> Corners:
        return 1, 1, 0

    @staticmethod
    def _tail_orders() -> Corners:
        return 1, 1, math.inf


@dataclass(frozen=True)
class Comonotonic(Pairwise):
    """Three or more variables that are equal."""

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        limits = np.sort([np.where(sides == s, logits, np.inf).min(axis=1) for s in (1, -1)], 0)
        return np.maximum(expit(limits[0]) - expit(-limits[1]), 0)

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return np.repeat(rng.logistic(size=(rows, 1)), self.dim, axis=1)
