"""The comonotone copula, the upper Frechet bound."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array
from bayescop.base.structure import Arguments, Structure
from bayescop.compiler.expression import Expr, where
from bayescop.families.links.family import FixedFamily
from bayescop.families.links.formulas import Corners
from bayescop.families.links.link import Link
from bayescop.families.links.pair import OneFamily


class Comonotone(FixedFamily):
    """Perfect dependence, which has no density. As a link, it makes a variable the factor itself.

    On the unit cube::

        C(u_1, ..., u_d) = min(u_1, ..., u_d)

    See Nelsen (2006), section 2.5.

    Parameters
    ----------
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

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
class Comonotonic(OneFamily):
    """Three or more variables that are equal."""

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        limits = np.sort([np.where(sides == s, logits, np.inf).min(axis=1) for s in (1, -1)], 0)
        return np.maximum(expit(limits[0]) - expit(-limits[1]), 0)

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return np.repeat(rng.logistic(size=(rows, 1)), self.dim, axis=1)
