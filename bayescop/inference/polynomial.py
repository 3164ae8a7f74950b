"""A polynomial in many variables with few terms, fitted to a function's values and gradients.

It is written as the sum over monomials m and variables j of C[m, j] m(z) z_j. So one monomial
brings a term for every variable, and the work is in products of matrices.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from bayescop.arrays import Array, Indices, Mask
from bayescop.compiler.jit import jit

#: The variables that are multiplied, in rising order: (0, 0, 2) is z_0 squared times z_2.
Monomial = tuple[int, ...]

#: The iterations of a fit: the fewest, and the most where they cost next to nothing.
_ITERATIONS = 40, 150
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
    """Some monomials, and the sums of them that some coefficients give. Points `z` are rows."""

    def __init__(self, each: Sequence[Monomial]) -> None:
        self.each = list(each)
        degree = max(1, *map(len, each))
        self._factors = np.array([own + (-1,) * (degree - len(own)) for own in each])

    def at(self, z: Array) -> Array:
        """Their values, as (points, monomials)."""
        values = np.empty((len(z), len(self.each)))
        _multiply(z, self._factors, values)
        return values

    def combine(self, coefficients: Array, z: Array, at_z: Array) -> tuple[Array, Array]:
        """The polynomial's values and gradients."""
        multipliers = z @ coefficients.T
        gradients = at_z @ coefficients
        _product_rule(z, self._factors, multipliers, gradients, False)
        return np.vecdot(at_z, multipliers), gradients

    def pullback(self, values: Array, gradients: Array, z: Array, at_z: Array) -> Array:
        """The transpose of `combine`, which is linear in the coefficients."""
        multipliers = values[:, None] * at_z
        _product_rule(z, self._factors, multipliers, gradients, True)
        return np.asarray(at_z.T @ gradients + multipliers.T @ z)


class Polynomial(NamedTuple):
    """Monomials, and their coefficients as (monomials, variables)."""

    monomials: Monomials
    coefficients: Array

    def total(self, z: Array) -> tuple[Array, Array]:
        """The values and the gradients at some points."""
        return self.monomials.combine(self.coefficients, z, self.monomials.at(z))

    @classmethod
    def zero(cls, each: Sequence[Monomial], size: int) -> Self:
        """With these monomials in so many variables."""
        return cls(Monomials(each), np.zeros((len(each), size)))

    @property
    def has_high_monomial(self) -> Mask:
        """Which variables are in a monomial that can be wild."""
        high = [j for own in self.monomials.each if len(own) > _LOW_DEGREE for j in own]
        return np.isin(np.arange(self.coefficients.shape[1]), high)

    def with_more(self, each: Sequence[Monomial]) -> "Polynomial":
        """The same function, with room for more monomials."""
        monomials = Monomials([*self.monomials.each, *each])
        return Polynomial(monomials, np.pad(self.coefficients, [(0, len(each)), (0, 0)]))

    def refitted(self, observed: Observations) -> "Polynomial":
        """Up to a constant, by iterations for least squares (Paige and Saunders, 1982)."""
        z, values, gradients, weights = observed
        count, size = z.shape
        monomials = self.monomials
        at_z = monomials.at(z)
        whitening = _whitening(at_z * weights[:, None])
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
        iterations = int(np.clip(1e8 / (count * self.coefficients.size), *_ITERATIONS))
        change = lsqr(operator, errors, atol=0, btol=0, iter_lim=iterations)[0]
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
        present = weights[:, None] * self.monomials.at(z)
        basis = present @ _whitening(present)
        new = weights[:, None] * Monomials(candidates).at(z)
        new -= basis @ (basis.T @ new)
        explained = np.sum((errors.T @ new) ** 2, axis=0) / (1 + np.sum(new**2, axis=0))
        least = max(_LEAST_SHARE, _LEAST_OVER_CHANCE / len(z)) * np.sum(errors**2)
        ranked = [(candidates[index], explained[index]) for index in np.argsort(-explained)]
        return [own for own, gain in ranked if len(own) <= _LOW_DEGREE or gain > least][:count]


@jit
def _multiply(z: Array, factors: Indices, out: Array) -> None:
    """Each monomial's `factors` are filled up with -1."""
    for point in range(len(z)):
        for monomial in range(len(factors)):
            out[point, monomial] = _product(z, point, factors, monomial, -1)


@jit
def _product_rule(
    z: Array, factors: Indices, multipliers: Array, gradients: Array, transposed: bool
) -> None:
    """Add the monomials' derivatives times their multipliers to the gradients; or the reverse."""
    for point in range(len(z)):
        for monomial in range(len(factors)):
            for place in range(factors.shape[1]):
                variable = factors[monomial, place]
                if variable < 0:
                    break
                derivative = _product(z, point, factors, monomial, place)
                if transposed:
                    multipliers[point, monomial] += derivative * gradients[point, variable]
                else:
                    gradients[point, variable] += derivative * multipliers[point, monomial]


@jit
def _product(z: Array, point: int, factors: Indices, monomial: int, left_out: int) -> float:
    product = 1.0
    for place in range(factors.shape[1]):
        if factors[monomial, place] >= 0 and place != left_out:
            product *= z[point, factors[monomial, place]]
    return product


def _whitening(columns: Array) -> Array:
    """The matrix that makes columns orthonormal, but for a ridge that grows as rows get scarce."""
    rows, count = columns.shape
    ridge = 0.2 * count**2 / rows
    return np.linalg.inv(np.linalg.cholesky(columns.T @ columns + ridge * np.eye(count))).T
