"""Factor copulas as a skilled user would write them: 25 Gauss-Legendre nodes, in PyTensor or JAX.

What depends on the data or the nodes alone is computed once, in NumPy. Arrays are laid out as
(rows, variables, nodes), and `xp` is either library.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from scipy import stats

jax.config.update("jax_enable_x64", True)

#: Neither library can differentiate the t quantile in its degrees of freedom, so they are fixed.
NU = 5
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(25)
V, LOG_WEIGHTS = (_ROOTS + 1) / 2, np.log(_WEIGHTS / 2)


def gumbel(xp, u, v, theta):
    x, y = -np.log(u), -np.log(v)
    log_sum = xp.log(xp.exp(theta * np.log(x)) + xp.exp(theta * np.log(y)))
    norm = xp.exp(log_sum / theta)
    margins = (x + (theta - 1) * np.log(x)) + (y + (theta - 1) * np.log(y))
    return margins - norm + (1 / theta - 2) * log_sum + xp.log(norm + theta - 1)


def frank(xp, u, v, theta):
    whole = -xp.expm1(-theta)
    below = whole - xp.expm1(-theta * u) * xp.expm1(-theta * v)
    return xp.log(theta * whole) - theta * u - theta * v - 2 * xp.log(below)


def student(xp, u, v, rho):
    t, rest = stats.t(NU), 1 - rho**2
    x, y = t.ppf(u), t.ppf(v)
    constant = -np.log(2 * np.pi) - xp.log(rest) / 2 - t.logpdf(x)
    form = (x * x + y * y - 2 * rho * x * y) / (NU * rest)
    return constant - t.logpdf(y) - (NU / 2 + 1) * xp.log1p(form)


def bb1(xp, u, v, theta, delta):
    log_x, log_y = (xp.log(xp.expm1(-theta * np.log(w))) for w in (u, v))
    log_sum = xp.log(xp.exp(delta * log_x) + xp.exp(delta * log_y))
    norm = xp.exp(log_sum / delta)
    of_u, of_v = ((delta - 1) * z - (theta + 1) * np.log(w) for z, w in ((log_x, u), (log_y, v)))
    joint = (1 / delta - 2) * log_sum - (1 / theta + 2) * xp.log1p(norm)
    return of_u + of_v + joint + xp.log(theta * (delta - 1) + (theta * delta + 1) * norm)


def _integral(xp, heights):
    logsumexp = pt.logsumexp if xp is pt else jax.nn.logsumexp
    return logsumexp(heights + LOG_WEIGHTS, axis=-1)


def one_factor(link):
    def log_density(xp, u, *values):
        return _integral(xp, link(xp, u[..., None], V, *(x[:, None] for x in values)).sum(axis=1))

    return log_density


def nested(xp, u, between, within):
    """Gumbel links and equal groups. The root's links are one matrix that all rows share."""
    heights = gumbel(xp, u[..., None], V, within[:, None])
    heights = heights.reshape(len(u), len(between), -1, len(V)).sum(axis=2) + LOG_WEIGHTS
    tops = jax.lax.stop_gradient(heights.max(axis=2, keepdims=True))
    kernel = xp.exp(gumbel(xp, V[:, None], V, between[:, None, None]))
    messages = xp.log(xp.einsum("rgk,gkv->rgv", xp.exp(heights - tops), kernel)) + tops
    return _integral(xp, messages.sum(axis=1))


def bi_factor(xp, u, common, specific, groups=3):
    """Gumbel links to the common factor, and Frank links within equal groups."""
    x, y, theta = -np.log(u)[..., None], -np.log(V), common[:, None]
    log_sum = xp.log(xp.exp(theta * np.log(x)) + xp.exp(theta * np.log(y)))
    given = xp.exp(y - xp.exp(log_sum / theta) + (theta - 1) * (np.log(y) - log_sum / theta))
    inner = frank(xp, given[..., None], V, specific[:, None, None])
    inner = _integral(xp, inner.reshape(len(u), groups, -1, len(V), len(V)).sum(axis=2))
    return _integral(xp, gumbel(xp, u[..., None], V, theta).sum(axis=1) + inner.sum(axis=1))


def in_jax(log_density, u):
    """The compiled function from the parameters to each row's value and the total's gradient."""

    def total(values):
        rows = log_density(jnp, u, *values)
        return rows.sum(), rows

    compiled = jax.jit(jax.grad(total, has_aux=True))
    return lambda *values: jax.block_until_ready(compiled(values))[::-1]
