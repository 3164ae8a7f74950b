"""Score-driven links of a one-factor copula (Oh and Patton, 2018).

The state is added to the logit of each parameter's place on its scale, which mostly is Kendall's
tau. Integrals are quick only for many rows at once, so the whole path is improved again and again
until it obeys the recursion. Each round solves that recursion with the slopes' expected change.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from bayescop.arrays import Array, row_sums
from bayescop.base.parts import density_of
from bayescop.base.structure import Arguments, Density, Traits
from bayescop.copulas.dynamic.structure import ScoreDriven
from bayescop.families.links.block import by_link
from bayescop.families.links.link import Link
from bayescop.options import require_room

_TOLERANCE = 1e-7
_ADJOINT_TOLERANCE = 1e-4
_MOST_ROUNDS = 60
_SIMULATED_ROWS = 200
_STEP = 1e-6
#: For second derivatives. A smaller one would magnify the quadrature's tiny jumps.
_WIDE_STEP = 1e-3


class _Slopes(NamedTuple):
    """The static density in some states, with all its derivatives, and the one in the state."""

    density: Density
    in_state: Array


@dataclass(frozen=True)
class DynamicLinks(ScoreDriven):
    """Each variable's state moves those parameters of its link that move its tau."""

    links: tuple[Link, ...]

    def _traits(self) -> Traits:
        return replace(
            super()._traits(), takes_cells=self.static.traits.takes_cells, entry_cost=3000
        )

    def __post_init__(self) -> None:
        require_room(pairs=self.dim**2)

    def shifted(self, static_arguments: Arguments, states: Array) -> list[Array]:
        shifted = [argument.repeat(len(states), axis=0) for argument in static_arguments]
        for link, at in by_link(self.links).items():
            # Any other link gains in strength as its state rises, whatever its rotation.
            directions = np.array(self.directions)[at] if link.signed else 1
            odds = np.exp(directions * states[:, at, 0].clip(-10, 10))
            for parameter, values, own in zip(
                link.parameters, static_arguments, shifted, strict=False
            ):
                if parameter.moves_tau:
                    scale = parameter.scale
                    low, width = scale.range.low, scale.range.high - scale.range.low
                    share = (scale.forward(values[:, at]) - low) / width
                    own[:, at] = scale.backward(
                        low + width * share * odds / (1 + share * (odds - 1))
                    )
        return shifted

    def loadings(self, shifted_arguments: Arguments) -> Array:
        taus = np.zeros_like(shifted_arguments[0])
        for link, at in by_link(self.links).items():
            taus[:, at] = link.tau(link.own([argument[:, at] for argument in shifted_arguments]))
        return np.sin(np.pi / 2 * taus)[..., None]

    def _at(self, points: Array, own: Arguments, states: Array, in_logits: bool = False) -> _Slopes:
        wrt = tuple(range(not in_logits, 1 + len(own)))
        density = density_of(self.static, points, self.shifted(own, states), wrt)
        above, below = (self.shifted(own, states + step) for step in (_STEP, -_STEP))
        each = zip(density.partials[in_logits:], above, below, strict=True)
        in_state = np.sum([partial * (a - b) for partial, a, b in each], axis=0) / (2 * _STEP)
        return _Slopes(density, in_state)

    def slopes(self, points: Array, static_arguments: Arguments, states: Array) -> Array:
        return (self._at(points, static_arguments, states).in_state @ self._averaging)[..., None]

    def _damping(self, arguments: Arguments) -> Array:
        """By how much of itself a state is expected to fall through its slope. No data enter."""
        *own, reaction, persistence = arguments
        rows = self.static.simulate(np.random.default_rng(0), _SIMULATED_ROWS, own)
        slopes = self.slopes(rows, own, np.zeros((*rows.shape, 1)))[..., 0]
        information = (slopes**2).mean(axis=0) / self._averaging.diagonal()
        return np.asarray(np.minimum(reaction * information, persistence)[0])

    def _solve(self, points: Array, arguments: Arguments, damping: Array) -> tuple[Array, int]:
        """The path, and how many of its rows are settled. A settled row never changes again."""
        *own, reaction, persistence = arguments
        states = np.zeros((len(points) + 1, self.dim, 1))
        settled = 0
        for _ in range(_MOST_ROUNDS):
            if settled == len(points):
                break
            old = states[settled:-1, :, 0]
            slopes = self.slopes(points[settled:], own, old[..., None])[..., 0]
            pushes = reaction * slopes + damping * old
            new = _accumulate(np.vstack([old[:1], pushes]), persistence.item() - damping)
            has_moved = ~(abs(new - states[settled:, :, 0]) <= _TOLERANCE).all(axis=1)
            states[settled:, :, 0] = np.nan_to_num(new)
            settled += int(has_moved.argmax()) if has_moved.any() else len(old)
        return states, settled

    def path(self, points: Array, arguments: Arguments) -> Array:
        return self._solve(points, arguments, self._damping(arguments))[0]

    def log_density(self, logits: Array, arguments: Arguments, wrt: tuple[int, ...]) -> Density:
        *own, reaction, persistence = arguments
        damping = self._damping(arguments)
        path, settled = self._solve(logits, arguments, damping)
        states = path[:-1]
        centre = self._at(logits, own, states)
        unresolved = centre.density.unresolved | (np.arange(len(logits)) > settled)
        if not wrt:
            return Density(centre.density.value, [], unresolved)

        # Row t of `later` is the slope of the log-density of all rows after t in the next state.
        later = np.zeros_like(centre.in_state)
        row_weights = np.reshape(self.weights, (-1, 1))
        pushes = row_weights * centre.in_state
        for _ in range(_MOST_ROUNDS):
            before = later
            backwards = np.vstack([later[-1:], pushes[:0:-1] + damping * later[:0:-1]])
            later = _accumulate(backwards, persistence.item() - damping)[::-1]
            direction = later @ self._averaging
            steps = _WIDE_STEP / np.maximum(abs(direction).max(axis=1, keepdims=True), 1e-3)
            sides = [
                (states + (x * direction)[..., None], (row_weights + reaction / x) / 2)
                for x in (steps, -steps)
            ]
            found = [self._at(logits, own, moved, 0 in wrt) for moved, _ in sides]
            terms = [weight * x.in_state for x, (_, weight) in zip(found, sides, strict=True)]
            pushes = np.sum(terms, axis=0)
            if not abs(later - before).max() > _ADJOINT_TOLERANCE * abs(later).max():
                break
        else:
            unresolved = np.ones(len(logits), bool)

        partials = dict.fromkeys(range(1 + len(own)), np.zeros(()))
        for (moved, weight), (density, _) in zip(sides, found, strict=True):
            if 0 in wrt:
                partials[0] = partials[0] + (density.partials[0].T * weight[:, 0]).T
            above, below = (
                self.shifted([x + step for x in own], moved) for step in (_STEP, -_STEP)
            )
            each = zip(density.partials[-len(own) :], above, below, strict=True)
            for number, (partial, a, b) in enumerate(each, 1):
                partials[number] = partials[number] + weight * partial * (a - b) / (2 * _STEP)
        ordered = [
            *partials.values(),
            row_sums(direction * centre.in_state),
            row_sums(later * states[..., 0]),
        ]
        return Density(centre.density.value, [ordered[number] for number in wrt], unresolved)


def _accumulate(pushes: Array, rates: Array) -> Array:
    """For each column, y_t = rate y_(t - 1) + push_t."""
    columns = zip(rates, pushes.T, strict=True)
    return np.column_stack([lfilter([1], [1, -rate], column) for rate, column in columns])
