"""Linear factor copulas, as users write them."""

import numbers
from typing import Any

import numpy as np

from bayescop.base.parameters import UNIT, Interval, Parameter, Scale, Value, at_least
from bayescop.base.specification import DataSummary, Guess, Specification, UnknownValues
from bayescop.copulas.building_blocks.loadings import (
    FixedLoadings,
    FreeLoadings,
    LoadedCopula,
    upward_loadings,
)
from bayescop.copulas.building_blocks.survival import read_rotation, rotated
from bayescop.copulas.linear.exponential import OneExponential
from bayescop.copulas.linear.sums import LinearSums
from bayescop.copulas.linear.terms import EXPONENTIAL, KINDS, Terms
from bayescop.families.multivariate.elliptical import elliptical_tau
from bayescop.notices import listing

#: Kendall's tau of a variable and the factor is alpha / (1 + alpha).
_ALPHA = Parameter(
    "alpha", at_least(0), Scale("tau", UNIT, lambda a: a / (1 + a), lambda tau: tau / (1 - tau))
)
_SHAPES = Interval(0.25, 10, (True, True))


class LinearFactorCopula(LoadedCopula):
    """The copula of W = alpha E0 + E, where all terms are independent and alike.

    With p factors, it is the copula, on the unit cube, of::

        W_j = alpha_j1 E_01 + ... + alpha_jp E_0p + E_j

    See Krupskii and Genton (2018).

    With exponential terms, a pair is dependent in the upper tail if both its alphas are above 1.
    One exponential factor has a density, and can be fitted; the other cases can be simulated.

    Parameters
    ----------
    alpha
        The loadings, at least 0: one per variable, or a matrix of (variables, factors).
    terms
        ``"exponential"``, ``"pareto"`` or ``"weibull"``.
    shape
        That of Pareto or Weibull terms, from 0.25 to 10.
    dim
        The number of variables, if `alpha` does not give it.
    rotation
        0, or 180 for the copula of 1 - U, which is dependent in the lower tail, as returns are.

    Examples
    --------
    >>> import bayescop as bc
    >>> bc.LinearFactorCopula([1.5, 1.5, 0.8]).tail_dependence().upper[0].round(2)
    array([1. , 0.5, 0. ])
    >>> bc.LinearFactorCopula([[1, 2], [2, 1]], terms="pareto", shape=4).rvs(5).shape
    (5, 2)
    """

    _name = "alpha"
    _range = _ALPHA.range
    alpha: Value
    terms: str
    shape: float | None
    rotation: int = 0

    def __init__(
        self,
        alpha: Any = None,
        *,
        terms: str = EXPONENTIAL,
        shape: float | None = None,
        dim: int | None = None,
        rotation: int = 0,
    ) -> None:
        super().__init__(alpha, None, dim)
        if terms not in KINDS:
            raise ValueError(f"terms must be among {listing(map(repr, KINDS))}, not {terms!r}.")
        if terms == EXPONENTIAL and shape is not None:
            raise ValueError('Exponential terms have no shape; give terms="pareto" or "weibull".')
        if terms != EXPONENTIAL and not (
            isinstance(shape, numbers.Real) and _SHAPES.contains(shape)
        ):
            raise ValueError(f"{terms.title()} terms need a shape in {_SHAPES}, not {shape!r}.")
        self.__dict__.update(
            terms=terms, shape=shape and float(shape), rotation=read_rotation(rotation)
        )

    def _shown(self) -> list[str]:
        shown = super()._shown()
        if self.shape is not None:
            shown.append(f"terms={self.terms!r}, shape={self.shape}")
        return [*shown, "rotation=180"] if self.rotation else shown

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        dim = self._width(dim)
        terms = Terms(self.terms, self.shape or 1.0)
        single = FreeLoadings(_ALPHA, dim)
        block = (
            single if self.alpha is None else FixedLoadings(self._matrix(dim), dim, self.factors)
        )

        def guess(data_summary: DataSummary) -> Guess:
            loadings, advice = upward_loadings(data_summary)
            return Guess({single.unknown: np.asarray(elliptical_tau(loadings))}, {}, advice)

        def rebuild(unknown_values: UnknownValues | None) -> LinearFactorCopula:
            alpha = None if unknown_values is None else block.frozen(unknown_values)
            return LinearFactorCopula(
                alpha, terms=self.terms, shape=self.shape, dim=dim, rotation=self.rotation
            )

        closed = self.factors == 1 and self.terms == EXPONENTIAL
        structure = (OneExponential if closed else LinearSums)(dim, terms)
        return Specification(rotated(structure, self.rotation), (block,), guess, rebuild)
