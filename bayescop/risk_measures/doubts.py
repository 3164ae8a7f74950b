"""Warnings of questions that the fitted margins cannot answer well."""

import numpy as np

from bayescop.arrays import Mask
from bayescop.margins.base import Margin
from bayescop.margins.gpd import Gpd
from bayescop.margins.known import Known
from bayescop.margins.scores import Scores
from bayescop.notices import FitWarning, listing, warn

_HEAVY = 0.5


def _is_heavy(margin: Margin) -> bool:
    """From that shape on, the variance is infinite."""
    if isinstance(margin, Known):
        return not np.isfinite(margin.distribution.var())
    return margin.parameters.get("shape", 0) >= _HEAVY


def warn_of_heavy_tails(scores: Scores, held: Mask) -> None:
    """Of held columns whose tails leave the CTE unstable."""
    heavy = held & [*map(_is_heavy, scores.margins)]
    if heavy.any():
        warn(
            f"Column {listing(map(repr, scores.u.columns[heavy].tolist()))} has a shape "
            f"of {_HEAVY} or more, so its CTE is unstable; from 1 it is infinite. Rely on VaR.",
            FitWarning,
        )


def warn_of_censored(scores: Scores, columns: list[int]) -> None:
    """Of censored columns whose low values are asked about."""
    if sum(isinstance(scores.margins[column].law, Gpd) for column in columns) > 1:
        warn(
            'Under margins="gpd", low values were censored, so the fit says little of how they '
            "come together. For joint lows, fit the negative of the data.",
            FitWarning,
        )


def warn_of_extrapolation(scores: Scores, share: float, held: Mask) -> None:
    """Of held columns without a fitted tail, if the share is less than one row."""
    bounded = held & np.isfinite([margin.reach[1] for margin in scores.margins])
    if bounded.any() and share * len(scores.u) < 1:
        names = listing(map(repr, scores.u.columns[bounded].tolist()))
        warn(
            f"A tail of {share:g} lies beyond the {len(scores.u)} rows, so that of column "
            f"{names} is extrapolated from its outer tenth. Read the interval, and not the "
            "estimate alone.",
            FitWarning,
        )
