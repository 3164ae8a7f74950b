"""Which way each column points, and so in which two corners each pair of columns meets.

Stocks fall as the VIX rises, so the lower tail of that table is "stocks low, VIX high". A column
that moves against most others is *turned*: its score u is read as 1 - u.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayescop.arrays import Array, Mask
from bayescop.base.structure import Tails


def column_directions(correlation: Array, is_related: Mask | None = None) -> Array:
    """-1 for each column that moves against most others, and 1 for the rest.

    Sets of columns that are not related to each other point their own ways. Where the two sides
    of a set are equally large, its first column points up.
    """
    is_related = correlation != 0 if is_related is None else is_related
    count, sets = connected_components(is_related, directed=False)
    directions = np.ones(len(correlation))
    for number in range(count):
        members = np.flatnonzero(sets == number)
        signs = _agreeing_signs(correlation[np.ix_(members, members)])
        directions[members] = signs * (np.sign(signs.sum()) or signs[0])
    return directions


def _agreeing_signs(correlation: Array) -> Array:
    """The signs of the leading eigenvector, changed until no column opposes the rest.

    The eigenvector alone would leave to chance a few columns that depend only on each other.
    """
    strengths = correlation * abs(correlation) * (1 - np.eye(len(correlation)))
    signs = np.where(np.linalg.eigh(correlation)[1][:, -1] < 0, -1.0, 1.0)
    while (agreement := signs * (strengths @ signs)).min() < -1e-12:
        signs[agreement.argmin()] *= -1
    return signs


class Corners(NamedTuple):
    """The corners that count as each pair's lower and upper tail.

    Attributes
    ----------
    directions
        -1 for a column that is turned, and otherwise 1.
    opposed
        The pairs whose dependence is negative even then, as when all of three columns compete.
        Their lower tail is that of the first column, together with the upper tail of the second.
    """

    directions: Array
    opposed: Mask

    @classmethod
    def of(cls, correlation: Array, noise: Array | float) -> "Corners":
        """From correlations. One that is within the noise of zero has no sign to follow."""
        correlation = np.nan_to_num(correlation)
        directions = column_directions(correlation, abs(correlation) > noise)
        return cls(directions, correlation * np.outer(directions, directions) < -noise)

    @property
    def are_plain(self) -> bool:
        """Whether every pair's lower tail is the corner in which both are low."""
        return bool((self.directions > 0).all() and not self.opposed.any())

    def turn(self, scores: Array) -> Array:
        """Uniform scores, with 1 - u in the turned columns."""
        return np.where(self.directions < 0, 1 - scores, scores)

    def measure(self, in_lower_tail: Callable[[Array], Array], scores: Array) -> Tails:
        """In each pair's two corners, a measure that is written for its joint lows."""
        turned = self.turn(scores)
        if not self.opposed.any():
            return Tails(in_lower_tail(turned), in_lower_tail(1 - turned))
        every_corner = in_lower_tail(np.hstack([turned, 1 - turned]))
        low, high = slice(scores.shape[1]), slice(scores.shape[1], None)
        after_turning = self._replace(directions=abs(self.directions))
        return after_turning.pick(
            every_corner[low, low], every_corner[high, high], every_corner[low, high]
        )

    def pick(self, both_low: Array, both_high: Array, low_and_high: Array) -> Tails:
        """Each pair's two corners, from a measure of all four.

        In `low_and_high`, the variable of the row is low, and that of the column high.
        """
        is_low = (self.directions[:, None] > 0) != np.tril(self.opposed)

        def corner(low: Mask) -> Array:
            cases = [low & low.T, low, low.T]
            return np.select(cases, [both_low, low_and_high, low_and_high.T], both_high)

        return Tails(corner(is_low), corner(~is_low))
