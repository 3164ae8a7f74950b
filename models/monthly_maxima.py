"""Monthly maxima of stock returns under three copulas, after Krupskii and Genton (2018, 5.3).

Needs the `examples` extra.
"""

import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset

import bayescop as bc

STOCKS = ["JNJ", "LLY", "MRK", "PFE", "KO", "PEP", "PG", "WMT", "UNH"]
returns = np.log(load_sp500_dataset()[STOCKS]).diff()
maxima = bc.block_maxima(returns.loc["2004":"2019"], "ME")
maxima = maxima[~maxima.index.year.isin([2008, 2009])]  # The crisis is another regime.

models = {
    "A1 extreme factor": (bc.ExtremeFactorCopula(), {"likelihood": "pairwise"}),
    "A2 Gumbel": (bc.Gumbel(), {}),
    "A3 one-factor Gumbel": (bc.FactorCopula(bc.Gumbel()), {}),
}
differences, chances = {}, {}
for name, (copula, options) in models.items():
    fit = bc.fit(copula, maxima, "laplace", margins="gev", random_seed=1, **options)
    differences[name] = bc.tail_check(fit, random_seed=1).differences()
    chances[name] = bc.risk(fit, random_seed=1).exceedance(
        above={STOCKS[0]: 0.9}, given_above=dict.fromkeys(STOCKS[1:5], 0.9)
    )

print("Observed minus predicted dependence, over all pairs:")
print(pd.concat(differences).round(2))
print(f"\nThe chance that {STOCKS[0]} passes its 90% quantile, if {STOCKS[1:5]} all do:")
print(pd.DataFrame(chances).T.round(3))
