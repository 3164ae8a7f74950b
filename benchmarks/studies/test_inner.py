import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

import bayescop as bc


@pytest.mark.parametrize("slope", [0.4, -0.4])
def test_a_mapping_is_found_inside_its_band(slope):
    def tau(t):
        return 0.3 + slope * (t - 0.5)

    u = bc.FactorCopula(bc.Frank(5, dim=5), inner=bc.Clayton(tau=tau)).rvs(1500, random_state=1)
    model = bc.FactorCopula(bc.Frank(), inner=bc.Clayton(bc.mappings.Spline()))
    fit = bc.fit(model, u, "laplace", random_seed=1)
    curve = bc.inner_dependence(fit, links=[])
    band = curve.summary(prob=0.999)
    assert ((band["0.05%"] < tau(band.index)) & (tau(band.index) < band["99.95%"])).all()
    assert_allclose(band["estimate"], fit.params["inner_tau"], atol=1e-3)
    assert_allclose(curve.prob_rising, slope > 0, atol=0.01)
    t, drawn = curve.plot().lines[0].get_data()
    assert_allclose(drawn, curve.summary(t)["estimate"])
    plt.close("all")
