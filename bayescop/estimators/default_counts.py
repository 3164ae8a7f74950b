"""The posterior of a one-factor copula of obligors, from counts of their defaults by rating.

An obligor defaults if its score is in the top p of its rating. Given the period's factor V,
defaults are independent, so a period's likelihood is (Frey and McNeil, 2003)

    E prod_r q_r^defaults (1 - q_r)^survivors,   q_r = 1 - C_r(1 - p_r | V).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit, logsumexp, softmax

from bayescop.arrays import Array, Mask
from bayescop.base.parameters import Scale
from bayescop.families.links.family import Family, link_of
from bayescop.inference.log_density import Information, LogPosterior, power_prior

#: The prior of the taus' logits: its centre, the scale that all share, and each rating's own.
_USUAL_TAU, _SHARED_SD, _OWN_SD = 0.2, 1.2, 0.4
_STEP = 1e-5
#: In normal scores, how far the factor's nodes reach.
_REACH = 8


class DefaultCounts(LogPosterior):
    """Its coordinates are the logits of each rating's p, and then those of its tau.

    The counts are (periods, ratings). The prior of p is Jeffreys's.
    """

    def __init__(self, link: Family, defaults: Array, obligors: Array) -> None:
        first, *others = link._values
        self._link = link
        is_one_tau = first is None and self._scale.name == "tau" and self._scale.range.high > 0
        if not is_one_tau or any(value is None for value in others):
            raise ValueError(
                "Counts tell of one positive tau for each rating. Give a link such as Gaussian(), "
                f"Gumbel() or StudentT(nu=5), not {link!r}."
            )
        self._defaults, self._obligors = defaults, obligors
        # The more defaults a period has, the more sharply they place its factor.
        step = min(0.4 / np.sqrt(1 + defaults.sum(axis=1).max()), 0.1)
        z = np.arange(-_REACH, _REACH, step)
        self._factor = log_ndtr(z) - log_ndtr(-z)
        self._log_weights = -(z**2) / 2 - logsumexp(-(z**2) / 2)
        self._prior = np.linalg.inv(_SHARED_SD**2 + _OWN_SD**2 * np.eye(defaults.shape[1]))

    @property
    def _scale(self) -> Scale:
        return link_of(self._link).parameters[0].scale

    @property
    def start(self) -> Array:
        """The rates of default, and a usual tau."""
        rates = (self._defaults.sum(axis=0) + 0.5) / (self._obligors.sum(axis=0) + 1)
        return np.asarray(logit(np.r_[rates, np.full(len(rates), _USUAL_TAU)]))

    def taus(self, logits: Array) -> Array:
        """From their coordinates."""
        return np.asarray(self._scale.range.high * expit(logits))

    def links(self, taus: Array) -> Family:
        """The family at these."""
        return self._link._with([self._scale.backward(taus), *self._link._values[1:]])

    def _given_factor(self, of_p: Array, of_tau: Array) -> Array:
        """The logits of q, as (ratings, nodes)."""
        values = self.links(self.taus(of_tau)[:, None])._values
        return -link_of(self._link).conditional(-of_p[:, None], self._factor, values)

    def total(self, x: Array) -> tuple[float, Array]:
        both = x.reshape(2, -1)
        q = self._given_factor(*both)
        terms = self._defaults @ q + self._obligors @ log_expit(-q) + self._log_weights
        chances = softmax(terms, axis=1)
        in_q = self._defaults.T @ chances - self._obligors.T @ chances * expit(q)
        slopes = [
            (self._given_factor(*both + step) - self._given_factor(*both - step)) / (2 * _STEP)
            for step in _STEP * np.eye(2)[..., None]
        ]
        of_p, in_p = power_prior(both[0], np.full(both.shape, 0.5))
        pull = self._prior @ (logit(_USUAL_TAU) - both[1])
        value = logsumexp(terms, axis=1).sum() + of_p + pull @ (both[1] - logit(_USUAL_TAU)) / 2
        gradient = np.ravel(np.vecdot(in_q, np.array(slopes)) + np.array([in_p, pull]))
        return (float(value), gradient) if np.isfinite(value) else (-np.inf, 0 * x)

    @property
    def nodes(self) -> float:
        return len(self._factor) * (len(self._defaults) + 20 * len(self._prior))

    @property
    def is_logit(self) -> Mask:
        """None is to be straightened: a rare default's posterior is nearly normal in its logit."""
        return np.zeros(2 * len(self._prior), bool)

    @property
    def alike(self) -> Sequence[slice]:
        return []

    def precision(self, x: Array) -> Array:
        return np.full(len(x), float(len(self._defaults)))

    def information(self, x: Array, sandwich: bool, directions: Array | float = 1) -> Information:
        """With the prior's."""
        above, below = (self.totals(x + side * 1e-3 * np.eye(len(x)))[1] for side in (1, -1))
        return Information((below - above + below.T - above.T) / 4e-3, None)

    def prior_curvature(self, x: Array) -> Array:
        return np.zeros((len(x), len(x)))
