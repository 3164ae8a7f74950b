"""Convergence checks on Markov chains (Vehtari et al., 2021); nutpie makes none of its own."""

import arviz as az
import numpy as np
import xarray as xr

from bayescop.arrays import Array, Mask
from bayescop.estimators.estimate import Problem, Statistics

MAX_R_HAT = 1.01
MIN_ESS = 400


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


def convergence_problems(mixed: Statistics, statistics: xr.Dataset) -> list[Problem]:
    """What says that the chains cannot be trusted."""
    problems = []
    if count := int(statistics["diverging"].sum()):
        message = f"There were {count} divergences after tuning. Raise target_accept towards 0.99."
        problems.append(Problem("divergences", message))
    if count := int(statistics["maxdepth_reached"].sum()):
        message = (
            f"{count} draws reached the maximum tree depth. Raise maxdepth, or simplify the model."
        )
        problems.append(Problem("tree depth", message))
    high = {name: values["r_hat"] > MAX_R_HAT for name, values in mixed.items()}
    if any(mask.any() for mask in high.values()):
        message = f"The chains did not converge: R-hat is above {MAX_R_HAT}. Raise tune and draws."
        problems.append(Problem("not converged", message, high))
    few = {name: values["ess_bulk"] < MIN_ESS for name, values in mixed.items()}
    if any(mask.any() for mask in few.values()):
        message = f"The effective sample size is below {MIN_ESS}. Raise draws."
        problems.append(Problem("low ESS", message, few))
    return problems
