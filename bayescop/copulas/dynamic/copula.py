"""Score-driven copulas, as users write them."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayescop.base.copula import BaseCopula, require_copula
from bayescop.base.parameters import UNIT, Parameter, Value, read_value, show_value
from bayescop.base.specification import (
    DataSummary,
    Guess,
    ScalarBlock,
    Specification,
    UnknownValues,
)
from bayescop.copulas.building_blocks.groups import Groups, group_numbers
from bayescop.copulas.building_blocks.wrapper import DirectedWrapper, read_directions
from bayescop.copulas.dynamic.elliptical import DynamicElliptical
from bayescop.copulas.dynamic.links import DynamicLinks
from bayescop.copulas.dynamic.structure import ScoreDriven
from bayescop.copulas.elliptical import EllipticalFactorCopula
from bayescop.copulas.elliptical.common_shock import CommonShock
from bayescop.copulas.elliptical.skewed import Skewed
from bayescop.copulas.factor import FactorCopula


def _in_unit(name: str, start: float) -> Parameter:
    parameter = Parameter.plain(name, UNIT, lambda tau: 0 * tau + start)
    return replace(parameter, scale=replace(parameter.scale, gap=1e-4))


_REACTION = _in_unit("reaction", 0.02)
_PERSISTENCE = _in_unit("persistence", 0.97)


class Dynamic(DirectedWrapper):
    """A factor copula whose loadings move from row to row, as correlations do in a crash.

    On the unit cube, row t has the density of the static copula with its loadings shifted by f_t::

        f_1 = 0,   f_(t + 1) = persistence f_t + reaction s_t

    The *score* s_t is the slope of row t's log-density in f_t, so the loadings move the way that
    would have made that row likelier. See Creal, Koopman and Lucas (2013), and Oh and Patton
    (2018). An elliptical copula's f_t is added to its loadings over the root of the uniqueness. A
    link's is added to the logit of Kendall's tau within its range.

    `logpdf` takes the rows as one series, and `rvs` draws one. The distribution function and the
    measures of dependence are those of the static copula.

    Parameters
    ----------
    copula
        An `EllipticalFactorCopula`, perhaps `Skewed` or beneath a `CommonShock`, or a
        `FactorCopula` with one factor. A loading that it fixes at zero stays there, and so do those
        on a common shock.
    reaction, persistence
        Each from 0 to below 1. A reaction of 0 gives the static copula.
    groups
        A label per column, as a list or a dict by column name. The variables of a group move
        together, by the mean of their scores. By default each moves on its own.
    directions
        For `groups`: 1 for each variable, or -1 for one whose loading moves the other way, so that
        a negative loading gains in size with the rest. `fit` takes them from the data. A `Skewed`
        copula's own directions serve here too.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.Dynamic(bc.EllipticalFactorCopula(0.7, dim=8), 0.05, 0.95).rvs(2000, random_state=1)
    >>> fit = bc.fit(bc.Dynamic(bc.EllipticalFactorCopula()), u, "mpl")
    >>> print(fit.params["reaction"].values.round(2), fit.params["persistence"].values.round(2))
    0.06 0.94
    """

    reaction: Value
    persistence: Value
    _groups: Groups | None

    def __init__(
        self,
        copula: BaseCopula,
        reaction: Any = None,
        persistence: Any = None,
        *,
        groups: Any = None,
        directions: Any = None,
    ) -> None:
        require_copula(copula)
        self.__dict__["copula"] = copula
        has_one_factor = (
            isinstance(copula, FactorCopula)
            and copula.inner is None
            and [(layer.on, layer.shared) for layer in copula._layers] == [(None, False)]
        )
        if not (has_one_factor or self._elliptical):
            raise TypeError(
                "Dynamic takes an EllipticalFactorCopula, perhaps Skewed or beneath a CommonShock, "
                "or a FactorCopula with "
                f"one link for each variable and no inner copula, not {copula!r}."
            )
        for name, value in ("reaction", reaction), ("persistence", persistence):
            self.__dict__[name] = None if value is None else read_value(value, name, UNIT)
        self.__dict__["_groups"] = None if groups is None else Groups.read(groups)
        if directions is not None and isinstance(copula, Skewed):
            raise TypeError("Give directions= to the Skewed copula. Its loadings follow them.")
        self.__dict__["directions"] = read_directions(directions)

    @property
    def groups(self) -> tuple[Any, ...] | None:
        """Each column's label, if the variables move in groups."""
        return self._groups.of_column if self._groups else None

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        return super().dim or (len(self.groups) if self.groups else None)

    @property
    def _needs_directions(self) -> bool:
        moves_in_groups = self._groups is not None and not isinstance(self.copula, Skewed)
        return super()._needs_directions and moves_in_groups

    @property
    def _elliptical(self) -> EllipticalFactorCopula | None:
        plain = self.copula.copula if isinstance(self.copula, Skewed | CommonShock) else self.copula
        return plain if isinstance(plain, EllipticalFactorCopula) else None

    def __repr__(self) -> str:
        given = {"reaction": self.reaction, "persistence": self.persistence, "groups": self._groups}
        given["directions"] = self.directions
        shown = "".join(f", {name}={show_value(x)}" for name, x in given.items() if x is not None)
        return f"Dynamic({self.copula!r}{shown})"

    def _for_columns(self, names: pd.Index) -> Self:
        groups = self._groups and self._groups.for_columns(names)
        return super()._for_columns(names)._with(_groups=groups)

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        static = self.copula._specify(dim, prefix)
        reaction = ScalarBlock(_REACTION, self.reaction, prefix)
        persistence = ScalarBlock(_PERSISTENCE, self.persistence, prefix)

        def guess(data_summary: DataSummary) -> Guess:
            return Guess.merged(static.guess(data_summary), reaction.guess(), persistence.guess())

        def rebuild(unknown_values: UnknownValues | None) -> Dynamic:
            return self._with(
                copula=static.rebuild(unknown_values),
                reaction=reaction.freeze(unknown_values),
                persistence=persistence.freeze(unknown_values),
            )

        blocks = *static.blocks, reaction, persistence
        return Specification(self._structure(static), blocks, guess, rebuild)

    def _structure(self, static: Specification) -> ScoreDriven:
        dim = static.structure.dim
        numbers = tuple(group_numbers(self._groups.members) if self._groups else range(dim))
        if len(numbers) != dim:
            raise ValueError(f"groups has {len(numbers)} labels for {dim} variables.")
        directed = self.copula if isinstance(self.copula, Skewed) else self
        directions = directed._each_direction(dim)
        block: Any = static.blocks[0]
        if not self._elliptical:
            if static.structure.traits.why_no_density:
                raise ValueError(static.structure.traits.why_no_density)
            return DynamicLinks(static.structure, numbers, directions, block.links)
        moving = np.ones((dim, block.arity), bool)
        if self._elliptical.pattern is not None:
            moving = self._elliptical.pattern
        elif self._elliptical.groups or isinstance(self._elliptical.loadings, np.ndarray):
            moving = block.matrix({u: np.full(len(u.positions), 0.5) for u in block.unknowns}) != 0
        if moving.ndim > 2:
            raise ValueError("A Dynamic copula's own parameters must be the same in all rows.")
        pattern = tuple(map(tuple, moving.tolist()))
        return DynamicElliptical(static.structure, numbers, directions, pattern)
