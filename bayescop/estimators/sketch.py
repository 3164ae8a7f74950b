"""A sketch of an elliptical copula's posterior, at a cost that does not grow with the rows.

Free factors have curved ridges, on which the loadings move and their correlation matrix R hardly
does. No polynomial in the loadings follows those, but a normal likelihood has the same ones:

    -n / 2 (log det R + trace(inv(R) S)).

The number n and the scatter S are fitted to the true gradient and curvature at the mode, so heavy
tails, cells and gaps are all allowed for. What curvature is left is made up by a quadratic in R and
in the other parameters.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from bayescop.arrays import Array, symmetric_power
from bayescop.copulas.elliptical.partials import PartialCorrelations
from bayescop.estimators.objective import Objective
from bayescop.inference.log_density import LogDensity, QuickDensity, power_prior
from bayescop.margins.latent import expected_scores

_STEP = 1e-5
#: The most parameters times correlations, whose slopes are kept.
_MOST_SLOPES = 5e6
#: How much more an error in the gradient counts than one in the curvature.
_GRADIENT_WEIGHT = 10
_ITERATIONS = 300
#: Added to the whitened information, so that a move along a ridge counts as none in R.
_RIDGE = 0.1


def sketch_of(objective: Objective, x: Array, curvature: Array, root: Array) -> LogDensity | None:
    """At the mode `x`, if the model has free elliptical factors and not too many columns."""
    blocks = [x for x in objective.specification.blocks if isinstance(x, PartialCorrelations)]
    if not blocks or len(x) * blocks[0].dim ** 2 > _MOST_SLOPES:
        return None
    precision = np.asarray(np.linalg.inv(root @ root), float)
    return _Sketch(objective, blocks, x, curvature, precision)


class _NormalTerm:
    """The normal likelihood of one block of loadings, whose coordinates are `at` some places."""

    def __init__(
        self,
        objective: Objective,
        block: PartialCorrelations,
        x: Array,
        curvature: Array,
        precision: Array,
    ) -> None:
        self._block = block
        self._coordinates = objective.coordinates.only(block.unknowns)
        self.at = objective.coordinates.places(block.unknowns)
        self._reliability = _reliability(objective.scores.logits)[:, None]
        self._off_diagonal = 1 - np.eye(block.dim)
        within = np.ix_(self.at, self.at)
        root = symmetric_power(precision[within], -0.5)
        loadings = self._loadings(x[self.at])
        above, below = (self._loadings(x[self.at] + side * _STEP * root) for side in (1, -1))
        slopes = (above - below) / (2 * _STEP)
        self._matrix = self._correlations(loadings)
        inverse = np.linalg.inv(self._matrix)
        moves = slopes @ loadings.T
        moves = (moves + moves.mT) * self._off_diagonal
        scores = (inverse @ moves @ inverse / 2).reshape(len(root), -1)
        moves = moves.reshape(len(root), -1)
        information = scores @ moves.T
        gradient = objective.coordinates.pullback(x, objective.score(x).gradient)[self.at]
        self._rows, in_matrix = _fit_to_mode(
            information, slopes, moves, root @ curvature[within] @ root, root @ gradient
        )
        self._scatter = self._matrix + 2 / self._rows * self._matrix @ in_matrix @ self._matrix
        damped = information + _RIDGE / self._rows * np.eye(len(root))
        #: Takes a move of R to the nearest move of the coordinates, as Gauss and Newton would.
        self._projection = root @ np.linalg.solve(damped, scores)

    def _loadings(self, x: Array) -> Array:
        return np.asarray(self._block.matrix(self._coordinates.values_at(x)) * self._reliability)

    def _correlations(self, loadings: Array) -> Array:
        diagonal = (1 + 1e-9) * (1 - self._off_diagonal)
        return np.asarray(loadings @ loadings.mT * self._off_diagonal + diagonal)

    def evaluate(self, points: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The values, the projected moves of R, and the gradients given slopes in those moves."""
        x = points[:, self.at]
        unknown_values = self._coordinates.values_at(x)
        loadings = self._block.matrix(unknown_values) * self._reliability
        matrices = self._correlations(loadings)
        inverses = np.linalg.inv(matrices)
        traces = np.einsum("pij,ij->p", inverses, self._scatter)
        values = -self._rows / 2 * (np.linalg.slogdet(matrices)[1] + traces)

        def pullback(in_moves: Array) -> Array:
            in_matrix = self._rows * (inverses @ self._scatter @ inverses - inverses)
            in_matrix += 2 * (in_moves @ self._projection).reshape(matrices.shape)
            in_loadings = (in_matrix * self._off_diagonal) @ loadings * self._reliability
            return self._coordinates.pullback(x, self._block.slopes(unknown_values, in_loadings))

        moves = (matrices - self._matrix).reshape(len(x), -1) @ self._projection.T
        return values, moves, pullback


def _fit_to_mode(
    information: Array, slopes: Array, moves: Array, curvature: Array, gradient: Array
) -> tuple[float, Array]:
    """The number of rows, and the likelihood's slope in R, by least squares.

    The first three are one row's information, and the slopes of the loadings and of R. A slope in
    R that no loading can follow still shows, as curvature in the weak factors.
    """
    size, dim, _ = slopes.shape
    flat_slopes = slopes.reshape(size, -1)
    unit_of_rows = 1 / np.linalg.norm(information)
    unit = (1 - np.eye(dim)) / (2 * _GRADIENT_WEIGHT * np.sqrt(np.mean(moves**2) * size))

    def symmetric(matrix: Array) -> Array:
        return np.asarray(unit * (matrix + matrix.T))

    def predict(unknowns: Array) -> Array:
        in_matrix = symmetric(unknowns[1:].reshape(dim, dim))
        bend = (in_matrix @ slopes).reshape(size, -1) @ flat_slopes.T
        of_curvature = unknowns[0] * unit_of_rows * information - 2 * bend
        return np.r_[of_curvature.ravel(), _GRADIENT_WEIGHT * moves @ in_matrix.ravel()]

    def transposed(errors: Array) -> Array:
        of_curvature = errors[: size**2].reshape(size, size)
        weighted = (of_curvature @ flat_slopes).reshape(slopes.shape)
        in_matrix = _GRADIENT_WEIGHT * (errors[size**2 :] @ moves).reshape(dim, dim)
        in_matrix -= 2 * np.tensordot(weighted, slopes, axes=([0, 2], [0, 2]))
        return np.r_[
            unit_of_rows * np.sum(of_curvature * information), symmetric(in_matrix).ravel()
        ]

    operator = LinearOperator((size**2 + size, 1 + dim**2), predict, transposed, dtype=float)
    observed = np.r_[curvature.ravel(), _GRADIENT_WEIGHT * gradient]
    found = lsqr(operator, observed, iter_lim=_ITERATIONS)[0]
    return max(found[0] * unit_of_rows, 1), symmetric(found[1:].reshape(dim, dim))


def _reliability(points: Array) -> Array:
    """How well each column's cells stand for its normal variable: their correlation."""
    if points.ndim == 2:
        return np.ones(points.shape[1])
    return np.asarray(np.minimum(np.nan_to_num(expected_scores(points)).std(axis=0), 1))


class _Sketch(QuickDensity):
    """For some blocks of loadings of an objective, at its mode `x`."""

    def __init__(
        self,
        objective: Objective,
        blocks: Sequence[PartialCorrelations],
        x: Array,
        curvature: Array,
        precision: Array,
    ) -> None:
        self._mode = x
        self._terms = [_NormalTerm(objective, block, x, curvature, precision) for block in blocks]
        self._is_loading = np.zeros(len(x), bool)
        self._is_loading[np.concatenate([term.at for term in self._terms])] = True
        self._powers = objective.end_powers * self._is_loading
        self._rest = np.zeros_like(precision)
        above, below = (self.totals(x + side * 10 * _STEP * np.eye(len(x)))[1] for side in (1, -1))
        hessian = (above - below) / (20 * _STEP)
        self._rest = precision + (hessian + hessian.T) / 2

    def totals(self, points: Array) -> tuple[Array, Array]:
        values, gradients = power_prior(points, self._powers)
        moves = points - self._mode
        pullbacks = []
        for term in self._terms:
            of_term, moves[:, term.at], pullback = term.evaluate(points)
            values += of_term
            pullbacks.append(pullback)
        pulls = moves @ self._rest
        for term, pullback in zip(self._terms, pullbacks, strict=True):
            gradients[:, term.at] += pullback(-pulls[:, term.at])
        return values - np.vecdot(moves, pulls) / 2, gradients - pulls * ~self._is_loading
