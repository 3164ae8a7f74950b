"""The ways to draw from a posterior, from the cheapest to the exact, behind one interface."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from bayescop.arrays import Array
from bayescop.inference.chains import Chains
from bayescop.inference.curve import curve_draws, is_nearly_normal, misfit, slope_misfit
from bayescop.inference.frame import Frame
from bayescop.inference.log_density import LogDensity, Tilted
from bayescop.inference.mode import EXACT_ACCURACY, LevelAtEnds, Mode, Rule
from bayescop.inference.nuts import run_nuts
from bayescop.inference.pilot import MOST_TAILS, Pilot, Round, points_a_round
from bayescop.inference.split_hmc import MANY_WALKERS, Walkers
from bayescop.inference.split_runs import Guide, run_many, run_split
from bayescop.inference.task import Task
from bayescop.inference.weights import (
    EXACT,
    MOST_USEFUL_SD,
    Check,
    log_weights,
    log_weights_in_tails,
    resampling_indices,
    weigh,
)
from bayescop.progress import begin, conclude

#: Fixed nodes must agree with the next larger rule so many standard deviations out.
_FAR = 3.5
#: The rounds that a surface must save.
_USUAL_ROUNDS = 6
#: The gradients that tilt a sketch.
_TILTING_POINTS = 32


@dataclass(frozen=True)
class Approximation(ABC):
    """A way to draw from the log-posterior that a `rule` gives."""

    task: Task
    rule: Rule

    @abstractmethod
    def draw(self) -> Chains:
        """The draws that were asked for; fewer after an interrupt."""

    @property
    def sampled(self) -> LogDensity:
        """What the draws are from."""
        density = self.rule.density
        return LevelAtEnds(density, self.task.mode) if density.integrates else density

    def check(self, draws: Array) -> Check:
        """Of the draws' distribution against the rule's."""
        return EXACT

    def _weighed(self, draws: Array) -> Check:
        mode, budget = self.task.mode, self.task.budget.rough
        return weigh(self.rule.density, self.sampled, mode.away_from_ends(draws), mode.sds, budget)

    def _by_slope(self, misfit: float) -> Check:
        return Check(misfit <= self.task.most_misfit(self.rule), 0.0, f"misfit {misfit:.2g}")

    def check_rule(self, draws: Array) -> Check:
        """Of the rule against the exact density."""
        exact, mode, _, budget, _ = self.task
        return weigh(exact, self.rule.density, mode.away_from_ends(draws), mode.sds, budget)

    @property
    def guide(self) -> Guide | None:
        """What it leaves to the last resort. A surface would keep that from the tails it lacks."""
        return None

    def refined(self, chains: Chains, check: Check) -> "Approximation":
        """What to try if the draws failed their `check`."""
        return _last_resort(self.task, self.rule, self.guide)

    def on(self, rule: Rule, chains: Chains, failed: Check) -> "Approximation":
        """What to try with a larger rule, if this one `failed` at the draws."""
        exact, mode, _, budget, _ = self.task
        if failed.is_in_tails:  # In the bulk, what then differs is the approximation's own error.
            budget = budget.rough
        exact_rule = Rule(exact, EXACT_ACCURACY)
        is_quick = exact.seconds * 4 * self.task.wanted_draws <= budget.step_seconds
        target = exact_rule if is_quick else rule
        draws = mode.away_from_ends(chains.pooled)
        check = weigh(target.density, self.sampled, draws, mode.sds, budget)
        if check.shortfall > 1:
            return cheapest(self.task, rule, chains.pooled)
        if check.passes or check.is_in_tails:  # Few draws need weights, so those can be exact.
            target = exact_rule
        return Reweighted(self.task, target, self, chains, check)


def first_approximation(task: Task) -> Approximation:
    """Laplace's curve if that will do, or else the cheapest way on nodes that hold far out."""
    if task.sampling.takes_curve:
        return NormalCurve(task, task.mode.rule)
    return cheapest(task, _rule_for_tails(task))


def cheapest(task: Task, rule: Rule, draws: Array | None = None) -> Approximation:
    """A sketch, or a response surface, perhaps through some earlier draws; unless neither saves."""
    mode = task.mode
    for_surface = _USUAL_ROUNDS * points_a_round(len(mode.x))
    if task.sampling.gradients < for_surface:
        return Direct(task, rule)
    if sketch := rule.density.sketch(mode.x, mode.root, mode.normal_draws()):
        return _on_sketch(task, rule, sketch)
    if task.split_gradients < for_surface:
        return _last_resort(task, rule, None)
    return _on_surface(task, rule, Pilot(rule.density, mode, task.budget), draws)


def _on_sketch(task: Task, rule: Rule, sketch: LogDensity) -> Approximation:
    """With many parameters the mode lies far from the draws, so the slope is matched at those."""
    _, mode, _, _, rng = task
    begin("Sketch")
    at_mode = Tilted(sketch, rule.density, mode.x[None], mode.away_from_ends)
    walkers = Walkers(at_mode, Frame.around(mode), _starts(mode, MANY_WALKERS), rng)
    draws = walkers.explore(_TILTING_POINTS)
    points = mode.away_from_ends(draws[:_TILTING_POINTS])
    tilted = Tilted(sketch, rule.density, points, mode.away_from_ends)
    logs = log_weights(rule.density, tilted, points)
    if (sd := np.std(logs) if np.isfinite(logs).all() else math.inf) > 2 * MOST_USEFUL_SD:
        conclude(f"given up; log-weights' sd {sd:.2g}")
        return _last_resort(task, rule, None)
    conclude(f"tilted to {_TILTING_POINTS} gradients on {rule.words}")
    return Sketch(task, rule, Guide(tilted, walkers.frame, draws))


def _on_surface(task: Task, rule: Rule, pilot: Pilot, draws: Array | None) -> Approximation:
    begin("Response surface")
    best = pilot.best_round(draws)
    words = f"{len(pilot.design)} gradients on {rule.words}"
    if best.check.shortfall > 1:
        conclude(f"given up after {words}; {best.check.words}")
        return _last_resort(task, rule, None)
    conclude(f"fitted to {words}")
    return Surface(task, rule, pilot, best)


def _last_resort(task: Task, rule: Rule, guide: Guide | None) -> Approximation:
    """NUTS where that is quick. It may take longer in a funnel, where it does far better."""
    is_funnel = not (guide or is_nearly_normal(task.mode))
    allowance = task.budget.step_seconds * (4 if is_funnel else 1)
    is_quick = rule.density.seconds * task.sampling.gradients <= allowance
    if is_quick and not task.sampling.takes_curve:
        return Direct(task, rule)
    return Split(task, rule, guide)


def _starts(mode: Mode, count: int) -> Array:
    return np.array([*islice(mode.normal_draws(), count)])


def _rule_for_tails(task: Task) -> Rule:
    """The mode's, or the first after it that agrees with the next larger far from the mode.

    What makes fixed nodes fail is mostly one strong link, whose peak narrows in a tail that the few
    draws of the check at the mode did not reach.
    """
    mode = task.mode
    widest = mode.axes[np.argsort(-mode.sds)[:MOST_TAILS]]
    far = mode.away_from_ends(mode.x + _FAR * np.vstack([widest, -widest]))
    rule = mode.rule
    while finer := task.finer(rule, mode.x, task.budget.step_seconds):
        gaps = log_weights(finer.density, rule.density, far)
        if not (abs(gaps) > task.budget.most_tail_error).any():
            break
        rule = finer
    return rule


class NormalCurve(Approximation):
    """Laplace's approximation."""

    def draw(self) -> Chains:
        begin("Normal curve")
        _, mode, sampling, _, rng = self.task
        return curve_draws(mode, (sampling.chains, sampling.draws), rng)

    def check(self, draws: Array) -> Check:
        return self._by_slope(misfit(self.task.mode) if self.task.mode.is_maximum else math.inf)

    def check_rule(self, draws: Array) -> Check:
        check = self.task.mode.check
        return check._replace(passes=check.sd <= self.task.budget.most_sd)

    def refined(self, chains: Chains, check: Check) -> Approximation:
        return cheapest(self.task, _rule_for_tails(self.task))

    def on(self, rule: Rule, chains: Chains, failed: Check) -> Approximation:
        """A poor curve's draws are no fair test of the nodes, so those get another."""
        return self.refined(chains, EXACT)


@dataclass(frozen=True)
class Surface(Approximation):
    """NUTS on the `best` response surface of a `pilot`."""

    pilot: Pilot
    best: Round

    @property
    def sampled(self) -> LogDensity:
        return self.best.surface

    def draw(self) -> Chains:
        _, _, sampling, _, rng = self.task
        surface, frame, starts, _ = self.best
        if not sampling.takes_curve:
            tune = sampling.warmup()
            begin("NUTS on the surface", sampling.chains * (sampling.draws + tune))
            chains = run_nuts(surface, frame, starts, sampling, tune, rng)
            if not sampling.is_met_by(chains):
                return chains
            if not chains.has_divergences and sampling.worth(chains) >= self.task.wanted_draws:
                return chains
            conclude("divergences" if chains.has_divergences else "too few effective draws")
        return run_many(self.task, Guide(surface, frame, starts), "the surface")

    def check(self, draws: Array) -> Check:
        check = self._weighed(draws)
        # The pilot has also looked along tails that the draws may not reach.
        return check if self.best.check.passes or not check.passes else self.best.check

    def refined(self, chains: Chains, check: Check) -> Approximation:
        budget = self.task.budget
        is_mendable = check.shortfall <= 1
        is_quick = self.rule.density.seconds * len(chains.pooled) <= budget.step_seconds
        is_near = self.best.check.passes and not (check.is_in_tails or is_quick)
        if not self.pilot.is_spent and (is_near or not is_mendable):
            return _on_surface(self.task, self.rule, self.pilot, chains.pooled)
        if is_mendable:
            return Reweighted(self.task, self.rule, self, chains, check)
        return super().refined(chains, check)


@dataclass(frozen=True)
class Sketch(Approximation):
    """Split HMC on a model's own quick likeness."""

    likeness: Guide

    @property
    def sampled(self) -> LogDensity:
        return self.likeness.density

    @property
    def guide(self) -> Guide:
        return self.likeness

    def draw(self) -> Chains:
        return run_many(self.task, self.likeness, "the sketch")

    def check(self, draws: Array) -> Check:
        """In place of Laplace's curve, it need be no closer than that would have to be."""
        check = self._weighed(draws)
        if check.passes or not self.task.sampling.takes_curve:
            return check
        mode = self.task.mode
        points = mode.away_from_ends(draws[:: -(-len(draws) // _TILTING_POINTS)])
        gaps = self.rule.density.totals(points)[1] - self.sampled.totals(points)[1]
        by_slope = self._by_slope(slope_misfit(gaps @ mode.root))
        return by_slope._replace(sd=check.sd) if by_slope.passes else check

    def refined(self, chains: Chains, check: Check) -> Approximation:
        if check.shortfall <= 1:
            return Reweighted(self.task, self.rule, self, chains, check)
        return super().refined(chains, check)


@dataclass(frozen=True)
class Reweighted(Approximation):
    """Chains that failed a check, resampled by their weights."""

    source: Approximation
    chains: Chains
    failed: Check

    @property
    def guide(self) -> Guide | None:
        return self.source.guide

    @cached_property
    def _resampled(self) -> tuple[Chains, Check]:
        _, mode, sampling, budget, _ = self.task
        densities = self.rule.density, self.source.sampled
        begin(f"Weights from {self.rule.words}")
        if self.failed.passes or self.failed.is_in_tails:
            weighed = self.chains
            draws = mode.away_from_ends(weighed.pooled)
            logs = log_weights_in_tails(*densities, draws, mode.sds, budget)
        else:
            loss = math.exp((self.failed.shortfall * budget.most_mended_sd) ** 2)
            spare = 2 * budget.check_seconds / (self.rule.density.seconds * len(self.chains.pooled))
            share = max(1.5 * self.task.wanted_share * loss, spare)
            weighed = self.chains.thinned(math.ceil(min(share, 1) * sampling.draws))
            logs = log_weights(*densities, mode.away_from_ends(weighed.pooled))
        chosen, check = resampling_indices(logs, sampling.chains * sampling.draws)
        return weighed.at(chosen.reshape(sampling.chains, -1)), check

    def draw(self) -> Chains:
        return self._resampled[0]

    def check(self, draws: Array) -> Check:
        return self._resampled[1]


class Direct(Approximation):
    """NUTS on the rule itself, where that is quick."""

    def draw(self) -> Chains:
        _, mode, sampling, _, rng = self.task
        frame = Frame.around(mode)
        is_whitened = is_nearly_normal(mode)
        if not is_whitened:  # In a funnel, the mode's curve says nothing of the rest.
            frame = frame._replace(root=np.eye(len(mode.x)) / 3)
        tune = sampling.warmup(is_whitened)
        begin(f"NUTS on {self.rule.words}", sampling.chains * (sampling.draws + tune))
        starts = _starts(mode, 4 * sampling.chains)
        return run_nuts(self.sampled, frame, starts, sampling, tune, rng)


@dataclass(frozen=True)
class Split(Approximation):
    """The last resort: split HMC on the rule, for at most `most_steps` gradients a draw."""

    around: Guide | None

    def draw(self) -> Chains:
        _, mode, sampling, budget, rng = self.task
        density = self.sampled
        if self.around:
            guide, frame, draws = self.around
            starts = mode.away_from_ends(rng.choice(draws, sampling.chains))
            walkers = Walkers(density, frame, starts, rng, guide)
        else:
            walkers = Walkers(density, Frame.around(mode), _starts(mode, sampling.chains), rng)
        stages = (0.3,) if self.around else (0.3, 0.4, 0.3)
        seconds = budget.most_seconds / (5 if sampling.takes_curve else 1)
        affordable = seconds / (density.seconds * sampling.chains)
        longest = int(np.clip(affordable, 4, budget.most_steps * sampling.draws))
        wanted = self.task.wanted_draws
        return run_split(self.task, walkers, self.rule.words, stages, wanted, longest)
