"""A polynomial in many variables with few terms, fitted to a function's values and gradients.

It is written as the sum over monomials m and variables j of C[m, j] m(z) z_j. So one monomial
brings a term for every variable, and the work is in products of matrices.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from bayescop.arrays import Array, Indices, Mask

#: The variables that are multiplied, in rising order: (0, 0, 2) is z_0 squared times z_2.
Monomial = tuple[int, ...]

_ITERATIONS = 40
_MOST_DEGREE = 5
#: Monomials above the low degree can be wild between the points, so each must explain this share
#: of the errors, and so many times as much as it would by chance.
_LOW_DEGREE = 2
_LEAST_SHARE = 0.005
_LEAST_OVER_CHANCE = 4
#: The fewest points for each variable at which values alone can give the linear terms.
_POINTS_A_SLOPE = 10
#: New monomials are made of so many variables: those in which the fit is worst.
_WORST_VARIABLES = 40


class Observations(NamedTuple):
    """A function at some points, which are rows; and the weight of each one's errors."""

    points: Array
    values: Array
    gradients: Array
    weights: Array


class Monomials:
    """Some monomials in `size` variables, and the sums of them that some coefficients give."""

    def __init__(self, each: Sequence[Monomial], size: int) -> None:
        self.each = list(each)
        self._factors = _padded(each, size)
        # The product rule leaves out each factor in turn.
        places = [(number, at) for number, own in enumerate(each) for at in range(len(own))]
        self._owners = np.array([number for number, _ in places])
        self._left_out = np.array([each[number][at] for number, at in places])
        self._remaining = _padded([each[n][:at] + each[n][at + 1 :] for n, at in places], size)
        self._sum_by_variable = _summing(self._left_out, size)
        self._sum_by_owner = _summing(self._owners, len(each))

    def at(self, z: Array) -> tuple[Array, Array]:
        """The monomials, and the terms of their derivatives. `z` is a point, or has one per row."""
        return _products(z, self._factors), _products(z, self._remaining)

    def combine(
        self, coefficients: Array, z: Array, at_z: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """The polynomial's value and gradient."""
        monomials, derivatives = at_z
        multipliers = monomials @ coefficients
        terms = derivatives * (z @ coefficients.T)[..., self._owners]
        return (multipliers * z).sum(axis=-1), multipliers + (self._sum_by_variable @ terms.T).T

    def pullback(
        self, values: Array, gradients: Array, z: Array, at_z: tuple[Array, Array]
    ) -> Array:
        """The transpose of `combine`, which is linear in the coefficients."""
        monomials, derivatives = at_z
        through_monomials = self._sum_by_owner @ (derivatives * gradients[:, self._left_out]).T
        return np.asarray(monomials.T @ (gradients + values[:, None] * z) + through_monomials @ z)


class Polynomial(NamedTuple):
    """Monomials, and their coefficients as (monomials, variables)."""

    monomials: Monomials
    coefficients: Array

    def total(self, z: Array) -> tuple[Array, Array]:
        """The value and the gradient."""
        return self.monomials.combine(self.coefficients, z, self.monomials.at(z))

    @classmethod
    def zero(cls, each: Sequence[Monomial], size: int) -> Self:
        """With these monomials in so many variables."""
        return cls(Monomials(each, size), np.zeros((len(each), size)))

    @property
    def has_high_monomial(self) -> Mask:
        """Which variables are in a monomial that can be wild."""
        high = [j for own in self.monomials.each if len(own) > _LOW_DEGREE for j in own]
        return np.isin(np.arange(self.coefficients.shape[1]), high)

    def with_more(self, each: Sequence[Monomial]) -> "Polynomial":
        """The same function, with room for more monomials."""
        monomials = Monomials([*self.monomials.each, *each], self.coefficients.shape[1])
        return Polynomial(monomials, np.pad(self.coefficients, [(0, len(each)), (0, 0)]))

    def refitted(self, observed: Observations) -> "Polynomial":
        """Up to a constant, by iterations for least squares (Paige and Saunders, 1982)."""
        z, values, gradients, weights = observed
        count, size = z.shape
        monomials = self.monomials
        at_z = monomials.at(z)
        whitening = _whitening(at_z[0] * weights[:, None])
        unit = weights / np.linalg.norm(weights)

        def less_constant(weighted: Array) -> Array:
            return np.asarray(weighted - unit * (unit @ weighted))

        def stack(values: Array, gradients: Array) -> Array:
            of_values = less_constant(weights * values)
            return np.r_[of_values, np.ravel(weights[:, None] * gradients)]

        def predict(whitened: Array) -> Array:
            return stack(*monomials.combine(whitening @ whitened.reshape(-1, size), z, at_z))

        def transposed(errors: Array) -> Array:
            of_values = weights * less_constant(errors[:count])
            of_gradients = weights[:, None] * errors[count:].reshape(count, size)
            return np.ravel(whitening.T @ monomials.pullback(of_values, of_gradients, z, at_z))

        errors = stack(values, gradients) - stack(*monomials.combine(self.coefficients, z, at_z))
        shape = len(errors), self.coefficients.size
        operator = LinearOperator(shape, predict, transposed, dtype=float)
        change = lsqr(operator, errors, atol=0, btol=0, iter_lim=_ITERATIONS)[0]
        return Polynomial(monomials, self.coefficients + whitening @ change.reshape(-1, size))

    def tilted(self, observed: Observations) -> "Polynomial":
        """With linear terms from the values alone, if those clearly contradict the gradients.

        A gradient that is integrated apart from its value errs the same way at all points.
        """
        z, values, _, weights = observed
        count, size = z.shape
        if count < _POINTS_A_SLOPE * size:
            return self
        centred = np.column_stack([z, values - self.total(z)[0]])
        centred = weights[:, None] * (centred - np.average(centred, axis=0, weights=weights**2))
        places, errors = centred[:, :-1], centred[:, -1]
        slopes = np.linalg.lstsq(places, errors)[0]
        if np.sum((places @ slopes) ** 2) < _LEAST_OVER_CHANCE * size * np.mean(errors**2):
            return self
        coefficients = self.coefficients.copy()
        coefficients[self.monomials.each.index(())] += slopes
        return Polynomial(self.monomials, coefficients)

    def best_additions(self, observed: Observations, count: int) -> list[Monomial]:
        """The products of a monomial and a variable that explain most of the gradients' errors."""
        z, _, gradients, weights = observed
        errors = weights[:, None] * (gradients - self.total(z)[1])
        worst = set(np.argsort(-errors.var(axis=0))[:_WORST_VARIABLES].tolist())
        known = self.monomials.each
        parents = [own for own in known if len(own) < _MOST_DEGREE and worst.issuperset(own)]
        products = {tuple(sorted((*own, variable))) for own in parents for variable in worst}
        candidates = sorted(products.difference(known))
        if not candidates:
            return []
        present = weights[:, None] * self.monomials.at(z)[0]
        basis = present @ _whitening(present)
        new = weights[:, None] * _products(z, _padded(candidates, z.shape[1]))
        new -= basis @ (basis.T @ new)
        explained = np.sum((errors.T @ new) ** 2, axis=0) / (1 + np.sum(new**2, axis=0))
        least = max(_LEAST_SHARE, _LEAST_OVER_CHANCE / len(z)) * np.sum(errors**2)
        ranked = [(candidates[index], explained[index]) for index in np.argsort(-explained)]
        return [own for own, gain in ranked if len(own) <= _LOW_DEGREE or gain > least][:count]


def _padded(monomials: Sequence[Monomial], size: int) -> Indices:
    """Their variables as (degree, monomials), filled up with `size`, which stands for 1."""
    degree = max(1, *map(len, monomials))
    return np.array([own + (size,) * (degree - len(own)) for own in monomials]).T


def _products(z: Array, factors: Indices) -> Array:
    padded = np.concatenate([z, np.ones((*z.shape[:-1], 1))], axis=-1)
    products = padded.take(factors[0], axis=-1)
    for variables in factors[1:]:
        products *= padded.take(variables, axis=-1)
    return np.asarray(products)


def _summing(labels: Indices, count: int) -> sparse.csr_array:
    """The matrix that sums the entries of each label."""
    entries = np.arange(len(labels))
    return sparse.csr_array((np.ones(len(labels)), (labels, entries)), (count, len(labels)))


def _whitening(columns: Array) -> Array:
    """The matrix that makes columns orthonormal, but for a ridge that grows as rows get scarce."""
    rows, count = columns.shape
    ridge = 0.2 * count**2 / rows
    return np.linalg.inv(np.linalg.cholesky(columns.T @ columns + ridge * np.eye(count))).T
