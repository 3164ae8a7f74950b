"""A book of 500 loans, from twenty years of counts by rating, against Vasicek's integral.

Run it as ``python -m benchmarks.credit``.
"""

import time
from functools import reduce

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr, ndtri

import bayescop as bc

CHANCES = pd.Series({"BBB": 0.003, "BB": 0.012, "B": 0.05})
TAUS = np.array([0.28, 0.25, 0.2])
OBLIGORS = pd.Series({"BBB": 1000, "BB": 600, "B": 400})
BOOK = [200, 200, 100]


def given_factor(z, chances, taus):
    loadings = np.sin(np.pi * taus / 2)
    return ndtr((ndtri(np.asarray(chances)) + loadings * z) / np.sqrt(1 - loadings**2))


def default_counts(years, rng):
    chances = given_factor(rng.standard_normal((years, 1)), CHANCES, TAUS)
    return pd.DataFrame(rng.binomial(OBLIGORS, chances), columns=CHANCES.index)


def vasicek(sizes, chances, taus, level=0.999):
    """The VaR and CTE of the number of defaults."""
    z = np.linspace(-4, 7, 111)[:, None]
    given = zip(sizes, given_factor(z, chances, taus).T, strict=True)
    each = [stats.binom.pmf(range(size + 1), size, q[:, None]) for size, q in given]
    masses = stats.norm.pdf(z[:, 0]) @ [reduce(np.convolve, x) for x in zip(*each, strict=True)]
    masses /= masses.sum()
    quantile = np.searchsorted(masses.cumsum(), level)
    return quantile, quantile + masses @ (np.arange(len(masses)) - quantile).clip(0) / (1 - level)


def main(replicates=60):
    rng = np.random.default_rng(1)
    true = vasicek(BOOK, CHANCES, TAUS)
    covered = []
    for number in range(replicates):
        start = time.process_time()
        rates = bc.fit_defaults(
            default_counts(20, rng), OBLIGORS, random_seed=rng, progressbar=False
        )
        fitted = time.process_time()
        draws = zip(expit(rates._logits[::40]), rates._taus[::40], strict=True)
        exact = np.array([vasicek(BOOK, *draw) for draw in draws])
        if not number:
            start, fitted = time.process_time() - (fitted - start), time.process_time()
            print(rates.risk(CHANCES.index.repeat(BOOK), random_seed=1).portfolio(1, 0.999))
            print(f"Fit {fitted - start:.1f} s; risk {time.process_time() - fitted:.1f} s")
            print("Vasicek:", exact.mean(axis=0), np.quantile(exact, [0.05, 0.95], axis=0).T)
        table = rates.summary()
        low, high = np.quantile(exact[:, 0], [0.05, 0.95])
        truth = np.r_[CHANCES, TAUS]
        covered.append([*(table["5%"] < truth) & (truth < table["95%"]), low <= true[0] <= high])
    print("Probabilities, taus and the VaR are covered in", np.mean(covered, axis=0).round(2))


if __name__ == "__main__":
    main()
