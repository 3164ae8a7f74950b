"""The models and tables that the benchmarks of fitting share.

The Dow Jones and the S&P 500 are read from the folder that `BAYESCOP_TEST_DATA` names.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import bayescop as bc

# Not from the tests' helpers, which would fail to import beside an older checkout of bayescop.
OUTSIDE = Path(os.environ.get("BAYESCOP_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))

GUMBEL, FRANK = bc.Gumbel(rotation=180), bc.Frank()


def dow_jones():
    """The uniform scores of 30 stocks on 764 days, and the number of each one's sector."""
    u = pd.read_csv(OUTSIDE / "dow-jones-2014-2016.csv")
    sectors = pd.read_csv(OUTSIDE / "dow-jones-sectors.csv", index_col=0)["sector"]
    return u.to_numpy(), pd.factorize(sectors[u.columns], sort=True)[0]


def sp500():
    """The returns of 452 stocks on 1,257 days, and each one's sector."""
    prices = pd.read_csv(OUTSIDE / "sp500-prices-2003-2007.csv.gz")
    sectors = pd.read_csv(OUTSIDE / "sp500-sectors.csv", index_col=0)["sector"]
    return np.log(prices).diff().iloc[1:], sectors[prices.columns].tolist()


def mapped_clayton(tau=None, intercept=None, slope=None):
    inner = bc.Clayton(tau=bc.mappings.Linear(intercept, slope))
    return bc.FactorCopula(bc.Frank(tau=tau), inner=inner)


def case(name, small=False):
    """A copula to fit, its data, and each column's group. A small Dow Jones has three sectors."""
    if name == "mapping":
        truth = mapped_clayton(np.linspace(0.3, 0.6, 6), -1, 0.7)
        return mapped_clayton(), bc.pseudo_obs(truth.rvs(1500, random_state=1)), None
    data, groups = sp500() if name.endswith("-452") else dow_jones()
    if small:
        kept = np.isin(groups, (0, 2, 4))
        data, groups = data[:400, kept], groups[kept]
    copulas = {
        "one-factor": bc.FactorCopula(GUMBEL),
        "two-factor": bc.FactorCopula(GUMBEL, FRANK),
        "bi-factor": bc.BiFactorCopula(GUMBEL, FRANK, groups),
        "nested": bc.NestedFactorCopula(GUMBEL, GUMBEL, groups),
    }
    return copulas[name.removesuffix("-452")], data, groups
