"""The skewed t copula (Demarta and McNeil, 2005), around any structure of correlations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, gammainccinv, gammaincinv

from bayescop.arrays import Array, Mask, from_pairs, row_sums
from bayescop.base.conditional import (
    Completed,
    DrawsGivenAny,
    KnownValues,
)
from bayescop.base.copula import BaseCopula, require_copula
from bayescop.base.parameters import Interval, Parameter, Value, read_value, show_value
from bayescop.base.points import fill_gaps
from bayescop.base.specification import (
    Block,
    DataSummary,
    Guess,
    ScalarBlock,
    Specification,
    Unknown,
    UnknownValues,
)
from bayescop.base.structure import (
    ArgumentIndex,
    Arguments,
    Density,
    Noise,
    Part,
    Tails,
    Traits,
    take_rows,
)
from bayescop.compiler.formula import evaluate, evaluate_several
from bayescop.compiler.normal import normal_score
from bayescop.compiler.student import student_logit_at
from bayescop.copulas.building_blocks.wrapper import DirectedWrapper, read_directions
from bayescop.copulas.elliptical.copula import EllipticalFactorCopula
from bayescop.copulas.elliptical.leaning import Shock
from bayescop.copulas.elliptical.margins import (
    DEPTH,
    LOG_ROOT_TWO_PI,
    skewed_logit,
    skewed_margin,
    student_margin,
)
from bayescop.copulas.elliptical.mixing import draw_precision, integrate_scale, scale_constant
from bayescop.families.links.pair import Pair
from bayescop.families.multivariate import orthant
from bayescop.families.multivariate.elliptical import Elliptical
from bayescop.families.student_t import StudentT
from bayescop.quadrature.sobol import sobol_logits, widened

_SKEW = Parameter.plain("skew", Interval(-20, 20), lambda tau: 0 * tau)
_LEAST_NU = 1
#: The work of tabulating the margin, as in `Structure.cost`.
_TABLE_COST = 500_000


class Skewed(DirectedWrapper):
    """A t copula with lopsided tails: its wild rows also lean to one side.

    It is the copula, on the unit cube, of::

        X_j = d_j skew W + sqrt(W) Z_j,   nu / W ~ ChiSquared(nu),   nu > 1

    The normals Z have the correlations of the t copula. See Demarta and McNeil (2005). A negative
    skew makes joint lows likelier than joint highs. In the limit, the tail that it leans to has the
    dependence coefficient 1, and the other has 0. A variable with the direction d_j = -1 leans the
    other way, as the VIX does beside stocks.

    Parameters
    ----------
    copula
        A `StudentT`, or an `EllipticalFactorCopula` with a `nu`.
    skew
        Between -20 and 20; 0 gives the t copula itself.
    directions
        1 or -1 for each variable, or one for all. By default a fit gives -1 to the columns that
        move against most others, so that a column's sign changes nothing. Without data they are 1.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.Skewed(bc.EllipticalFactorCopula(0.6, nu=8, dim=6), -0.5).rvs(3000, random_state=1)
    >>> fit = bc.fit(bc.Skewed(bc.EllipticalFactorCopula(nu=None)), u, "mpl")
    >>> print(fit.params["skew"].values.round(1))
    -0.5
    """

    skew: Value

    def __init__(self, copula: BaseCopula, skew: Any = None, *, directions: Any = None) -> None:
        require_copula(copula)
        is_factor_t = isinstance(copula, EllipticalFactorCopula) and copula._student
        if not (is_factor_t or (isinstance(copula, StudentT) and copula._link.direction > 0)):
            raise TypeError(
                "Skewed takes a t copula, such as StudentT(corr='estimate') or "
                f"EllipticalFactorCopula(nu=None), not {copula!r}."
            )
        nu: Any = copula.nu  # type: ignore[attr-defined]
        if isinstance(nu, np.ndarray):
            read_value(nu, "The nu of a skewed t copula", Interval(_LEAST_NU))
        checked = None if skew is None else read_value(skew, "skew", _SKEW.range)
        self.__dict__.update(copula=copula, skew=checked, directions=read_directions(directions))

    def __repr__(self) -> str:
        skew = "" if self.skew is None else f", skew={show_value(self.skew)}"
        ways = "" if self.directions is None else f", directions={show_value(self.directions)}"
        return f"Skewed({self.copula!r}{skew}{ways})"

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        plain = self.copula._specify(dim, prefix)
        directions = self._each_direction(plain.structure.dim)
        skew = _Skew(self.skew, prefix, plain.blocks, directions)

        def guess(data_summary: DataSummary) -> Guess:
            return Guess.merged(plain.guess(data_summary), skew.guess())

        def rebuild(unknown_values: UnknownValues | None) -> Skewed:
            return self._with(
                copula=plain.rebuild(unknown_values), skew=skew.freeze(unknown_values)
            )

        whole: Any = plain.structure
        structure = SkewedT(
            Elliptical(whole.link) if isinstance(whole, Pair) else whole, directions
        )
        return Specification(structure, (*plain.blocks, skew), guess, rebuild)


class _Skew(ScalarBlock, Shock):
    """The shock is skew W. Given a row's scale, its variance is about 2 skew^2 / nu."""

    def __init__(
        self, skew: Value, prefix: str, beneath: tuple[Block, ...], directions: tuple[float, ...]
    ) -> None:
        super().__init__(_SKEW, skew, prefix)
        self.beneath = beneath
        self._directions = np.array(directions)

    @property
    def loading_unknowns(self) -> list[Unknown]:
        return [*self.beneath[-1].unknowns, *self.unknowns]

    def loadings(self, unknown_values: UnknownValues) -> Array:
        nu, skew = (block.arguments(unknown_values)[-1] for block in (self.beneath[-1], self))
        return np.asarray(self._directions * skew / np.sqrt(nu / 2 + skew**2))


@dataclass(frozen=True)
class SkewedT(DrawsGivenAny):
    """The arguments are those of the `symmetric` t copula, which end in nu, and then the skew."""

    symmetric: Elliptical
    #: For each variable, 1 if it leans with the skew, and -1 if against it.
    directions: tuple[float, ...]

    @property
    def dim(self) -> int:
        return self.symmetric.dim

    def _traits(self) -> Traits:
        return Traits(takes_gaps=True, entry_cost=30)

    def cost(self, points: Array) -> float:
        return super().cost(points) + _TABLE_COST

    def margins(self, logits: Array, nu: Array, skew: Array) -> Array:
        """`skewed_margin` in each variable's direction: minus a variable has minus its skew."""
        directions = np.array(self.directions)
        margins = skewed_margin(directions * logits, nu, skew)
        margins[0] *= directions
        margins[:, 1] *= directions
        return margins

    def logits_at(self, x: Array, nu: Array, skew: Array) -> Array:
        """The inverse of `margins`."""
        directions = np.array(self.directions)
        return directions * skewed_logit(directions * x, nu, skew)

    def admissible(self, arguments: Arguments) -> Mask:
        *_, nu, skew = arguments
        valid = (nu[:, 0] > _LEAST_NU) & _SKEW.range.contains(skew[:, 0])
        return np.asarray(valid & self.symmetric.admissible(arguments[:-1]))

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        *own, nu, skew = arguments
        filled, present = fill_gaps(logits)
        (x, *x_slopes), (log_margin, *margin_slopes) = self.margins(filled, nu, skew) * present
        count = present.sum(axis=1, keepdims=True)
        rows = max(len(matrix) for matrix in (present, *own))
        leaning = np.array(self.directions) * present
        ones = self.symmetric._solve(own, np.ones((rows, 1)) * leaning, present)
        precision = np.maximum(row_sums(leaning * ones.y), 1e-300)
        mean = row_sums(x * ones.y) / precision
        rest = x - mean * leaning
        form = row_sums(rest * self.symmetric._solve(own, rest, present).y)
        scale = integrate_scale(nu, count.astype(float), form, precision, mean, skew)
        constant, its_slope = scale_constant(nu)
        value = scale.log_integral + constant - count * LOG_ROOT_TWO_PI - ones.log_det / 2
        value = (value - row_sums(log_margin))[:, 0]
        unresolved = np.asarray((abs(filled) > DEPTH).any(axis=1))
        if not wrt:
            return Density(value, [], unresolved)

        # The mean of S (x - skew W)(x - skew W)' is a sum of two outer products.
        centred = self.symmetric._solve(own, x - leaning * skew / scale.precision, present)
        spread = skew**2 * (scale.variance - 1 / scale.precision)
        slopes = centred.slopes(scale.precision), ones.slopes(spread), ones.slopes(0)
        in_own = [a + b - c for a, b, c in zip(*slopes, strict=True)]
        in_logits, in_nu, in_skew = -scale.precision * centred.y * x_slopes - margin_slopes
        in_nu = row_sums(in_nu) + its_slope + (scale.log_precision - scale.precision) / 2
        in_skew = row_sums(in_skew) + precision * (mean - skew * scale.variance)
        partials = [in_logits, *in_own, in_nu, in_skew]
        return Density(value, [partials[number] for number in wrt], unresolved)

    def margin(self, columns: tuple[int, ...]) -> Part:
        part: Any = self.symmetric.margin(columns)
        skew = ArgumentIndex(len(part.argument_indices))
        structure = SkewedT(part.structure, tuple(self.directions[j] for j in columns))
        return Part(structure, columns, (*part.argument_indices, skew))

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        result = np.empty(len(logits))
        for row, u in enumerate(logits):
            *own, nu, skew = take_rows(arguments, [row])
            bounded = np.isfinite(u)
            at = sides * np.where(bounded, u, 0)
            x = self.margins(at[None], nu, skew)[0, 0]
            points = sobol_logits(orthant.POINTS, 1 + bounded.sum())[:, 0]
            t, log_weights = widened(points, 1 + abs(at).max() / 2)
            tail = expit(-abs(t).clip(max=100))
            half = nu.item() / 2
            w = half / np.where(t < 0, gammaincinv(half, tail), gammainccinv(half, tail))[:, None]
            shifts = skew * w * self.directions
            limits = np.where(bounded, sides * (x - shifts) / np.sqrt(w), np.inf)
            matrix = from_pairs(self.symmetric._correlations(own), self.dim)[0]
            result[row] = orthant.orthant(
                limits, matrix * np.outer(sides, sides), None, log_weights
            )
        return result

    @property
    def factor_columns(self) -> list[tuple[int, ...]]:
        return self.symmetric.factor_columns

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        return self.logits_at(self._variables(rng, rows, arguments), *arguments[-2:])

    def simulate_order(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        varies_by_row = any(len(argument) > 1 for argument in arguments[-2:])
        return (self.simulate if varies_by_row else self._variables)(rng, rows, arguments)

    def _variables(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        *own, nu, skew = arguments
        normals = self.symmetric._normals(rng, rows, own)
        w = nu / rng.chisquare(nu, (rows, 1))
        return np.asarray(skew * w * self.directions + np.sqrt(w) * normals)

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        nu, skew = arguments[-2:]
        direction = self.directions[column]
        x = skewed_margin(direction * u, nu, skew)[0, 0]
        one = np.ones((1, 1))
        w = 1 / draw_precision(expit(next(noise)), nu, one, 0 * one, one, x, skew)
        rho = self.symmetric.pair_values(column, arguments[:-1])[0] + np.zeros(self.dim)
        shared = rho * direction * (x - skew * w)
        own = np.sqrt(w * (1 - rho**2)) * evaluate(normal_score, next(noise))
        others = self.logits_at(skew * w * self.directions + shared + own, nu, skew)
        return np.where(np.arange(self.dim) == column, u, others)

    def tail_dependence(self, arguments: Arguments) -> Tails:
        """Banachewicz and van der Vaart (2008)."""
        skew = arguments[-1].item()
        if not skew:
            return self.symmetric.tail_dependence(arguments[:-1])
        leans_to = (side * skew * np.array(self.directions) > 0 for side in (-1, 1))
        return Tails(*(np.maximum(np.eye(self.dim), np.outer(leans, leans)) for leans in leans_to))

    def draw_unknown(self, rng: np.random.Generator, known: KnownValues, copies: int) -> Completed:
        """Draw the gaps among variables and factors. A factor is sqrt(W) Z, which is t."""
        _, arguments, logits, factors = known.repeated(copies)
        nu, skew = arguments[-2:]
        whole, (*own, _) = self.symmetric.with_any_factors(arguments[:-1])
        x = np.hstack(
            [
                self.margins(np.nan_to_num(logits), nu, skew)[0, 0] + 0 * logits,
                evaluate_several(student_margin, [np.nan_to_num(factors), nu], ())[0, 0]
                + 0 * factors,
            ]
        )
        leaning = np.pad(self.directions, (0, factors.shape[1])) + 0 * x
        weights = whole.solve_present(leaning, own)
        precision = np.maximum(np.nansum(weights * leaning, axis=1, keepdims=True), 1e-300)
        mean = np.nansum(weights * x, axis=1, keepdims=True) / precision
        rest = x - mean * leaning
        form = np.nansum(rest * whole.solve_present(rest, own), axis=1, keepdims=True)
        count = (~np.isnan(x)).sum(axis=1, keepdims=True)
        w = 1 / draw_precision(rng.random(mean.shape), nu, count, form, precision, mean, skew)
        drawn = whole.complete_normal(rng, x - skew * w * leaning, own, np.sqrt(w))
        variables, own_factors = np.hsplit(drawn, [self.dim])
        variables = variables + skew * w * self.directions
        factors = evaluate(student_logit_at, own_factors, nu)
        return Completed(self.logits_at(variables, nu, skew), factors)
