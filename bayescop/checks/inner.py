"""How the inner copula's dependence changes with the factor."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayescop.arrays import Array
from bayescop.base.mapping import FACTOR, ON_GRID
from bayescop.families.links.block import FamilyBlock
from bayescop.fitting.result import Fit, require_fit
from bayescop.options import interval_ends
from bayescop.plots.estimates import inner_curve
from bayescop.quadrature.interpolation import GRID

_DRAWS = 4000
_T = expit(GRID)


class InnerDependence:
    """Draws of the inner copula's tau as a curve in the factor; see `inner_dependence`."""

    def __init__(self, curves: Array) -> None:
        self._curves = curves

    @property
    def prob_rising(self) -> float:
        """The probability that tau is higher, on average, for t above 1 / 2 than below it."""
        rise = self._curves @ (np.sign(GRID.round(9)) * np.gradient(_T))
        return float(np.mean(rise > 1e-6))

    def summary(self, t: Any = None, prob: float = 0.9) -> pd.DataFrame:
        """The mean of tau, and its central interval of probability `prob`, at each value `t`.

        Parameters
        ----------
        t
            Values of the factor, strictly between 0 and 1; by default nine from 0.01 to 0.99.
        prob
            The probability of the central intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each value.
        """
        t = np.atleast_1d(np.asarray(FACTOR.entries if t is None else t, float))
        if t.ndim > 1 or not ((t > 0) & (t < 1)).all():
            raise ValueError("t must be a list of values of the factor, strictly between 0 and 1.")
        draws = np.array([np.interp(t, _T, curve) for curve in self._curves])
        ends = {name: np.quantile(draws, q, axis=0) for name, q in interval_ends(prob).items()}
        return pd.DataFrame({"estimate": draws.mean(axis=0)} | ends, pd.Index(t, name="t"))

    def plot(self, prob: float = 0.9, ax: Any = None) -> Any:
        """Draw the mean curve and its pointwise band, on new matplotlib axes by default.

        Parameters
        ----------
        prob
            The probability of the band.
        ax
            The axes to draw on.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        band = self.summary(np.linspace(0.005, 0.995, 199), prob)
        return inner_curve(band, prob, self.prob_rising, ax)

    def __repr__(self) -> str:
        return f"{self.summary().round(3)}\nProbability that tau rises: {self.prob_rising:.3f}"


def inner_dependence(fit: Fit) -> InnerDependence:
    """The uncertainty of a fitted inner mapping: a table, a plot, and whether the curve rises.

    It comes from the posterior, or for MPL from the estimator's sampling distribution.

    Parameters
    ----------
    fit
        The fit of a `FactorCopula` whose inner copula is one family with a mapping.

    Returns
    -------
    InnerDependence
        Draws of the curve.

    Examples
    --------
    >>> import bayescop as bc
    >>> truth = bc.FactorCopula(bc.Frank(4, dim=5), inner=bc.Clayton(tau=lambda t: 0.6 * t))
    >>> model = bc.FactorCopula(bc.Frank(4), inner=bc.Clayton(tau=bc.mappings.Linear()))
    >>> fit = bc.fit(model, truth.rvs(500, random_state=1), method="laplace", random_seed=1)
    >>> bc.inner_dependence(fit).prob_rising > 0.95
    True
    """
    require_fit(fit, "inner_dependence")
    blocks = [
        b for b in fit.record.specification.blocks if isinstance(b, FamilyBlock) and b.is_one_curve
    ]
    if len(blocks) != 1:
        raise ValueError(
            "inner_dependence needs an inner copula that is one family with a mapping, such as "
            f"inner=Clayton(tau=bayescop.mappings.Linear()), but the fit is of {fit.copula!r}."
        )
    draws = fit.record.estimate.sample(np.random.default_rng(0), _DRAWS)
    return InnerDependence(np.atleast_2d(blocks[0].tau_curve(draws)[ON_GRID]))
