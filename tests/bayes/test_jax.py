"""The Ops under JAX. It runs in a process of its own, because JAX's threads forbid a later fork."""

import subprocess
import sys

import pytest

PROGRAM = """
import sys
import numpy as np, pymc as pm, bayescop as bc
assert "pytensor.link.jax.dispatch" not in sys.modules
import jax
from pymc.sampling.jax import get_jaxified_logp

tau = np.array([0.3, 0.5, 0.6])
x = np.log(bc.FactorCopula(bc.Frank(tau=tau)).rvs(150, random_state=1))
x[0, 1] = np.nan
with pm.Model() as model:
    copula = bc.FactorCopula(bc.Frank(tau=pm.Beta("tau", 2, 2, shape=3)))
    bc.Joint("x", copula, pm.Normal.dist(pm.Normal("mu"), 1), observed=x)
point = {"tau_logodds__": np.array([-0.5, 0.1, 0.4]), "mu": np.array(-0.8)}
value, gradient = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(list(point.values()))
np.testing.assert_allclose(value, model.compile_logp(mode="FAST_COMPILE")(point))
np.testing.assert_allclose(np.hstack(gradient), model.compile_dlogp(mode="FAST_COMPILE")(point))

with pm.Model():
    copula = bc.FactorCopula(bc.Frank(tau=pm.Beta("tau", 2, 2, shape=3)))
    bc.Copula("u", copula, observed=np.exp(x))
    idata = pm.sample(400, tune=100, chains=1, nuts_sampler="numpyro", random_seed=1)
draws, priors = idata.posterior["tau"].values[0], {"tau": pm.Beta.dist(2, 2)}
own = bc.fit(bc.FactorCopula(bc.Frank()), np.exp(x), "nuts", "uniform", priors, random_seed=1)
np.testing.assert_allclose(draws.mean(axis=0), own.params["tau"], atol=0.04)
np.testing.assert_allclose(draws.std(axis=0), own.stderr["tau"], rtol=0.35)
"""


@pytest.mark.slow
def test_jax_has_pytensors_gradient_and_numpyro_has_our_posterior():
    result = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
