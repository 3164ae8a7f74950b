"""Runs of split HMC: their warm-up, and how long they go on."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayescop.arrays import Array
from bayescop.inference.chains import Chains
from bayescop.inference.frame import Frame
from bayescop.inference.log_density import LogDensity
from bayescop.inference.split_hmc import MANY_WALKERS, Walkers
from bayescop.inference.task import Task
from bayescop.progress import begin

_FEWEST_STEPS = 60
#: Effective draws times parameters. With few of those, more draws cost next to nothing.
_LEAST_VALUES = 1600


class Guide(NamedTuple):
    """A quick approximation, the frame that suits it, and some of its draws."""

    density: LogDensity
    frame: Frame
    draws: Array


def run_many(task: Task, guide: Guide, words: str) -> Chains:
    """On the approximation itself, for twice the draws that are wanted: weights may take half."""
    _, _, sampling, budget, rng = task
    starts = rng.choice(guide.draws, sampling.chains * math.ceil(MANY_WALKERS / sampling.chains))
    walkers = Walkers(guide.density, guide.frame, starts, rng)
    longest = budget.most_steps * sampling.draws // 16
    wanted = max(2 * task.wanted_draws, _LEAST_VALUES / len(task.mode.x))
    return run_split(task, walkers, words, (0.2, 0.2), wanted, longest)


def run_split(
    task: Task, walkers: Walkers, words: str, stages: Sequence[float], wanted: float, longest: int
) -> Chains:
    """Warm up in stages, which are shares of the usual length. Go on to so many effective draws."""
    sampling = task.sampling
    name = f"Split HMC on {words}"

    def drawn(length: int) -> Chains:
        return walkers.chains(sampling.chains).thinned(length)

    begin(f"{name}, warming up", round(sum(stages) * walkers.count * sampling.warmup()))
    for share in stages:
        walkers.tune(math.ceil(share * sampling.warmup()), sampling.target_accept)
    warmup = None
    if walkers.moves and sampling.options["save_warmup"]:
        warmup = drawn(sampling.warmup()).draws
    walkers.moves = []
    length = min(max(math.ceil(2.5 * wanted / walkers.count), _FEWEST_STEPS), longest)
    try:
        while True:
            begin(name, walkers.count * (length - len(walkers.moves)))
            walkers.extend(length)
            growth = wanted / sampling.worth(drawn(sampling.draws))
            if growth <= 1 or length == longest:
                break
            length = min(int(length * np.clip(growth, 1.3, 2)), longest)
        kept = sampling.draws
    except KeyboardInterrupt:
        kept = min(len(walkers.moves), sampling.draws - 1)
        if not kept:
            raise
    return drawn(kept)._replace(warmup=warmup)
