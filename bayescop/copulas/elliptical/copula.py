"""The elliptical factor copula, as users write it (Kluppelberg and Kuhn, 2009)."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescop.arrays import Array, Mask
from bayescop.base.parameters import SIGNED_UNIT, Value, is_symbolic, read_value, show_value
from bayescop.base.specification import (
    DataSummary,
    Guess,
    ScalarBlock,
    Specification,
    UnknownValues,
)
from bayescop.copulas.building_blocks.groups import Groups
from bayescop.copulas.building_blocks.loadings import LoadedCopula, Loadings
from bayescop.copulas.elliptical.grouped import NESTED, STRUCTURES, GroupedLoadings
from bayescop.copulas.elliptical.guess import rough_loadings
from bayescop.copulas.elliptical.partials import (
    CANONICAL,
    PROMAX,
    ROTATIONS,
    FixedCorrelations,
    PartialCorrelations,
)
from bayescop.copulas.elliptical.rotation import uniquenesses
from bayescop.copulas.elliptical.structure import EllipticalFactor
from bayescop.families.gaussian import Gaussian
from bayescop.families.links.link import Link
from bayescop.families.student_t import NU, StudentT
from bayescop.options import read_choice
from bayescop.tables.columns import per_column


class EllipticalFactorCopula(LoadedCopula):
    """A Gaussian or t copula with the correlation matrix L L' + Psi, for uncorrelated factors.

    It is the copula, on the unit cube, of::

        X = (L Z + sqrt(Psi) E) / sqrt(S / nu),   S ~ ChiSquared(nu),   nu > 0

    The factors Z and the errors E are standard normal, and Psi is the diagonal matrix that gives
    L L' + Psi a unit diagonal. See Kluppelberg and Kuhn (2009).

    Parameters
    ----------
    loadings
        L: one per variable, or a matrix of (variables, factors). A variable's squared loadings sum
        to less than 1, and the rest is its uniqueness.
    factors
        The number of factors to estimate.
    nu
        The degrees of freedom: infinite for the Gaussian copula, or None to estimate them.
    dim
        The number of variables, if `loadings` does not give it.
    pattern
        For a confirmatory model, a matrix like L: 1 to estimate a loading, 0 to fix it at zero.
        A DataFrame's rows are matched to the data's columns by name.
    rotation
        How estimates without a pattern are shown: ``"canonical"``, with L' inv(Psi) L diagonal and
        falling; ``"varimax"``, for simple structure; or ``"promax"``, for a simpler one on factors
        that have the correlations ``factor_corr``.
    groups
        A label per column, as a list or as a dict by column name, for loadings to be estimated.
    structure
        With `groups`, each variable loads on its group's factor. Those factors follow one root
        (``"nested"``), are freely ``"correlated"``, or are independent and stand beside a common
        factor (``"bi-factor"``). See Krupskii and Joe (2015).

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.EllipticalFactorCopula([0.9, 0.8, 0.7, -0.5], nu=4).rvs(4000, random_state=1)
    >>> fit = bc.fit(bc.EllipticalFactorCopula(factors=1, nu=None), u, "mpl")
    >>> print(fit.params["loadings"].values.round(1).T, fit.params["nu"].values.round())
    [[ 0.9  0.8  0.7 -0.5]] 4.0
    """

    _name = "loadings"
    _range = SIGNED_UNIT
    loadings: Value
    nu: Value
    pattern: Mask | None
    rotation: str = CANONICAL
    _names: list[Any] | None
    structure: str = NESTED
    _groups: Groups | None = None

    def __init__(
        self,
        loadings: Any = None,
        factors: int | None = None,
        nu: Any = np.inf,
        *,
        dim: int | None = None,
        pattern: Any = None,
        rotation: str = CANONICAL,
        groups: Any = None,
        structure: str = NESTED,
    ) -> None:
        read_choice(structure, "structure", tuple(STRUCTURES))
        if groups is not None:
            if loadings is not None or pattern is not None or rotation != CANONICAL:
                raise ValueError(
                    "groups lay out loadings that are left out. Give them without loadings, a "
                    "pattern or a rotation; or give the whole matrix of loadings alone."
                )
            self.__dict__.update(_groups=Groups.read(groups), structure=structure)
            dim, factors = self._size_of_groups(dim, factors)
        elif structure != NESTED:
            raise ValueError(f"structure={structure!r} needs groups=, a label per column.")
        read_choice(rotation, "rotation", ROTATIONS)
        labelled = isinstance(pattern, pd.DataFrame) and not isinstance(
            pattern.index, pd.RangeIndex
        )
        self.__dict__["_names"] = pattern.index.tolist() if labelled else None
        if pattern is not None:
            if loadings is not None or rotation != CANONICAL:
                raise ValueError("A pattern settles the rotation of loadings that are left out. "
                                 "Give it without loadings or a rotation.")  # fmt: skip
            pattern = _read_pattern(pattern, dim, factors)
            dim, factors = pattern.shape
        super().__init__(loadings, factors, dim)
        if self.loadings is not None and not is_symbolic(self.loadings):
            unique = uniquenesses(self._matrix(self.dim or 2))
            bad = unique <= 0
            if bad.any():
                raise ValueError(
                    "Each variable's squared loadings must sum to less than 1, but those of "
                    f"variable {np.argwhere(bad)[0, -1]} sum to {1 - unique[bad][0]:g}."
                )
        gaussian = isinstance(nu, numbers.Real) and nu == np.inf
        nu = np.inf if gaussian else None if nu is None else read_value(nu, "nu", NU.range)
        self.__dict__.update(nu=nu, pattern=pattern, rotation=rotation)

    @property
    def groups(self) -> tuple[Any, ...] | None:
        """Each column's label, if the variables are grouped."""
        return self._groups.of_column if self._groups else None

    def _size_of_groups(self, dim: int | None, factors: int | None) -> tuple[int, int]:
        size = len(self.groups or ()), len(self._factor_labels())
        if len(set(self.groups or ())) < 2:
            raise ValueError("groups needs at least 2 labels. For one factor, leave it out.")
        if dim not in (None, size[0]) or factors not in (None, size[1]):
            raise ValueError(
                f"These groups have {size[0]} variables and {size[1]} factors. "
                "Leave out dim and factors."
            )
        return size

    def _factor_labels(self) -> list[tuple[Any, Sequence[int] | None]]:
        if self.rotation == PROMAX:
            numbers = range(1, 1 + self.factors)
            return [(label, None) for label in STRUCTURES["correlated"].factor_labels(numbers)]
        if self._groups is None:
            return super()._factor_labels()
        labels = STRUCTURES[self.structure].factor_labels(self._groups.labels)
        return [(label, None) for label in labels]

    def _shown(self) -> list[str]:
        shown = super()._shown()
        if self._groups:
            shown = [f"groups={self._groups!r}", f"structure={self.structure!r}"]
        if self._student:
            shown.append(f"nu={show_value(self.nu)}")
        if self.pattern is not None:
            shown.append(f"pattern={show_value(self.pattern + 0.0)}")
        if self.rotation != CANONICAL:
            shown.append(f"rotation={self.rotation!r}")
        return shown

    @property
    def _student(self) -> bool:
        return not isinstance(self.nu, float)

    def _for_columns(self, names: pd.Index) -> "EllipticalFactorCopula":
        if self._groups and self._groups.names:
            groups = self._groups.for_columns(names)
            return EllipticalFactorCopula(nu=self.nu, groups=groups, structure=self.structure)
        if self.pattern is None or self._names is None:
            return self
        rows = per_column(dict(zip(self._names, self.pattern, strict=True)), names, "pattern")
        return EllipticalFactorCopula(nu=self.nu, pattern=rows)

    def _prepared(self, data_summary: DataSummary) -> "EllipticalFactorCopula":
        """Columns that tell little are scaled down, since they would make unsteady pivots."""
        loadings = self._reference_for(data_summary)
        return self._with_reference(
            None if loadings is None else (loadings.T * data_summary.weights).T
        )

    def _reference_for(self, data_summary: DataSummary) -> Array | None:
        if self.loadings is not None or self._groups:
            return None
        self._require_identified(len(data_summary.correlation))
        return rough_loadings(data_summary.correlation, self.factors, self.pattern)

    def _require_identified(self, dim: int) -> None:
        if self.pattern is None and degrees_of_freedom(dim, self.factors) < 0:
            most = sum(degrees_of_freedom(dim, count) >= 0 for count in range(1, dim))
            raise ValueError(
                f"The correlations of {dim} columns leave no degrees of freedom for "
                f"{self.factors} factors: they allow at most {most}."
            )

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        loadings = self._matrix(self._width(dim))
        dim = self._width(dim)
        block: Loadings
        if self._groups:
            block = STRUCTURES[self.structure](self._groups, prefix)
        elif loadings is None:
            self._require_identified(dim)
            reference = (
                np.tri(dim, self.factors) / dim
                if self._reference_loadings is None
                else self._reference_loadings
            )
            block = PartialCorrelations(reference, self.pattern, self.rotation, prefix)
        else:
            block = FixedCorrelations(loadings, dim, self.factors, prefix)
        tails = [ScalarBlock(NU, self.nu, prefix)] if self._student else []

        def guess(data_summary: DataSummary) -> Guess:
            own = Guess({}, {}, [])
            if isinstance(block, GroupedLoadings):
                own = block.guess(data_summary)
            elif isinstance(block, PartialCorrelations):
                own = Guess(block.start(np.asarray(self._reference_for(data_summary))), {}, [])
            return Guess.merged(own, *(tail.guess() for tail in tails))

        def rebuild(unknown_values: UnknownValues | None) -> EllipticalFactorCopula:
            nu = tails[0].freeze(unknown_values) if tails else np.inf
            if unknown_values is None and self._groups:
                return EllipticalFactorCopula(nu=nu, groups=self._groups, structure=self.structure)
            matrix = None if unknown_values is None else block.frozen(unknown_values)
            return EllipticalFactorCopula(matrix, self.factors, nu, dim=dim)

        link = Link(StudentT if tails else Gaussian, 0, dim)
        structure = EllipticalFactor(link, exchangeable=False, factors=self.factors)
        return Specification(structure, (block, *tails), guess, rebuild)


def degrees_of_freedom(dim: int, factors: int) -> int:
    """The number of correlations, less that of the loadings apart from their rotation."""
    return ((dim - factors) ** 2 - dim - factors) // 2 if factors < dim else -1


def _read_pattern(pattern: Any, dim: int | None, factors: int | None) -> Mask:
    given = np.array(pattern)
    if given.ndim != 2 or given.dtype.kind not in "biuf" or not np.isin(given, (0, 1)).all():
        raise ValueError(
            "pattern must be a matrix with a row per variable and a column per factor: 1 where a "
            "loading is estimated, and 0 where it is zero."
        )
    if dim not in (None, len(given)) or factors not in (None, given.shape[1]):
        wanted = dim or len(given), factors or given.shape[1]
        raise ValueError(f"pattern has the shape {given.shape}, but the loadings have {wanted}.")
    free = given.astype(bool)
    # Loadings are identified almost everywhere or nowhere, so any irregular point will tell.
    point = free * np.random.default_rng(0).uniform(0.5, 1, free.shape)
    structure = EllipticalFactor(Link(Gaussian, 0, len(free)), factors=free.shape[1])
    slopes = np.stack(structure.pair_correlations(list(point.T[:, None]))[1], axis=-1)[:, free]
    if not free.any(axis=0).all() or np.linalg.matrix_rank(slopes) < free.sum():
        raise ValueError(
            "This pattern does not identify its loadings. Each factor needs at least three "
            "variables, and of any two factors, one needs a zero where the other has none."
        )
    free.flags.writeable = False
    return free
