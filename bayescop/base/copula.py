"""The behaviour that every copula object has."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from bayescop.arrays import Array
from bayescop.base.corners import Corners
from bayescop.base.measures import read_weight
from bayescop.base.parameters import is_symbolic
from bayescop.base.parts import density_of
from bayescop.base.specification import DataSummary, Specification
from bayescop.base.structure import (
    BOTH_HIGH,
    BOTH_LOW,
    LOW_AND_HIGH,
    Arguments,
    Structure,
    Tails,
    Weight,
    orthant_probability,
    report_unresolved,
    require_density,
)
from bayescop.notices import listing
from bayescop.options import read_count, require_room
from bayescop.tables.html import as_html
from bayescop.tables.read import column_names, read_points, require_width

T = TypeVar("T")
Seed = int | np.random.Generator | np.random.SeedSequence | np.random.RandomState | None

#: A Spearman's rho that is smaller than this may owe its sign to quasi-Monte Carlo error.
_RHO_ERROR = 0.01


class BaseCopula(ABC):
    """An immutable copula whose parameters are numbers, PyTensor variables, or left out.

    The methods here need numbers. Leading axes of the parameters broadcast against the rows of
    the points, and become leading axes of the dependence measures.
    """

    #: Rough loadings of the data, which settle the rotation and signs that a likelihood cannot.
    _reference_loadings: Array | None = None
    #: For a copula from `bayescop.select`, the table of what spoke for each link.
    evidence: pd.DataFrame | None = None
    #: For such a copula, the columns that its links were chosen for.
    _selected_for: tuple[Any, ...] = ()

    @property
    @abstractmethod
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""

    @abstractmethod
    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        """The copula in this dimension, which agrees with `self.dim`; `prefix` starts its names."""

    def _for_columns(self, names: pd.Index) -> "BaseCopula":
        """The copula with any column names in it looked up."""
        return self

    def _factor_labels(self) -> list[tuple[Any, Sequence[int] | None]]:
        """Labels for latent factors, each with the columns that it is tied to or None for all."""
        return []

    def _repr_html_(self) -> str | None:
        return None if self.evidence is None else as_html(repr(self), [], self.evidence)

    def _prepared(self, data_summary: DataSummary) -> "BaseCopula":
        """The copula with the `_reference_loadings` for some data, if it needs any."""
        return self

    def _with_reference(self, reference: Array | None) -> Self:
        """The copula with this `_reference_loadings`."""
        other = copy.copy(self)
        other.__dict__["_reference_loadings"] = reference
        return other

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} is immutable; make a new one instead.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def logpdf(self, u: ArrayLike) -> Array:
        """The log-density of each row of `u`, whose values lie strictly between 0 and 1.

        A value that is NaN is integrated out.

        Parameters
        ----------
        u
            Points on the copula scale, with the variables on the last axis.

        Returns
        -------
        ndarray
            One log-density per row.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.FactorCopula(bc.Gumbel([1.5, 2, 3])).logpdf([[0.9, 0.8, 0.95]]).round(3)
        array([1.33])
        """
        structure, logits, arguments, batch = resolve_columns(self, u)._at(
            logit(read_points(u, gaps=True))
        )
        require_density(structure)
        density = density_of(structure, logits, arguments, ())
        report_unresolved(density.unresolved)
        return density.value.reshape(batch)[()]

    def pdf(self, u: ArrayLike) -> Array:
        """The density of each row of `u`.

        Parameters
        ----------
        u
            Points on the copula scale, with the variables on the last axis.

        Returns
        -------
        ndarray
            One density per row.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.Clayton(2).pdf([[0.1, 0.1], [0.1, 0.9]]).round(3)
        array([5.37 , 0.041])
        """
        return np.exp(self.logpdf(u))

    def cdf(self, u: ArrayLike) -> Array:
        """The probability that all variables are at most `u`; small ones keep their digits.

        Parameters
        ----------
        u
            Points on the copula scale, with the variables on the last axis.

        Returns
        -------
        ndarray
            One probability per row.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.FactorCopula(bc.Clayton([2, 2, 2])).cdf([[0.01, 0.01, 0.01]]).round(5)
        array([0.00457])
        """
        return self._beyond(u, 1)

    def sf(self, u: ArrayLike) -> Array:
        """The probability that all variables are above `u`; small ones keep their digits.

        Parameters
        ----------
        u
            Points on the copula scale, with the variables on the last axis.

        Returns
        -------
        ndarray
            One probability per row.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.FactorCopula(bc.Gumbel([2, 2, 2])).sf([[0.99, 0.99, 0.99]]).round(4)
        array([0.0029])
        """
        return self._beyond(u, -1)

    def rvs(self, size: int | Sequence[int] | None = None, random_state: Seed = None) -> Array:
        """Random rows: `size` of them, or one per row of the parameters.

        Parameters
        ----------
        size
            The number of rows, or their shape.
        random_state
            A seed, or a generator of NumPy.

        Returns
        -------
        ndarray
            Uniform scores, with the variables on the last axis.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.FactorCopula(bc.Frank([2, 4, 6])).rvs(1000, random_state=1).shape
        (1000, 3)
        """
        structure, arguments = self._frozen(None)
        batch = _batch_shape(arguments)
        if size is not None:
            sizes = size if isinstance(size, Sequence) else [size]
            wanted = tuple(read_count(length, "size", 0) for length in sizes)
            if _batch_shape(arguments, wanted) != wanted:
                raise ValueError(f"size {wanted} is smaller than the parameters' rows {batch}.")
            batch = wanted
        require_room(size=math.prod(batch), dim=structure.dim)
        rng = np.random.default_rng(random_state)
        logits = structure.simulate(rng, int(np.prod(batch)), _by_row(arguments, batch))
        return expit(logits).reshape(*batch, structure.dim)

    def kendall_tau(self) -> Array:
        """Kendall's tau of each pair of variables.

        Returns
        -------
        ndarray
            A symmetric matrix with ones on its diagonal.

        Examples
        --------
        >>> import bayescop as bc
        >>> bc.Gumbel(2).kendall_tau()
        array([[1. , 0.5],
               [0.5, 1. ]])
        """
        return self._measure(lambda structure, row: structure.kendall_tau(row))

    def spearman_rho(self) -> Array:
        """Spearman's rho of each pair of variables.

        Returns
        -------
        ndarray
            A symmetric matrix with ones on its diagonal.

        Examples
        --------
        >>> import bayescop as bc
        >>> print(bc.Gumbel(2).spearman_rho()[0, 1].round(3))
        0.682
        """
        return self._measure(lambda structure, row: structure.spearman_rho(row))

    def tail_dependence(self) -> Tails:
        """The lower and upper tail dependence coefficients of each pair of variables.

        Returns
        -------
        Tails
            The matrices `lower` and `upper`, with a row and a column per variable.

        Examples
        --------
        >>> import bayescop as bc
        >>> print(bc.Clayton(1).tail_dependence().lower[0, 1])
        0.5
        """
        return self._tails(lambda structure, row: structure.tail_dependence(row))

    def tail_weighted(
        self, power: float = 6, p: float = 0.5, *, weight: Weight | None = None
    ) -> Tails:
        """The lower and upper tail-weighted dependence of each pair (Krupskii and Joe, 2015).

        The lower measure is the correlation of ``(1 - U / p) ** power`` for two variables, given
        that both are below `p`. The upper one is the same of ``1 - U``. A `weight`, which is a
        rising function on (0, 1) for NumPy arrays, takes the place of the power.

        A variable that moves against most others is turned first, so a negatively dependent pair
        is measured in the two corners where it meets; see `bayescop.tail_weighted`.

        Parameters
        ----------
        power
            The higher it is, the more the far tail counts.
        p
            The share of each margin in its tail, at most 0.5.
        weight
            A function to use in place of the power.

        Returns
        -------
        Tails
            The matrices `lower` and `upper`, with a row and a column per variable.

        Examples
        --------
        >>> import bayescop as bc
        >>> lower, upper = bc.Gumbel(2).tail_weighted()
        >>> print(lower[0, 1].round(2), upper[0, 1].round(2))
        0.33 0.7
        """
        rising = read_weight(power, p, weight)

        def measure(structure: Structure, row: Arguments) -> Tails:
            in_corner = partial(structure.tail_correlation, row, rising, p)
            corners = Corners.of(structure.spearman_rho(row), _RHO_ERROR)
            plain = Tails(in_corner(BOTH_LOW), in_corner(BOTH_HIGH))
            return plain if corners.are_plain else corners.pick(*plain, in_corner(LOW_AND_HIGH))

        return self._tails(measure)

    def _beyond(self, u: ArrayLike, side: int) -> Array:
        points = read_points(u, closed=True)
        structure, logits, arguments, batch = resolve_columns(self, u)._at(logit(points))
        sides = np.full(structure.dim, side)
        return orthant_probability(structure, side * logits, arguments, sides).reshape(batch)[()]

    def _frozen(self, width: int | None) -> tuple[Structure, list[Array]]:
        specification = specify(self, width)
        require_known(self, specification)
        arguments = specification.arguments({})
        if any(map(is_symbolic, arguments)):
            raise TypeError(
                f"{self!r} has PyTensor parameters, so it has no numbers to give. Put it in a "
                "model with bayescop.Copula, or use pymc.logp(bayescop.Copula.dist(copula), u)."
            )
        return specification.structure, arguments

    def _at(self, points: Array) -> tuple[Structure, Array, list[Array], tuple[int, ...]]:
        """The structure, the points and the arguments as matrices, and the rows' shape."""
        width = points.shape[-1]
        structure, arguments = self._frozen(width)
        batch = _batch_shape(arguments, points.shape[:-1])
        rows = np.broadcast_to(points, (*batch, width)).reshape(-1, width)
        return structure, rows, _by_row(arguments, batch), batch

    def _measure(self, compute: Callable[[Structure, Arguments], Any]) -> Array:
        structure, arguments = self._frozen(None)
        batch = _batch_shape(arguments)
        require_room(rows=math.prod(batch), pairs=structure.dim**2)
        full = [np.broadcast_to(a, (*batch, a.shape[-1])) for a in arguments]
        results = np.array(
            [compute(structure, [a[i][None] for a in full]) for i in np.ndindex(batch)]
        )
        return results.reshape(*batch, *results.shape[1:])

    def _tails(self, compute: Callable[[Structure, Arguments], Any]) -> Tails:
        return Tails(*np.moveaxis(self._measure(compute), -3, 0))


def require_copula(copula: object) -> None:
    """Refuse anything but a copula."""
    if not isinstance(copula, BaseCopula):
        called = isinstance(copula, type) and issubclass(copula, BaseCopula)
        hint = " Call the class to make one." if called else ""
        raise TypeError(f"Expected a copula such as FactorCopula(Gumbel()), not {copula!r}.{hint}")


def specify(copula: BaseCopula, width: int | None) -> Specification:
    """A copula's specification for data of this width, which is None if there are no data."""
    require_copula(copula)
    if width is not None:
        require_width(width)
    if width is not None and copula.dim not in (None, width):
        raise ValueError(
            f"{copula!r} has {copula.dim} variables, but the data have {width} columns. "
            "Give each parameter one value per column, or a single value for all. For one value "
            "per row, give it the shape (rows, 1), as with tau[:, None]."
        )
    specification = copula._specify(width or copula.dim)
    if specification.loose_curves:
        raise ValueError(
            f"{copula!r} has a mapping outside an inner copula. It is a function of a factor, "
            "so it belongs in FactorCopula(links, inner=...)."
        )
    return specification


def resolve_columns(copula: BaseCopula, data: Any) -> BaseCopula:
    """The copula with any column names in it looked up in the data, if those have names."""
    require_copula(copula)
    names = data.index if isinstance(data, pd.Series) else column_names(data)
    if names is None:
        return copula
    own = copula._selected_for
    if set(names) == set(own) and tuple(names) != own and not names.equals(pd.RangeIndex(len(own))):
        raise ValueError(
            f"The links were selected for the columns in the order {listing(map(repr, own))}, but "
            "these data have another. Put them in that order, or select again."
        )
    return copula._for_columns(names)


def prepare_for_data(copula: BaseCopula, data_summary: DataSummary) -> BaseCopula:
    """The copula, with the reference loadings that it needs for these data, if any."""
    specify(copula, len(data_summary.names))  # A wrong number of columns is refused first.
    return copula._prepared(data_summary)


def with_evidence(copula: BaseCopula, evidence: pd.DataFrame, columns: pd.Index) -> BaseCopula:
    """The copula, with what spoke for its links and the columns that they were selected for."""
    other = copy.copy(copula)
    other.__dict__.update(evidence=evidence, _selected_for=tuple(columns))
    return other


def built_in_classes(base: type[T]) -> dict[str, type[T]]:
    """By name, the library's own classes under a base that users can make instances of."""
    found: dict[str, type[T]] = {}
    for subclass in base.__subclasses__():
        if subclass.__module__.startswith("bayescop."):
            found |= built_in_classes(subclass) or {subclass.__name__: subclass}
    return found


def require_known(copula: BaseCopula, specification: Specification) -> None:
    """Refuse a copula that has parameters left out."""
    if names := dict.fromkeys(unknown.name for unknown in specification.unknowns):
        raise ValueError(
            f"{copula!r} has no value for {listing(names)}. "
            "Give a number or a PyTensor variable, or estimate it with bayescop.fit."
        )


def _batch_shape(arguments: Arguments, rows: tuple[int, ...] = ()) -> tuple[int, ...]:
    shapes = [argument.shape[:-1] for argument in arguments]
    try:
        return np.broadcast_shapes(rows, *shapes)
    except ValueError:
        raise ValueError(
            f"The parameters vary over rows of shape {listing(dict.fromkeys(filter(None, shapes)))}"
            f", which do not match each other or the rows asked for, {rows}."
        ) from None


def _by_row(arguments: Arguments, batch: tuple[int, ...]) -> list[Array]:
    """Arguments as matrices: of one row if all rows share it."""
    return [
        (a if a.size == a.shape[-1] else np.broadcast_to(a, (*batch, a.shape[-1]))).reshape(
            -1, a.shape[-1]
        )
        for a in arguments
    ]
