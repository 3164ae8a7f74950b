"""The skewed t copula (Demarta and McNeil, 2005), around any structure of correlations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array, Mask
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
    Noise,
    Part,
    Tails,
)
from bayescop.compiler.formula import evaluate, evaluate_several
from bayescop.compiler.normal import normal_score
from bayescop.compiler.student import student_logit_at
from bayescop.copulas.building_blocks.wrapper import DirectedWrapper, read_directions
from bayescop.copulas.elliptical.copula import EllipticalFactorCopula
from bayescop.copulas.elliptical.leaning import LEAST_NU, Leaning, Moments, RowStatistics, Shock
from bayescop.copulas.elliptical.margins import (
    skewed_logit,
    skewed_margin,
    student_margin,
)
from bayescop.copulas.elliptical.mixing import draw_precision, integrate_scale, skewed_moments
from bayescop.families.links.pair import Pair
from bayescop.families.multivariate.elliptical import Elliptical
from bayescop.families.student_t import StudentT

_SKEW = Parameter.plain("skew", Interval(-20, 20), lambda tau: 0 * tau)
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
        require_t_copula(copula, "Skewed")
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

        structure = SkewedT(t_structure(plain), directions)
        return Specification(structure, (*plain.blocks, skew), guess, rebuild)


def require_t_copula(copula: BaseCopula, wrapper: str) -> None:
    """Refuse any other, and one whose variables have no mean."""
    require_copula(copula)
    is_factor_t = isinstance(copula, EllipticalFactorCopula) and copula._student
    if not (is_factor_t or (isinstance(copula, StudentT) and copula._link.direction > 0)):
        raise TypeError(
            f"{wrapper} takes a t copula, such as StudentT(corr='estimate') or "
            f"EllipticalFactorCopula(nu=None), not {copula!r}."
        )
    nu: Any = copula.nu  # type: ignore[attr-defined]
    if isinstance(nu, np.ndarray):
        read_value(nu, "The nu of a skewed t copula", Interval(LEAST_NU))


def t_structure(plain: Specification) -> Elliptical:
    """That of a t copula, also of two variables."""
    whole: Any = plain.structure
    return Elliptical(whole.link) if isinstance(whole, Pair) else whole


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
class SkewedT(Leaning, DrawsGivenAny):
    """The shape is nu and the skew, and the shock is skew W."""

    #: For each variable, 1 if it leans with the skew, and -1 if against it.
    directions: tuple[float, ...]
    shape_arity = 2

    def cost(self, points: Array) -> float:
        return super().cost(points) + _TABLE_COST

    def leans(self, *shape: Array) -> Array:
        return np.array([self.directions])

    def margins(self, logits: Array, *shape: Array) -> Array:
        """Minus a variable has minus its skew."""
        margins = skewed_margin(self.leans() * logits, *shape)
        margins[0] *= self.leans()
        margins[:, 1] *= self.leans()
        return margins

    def logits_at(self, x: Array, *shape: Array) -> Array:
        return np.asarray(self.leans() * skewed_logit(self.leans() * x, *shape))

    def moments(self, statistics: RowStatistics, *shape: Array) -> Moments:
        nu, skew = shape
        scale = integrate_scale(nu, *statistics, skew)
        return Moments(*skewed_moments.py_func(scale, *statistics[2:], skew))  # type: ignore[attr-defined]

    def in_shock(self, in_leans: Array, in_skew: Array, in_tail: Array) -> list[Array]:
        return [in_skew]

    def shocks(self, w: Array, logits: Array, *shape: Array) -> Array:
        return np.asarray(shape[1] * w)

    def admissible(self, arguments: Arguments) -> Mask:
        return np.asarray(super().admissible(arguments) & _SKEW.range.contains(arguments[-1][:, 0]))

    def margin(self, columns: tuple[int, ...]) -> Part:
        part: Any = self.symmetric.margin(columns)
        skew = ArgumentIndex(len(part.argument_indices))
        structure = SkewedT(part.structure, tuple(self.directions[j] for j in columns))
        return Part(structure, columns, (*part.argument_indices, skew))

    @property
    def factor_columns(self) -> list[tuple[int, ...]]:
        return self.symmetric.factor_columns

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
        leaning = np.pad(self.directions, (0, factors.shape[1]))
        statistics = replace(self, symmetric=whole).statistics(*fill_gaps(x), own, leaning)[0]
        w = 1 / draw_precision(rng.random((len(x), 1)), nu, *statistics, skew)
        drawn = whole.complete_normal(rng, x - skew * w * leaning, own, np.sqrt(w))
        variables, own_factors = np.hsplit(drawn, [self.dim])
        variables = variables + skew * w * self.directions
        factors = evaluate(student_logit_at, own_factors, nu)
        return Completed(self.logits_at(variables, nu, skew), factors)
