"""Loadings of grouped variables (Krupskii and Joe, 2015, section 4).

Each structure is written with independent factors, so that the density costs the same as any other
with so many factors: in proportion to the number of variables.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from bayescop.arrays import Array, times
from bayescop.base.axes import Axis
from bayescop.base.parameters import Parameter, Value, namespace
from bayescop.base.specification import DataSummary, Guess, Quantity, Unknown, UnknownValues
from bayescop.copulas.building_blocks.groups import Groups, group_numbers
from bayescop.copulas.building_blocks.guesses import (
    correlation_between,
    loadings_within,
    partial_out,
    principal_loadings,
    turn,
)
from bayescop.copulas.building_blocks.loadings import Loadings
from bayescop.families.multivariate.correlation import PARTIAL, cholesky_factor, rough_partials
from bayescop.families.multivariate.elliptical import RHO, elliptical_tau

_STEP = 1e-6


class GroupedLoadings(Loadings):
    """Loadings whose unknowns are correlations of variables and factors."""

    def __init__(self, groups: Groups, prefix: str) -> None:
        super().__init__(len(groups.of_column), len(self.factor_labels(groups.labels)))
        self._members = groups.members
        self._numbers = np.array(group_numbers(self._members))
        self._variables = Axis.of_variables(range(self.dim))
        self._declare(groups, prefix)

    @staticmethod
    @abstractmethod
    def factor_labels(labels: Sequence[Any]) -> list[Any]:
        """Those of the independent factors, from the groups'."""

    @abstractmethod
    def _declare(self, groups: Groups, prefix: str) -> None:
        """Set the `unknowns`."""

    @abstractmethod
    def guess(self, data_summary: DataSummary) -> Guess:
        """Where estimation starts."""

    @property
    def strengths(self) -> dict[Unknown, Parameter]:
        return {unknown: unknown.parameter for unknown in self.unknowns}

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        report = {}
        for unknown in self.unknowns:
            if unknown.parameter is RHO:
                rho = unknown_values[unknown]
                estimated = np.ones(len(unknown.positions), bool)
                report[unknown.name] = Quantity(rho, unknown.axis, estimated)
                tau = elliptical_tau(rho)
                report[unknown.name_on(scale=True)] = Quantity(tau, unknown.axis, estimated)
        return report


def _correlations(axis: Axis, prefix: str) -> Unknown:
    return Unknown(RHO, axis, tuple(range(len(axis))), prefix)


def _start(unknown: Unknown, rho: Array, sets: Sequence[Sequence[int]]) -> tuple[Guess, Array]:
    """Each set's factor is turned towards its members, and the strongest is kept positive."""
    rho = rho.copy()
    positive = []
    for members in map(list, sets):
        rho[members], (strongest,) = turn(rho[members], np.zeros(len(members)))
        positive.append(members[strongest])
    return Guess({unknown: elliptical_tau(rho)}, {unknown: positive}, []), rho


class _BiFactor(GroupedLoadings):
    """A variable has a correlation with the common factor, and a partial one with its group's."""

    @staticmethod
    def factor_labels(labels: Sequence[Any]) -> list[Any]:
        return ["common", *labels]

    def _declare(self, groups: Groups, prefix: str) -> None:
        roles = "common_", "specific_"
        self.unknowns = [_correlations(self._variables, prefix + role) for role in roles]

    def matrix(self, unknown_values: UnknownValues) -> Value:
        common, specific = (unknown_values[unknown][..., None] for unknown in self.unknowns)
        factors = np.eye(self.arity)
        return common * factors[0] + specific * (1 - common**2) ** 0.5 * factors[1 + self._numbers]

    def pullback(
        self, unknown: Unknown, unknown_values: UnknownValues, partials: Mapping[int, Array]
    ) -> Array:
        common, specific = (unknown_values[own] for own in self.unknowns)
        rest = np.sqrt(1 - common**2)
        in_own = np.empty_like(partials[0])
        for factor, members in enumerate(self._members, 1):
            in_own[:, members] = partials[factor][:, members]
        if unknown is self.unknowns[0]:
            return np.asarray(partials[0] - in_own * specific * common / rest)
        return np.asarray(in_own * rest)

    def guess(self, data_summary: DataSummary) -> Guess:
        correlation = data_summary.correlation
        across = self._numbers[:, None] != self._numbers
        loadings = principal_loadings(correlation, across)
        common, loadings = _start(self.unknowns[0], loadings, [range(self.dim)])
        loadings = loadings_within(partial_out(correlation, loadings), self._members)
        return Guess.merged(common, _start(self.unknowns[1], loadings, self._members)[0])


class _OnGroupFactors(GroupedLoadings):
    """A variable loads on its group's factor alone. The second unknown joins those factors."""

    @abstractmethod
    def _of_group_factors(self, between: Value) -> Value:
        """Their loadings on the independent factors, as (..., groups, factors)."""

    @abstractmethod
    def _guess_between(self, correlation: Array) -> Guess:
        """From their rough correlations."""

    def matrix(self, unknown_values: UnknownValues) -> Value:
        within, between = (unknown_values[unknown] for unknown in self.unknowns)
        return within[..., None] * self._of_group_factors(between)[..., self._numbers, :]

    def pullback(
        self, unknown: Unknown, unknown_values: UnknownValues, partials: Mapping[int, Array]
    ) -> Array:
        within, between = (unknown_values[own] for own in self.unknowns)
        if unknown is self.unknowns[0]:
            slopes = self._of_group_factors(between)[..., self._numbers, :]
            return np.asarray(sum(partials[k] * slopes[..., k] for k in range(self.arity)))
        members = np.eye(len(self._members))[self._numbers]
        by_group = np.stack([partials[k] * within @ members for k in range(self.arity)], axis=-1)
        between = np.atleast_2d(between)[:, None]
        steps = _STEP * (1 - between**2) * np.eye(between.shape[2])
        above, below = (self._of_group_factors(between + side * steps) for side in (1, -1))
        slopes = (above - below).reshape(*steps.shape[:2], -1) / (2 * steps.sum(2, keepdims=True))
        return times(slopes, by_group.reshape(len(by_group), -1))

    def guess(self, data_summary: DataSummary) -> Guess:
        loadings = loadings_within(data_summary.correlation, self._members)
        within, loadings = _start(self.unknowns[0], loadings, self._members)
        across = correlation_between(data_summary.correlation, self._members, loadings)
        return Guess.merged(within, self._guess_between(across))


class _Nested(_OnGroupFactors):
    """Each group's factor has a correlation with one root."""

    @staticmethod
    def factor_labels(labels: Sequence[Any]) -> list[Any]:
        return ["common", *(f"{label} given common" for label in labels)]

    def _declare(self, groups: Groups, prefix: str) -> None:
        self.unknowns = [
            _correlations(self._variables, prefix + "within_"),
            _correlations(groups.axis(prefix), prefix + "between_"),
        ]

    def _of_group_factors(self, between: Value) -> Value:
        factors = np.eye(self.arity)
        rho = between[..., None]
        return rho * factors[0] + (1 - rho**2) ** 0.5 * factors[1:]

    def _guess_between(self, correlation: Array) -> Guess:
        loadings = principal_loadings(correlation)
        return _start(self.unknowns[1], loadings, [range(len(loadings))])[0]


class _Correlated(_OnGroupFactors):
    """The groups' factors have any correlation matrix."""

    @staticmethod
    def factor_labels(labels: Sequence[Any]) -> list[Any]:
        return [labels[0], *(f"{label} given those before" for label in labels[1:])]

    def _declare(self, groups: Groups, prefix: str) -> None:
        pairs = tuple(f"{first}-{second}" for first, second in combinations(groups.labels, 2))
        axis = Axis(prefix + "group_pair", pairs)
        self.unknowns = [
            _correlations(self._variables, prefix + "within_"),
            Unknown(PARTIAL, axis, tuple(range(len(pairs))), prefix + "between_"),
        ]

    def _of_group_factors(self, between: Value) -> Value:
        return cholesky_factor(between, self.arity)

    def _guess_between(self, correlation: Array) -> Guess:
        return Guess({self.unknowns[1]: rough_partials(correlation)}, {}, [])

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        unknown = self.unknowns[1]
        partials = unknown_values[unknown]
        root = self._of_group_factors(partials)
        first, second = np.triu_indices(self.arity, 1)
        corr = namespace(root).sum(root[..., first, :] * root[..., second, :], axis=-1)
        estimated = np.ones(len(first), bool)
        return super().report(unknown_values) | {
            unknown.prefix + "corr": Quantity(corr, unknown.axis, estimated),
            unknown.name: Quantity(partials, unknown.axis, ~estimated),
        }


NESTED = "nested"
STRUCTURES: dict[str, type[GroupedLoadings]] = {
    NESTED: _Nested,
    "correlated": _Correlated,
    "bi-factor": _BiFactor,
}
