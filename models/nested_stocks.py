"""Stocks move with their sector, and sectors with the market: a nested factor copula.

Needs the `examples` extra.
"""

from skfolio.datasets import load_sp500_dataset

import bayescop as bc

SECTORS = {
    "technology": ["AAPL", "AMD", "MSFT"],
    "cyclical": ["BAC", "JPM", "GE", "BBY", "HD"],
    "energy": ["CVX", "RRC", "XOM"],
    "health": ["JNJ", "LLY", "MRK", "PFE", "UNH"],
    "staples": ["KO", "PEP", "PG", "WMT"],
}
sector_of = {stock: sector for sector, stocks in SECTORS.items() for stock in stocks}
returns = load_sp500_dataset().pct_change().loc["2020":"2022"]

models = {
    "one factor": bc.FactorCopula(bc.BB1()),
    "nested": bc.NestedFactorCopula(between=bc.BB1(), within=bc.BB1(), groups=sector_of),
}
fits = {}
for name, copula in models.items():
    fits[name] = fit = bc.fit(copula, returns, method="laplace", margins="garch", random_seed=1)
    check = bc.tail_check(fit, groups=sector_of, random_seed=1)
    print(f"\n{name}: {check.verdict}")
    print(check.summary().loc[["lower", "upper"]].round(3))

print(bc.compare(fits, random_seed=1).round(2).T)

print("\nHow closely each sector follows the market, and each stock its sector:")
print(fit.summary().loc[["between_tau", "within_tau"]].round(3))
