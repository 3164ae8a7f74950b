"""Conventions for the rotation and signs of loadings, which are (..., variables, factors)."""

from itertools import combinations

import numpy as np

from bayescop.arrays import Array

_SWEEPS = 200
_LEAST_ANGLE = 1e-12


def uniquenesses(loadings: Array) -> Array:
    """What the factors leave of each variable's variance."""
    return 1 - (loadings**2).sum(axis=-1)


def canonical(loadings: Array) -> Array:
    """With L' inv(Psi) L diagonal and falling (Foscolo, 2011, section 2.2.1)."""
    scaled = loadings / np.sqrt(np.maximum(uniquenesses(loadings), 1e-12))[..., None]
    return np.asarray(loadings @ np.linalg.eigh(scaled.mT @ scaled)[1][..., ::-1])


def upright(loadings: Array) -> Array:
    """With each factor pointing the way of its strong loadings, whatever the variables' order."""
    return signed_like(loadings, loadings**2)


def signed_like(loadings: Array, reference: Array) -> Array:
    """With each factor pointing the way of a reference's."""
    return np.where((loadings * reference).sum(axis=-2, keepdims=True) < 0, -loadings, loadings) + 0


def turned_to(loadings: Array, reference: Array) -> Array:
    """The rotation that is nearest to a reference (Schonemann, 1966)."""
    left, _, right = np.linalg.svd(loadings.mT @ reference)
    return np.asarray(loadings @ left @ right)


def varimax(loadings: Array) -> Array:
    """The nearest maximum of Kaiser's (1958) raw criterion, by turning one plane at a time."""
    turned = loadings.copy()
    for _ in range(_SWEEPS):
        largest = 0.0
        for i, j in combinations(range(loadings.shape[-1]), 2):
            plane = turned[..., i] + 1j * turned[..., j]
            spread = plane**2 - (plane**2).mean(axis=-1, keepdims=True)
            angle = np.angle((spread**2).sum(axis=-1, keepdims=True)) / 4
            plane *= np.exp(-1j * angle)
            turned[..., i] = plane.real
            turned[..., j] = plane.imag
            largest = max(largest, abs(angle).max())
        if largest < _LEAST_ANGLE:
            break
    return turned


def ordered(loadings: Array) -> Array:
    """With the factors that explain most first."""
    return loadings[:, np.argsort(-(loadings**2).sum(axis=0), kind="stable")]
