"""Conventions for the rotation and signs of loadings, which are (..., variables, factors)."""

import cmath

import numpy as np

from bayescop.arrays import Array
from bayescop.base.parameters import Value, namespace
from bayescop.compiler.jit import jit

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
    turned = np.array(loadings, float, order="C")
    _varimax(turned.reshape(-1, *loadings.shape[-2:]))
    return turned


@jit
def _varimax(each: Array) -> None:
    for loadings in each:
        for _ in range(_SWEEPS):
            largest = 0.0
            for second in range(loadings.shape[1]):
                for first in range(second):
                    largest = max(largest, abs(_turn_plane(loadings, first, second)))
            if largest < _LEAST_ANGLE:
                break


@jit
def _turn_plane(loadings: Array, first: int, second: int) -> float:
    """By the best angle, which it returns. A variable's two loadings are one complex number."""
    squares = fourth_powers = 0j
    for row in loadings:
        square = complex(row[first], row[second]) * complex(row[first], row[second])
        squares += square
        fourth_powers += square * square
    angle = cmath.phase(fourth_powers - squares * squares / len(loadings)) / 4
    turn = cmath.rect(1.0, -angle)
    for row in loadings:
        turned = complex(row[first], row[second]) * turn
        row[first], row[second] = turned.real, turned.imag
    return angle


def promax(loadings: Array) -> Array:
    """From varimax ones, those on correlated factors (Hendrickson and White, 1964)."""
    turn = np.linalg.pinv(loadings) @ (loadings * abs(loadings) ** 3)
    variances = np.linalg.pinv(turn.mT @ turn).diagonal(axis1=-2, axis2=-1)
    return np.asarray(loadings @ turn * np.sqrt(variances)[..., None, :])


def factor_correlations(oblique: Value, orthogonal: Value) -> Value:
    """Those of the factors that the first loadings are on, if both give the same model."""
    solve = namespace(oblique, orthogonal).linalg.solve
    mixing = solve(oblique.mT @ oblique, oblique.mT @ orthogonal)
    return mixing @ mixing.mT


def ordered(loadings: Array) -> Array:
    """With the factors that explain most first."""
    return loadings[:, np.argsort(-(loadings**2).sum(axis=0), kind="stable")]
