"""How the inner copula's dependence changes with the factor, whatever the links' family.

What one family's links leave in a tail, another's may hold themselves. So a mapping can rise with
one family and fall with the next.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayescop.arrays import Array
from bayescop.base.corners import column_directions
from bayescop.base.mapping import FACTOR, ON_GRID
from bayescop.base.pairwise import FULL
from bayescop.copulas.factor import FactorCopula
from bayescop.families.clayton import Clayton
from bayescop.families.frank import Frank
from bayescop.families.gaussian import Gaussian
from bayescop.families.gumbel import Gumbel
from bayescop.families.links.block import FamilyBlock
from bayescop.families.links.family import Family
from bayescop.families.student_t import StudentT
from bayescop.fitting.fit import fit_scores
from bayescop.fitting.methods import BAYESIAN
from bayescop.fitting.record import Record
from bayescop.fitting.result import Fit, require_fit
from bayescop.notices import holding_warnings
from bayescop.options import interval_ends
from bayescop.plots.estimates import inner_curve
from bayescop.progress import Watch, watching
from bayescop.quadrature.interpolation import GRID
from bayescop.selection.discovery.mirrors import for_each_column
from bayescop.selection.discovery.trials import Trials
from bayescop.selection.discovery.weights import drawn_criteria, in_play, model_weights

_DRAWS = 4000
_T = expit(GRID)
_USUAL_LINKS = Gaussian(), StudentT(nu=5), Frank(), Gumbel(), Gumbel(rotation=180), Clayton()
#: The families disagree if their probabilities of a rise are further apart than this.
_DISAGREEMENT = 0.5
_OWN = "as fitted"


def _chance_of_rise(curves: Array) -> float:
    return float(np.mean(curves @ (np.sign(GRID.round(9)) * np.gradient(_T)) > 1e-6))


class InnerDependence:
    """Draws of the inner copula's tau as a curve in the factor; see `inner_dependence`.

    Attributes
    ----------
    by_link : pandas.DataFrame
        For each family of links: its `weight` in the average, and unless it is ruled out, its own
        `prob_rising`. That of the fit's own links is always given.
    """

    def __init__(self, curves: Mapping[str, Array], weights: pd.Series) -> None:
        self._by_link = curves
        counts = np.ceil(_DRAWS * weights).astype(int)
        self._curves = np.vstack([own[: counts[name]] for name, own in curves.items()])
        rising = pd.Series({name: _chance_of_rise(own) for name, own in curves.items()})
        self.by_link = pd.DataFrame({"weight": weights}).assign(prob_rising=rising)
        self.by_link.index.name = "links"

    @property
    def prob_rising(self) -> float:
        """The probability that tau is higher, on average, for t above 1 / 2 than below it."""
        return _chance_of_rise(self._curves)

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
        """Draw the mean curve and its pointwise band, and the mean with each family of links.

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
        means = {name: curves.mean(axis=0) for name, curves in self._by_link.items()}
        by_link = pd.DataFrame(means, _T).rename(
            columns=lambda name: f"{name} ({self.by_link['weight'][name]:.0%})"
        )
        return inner_curve(band, by_link, prob, self.prob_rising, ax)

    def __repr__(self) -> str:
        lines = [self.summary().round(3), f"Probability that tau rises: {self.prob_rising:.3f}"]
        if len(self.by_link) > 1:
            lines.append(self.by_link.round(3))
        rising, weights = self.by_link["prob_rising"], self.by_link["weight"]
        if np.ptp(rising[weights > 0]) > _DISAGREEMENT:
            lines.append("The families that fit disagree on its direction.")
        elif np.ptp(rising.dropna()) > _DISAGREEMENT:
            lines.append("The fit's own links are ruled out, and disagree with those that fit.")
        return "\n".join(map(str, lines))


def inner_dependence(fit: Fit, links: Sequence[Family] | None = None) -> InnerDependence:
    """The uncertainty of a fitted inner mapping: a table, a plot, and whether the curve rises.

    The model is fitted again with other families of links, and the curve is averaged over those
    that the data cannot rule out. It comes from the posteriors, or for MPL from the estimators'
    sampling distributions.

    Parameters
    ----------
    fit
        The fit of a `FactorCopula` whose inner copula is one family with a mapping.
    links
        The families to try beside the fit's own; ``[]`` takes those as true. By default they are
        Gaussian, t, Frank, Clayton and both Gumbels; or none, if the fit has several layers, links
        with numbers, priors of your own, ``dependence=`` or a pairwise likelihood.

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
    record = fit.record
    own = _curves(record)
    links = (_USUAL_LINKS if _has_free_links(record) else ()) if links is None else links
    if not isinstance(links, list | tuple) or not all(isinstance(x, Family) for x in links):
        raise TypeError(f"links must be a list of families, such as [Frank()], not {links!r}.")
    if not links:
        return InnerDependence({_OWN: own}, pd.Series({_OWN: 1.0}))
    if not _has_free_links(record):
        raise ValueError(
            "Other links can be tried only for a full likelihood and one layer of links that are "
            "left out, without priors of your own or dependence=."
        )
    with watching(True) as watch, holding_warnings():  # The fit has given its own.
        trials = _with_links(record, links, watch)
        weights = model_weights(drawn_criteria(trials, trials.done))
        weights = in_play(weights, weights.index[0]).reindex(weights.index, fill_value=0.0)
        method = "laplace" if record.method in BAYESIAN else "mpl"
        curves = {_OWN: own}
        for trial in trials.done[1:]:
            if weights[trial.name]:
                refit = fit_scores(trial.copula, record.scores, [], method, 0, {}, start=trial.x)
                curves[trial.name] = _curves(refit.record)
    return InnerDependence(curves, weights)


def _has_free_links(record: Record) -> bool:
    """Whether it has one layer of links with unknowns, and needs nothing else for a refit."""
    copula, covariates = record.copula, record.scores.covariates
    if not isinstance(copula, FactorCopula) or len(copula.layers) > 1:
        return False
    is_plain = not (record.own_priors or (covariates and covariates.dependence))
    return is_plain and record.likelihood == FULL and bool(record.specification.blocks[0].unknowns)


def _with_links(record: Record, links: Sequence[Family], watch: Watch) -> Trials:
    """The fit's own model at its maximum, and then the same with each other family."""
    model: Any = record.copula
    trials = Trials(record.scores, watch, math.inf, 0)
    if not trials.attempt(_OWN, model):
        raise ValueError("The fit's likelihood has no maximum to compare with. Give links=[].")
    directions = column_directions(trials.summary.correlation)
    for link in links:
        copula = FactorCopula(for_each_column(link, directions), inner=model.inner)
        if repr(copula) != repr(model):
            trials.attempt(repr(link), copula)
    return trials


def _curves(record: Record) -> Array:
    """Draws of the mapping's tau on the grid."""
    blocks = [
        x for x in record.specification.blocks if isinstance(x, FamilyBlock) and x.is_one_curve
    ]
    if len(blocks) != 1:
        raise ValueError(
            "inner_dependence needs an inner copula that is one family with a mapping, such as "
            f"inner=Clayton(tau=bayescop.mappings.Linear()), but the fit is of {record.copula!r}."
        )
    draws = record.estimate.sample(np.random.default_rng(0), _DRAWS)
    return np.broadcast_to(blocks[0].tau_curve(draws)[ON_GRID], (_DRAWS, len(GRID)))
