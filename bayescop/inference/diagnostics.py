"""How well Markov chains mixed (Vehtari et al., 2021)."""

import arviz as az
import numpy as np
import xarray as xr

from bayescop.arrays import Array, Mask


def mixing(draws: Array, estimated: Mask) -> dict[str, Array]:
    """Bulk ESS and R-hat of (chain, draw, entry) draws; NaN for entries that were not estimated."""
    ess, r_hat = np.full((2, len(estimated)), np.nan)
    if estimated.any():
        data = xr.Dataset({"x": (("chain", "draw", "entry"), draws[..., estimated])})
        with np.errstate(all="ignore"):
            ess[estimated] = az.ess(data, method="bulk")["x"]
            if len(draws) > 1:
                r_hat[estimated] = az.rhat(data)["x"]
    return {"ess_bulk": ess, "r_hat": r_hat}


def share_of_worth(draws: Array) -> float:
    """The least effective sample size of any entry, as a share of the number of draws."""
    least = mixing(draws, np.ones(draws.shape[2], bool))["ess_bulk"].min()
    return float(np.nan_to_num(least, nan=1) / draws[..., 0].size)
