"""The worst error of the one-factor log-density, against a dense fixed grid.

The grid is a plain trapezoid sum, and shares only the bivariate densities with the
adaptive rule. Run it as ``python -m benchmarks.accuracy``.
"""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit, logsumexp

import bayescop as bc
from bayescop.compiler.formula import evaluate

DIMENSIONS = [2, 3, 5, 10, 30, 100, 500]
TAUS = [(0, 0), (0, 0.1), (0.2, 0.6), (0.6, 0.85), (0.95, 0.95), (0, 0.95)]
FAMILIES = {
    "Gaussian": lambda tau, r: bc.Gaussian(tau=tau),
    "StudentT(2)": lambda tau, r: bc.StudentT(tau=tau, nu=2),
    "StudentT(10)": lambda tau, r: bc.StudentT(tau=tau, nu=10),
    "Clayton": lambda tau, r: bc.Clayton(2 * tau / (1 - tau), rotation=r),
    "Gumbel": lambda tau, r: bc.Gumbel(1 / (1 - tau), rotation=r),
    "Frank": lambda tau, r: bc.Frank(bc.Frank(tau=tau).theta, rotation=r),
    "Joe": lambda tau, r: bc.Joe(bc.Joe(tau=tau).theta, rotation=r),
    "BB1": lambda tau, r: bc.BB1(2 / (1 - tau) ** 0.5 - 2, 1 / (1 - tau) ** 0.5, rotation=r),
}


def make_links(name, taus, rng):
    if name != "mixed":
        return [FAMILIES[name](tau, 0) for tau in taus]
    return [FAMILIES[rng.choice(list(FAMILIES))](t, rng.choice([0, 90, 180, 270])) for t in taus]


def make_rows(copula, rng):
    """Rows from the model, and rows that contradict it in several ways."""
    d = copula.dim
    camps = rng.random((4, d)) < rng.uniform(0.3, 0.7, (4, 1))
    return {
        "model": copula.rvs(4, rng),
        "independent": rng.random((3, d)),
        "two camps": expit(np.where(camps, *rng.normal(0, [[2], [2], [5], [9]], (2, 4, 1)))),
        "far tail": expit(np.array([[-25], [25], [-9], [9]]) + rng.normal(0, 1, (4, d))),
        "wild": expit(rng.uniform(-27, 27, (2, d))),
    }


def dense_log_integral(links, u):
    """Find the mass on a fine grid, then halve the step there until the sum settles."""

    def integrand(s):
        total = log_expit(s) + log_expit(-s)
        for link, z in zip(links, logit(u), strict=True):
            inner = link._link  # On logits, because v = expit(s) would round to 1.
            total += evaluate(inner.formulas.log_density, z, s, *inner.signs, *link._values)
        return total

    step = 0.004
    t = step * np.arange(-2400, 2401)
    coarse = integrand(2 * np.sinh(t))
    kept = np.convolve(coarse > coarse.max() - 60, np.ones(9), "same") > 0
    t, previous = t[kept], logsumexp(coarse + np.log(2 * np.cosh(t) * step))
    for _ in range(12):
        middles = t + step / 2
        added = logsumexp(integrand(2 * np.sinh(middles)) + np.log(2 * np.cosh(middles) * step))
        if abs(added - previous) < 1e-8 + 1e-13 * abs(previous):  # The latter is rounding.
            return added
        t, step, previous = np.r_[t, middles], step / 2, np.logaddexp(added, previous) - np.log(2)
    raise RuntimeError("The dense grid did not converge.")


def cases():
    rng = np.random.default_rng(1)
    for name, d, (low, high) in itertools.product([*FAMILIES, "mixed"], DIMENSIONS, TAUS):
        links = make_links(name, rng.uniform(low, high, d), rng)
        copula = bc.FactorCopula(links)
        for kind, rows in make_rows(copula, rng).items():
            rows = rows.clip(1e-15, 1 - 1e-15)
            yield name, kind, copula, rows, [dense_log_integral(links, row) for row in rows]


if __name__ == "__main__":
    warnings.simplefilter("error")
    errors = pd.DataFrame(
        {"links": name, "rows": kind, "error": error}
        for name, kind, copula, rows, exact in cases()
        for error in abs(copula.logpdf(rows) - exact)
    )
    print(errors.pivot_table("error", "links", "rows", "max").map("{:.0e}".format))
    print(f"Worst of {len(errors)} rows: {errors.error.max():.1e}")
