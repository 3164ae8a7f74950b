"""The extreme-value limit with Pareto terms, as users write it."""

from typing import Any

import numpy as np

from bayescop.copulas.extreme.max_stable import ExtremeValueCopula
from bayescop.copulas.extreme.shocks import ROUNDING, Shocks
from bayescop.copulas.loadings import Given, Loadings, upward_loadings
from bayescop.core.axes import Axis
from bayescop.core.parameters import Interval, Parameter, Value, is_symbolic, namespace
from bayescop.core.specification import Evidence, Filling, Guess, Quantity, Specification, Unknown
from bayescop.kernels.formula import Array

_CLOSED_UNIT = Interval(0, 1, (True, True))
_RIVALS_PER_FACTOR = 6


class MarshallOlkinCopula(ExtremeValueCopula):
    """Variables struck by common shocks: the maxima of a `LinearFactorCopula` with Pareto terms.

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

    _name, _range = "theta", _CLOSED_UNIT
    theta: Value

    def __init__(
        self, theta: Any = None, factors: int | None = None, *, dim: int | None = None
    ) -> None:
        super().__init__(theta, factors, dim)
        if self.factors > 1 and self.theta is not None and not is_symbolic(self.theta):
            totals = self.theta.sum(axis=-1)
            if (bad := totals > 1 + ROUNDING).any():
                raise ValueError(
                    "Each variable's theta must sum to at most 1 over the factors, but that of "
                    f"variable {np.argwhere(bad)[0, -1]} sums to {totals[bad][0]:g}."
                )

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        dim = self._width(dim)
        shares = _Shares(dim, self.factors)
        block = shares if self.theta is None else Given(self._matrix(dim), dim, self.factors)

        def rebuild(filling: Filling | None) -> MarshallOlkinCopula:
            theta = None if filling is None else block.matrix(filling)
            return MarshallOlkinCopula(theta, self.factors, dim=dim)

        return Specification(Shocks(dim, self.factors), (block,), shares.guess, rebuild)


class _Shares(Loadings):
    """Each factor's share of what those before it leave of 1, which turns a simplex into a box."""

    def __init__(self, dim: int, factors: int) -> None:
        super().__init__(dim, factors)
        axis = Axis.of_loadings(dim, factors)
        self._unknown = Unknown(Parameter.plain("share", _CLOSED_UNIT), axis, axis.entries)
        self.unknowns = [self._unknown]

    def matrix(self, filling: Filling) -> Value:
        shares, left, columns = filling[self._unknown], 1, []
        for factor in range(self.arity):
            columns.append(left * shares[..., factor :: self.arity])
            left = left - columns[-1]
        return namespace(shares).stack(columns, axis=-1)

    def report(self, filling: Filling) -> dict[str, Quantity]:
        theta = self._whole(filling)
        shares = Quantity(filling[self._unknown], theta.axis, ~theta.estimated)
        return {"theta": theta, self._unknown.name: shares}

    def guess(self, evidence: Evidence) -> Guess:
        """Each factor starts from one variable's correlations; rivals choose other variables."""
        if self.dim * self.arity > (pairs := self.dim * (self.dim - 1) // 2):
            raise ValueError(
                f"The correlations of {pairs} pairs cannot give {self.dim * self.arity} thetas. "
                f"With factors={self.arity}, the data need at least {2 * self.arity + 1} columns."
            )
        loadings, advice = upward_loadings(evidence)
        likeness, rng, starts = (
            evidence.correlation.clip(0.02, 0.8) ** 2,
            np.random.default_rng(0),
            [],
        )
        for _ in range(1 + _RIVALS_PER_FACTOR * (self.arity - 1)):
            leaders = [rng.choice(self.dim, p=loadings / loadings.sum())]
            while len(leaders) < self.arity:
                unlike = 1e-3 + loadings * (0.64 - likeness[leaders].max(axis=0)) ** 4
                leaders.append(rng.choice(self.dim, p=unlike / unlike.sum()))
            split = likeness[:, leaders] * rng.uniform(0.8, 1.2, (self.dim, self.arity))
            starts.append(
                self._shares(loadings[:, None] * split / split.sum(axis=1, keepdims=True))
            )
        return Guess(starts[0], {}, advice, starts[1:], self._arranged)

    def _arranged(self, filling: Filling) -> dict[Unknown, Array]:
        theta = self.matrix(filling)
        return self._shares(theta[:, np.argsort(-theta.sum(axis=0))])

    def _shares(self, theta: Array) -> dict[Unknown, Array]:
        left = np.maximum(1 - np.cumsum(theta, axis=1) + theta, 1e-12)
        return {self._unknown: np.minimum(theta / left, 1).ravel()}
