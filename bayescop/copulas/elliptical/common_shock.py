"""A t copula beneath a common factor with its own heavy, skewed law, as users write it."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from bayescop.arrays import Array
from bayescop.base.axes import Axis
from bayescop.base.copula import BaseCopula
from bayescop.base.parameters import Value, last_length, read_value, show_value
from bayescop.base.specification import (
    Block,
    DataSummary,
    Guess,
    Quantity,
    ScalarBlock,
    Specification,
    Unknown,
    UnknownValues,
)
from bayescop.copulas.building_blocks.guesses import partial_out, principal_loadings, turn
from bayescop.copulas.building_blocks.wrapper import CopulaWrapper
from bayescop.copulas.elliptical.leaning import Shock
from bayescop.copulas.elliptical.shocked import SKEW, TAIL, ShockedT
from bayescop.copulas.elliptical.skewed import require_t_copula, t_structure
from bayescop.families.multivariate.elliptical import RHO, elliptical_tau

#: The shock starts with this share of each loading on one Gaussian factor.
_SHARE = 0.85
#: Where 1 - rho^2 levels off. A draw of rho may round to 1, and the tables lose digits near that.
_LEAST_REST = 1e-4


class CommonShock(CopulaWrapper):
    """A t copula beneath a common factor that has its own heavy, skewed law, as a market has.

    A t copula has one scale for a whole row, so its crashes also scatter the variables. Here a
    crash can be the factor's alone, as in Oh and Patton (2017). It is the copula, on the unit cube,
    of::

        X_j = rho_j F + sqrt(1 - rho_j^2) T_j,   F ~ (exp(skew Z) - 1) / skew * exp(tail Z^2 / 2)

    The T_j are the t copula's variables, with nu > 1. F has Tukey's g-and-h law, standardised, and
    written as a mixture of nine normals. So this is a linear factor copula with an inner copula.
    F is its first factor, with the label ``"shock"``.

    Parameters
    ----------
    copula
        A `StudentT`, or an `EllipticalFactorCopula` with a `nu`.
    rho
        Between -1 and 1: one for each variable, or one for all.
    skew
        Between -1 and 1. A negative one makes crashes likelier than booms.
    tail
        How heavy both of the factor's tails are: from 0, as for a normal one, to below 0.5.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.CommonShock(bc.StudentT(0, 8, dim=6), 0.7, -0.3, 0.1).rvs(3000, random_state=1)
    >>> fit = bc.fit(bc.CommonShock(bc.StudentT(0), tail=0.1), u, "mpl")
    >>> print(fit.params["shock_rho"].values.mean().round(1), fit.params["shock_skew"].values < 0)
    0.7 True
    """

    rho: Value
    skew: Value
    tail: Value

    def __init__(
        self, copula: BaseCopula, rho: Any = None, skew: Any = None, tail: Any = None
    ) -> None:
        require_t_copula(copula, "CommonShock")
        self.__dict__["copula"] = copula
        for parameter, value in (RHO, rho), (SKEW, skew), (TAIL, tail):
            name = parameter.name
            self.__dict__[name] = (
                None if value is None else read_value(value, name, parameter.range)
            )
        if self._width and copula.dim not in (None, self._width):
            raise ValueError(f"rho has {self._width} entries for {copula.dim} variables.")

    @property
    def _width(self) -> int | None:
        width = 1 if self.rho is None else last_length(self.rho)
        return width if width > 1 else None

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        return self.copula.dim or self._width

    def __repr__(self) -> str:
        given = {"rho": self.rho, "skew": self.skew, "tail": self.tail}
        shown = "".join(f", {name}={show_value(x)}" for name, x in given.items() if x is not None)
        return f"CommonShock({self.copula!r}{shown})"

    def _factor_labels(self) -> list[tuple[Any, Sequence[int] | None]]:
        return [("shock", None), *self.copula._factor_labels()]

    def _prepared(self, data_summary: DataSummary) -> Self:
        return super()._prepared(_given_shock(data_summary))

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        plain = self.copula._specify(dim, prefix)
        prefix += "shock_"
        leans = _Leans(self.rho, prefix, plain)
        skew, tail = (
            ScalarBlock(SKEW, self.skew, prefix),
            ScalarBlock(TAIL, self.tail, prefix),
        )

        def guess(data_summary: DataSummary) -> Guess:
            beneath = plain.guess(_given_shock(data_summary))
            return Guess.merged(beneath, leans.guess(data_summary), skew.guess(), tail.guess())

        def rebuild(unknown_values: UnknownValues | None) -> CommonShock:
            return self._with(
                copula=plain.rebuild(unknown_values),
                rho=None if unknown_values is None else leans.rho(unknown_values),
                skew=skew.freeze(unknown_values),
                tail=tail.freeze(unknown_values),
            )

        blocks = *plain.blocks, leans, skew, tail
        return Specification(ShockedT(t_structure(plain)), blocks, guess, rebuild)


def _rest(rho: Value) -> Value:
    return ((1 - rho**2) ** 2 + _LEAST_REST**2) ** 0.5


def _rough_rho(data_summary: DataSummary) -> tuple[Array, list[int]]:
    loadings = principal_loadings(data_summary.correlation)
    return turn(_SHARE * loadings, np.zeros(len(loadings)))


def _given_shock(data_summary: DataSummary) -> DataSummary:
    rest = partial_out(data_summary.correlation, _rough_rho(data_summary)[0])
    return data_summary._replace(correlation=rest)


class _Leans(Shock):
    """Each variable's rho. Its argument is the lean, rho / sqrt(1 - rho^2)."""

    def __init__(self, given: Value, prefix: str, plain: Specification) -> None:
        self._columns = range(plain.structure.dim)
        self._unknown = Unknown(RHO, Axis.of_variables(self._columns), (*self._columns,), prefix)
        self._given = given
        self.unknowns = [self._unknown] if given is None else []
        self.beneath: tuple[Block, ...] = plain.blocks

    @property
    def loading_unknowns(self) -> list[Unknown]:
        return [*self.beneath[-1].unknowns, *self.unknowns]

    def loadings(self, unknown_values: UnknownValues) -> Array:
        """A t variable's variance is above 1."""
        (leans,), nu = (
            self.arguments(unknown_values),
            self.beneath[-1].arguments(unknown_values)[-1],
        )
        return np.asarray(leans / np.sqrt(1 + 2 / nu + leans**2))

    def rho(self, unknown_values: UnknownValues) -> Value:
        """Given or estimated."""
        if self.unknowns:
            return unknown_values[self._unknown]
        return self._given + np.zeros(len(self._columns))

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        rho = self.rho(unknown_values)
        return [rho / _rest(rho) ** 0.5]

    def pullback(
        self, unknown: Unknown, unknown_values: UnknownValues, partials: Mapping[int, Array]
    ) -> Array:
        rho = self.rho(unknown_values)
        rest = _rest(rho)
        return np.asarray(partials[0] * (1 + rho**2 * (1 - rho**2) / rest**2) / rest**0.5)

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        rho, unknown = self.rho(unknown_values), self._unknown
        estimated = np.full(len(self._columns), bool(self.unknowns))
        both = {unknown.name: rho, unknown.name_on(scale=True): elliptical_tau(rho)}
        return {name: Quantity(x, unknown.axis, estimated) for name, x in both.items()}

    def guess(self, data_summary: DataSummary) -> Guess:
        rho, strongest = _rough_rho(data_summary)
        start = dict.fromkeys(self.unknowns, np.asarray(elliptical_tau(rho)))
        return Guess(start, dict.fromkeys(self.unknowns, strongest), [])
