"""Search the structures, groups and links in one call."""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bayescop.base.copula import Seed
from bayescop.copulas.building_blocks.groups import Groups
from bayescop.copulas.elliptical.partials import ROTATIONS
from bayescop.margins.choice import AUTO, without_slight_cells
from bayescop.margins.reading import Margins, to_scores
from bayescop.margins.scores import Scores
from bayescop.margins.words import doubts_about
from bayescop.notices import FitWarning, holding_warnings, warn
from bayescop.options import read_choice, read_positive
from bayescop.progress import OutOfTimeError, begin, watching
from bayescop.selection.discovery.findings import OfSearch
from bayescop.selection.discovery.result import Discovery
from bayescop.selection.discovery.search import Search
from bayescop.selection.discovery.trials import Trials
from bayescop.tables.columns import per_column
from bayescop.workers import seeds

#: Of a limit on the time. The rest is for the winner's posterior.
_SHARE_FOR_SEARCH = 0.7


def discover(
    data: Any,
    margins: Margins = "auto",
    groups: Any = None,
    random_seed: Seed = None,
    *,
    covariates: Any = None,
    formula: str | Mapping[Any, str] | None = None,
    dependence: str | None = None,
    threshold: Any = None,
    clusters: Any = None,
    rotation: str = "varimax",
    seconds: float | None = None,
    progressbar: bool = True,
) -> Discovery:
    """Find a copula that fits a table, with its groups and its posterior.

    It tries independence, one factor and several, groups that it finds, Gaussian, t and skewed t
    copulas, a common shock, links of any family, an inner copula and mixtures; and where the rows
    have dates, loadings that move. Negating a column mirrors the model that is found.
    An interrupt stops the search, and keeps the best so far.

    Parameters
    ----------
    data, margins, covariates, formula, threshold, clusters
        As in `bayescop.fit`.
    dependence
        As there. The models are ranked as they are for all rows, and the winner then moves with it.
    groups
        A label per column, as a list or a dict by column name, for the search to start from.
    random_seed
        The same seed gives the same result, unless time runs out.
    rotation
        How free factors are turned: ``"varimax"``, or ``"promax"`` to let them be correlated.
    seconds
        The call returns after about so long, once it has fitted one model. A posterior for which
        no time was left is drawn when `best` is first asked for.
    progressbar
        Whether to show the model that is being tried.

    Returns
    -------
    Discovery
        The winner's posterior as `best`, its `groups` and its `check`; and the rivals with their
        `weights`, which `bayescop.risk` averages over.

    Examples
    --------
    >>> import bayescop as bc
    >>> loadings = [[0.6, 0.6, 0, 0]] * 3 + [[0.6, 0, 0.6, 0]] * 3 + [[0.6, 0, 0, 0.6]] * 3
    >>> u = bc.EllipticalFactorCopula(loadings, nu=4).rvs(400, random_state=1)
    >>> found = bc.discover(u, random_seed=1)
    >>> list(found.groups.values()), found.check.passed
    ([1, 1, 1, 2, 2, 2, 3, 3, 3], True)
    """
    limit = np.inf if seconds is None else read_positive(seconds, "seconds")
    read_choice(rotation, "rotation", ROTATIONS)
    began = time.monotonic()
    rng = np.random.default_rng(random_seed)
    (seed,) = seeds(rng, 1)
    scores = to_scores(data, margins, threshold, clusters, covariates, formula, dependence)
    if isinstance(margins, str) and margins == AUTO:
        scores = _continuous_if_nearly(scores)
    groups = scores.coding.per_variable(groups, "groups")
    given = None if groups is None else Groups.read(groups).for_columns(scores.u.columns)
    if given:
        per_column(given.of_column, scores.u.columns, "groups")
    finished = False
    with watching(progressbar) as watch:
        trials = Trials(scores, watch, began + _SHARE_FOR_SEARCH * limit, seed)
        search = Search(trials, given, rotation, rng)
        try:
            with holding_warnings():  # A rival's troubles are not the winner's.
                search.run()
            finished = True
        except OutOfTimeError:
            pass
        except KeyboardInterrupt:
            if not trials.done:
                raise
        if not trials.done:
            raise ValueError("No model could be fitted. Try bayescop.fit, whose error says why.")
        watch.deadline = np.inf
        found = search.grouping and search.grouping.labels
        doubts = doubts_about(scores, data)
        findings = OfSearch(trials, found, given is not None, doubts, progressbar)
        result = Discovery(findings, finished, seed)
        watch.deadline = began + limit
        try:
            with suppress(OutOfTimeError):
                begin("The winner's posterior")
                _ = result.best
        except KeyboardInterrupt:
            warn(
                "The winner's posterior was interrupted. Asking for `best` resumes it.", FitWarning
            )
    return result


def _continuous_if_nearly(scores: Scores) -> Scores:
    """Cells put many factors out of reach, which costs more than slight ties do."""
    margins = tuple(map(without_slight_cells, scores.margins))
    if scores.levels or any(margin.has_cells for margin in margins):
        return scores
    return Scores.of(margins, scores.table)._replace(
        clusters=scores.clusters, covariates=scores.covariates
    )
