"""Does the dependence that a factor leaves change with the factor? A spline says how.

The data are simulated, so that the answer is known. Writes a figure to the working directory.
"""

import numpy as np

import bayescop as bc


def true_tau(t):
    """Variables move together most when the factor is low, as in a falling market."""
    return 0.5 - 0.4 * t


truth = bc.FactorCopula(bc.Frank(tau=np.linspace(0.4, 0.6, 6)), inner=bc.Clayton(tau=true_tau))
data = truth.rvs(1500, random_state=1)

model = bc.FactorCopula(bc.Frank(), inner=bc.Clayton(tau=bc.mappings.Spline()))
fit = bc.fit(model, data, method="laplace", random_seed=1)  # "nuts" takes far longer.
curve = bc.inner_dependence(fit)
print(curve)

ax = curve.plot()
ax.plot([0, 1], true_tau(np.array([0, 1])), "k--", label="Truth")
ax.legend(frameon=False)
ax.figure.savefig("inner_mapping.png", dpi=110)
print("Wrote inner_mapping.png")
