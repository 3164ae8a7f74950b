"""The one loop behind every posterior: draw, weigh, and then accept or refine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayescop.arrays import Array, Indices
from bayescop.inference.approximations import first_approximation
from bayescop.inference.budget import Budget
from bayescop.inference.chains import Chains, Sampling
from bayescop.inference.log_density import LogPosterior
from bayescop.inference.mode import Mode
from bayescop.inference.peaks import Peak
from bayescop.inference.task import Task
from bayescop.inference.weights import Check
from bayescop.progress import conclude


class _Drawn(NamedTuple):
    """Draws around one mode, and their check against the exact density."""

    chains: Chains
    check: Check
    is_interrupted: bool = False


class Posterior(NamedTuple):
    """Draws around each separate mode, and for each (chain, draw) which of them it is from."""

    parts: list[tuple[Mode, Chains]]
    sources: Indices
    check: Check
    is_interrupted: bool

    @property
    def has_markov_chains(self) -> bool:
        """Whether any draws are not those of a normal curve."""
        return any(chains.statistics is not None for _, chains in self.parts)

    @property
    def chains(self) -> Chains:
        """The draws of all peaks, each in its share."""
        each = [chains for _, chains in self.parts]
        if len(each) == 1:
            return each[0]
        statistics = None
        if found := [chains.statistics for chains in each if chains.statistics is not None]:
            shared = [name for name in found[0] if all(name in other for other in found)]
            joined = xr.concat([own[shared] for own in found], "peak")
            sources = self.sources.clip(max=len(found) - 1)
            statistics = joined.isel(peak=xr.DataArray(sources, dims=("chain", "draw")))
        return Chains(self.mixed([chains.draws for chains in each]), statistics, each[0].warmup)

    def mixed(self, each: Sequence[Array]) -> Array:
        """The same of any values, as (chain, draw, entry) for each part."""
        return np.take_along_axis(np.array(each), self.sources[None, ..., None], axis=0)[0]


def draw_posterior(
    exact: LogPosterior,
    peaks: Sequence[Peak],
    sampling: Sampling,
    budget: Budget,
    rng: np.random.Generator,
) -> Posterior:
    """Around each peak that the draws from a higher one have not reached."""
    if sampling.takes_curve:
        budget = replace(budget.rough, most_mended_sd=1.5 * budget.most_mended_sd)
    parts = list[tuple[Mode, Chains]]()
    checks, shares = list[Check](), list[float]()
    for mode, share in peaks:
        reached = [chains.surround(mode.x) for _, chains in parts]
        if any(reached):
            shares[reached.index(True)] += share
            continue
        chains, check, is_interrupted = _draw_around_mode(Task(exact, mode, sampling, budget, rng))
        if not (is_interrupted and parts):
            parts.append((mode, chains))
            checks.append(check)
            shares.append(share)
        if is_interrupted:
            break
    sources = rng.choice(len(parts), parts[0][1].draws.shape[:2], p=np.divide(shares, sum(shares)))
    return Posterior(parts, sources, _worst(checks), is_interrupted)


def _draw_around_mode(task: Task) -> _Drawn:
    """On the first approximation that passes. An interrupt of NUTS keeps the draws so far."""
    approximation = first_approximation(task)
    latest = None
    try:
        while True:
            chains = approximation.draw()
            draws = chains.pooled
            of_draws = approximation.check(draws)
            of_rule = approximation.check_rule(draws)
            latest = _Drawn(chains, _worst([of_draws, of_rule]))
            conclude(_verdict(of_draws, of_rule))
            if not task.sampling.is_met_by(chains):
                raise KeyboardInterrupt
            centre = draws.mean(axis=0)
            most_seconds = task.budget.most_seconds
            if not of_rule.passes and (
                finer := task.finer(approximation.rule, centre, most_seconds)
            ):
                approximation = approximation.on(finer, chains, of_rule)
            elif of_draws.passes:
                return latest
            else:
                approximation = approximation.refined(chains, of_draws)
    except KeyboardInterrupt:
        if latest is None or task.sampling.takes_curve:
            raise
        return latest._replace(is_interrupted=True)


def _worst(checks: Sequence[Check]) -> Check:
    return max(checks, key=lambda check: (not check.passes, check.sd))


def _verdict(of_draws: Check, of_rule: Check) -> str:
    figures = [of_draws.words, f"the nodes' {of_rule.words}" if of_rule.sd else ""]
    verdict = "accepted" if of_draws.passes and of_rule.passes else "failed"
    return "; ".join([verdict, *filter(None, figures)])
