"""The numerical side of a copula, apart from its parameters' values."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from bayescop.core.notices import QuadratureWarning, listing, warn
from bayescop.kernels.formula import Array

#: Matrices of parameter values, with one row per row of data or one row for all.
Arguments = Sequence[Array]
Weight = Callable[[Array], Array]
Mask = NDArray[np.bool_]


class Tails(NamedTuple):
    """A measure of the joint lower tail, and the same of the joint upper tail."""

    lower: Array
    upper: Array


class Density(NamedTuple):
    """Each row's log-density, the derivatives asked for, and where the quadrature fell short."""

    value: Array
    partials: list[Array]
    unresolved: Mask


class Structure(Protocol):
    """A hashable description of a density, shared by frozen copulas, PyMC and the optimisers.

    Points are logits of u, which keep the digits of both u and 1 - u. The dependence measures take
    arguments of one row and return (dim, dim) matrices.
    """

    @property
    def dim(self) -> int:
        """The number of variables."""

    def admissible(self, arguments: Arguments) -> Mask:
        """Which rows of arguments are valid."""

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        """The log-density, with derivatives in `wrt`: 0 for the logits, then the arguments."""

    def cdf(self, logits: Array, arguments: Arguments) -> Array:
        """The distribution function; logits may be +inf."""

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        """Random logits."""

    def kendall_tau(self, arguments: Arguments) -> Array:
        """Kendall's tau of each pair."""

    def tail_dependence(self, arguments: Arguments) -> Tails:
        """The tail dependence coefficients of each pair."""

    def tail_correlation(self, arguments: Arguments, weight: Weight, p: float, side: int) -> Array:
        """Cor[weight(1 - U_i / p), weight(1 - U_j / p) | U_i, U_j < p]; of 1 - U if side is -1."""


def report_unresolved(unresolved: Mask) -> None:
    """Warn of the rows in which the quadrature fell short, if there are any."""
    if (rows := np.flatnonzero(unresolved)).size:
        warn(
            f"The quadrature did not reach its tolerance in row {listing(rows)}. "
            "The dependence is too close to perfect, or the values too extreme, to resolve.",
            QuadratureWarning,
        )
