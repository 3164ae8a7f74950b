"""Is the inner copula the same at every value of the factor? (Uyttendaele and Mazo, 2016)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import chdtrc
from scipy.stats import multivariate_normal

from bayescop.arrays import Array, symmetric_power
from bayescop.base.specification import Unknown
from bayescop.bayes.draws import Draws
from bayescop.estimators.coordinates import box_of, inwards, to_scales
from bayescop.fitting.result import Fit, require_fit
from bayescop.inference.mode import accuracies_for, find_maximum
from bayescop.notices import FitWarning, warn

#: The parameters of `mappings.Linear` and `mappings.Spline` that are zero for a constant.
_VARYING = "slope", "coefficients"
_DRAWS = 4000


@dataclass(frozen=True)
class InvarianceTest:
    """The result of `conditional_invariance_test`.

    Attributes
    ----------
    statistic, df, pvalue
        Twice the log-likelihood ratio, scaled so that it is about chi-square with `df` degrees of
        freedom if the inner copula is constant; and its p-value.
    bayes_factor
        For a Bayesian fit, the factor by which the data favour a varying inner copula over a
        constant one; otherwise NaN.
    """

    statistic: float
    df: float
    pvalue: float
    bayes_factor: float


def conditional_invariance_test(fit: Fit) -> InvarianceTest:
    """Test whether an inner copula is constant, against the mapping that was fitted.

    On ranks, the likelihood ratio is a weighted sum of chi-square variables (Chen and Fan, 2005).
    It is scaled to a chi-square of the same mean and variance. The Bayes factor is Savage and
    Dickey's ratio: the prior's density at a constant curve over the posterior's, which is taken
    from the normal curve with the draws' mean and covariance.

    Parameters
    ----------
    fit
        The fit of a `FactorCopula` whose inner copula has a `mappings.Linear` or `mappings.Spline`.

    Returns
    -------
    InvarianceTest
        The likelihood ratio's p-value, and the Bayes factor.

    Examples
    --------
    >>> import bayescop as bc
    >>> truth = bc.FactorCopula(bc.Frank(4, dim=5), inner=bc.Clayton(tau=lambda t: 0.6 * t))
    >>> model = bc.FactorCopula(bc.Frank(4), inner=bc.Clayton(tau=bc.mappings.Linear()))
    >>> fit = bc.fit(model, truth.rvs(500, random_state=1), method="laplace", random_seed=1)
    >>> test = bc.conditional_invariance_test(fit)
    >>> test.pvalue < 0.01, test.bayes_factor > 10
    (True, True)
    """
    require_fit(fit, "conditional_invariance_test")
    curves = [c for block in fit.record.specification.blocks for c in block.curves.values()]
    varying = [u for curve in curves for u in curve.unknowns if u.parameter.name in _VARYING]
    if not varying:
        raise ValueError(
            "The test needs the fit of an inner copula with a Linear or Spline mapping, such as "
            f"inner=Clayton(tau=bayescop.mappings.Linear()), but this is of {fit.record.copula!r}."
        )
    statistic, df = _likelihood_ratio(fit, varying)
    return InvarianceTest(statistic, df, float(chdtrc(df, statistic)), _bayes_factor(fit, varying))


def _likelihood_ratio(fit: Fit, varying: list[Unknown]) -> tuple[float, float]:
    objective = fit.record.objective()
    coordinates = objective.coordinates
    start = coordinates.join(to_scales(fit.record.estimate.point))
    tested = coordinates.join({u: np.array(u in varying) for u in coordinates.slices}) > 0
    box = box_of(coordinates)
    low, high = (np.where(tested, 0, end) for end in box)
    accuracies = accuracies_for(objective, len(start))
    null, converged, _ = find_maximum(objective, start.clip(low, high), (low, high), accuracies)
    free, also_converged, rule = find_maximum(objective, start.clip(*box), box, accuracies)
    if not (converged and also_converged):
        warn("A maximum was not reached, so the likelihood ratio may be wrong.", FitWarning)
    ratio = max(2 * (objective.value(free) - objective.value(null)), 0)
    # At the free maximum the curvature is right whether or not the inner copula is constant.
    information = rule.density.information(free, True, inwards(coordinates, free))
    inverse = symmetric_power(information.curvature, -1, floor=1e-6)[tested]
    sandwich = inverse @ np.asarray(information.variance) @ inverse.T
    weights: Array = np.linalg.eigvals(np.linalg.solve(inverse[:, tested], sandwich)).real
    scale = np.sum(weights**2) / weights.sum()
    return float(ratio / scale), float(weights.sum() / scale)


def _bayes_factor(fit: Fit, varying: list[Unknown]) -> float:
    if not isinstance(fit.record.estimate, Draws):
        return np.nan
    draws = fit.record.estimate.sample(np.random.default_rng(0), _DRAWS)
    own = np.hstack([draws[unknown] for unknown in varying])
    log_posterior = multivariate_normal.logpdf(0 * own[0], own.mean(axis=0), np.cov(own.T))
    model: Any = fit.model
    variables = (model[unknown.name] for unknown in varying)
    at_zero = (pm.logp(x, pt.zeros(x.shape)).sum() for x in variables)
    log_prior = sum(term.eval(mode="FAST_COMPILE") for term in at_zero)
    return float(np.exp(min(log_prior - log_posterior, 700)))
