"""The correlations of pairs that have cells: polychoric and polyserial ones (Olsson, 1979).

Ties pull a rank correlation towards zero, by more the coarser they are. The likelihood of a pair's
cells does not.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from bayescop.base.copula import specify
from bayescop.estimators.coordinates import inwards
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.moments import Moments
from bayescop.families.gaussian import Gaussian
from bayescop.families.student_t import StudentT
from bayescop.margins.scores import Scores

_STRONGEST_TAU = 0.98


def with_polychoric(moments: Moments, scores: Scores, nu: float) -> Moments:
    """All pairs' correlations, with those that have a column of cells estimated anew."""
    values, effects = (part.copy() for part in moments)
    for number, pair in enumerate(np.transpose(np.triu_indices(len(scores.margins), 1))):
        if scores.has_cells[pair].any():
            margins = tuple(scores.margins[column] for column in pair)
            found = _polychoric(Scores(scores.u.iloc[:, pair], margins, {}), nu)
            values[[number]], effects[:, [number]] = found
    return Moments(values, effects)


def _polychoric(pair: Scores, nu: float) -> Moments:
    """The mode under a Beta(2, 2) prior on tau, which stays short of 1 if a cell has no rows."""
    family = Gaussian() if np.isinf(nu) else StudentT(nu=nu)
    likelihood = Likelihood(specify(family, 2), pair)

    def loss(tau: float) -> float:
        return float(-likelihood.value(np.array([tau])) - np.log1p(-(tau**2)))

    bounds = -_STRONGEST_TAU, _STRONGEST_TAU
    tau = np.array([minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-4}).x])
    information = likelihood.information(tau, True, inwards(likelihood.coordinates, tau))
    precision = max(information.curvature.item(), 0) + 2 * (1 + tau**2) / (1 - tau**2) ** 2
    effects = np.asarray(information.effects) / precision
    # Beside an empty cell the rows' scores are all near zero, yet the estimate is far from sure.
    effects *= np.maximum(1, 1 / np.sqrt(precision * np.sum(effects**2) + 1e-300))
    angle = np.pi / 2 * tau
    return Moments(tau, effects).through(np.sin(angle), np.pi / 2 * np.cos(angle))
