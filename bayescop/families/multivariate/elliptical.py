"""Gaussian and t copulas in any dimension, exchangeable or with a whole correlation matrix."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import digamma, gammaln

from bayescop.arrays import Array, Mask, at_distinct, from_pairs, row_sums, times
from bayescop.base.conditional import (
    Completed,
    DrawsGivenAny,
    KnownValues,
)
from bayescop.base.mapping import Curve
from bayescop.base.parameters import (
    SIGNED_UNIT,
    Interval,
    Parameter,
    Scale,
    Value,
    namespace,
    show_value,
)
from bayescop.base.points import fill_gaps
from bayescop.base.specification import (
    DataSummary,
    Guess,
    ScalarBlock,
    Specification,
    UnknownValues,
)
from bayescop.base.structure import (
    ArgumentIndex,
    Arguments,
    Density,
    Part,
    Structure,
    Traits,
    exact_density,
    take_rows,
)
from bayescop.compiler.elementary import log_cosh
from bayescop.compiler.expression import Expr
from bayescop.compiler.formula import evaluate, evaluate_several, evaluate_with_partials
from bayescop.compiler.normal import normal_logit, normal_score
from bayescop.compiler.student import student_angle, student_logit
from bayescop.families.links.family import Family
from bayescop.families.links.link import Link
from bayescop.families.links.pair import OneFamily
from bayescop.families.multivariate import correlation
from bayescop.families.multivariate.corr_argument import (
    corr_block,
    corr_for_columns,
    read_corr,
    size_of,
)
from bayescop.families.multivariate.correlation import CorrelationSolution, Solution
from bayescop.families.multivariate.orthant import orthant


def elliptical_tau(rho: Value, *_: Value) -> Value:
    """Kendall's tau of any elliptical copula."""
    return 2 / math.pi * namespace(rho).arcsin(rho)


def _rho(tau: Value) -> Value:
    return namespace(tau).sin(math.pi / 2 * tau)


RHO = Parameter("rho", SIGNED_UNIT, Scale("tau", SIGNED_UNIT, elliptical_tau, _rho))


class EllipticalFamily(Family):
    """A family whose first parameter is rho, for which a matrix `corr` may stand in."""

    _reflects = _signed = True
    _tau = staticmethod(elliptical_tau)
    corr: Value

    def __init__(self, rho: Any, *others: Any, corr: Any, **options: Any) -> None:
        name = type(self).__name__
        if corr is not None:
            if rho is not None or options["tau"] is not None:
                raise ValueError(f"Give {name} one of rho, tau and corr, not several.")
            corr = read_corr(corr, f"{name}'s corr")
            size = size_of(corr)
            if size and options["dim"] not in (None, size):
                raise ValueError(f"{name}'s corr has {size} rows, but dim is {options['dim']}.")
            options["dim"] = size or options["dim"]
        super().__init__(rho, *others, **options)
        if corr is not None and any(isinstance(value, Curve) for value in self._values):
            raise ValueError(f"{name} cannot have both a matrix corr and a mapping.")
        self.__dict__["corr"] = corr

    def _shown(self) -> list[str]:
        if self.corr is None:
            return super()._shown()
        return [f"corr={show_value(self.corr)}", *super()._shown()]

    def _for_columns(self, names: pd.Index) -> Family:
        corr = corr_for_columns(self.corr, names)
        if corr is self.corr:
            return self
        other = copy.copy(self)
        other.__dict__.update(corr=corr, _dim=corr.dim)
        return other

    def _require_link(self) -> None:
        if self.corr is not None:
            raise ValueError(f"{self!r} has a matrix, so it cannot be a link; give it rho instead.")

    @classmethod
    def _parameters_in(cls, dim: int) -> tuple[Parameter, ...]:
        least = -1 / (dim - 1)
        scale = replace(RHO.scale, range=Interval(float(elliptical_tau(least)), 1))
        return (Parameter("rho", Interval(least, 1), scale), *cls._parameters[1:])

    @classmethod
    def _structure(cls, link: Link) -> Structure:
        return Elliptical(link)

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        if self.corr is None:
            return super()._specify(dim, prefix)
        link = self._link.in_dimension(dim or 2)
        if link.direction < 0:
            raise ValueError("A matrix corr takes no rotation; change the signs in it instead.")
        matrix = corr_block(self.corr, link.dim, prefix)
        others = [
            ScalarBlock(parameter, value, prefix)
            for parameter, value in zip(self._parameters[1:], self._values[1:], strict=True)
        ]

        def guess(data_summary: DataSummary) -> Guess:
            return Guess.merged(matrix.guess(data_summary), *(block.guess() for block in others))

        def rebuild(unknown_values: UnknownValues | None) -> Family:
            other = copy.copy(
                self._with([None, *(block.freeze(unknown_values) for block in others)])
            )
            other.__dict__.update(corr=matrix.freeze(unknown_values), _dim=link.dim)
            return other

        return Specification(
            Elliptical(link, exchangeable=False), (matrix, *others), guess, rebuild
        )


@dataclass(frozen=True)
class Elliptical(OneFamily, DrawsGivenAny):
    """The arguments are the correlations, as in `correlation`, and for t also nu."""

    exchangeable: bool = True

    def _traits(self) -> Traits:
        return replace(super()._traits(), takes_gaps=True)

    def _split(self, arguments: Arguments) -> tuple[Arguments, Arguments]:
        """The arguments that make up the correlation matrix, and nu if there is one."""
        return arguments[:1], arguments[1:]

    def _solve(self, own: Arguments, x: Array, present: Mask) -> Solution:
        return CorrelationSolution.of(own[0], x, present)

    def _valid(self, own: Arguments) -> Mask:
        return correlation.positive_definite(own[0], self.dim)

    def _correlations(self, own: Arguments) -> Array:
        return own[0]

    def _normals(self, rng: np.random.Generator, rows: int, own: Arguments) -> Array:
        return correlated_normals(rng, rows, own[0], self.dim)

    def margin(self, columns: tuple[int, ...]) -> Part:
        part = super().margin(columns)
        rho = ArgumentIndex(
            0, None if self.exchangeable else correlation.entries_of(columns, self.dim)
        )
        return part._replace(argument_indices=(rho, *part.argument_indices[1:]))

    def admissible(self, arguments: Arguments) -> Mask:
        own, nu = self._split(arguments)
        return self.link.admits([np.zeros(1), *nu]).reshape(-1) & self._valid(own)

    def pair_values(self, column: int, arguments: Arguments) -> Arguments:
        own, nu = self._split(arguments)
        rho = self._correlations(own)
        if rho.shape[1] > 1:
            rho = (from_pairs(rho, self.dim) - np.eye(self.dim))[:, column]
        return [rho, *nu]

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        own, nu = self._split(arguments)
        filled, present = fill_gaps(logits)
        solve = partial(self._solve, own)
        value, *partials = (
            _student(filled, present, solve, *nu) if nu else _normal(filled, present, solve)
        )
        return exact_density(value[:, 0], partials, wrt)

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        result = np.empty(len(logits))
        for row in range(len(logits)):
            own, nu = self._split(take_rows(arguments, [row]))
            rho = self._correlations(own)
            u = logits[row : row + 1].clip(-690, 690)
            with np.errstate(over="ignore", invalid="ignore"):
                x = np.sinh(evaluate(student_angle, u, *nu)) if nu else evaluate(normal_score, u)
                matrix = from_pairs(rho, self.dim)[0] * np.outer(sides, sides)
                result[row] = orthant(
                    np.where(u < 690, x, np.inf), matrix, *map(np.ndarray.item, nu)
                )
        return result

    def draw_unknown(self, rng: np.random.Generator, known: KnownValues, copies: int) -> Completed:
        _, arguments, points, factors = known.repeated(copies)
        whole, arguments = self.with_any_factors(arguments)
        own, nu = whole._split(arguments)
        logits = np.hstack([points, factors])
        filled, present = fill_gaps(logits)
        if nu:
            x = np.where(present, np.sinh(evaluate(student_angle, filled, *nu)), np.nan)
            form = 1 + row_sums(np.nan_to_num(x) * whole.solve_present(x, own))
            scale = np.sqrt(form / rng.chisquare(present.sum(axis=1)[:, None] + nu[0], form.shape))
            angles = np.arcsinh(whole.complete_normal(rng, x, own, scale))
            drawn = evaluate(student_logit, angles, *nu)
        else:
            x = np.where(present, evaluate(normal_score, filled), np.nan)
            drawn = evaluate(normal_logit, whole.complete_normal(rng, x, own))
        return Completed(*np.hsplit(np.where(present, filled, drawn), [self.dim]))

    def with_any_factors(self, arguments: Arguments) -> tuple["Elliptical", Arguments]:
        """`with_factors`, or itself if it has none."""
        return self.with_factors(arguments) if self.factor_columns else (self, arguments)  # type: ignore[return-value]

    def solve_present(self, x: Array, own: Arguments) -> Array:
        """inv(R) x, for the values of each row that are not NaN."""
        filled, present = fill_gaps(x)
        return self._solve(own, filled, present[:1] if (present == present[0]).all() else present).y

    def complete_normal(
        self, rng: np.random.Generator, x: Array, own: Arguments, scale: Array | float = 1
    ) -> Array:
        """Draw the gaps of correlated normals: a free draw, plus its errors' regression."""
        free = scale * self._normals(rng, len(x), own)
        return free + self._times_matrix(own, self.solve_present(x - free, own))

    def _times_matrix(self, own: Arguments, y: Array) -> Array:
        return times(from_pairs(own[0], self.dim), y)

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        x = self._variables(rng, rows, arguments)
        nu = self._split(arguments)[1]
        return evaluate(student_logit, np.arcsinh(x), *nu) if nu else evaluate(normal_logit, x)

    def simulate_order(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        varies_by_row = any(len(nu) > 1 for nu in self._split(arguments)[1])
        return (self.simulate if varies_by_row else self._variables)(rng, rows, arguments)

    def _variables(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        """Normal ones, or t variables over the root of nu."""
        own, nu = self._split(arguments)
        x = self._normals(rng, rows, own)
        return x / np.sqrt(rng.chisquare(nu[0], size=(rows, 1)) + 1e-300) if nu else x


def correlated_normals(rng: np.random.Generator, rows: int, rho: Array, dim: int) -> Array:
    """Standard normal vectors with the correlations of an argument."""
    z = rng.standard_normal((rows, dim))
    if rho.shape[1] == 1:
        mean = z.mean(axis=1, keepdims=True)
        return np.asarray(np.sqrt(1 - rho) * (z - mean) + np.sqrt(1 + (dim - 1) * rho) * mean)
    return np.einsum("...ij,...j->...i", np.linalg.cholesky(from_pairs(rho, dim)), z)


Solver = Callable[[Array, Mask], Solution]


def normal_scores(logits: Array) -> Array:
    """With their slopes. They are most of a density's cost, and stay the same throughout a fit."""
    return _normal_scores(logits.tobytes(), logits.shape)


@lru_cache(maxsize=1)
def _normal_scores(logits: bytes, shape: tuple[int, ...]) -> Array:
    return evaluate_with_partials(normal_score, [np.frombuffer(logits).reshape(shape)], (0,))


def _normal(logits: Array, present: Mask, solve: Solver) -> list[Array]:
    """The log-density, and its derivatives in the logits and in the matrix's arguments."""
    x, slope = normal_scores(logits) * present
    solved = solve(x, present)
    value = (row_sums(x * (x - solved.y)) - solved.log_det) / 2
    return [value, (x - solved.y) * slope, *solved.slopes(1)]


def _student(logits: Array, present: Mask, solve: Solver, nu: Array) -> list[Array]:
    """The same, and in nu. Rows are scaled by their largest angle, lest they overflow."""
    dim = present.sum(axis=1, keepdims=True)
    terms = at_distinct(lambda *x: evaluate_several(_angle_and_log_cosh, x, (0, 1)), logits, nu)
    (angle, *angle_slopes), (log_coshes, *log_cosh_slopes) = terms * present
    top = abs(angle).max(axis=1, keepdims=True)
    rising = np.exp(angle - top) / 2
    falling = np.exp(-angle - top) / 2
    solved = solve(rising - falling, present)
    form = np.exp(-2 * top) + row_sums((rising - falling) * solved.y)
    log_form = np.log(form) + 2 * top
    log_coshes = row_sums(log_coshes)
    constant, its_slope = (
        f((nu + dim) / 2) + (dim - 1) * f(nu / 2) - dim * f((nu + 1) / 2)
        for f in (gammaln, digamma)
    )
    value = constant + (nu + 1) * log_coshes - (solved.log_det + (nu + dim) * log_form) / 2
    in_angle = -(nu + dim) / form * solved.y * (rising + falling)
    in_logits, through_margins = (nu + 1) * log_cosh_slopes + in_angle * angle_slopes
    in_nu = (its_slope - log_form) / 2 + log_coshes + row_sums(through_margins)
    return [value, in_logits, *solved.slopes((nu + dim) / form), in_nu]


def _angle_and_log_cosh(logit: Expr, nu: Expr) -> tuple[Expr, Expr]:
    angle = student_angle(logit, nu)
    return angle, log_cosh(angle)
