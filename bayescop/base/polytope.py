"""A convex region around zero, and a smooth map of all space onto it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from bayescop.arrays import Array


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points x with ``faces @ x <= 1``. Points run along the last axis.

    The map is z / L, where L is the log of the sum of ``exp(faces @ z)``. That is above every
    term, so the image is inside, and it tends to the largest, so the image is the whole interior.
    """

    faces: Array

    def gauge(self, x: Array) -> Array:
        """How far out a point is: 0 at the centre and 1 on the boundary."""
        return np.asarray((x @ self.faces.T).max(axis=-1, keepdims=True))

    def confine(self, x: Array, most: float = 1) -> Array:
        """Points beyond a gauge, drawn in to it."""
        return np.asarray(x / np.maximum(self.gauge(x) / most, 1))

    def constrain(self, z: Array) -> tuple[Array, Array, Array]:
        """The image, the map's log-Jacobian in equal parts per entry, and its gradient."""
        size, log_weights, slope = self._soft_gauge(z)
        weights = np.exp(log_weights)
        count = z.shape[-1]
        entropy = -(weights * log_weights).sum(axis=-1, keepdims=True)
        log_jacobian = np.log(entropy) - (count + 1) * np.log(size)
        entropy_slope = -(weights * (log_weights + entropy)) @ self.faces
        gradient = entropy_slope / entropy - (count + 1) * slope / size
        return z / size, log_jacobian / count + 0 * z, gradient

    def pullback(self, z: Array, gradient: Array) -> Array:
        """Derivatives in z, from those in its image."""
        size, _, slope = self._soft_gauge(z)
        return np.asarray(gradient - (gradient * z).sum(-1, keepdims=True) / size * slope) / size

    def unconstrain(self, x: Array) -> Array:
        """The point whose image is this inner one."""
        slack = 1 - self.faces @ x
        most = 1 + np.log(len(slack)) / slack.min()
        return np.asarray(x * brentq(lambda size: logsumexp(-size * slack), 0, most))

    def _soft_gauge(self, z: Array) -> tuple[Array, Array, Array]:
        """L, the faces' log-weights in it, and its gradient."""
        terms = z @ self.faces.T
        size = np.logaddexp.reduce(terms, axis=-1, keepdims=True)
        return size, terms - size, np.exp(terms - size) @ self.faces
