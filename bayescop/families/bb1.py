"""The BB1 copula (Joe, 2014, section 4.17).

C = (1 + ((u^-theta - 1)^delta + (v^-theta - 1)^delta)^(1 / delta))^(-1 / theta). It is Clayton's
at delta = 1 and Gumbel's at theta = 0, and 1 - tau is the product of those two copulas' 1 - tau.
"""

from typing import NamedTuple

from bayescop.base.parameters import Value
from bayescop.compiler.elementary import TINY, log1prel_unit, logit_of_exp_minus, maximum, softplus
from bayescop.compiler.expression import Expr, exp, expm1_short, log, where
from bayescop.families import clayton, gumbel
from bayescop.families.links.family import ThetaDeltaFamily, one_tail
from bayescop.families.links.formulas import Corners
from bayescop.families.links.inversion import log_expm1, solve_growth

_log_generator = clayton.Clayton._log_generator


class _Terms(NamedTuple):
    """What density and conditional share; S is the delta-norm of the two generators."""

    log_v_over_cdf: Expr
    log_norm_over_generator: Expr  # log S minus V's log-generator
    log_bracket: Expr  # log(delta - 1 + (theta delta + 1) S)


def _terms(u: Expr, v: Expr, theta: Expr, delta: Expr) -> _Terms:
    x = softplus(-u)
    y = softplus(-v)
    gap = _log_generator(u, theta) - _log_generator(v, theta)
    excess = gumbel.log_norm_over_max(gap, delta)
    # The larger generator is exp(theta larger) times `reduced`; only the latter cannot overflow.
    larger = where(gap < 0, y, x)
    reduced = where(gap < 0, clayton.saturated(y, theta), clayton.saturated(x, theta))
    shrink = where(gap < 0, exp(-theta * y), exp(-theta * x))
    share = reduced * expm1_short(excess)
    bracket = (delta - 1) * shrink + (theta * delta + 1) * (reduced + share)
    return _Terms(
        (larger - y) + share * log1prel_unit(theta * share),
        maximum(gap, 0) + excess,
        theta * larger + log(bracket + TINY),
    )


class BB1(ThetaDeltaFamily):
    """The BB1 copula: dependent in both tails, each with its own strength.

    On the unit square::

        C(u, v) = (1 + ((u^-theta - 1)^delta + (v^-theta - 1)^delta)^(1 / delta))^(-1 / theta)

    See Joe (2014), section 4.17.

    Parameters
    ----------
    theta
        At least 0. The lower tail coefficient is 2^(-1 / (theta delta)).
    delta
        At least 1. The upper tail coefficient is 2 - 2^(1 / delta).
    rotation
        0, 90, 180 or 270 degrees.
    dim
        The number of variables, if neither the data nor the parameters give it.

    Examples
    --------
    >>> import bayescop as bc
    >>> print(bc.BB1(theta=0.546, delta=1.572).tau.round(2))
    0.5
    """

    _parameters = (
        one_tail("theta", "lower", clayton.THETA),
        one_tail("delta", "upper", gumbel.THETA),
    )
    _preference = 3

    @staticmethod
    def _log_density(u: Expr, v: Expr, theta: Expr, delta: Expr) -> Expr:
        terms = _terms(u, v, theta, delta)
        of_u = (delta - 1) * _log_generator(u, theta) + (1 + theta) * softplus(-u)
        of_v = delta * _log_generator(v, theta) + theta * softplus(-v)
        return (
            (of_u - of_v)
            - (1 + 2 * theta) * terms.log_v_over_cdf
            + (1 - 2 * delta) * terms.log_norm_over_generator
            + terms.log_bracket
        )

    @staticmethod
    def _conditional(u: Expr, v: Expr, theta: Expr, delta: Expr) -> Expr:
        terms = _terms(u, v, theta, delta)
        return logit_of_exp_minus(
            (1 + theta) * terms.log_v_over_cdf + (delta - 1) * terms.log_norm_over_generator
        )

    @staticmethod
    def _inverse_conditional(w: Expr, v: Expr, theta: Expr, delta: Expr) -> Expr:
        scale = clayton.saturated(softplus(-v), theta)
        r = solve_growth(softplus(-w) / (1 + theta), (delta - 1) / (1 + theta), scale, theta)
        log_generator = _log_generator(v, theta) + log_expm1(delta * r) / delta
        return clayton.Clayton._inverse_generator(log_generator, theta)

    @staticmethod
    def _tau(theta: Value, delta: Value) -> Value:
        return 1 - 2 / (delta * (theta + 2))

    @staticmethod
    def _tail_coefficients(theta: float, delta: float) -> Corners:
        lower = clayton.Clayton._tail_coefficients(theta * delta)[0]
        return lower, gumbel.Gumbel._tail_coefficients(delta)[1], 0

    @staticmethod
    def _tail_orders(theta: float, delta: float) -> Corners:
        lower, upper, discordant = gumbel.Gumbel._tail_orders(delta)
        return 1 if theta else lower, upper, discordant + theta * delta
