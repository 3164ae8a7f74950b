"""The independence copula."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array
from bayescop.base.conditional import (
    Completed,
    DrawsGivenAny,
    KnownValues,
)
from bayescop.base.points import cell_masses
from bayescop.base.structure import Arguments, Density, Structure, Traits, exact_density
from bayescop.compiler.expression import ZERO, Expr
from bayescop.families.links.family import FixedFamily
from bayescop.families.links.link import Link
from bayescop.families.links.pair import OneFamily


class Independence(FixedFamily):
    """No dependence. As a link, it leaves a variable untouched by the factor.

    On the unit cube::

        C(u_1, ..., u_d) = u_1 ... u_d

    See Nelsen (2006), section 2.4.

    Parameters
    ----------
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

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
class Independent(OneFamily, DrawsGivenAny):
    """Three or more independent variables."""

    def _traits(self) -> Traits:
        return replace(super()._traits(), takes_cells=True)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        if logits.ndim == 3:
            masses, slopes = cell_masses(logits)
            return exact_density(masses.sum(axis=1), [slopes], wrt)
        return exact_density(np.zeros(len(logits)), [np.zeros_like(logits)], wrt)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        return np.asarray(expit(logits).prod(axis=1))

    def draw_unknown(self, rng: np.random.Generator, known: KnownValues, copies: int) -> Completed:
        logits = rng.logistic(size=(len(known.points) * copies, self.dim))
        return Completed(logits, logits[:, :0])

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return rng.logistic(size=(rows, self.dim))
