"""The policy of all fits: how close is close enough, and what a step may cost."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Budget:
    """The thresholds that steer a fit. Give one as ``budget=`` to `fit` or `sample`.

    Seconds are reckoned from the size of a table and the kind of its model. No clock is read, so
    the same seed takes the same route on any machine.

    Parameters
    ----------
    most_sd
        The standard deviation of an approximation's log-weights that passes. Weighting the draws
        would move no mean by more than about so many posterior standard deviations.
    most_rough_sd
        The same beside Laplace's curve, which is rougher itself; and for a surface or a sketch.
        Those are fitted to the gradients, so what they lack hardly moves a mean or a spread.
    most_mended_sd
        Up to this, a surface's draws are weighted instead of being drawn again. In place of
        Laplace's curve fewer draws are wanted, so it is then half as much again.
    most_tail_error
        The log-weight that passes at the most outlying draws.
    most_misfit
        How far the posterior's slope may be from that of Laplace's curve, in standard deviations.
        A parameter that the data do not touch, with a uniform prior, has 0.4.
    most_skewed_misfit
        The same if going on from the curve would take over `step_seconds`.
    gradient_seconds
        A gradient that takes less is not approximated on fixed nodes.
    check_seconds
        For a check beyond its fewest draws, and for the search for other peaks.
    step_seconds
        For a step on the exact density that is taken although a rougher one might do.
    most_seconds
        For any one step. What would take longer is cut short, or left out with a warning. Chains
        that stand in for Laplace's curve get a fifth of it.
    most_rounds, most_points
        The rounds, and the gradients, that a response surface may take.
    restarts
        From how many shuffled starts other peaks are looked for.
    least_peak_share
        A peak with a smaller share of the posterior is left out.
    wanted_share
        Chains are lengthened and thinned until their draws are worth this share of their number.
    most_steps
        The limit to that, in gradients a draw.

    Examples
    --------
    >>> import bayescop as bc
    >>> u = bc.FactorCopula(bc.Frank(tau=0.5, dim=4)).rvs(200, random_state=1)
    >>> exact = bc.Budget(gradient_seconds=60)
    >>> bc.fit(bc.FactorCopula(bc.Frank()), u, "mpl", budget=exact).log_weight_sd
    0.0
    """

    most_sd: float = 0.1
    most_rough_sd: float = 0.3
    most_mended_sd: float = 0.7
    most_tail_error: float = 1.0
    most_misfit: float = 0.75
    most_skewed_misfit: float = 2.0
    gradient_seconds: float = 1e-3
    check_seconds: float = 0.5
    step_seconds: float = 15
    most_seconds: float = 600
    most_rounds: int = 15
    most_points: int = 1600
    restarts: int = 4
    least_peak_share: float = 0.02
    wanted_share: float = 0.25
    most_steps: int = 32

    @property
    def rough(self) -> "Budget":
        """The same with `most_rough_sd` as the limit."""
        return replace(self, most_sd=max(self.most_sd, self.most_rough_sd))


DEFAULT = Budget()


def for_curve(budget: Budget, seconds: float, parameters: int) -> Budget:
    """For Laplace's method, if a climb to the mode takes so long on the exact density.

    Where larger rules are out of reach, many parameters may each err a little.
    """
    if seconds > budget.step_seconds:
        growth = min(max(parameters**0.5 / 2, 1), budget.most_skewed_misfit / budget.most_rough_sd)
        sd, in_tails = growth * budget.most_rough_sd, growth * budget.most_tail_error
        return replace(budget, most_sd=max(budget.most_sd, sd), most_tail_error=in_tails)
    return budget.rough if seconds > budget.check_seconds else budget
