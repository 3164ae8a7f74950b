"""What all extreme-value copulas share: C(u) = exp(-l(x)), where x = -log u."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_expit

from bayescop.arrays import Array, from_pairs
from bayescop.base.structure import Arguments, Corner, Structure, Traits, Weight, take_rows
from bayescop.copulas.building_blocks.loadings import LoadedCopula
from bayescop.copulas.building_blocks.survival import Survival
from bayescop.tables.columns import read_columns, require_numbers
from bayescop.tables.read import read_table

_CELLS = 256


def polygon_rho(t: Array, height: Array) -> Array:
    """Spearman's rho, 12 times the integral of (1 + A)^-2 less 3, if A is linear between knots."""
    return np.asarray(
        12 * (np.diff(t) / ((1 + height[..., 1:]) * (1 + height[..., :-1]))).sum(-1) - 3
    )


@dataclass(frozen=True)
class MaxStable(Structure):
    """The arguments are each factor's loadings. The measures follow from the Pickands function."""

    width: int
    factors: int

    @property
    def dim(self) -> int:
        return self.width

    def _traits(self) -> Traits:
        return Traits(kinked=True)

    @abstractmethod
    def exponent(self, x: Array, arguments: Arguments) -> Array:
        """The stable tail dependence function l of each row."""

    @abstractmethod
    def pickands(self, first: Array, second: Array) -> tuple[Array, Array]:
        """From two variables' loadings, knots t and l(1 - t, t), which is linear between them."""

    @abstractmethod
    def mixed_orthant(self, x: Array, above: Any, arguments: Arguments) -> float:
        """For one row, the chance that some variables are `above` exp(-x), and the rest not."""

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        above = np.isfinite(logits) & (sides < 0)
        x = -log_expit(np.where(above, -logits, logits))
        if not above.any():
            return np.exp(-self.exponent(x, arguments))
        rows = range(len(x))
        return np.array(
            [self.mixed_orthant(x[i], above[i], take_rows(arguments, [i])) for i in rows]
        )

    def spearman_rho(self, arguments: Arguments) -> Array:
        return self._each_pair(polygon_rho, arguments)

    def kendall_tau(self, arguments: Arguments) -> Array:
        def tau(t: Array, height: Array) -> Any:
            """The integral of t (1 - t) / A in the measure dA'."""
            return (t * (1 - t) / height)[1:-1] @ np.diff(np.diff(height) / np.diff(t))

        return self._each_pair(tau, arguments)

    def tail_correlation(
        self, arguments: Arguments, weight: Weight, p: float, corner: Corner
    ) -> Array:
        """From the masses of a grid's cells, extrapolated from two sizes of cell."""
        side, other_side = corner
        assert side == other_side, "Maxima never move against each other."
        edges = p * np.linspace(1e-9, 1, 1 + _CELLS) ** 2
        x = -np.log(edges) if side > 0 else -np.log1p(-edges)

        def measure(t: Array, height: Array) -> Any:
            total = x[:, None] + x
            cdf = (np.exp if side > 0 else np.expm1)(-total * np.interp(x / total, t, height))
            fine, coarse = (
                _cell_correlation(
                    cdf[::k, ::k], weight(1 - np.convolve(edges[::k], [0.5, 0.5], "valid") / p)
                )
                for k in (1, 2)
            )
            return fine + (fine - coarse) / 3

        return self._each_pair(measure, arguments)

    def _each_pair(self, measure: Callable[[Array, Array], Any], arguments: Arguments) -> Array:
        pairs = combinations(np.vstack(arguments).T, 2)
        return from_pairs(np.array([measure(*self.pickands(*pair)) for pair in pairs]), self.dim)


def _cell_correlation(cdf: Array, scores: Array) -> Any:
    masses = np.diff(np.diff(cdf, axis=0), axis=1)
    margins = [masses.sum(axis=axis) / masses.sum() for axis in (1, 0)]
    a, b = (scores - margin @ scores for margin in margins)
    return a @ masses @ b / masses.sum() / np.sqrt((margins[0] @ a**2) * (margins[1] @ b**2))


class ExtremeValueCopula(LoadedCopula):
    """A copula with a `MaxStable` structure."""

    def stable_tail_dependence(self, x: ArrayLike) -> Array:
        """The function l of each row of `x`, which is at least 0: C(u) = exp(-l(-log u)).

        Parameters
        ----------
        x
            Numbers of at least 0, with the variables on the last axis.

        Returns
        -------
        ndarray
            One value per row.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.ExtremeFactorCopula([1.5, 1.5, 3]).stable_tail_dependence([[1, 1, 0]]).round(3)
        array([1.5])
        """
        if not np.ndim(x):
            raise ValueError("x needs one value per variable, not a single number.")
        table = read_table(np.reshape(x, (-1, np.shape(x)[-1])))
        table.refuse(table.values < 0, "negative values", "x stands for -log u.")
        structure, rows, arguments, batch = self._at(table.values.reshape(np.shape(x)))
        structure = structure.whole if isinstance(structure, Survival) else structure
        assert isinstance(structure, MaxStable)
        return structure.exponent(rows, arguments).reshape(batch)[()]

    def pickands(self, t: ArrayLike, pair: Sequence[int] = (0, 1)) -> Array:
        """The Pickands function A(t) = l(1 - t, t) of two variables, for t from 0 to 1.

        Parameters
        ----------
        t
            Where to evaluate it.
        pair
            The two variables' numbers.

        Returns
        -------
        ndarray
            One value for each t.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.MarshallOlkinCopula([0.5, 0.5]).pickands([0, 0.5, 1])
        array([1.  , 0.75, 1.  ])
        """
        at = np.asarray(t, float)[..., None]
        chosen = self._indicators(pair, "pair")
        if len(chosen) != 2:
            raise ValueError(f"pair must be two variables' numbers, not {pair!r}.")
        if not ((at >= 0) & (at <= 1)).all():
            raise ValueError("t must lie in [0, 1].")
        return self.stable_tail_dependence((1 - at) * chosen[0] + at * chosen[1])

    def extremal_coefficient(self, columns: Sequence[int] | None = None) -> Array:
        """How many independent variables some, by default all, are worth: C(u, ..., u) = u ** that.

        For a pair, it is 2 minus the upper tail dependence coefficient.

        Parameters
        ----------
        columns
            The variables' numbers.

        Returns
        -------
        float
            From 1, for perfect dependence, to the number of variables.

        Examples
        --------
        >>> import bayescop as bc
        >>> print(bc.ExtremeFactorCopula([1.5, 1.5, 3]).extremal_coefficient([0, 1]).round(3))
        1.5
        """
        columns = range(self._width(self.dim)) if columns is None else columns
        return self.stable_tail_dependence(self._indicators(columns, "columns").sum(axis=0))

    def _indicators(self, columns: Sequence[int], name: str) -> Array:
        dim = self._width(self.dim)
        return np.eye(dim)[list(require_numbers(read_columns(columns, name), dim, name))]
