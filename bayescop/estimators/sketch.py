"""A sketch of an elliptical copula's posterior, at a cost that does not grow with the rows.

Free factors have curved ridges, on which the loadings move and their correlation matrix R hardly
does. No polynomial in the loadings follows those, but a normal likelihood has the same ones:

    -(n log det R + trace(inv(R) T)) / 2.

The number n and the scatter T are fitted to true gradients, so heavy tails, cells and gaps are all
allowed for. A shock that skews the rows counts as one more factor. What is left of the curvature at
the mode is made up by a quadratic in R and in the other parameters.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, lsqr
from scipy.special import expit

from bayescop.arrays import Array, row_sums, symmetric_power
from bayescop.copulas.elliptical.leaning import Shock
from bayescop.copulas.elliptical.partials import PartialCorrelations
from bayescop.copulas.elliptical.shocked import SKEW, TAIL
from bayescop.estimators.objective import Objective
from bayescop.inference.log_density import LogDensity, QuickDensity, power_prior
from bayescop.margins.latent import expected_scores

_STEP = 1e-5
#: The most parameters times correlations, whose slopes are kept.
_MOST_SLOPES = 5e6
#: The gradients that n and T are fitted to, and the steps of that fit.
_POINTS = 32
_ITERATIONS = 100
#: Added to the whitened information, so that a move along a ridge counts as none in R.
_RIDGE = 0.1
#: In standard deviations, where a quadratic that rises levels off, lest the draws run away on it.
_FARTHEST = 4


def sketch_of(
    objective: Objective, x: Array, root: Array, draws: Iterator[Array]
) -> LogDensity | None:
    """Around the mode `x`, if the model has free elliptical factors and not too many columns."""
    blocks = [x for x in objective.specification.blocks if isinstance(x, PartialCorrelations)]
    if not blocks or len(x) * blocks[0].dim ** 2 > _MOST_SLOPES:
        return None
    precision = np.asarray(np.linalg.inv(root @ root), float)
    return _Sketch(objective, blocks, x, precision, np.array([*islice(draws, _POINTS)]))


class _ShockLoadings:
    """Those on the shock that lies above a block, whose coordinates are `at` some places.

    Without a shock they are zero.
    """

    def __init__(self, objective: Objective, block: PartialCorrelations) -> None:
        shocks = (x for x in objective.specification.blocks if isinstance(x, Shock))
        self._shock = next((shock for shock in shocks if block in shock.beneath), None)
        unknowns = self._shock.loading_unknowns if self._shock else []
        self._coordinates = objective.coordinates.only(unknowns)
        self.at = objective.coordinates.places(unknowns)
        self._dim = block.dim

    def __call__(self, points: Array) -> Array:
        loadings = np.zeros((*points.shape[:-1], self._dim))
        if self._shock:
            loadings += self._shock.loadings(self._coordinates.values_at(points[..., self.at]))
        return loadings

    def pullback(self, points: Array, in_loadings: Array) -> Array:
        """By central differences, in which all entries of an unknown move at once."""
        gradients = np.zeros_like(points)
        for unknown, entries in self._coordinates.slices.items():
            step = np.zeros(points.shape[1])
            step[self.at[entries]] = _STEP
            slopes = in_loadings * (self(points + step) - self(points - step)) / (2 * _STEP)
            gradients[:, self.at[entries]] = slopes if unknown.axis else row_sums(slopes)
        return gradients


class _NormalTerm:
    """The normal likelihood of one block of loadings, whose coordinates are `at` some places."""

    def __init__(
        self,
        objective: Objective,
        block: PartialCorrelations,
        x: Array,
        precision: Array,
        points: Array,
        gradients: Array,
    ) -> None:
        self._block = block
        self._coordinates = objective.coordinates.only(block.unknowns)
        self.at = objective.coordinates.places(block.unknowns)
        self._shock = _ShockLoadings(objective, block)
        self._mode = x
        self._reliability = _reliability(objective.scores.logits)[:, None]
        self._off_diagonal = 1 - np.eye(block.dim)
        self._matrix = self._correlations(self._loadings(x))
        root = symmetric_power(precision[np.ix_(self.at, self.at)], -0.5)
        #: As rows: moves of a standard deviation, with the other coordinates held.
        self._axes = root @ np.eye(len(x))[self.at]
        self._rows, self._scatter = self._fit(points, gradients)
        self._projection = self._gauss_newton()
        by_shock = self._slopes(x, np.eye(len(x))[self._shock.at]).reshape(-1, block.dim**2)
        #: Takes all coordinates' moves to the part of a projected move that the shock makes.
        self.by_shock = np.eye(len(x))[:, self._shock.at] @ by_shock @ self._projection.T

    def _loadings(self, points: Array) -> Array:
        inner = self._block.matrix(self._coordinates.values_at(points[..., self.at]))
        return self._with_shock(inner, self._shock(points)[..., None])

    def _with_shock(self, inner: Array, on_shock: Array) -> Array:
        loadings = np.concatenate([inner * np.sqrt(1 - on_shock**2), on_shock], axis=-1)
        return np.asarray(loadings * self._reliability)

    def _correlations(self, loadings: Array) -> Array:
        diagonal = (1 + 1e-9) * (1 - self._off_diagonal)
        return np.asarray(loadings @ loadings.mT * self._off_diagonal + diagonal)

    def _slopes(self, points: Array, directions: Array) -> Array:
        """Those of R."""
        above, below = (self._loadings(points + side * _STEP * directions) for side in (1, -1))
        return (self._correlations(above) - self._correlations(below)) / (2 * _STEP)

    def _fit(self, points: Array, gradients: Array) -> tuple[float, Array]:
        """n and T, by least squares on the likelihood's gradients at some points."""
        dim = self._block.dim
        matrices, pullback = self._linearised(points)
        inverses = np.linalg.inv(matrices)
        root = symmetric_power(self._matrix, 0.5)
        whitened = inverses @ root
        # The unknowns are n, and the excess of T over n R at the mode, measured in that R.
        of_rows = whitened @ whitened.mT - inverses
        unit = 1 / np.sqrt(np.mean((root @ of_rows @ root) ** 2) * dim**2)

        def predict(unknowns: Array) -> Array:
            excess = unknowns[1:].reshape(dim, dim)
            in_matrix = unit * unknowns[0] * of_rows + whitened @ (excess + excess.T) @ whitened.mT
            return np.ravel(pullback(in_matrix / 2, with_shock=False) @ self._axes.T)

        def transposed(errors: Array) -> Array:
            moves = self._slopes(points, errors.reshape(len(points), -1) @ self._axes)
            in_excess = (whitened.mT @ moves @ whitened).sum(axis=0)
            return np.r_[unit * np.sum(moves * of_rows) / 2, in_excess.ravel()]

        observed = np.ravel(gradients @ self._axes.T)
        operator = LinearOperator((len(observed), 1 + dim**2), predict, transposed, dtype=float)
        found = lsqr(operator, observed, atol=1e-4, iter_lim=_ITERATIONS)[0]
        excess = found[1:].reshape(dim, dim)
        rows = max(unit * found[0], 1)
        return rows, rows * self._matrix + root @ (excess + excess.T) @ root

    def _gauss_newton(self) -> Array:
        """The matrix that takes a move of R to the nearest move of the loadings."""
        inverse = np.linalg.inv(self._matrix)
        moves = self._slopes(self._mode, self._axes)
        scores = (inverse @ moves @ inverse / 2).reshape(len(moves), -1)
        information = scores @ moves.reshape(len(moves), -1).T
        damped = information + _RIDGE / self._rows * np.eye(len(moves))
        return np.asarray(self._axes[:, self.at] @ np.linalg.solve(damped, scores))

    def _linearised(self, points: Array) -> tuple[Array, Callable[..., Array]]:
        """R at each point, and what takes symmetric slopes in R back to the coordinates."""
        x = points[:, self.at]
        unknown_values = self._coordinates.values_at(x)
        inner, on_shock = self._block.matrix(unknown_values), self._shock(points)[..., None]
        loadings = self._with_shock(inner, on_shock)
        rest = np.sqrt(1 - on_shock**2)

        def pullback(in_matrix: Array, with_shock: bool = True) -> Array:
            in_loadings = 2 * (in_matrix * self._off_diagonal) @ loadings * self._reliability
            in_inner = in_loadings[..., :-1]
            gradients = np.zeros_like(points)
            if with_shock:
                in_shock = in_loadings[..., -1] - np.vecdot(in_inner, inner * on_shock / rest)
                gradients = self._shock.pullback(points, in_shock)
            in_unknowns = self._block.slopes(unknown_values, in_inner * rest)
            gradients[:, self.at] = self._coordinates.pullback(x, in_unknowns)
            return gradients

        return self._correlations(loadings), pullback

    def evaluate(self, points: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The values, the projected moves of R, and the gradients given slopes in those moves."""
        matrices, to_coordinates = self._linearised(points)
        inverses = np.linalg.inv(matrices)
        traces = np.einsum("pij,ij->p", inverses, self._scatter)
        values = -(self._rows * np.linalg.slogdet(matrices)[1] + traces) / 2

        def pullback(in_moves: Array) -> Array:
            in_matrix = (inverses @ self._scatter @ inverses - self._rows * inverses) / 2
            in_matrix += (in_moves @ self._projection).reshape(matrices.shape)
            return to_coordinates(in_matrix)

        moves = (matrices - self._matrix).reshape(len(points), -1) @ self._projection.T
        return values, moves, pullback


def _reliability(points: Array) -> Array:
    """How well each column's cells stand for its normal variable: their correlation."""
    if points.ndim == 2:
        return np.ones(points.shape[1])
    return np.asarray(np.minimum(np.nan_to_num(expected_scores(points)).std(axis=0), 1))


class _Sketch(QuickDensity):
    """For some blocks of loadings of an objective with the mode `x`, fitted at some points."""

    def __init__(
        self,
        objective: Objective,
        blocks: Sequence[PartialCorrelations],
        x: Array,
        precision: Array,
        points: Array,
    ) -> None:
        self._mode = x
        self._is_loading = np.zeros(len(x), bool)
        for block in blocks:
            self._is_loading[objective.coordinates.places(block.unknowns)] = True
        shocks = [x for x in objective.specification.blocks if isinstance(x, Shock)]
        shaping = [u for shock in shocks for x in (shock, *shock.beneath) for u in x.unknowns]
        shaping += [u for u in objective.specification.unknowns if u.parameter in (SKEW, TAIL)]
        #: A persistence is not among them: its posterior is far from normal between its ends.
        self._is_straight = np.isin(np.arange(len(x)), objective.coordinates.places(shaping))
        self._is_straight &= objective.is_logit
        self._powers = objective.end_powers
        gradients = objective.totals(points)[1] - power_prior(points, self._powers)[1]
        self._terms = [
            _NormalTerm(objective, block, x, precision, points, gradients) for block in blocks
        ]
        self._axes, self._rest = np.eye(len(x)), np.zeros(len(x))
        above, below = (self.totals(x + side * 10 * _STEP * np.eye(len(x)))[1] for side in (1, -1))
        hessian = (above - below) / (20 * _STEP)
        self._rest, vectors = eigh(precision + (hessian + hessian.T) / 2, precision)
        #: Takes moves to standard deviations along the axes of the curvature that is left.
        self._axes = precision @ vectors

    def totals(self, points: Array) -> tuple[Array, Array]:
        values, gradients = power_prior(points, self._powers)
        moves, slopes = self._straight_moves(points)
        pullbacks = []
        for term in self._terms:
            of_term, projected, pullback = term.evaluate(points)
            moves[:, term.at] = projected - moves @ term.by_shock
            values += of_term
            pullbacks.append(pullback)
        along = moves @ self._axes
        damping = np.where(self._rest < 0, 1 / (1 + (along / _FARTHEST) ** 4), 1)
        values -= (along**2 * damping**0.5) @ self._rest / 2
        pulls = (along * damping**1.5 * self._rest) @ self._axes.T
        for term, pullback in zip(self._terms, pullbacks, strict=True):
            gradients += pullback(-pulls[:, term.at]) + pulls[:, term.at] @ term.by_shock.T * slopes
        return values, gradients - pulls * slopes * ~self._is_loading

    def _straight_moves(self, points: Array) -> tuple[Array, Array]:
        """From the mode, with their slopes. Around a shock, a logit's is that of its place."""
        places, at_mode = expit(points), expit(self._mode)
        unit = at_mode * expit(-self._mode)
        moves = np.where(self._is_straight, (places - at_mode) / unit, points - self._mode)
        return moves, np.where(self._is_straight, places * (1 - places) / unit, 1)
