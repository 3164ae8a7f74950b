"""The ways to draw from a posterior, from the cheapest to the exact, behind one interface."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.inference.budget import Budget
from bayescop.inference.chains import Chains, Sampling
from bayescop.inference.curve import curve_draws, is_nearly_normal, misfit
from bayescop.inference.frame import Frame
from bayescop.inference.log_density import LogDensity, LogPosterior
from bayescop.inference.mode import EXACT_ACCURACY, Mode, Rule
from bayescop.inference.nuts import run_nuts
from bayescop.inference.pilot import MOST_TAILS, Pilot, Round, points_a_round
from bayescop.inference.split_hmc import SplitChains
from bayescop.inference.weights import (
    EXACT,
    Check,
    log_weights,
    log_weights_in_tails,
    resampling_indices,
    weigh,
)
from bayescop.progress import begin, conclude

#: Fixed nodes must agree with the next larger rule to this, so many standard deviations out.
_MOST_GAP = 0.3
_FAR = 3.5
_USUAL_DRAWS = 4000
_FEW_PARAMETERS = 5
#: The least share of the draws that get weights, if only the tails failed.
_TAIL_SHARE = 0.01
#: The rounds that a surface must save, and the steps that split HMC takes for an effective draw.
_USUAL_ROUNDS = 10
_USUAL_STEPS = 12


class Task(NamedTuple):
    """To draw from the posterior around one mode."""

    exact: LogPosterior
    mode: Mode
    sampling: Sampling
    budget: Budget
    rng: np.random.Generator

    @property
    def wanted_share(self) -> float:
        """What the draws are to be worth. Those that stand in for a normal curve may be rougher."""
        return self.budget.wanted_share / (10 if self.sampling.takes_curve else 1)

    @property
    def wanted_draws(self) -> float:
        """The same as a number; no more than the default's, however long the chains."""
        return self.wanted_share * min(self.sampling.chains * self.sampling.draws, _USUAL_DRAWS)

    @property
    def split_gradients(self) -> float:
        """About how many split HMC would take."""
        return self.sampling.chains * self.sampling.warmup() + _USUAL_STEPS * self.wanted_draws

    def finer(self, rule: Rule, x: Array, seconds: float) -> Rule | None:
        """The next larger rule, anchored at a point; None if a pilot on it would take longer."""
        is_affordable = self.exact.seconds * self.budget.most_points <= seconds
        if rule.is_last or rule.accuracy + 1 >= EXACT_ACCURACY + is_affordable:
            return None
        return Rule.at(self.exact, x, rule.accuracy + 1)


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
        return self.rule.density

    def check(self, draws: Array) -> Check:
        """Of the draws' distribution against the rule's."""
        return EXACT

    def check_rule(self, draws: Array) -> Check:
        """Of the rule against the exact density."""
        exact, mode, _, budget, _ = self.task
        return weigh(exact, self.rule.density, mode.away_from_ends(draws), mode.sds, budget)

    def refined(self, chains: Chains, check: Check) -> "Approximation":
        """What to try if the draws failed their `check`."""
        return _last_resort(self.task, self.rule)

    def on(self, rule: Rule, chains: Chains) -> "Approximation":
        """What to try with a larger rule, if this one failed at the draws."""
        exact, mode, _, budget, _ = self.task
        draws = mode.away_from_ends(chains.pooled)
        check = weigh(rule.density, self.sampled, draws, mode.sds, budget)
        if check.shortfall > 1:
            return cheapest(self.task, rule, chains.pooled)
        if check.sd <= budget.most_sd:  # Few draws need weights, so those can be exact.
            rule = Rule(exact, EXACT_ACCURACY)
        return Reweighted(self.task, rule, self.sampled, chains, check)


def first_approximation(task: Task) -> Approximation:
    """Laplace's curve if that will do, or else the cheapest way on nodes that hold far out."""
    if task.sampling.takes_curve:
        return NormalCurve(task, task.mode.rule)
    return cheapest(task, _rule_for_tails(task))


def cheapest(task: Task, rule: Rule, draws: Array | None = None) -> Approximation:
    """A response surface, perhaps through some earlier draws; unless it would save little."""
    for_surface = _USUAL_ROUNDS * points_a_round(len(task.mode.x))
    if task.sampling.gradients < for_surface:
        return Direct(task, rule)
    # A surface may fail, and is slow to fit.
    if task.sampling.takes_curve and task.split_gradients < 3 * for_surface:
        return Split(task, rule)
    return _on_surface(task, rule, Pilot(rule.density, task.mode, task.budget), draws)


def _on_surface(task: Task, rule: Rule, pilot: Pilot, draws: Array | None) -> Approximation:
    begin("Response surface")
    best = pilot.best_round(draws)
    words = f"{len(pilot.design)} gradients on {rule.words}"
    if best.check.shortfall > 1:
        conclude(f"given up after {words}; {best.check.words}")
        return _last_resort(task, rule)
    conclude(f"fitted to {words}")
    return Surface(task, rule, pilot, best)


def _last_resort(task: Task, rule: Rule) -> Approximation:
    """NUTS where that is quick. It may take longer in a funnel, where it does far better."""
    allowance = task.budget.step_seconds * (1 if is_nearly_normal(task.mode) else 4)
    is_quick = rule.density.seconds * task.sampling.gradients <= allowance
    return Direct(task, rule) if is_quick and not task.sampling.takes_curve else Split(task, rule)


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
        if not (abs(gaps) > _MOST_GAP).any():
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
        _, mode, _, budget, _ = self.task
        going_on = self.rule.density.seconds * budget.most_points * len(mode.x)
        limit = budget.most_misfit if going_on <= budget.step_seconds else budget.most_skewed_misfit
        return Check(self._misfit <= limit, 0.0, f"misfit {self._misfit:.2g}")

    @cached_property
    def _misfit(self) -> float:
        return misfit(self.task.mode) if self.task.mode.is_maximum else math.inf

    def check_rule(self, draws: Array) -> Check:
        check = self.task.mode.check
        return check._replace(passes=check.sd <= self.task.budget.most_sd)

    def refined(self, chains: Chains, check: Check) -> Approximation:
        """Around a curve that nearly fits, split HMC mixes well. Few parameters suit a surface."""
        task = self.task
        rule = _rule_for_tails(task)
        is_quick = task.split_gradients * rule.density.seconds <= task.budget.step_seconds
        is_near = self._misfit <= task.budget.most_skewed_misfit
        has_many = len(task.mode.x) > _FEW_PARAMETERS
        return Split(task, rule) if is_quick and is_near and has_many else cheapest(task, rule)

    def on(self, rule: Rule, chains: Chains) -> Approximation:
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
        _, _, sampling, budget, rng = self.task
        surface, frame, starts, _ = self.best
        tune = sampling.warmup()
        length = math.ceil(min(4 * self.task.wanted_share, 1) * sampling.draws)
        while True:
            begin("NUTS on the surface", sampling.chains * (length + tune))
            chains = run_nuts(surface, frame, starts, sampling, tune, length, rng)
            if not sampling.is_met_by(chains):
                return chains
            # Chains that missed a long tail look better than they are, so each run is judged anew.
            growth = self.task.wanted_draws / sampling.worth(chains)
            longer = min(math.ceil(1.5 * growth * length), budget.most_thinning * sampling.draws)
            needs_care = chains.has_divergences and sampling.target_accept < budget.careful_accept
            if not needs_care and (growth <= 1 or longer == length):
                return chains
            conclude("too many divergences" if needs_care else "too few effective draws")
            length = max(longer, length)
            frame = frame.following(chains.pooled)
            if needs_care:
                sampling = replace(sampling, target_accept=budget.careful_accept)

    def check(self, draws: Array) -> Check:
        mode = self.task.mode
        inside = mode.away_from_ends(draws)
        check = weigh(self.rule.density, self.best.surface, inside, mode.sds, self.task.budget)
        # The pilot has also looked along tails that the draws may not reach.
        return check if self.best.check.passes or not check.passes else self.best.check

    def refined(self, chains: Chains, check: Check) -> Approximation:
        budget = self.task.budget
        is_mendable = check.shortfall <= 1
        is_quick = self.rule.density.seconds * len(chains.pooled) <= budget.step_seconds
        is_near = self.best.check.passes and not is_quick
        if not self.pilot.is_spent and (is_near or not is_mendable):
            return _on_surface(self.task, self.rule, self.pilot, chains.pooled)
        if is_mendable:
            return Reweighted(self.task, self.rule, self.best.surface, chains, check)
        return super().refined(chains, check)


@dataclass(frozen=True)
class Reweighted(Approximation):
    """Chains that failed a check, resampled by their weights."""

    proposal: LogDensity
    chains: Chains
    failed: Check

    @cached_property
    def _resampled(self) -> tuple[Chains, Check]:
        _, mode, sampling, budget, _ = self.task
        density = self.rule.density
        affordable = budget.step_seconds / (3 * density.seconds)
        begin(f"Weights from {self.rule.words}")
        if self.failed.sd <= budget.most_sd and affordable < len(self.chains.pooled):
            weighed = self.chains
            draws = mode.away_from_ends(weighed.pooled)
            count = math.ceil(max(affordable, _TAIL_SHARE * len(draws)))
            logs = log_weights_in_tails(density, self.proposal, draws, mode.sds, count)
        else:
            loss = math.exp((self.failed.shortfall * budget.most_mended_sd) ** 2)
            needed = 1.5 * self.task.wanted_share * loss
            spare = min(affordable / len(self.chains.pooled), 4 * self.task.wanted_share)
            weighed = self.chains.thinned(math.ceil(min(max(spare, needed), 1) * sampling.draws))
            logs = log_weights(density, self.proposal, mode.away_from_ends(weighed.pooled))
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
        starts = np.array([*islice(mode.normal_draws(), 4 * sampling.chains)])
        return run_nuts(self.rule.density, frame, starts, sampling, tune, sampling.draws, rng)


class Split(Approximation):
    """The last resort: split HMC on the rule, for at most `most_steps` gradients a draw."""

    def draw(self) -> Chains:
        _, mode, sampling, budget, rng = self.task
        name = f"Split HMC on {self.rule.words}"
        starts = np.array([*islice(mode.normal_draws(), sampling.chains)])
        walkers = SplitChains(self.rule.density, Frame.around(mode), starts, rng)
        seconds = budget.most_seconds / (5 if sampling.takes_curve else 1)
        affordable = seconds / (self.rule.density.seconds * sampling.chains)
        longest = int(np.clip(affordable, 4, budget.most_steps * sampling.draws))
        begin(f"{name}, warming up", sampling.chains * sampling.warmup())
        for share in 0.3, 0.4, 0.3:
            walkers.tune(math.ceil(share * sampling.warmup()), sampling.target_accept)
        warmup = walkers.chains.thinned(sampling.warmup()).draws if walkers.moves else None
        walkers.moves = []
        length = min(max(math.ceil(5 * self.task.wanted_share * sampling.draws), 10), longest)
        try:
            while True:
                begin(name, sampling.chains * (length - len(walkers.moves)))
                walkers.extend(length)
                growth = self.task.wanted_draws / sampling.worth(walkers.chains)
                if growth <= 1 or length == longest:
                    break
                length = min(int(length * np.clip(growth, 1.3, 2)), longest)
            kept = sampling.draws
        except KeyboardInterrupt:
            kept = min(len(walkers.moves), sampling.draws - 1)
            if not kept:
                raise
        chains = walkers.chains.thinned(kept)
        return chains._replace(warmup=warmup if sampling.options["save_warmup"] else None)
