"""What the scores of a user's model show of how they were made: by ranking, or from tied data."""

from fractions import Fraction

import pandas as pd

from bayescop.arrays import Array
from bayescop.margins.base import HEAVILY_TIED, Margin, ties_mislead, without_gaps
from bayescop.margins.ranks import rank_scores
from bayescop.notices import listing

#: A rank over a count of rows is a fraction with at most this denominator, but for rounding. Fewer
#: than one random number in a hundred is so near such a fraction.
_MOST_DENOMINATOR = 10**6
_ROUNDING = 1e-14
_TESTED_VALUES = 20


def is_ranked(column: Array) -> bool:
    """Whether scores are ranks: a whole set, some rows of one, or several sets together."""
    scores = without_gaps(column)
    if len(scores) < Margin.least_rows:
        return False
    return is_whole_ranking(scores) or all(map(_is_fraction, scores[:_TESTED_VALUES]))


def is_whole_ranking(column: Array) -> bool:
    """Whether scores are their own ranks over n + 1, or as near those as other conventions are."""
    scores = without_gaps(column)
    if len(scores) < Margin.least_rows:
        return False
    return bool(abs(scores - rank_scores(scores)).max() <= 1 / len(scores))


def _is_fraction(score: float) -> bool:
    return abs(Fraction(score).limit_denominator(_MOST_DENOMINATOR) - score) < _ROUNDING


def refuse_heavy_ties(u: pd.DataFrame) -> None:
    """Refuse scores of yes/no answers, grades and the like. A constant is only a placeholder."""
    tied = [
        name
        for name, column in u.items()
        if column.nunique() > 1 and ties_mislead(without_gaps(column.to_numpy()))
    ]
    if tied:
        raise ValueError(
            f"Column {listing(map(repr, tied))} {HEAVILY_TIED}. A copula's density takes scores as "
            "continuous, and would find dependence where there is none. Give the data themselves "
            "to bayescop.Joint, with a margin such as pm.Bernoulli.dist, pm.Categorical.dist or "
            "pm.HurdleGamma.dist; or use bayescop.fit."
        )
