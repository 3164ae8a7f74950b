"""Every pair's parameter by maximum pseudo-likelihood (Foscolo, 2011, Theorems 4.3 and 4.4).

The covariance is the sandwich of Genest, Ghoudi and Rivest (1995), with exact mixed derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from bayescop.arrays import Array
from bayescop.compiler.formula import evaluate_with_partials
from bayescop.compiler.normal import normal_score
from bayescop.compiler.student import student_angle
from bayescop.copulas.efgm import Efgm, products
from bayescop.estimators.moments import Moments
from bayescop.estimators.sandwich import MarginInfluence
from bayescop.families.fgm import FGM
from bayescop.families.links.link import Link
from bayescop.families.multivariate.correlation import precision_matrices
from bayescop.families.multivariate.elliptical import Elliptical
from bayescop.families.student_t import NU, StudentT
from bayescop.margins.scores import Scores

_STEPS = 1000
_TOLERANCE = 1e-9
_NO_MAXIMUM = (
    "The pseudo-likelihood of all pairs has no maximum, as when there are too few rows for the "
    "columns, or some columns nearly determine another. Use estimator='kendall'."
)


def _sandwich(
    scores: Scores, values: Array, rows: Array, mixed: Callable[[int], Array], curvature: Array
) -> Moments:
    """From the rows' scores, and a function that gives one score's derivatives in the logits."""
    influence = MarginInfluence(scores)
    effects = rows + np.array([influence(mixed(pair)) for pair in range(len(values))]).T
    return Moments(values, np.linalg.solve(curvature, (effects - effects.mean(axis=0)).T).T)


class _State(NamedTuple):
    """Per row: inv(R), which may be shared; y = inv(R) x; and the weight and its slope in x'y."""

    inverse: Array
    y: Array
    weight: Array
    bend: Array


class _Elliptical:
    """The likelihood of a whole correlation matrix, for fixed degrees of freedom."""

    def __init__(self, scores: Scores, nu: float) -> None:
        self._scores = scores
        self._nu = nu
        logits = scores.logits
        self._present = ~np.isnan(logits)
        if np.isinf(nu):
            x, slopes = evaluate_with_partials(normal_score, [np.nan_to_num(logits)], (0,))
        else:
            angle, slopes = evaluate_with_partials(student_angle, [np.nan_to_num(logits), nu], (0,))
            x = np.sqrt(nu) * np.sinh(angle)
            slopes = np.sqrt(nu) * np.cosh(angle) * slopes
        self._x = x * self._present
        self._slopes = slopes * self._present

    def _state(self, matrix: Array) -> _State:
        inverse = precision_matrices(matrix[None], self._present)[0]
        y = (inverse @ self._x[..., None])[..., 0]
        spread = 1 + (self._x * y).sum(axis=1, keepdims=True) / self._nu
        weight = (1 + self._present.sum(axis=1, keepdims=True) / self._nu) / spread
        return _State(inverse, y, weight, -weight / spread / self._nu)

    def maximum(self, matrix: Array) -> Array:
        """By scoring. Multipliers keep the diagonal at 1, and halved steps the matrix definite."""
        for _ in range(_STEPS):
            inverse, y, weight, _ = self._state(matrix)
            free = matrix @ ((weight * y).T @ y / len(y) - inverse.mean(axis=0)) @ matrix
            step = free - matrix * np.linalg.solve(matrix**2, free.diagonal()) @ matrix
            if abs(step).max() < _TOLERANCE:
                return matrix
            while np.linalg.eigvalsh(matrix / 2 + step)[0] < 0:
                step /= 2
            matrix = matrix + (step + step.T) / 2
            if np.linalg.eigvalsh(matrix)[0] < 1e-7:
                break
        raise ValueError(_NO_MAXIMUM)

    def moments(self, matrix: Array) -> Moments:
        """A pair's score is weight y_i y_j - inv(R)_ij."""
        inverse, y, weight, bend = self._state(matrix)
        i, j = np.triu_indices(len(matrix), 1)
        outer = products(y)
        scatter = weight[..., None] * y[:, None] * y[..., None] - inverse / 2
        if len(inverse) == 1:
            scatter = scatter.sum(axis=0, keepdims=True)
        crossed = np.tensordot(inverse, scatter, (0, 0))
        curvature = sum(
            crossed[a[:, None], c, b[:, None], d]
            for a, b in ((i, j), (j, i))
            for c, d in ((i, j), (j, i))
        )

        def mixed(pair: int) -> Array:
            first = i[pair]
            second = j[pair]
            in_y = inverse[:, first] * y[:, [second]] + inverse[:, second] * y[:, [first]]
            return np.asarray((weight * in_y + 2 * bend * outer[:, [pair]] * y) * self._slopes)

        rows = weight * outer - inverse[:, i, j]
        return _sandwich(
            self._scores, matrix[i, j], rows, mixed, curvature + 2 * outer.T @ (bend * outer)
        )


def elliptical_mpl(scores: Scores, start: Array, nu: float | None) -> tuple[Moments, float]:
    """The correlations and nu. An estimated nu counts as known, as it does in the source."""
    if len(scores.u) <= len(start):
        raise ValueError(_NO_MAXIMUM)
    if nu is None:
        structure = Elliptical(Link(StudentT, 0, len(start)), False)
        pairs = np.triu_indices(len(start), 1)

        def profile(inverse_nu: float) -> float:
            matrix = _Elliptical(scores, 1 / inverse_nu).maximum(start)
            arguments = [matrix[pairs][None], np.array([[1 / inverse_nu]])]
            return float(-structure.log_density(scores.logits, arguments, ()).value.sum())

        nu = float(1 / minimize_scalar(profile, bounds=NU.scale.box(), options={"xatol": 1e-4}).x)
    likelihood = _Elliptical(scores, nu)
    return likelihood.moments(likelihood.maximum(start)), nu


def efgm_mpl(scores: Scores) -> Moments:
    """The alphas, by Newton's method. The normal limit needs them free of the constraints."""
    logits = scores.logits
    dim = scores.u.shape[1]
    structure = Efgm(Link(FGM, 0, dim))
    i, j = np.triu_indices(dim, 1)
    alpha = np.zeros(len(i))
    s = np.nan_to_num(-np.tanh(logits / 2))
    for _ in range(_STEPS // 5):
        value, (in_logits, rows), _ = structure.log_density(logits, [alpha[None]], (0, 1))
        step = np.linalg.lstsq(rows.T @ rows, rows.sum(axis=0))[0]
        decrement = np.sqrt(abs(rows.sum(axis=0) @ step))
        alpha = alpha + step / (1 + decrement)  # So damped, it keeps the density positive.
        if decrement < _TOLERANCE**0.5 or abs(alpha).max() > 100:
            break
    if decrement > 1e-3 or len(s) <= len(alpha):
        raise ValueError(_NO_MAXIMUM)
    slopes = (s * s - 1) / 2 / np.exp(value)[:, None] * ~np.isnan(logits)

    def mixed(pair: int) -> Array:
        result = -rows[:, [pair]] * in_logits
        both = [i[pair], j[pair]]
        result[:, both] += slopes[:, both] * s[:, both[::-1]]
        return np.asarray(result)

    return _sandwich(scores, alpha, rows, mixed, rows.T @ rows)
