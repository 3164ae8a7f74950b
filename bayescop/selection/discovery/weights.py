"""How far the data support each of some models, by pseudo-BMA+ (Yao et al., 2018).

Akaike's weights take the models' criteria as exact. Here they are averaged over the criteria's own
sampling noise, so a model stays in play until its gap is large beside its standard error.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayescop.arrays import symmetric_power
from bayescop.selection.discovery.trials import Trial, Trials

_DRAWS = 4000
#: What a parameter adds to the criterion as a prior. Otherwise the many models that are richer than
#: the true one would take most of the weight.
_PRIOR_COST = 1
#: A model with a smaller weight is left out, and so are those beyond this many.
_LEAST_WEIGHT = 0.02
_MOST_MODELS = 8


def drawn_criteria(trials: Trials, rivals: Sequence[Trial]) -> pd.DataFrame:
    """A column for each: its gap to the best, as other samples of the rows might give it."""
    gaps = np.array([gap.size - gap.chance_gain for gap in map(trials.gap, rivals)])
    gaps += _PRIOR_COST * np.array([len(trial.x) for trial in rivals])
    differences = np.column_stack([trial.rows - trials.best.rows for trial in rivals])
    terms = trials.scores.by_cluster(differences - differences.mean(axis=0))
    noise = np.random.default_rng(0).standard_normal((_DRAWS, len(rivals)))
    criteria = gaps + 2 * noise @ symmetric_power(terms.T @ terms, 0.5, floor=1e-12)
    return pd.DataFrame(criteria, columns=pd.Index([trial.name for trial in rivals], name="model"))


def model_weights(criteria: pd.DataFrame) -> pd.Series:
    """From some columns of those, with the largest first."""
    finite = criteria.fillna(np.inf).clip(upper=1e300)
    weights = pd.Series(softmax(-finite / 2, axis=1).mean(axis=0), criteria.columns, name="weight")
    return weights.sort_values(ascending=False, kind="stable")


def in_play(weights: pd.Series, first: str) -> pd.Series:
    """One model's, and then those that matter; scaled to sum to 1."""
    others = weights[weights >= _LEAST_WEIGHT].index.drop(first, errors="ignore")
    kept = weights[[first, *others][:_MOST_MODELS]].clip(lower=_LEAST_WEIGHT)
    return kept / kept.sum()
