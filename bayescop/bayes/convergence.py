"""What speaks against a posterior's draws."""

import xarray as xr

from bayescop.estimators.estimate import Problem, Statistics, check_problems
from bayescop.inference.chains import Sampling
from bayescop.inference.run import Posterior
from bayescop.notices import listing

MAX_R_HAT = 1.01
MIN_ESS = 400
#: For chains that stand in for Laplace's curve.
_LEAST_SHARE = 0.0125


def posterior_problems(posterior: Posterior, sampling: Sampling) -> list[Problem]:
    """What the engine could not mend."""
    problems = check_problems(posterior.check)
    draws = posterior.chains.draws
    if posterior.is_interrupted:
        message = f"Sampling was interrupted, with {len(draws)} chains of {draws.shape[1]} draws."
        problems.append(Problem("interrupted", message))
    if len(posterior.parts) > 1:
        shares = listing(
            f"{(posterior.sources == n).mean():.0%}" for n in range(len(posterior.parts))
        )
        message = (
            f"The posterior has separate peaks, which hold {shares} of the draws. Intervals span "
            "them, and a mean may lie between them."
        )
        problems.append(Problem("several peaks", message))
    if sampling.takes_curve and posterior.has_markov_chains:
        share = sampling.worth(posterior.chains) / draws[..., 0].size
        if share < _LEAST_SHARE:
            message = f"The draws are worth only {share:.1%} of their number. Raise draws."
            problems.append(Problem("low ESS", message))
    return problems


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
