"""The extreme-value limit with Pareto terms, as users write it."""

from typing import Any

import numpy as np

from bayescop.arrays import Array
from bayescop.base.axes import Axis
from bayescop.base.parameters import Interval, Parameter, Value, is_symbolic, namespace
from bayescop.base.specification import (
    DataSummary,
    Guess,
    Quantity,
    Specification,
    Unknown,
    UnknownValues,
)
from bayescop.copulas.building_blocks.loadings import FixedLoadings, Loadings, upward_loadings
from bayescop.copulas.extreme.max_stable import ExtremeValueCopula
from bayescop.copulas.marshall_olkin.structure import ROUNDING, MarshallOlkin

_CLOSED_UNIT = Interval(0, 1, (True, True))
_STARTS_PER_FACTOR = 6


class MarshallOlkinCopula(ExtremeValueCopula):
    """Variables struck by common shocks: the maxima of a `LinearFactorCopula` with Pareto terms.

    On the unit cube, with a factor s for each common shock::

        C(u) = prod_j u_j^(1 - sum_s theta_js) prod_s min_j u_j^theta_js

    See Krupskii and Genton (2018), Proposition 7.

    It has no density, and is fitted through Spearman's rho. Estimated factors are ordered by the
    sum of their thetas, largest first.

    Parameters
    ----------
    theta
        The share of each variable's extremes that each factor causes: one per variable, or a matrix
        of (variables, factors). A variable's thetas sum to at most 1.
    factors
        The number of factors to estimate.
    dim
        The number of variables, if `theta` does not give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.MarshallOlkinCopula([0.3, 0.5, 0.7, 0.9]).rvs(20_000, random_state=1)
    >>> bc.fit(bc.MarshallOlkinCopula(), u, "wls").params["theta"].values.round(1).T
    array([[0.3, 0.5, 0.7, 0.9]])
    """

    _name = "theta"
    _range = _CLOSED_UNIT
    theta: Value

    def __init__(
        self, theta: Any = None, factors: int | None = None, *, dim: int | None = None
    ) -> None:
        super().__init__(theta, factors, dim)
        if self.factors > 1 and self.theta is not None and not is_symbolic(self.theta):
            totals = self.theta.sum(axis=-1)
            bad = totals > 1 + ROUNDING
            if bad.any():
                raise ValueError(
                    "Each variable's theta must sum to at most 1 over the factors, but that of "
                    f"variable {np.argwhere(bad)[0, -1]} sums to {totals[bad][0]:g}."
                )

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        dim = self._width(dim)
        shares = _Shares(dim, self.factors)
        block = (
            shares if self.theta is None else FixedLoadings(self._matrix(dim), dim, self.factors)
        )

        def rebuild(unknown_values: UnknownValues | None) -> MarshallOlkinCopula:
            theta = None if unknown_values is None else block.matrix(unknown_values)
            return MarshallOlkinCopula(theta, self.factors, dim=dim)

        return Specification(MarshallOlkin(dim, self.factors), (block,), shares.guess, rebuild)


class _Shares(Loadings):
    """Each factor's share of what those before it leave of 1, which turns a simplex into a box."""

    def __init__(self, dim: int, factors: int) -> None:
        super().__init__(dim, factors)
        axis = Axis.of_loadings(dim, factors)
        self._unknown = Unknown(Parameter.plain("share", _CLOSED_UNIT), axis, axis.entries)
        self.unknowns = [self._unknown]

    def matrix(self, unknown_values: UnknownValues) -> Value:
        shares = unknown_values[self._unknown]
        left = 1
        columns = []
        for factor in range(self.arity):
            columns.append(left * shares[..., factor :: self.arity])
            left = left - columns[-1]
        return namespace(shares).stack(columns, axis=-1)

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        theta = self._whole(unknown_values)
        shares = Quantity(unknown_values[self._unknown], theta.axis, ~theta.estimated)
        return {"theta": theta, self._unknown.name: shares}

    def guess(self, data_summary: DataSummary) -> Guess:
        """Each factor starts from one variable's correlations; other starts take others."""
        pairs = self.dim * (self.dim - 1) // 2
        if self.dim * self.arity > pairs:
            raise ValueError(
                f"The correlations of {pairs} pairs cannot give {self.dim * self.arity} thetas. "
                f"With factors={self.arity}, the data need at least {2 * self.arity + 1} columns."
            )
        loadings, advice = upward_loadings(data_summary)
        likeness = data_summary.correlation.clip(0.02, 0.8) ** 2
        rng = np.random.default_rng(0)
        starts = []
        for _ in range(1 + _STARTS_PER_FACTOR * (self.arity - 1)):
            leaders = [rng.choice(self.dim, p=loadings / loadings.sum())]
            while len(leaders) < self.arity:
                unlike = 1e-3 + loadings * (0.64 - likeness[leaders].max(axis=0)) ** 4
                leaders.append(rng.choice(self.dim, p=unlike / unlike.sum()))
            split = likeness[:, leaders] * rng.uniform(0.8, 1.2, (self.dim, self.arity))
            starts.append(
                self._shares(loadings[:, None] * split / split.sum(axis=1, keepdims=True))
            )
        return Guess(starts[0], {}, advice, starts[1:], self._arranged)

    def _arranged(self, unknown_values: UnknownValues) -> dict[Unknown, Array]:
        theta = self.matrix(unknown_values)
        return self._shares(theta[:, np.argsort(-theta.sum(axis=0))])

    def _shares(self, theta: Array) -> dict[Unknown, Array]:
        left = np.maximum(1 - np.cumsum(theta, axis=1) + theta, 1e-12)
        return {self._unknown: np.minimum(theta / left, 1).ravel()}
