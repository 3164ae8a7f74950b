"""Fit a copula in one call."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayescop.bayes.estimate import PosteriorEstimate
from bayescop.bayes.priors import choose_priors
from bayescop.bayes.samplers import laplace, nuts
from bayescop.core.copula import BaseCopula, Seed, named, require_copula, specify
from bayescop.core.notices import FitWarning, listing, warn
from bayescop.core.parameters import is_symbolic
from bayescop.core.specification import Evidence, Specification
from bayescop.core.structure import require_density
from bayescop.core.tables import correlation
from bayescop.estimators.estimate import Estimate
from bayescop.estimators.mpl import fit_mpl, settle_rival
from bayescop.fitting.result import Fit
from bayescop.margins.scores import Margins, to_scores

METHODS = ("nuts", "laplace", "mpl")


def fit(
    copula: BaseCopula,
    data: Any,
    method: str = "nuts",
    margins: Margins = "ranks",
    priors: Mapping[str, Any] | None = None,
    adjust: bool = True,
    random_seed: Seed = None,
    **sampler: Any,
) -> Fit:
    """Estimate the parameters that a copula leaves out.

    Parameters
    ----------
    copula
        The model. Parameters that it gives as numbers stay fixed.
    data
        A DataFrame or an array, with one row per observation.
    method
        ``"nuts"`` samples the posterior, ``"laplace"`` approximates it by a normal curve, and
        ``"mpl"`` maximises the pseudo-likelihood.
    margins
        ``"ranks"``, or ``"uniform"`` for data that are exactly on the copula scale already; one
        for all columns, a list, or a dict by column name.
    priors
        Distributions made with ``.dist()``, by name: ``{"tau": pm.Beta.dist(2, 2)}``.
    adjust
        Whether to widen the uncertainty for the noise that ranking adds, which a likelihood of
        ranks does not see.
    random_seed
        The same seed gives the same result.
    **sampler
        `draws` (1000 a chain) and `chains` (4). NUTS also takes `tune` (300), `cores`,
        `target_accept` (0.85), `progressbar` and the other options of `nutpie.sample`.

    Warns
    -----
    FitWarning
        If the fit did not converge or ended on a boundary, if the data cannot tell some parameters
        apart, or if a column's dependence has a sign that its family cannot take.

    Examples
    --------
    >>> import bayescop as bc
    >>> data = bc.FactorCopula(bc.Frank(tau=[0.6, 0.5, -0.4])).rvs(3000, random_state=1)
    >>> fit = bc.fit(bc.FactorCopula(bc.Frank()), data, method="laplace", random_seed=1)
    >>> fit.summary().loc["tau", "estimate"].round(1).tolist()
    [0.6, 0.5, -0.4]
    """
    require_copula(copula)
    _check_method(method, priors, sampler)
    scores = to_scores(data, margins)
    specification = specify(named(copula, scores.u), scores.u.shape[1])
    require_density(specification.structure)
    if not specification.unknowns:
        raise ValueError(f"{copula!r} has nothing to estimate. Leave out the parameters to fit.")
    _check_given(specification)
    normal_scores = ndtri(scores.u.to_numpy())
    guess = specification.guess(
        Evidence(correlation(normal_scores), len(normal_scores), scores.u.columns.tolist())
    )
    for message in guess.advice:
        warn(message, FitWarning)
    guess = settle_rival(specification, scores, guess)

    adjust = bool(adjust and scores.ranked.any())
    estimate: Estimate
    if method == "mpl":
        estimate = fit_mpl(specification, scores, guess, adjust)
    else:
        if method == "laplace":
            sampler.pop("progressbar", None)
        draw = nuts(**sampler) if method == "nuts" else laplace(**sampler)
        rng = np.random.default_rng(random_seed)
        chosen = choose_priors(specification.unknowns, guess, priors)
        estimate = PosteriorEstimate(specification, scores, guess, chosen, draw, adjust, rng)
    result = Fit(method, specification, scores, estimate)
    for message in result._messages():
        warn(message, FitWarning)
    return result


def _check_method(method: str, priors: object, options: Mapping[str, Any]) -> None:
    if method not in METHODS:
        raise ValueError(
            f"This copula has no method {method!r}. Its methods are {listing(map(repr, METHODS))}."
        )
    if method == "mpl" and priors:
        raise ValueError('method="mpl" takes no priors. Use "nuts" or "laplace", or drop them.')
    known = {"progressbar", *(inspect.signature(laplace).parameters if method == "laplace" else ())}
    if method != "nuts" and (strange := sorted(set(options) - known)):
        raise TypeError(f"method={method!r} has no option {listing(map(repr, strange))}.")


def _check_given(specification: Specification) -> None:
    """Refuse fixed parameters that only a PyMC model of the user's own can hold."""
    filling = {
        unknown: np.full(len(unknown.positions), np.nan) for unknown in specification.unknowns
    }
    for argument in specification.arguments(filling):
        if is_symbolic(argument) or argument.ndim > 1:
            raise TypeError(
                "fit takes parameters that are left out, or fixed at one number per variable. For "
                "PyTensor variables, or values that vary by row, use bayescop.Copula in a model."
            )
