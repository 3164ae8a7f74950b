"""Fit a copula in one call."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayescop.arrays import Array
from bayescop.base.copula import (
    BaseCopula,
    Seed,
    prepare_for_data,
    require_copula,
    resolve_columns,
    specify,
)
from bayescop.base.pairwise import FULL
from bayescop.base.parameters import is_symbolic
from bayescop.base.specification import Guess, Specification
from bayescop.bayes.estimate import fit_posterior
from bayescop.bayes.priors import choose_priors
from bayescop.estimators.coordinates import Coordinates
from bayescop.estimators.estimate import Estimate, Problem
from bayescop.estimators.gaps import WithGaps
from bayescop.estimators.identification import identification_problems
from bayescop.estimators.likelihood import Likelihood
from bayescop.estimators.maximum import fit_maximum
from bayescop.estimators.normal import without_unknowns
from bayescop.estimators.pooled_slopes import with_moving_dependence
from bayescop.families.independence import Independence
from bayescop.fitting.methods import BAYESIAN, Method
from bayescop.fitting.record import Record, log_likelihood
from bayescop.fitting.result import Fit
from bayescop.inference.budget import DEFAULT, Budget
from bayescop.margins.reading import Margins, to_scores
from bayescop.margins.scores import Scores, summarise_data
from bayescop.margins.words import about_gaps, about_margins, doubts_about
from bayescop.notices import FitWarning, warn
from bayescop.progress import begin, watching
from bayescop.tables.times import require_in_order

_GAPS_NEED_ALL_COLUMNS = (
    "Some gaps depend on the other columns. A method that takes the columns in pairs allows for "
    "that only in part, so it may be biased. A full likelihood is not."
)


def fit(
    copula: BaseCopula,
    data: Any,
    method: str = "nuts",
    margins: Margins = "auto",
    priors: Mapping[str, Any] | None = None,
    adjust: bool = True,
    random_seed: Seed = None,
    *,
    covariates: Any = None,
    formula: str | Mapping[Any, str] | None = None,
    dependence: str | None = None,
    likelihood: str | None = None,
    weights: str | None = None,
    threshold: Any = None,
    clusters: Any = None,
    budget: Budget = DEFAULT,
    progressbar: bool = True,
    **sampler: Any,
) -> Fit:
    """Estimate the parameters that a copula leaves out.

    Parameters
    ----------
    copula
        The model. Parameters that it gives as numbers stay fixed.
    data
        A table with one row per observation. Missing values are integrated out, and where they
        are missing may depend on the other columns.
    method
        ``"nuts"`` samples the posterior, and ``"laplace"`` does so only if a normal curve does not
        fit it. ``"mpl"`` maximises the pseudo-likelihood, and ``"pairwise"`` that of all pairs.
        ``"wls"`` matches the pairs' rank correlations by least squares. Not every copula has every
        method.
    margins
        ``"auto"`` gives each column ``"ranks"``, ``"mixed"``, ``"ordinal"`` or ``"nominal"``, by
        its type and its ties; see `Fit.margins`.
        ``"garch"`` for returns; ``"gev"`` for block maxima; ``"gpd"`` for
        peaks over a threshold; ``"ordinal"`` for grades and counts;
        ``"nominal"`` for categories without an order;
        ``"mixed"`` for amounts with atoms, such as rain with its dry days;
        or ``"uniform"`` for data that are exactly on the copula scale. One for all columns, a list,
        or a dict of some by name. A `GARCH` gives another model of returns, and a frozen
        distribution of SciPy a margin that is known.
    priors
        Distributions made with ``.dist()``, by name: ``{"tau": pm.Beta.dist(2, 2)}``.
    adjust
        Whether to widen the uncertainty for the noise of estimating the margins, which the
        copula's likelihood does not see; and to give a pairwise posterior its true width.
    random_seed
        The same seed gives the same result.
    covariates
        A table of what the margins move with, with the data's rows. Dates that label those rows
        need not be given: they are the covariate ``date``.
    formula
        How they move, as ``"age + sex"`` or ``"season(date)"``; or a dict of formulas for some
        columns. By default it is the sum of all `covariates`; ``"1"`` moves none.
    dependence
        A formula that the taus, loadings and inner copulas move with. Columns borrow strength from
        each other, and so do the levels of a category.
    likelihood
        For the Bayesian methods: ``"full"`` or ``"pairwise"``. By default it is the full one if
        that can be computed. `Fit.likelihood` says which was used.
    weights
        For ``"wls"``: ``"plain"``, ``"diagonal"`` or ``"optimal"``. The default is plain for a
        `MarshallOlkinCopula`, and otherwise that of `structure_analysis`.
    threshold
        For ``"gpd"``: the quantile above which the tail is fitted, and below which a value counts
        only as below it. One for all columns, a list or a dict; by default 0.95.
    clusters
        Intervals, the tail check and risk take only clusters of rows as independent. By default
        autocorrelated rows, as of daily weather, are cut into blocks of a length that suits them.
        Or give a number of rows in a block, which is 1 for independent rows; a frequency of pandas
        such as ``"YE"``; or a label per row.
    budget
        The `Budget` of accuracy and time. `Fit.route` says how it was spent.
    progressbar
        Whether to show what is being done, once that takes a few seconds.
    **sampler
        `draws` (1000 a chain) and `chains` (4). NUTS also takes `tune` (150), `target_accept`
        (0.8, or 0.95 for an `EFGMCopula`) and other options of `nutpie.sample`.
        Long chains run in processes on up to `cores` cores, or with `n_jobs` as tasks of joblib;
        the draws are the same. An interrupt of NUTS keeps the draws so far.

    Returns
    -------
    Fit
        The estimates with their uncertainty, which the checks and `risk` take.

    Warns
    -----
    FitWarning
        If the fit did not converge or ended on a boundary, if the data cannot tell some parameters
        apart, if a column does not suit its margin, or if its dependence has a sign that its family
        cannot take.

    Examples
    --------
    >>> import bayescop as bc
    >>> data = bc.FactorCopula(bc.Frank(tau=[0.6, 0.5, -0.4])).rvs(3000, random_state=1)
    >>> fit = bc.fit(bc.FactorCopula(bc.Frank()), data, method="laplace", random_seed=1)
    >>> fit.summary().loc["tau", "estimate"].round(1).tolist()
    [0.6, 0.5, -0.4]
    """
    require_copula(copula)
    if clusters is not None and not adjust:
        raise ValueError("clusters= widens the adjustment, so it cannot go with adjust=False.")
    if not isinstance(budget, Budget):
        raise TypeError(f"budget must be a bayescop.Budget, not {budget!r}.")
    with watching(progressbar):
        begin("Margins")
        scores = to_scores(data, margins, threshold, clusters, covariates, formula, dependence)
        return fit_scores(
            copula,
            scores,
            doubts_about(scores, data),
            method,
            random_seed,
            sampler,
            likelihood=likelihood,
            weights=weights,
            priors=priors,
            adjust=adjust,
            budget=budget,
        )


def fit_scores(
    copula: BaseCopula,
    scores: Scores,
    doubts: list[str],
    method: str,
    random_seed: Seed,
    sampler: Mapping[str, Any],
    *,
    likelihood: str | None = None,
    weights: str | None = None,
    priors: Mapping[str, Any] | None = None,
    adjust: bool = True,
    budget: Budget = DEFAULT,
    start: Array | None = None,
) -> Fit:
    """`fit`, once the margins are fitted; perhaps from a `start` on the parameters' scales."""
    data_summary = summarise_data(scores)
    try:
        copula = prepare_for_data(resolve_columns(copula, scores.u), data_summary)
    except ValueError as error:
        if scores.coding.questioned:
            raise ValueError(f"{error} {scores.coding.words}") from None
        raise
    specification = specify(copula, scores.u.shape[1])
    most_cells = int(scores.cells.sum(axis=1).max())
    chosen = Method.choose(specification, len(scores.u), method, likelihood, weights, most_cells)
    chosen.check_options(priors, sampler)
    if not isinstance(copula, Independence):
        require_estimable(copula, specification)
    if specification.structure.traits.is_serial:
        require_in_order(scores.u.index, "A Dynamic copula")

    if scores.covariates and scores.covariates.dependence is not None:
        if chosen.weights:
            raise ValueError(
                "Rank correlations are those of all rows, so dependence= needs a likelihood."
            )
        begin("Pooling")
        specification = with_moving_dependence(specification, scores, chosen.likelihood != FULL)
        start = None

    joint = WithGaps(specification, scores, specification, scores)
    if chosen.likelihood == FULL:
        joint = WithGaps.of(specification, scores)
        scores = joint.rough
    elif scores.gap_laws:
        doubts = [*doubts, _GAPS_NEED_ALL_COLUMNS]
    guess = joint.specification.guess(data_summary)
    if start is not None:
        slices = Coordinates.on_scales(joint.specification.unknowns).slices
        guess = Guess({u: start[at] for u, at in slices.items()}, guess.positive, [])
    for message in *doubts, *guess.advice:
        warn(message, FitWarning)

    sandwich, description = chosen.uncertainty(bool(adjust), scores)
    remark = about_margins(scores) + about_gaps(scores)
    description += remark
    all_priors = None
    estimate: Estimate
    with watching(False) as watch:
        begin("Start")
        likelihood_scores = joint.scores if adjust else joint.scores.as_exact()
        objective, guess = chosen.prepare(joint.specification, likelihood_scores, guess)
        if not specification.unknowns:
            estimate, problems = without_unknowns(specification, remark), list[Problem]()
        elif method in BAYESIAN:
            all_priors = choose_priors(joint.specification, guess, priors)
            rng = np.random.default_rng(random_seed)
            sampling = chosen.sampling(specification, sampler)
            estimate, problems = fit_posterior(
                objective, guess, all_priors, sampling, sandwich, description, budget, rng
            )
        else:
            estimate, problems = fit_maximum(objective, guess, sandwich, description, budget)
        begin("Summary")
        if joint.specification is not specification:
            estimate, scores = joint.apart(estimate)
            objective = Likelihood(specification, scores)
            all_priors = all_priors and all_priors[: len(specification.unknowns)]
            problems = [p for p in problems if not p.where or any(map(np.any, p.where.values()))]
        if specification.unknowns:
            problems += identification_problems(objective, estimate.point)

    record = Record(
        method=method,
        copula=copula,
        scores=scores,
        estimate=estimate,
        problems=problems + [Problem("doubtful margin", message) for message in doubts],
        likelihood=chosen.likelihood,
        loglik=log_likelihood(objective, estimate.point),
        own_priors=tuple(priors or ()),
        route=tuple(watch.steps),
    )
    result = Fit(record, all_priors)
    for problem in problems:
        warn(result._message(problem), FitWarning)
    return result


def require_estimable(copula: BaseCopula, specification: Specification) -> None:
    """Refuse a copula without unknowns, or with parameters that only a PyMC model can hold."""
    if not specification.unknowns:
        raise ValueError(f"{copula!r} has nothing to estimate. Leave out the parameters to fit.")
    unknown_values = {
        unknown: np.full(len(unknown.positions), np.nan) for unknown in specification.unknowns
    }
    for argument in specification.arguments(unknown_values):
        if is_symbolic(argument) or argument.ndim > 1:
            raise TypeError(
                "fit takes parameters that are left out, or fixed at one number per variable. For "
                "PyTensor variables, or values that vary by row, use bayescop.Copula in a model."
            )
