"""What a posterior is asked for, and what follows from that for each step."""

from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.inference.budget import Budget
from bayescop.inference.chains import Sampling
from bayescop.inference.log_density import LogPosterior
from bayescop.inference.mode import EXACT_ACCURACY, Mode, Rule

_USUAL_DRAWS = 4000
#: The steps that split HMC takes for an effective draw.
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

    def most_misfit(self, rule: Rule) -> float:
        """What passes for Laplace's curve: more if going on from it would be slow."""
        budget = self.budget
        going_on = rule.density.seconds * budget.most_points * len(self.mode.x)
        return budget.most_misfit if going_on <= budget.step_seconds else budget.most_skewed_misfit

    def finer(self, rule: Rule, x: Array, seconds: float) -> Rule | None:
        """The next larger rule, anchored at a point; None if a pilot on it would take longer."""
        is_affordable = self.exact.seconds * self.budget.most_points <= seconds
        if rule.is_last or rule.accuracy + 1 >= EXACT_ACCURACY + is_affordable:
            return None
        return Rule.at(self.exact, x, rule.accuracy + 1)
