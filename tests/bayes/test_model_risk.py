"""Risk, new rows, checks and comparisons of a PyMC model of one's own, against closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc
from bayescop.compat import group, inference_data

RHO = 0.6
X = np.linspace(-1, 1, 300)
U = pd.DataFrame(bc.Gaussian(RHO).rvs(300, random_state=1), columns=["north", "south"])


def draws_around(spread, **means):
    rng = np.random.default_rng(1)
    variables = {k: (("chain", "draw"), rng.normal(x, spread, (2, 100))) for k, x in means.items()}
    return inference_data({"posterior": xr.Dataset(variables)})


@pytest.fixture(params=["one for all", "a list"])
def regression(request):
    """Two normal columns with the mean 2 x."""
    with pm.Model() as model:
        mean = pm.Normal("slope") * pm.Data("x", X)
        margins = [pm.Normal.dist(mean), pm.Normal.dist(mean)]
        if request.param == "one for all":
            margins = pm.Normal.dist(mean[:, None] + np.zeros(2))
        observed = U.apply(stats.norm.ppf).add(2 * X, axis=0)
        bc.Joint("y", bc.Gaussian(pm.Uniform("rho")), margins, observed=observed)
    return model, draws_around(0.01, slope=2, rho=RHO)


def both_above(limits):
    return stats.multivariate_normal(cov=[[1, RHO], [RHO, 1]]).cdf(-np.c_[limits, limits])


def test_risk_is_that_of_the_current_data(regression):
    model, idata = regression
    overall = bc.risk(model, idata=idata, draws=40, random_seed=1)
    pm.set_data({"x": [1.0]}, model)
    risk = bc.risk(model, idata=idata, draws=40, random_seed=1)
    chance = risk.exceedance(above={"north": 3, "south": 3}, scale="data")
    assert_allclose(chance["estimate"], both_above(1), rtol=0.02)
    assert chance["5%"] < both_above(1) < chance["95%"]
    expected = stats.norm.ppf(0.05, 2, np.sqrt((1 + RHO) / 2))
    assert_allclose(risk.portfolio(levels=0.05).loc[("VaR", 0.05), "estimate"], expected, atol=0.03)
    assert risk.contributions().index.tolist() == ["north", "south"]
    chance = overall.exceedance(above=3, scale="data")["estimate"]
    assert_allclose(chance, both_above(3 - 2 * X).mean(), rtol=0.03)
    assert_allclose(overall.exceedance(above={"north": 0.9})["estimate"], 0.1, rtol=0.03)


def test_new_rows_are_drawn_given_a_column(regression):
    model, idata = regression
    rows = bc.simulate(model, 300, 1, idata=idata)
    assert_allclose(np.polyfit(X, rows["north"], 1), [2, 0], atol=0.3)
    with pytest.raises(ValueError, match="set_data"):
        bc.simulate(model, 10, idata=idata, given={"north": 4})
    pm.set_data({"x": [1.0]}, model)
    south = bc.simulate(model, 2000, 1, idata=idata, given={"north": 4})["south"]
    assert_allclose([south.mean(), south.std()], [2 + 2 * RHO, 0.8], atol=0.06)


def test_a_count_is_given_as_its_cell():
    with pm.Model() as model:
        margins = [pm.Poisson.dist(pm.Gamma("rate", 2, 1)), pm.Normal.dist()]
        bc.Joint("y", bc.Gaussian(RHO), margins, observed=[[0, 0.1], [3, 1.0]])
    idata = draws_around(1e-6, rate=1)
    rows = bc.simulate(model, 2000, 1, idata=idata, given={0: 0})
    limit = stats.norm.ppf(np.exp(-1))
    assert_allclose(rows[1].mean(), -RHO * stats.norm.pdf(limit) / np.exp(-1), atol=0.06)
    chance = bc.risk(model, idata=idata, draws=40).exceedance(above={0: 1}, scale="data")
    assert_allclose(chance["estimate"], stats.poisson.sf(1, 1), rtol=1e-4)


def of_scores(family):
    with pm.Model() as model:
        bc.Copula("u", family(tau=pm.Uniform("tau")), observed=bc.pseudo_obs(U))
    return model, draws_around(0.025, tau=0.4)


def test_models_are_compared_with_each_other_and_with_fits():
    rivals = {"Clayton": of_scores(bc.Clayton), "Gaussian": of_scores(bc.Gaussian)}
    rivals["fit"] = bc.fit(bc.Gaussian(), U, "laplace", random_seed=1)
    table = bc.compare(rivals, replicates=20, random_seed=1)
    assert table.index[-1] == "Clayton"
    assert_allclose(table.loc["Gaussian", "elpd_loo"], table.loc["fit", "elpd_loo"], atol=1.5)


def test_a_joint_is_not_compared_with_a_copula(regression):
    with pytest.raises(ValueError, match="only with another"):
        bc.compare([regression, of_scores(bc.Gaussian)])
    with pytest.raises(TypeError, match=r"\(model, idata\)"):
        bc.compare([regression[0]])
    with pytest.raises(TypeError, match="idata=idata"):
        bc.risk(regression[0])


def test_its_extremes_are_checked():
    u = pd.DataFrame(bc.Gumbel(tau=0.4).rvs(2000, random_state=1), columns=U.columns)

    def check(family):
        with pm.Model() as model:
            bc.Copula("u", family(tau=pm.Uniform("tau")), observed=u)
        idata = draws_around(0.01, tau=0.4)
        return bc.extremes_check(model, idata=idata, replicates=200, random_seed=1)

    assert check(bc.Gumbel).passed
    assert not check(bc.Clayton).passed


@pytest.mark.filterwarnings("ignore:The elpd_loo")  # The draws are made up, and few.
def test_checks_keep_to_the_data_that_were_sampled(regression):
    model, idata = regression
    groups = {"posterior": group(idata, "posterior"), "constant_data": xr.Dataset({"x": ("n", X)})}
    idata = inference_data(groups)

    def answers():
        return bc.compare([(model, idata)], draws=100, replicates=20, random_seed=1)

    before = answers()
    pm.set_data({"x": [-2.5]}, model)
    pd.testing.assert_frame_equal(answers(), before)
