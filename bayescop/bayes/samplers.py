"""Draws of the unconstrained coordinates, by NUTS or from the normal approximation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayescop.bayes.posterior import Approximation, Posterior
from bayescop.compat import group
from bayescop.core.options import read_count, read_probability
from bayescop.kernels.formula import Array


class Chains(NamedTuple):
    """Coordinates as (chain, draw, entry), and two attributes of `Draws`."""

    draws: Array
    log_base: Array | None
    statistics: xr.Dataset | None


Sampler = Callable[[Posterior, Approximation, np.random.Generator], Chains]


def laplace(*, draws: int = 1000, chains: int = 4) -> Sampler:
    """Independent draws from the normal approximation, laid out in chains for ArviZ."""
    shape = read_count(chains, "chains", 1), read_count(draws, "draws", 2)

    def sample(posterior: Posterior, normal: Approximation, rng: np.random.Generator) -> Chains:
        noise = rng.standard_normal((*shape, len(normal.mode)))
        noise -= noise.mean(axis=(0, 1))
        y = normal.mode + noise @ normal.root
        with np.errstate(all="ignore"):
            log_prior = posterior.log_prior(np.concatenate(y))[0].reshape(shape)
        return Chains(y, log_prior + (noise**2).sum(axis=2) / 2, None)

    return sample


def nuts(
    *,
    draws: int = 1000,
    tune: int = 300,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.85,
    progressbar: bool = True,
    **options: Any,
) -> Sampler:
    """The No-U-Turn sampler of nutpie, in coordinates whitened by the normal approximation."""
    import nutpie  # Here, because it takes a second to import.
    from nutpie.compiled_pyfunc import from_pyfunc

    settings = {
        "draws": read_count(draws, "draws", 4),
        "tune": read_count(tune, "tune", 10),
        "chains": read_count(chains, "chains", 1),
        "cores": None if cores is None else read_count(cores, "cores", 1),
        "target_accept": read_probability(target_accept, "target_accept"),
        "progress_bar": progressbar,
        "save_warmup": False,
    } | options

    def sample(posterior: Posterior, normal: Approximation, rng: np.random.Generator) -> Chains:
        size = len(normal.mode)

        def whitened(z: Array) -> tuple[float, Array]:
            value, gradient = posterior(normal.mode + normal.root @ z)
            return value, normal.root @ gradient

        target = from_pyfunc(
            size,
            make_logp_fn=lambda: whitened,
            make_expand_fn=lambda *_: lambda z: {"z": z.copy()},
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[(size,)],
            expanded_names=["z"],
            # Starts are wider than the posterior, so that R-hat can show chains that do not mix.
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2.5, 2.5, size),
        )
        trace = nutpie.sample(target, seed=int(rng.integers(1, 2**63)), **settings)
        z = group(trace, "posterior")["z"].to_numpy()
        if z.shape[1] < settings["draws"] or np.isnan(z).any():
            raise KeyboardInterrupt  # nutpie catches the user's, and returns unfinished chains.
        return Chains(normal.mode + z @ normal.root, None, group(trace, "sample_stats"))

    return sample
