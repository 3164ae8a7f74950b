"""Factor copulas as a skilled user would write them: 25 Gauss-Legendre nodes, in PyTensor or JAX.

What depends on the data or the nodes alone is computed once, in NumPy. Arrays are laid out as
(rows, variables, nodes), and `xp` is either library.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import stats

jax.config.update("jax_enable_x64", True)

#: Neither library can differentiate the t quantile in its degrees of freedom, so they are fixed.
NU = 5
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(25)
_LOGITS = np.arange(-60, 22, 0.025)
#: Nodes and log-weights: the customary ones, and enough to measure everyone's error by.
USUAL = (_ROOTS + 1) / 2, np.log(_WEIGHTS / 2)
DENSE = stats.logistic.cdf(_LOGITS), np.log(0.025) + stats.logistic.logpdf(_LOGITS)


def _log(x):
    return np.log(x) if isinstance(x, np.ndarray) else jnp.log(x)


def gumbel(xp, u, v, theta):
    x, y = -_log(u), -_log(v)
    log_sum = xp.log(xp.exp(theta * _log(x)) + xp.exp(theta * _log(y)))
    norm = xp.exp(log_sum / theta)
    margins = (x + (theta - 1) * _log(x)) + (y + (theta - 1) * _log(y))
    return margins - norm + (1 / theta - 2) * log_sum + xp.log(norm + theta - 1)


def gumbel_given(xp, u, v, theta):
    """P(U <= u | V = v)."""
    x, y = -_log(u), -_log(v)
    log_sum = xp.log(xp.exp(theta * _log(x)) + xp.exp(theta * _log(y)))
    return xp.exp(y - xp.exp(log_sum / theta) + (theta - 1) * (_log(y) - log_sum / theta))


def frank(xp, u, v, theta):
    whole = -xp.expm1(-theta)
    below = whole - xp.expm1(-theta * u) * xp.expm1(-theta * v)
    return xp.log(theta * whole) - theta * u - theta * v - 2 * xp.log(below)


def frank_given(xp, u, v, theta):
    of_u, of_v = xp.expm1(-theta * u), xp.expm1(-theta * v)
    return of_u * (1 + of_v) / (xp.expm1(-theta) + of_u * of_v)


def clayton(xp, u, theta):
    """Of the variables along the second axis, which `theta` has with length 1."""
    width, logs = u.shape[1], xp.log(u)
    total = xp.exp(-theta * logs).sum(axis=1, keepdims=True) - width + 1
    rising = sum(xp.log1p(k * theta) for k in range(width))
    margins = (1 + theta) * logs.sum(axis=1, keepdims=True)
    return (rising - margins - (1 / theta + width) * xp.log(total))[:, 0]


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


def _integral(xp, rule, heights):
    logsumexp = pt.logsumexp if xp is pt else jax.nn.logsumexp
    return logsumexp(heights + rule[1], axis=-1)


def one_factor(link):
    def log_density(xp, rule, u, *values):
        terms = link(xp, u[..., None], rule[0], *(x[:, None] for x in values))
        return _integral(xp, rule, terms.sum(axis=1))

    return log_density


def _by_group(terms, groups):
    """Sums over each group's variables, which run along the second axis."""
    return jnp.stack([terms[:, groups == g].sum(axis=1) for g in np.unique(groups)], axis=1)


def nested(xp, rule, u, between, within, groups):
    """Gumbel links. The root's links are one matrix that all rows share."""
    v, log_weights = rule
    heights = _by_group(gumbel(xp, u[..., None], v, within[:, None]), groups) + log_weights
    tops = jax.lax.stop_gradient(heights.max(axis=2, keepdims=True))
    kernel = xp.exp(gumbel(xp, v[:, None], v, between[:, None, None]))
    messages = xp.log(xp.einsum("rgk,gkv->rgv", xp.exp(heights - tops), kernel)) + tops
    return _integral(xp, rule, messages.sum(axis=1))


def bi_factor(xp, rule, u, common, specific, groups):
    """Gumbel links to the common factor, and within groups Frank links, which are mild."""
    v, theta = rule[0], common[:, None]
    given = gumbel_given(xp, u[..., None], v, theta)
    inner = frank(xp, given[..., None], USUAL[0], specific[:, None, None])
    inner = _integral(xp, USUAL, _by_group(inner, groups))
    return _integral(xp, rule, gumbel(xp, u[..., None], v, theta).sum(axis=1) + inner.sum(axis=1))


def mapped_terms(u, v, theta, line):
    """Frank links, and an inner Clayton whose logit tau is linear in the factor's normal score.

    `v` is (rows or 1, 1, nodes), and the result (rows, nodes).
    """
    u, theta = u[..., None], theta[:, None]
    inner = 2 * jnp.exp(line[0] + line[1] * jax.scipy.special.ndtri(v))
    links = frank(jnp, u, v, theta).sum(axis=1)
    return links + clayton(jnp, frank_given(jnp, u, v, theta), inner)


def mapped(xp, rule, u, theta, line):
    return _integral(xp, rule, mapped_terms(u, rule[0][None, None], theta, line))


def in_jax(log_density, u):
    """The compiled function from the parameters to each row's value and the total's gradient."""

    def total(values):
        rows = log_density(jnp, USUAL, u, *values)
        return rows.sum(), rows

    compiled = jax.jit(jax.grad(total, has_aux=True))
    return lambda *values: jax.block_until_ready(compiled(values))[::-1]


def in_pytensor(rows_of, values):
    """The same, from a function that builds the graph of the rows' values."""
    inputs = [pt.tensor(shape=value.shape) for value in values]
    rows = rows_of(*inputs)
    return pytensor.function(inputs, [rows, *pt.grad(rows.sum(), inputs)])


def exact(log_density, u, values):
    rows = np.array_split(u, -(-len(u) // 10))
    return np.concatenate([log_density(jnp, DENSE, own, *values) for own in rows])
