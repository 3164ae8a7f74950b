"""From the prices of 20 large US stocks to a model, its groups, its tail check and its risk.

Needs the `examples` extra. Writes two figures to the working directory.
"""

import pandas as pd
from skfolio.datasets import load_sp500_dataset

import bayescop as bc

returns = 100 * load_sp500_dataset().pct_change().loc["2020":"2022"]

found = bc.discover(returns, margins="garch", random_seed=1)
print(f"\n{found}\n\nGroups:")
groups = pd.Series(found.groups)
for label, members in groups.groupby(groups):
    print(f"{label}: {' '.join(members.index)}")

print(f"\nThe data against the posterior's replicates:\n{found.check}")

print("\nTomorrow's return of an equally weighted portfolio, in per cent:")
answers = found.answers(lambda risk: risk.portfolio(levels=0.01), draws=100, random_seed=1)
print(answers.round(2).to_string())

found.plot()[0].figure.savefig("groups.png", dpi=90)
found.check.plot()[0].figure.savefig("tail_check.png", dpi=90)
print("\nWrote groups.png and tail_check.png")
