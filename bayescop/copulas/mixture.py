"""Mixtures of copulas, in which each row comes from one of a few regimes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import tee
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from bayescop.arrays import Array, Mask, choose_columns
from bayescop.base.axes import Axis
from bayescop.base.cells import can_take, taking_cells
from bayescop.base.conditional import (
    Completed,
    DrawsGivenAny,
    KnownValues,
    complete,
    draws_given_one,
)
from bayescop.base.copula import BaseCopula, require_copula
from bayescop.base.parameters import (
    Interval,
    Parameter,
    Value,
    is_symbolic,
    last_length,
    namespace,
    read_value,
    show_value,
)
from bayescop.base.parts import Anchoring, density_of
from bayescop.base.specification import (
    Block,
    DataSummary,
    Guess,
    Quantity,
    Specification,
    Unknown,
    UnknownValues,
)
from bayescop.base.structure import (
    ArgumentIndex,
    Arguments,
    Density,
    Noise,
    Part,
    Structure,
    Tails,
    Traits,
)

_SHARE = Parameter.plain("weight_share", Interval(0, 1))


class MixtureCopula(BaseCopula):
    """Each row comes from one of several copulas, as from calm and stormy weather.

    On the unit cube, with weights that sum to 1::

        c(u) = w_1 c_1(u) + ... + w_K c_K(u)

    See Hu (2006). A fit starts with the most dependent regime first.

    Parameters
    ----------
    regimes
        A list of two or more copulas. A fit numbers their parameters, as in ``regime1_nu``.
    weights
        One for each regime.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.MixtureCopula([bc.Clayton(4), bc.Gumbel(1.5)], [0.3, 0.7]).rvs(5000, random_state=1)
    >>> fit = bc.fit(bc.MixtureCopula([bc.Clayton(), bc.Gumbel()]), u, "mpl")
    >>> fit.params["weights"].values.round(1)
    array([0.3, 0.7])
    """

    regimes: tuple[BaseCopula, ...]
    weights: Value

    def __init__(self, regimes: Any, weights: Any = None) -> None:
        if not isinstance(regimes, list | tuple) or len(regimes) < 2:
            raise TypeError(f"MixtureCopula takes a list of two or more copulas, not {regimes!r}.")
        for regime in regimes:
            require_copula(regime)
        if len({regime.dim for regime in regimes} - {None}) > 1:
            raise ValueError("The regimes disagree on the number of variables.")
        if weights is not None:
            weights = read_value(weights, "weights", Interval(0, 1, (True, True)))
            is_whole = is_symbolic(weights) or np.allclose(weights.sum(axis=-1), 1)
            if last_length(weights) != len(regimes) or not is_whole:
                raise ValueError(f"weights must be {len(regimes)} numbers that sum to 1.")
        self.__dict__.update(regimes=tuple(regimes), weights=weights)

    @property
    def dim(self) -> int | None:
        """The number of variables, or None if the data are to decide."""
        return next((regime.dim for regime in self.regimes if regime.dim), None)

    def __repr__(self) -> str:
        weights = "" if self.weights is None else f", weights={show_value(self.weights)}"
        return f"MixtureCopula({list(self.regimes)!r}{weights})"

    def _for_columns(self, names: pd.Index) -> BaseCopula:
        return MixtureCopula([regime._for_columns(names) for regime in self.regimes], self.weights)

    def _prepared(self, data_summary: DataSummary) -> BaseCopula:
        return MixtureCopula([own._prepared(data_summary) for own in self.regimes], self.weights)

    def _specify(self, dim: int | None, prefix: str = "") -> Specification:
        numbered = enumerate(self.regimes, 1)
        each = [regime._specify(dim, f"{prefix}regime{number}_") for number, regime in numbered]
        weights = _Weights(self.weights, len(each), prefix)
        _require_mixable(self.regimes, each)

        def guess(data_summary: DataSummary) -> Guess:
            """Each regime starts with weaker correlations than the one before."""
            unit = np.eye(len(data_summary.correlation))
            weaker = (unit + 0.85**k * (data_summary.correlation - unit) for k in range(len(each)))
            summaries = (data_summary._replace(correlation=own) for own in weaker)
            guesses = [own.guess(x) for own, x in zip(each, summaries, strict=True)]
            return Guess.merged(*guesses, weights.guess())

        def rebuild(unknown_values: UnknownValues | None) -> MixtureCopula:
            own = None if unknown_values is None else weights.arguments(unknown_values)[0]
            return MixtureCopula([regime.rebuild(unknown_values) for regime in each], own)

        arities = tuple(sum(block.arity for block in own.blocks) for own in each)
        structure = Mixture(tuple(own.structure for own in each), arities)
        blocks = [block for own in each for block in own.blocks]
        return Specification(structure, (*blocks, weights), guess, rebuild)


def _require_mixable(regimes: tuple[BaseCopula, ...], each: list[Specification]) -> None:
    for regime, own in zip(regimes, each, strict=True):
        if own.structure.traits.kinked or own.structure.traits.is_serial:
            raise ValueError(
                f"{regime!r} cannot be a regime: those are smooth copulas of independent rows."
            )
    axes = {side for own in each for u in own.unknowns if u.axis for side in u.axis.sides}
    if len({axis.name for axis in axes}) < len(axes):
        raise ValueError("Regimes whose loadings are estimated must have equally many factors.")


class _Weights(Block):
    """They are estimated as the share that each takes of what those before it leave."""

    def __init__(self, given: Value, count: int, prefix: str) -> None:
        self._given = given
        self._prefix = prefix
        self._axis = Axis(prefix + "regime", tuple(range(1, count + 1)))
        axis = Axis(prefix + "split", self._axis.entries[:-1])
        unknown = Unknown(_SHARE, axis, tuple(range(count - 1)), prefix)
        self.unknowns = [unknown] if given is None else []

    def arguments(self, unknown_values: UnknownValues) -> list[Value]:
        if not self.unknowns:
            return [self._given]
        shares = unknown_values[self.unknowns[0]]
        xp = namespace(shares)
        left = xp.cumprod(1 - shares, axis=-1)
        return [xp.concatenate([shares * left / (1 - shares), left[..., -1:]], axis=-1)]

    def report(self, unknown_values: UnknownValues) -> dict[str, Quantity]:
        estimated = np.full(len(self._axis), bool(self.unknowns))
        weights = Quantity(self.arguments(unknown_values)[0], self._axis, estimated)
        shares = {
            u.name: Quantity(unknown_values[u], u.axis, ~estimated[1:]) for u in self.unknowns
        }
        return {self._prefix + "weights": weights} | shares

    def guess(self) -> Guess:
        """Equal weights."""
        return Guess({u: 1 / np.arange(len(self._axis), 1, -1) for u in self.unknowns}, {}, [])


@dataclass(frozen=True)
class Mixture(DrawsGivenAny):
    """The arguments are each regime's, so many of them as `arities` says, and then the weights."""

    regimes: tuple[Structure, ...]
    arities: tuple[int, ...]

    @property
    def dim(self) -> int:
        return self.regimes[0].dim

    def _traits(self) -> Traits:
        shared = Traits.of_parts([regime.traits for regime in self.regimes])
        return replace(
            shared, takes_cells=all(can_take(regime, self.dim) for regime in self.regimes)
        )

    def each(self, arguments: Arguments) -> Iterator[tuple[Structure, Arguments, int]]:
        """Each regime with its arguments, and how many arguments come before those."""
        before = 0
        for regime, arity in zip(self.regimes, self.arities, strict=True):
            yield regime, arguments[before : before + arity], before
            before += arity

    def _for(self, points: Array) -> list[Structure]:
        """The regimes, such that they take these points."""
        return [taking_cells(regime) if points.ndim == 3 else regime for regime in self.regimes]

    def integrates(self, points: Array) -> bool:
        return any(regime.integrates(points) for regime in self._for(points))

    def cost(self, points: Array) -> float:
        return sum(regime.cost(points) for regime in self._for(points))

    def loosened(self, tolerance: float) -> Structure:
        regimes = (taking_cells(regime).loosened(tolerance) for regime in self.regimes)
        return replace(self, regimes=tuple(regimes))

    def admissible(self, arguments: Arguments) -> Mask:
        weights = arguments[-1]
        valid = (weights >= 0).all(axis=1) & (abs(weights.sum(axis=1) - 1) < 1e-4)
        for regime, own, _ in self.each(arguments):
            valid = valid & regime.admissible(own)
        return np.asarray(valid)

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        return self._mixed(density_of, logits, arguments, wrt)

    def anchor(
        self, logits: Array, arguments: Arguments, wrt: tuple[int, ...], accuracy: int
    ) -> tuple[Density, Structure]:
        anchoring = Anchoring(accuracy)
        density = self._mixed(anchoring, logits, arguments, wrt)
        return density, replace(self, regimes=tuple(anchoring.rules))

    def _mixed(
        self,
        density: Callable[..., Density],
        logits: Array,
        arguments: Arguments,
        wrt: tuple[int, ...],
    ) -> Density:
        found = []
        for regime, (_, own, before) in zip(self._for(logits), self.each(arguments), strict=True):
            numbers = [n for n in wrt if n == 0 or before < n <= before + len(own)]
            own_wrt = tuple(n and n - before for n in numbers)
            found.append((numbers, density(regime, logits, own, own_wrt)))
        values = np.column_stack([own.value for _, own in found])
        value = logsumexp(values, b=arguments[-1], axis=1)
        ratios = np.exp(values - value[:, None])
        partials: dict[int, Any] = {len(arguments): ratios}
        for (numbers, part), chances in zip(found, (ratios * arguments[-1]).T, strict=True):
            for number, partial in zip(numbers, part.partials, strict=True):
                partials[number] = partials.get(number, 0) + (partial.T * chances).T
        unresolved = np.any([own.unresolved for _, own in found], axis=0)
        return Density(value, [partials[number] for number in wrt], unresolved)

    def margin(self, columns: tuple[int, ...]) -> Part | None:
        parts = [part for regime in self.regimes if (part := regime.margin(columns))]
        if len(parts) < len(self.regimes):
            return None
        befores = np.cumsum([0, *self.arities]).tolist()
        indices = [
            ArgumentIndex(before + number % arity, entries)
            for part, before, arity in zip(parts, befores, self.arities, strict=False)
            for number, entries in part.argument_indices
        ]
        if any(part.columns != columns for part in parts):
            return None
        arities = tuple(len(part.argument_indices) for part in parts)
        structure = Mixture(tuple(part.structure for part in parts), arities)
        return Part(structure, columns, (*indices, ArgumentIndex(befores[-1])))

    def cdf(self, logits: Array, arguments: Arguments, sides: Array) -> Array:
        each = [regime.cdf(logits, own, sides) for regime, own, _ in self.each(arguments)]
        return np.asarray((np.column_stack(each) * arguments[-1]).sum(axis=1))

    @property
    def has_rule(self) -> bool:
        return all(map(draws_given_one, self.regimes))

    def draw_unknown(self, rng: np.random.Generator, known: KnownValues, copies: int) -> Completed:
        """Each row from a regime that is drawn given what is known."""
        _, arguments, points, no_factors = known.repeated(copies)
        *_, weights = arguments
        (ratios,) = self.log_density(points, arguments, (len(arguments),)).partials
        chosen = choose_columns(rng.random((len(ratios), 1)), ratios * weights)[:, 0]
        logits = np.empty(points.shape[:2])
        for number, (regime, its_arguments, _) in enumerate(self.each(arguments)):
            if (rows := np.flatnonzero(chosen == number)).size:
                in_regime = KnownValues.of(regime, its_arguments, points).rows(rows)
                logits[rows] = complete(rng, in_regime).logits
        return Completed(logits, no_factors)

    def simulate(self, rng: np.random.Generator, rows: int, arguments: Arguments) -> Array:
        chosen = choose_columns(rng.random((rows, 1)), arguments[-1])
        # Each regime draws all rows, so that a change of the weights leaves most rows as they were.
        each = [regime.simulate(rng, rows, own) for regime, own, _ in self.each(arguments)]
        return np.asarray(np.choose(chosen, each))

    def partners(self, column: int, u: Array, noise: Noise, arguments: Arguments) -> Array:
        chosen = choose_columns(expit(next(noise)), arguments[-1])
        pairs = zip(self.each(arguments), tee(noise, len(self.regimes)), strict=True)
        each = [regime.partners(column, u, shared, own) for (regime, own, _), shared in pairs]
        return np.asarray(np.choose(chosen, each))

    def spearman_rho(self, arguments: Arguments) -> Array:
        each = [regime.spearman_rho(own) for regime, own, _ in self.each(arguments)]
        return np.asarray(np.average(each, axis=0, weights=arguments[-1][0]))

    def tail_dependence(self, arguments: Arguments) -> Tails:
        each = [regime.tail_dependence(own) for regime, own, _ in self.each(arguments)]
        return Tails(*np.average(each, axis=0, weights=arguments[-1][0]))
