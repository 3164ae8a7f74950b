"""The structure of a t copula beneath a common shock."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array, Mask
from bayescop.base.conditional import FactorByFactor, GivenFactor, KnownValues
from bayescop.base.parameters import Interval, Parameter
from bayescop.base.points import fill_gaps
from bayescop.base.structure import ArgumentIndex, Arguments, Noise, Part, Tails, argument_indices
from bayescop.compiler.formula import evaluate
from bayescop.compiler.normal import normal_score
from bayescop.compiler.student import student_logit_at
from bayescop.copulas.elliptical.leaning import Leaning, Moments, RowStatistics
from bayescop.copulas.elliptical.margins import margins_at
from bayescop.copulas.elliptical.shock_law import components, draw_shock, integrate_shock
from bayescop.copulas.elliptical.shock_margins import tables
from bayescop.quadrature.nodes import PosteriorRule
from bayescop.quadrature.sobol import widened

SKEW = Parameter.plain("skew", Interval(-1, 1), lambda tau: 0 * tau)
TAIL = Parameter.plain("tail", Interval(0, 0.5, (True, False)), lambda tau: 0 * tau + 0.05)
#: The work of tabulating one margin, and of one row's integral, as in `Structure.cost`.
_TABLE_COST = 50_000
_ROW_COST = 400
_OF_SHOCK = np.full((1, 1), np.inf), np.ones((1, 1))


@dataclass(frozen=True)
class ShockedT(Leaning, FactorByFactor):
    """The shape is nu, the leans, and the shock's skew and tail. It is the first factor."""

    shape_arity = 4

    def cost(self, points: Array) -> float:
        return 2 * super().cost(points) + _TABLE_COST * self.dim + _ROW_COST * len(points)

    def leans(self, *shape: Array) -> Array:
        return shape[1]

    def margins(self, logits: Array, *shape: Array) -> Array:
        if all(len(argument) == 1 for argument in shape):
            return next(tables(*shape))[1].quantiles(logits)
        found = np.empty((2, 6, *logits.shape))
        for rows, table in tables(*shape):
            found[:, :, rows] = table.quantiles(logits[rows])
        return found

    def logits_at(self, x: Array, *shape: Array) -> Array:
        logits = np.empty_like(x)
        for rows, table in tables(*shape):
            logits[rows] = table.logits_at(x[rows])
        return logits

    def moments(self, statistics: RowStatistics, *shape: Array) -> Moments:
        return Moments(*integrate_shock([shape[0], *statistics], laws_of(shape)))

    def in_shock(self, in_leans: Array, in_skew: Array, in_tail: Array) -> list[Array]:
        return [in_leans, in_skew, in_tail]

    def shocks(self, w: Array, logits: Array, *shape: Array) -> Array:
        return np.asarray(self.margins(logits, *_OF_SHOCK, *shape[2:])[0, 0])

    def _mixing(self, points: Array, width: float, *shape: Array) -> tuple[Array, Array, Array]:
        logits, of_shock = widened(points[:, -1], width)
        w, shocks, of_scale = super()._mixing(np.c_[points[:, 0], logits], width**0.5, *shape)
        return w, shocks, of_scale + of_shock

    def admissible(self, arguments: Arguments) -> Mask:
        leans, skew, tail = arguments[-3:]
        valid = SKEW.range.contains(skew[:, 0]) & TAIL.range.contains(tail[:, 0])
        return np.asarray(super().admissible(arguments) & valid & np.isfinite(leans).all(axis=1))

    def margin(self, columns: tuple[int, ...]) -> Part:
        part: Any = self.symmetric.margin(columns)
        count = len(part.argument_indices)
        of_shock = ArgumentIndex(count, columns), *argument_indices(2, first=count + 1)
        return Part(ShockedT(part.structure), columns, (*part.argument_indices, *of_shock))

    @property
    def factor_columns(self) -> list[tuple[int, ...]]:
        return [tuple(range(self.dim)), *self.symmetric.factor_columns]

    def factor_posterior(self, logits: Array, arguments: Arguments) -> PosteriorRule:
        of_matrix, shape = self.split(arguments)
        filled, present = fill_gaps(logits)
        x = self.margins(filled, *shape)[0, 0] * present
        inputs = [shape[0], *self.statistics(x, present, of_matrix, shape[1])[0]]
        size, laws = (len(x), 1), laws_of(shape)

        def draws(order: int, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
            assert rng
            noises = ((rng.random(size), rng.standard_normal(size)) for _ in range(order))
            shocks = (draw_shock(*noise, inputs, laws) for noise in noises)
            drawn = np.hstack([self.logits_at(f, *_OF_SHOCK, *shape[2:]) for f in shocks])
            return drawn.T[None], np.full(drawn.T.shape, 1 / order)

        return draws

    def given_first_factor(self, known: KnownValues, v: Array) -> GivenFactor:
        of_matrix, shape = self.split(known.arguments)
        nu = shape[0]
        filled, present = fill_gaps(known.points)
        x, log_margins = self.margins(filled, *shape)[:, 0]
        shifts = shape[1] * self.shocks(nu, v[:, None], *shape)
        rest = evaluate(student_logit_at, x - shifts, nu)
        value = ((margins_at(rest, nu)[1, 0] - log_margins) * present).sum(axis=1)
        points = np.where(present, rest, np.nan)
        return GivenFactor(
            value,
            KnownValues(self.symmetric, [*of_matrix, nu], points, known.factors[:, 1:]),
            lambda logits: self.logits_at(margins_at(logits, nu)[0, 0] + shifts, *shape),
        )

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        of_matrix, shape = self.split(arguments)
        nu, lean = shape[0], shape[1][:, [column]]
        x = self.margins(u, nu, lean, *shape[2:])[0, 0]
        inputs = [nu, np.ones((1, 1)), 0 * x, lean**2 + 1e-300, x * lean / (lean**2 + 1e-300)]
        inputs[2] = (x - inputs[4] * lean) ** 2
        draws = expit(next(noise)), evaluate(normal_score, next(noise))
        shocks = draw_shock(*draws, inputs, laws_of(shape))
        rest = evaluate(student_logit_at, x - lean * shocks, nu)
        beside = self.symmetric.partners(column, rest, noise, [*of_matrix, nu])
        others = self.logits_at(margins_at(beside, nu)[0, 0] + shape[1] * shocks, *shape)
        return np.where(np.arange(self.dim) == column, u, others)

    def tail_dependence(self, arguments: Arguments) -> Tails:
        """In the limit, the t variables' tails are the heavier."""
        return self.symmetric.tail_dependence(arguments[:-3])


def laws_of(shape: Arguments) -> Array:
    """The shock's `components`, for each row or for all."""
    return components(shape[2][:, 0], shape[3][:, 0])
