"""What PyMC promises of any distribution holds for ours: shapes, gradients, -inf and options."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc
from tests.bayes.support import INTERPRETED
from tests.support import differences

TIMES = np.linspace(0, 1, 60)
PAIR = bc.Gaussian(0.6).rvs(len(TIMES), random_state=1)


def moving_loadings(x):
    return bc.Dynamic(bc.EllipticalFactorCopula(x[0] * np.ones(3), nu=6), x[1], x[2])


def moving_links(x):
    return bc.Dynamic(bc.FactorCopula(bc.Gumbel(tau=x[0], dim=3)), x[1], x[2])


@pytest.mark.parametrize("make", [moving_loadings, moving_links])
@pytest.mark.parametrize("weights", [TIMES > 0.5, TIMES < 0.5, 1 + np.sin(9 * TIMES)])
def test_the_gradient_of_a_series_whose_rows_have_weights(make, weights):
    point = np.array([0.6, 0.08, 0.9])
    u = make(point).rvs(len(TIMES), random_state=1)
    x = pt.dvector()
    total = (weights * pm.logp(bc.Copula.dist(make(x)), u)).sum()
    gradient = pytensor.function([x], pt.grad(total, x), mode="FAST_COMPILE")(point)
    assert_allclose(gradient, differences(lambda x: weights @ make(x).logpdf(u), point), 2e-3)


@pytest.mark.parametrize(
    ("make", "law"),
    [
        (lambda mu: bc.GEV.dist(mu, 1, 0.1), lambda mu: stats.genextreme(-0.1, mu)),
        (lambda mu: pm.Gumbel.dist(mu, 1), stats.gumbel_r),
        (lambda mu: pm.Gamma.dist(1 + mu, 1), lambda mu: stats.gamma(1 + mu)),
        (lambda mu: pm.Weibull.dist(2, 1 + mu), lambda mu: stats.weibull_min(2, scale=1 + mu)),
    ],
)
def test_a_margin_with_one_column_serves_all_columns(make, law):
    frozen = law(TIMES[:, None])
    values = frozen.ppf(PAIR)
    with pm.Model():
        joint = bc.Joint("x", bc.Gaussian(0.6), make(TIMES[:, None]), shape=PAIR.shape)
    expected = bc.Gaussian(0.6).logpdf(PAIR) + frozen.logpdf(values).sum(axis=1)
    assert_allclose(pm.logp(joint, values).eval(mode="FAST_COMPILE"), expected, 1e-6)
    scores = frozen.cdf(pm.draw(joint, 5, random_seed=1, mode="FAST_COMPILE"))
    assert stats.kstest(scores[..., 1].ravel(), "uniform").pvalue > 0.001


def test_a_scale_that_may_turn_negative_is_sampled_where_it_is_positive():
    values = stats.norm.ppf(PAIR) * (1 - 0.95 * TIMES[:, None])
    with pm.Model():
        scale = pm.HalfNormal("start") + pm.Normal("slope") * TIMES[:, None]
        bc.Joint("x", bc.Gaussian(pm.Uniform("rho")), pm.Normal.dist(0, scale), observed=values)
        drawn = bc.sample(60, **INTERPRETED).posterior
    assert (drawn["start"] + drawn["slope"] > 0).all()
    assert_allclose(drawn["slope"].mean(), -0.95, atol=0.25)


def test_counts_are_drawn_at_their_rates_in_the_interpreted_mode():
    margins = pm.NegativeBinomial.dist(mu=4, alpha=2, shape=2)
    with pm.Model():
        joint = bc.Joint("x", bc.Gaussian(0.0), margins, shape=(1500, 2))
    drawn = pm.draw(joint, random_seed=1, mode="FAST_COMPILE")
    shares = np.bincount(drawn.astype(int).ravel())[:12] / drawn.size
    assert_allclose(shares, stats.nbinom(2, 1 / 3).pmf(range(12)), atol=0.02)


@pytest.mark.filterwarnings("ignore:.*nuts_sampler_kwargs")
@pytest.mark.parametrize("name", ["nuts", "nuts_sampler_kwargs"])
def test_options_of_nuts_may_come_in_a_dict(name):
    with pm.Model():
        bc.Copula("u", bc.Gaussian(pm.Uniform("rho")), observed=PAIR)
        options = {name: {"max_treedepth": 1, "early_max_treedepth": 1}}
        idata = bc.sample(20, **options, **INTERPRETED)
    assert idata.sample_stats["tree_depth"].max() == 1


def test_a_copula_of_numbers_is_sampled_as_pymc_would(capfd):
    with pm.Model():
        pm.Normal("other")
        bc.Copula("u", bc.FactorCopula(bc.Gumbel(2, dim=2)), observed=PAIR)
        ours, theirs = (sample(20, **INTERPRETED) for sample in (bc.sample, pm.sample))
    assert_allclose(ours.posterior["other"], theirs.posterior["other"])
    assert "Traceback" not in capfd.readouterr().err
