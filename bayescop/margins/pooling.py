"""The shapes of several columns' tails, which borrow strength as far as the columns agree.

Shapes scatter normally around a centre, by a spread that is estimated too. Any column may also
stand apart, so that a tail unlike the rest keeps its own shape. An error that the columns share,
because their extremes come together, is not reduced by pooling.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import halfcauchy, norm

from bayescop.arrays import Array, Mask
from bayescop.margins.parametric import SHAPES, Parametric
from bayescop.margins.pareto_tail import SHAPE_PRIOR

#: Equally likely spreads of the shapes, whose median is 0.1.
_SPREADS = halfcauchy(scale=0.1).ppf((np.arange(40) + 0.5) / 40)
#: The chance that a column stands apart, and the spread that it then has in addition.
_APART = 0.05, 0.5
_CENTRES = 101
#: The most of their variance that the estimates are taken to share.
_MOST_SHARED = 0.9


class ShapePool:
    """Of laws of one kind, whose samples are `present` in some rows.

    Attributes
    ----------
    shapes
        The posterior means.
    """

    def __init__(
        self, laws: Sequence[Parametric], present: Mask, by_cluster: Callable[[Array], Array]
    ) -> None:
        estimates, errors, sizes, effects = zip(*(law.shape_evidence for law in laws), strict=True)
        self._estimates, self._errors = np.array(estimates), np.array(errors)
        self._effects = np.zeros(present.shape)
        self._effects.T[present.T] = np.concatenate(effects)
        self._norms = np.linalg.norm(self._effects, axis=0)
        standard = by_cluster(self._effects / self._norms)
        covariance = standard.T @ standard
        inflation = covariance.diagonal().mean()
        shared = covariance[np.triu_indices(len(laws), 1)].mean() / inflation
        # A low estimate has a low error, and must not count for more on that account.
        of_one_value = max(inflation, 1) * np.median(self._errors**2 * sizes)
        self._variances = (1 - np.clip(shared, 0, _MOST_SHARED)) * of_one_value / np.array(sizes)
        of_mean = self._errors @ covariance @ self._errors / len(laws) ** 2
        self._pull = of_mean / (of_mean + SHAPE_PRIOR[1] ** 2)

        # The axes are the centre, the spread, whether a column stands apart, and the column.
        reach = 3 * np.sqrt(self._variances.min())
        ends = self._estimates.min() - reach, self._estimates.max() + reach
        gaps = self._estimates - np.linspace(*ends, _CENTRES)[:, None, None, None]
        self._spreads = np.hypot.outer(_SPREADS, [0, _APART[1]])
        totals = self._variances + self._spreads[..., None] ** 2
        heights = norm.logpdf(gaps, 0, np.sqrt(totals)) + np.log([[1 - _APART[0]], [_APART[0]]])
        self._chances = softmax(logsumexp(heights, axis=2).sum(axis=2))
        self._kinds = softmax(heights, axis=2)
        moves = np.einsum(
            "cs,cskj->j", self._chances, self._kinds * gaps * self._variances / totals
        )
        self.shapes = self._with_prior(self._estimates - moves, 0)

    def _with_prior(self, shapes: Array, noise: float) -> Array:
        """The prior of a single tail's shape is here that of their mean."""
        centre = SHAPE_PRIOR[0] + noise * SHAPE_PRIOR[1]
        return np.asarray((shapes + self._pull * (centre - shapes.mean())).clip(*SHAPES))

    def steering(self, weights: Array, rng: np.random.Generator) -> Array:
        """What to add to the rows' weights in each column, so that it draws a pooled shape.

        The estimates are moved by the weights, and the prior's means by noise. Pooling those gives
        a draw of the posterior (Papandreou and Yuille, 2010).
        """
        steps = (weights - 1) @ self._effects
        state = rng.choice(self._chances.size, p=self._chances.ravel())
        centre, spread = np.unravel_index(state, self._chances.shape)
        is_apart = rng.random(len(steps)) < self._kinds[centre, spread, 1]
        spreads = self._spreads[spread, is_apart.astype(int)]
        estimates = self._estimates + self._errors * steps / self._norms
        gaps = estimates - spreads * rng.standard_normal(len(steps))
        precisions = 1 / (self._variances + spreads**2)
        gaps -= np.average(gaps, weights=precisions)
        shapes = self._with_prior(estimates - gaps * self._variances * precisions, rng.normal())
        return np.asarray(self._effects * (shapes - self.shapes - steps) / self._norms**2)
