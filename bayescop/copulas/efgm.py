"""The pairwise Eyraud-Farlie-Gumbel-Morgenstern copula (Foscolo, 2011, equation 4.3).

With s = 1 - 2 u, its density is 1 plus the sum over pairs of alpha_ij s_i s_j. That is linear in
each s, so it is nowhere negative if it is not at the corners of the cube.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array, Mask, from_pairs, row_sums
from bayescop.base.axes import Axis
from bayescop.base.copula import BaseCopula
from bayescop.base.parameters import (
    Interval,
    Parameter,
    Value,
    is_symbolic,
    last_length,
    namespace,
    read_value,
    show_value,
)
from bayescop.base.polytope import Polytope
from bayescop.base.specification import (
    Block,
    DataSummary,
    Guess,
    Quantity,
    Specification,
    Unknown,
    UnknownValues,
)
from bayescop.base.structure import ArgumentIndex, Arguments, Density, Part, Traits, exact_density
from bayescop.families.fgm import FGM
from bayescop.families.links.link import Link
from bayescop.families.links.pair import OneFamily
from bayescop.families.multivariate.correlation import entries_of, require_square
from bayescop.options import read_count

_ALPHA = Parameter.plain("alpha", Interval(-1, 1, (True, True)))
#: The most variables whose corners are all checked, and the most for which alpha is estimated.
_MOST_CHECKED = 22
_MOST_ESTIMATED = 12
_ROUNDING = 1e-9


class EFGMCopula(BaseCopula):
    """Weak dependence with a parameter for each pair, whose Spearman's rho is alpha / 3.

    On the unit cube::

        c(u_1, ..., u_d) = 1 + sum over i < j of alpha_ij (1 - 2 u_i) (1 - 2 u_j)

    See Foscolo (2011), equation 4.3.

    The density must not be negative at any corner of the cube, which with more than two variables
    is much tighter than ``abs(alpha) <= 1``.

    Parameters
    ----------
    alpha
        A symmetric matrix, whose diagonal is ignored. It can be estimated for up to 12 variables.
    dim
        The number of variables, if `alpha` does not give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> copula = bc.EFGMCopula([[0, 0.6, 0.3], [0.6, 0, 0], [0.3, 0, 0]])
    >>> copula.spearman_rho()[0].round(3)
    array([1. , 0.2, 0.1])
    """

    alpha: Value
    _dim: int | None

    def __init__(self, alpha: Any = None, *, dim: int | None = None) -> None:
        dim = None if dim is None else read_count(dim, "dim", 2)
        if alpha is not None:
            alpha = _read_alpha(alpha)
            size = last_length(alpha)
            if dim not in (None, size):
                raise ValueError(f"alpha has {size} rows, but dim is {dim}.")
            dim = size
        self.__dict__.update(alpha=alpha, _dim=dim)

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        return self._dim

    def __repr__(self) -> str:
        if self.alpha is None:
            return f"EFGMCopula(dim={self.dim})" if self.dim else "EFGMCopula()"
        return f"EFGMCopula(alpha={show_value(self.alpha)})"

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        block = _Alphas(self.alpha, dim or 2, prefix)

        def rebuild(unknown_values: UnknownValues | None) -> EFGMCopula:
            if unknown_values is None:
                return EFGMCopula(dim=dim)
            return EFGMCopula(_as_matrix(block.arguments(unknown_values)[0], dim or 2))

        return Specification(Efgm(Link(FGM, 0, dim or 2)), (block,), block.guess, rebuild)


def _read_alpha(given: Any) -> Value:
    alpha = read_value(given, "alpha", _ALPHA.range)
    require_square(alpha, "alpha")
    if is_symbolic(alpha):
        return alpha
    if not _symmetric(alpha).all():
        raise ValueError("alpha must be symmetric.")
    dim = alpha.shape[-1]
    least = least_density(
        alpha[..., *np.triu_indices(dim, 1)].reshape(-1, dim * (dim - 1) // 2), dim
    )
    if least.min() < -_ROUNDING:
        fault = "is not admissible: the density is" if dim <= _MOST_CHECKED else (
            f"cannot be shown to be admissible: beyond {_MOST_CHECKED} variables only a bound is "
            "checked, by which the density may be"
        )  # fmt: skip
        raise ValueError(
            f"alpha {fault} {least.min():.3g} at a corner of the cube. "
            f"Multiply it by at most {np.floor(1000 / (1 - least.min())) / 1000:g}."
        )
    return alpha


def _symmetric(alpha: Value) -> Value:
    return (abs(alpha - namespace(alpha).swapaxes(alpha, -1, -2)) < _ROUNDING).all(axis=(-2, -1))


def _as_matrix(alpha: Array, dim: int) -> Array:
    return from_pairs(alpha, dim) - np.eye(dim)


@cache
def _corners(dim: int) -> Array:
    return np.asarray(1.0 - 2 * (np.arange(2**dim)[:, None] >> np.arange(dim) & 1))


def products(s: Array) -> Array:
    """s_i s_j for each pair."""
    first, second = np.triu_indices(s.shape[1], 1)
    return np.asarray(s[:, first] * s[:, second])


def least_density(alpha: Array, dim: int) -> Array:
    """For each row of alphas; with many variables, a lower bound on it."""
    matrices = _as_matrix(np.nan_to_num(alpha, nan=2), dim)
    if dim > _MOST_CHECKED:
        bounds = -abs(alpha).sum(axis=1), dim / 2 * np.linalg.eigvalsh(matrices)[:, 0]
        return np.asarray(1 + np.maximum(*bounds))
    # Each half's corners against the other's, so that the work is one matrix product.
    half = dim // 2
    least = []
    left = _corners(half)[: 2 ** (half - 1)]
    right = _corners(dim - half)
    for matrix in matrices:
        within = row_sums(left @ matrix[:half, :half] * left) / 2
        within = within + row_sums(right @ matrix[half:, half:] * right).T / 2
        least.append(1 + (within + left @ matrix[:half, half:] @ right.T).min())
    return np.array(least)


def excess_advice(alpha: Array, dim: int, rows: int) -> list[str]:
    """A message if estimates without constraints lie beyond them by more than their noise."""
    noise = 3 / np.sqrt(rows)
    least = least_density(alpha[None], dim)[0]
    pair = abs(alpha).max() - 1 > noise * (1 + np.sqrt(2 * np.log(2 * len(alpha))))
    corner = -least > noise * np.sqrt(len(alpha)) * (1 + np.sqrt(2 * np.log(2) * (dim - 1)))
    message = (
        "The data's dependence is beyond what an EFGM copula can hold: it would have to shrink to "
        f"{1 / (1 - least):.0%} of its size. Use an EllipticalFactorCopula or a FactorCopula."
    )
    return [message] if pair or (corner and dim <= _MOST_CHECKED) else []


class _Alphas(Block):
    """The upper triangle, row by row."""

    def __init__(self, given: Value, dim: int, prefix: str) -> None:
        self._given = given
        self._dim = dim
        self._name = prefix + _ALPHA.name
        self._axis = Axis.of_pairs(dim, prefix)
        self.unknowns = []
        if given is None:
            if dim > _MOST_ESTIMATED:
                raise ValueError(
                    f"An EFGMCopula can be estimated for up to {_MOST_ESTIMATED} variables, not "
                    f"{dim}, as its constraints double with each. Use bayescop.structure_analysis."
                )
            region = Polytope(-products(_corners(dim)[: 2 ** (dim - 1)]))
            positions = tuple(range(len(self._axis)))
            self.unknowns = [Unknown(_ALPHA, self._axis, positions, prefix, region=region)]

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        if self._given is None:
            return [unknown_values[self.unknowns[0]]]
        first, second = np.triu_indices(self._dim, 1)
        pairs = self._given[..., first, second]
        valid = _symmetric(self._given)[..., None]
        return [namespace(pairs).where(valid, pairs, np.nan)]

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        estimated = np.full(len(self._axis), bool(self.unknowns))
        return {self._name: Quantity(self.arguments(unknown_values)[0], self._axis, estimated)}

    def pullback(self, unknown: Unknown, unknown_values: UnknownValues, partials: Any) -> Array:
        return np.asarray(partials[0])

    def guess(self, data_summary: DataSummary) -> Guess:
        """The correlation of normal scores is alpha / pi."""
        alpha = np.pi * data_summary.correlation[np.triu_indices(self._dim, 1)]
        start = {u: u.region.confine(alpha, 0.8) for u in self.unknowns if u.region}
        return Guess(start, {}, excess_advice(alpha, self._dim, data_summary.rows))


@dataclass(frozen=True)
class Efgm(OneFamily):
    """The argument is the upper triangle of alpha, row by row."""

    def _traits(self) -> Traits:
        return replace(super()._traits(), takes_gaps=True, quick_cdf=True)

    def admissible(self, arguments: Arguments) -> Mask:
        return least_density(arguments[0], self.dim) >= -_ROUNDING

    def pair_values(self, column: int, arguments: Arguments) -> Arguments:
        return [_as_matrix(arguments[0], self.dim)[:, column].clip(-1, 1)]

    def margin(self, columns: tuple[int, ...]) -> Part:
        return (
            super()
            .margin(columns)
            ._replace(argument_indices=(ArgumentIndex(0, entries_of(columns, self.dim)),))
        )

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        s = np.nan_to_num(-np.tanh(logits / 2))
        terms = products(s)
        density = np.maximum(1 + row_sums(arguments[0] * terms), 1e-300)
        in_s = (_as_matrix(arguments[0], self.dim) @ s[..., None])[..., 0]
        in_logits = in_s * (s * s - 1) / 2 * ~np.isnan(logits)
        return exact_density(np.log(density[:, 0]), [in_logits / density, terms / density], wrt)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        bracket = 1 + (arguments[0] * products(sides * expit(-logits))).sum(axis=1)
        return np.asarray(expit(logits).prod(axis=1) * np.maximum(bracket, 0))

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        """Given those before it, a variable is that of an FGM pair whose other one is at 0."""
        matrices = _as_matrix(arguments[0], self.dim)
        logits = rng.logistic(size=(rows, self.dim))
        density = np.ones(rows)
        link = self.link.in_dimension(2)
        for k in range(1, self.dim):
            tilt = -(matrices[:, k, :k] * np.tanh(logits[:, :k] / 2)).sum(axis=1)
            logits[:, k] = link.inverse(logits[:, k], -50, [(tilt / density).clip(-1, 1)])
            density -= tilt * np.tanh(logits[:, k] / 2)
        return logits
