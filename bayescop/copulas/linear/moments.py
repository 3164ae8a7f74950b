"""Kendall's tau of linear factor copulas, by which those without a density are fitted.

Let D be the difference of the factors in two rows. Given D, the variables' differences are
independent, so tau is the mean of m(alpha_i D) m(alpha_j D), where m(s) is the mean sign of s plus
the difference of two own terms.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_expit

from bayescop.arrays import Array
from bayescop.base.structure import KENDALL, Arguments, CorrelationStructure, Traits
from bayescop.copulas.linear.sums import LinearSums
from bayescop.copulas.linear.terms import Terms
from bayescop.quadrature.piecewise import unit_nodes
from bayescop.quadrature.sobol import sobol_logits

_POINTS = 2**12


@cache
def _mean_sign(terms: Terms) -> CubicSpline:
    """m(s) for positive s, as a function of log s."""
    logits, weights = unit_nodes(0.05)
    own = terms.at_hazard(-log_expit(-logits))
    ends = np.log(terms.at_hazard(np.array([1e-6, 25])))
    log_s = np.linspace(min(ends[0], -14), ends[1], 600)
    beyond = np.exp(-terms.hazard(own + np.exp(log_s)[:, None])) @ weights
    return CubicSpline(log_s, 1 - 2 * beyond)


@cache
def _differences(terms: Terms, factors: int) -> Array:
    first, second = np.hsplit(terms.at_hazard(-log_expit(sobol_logits(_POINTS, 2 * factors))), 2)
    return np.asarray(first - second)


@dataclass(frozen=True)
class MatchedSums(LinearSums, CorrelationStructure):
    """Its "correlations" are sin(pi tau / 2), as the data's are."""

    statistic = KENDALL

    @property
    def _why_no_density(self) -> str:
        return (
            "A LinearFactorCopula has a density for two exponential factors, and for one factor "
            "unless its terms are Weibull with a shape below 1."
        )

    def _traits(self) -> Traits:
        return replace(super()._traits(), why_no_density=self._why_no_density)

    def pair_correlations(self, arguments: Arguments) -> tuple[Array, list[Array]]:
        differences = _differences(self.terms, self.factors)
        s = differences @ np.vstack(arguments)
        spline = _mean_sign(self.terms)
        log_s = np.log(abs(s) + 1e-300).clip(*spline.x[[0, -1]])
        signs = np.sign(s) * spline(log_s)
        slopes = spline(log_s, 1) * np.exp(-log_s)
        first, second = np.triu_indices(self.dim, 1)
        pairs = np.arange(len(first))
        scale = np.pi / 2 / _POINTS
        angle = scale * (signs.T @ signs)[first, second]
        partials = np.zeros((self.factors, len(pairs), self.dim))
        for own, difference in zip(partials, differences.T, strict=True):
            moved = scale * (slopes.T * difference) @ signs
            own[pairs, first] = moved[first, second]
            own[pairs, second] = moved[second, first]
        return np.sin(angle), list(np.cos(angle)[:, None] * partials)
