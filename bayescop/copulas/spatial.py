"""The factor copula for replicated spatial data of Krupskii, Huser and Genton (2018).

It is the copula of W = Z + E, with Z correlated normals and E one exponential variable.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_expit, log_ndtr, ndtr, ndtri_exp

from bayescop.arrays import Array, Mask, from_pairs, row_sums
from bayescop.base.copula import BaseCopula
from bayescop.base.parameters import (
    Interval,
    Parameter,
    Scale,
    Value,
    last_length,
    read_value,
    show_value,
)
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
    Noise,
    Part,
    Structure,
    Tails,
    exact_density,
    take_rows,
)
from bayescop.compiler.elementary import TINY, log_add_exp, newton, softplus
from bayescop.compiler.expression import Expr, expm1, log
from bayescop.compiler.formula import evaluate, evaluate_several
from bayescop.compiler.normal import normal_logit, normal_score
from bayescop.copulas.building_blocks.survival import read_rotation, rotated
from bayescop.families.multivariate import correlation, orthant
from bayescop.families.multivariate.correlation import CorrelationSolution
from bayescop.families.multivariate.elliptical import correlated_normals
from bayescop.quadrature.sobol import sobol_logits, widened

#: The rate is estimated as the factor's share of the variance of W.
_RATE = Parameter(
    "rate",
    Interval(0),
    Scale(
        "factor_share", Interval(0, 1), lambda rate: 1 / (1 + rate**2), lambda x: (1 / x - 1) ** 0.5
    ),
)


class SpatialFactorCopula(BaseCopula):
    """Correlated normals plus one common exponential factor: dependent in the upper tail only.

    It is the copula, on the unit cube, of::

        W_j = Z_j + E,   Z ~ Normal(0, corr),   E ~ Exponential(rate),   rate > 0

    See Krupskii, Huser and Genton (2018).

    Parameters
    ----------
    corr
        The normals' correlation matrix, such as one made from the distances between sites. If it
        is left out, every entry is estimated.
    rate
        The factor's rate. The lower it is, the stronger the dependence.
    rotation
        0, or 180 for the copula of 1 - U, which is dependent in the lower tail, as returns are.

    Examples
    --------
    >>> import bayescop as bc, numpy as np
    >>> from scipy.spatial.distance import cdist
    >>> sites = [[0, 0], [1, 0], [0, 3]]
    >>> copula = bc.SpatialFactorCopula(np.exp(-cdist(sites, sites) / 2), rate=1.5)
    >>> copula.tail_dependence().upper[0].round(2)
    array([1.  , 0.51, 0.35])
    """

    corr: Value
    rate: Value
    rotation: int = 0

    def __init__(self, corr: Any = None, rate: Any = None, *, rotation: int = 0) -> None:
        self.__dict__.update(
            corr=None if corr is None else correlation.read_correlation(corr, "corr"),
            rate=None if rate is None else read_value(rate, "rate", _RATE.range),
            rotation=read_rotation(rotation),
        )

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        return None if self.corr is None else last_length(self.corr)

    def __repr__(self) -> str:
        given = {"corr": self.corr, "rate": self.rate}
        shown = [f"{name}={show_value(x)}" for name, x in given.items() if x is not None]
        if self.rotation:
            shown.append("rotation=180")
        return f"SpatialFactorCopula({', '.join(shown)})"

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        matrix = correlation.CorrelationBlock(self.corr, dim or 2, prefix)
        rate = ScalarBlock(_RATE, self.rate, prefix)

        def guess(data_summary: DataSummary) -> Guess:
            rest = data_summary._replace(correlation=(data_summary.correlation - 0.2) / 0.8)
            return Guess.merged(matrix.guess(rest), rate.guess())

        def rebuild(unknown_values: UnknownValues | None) -> SpatialFactorCopula:
            corr = None if unknown_values is None else matrix.matrix(unknown_values)
            return SpatialFactorCopula(corr, rate.freeze(unknown_values), rotation=self.rotation)

        structure = rotated(Spatial(dim or 2), self.rotation)
        return Specification(structure, (matrix, rate), guess, rebuild)


def _log_overtaking(w: Expr, rate: Expr) -> Expr:
    """log P(Z <= w < W), which is also the log-density of W minus log rate."""
    return rate * (rate / 2 - w) - softplus(-normal_logit(w - rate))


def _margin_logit(w: Expr, rate: Expr) -> Expr:
    overtaking = _log_overtaking(w, rate)
    normal = normal_logit(w)
    log_below = log(TINY - expm1(overtaking + softplus(-normal))) - softplus(-normal)
    return log_below - log_add_exp(overtaking, -softplus(normal))


def _quantile(u: Expr, rate: Expr) -> tuple[Expr, Expr]:
    """The value of W with this logit, and `_log_overtaking` there."""
    start = normal_score(u) + softplus(u) / rate
    w = newton(lambda w: _margin_logit(w, rate) - u, start, steps=8)
    return w, _log_overtaking(w, rate)


@dataclass(frozen=True)
class Spatial(Structure):
    """The arguments are the correlations, as in `multivariate.correlation`, and the rate."""

    width: int

    @property
    def dim(self) -> int:
        return self.width

    def admissible(self, arguments: Arguments) -> Mask:
        rho, rate = arguments
        return correlation.positive_definite(rho, self.dim) & _RATE.range.contains(rate[:, 0])

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        """Given W, the factor is normal and cut at zero, so its integral is in closed form."""
        rho, rate = arguments
        (w, w_in_u, w_in_rate), margins = evaluate_several(_quantile, [logits, rate], (0, 1))
        data = CorrelationSolution.of(rho, w)
        ones = CorrelationSolution.of(rho, np.ones((len(rho), self.dim)))
        variance = 1 / row_sums(ones.y)
        sd = np.sqrt(variance)
        z = sd * (row_sums(data.y) - rate)
        log_mass = z * z / 2 + log_ndtr(z)
        value = log_mass + np.log(sd) - (data.log_det + row_sums(w * data.y)) / 2
        value -= (self.dim - 1) * (np.log(rate) + math.log(2 * math.pi) / 2) + row_sums(margins[0])

        mean = sd * (z + np.exp(-log_mass) / math.sqrt(2 * math.pi))
        square = variance + sd * z * mean
        in_w = mean * ones.y - data.y
        in_rho = mean * data.form_slopes(ones.y) - square / 2 * ones.form_slopes(ones.y)
        in_rho -= (data.form_slopes(data.y) + data.log_det_slopes) / 2
        in_rate = row_sums(in_w * w_in_rate - margins[2]) - mean - (self.dim - 1) / rate
        return exact_density(value[:, 0], [in_w * w_in_u - margins[1], in_rho, in_rate], wrt)

    def margin(self, columns: tuple[int, ...]) -> Part:
        rho = ArgumentIndex(0, correlation.entries_of(columns, self.dim))
        return Part(Spatial(len(columns)), columns, (rho, ArgumentIndex(1)))

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        result = np.empty(len(logits))
        for row, u in enumerate(logits):
            rho, rate = take_rows(arguments, [row])
            bounded = np.isfinite(u)
            at = sides * np.where(bounded, u, 0)
            w = evaluate_several(_quantile, [at, rate], (0, 1))[0, 0]
            # High values come from a high factor, so the points must reach as far out as they do.
            points = sobol_logits(orthant.POINTS, 1 + bounded.sum())[:, 0]
            t, log_weights = widened(points, 1 + max(0, np.max(at * (sides < 0))) / 2)
            limits = np.where(bounded, sides * (w + log_expit(-t[:, None]) / rate), np.inf)
            matrix = from_pairs(rho, self.dim)[0] * np.outer(sides, sides)
            result[row] = orthant.orthant(limits, matrix, log_weights=log_weights)
        return result

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        rho, rate = arguments
        w = correlated_normals(rng, rows, rho, self.dim) + rng.exponential(size=(rows, 1)) / rate
        return evaluate(_margin_logit, w, rate)

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        rho, rate = arguments
        w = evaluate_several(_quantile, [u, rate], (0, 1))[0, 0]
        z = rate + ndtri_exp(log_expit(next(noise)) + log_ndtr(w - rate))
        r = from_pairs(rho, self.dim)[:, column]
        others = r * z + np.sqrt(1 - r * r) * evaluate(normal_score, next(noise)) + (w - z)
        return np.where(np.arange(self.dim) == column, u, evaluate(_margin_logit, others, rate))

    def tail_dependence(self, arguments: Arguments) -> Tails:
        rho, rate = arguments
        distance = np.sqrt((1 - from_pairs(rho, self.dim)[0]) / 2)
        return Tails(np.eye(self.dim), 2 * ndtr(-rate * distance))
