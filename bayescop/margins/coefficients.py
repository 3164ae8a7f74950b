"""The covariates' coefficients, as a user wrote their terms."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayescop.base.axes import VARIABLE, flat_labels
from bayescop.margins.regressed import Regressed
from bayescop.margins.scores import Scores
from bayescop.options import interval_ends

INTERCEPT = "Intercept"


def coefficient_table(scores: Scores, prob: float) -> pd.DataFrame:
    """A row for each part of a movement, variable and term, with the sandwich's intervals."""
    ends = interval_ends(prob)
    covariates = scores.covariates
    rows = {}
    each = zip(flat_labels(scores.u.columns), scores.margins, scores.present.T, strict=True)
    for name, margin, is_present in each:
        if not (covariates and isinstance(margin, Regressed)):
            continue
        movement, terms = margin.movement, margin.places
        effects = np.zeros((len(is_present), len(movement.vector)))
        effects[is_present] = movement.effects
        effects = scores.by_cluster(effects)
        freedom = len(margin.sample) - len(terms) if scores.clusters is None else len(effects)
        reach = stdtrit(freedom - 1, [*ends.values()])
        labels = [INTERCEPT, *(covariates.names[term] for term in terms)]
        unscaled = np.diag(np.r_[1, 1 / covariates.spreads[terms]])
        unscaled[1:, 0] = covariates.origin[terms]
        for part, places in movement.places(len(terms)).items():
            kept = np.s_[-len(places) :]
            estimates = movement.vector[places] @ unscaled[kept, kept]
            errors = np.linalg.norm(effects[:, places] @ unscaled[kept, kept], axis=0)
            for term, estimate, error in zip(labels[kept], estimates, errors, strict=True):
                rows[part, name, term] = [estimate, error, *(estimate + reach * error)]
    parts = list(dict.fromkeys(part for part, *_ in rows))
    keys = sorted(rows, key=lambda key: parts.index(key[0]))
    # With the levels in the order of the rows, pandas finds labels without a warning.
    levels = [pd.factorize(np.array([key[k] for key in keys], object)) for k in range(3)]
    codes, labels_by_level = zip(*levels, strict=True)
    index = pd.MultiIndex(labels_by_level, codes, names=["parameter", VARIABLE, "term"])
    return pd.DataFrame([rows[key] for key in keys], index, ["estimate", "stderr", *ends])
