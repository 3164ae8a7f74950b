"""What the priors alone expect of a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayescop.base.copula import (
    BaseCopula,
    Seed,
    prepare_for_data,
    require_copula,
    resolve_columns,
    specify,
)
from bayescop.bayes.draws import labelled_draws
from bayescop.bayes.model import Dimensions
from bayescop.bayes.predictive import observed_group, predictive_group
from bayescop.bayes.prior_draws import can_draw, draw_priors
from bayescop.bayes.priors import choose_priors
from bayescop.compat import InferenceData, inference_data
from bayescop.fitting.fit import require_estimable
from bayescop.margins.reading import Margins, to_scores
from bayescop.margins.scores import summarise_data
from bayescop.options import read_count, require_room


def prior_predictive(
    copula: BaseCopula,
    data: Any,
    margins: Margins = "auto",
    priors: Mapping[str, Any] | None = None,
    *,
    draws: int = 200,
    threshold: Any = None,
    random_seed: Seed = None,
) -> InferenceData:
    """Draw the priors that `fit` would use, and a replicate of the table for each draw.

    The data give only the table's size, ties and gaps, and the sign of each factor.

    Parameters
    ----------
    copula, data, margins, priors, threshold
        As for `fit`.
    draws
        The number of draws.
    random_seed
        The same seed gives the same result.

    Returns
    -------
    InferenceData
        The groups `prior`, `prior_predictive` and `observed_data`, for ArviZ. The last two have the
        scores `u`, and each row's `mean_score`, whose spread shows the strength of the dependence.

    Examples
    --------
    >>> import bayescop as bc, pymc as pm
    >>> u = bc.FactorCopula(bc.Gumbel(2, dim=4)).rvs(200, random_state=1)
    >>> weak = {"tau": pm.Beta.dist(2, 8)}
    >>> idata = bc.prior_predictive(bc.FactorCopula(bc.Gumbel()), u, priors=weak, random_seed=1)
    >>> round(float(idata.prior["tau"].mean()), 1)
    0.2
    """
    require_copula(copula)
    draws = read_count(draws, "draws", 1)
    scores = to_scores(data, margins, threshold, clusters=1)
    require_room(draws=draws, rows=len(scores.u), columns=len(scores.margins))
    data_summary = summarise_data(scores)
    copula = prepare_for_data(resolve_columns(copula, scores.u), data_summary)
    specification = specify(copula, len(scores.margins))
    require_estimable(copula, specification)
    if not can_draw(specification):
        raise ValueError(f"The parameters of {copula!r} share a region, whose prior is not drawn.")
    chosen = choose_priors(specification, specification.guess(data_summary), priors)
    rng = np.random.default_rng(random_seed)
    drawn = draw_priors(chosen, draws, rng)
    on_scale = {prior.unknown: prior.on_scale for prior in chosen}
    return inference_data(
        {
            "prior": labelled_draws(specification, on_scale, Dimensions(scores.u), drawn),
            "prior_predictive": predictive_group(
                specification, scores.u, lambda: drawn, 1, range(draws)
            ),
            "observed_data": observed_group(scores.u),
        }
    )
