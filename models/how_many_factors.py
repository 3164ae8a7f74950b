"""The number of factors that twenty stocks need, and three estimators' loadings.

Needs the `examples` extra. It draws loadings.png in the current folder.
"""

import matplotlib.pyplot as plt
from skfolio.datasets import load_sp500_dataset

import bayescop as bc

returns = load_sp500_dataset().pct_change().loc["2020":"2022"]

analysis = bc.structure_analysis(returns, margins="garch", rotation="varimax", level=0.01)
print(analysis)

copula = bc.EllipticalFactorCopula(factors=analysis.factors, nu=None, rotation="varimax")
fits = {
    "WLS": analysis,
    "MPL": bc.fit(copula, returns, "mpl", "garch"),
    "Posterior": bc.fit(copula, returns, "laplace", "garch", random_seed=1),
}
print(fits["Posterior"].summary().loc[["uniquenesses", "nu"]].round(2))

columns = -(-analysis.factors // 2)
figure, axes = plt.subplots(2, columns, figsize=(4 * columns, 11), layout="constrained")
for factor, ax in enumerate(axes.flat, 1):
    if factor <= analysis.factors:
        bc.plots.loadings(fits, "loadings", ax=ax, factor=factor)
    else:
        ax.remove()
figure.savefig("loadings.png", dpi=90)
