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


def worth(draws: Array, spared: float = 0) -> float:
    """The least effective sample size of any entry; or less, if R-hat says that chains disagree.

    Eight half chains that are worth n draws together have an R-hat of about 1 + 4 / n, and the
    worst of many entries twice as far from 1. A share of the entries may be `spared`.
    """
    found = mixing(draws, np.ones(draws.shape[2], bool))
    by_r_hat = 8 / np.maximum(np.nan_to_num(found["r_hat"], nan=1, posinf=9) - 1, 1e-9)
    each = np.minimum(np.nan_to_num(found["ess_bulk"], nan=1), by_r_hat)
    return float(np.quantile(each, spared, method="lower"))
