"""All that a fit found."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayescop.core.copula import BaseCopula
from bayescop.core.sample_measures import correlation, counts
from bayescop.core.specification import Evidence
from bayescop.estimators.estimate import Estimate, Problem
from bayescop.margins.scores import Scores


class Record(NamedTuple):
    """What a `Fit` presents, and a file keeps.

    Attributes
    ----------
    copula
        The model, with its parameters still left out.
    likelihood
        The kind of likelihood that was fitted. Only fits of one kind can be compared.
    own_priors
        The names on which the user put priors.
    """

    method: str
    copula: BaseCopula
    scores: Scores
    estimate: Estimate
    problems: list[Problem]
    likelihood: str
    loglik: float
    own_priors: tuple[str, ...]


def evidence_of(scores: Scores) -> Evidence:
    """What the starting values, and the signs that default priors settle, are chosen from."""
    normal_scores = ndtri(scores.u.to_numpy())
    matrix = np.nan_to_num(correlation(normal_scores))
    return Evidence(matrix, int(np.median(counts(normal_scores))), scores.u.columns.tolist())
