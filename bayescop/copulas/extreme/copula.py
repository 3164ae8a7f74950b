"""The extreme-value limit with exponential terms, as users write it."""

from dataclasses import replace
from itertools import islice, product
from typing import Any

import numpy as np

from bayescop.arrays import Array
from bayescop.base.axes import Axis
from bayescop.base.parameters import (
    Interval,
    Parameter,
    Scale,
    Value,
    at_least,
    is_symbolic,
    namespace,
)
from bayescop.base.specification import (
    DataSummary,
    Guess,
    Quantity,
    Specification,
    Unknown,
    UnknownValues,
)
from bayescop.copulas.building_blocks.loadings import (
    FixedLoadings,
    FreeLoadings,
    Loadings,
    upward_loadings,
)
from bayescop.copulas.building_blocks.survival import read_rotation, rotated
from bayescop.copulas.extreme.max_stable import ExtremeValueCopula
from bayescop.copulas.extreme.structure import ExponentialLimit

#: The most patterns of signs in which the later factors' starts are tried.
_MOST_SIGNS = 4
_OPEN_UNIT = Interval(0, 1)
#: On its scale, alpha is the upper tail dependence of two variables that both have it.
_ALPHA = Parameter(
    "alpha",
    Interval(1),
    Scale("tail", _OPEN_UNIT, lambda a: 1 - 1 / (2 * a - 1), lambda x: (2 - x) / (2 - 2 * x)),
)
_GAP = Parameter(
    "gap_ratio",
    Interval(0),
    Scale("gap_share", _OPEN_UNIT, lambda ratio: ratio / (1 + ratio), lambda x: x / (1 - x)),
)


class ExtremeFactorCopula(ExtremeValueCopula):
    """The copula of the maxima of a `LinearFactorCopula` with exponential terms.

    On the unit cube, with independent standard exponential variables E::

        C(u) = exp(-mean of max_j (-log u_j) Y_j),
        Y_j proportional to exp((E_j + alpha_j2 E_02 + ... + alpha_jp E_0p) / alpha_j1)

    Each Y_j is scaled to a mean of 1. See Krupskii and Genton (2018).

    It has a full density for one factor and up to 10 variables, and otherwise a pairwise
    likelihood.

    Parameters
    ----------
    alpha
        The loadings: one per variable, or a matrix of (variables, factors). Each variable's first
        loading must be above 1 and above its others.
    factors
        The number of factors to estimate.
    dim
        The number of variables, if `alpha` does not give it.
    rotation
        0, or 180 for the copula of 1 - U, which is dependent in the lower tail, as returns are.
        The Pickands function and its kin are then those of that tail.

    Examples
    --------
    >>> import bayescop as bc
    >>> maxima = bc.ExtremeFactorCopula([1.4, 1.8, 1.8, 2.4]).rvs(5000, random_state=1)
    >>> bc.fit(bc.ExtremeFactorCopula(), maxima, "pairwise").params["alpha"].values.round(1)
    array([1.4, 1.8, 1.8, 2.5])
    """

    _name = "alpha"
    _range = at_least(0)
    alpha: Value
    rotation: int = 0

    def __init__(
        self,
        alpha: Any = None,
        factors: int | None = None,
        *,
        dim: int | None = None,
        rotation: int = 0,
    ) -> None:
        super().__init__(alpha, factors, dim)
        self.__dict__["rotation"] = read_rotation(rotation)
        if self.alpha is not None and not is_symbolic(self.alpha):
            matrix = self._matrix(self.dim or 2)
            bad = matrix[..., 0] <= matrix[..., 1:].max(axis=-1, initial=1)
            if bad.any():
                raise ValueError(
                    "alpha must be above 1, and largest on the first factor, but variable "
                    f"{np.argwhere(bad)[0, -1]} has {matrix[bad][0].tolist()}. In the limit, "
                    "such a variable is independent of those that the first factor leads."
                )

    def _shown(self) -> list[str]:
        return [*super()._shown(), "rotation=180"] if self.rotation else super()._shown()

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        dim = self._width(dim)
        block: Loadings
        if self.alpha is not None:
            block = FixedLoadings(self._matrix(dim), dim, self.factors)
        elif self.factors == 1:
            block = FreeLoadings(_ALPHA, dim)
        else:
            block = _LaterFactors(dim, self.factors)

        def guess(data_summary: DataSummary) -> Guess:
            loadings, advice = upward_loadings(data_summary)
            leading, *gaps = block.unknowns
            start = {leading: 0.1 + 0.75 * loadings**2}
            # The likelihood is level where all gaps are equal, and rises on either side.
            residual = data_summary.correlation - np.outer(loadings, loadings)
            vectors = np.linalg.eigh(residual - np.diag(residual.diagonal()))[1].T[::-1]
            directions = [(x[1:] - x[0]) / (np.ptp(x) + 1e-9) for x in (*vectors, loadings)]
            choices = directions[: len(gaps)], [directions[-1], *directions][: len(gaps)]
            starts = [
                {gap: 0.5 + 0.2 * side * x for gap, side, x in zip(gaps, sides, own, strict=True)}
                for own in choices
                for sides in islice(product((1, -1), repeat=len(gaps)), _MOST_SIGNS)
                if gaps
            ]
            return Guess(start | (starts[0] if starts else {}), {}, advice, starts[1:])

        def rebuild(unknown_values: UnknownValues | None) -> ExtremeFactorCopula:
            alpha = None if unknown_values is None else block.frozen(unknown_values)
            return ExtremeFactorCopula(alpha, self.factors, dim=dim, rotation=self.rotation)

        structure = rotated(ExponentialLimit(dim, self.factors), self.rotation)
        return Specification(structure, (block,), guess, rebuild)


class _LaterFactors(Loadings):
    """The leading loadings, and each variable's gap, 1 - alpha_s / alpha_1, over the first's.

    Only such ratios matter, so the first variable's later loadings are set to 1 (Krupskii and
    Genton, 2018, Remark 2). That may take another's below zero, which does the limit no harm.
    """

    def __init__(self, dim: int, factors: int) -> None:
        if factors > max(2, (dim - 1) // 2):
            raise ValueError(
                f"With factors={factors}, the data need at least {2 * factors + 1} columns."
            )
        super().__init__(dim, factors)
        axis = Axis.of_variables(range(dim))
        prefixes = ["", *(f"factor{number}_" for number in range(3, 1 + factors))]
        self.unknowns = [
            Unknown(replace(_ALPHA, name="leading"), axis, tuple(range(dim))),
            *(Unknown(_GAP, axis, tuple(range(1, dim)), prefix) for prefix in prefixes),
        ]

    def matrix(self, unknown_values: UnknownValues) -> Value:
        leading = unknown_values[self.unknowns[0]]
        first_gap = 1 - 1 / leading[..., :1]
        later = [leading * (1 - first_gap * ratios) for ratios in self._ratios(unknown_values)]
        xp = namespace(*later)
        return xp.stack(xp.broadcast_arrays(leading, *later), axis=-1)

    def frozen(self, unknown_values: UnknownValues) -> Array:
        """The same copula, if need be with smaller gaps so that no loading is negative."""
        matrix = self.matrix(unknown_values)
        gaps = 1 - matrix / matrix[:, :1]
        return np.asarray(matrix[:, :1] * (1 - gaps / gaps.max(axis=0, initial=1)))

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        whole = self._whole(unknown_values)
        own = [unknown_values[self.unknowns[0]], *self._ratios(unknown_values)]
        whole.estimated[1 : self.arity] = False
        hidden = np.zeros(self.dim, bool)
        return {"alpha": whole} | {
            u.name: Quantity(x, u.axis, hidden) for u, x in zip(self.unknowns, own, strict=True)
        }

    def _ratios(self, unknown_values: UnknownValues) -> list[Value]:
        unit = np.eye(self.dim)
        return [unknown_values[unknown] @ unit[1:] + unit[0] for unknown in self.unknowns[1:]]
