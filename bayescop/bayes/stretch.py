"""Stretch a posterior's draws to the sandwich covariance, for what its likelihood does not see."""

import numpy as np

from bayescop.arrays import Array, symmetric_power
from bayescop.estimators.ridges import is_near, mean_value
from bayescop.inference.mode import Mode

_LEAST_DF = 5
#: In standard deviations. Beyond this, one Newton step is no guide.
_LONGEST_SHIFT = 1.5
#: The most that the doubt about a shift counts for, in standard errors.
_MOST_DOUBT = 0.6
_CHECKED_DRAWS = 24


def adjust_draws(
    draws: Array, mode: Mode, bias: Array, may_narrow: bool
) -> tuple[Array, str | None]:
    """Draws with the sandwich covariance, and without the pull of a `bias` in the gradient.

    If they have that only in part, the words for it come second.
    """
    mode = _no_wider_than(draws, mode)
    bias = np.nan_to_num(bias)
    shift = -mode.root @ mode.root @ bias
    shift /= max(abs(shift / mode.sds).max() / _LONGEST_SHIFT, 1)
    stretched = _stretched(draws, mode, bias, may_narrow) + shift
    share = _share_that_fits(draws, stretched, mode)
    if share == 1:
        return stretched, None
    words = f"only {share:.0%} of the adjustment keeps the draws on their ridge"
    return draws + share * (stretched - draws), words


def _stretched(draws: Array, mode: Mode, bias: Array, may_narrow: bool) -> Array:
    """Draws of the coordinates, stretched about their mean to the sandwich covariance.

    With precision A = H + P from likelihood and prior, and J the variance of the score, that is
    inv(A) (J + P) inv(A): the prior's pull is kept. Ranking cannot add information, so where noise
    in J would narrow the posterior, it stays. A pairwise likelihood's curvature is no such bound,
    and it `may_narrow`.

    The `bias` is measured only roughly, so taking it out adds doubt (Calonico et al., 2014).
    """
    root = mode.root
    variance = np.asarray(mode.information.variance)
    whitened = root @ (variance + symmetric_power(mode.prior_curvature, 1)) @ root
    pull = root @ bias
    size = float(np.sqrt(pull @ symmetric_power(whitened, -1, 1) @ pull))
    whitened += np.outer(pull, pull) / max(size / _MOST_DOUBT, 1) ** 2
    stretch = root @ symmetric_power(whitened, 0.5, float(not may_narrow)) @ np.linalg.inv(root)
    stretch *= _allowance_for_noise(mode, stretch @ root)[:, None]
    centre = draws.mean(axis=(0, 1))
    return np.asarray(centre + (draws - centre) @ stretch.T)


def _no_wider_than(draws: Array, mode: Mode) -> Mode:
    """On a ridge, the mode may have next to no curvature. The draws' spread then stands in."""
    sds, axes = np.linalg.eigh(mode.root)
    drawn = (draws @ axes).std(axis=(0, 1))
    is_too_wide = (sds > 2 * drawn) & (drawn > 0)
    if draws[..., 0].size < _CHECKED_DRAWS or not is_too_wide.any():
        return mode
    return mode._replace(root=axes * np.where(is_too_wide, drawn, sds) @ axes.T)


def _share_that_fits(draws: Array, stretched: Array, mode: Mode) -> float:
    """How much of the stretch leaves models that fit: a straight stretch leaves a curved ridge."""
    before, after = (np.concatenate(own) for own in (draws, stretched))
    whitening = np.linalg.inv(mode.root)
    centre = before.mean(axis=0)
    old, new = (np.sum(((own - centre) @ whitening) ** 2) / len(own) for own in (before, after))
    growth = (new - old) / 2
    chosen = np.linspace(0, len(before) - 1, _CHECKED_DRAWS).astype(int)
    moves = (after - before)[chosen]
    height = mean_value(mode.rule.density, before[chosen])
    for share in 1.0, 0.5, 0.25:
        moved = np.clip(before[chosen] + share * moves, *mode.bounds)
        drop = height - mean_value(mode.rule.density, moved)
        if is_near(drop, share * np.clip(growth, 0, None) + np.sqrt(len(mode.x))):
            return share
    return 0.0


def _allowance_for_noise(mode: Mode, sandwich_root: Array) -> Array:
    """For each coordinate, the standard deviation of the t distribution that suits its sandwich.

    A variance that rests on a few extreme rows is noisy, and normal intervals then cover too seldom
    (Kauermann and Carroll, 2001). The degrees of freedom are Satterthwaite's (1946).
    """
    squares = (np.asarray(mode.information.effects) @ (mode.root @ mode.root)) ** 2
    variance = (sandwich_root**2).sum(axis=1)
    its_variance = len(squares) * squares.var(axis=0)
    inverse_df = np.minimum(its_variance / (2 * variance**2), 1 / _LEAST_DF)
    return np.asarray(1 / np.sqrt(1 - 2 * inverse_df))
