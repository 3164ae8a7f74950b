"""Settle the sign of a factor whose links all take either sign.

The posterior then has two peaks, which are mirror images. A *mirror* is a set of coordinates that
can change their signs together without changing the posterior.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from bayescop.arrays import Array, Mask
from bayescop.bayes.own_model import OwnModel
from bayescop.inference.mode import Mode

#: Below this, a slope or a change of the log-posterior may be an error of the quadrature.
_NO_SLOPE = 1e-3
_NO_CHANGE = 0.05
#: How far from the origin a set of coordinates is moved, to see which others it pulls along.
_STEP = 0.3
#: A chain has settled on a sign if its mean lies so many standard deviations from zero.
_SETTLED = 2.5
_LEAST_DRAWS = 20


def possible_mirrors(posterior: OwnModel) -> list[Mask]:
    """Sets of coordinates that seem to be mirrors near the origin, and that negate some links.

    At the origin, a mirror's coordinates have no slope. Moving one gives slopes to the others,
    which change their signs if it is moved the other way.
    """
    size = len(posterior.start)
    value, gradient = posterior.total(np.zeros(size))
    untried = (abs(gradient) < _NO_SLOPE) & np.isfinite(value)
    point = _STEP * np.random.default_rng(0).uniform(0.5, 1, size)
    found = []
    for first in range(size):
        if not untried[first] or not _turn(posterior, point, np.arange(size) == first).any():
            continue
        mirror = np.zeros(size, bool)
        joining = np.arange(size) == first
        while joining.any():
            mirror |= joining
            untried &= ~joining
            above, below = (posterior.total(side * point * mirror)[1] for side in (1, -1))
            joining = untried & (abs(above - below) > _NO_SLOPE + abs(above + below))
        before, after = (
            _parameters(posterior, x) for x in (point, np.where(mirror, -point, point))
        )
        if np.allclose(abs(before), abs(after)):
            found.append(mirror)
    return found


def true_mirrors(exact: OwnModel, mode: Mode, candidates: Sequence[Mask]) -> list[Mask]:
    """Those that also hold where the posterior lies."""
    if not candidates:
        return []
    x = next(mode.normal_draws())
    value = exact.value(x)
    changes = [exact.value(np.where(mirror, -x, x)) - value for mirror in candidates]
    pairs = zip(candidates, changes, strict=True)
    return [mirror for mirror, change in pairs if abs(change) < _NO_CHANGE]


def with_majority(posterior: OwnModel, x: Array, mirrors: Sequence[Mask]) -> Array:
    """The image of a point in which each factor's links are positive on the whole."""
    for mirror in mirrors:
        if _turn(posterior, x, mirror).sum() < 0:
            x = np.where(mirror, -x, x)
    return x


def fold(posterior: OwnModel, draws: Array, peak: Array, mirrors: Sequence[Mask]) -> Array:
    """Replace each draw by the image of it in which the links point as they do at a peak."""
    if not mirrors:
        return draws
    turns = np.array([_turn(posterior, peak, mirror) for mirror in mirrors])
    sides = np.apply_along_axis(lambda x: turns @ _parameters(posterior, x), -1, draws)
    return np.where((sides < 0) @ np.array(mirrors), -draws, draws)


def _parameters(posterior: OwnModel, x: Array) -> Array:
    """The copulas' arguments in one vector, with zero for any that is not finite."""
    each = [a.ravel() for _, *arguments in posterior.inputs(x) for a in arguments]
    return np.nan_to_num(np.concatenate([[], *each]), posinf=0)


def _turn(posterior: OwnModel, x: Array, mirror: Mask) -> Array:
    """How far the copulas' arguments lie from their images."""
    turn = _parameters(posterior, x) - _parameters(posterior, np.where(mirror, -x, x))
    return turn.round(12)


def opposite_signs(draws: Array) -> Iterator[tuple[int, int, int]]:
    """Each coordinate that is clearly positive in one chain and negative in another, and those."""
    if draws.shape[1] < _LEAST_DRAWS:
        return
    means = draws.mean(axis=1)
    spreads = draws.std(axis=1)
    signs = np.sign(means) * (abs(means) > _SETTLED * spreads) * (spreads > 0)
    for index in np.flatnonzero(np.ptp(signs, axis=0) == 2).tolist():
        yield index, int(signs[:, index].argmax()), int(signs[:, index].argmin())
