"""Draws of the coordinates, and what a user asks of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from joblib import cpu_count

from bayescop.arrays import Array, Indices
from bayescop.inference.diagnostics import worth
from bayescop.options import read_count, read_probability
from bayescop.workers import Workers


class Chains(NamedTuple):
    """Coordinates as (chain, draw, entry).

    Markov chains come with their `statistics`, and with their `warmup` if that was kept. Draws of
    a normal curve come with its log-density at each.
    """

    draws: Array
    statistics: xr.Dataset | None = None
    warmup: Array | None = None
    log_proposal: Array | None = None

    @property
    def pooled(self) -> Array:
        """All draws, as rows."""
        return np.concatenate(self.draws)

    @property
    def length(self) -> int:
        """The number of draws in each chain."""
        return int(self.draws.shape[1])

    @property
    def has_divergences(self) -> bool:
        """Whether any step of a Markov chain diverged."""
        return self.statistics is not None and bool(self.statistics["diverging"].any())

    def surround(self, x: Array) -> bool:
        """Whether a point is within the draws' range in every coordinate."""
        return bool(((self.pooled.min(axis=0) < x) & (x < self.pooled.max(axis=0))).all())

    @classmethod
    def side_by_side(cls, each: Sequence["Chains"]) -> "Chains":
        """Single Markov chains, cut to one length. Of unequal ones, those that keep most draws."""
        lengths = sorted((own.length for own in each), reverse=True)
        length = lengths[int(np.argmax(np.multiply(lengths, range(1, 1 + len(each)))))]
        kept = [own.at(np.arange(length)[None]) for own in each if own.length >= length]
        each_statistics = [own.statistics for own in kept if own.statistics is not None]
        statistics = xr.concat(each_statistics, "chain")
        warmups = [own.warmup for own in kept if own.warmup is not None]
        return cls(
            np.concatenate([own.draws for own in kept]),
            statistics.assign_coords(chain=range(len(kept))),
            np.concatenate(warmups) if warmups else None,
        )

    def at(self, numbers: Indices) -> "Chains":
        """Markov chains of the `pooled` draws with these numbers, which are (chain, draw)."""
        assert self.statistics is not None
        places = (xr.DataArray(x, dims=("chain", "draw")) for x in divmod(numbers, self.length))
        statistics = self.statistics.drop_vars(["chain", "draw"], errors="ignore")
        statistics = statistics.isel(dict(zip(("chain", "draw"), places, strict=True)))
        labels = {"chain": range(len(numbers)), "draw": range(numbers.shape[1])}
        return self._replace(
            draws=self.pooled[numbers], statistics=statistics.assign_coords(labels)
        )

    def thinned(self, length: int) -> "Chains":
        """So many draws, evenly spaced. Each also has the faults of those dropped after it."""
        assert self.statistics is not None
        kept = np.arange(length) * self.length // length
        thinned = self.at(kept + self.length * np.arange(len(self.draws))[:, None])
        assert thinned.statistics is not None
        for name in "diverging", "maxdepth_reached":
            faults = np.logical_or.reduceat(self.statistics[name].to_numpy(), kept, axis=1)
            thinned.statistics[name] = ("chain", "draw"), faults
        return thinned


@dataclass(frozen=True)
class Sampling:
    """How many draws are wanted, and by what.

    Attributes
    ----------
    takes_curve
        Whether Laplace's curve will do, if it fits.
    tune
        None leaves it to the engine.
    options
        Further ones of `nutpie.sample`.
    """

    chains: int
    draws: int
    takes_curve: bool
    tune: int | None
    target_accept: float
    cores: int
    workers: Workers
    options: Mapping[str, Any]

    @classmethod
    def read(
        cls,
        chains: int,
        draws: int,
        takes_curve: bool = False,
        *,
        tune: int | None = None,
        target_accept: float = 0.8,
        cores: int | None = None,
        n_jobs: int | None = None,
        **options: Any,
    ) -> Self:
        """From a user's options."""
        return cls(
            chains,
            draws,
            takes_curve,
            tune,
            read_probability(target_accept, "target_accept"),
            cpu_count() if cores is None else read_count(cores, "cores", 1),
            Workers(n_jobs),
            {"save_warmup": False} | options,
        )

    def is_met_by(self, chains: Chains) -> bool:
        """Whether they are complete, as they are unless they were interrupted."""
        return chains.draws.shape[:2] == (self.chains, self.draws)

    def worth(self, chains: Chains) -> float:
        """Their effective number. In place of a curve, a tenth of the entries may have fewer."""
        return worth(chains.draws, 0.1 * self.takes_curve)

    @property
    def gradients(self) -> int:
        """About how many NUTS takes for these draws."""
        return 8 * self.chains * (self.draws + self.warmup())

    def warmup(self, is_whitened: bool = True) -> int:
        """Its length. Little is left to tune in a frame that suits the posterior."""
        return (150 if is_whitened else 1000) if self.tune is None else self.tune
