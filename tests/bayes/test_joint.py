"""`Joint` and `GEV` against SciPy's distributions."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc
from tests.support import differences

GUMBEL = bc.FactorCopula(bc.Gumbel([1.5, 2, 3]))


def logp(distribution, x):
    return pm.logp(distribution, np.array(x, float)).eval()


def test_far_normal_tails_keep_the_exact_bivariate_density():
    x = [[9, 0], [-9, 0], [0.3, -1], [30, 28]]
    expected = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf(x)
    for margins in pm.Normal.dist(shape=2), [pm.Normal.dist(), pm.Normal.dist()]:
        assert_allclose(logp(bc.Joint.dist(bc.Gaussian(0.5), margins), x), expected, rtol=1e-10)


def test_t_margins_and_a_t_copula_are_the_multivariate_t():
    x, shape = [[1e9, 2], [-40, -55], [0.1, 0.2]], [[1, 0.5], [0.5, 1]]
    joint = bc.Joint.dist(bc.StudentT(0.5, 4), pm.StudentT.dist(nu=4, shape=2))
    assert_allclose(logp(joint, x), stats.multivariate_t(shape=shape, df=4).logpdf(x), rtol=1e-9)


def test_mixed_margins_with_gaps():
    margins = [pm.Gamma.dist(2, 3), bc.GEV.dist(1, 2, 0.2), pm.Logistic.dist(1, 2)]
    frozen = stats.gamma(2, scale=1 / 3), stats.genextreme(-0.2, 1, 2), stats.logistic(1, 2)
    x = np.array([[0.5, 3, -1], [np.nan, 0.2, 4], [2, np.nan, np.nan]])
    u, own = (
        np.array([getattr(m, f)(c) for m, c in zip(frozen, x.T, strict=True)]).T
        for f in ("cdf", "logpdf")
    )
    joint = bc.Joint.dist(GUMBEL, margins)
    assert_allclose(logp(joint, x), GUMBEL.logpdf(u) + np.nansum(own, axis=1), atol=1e-9)
    assert_allclose(logp(joint, [[-1, 3, 0], [1, -50, 0]]), -np.inf)


def test_discrete_margins_have_rectangle_probabilities():
    copula, grid = bc.FactorCopula(bc.Frank([4, 6])), np.indices((25, 2)).reshape(2, -1).T
    joint = bc.Joint.dist(copula, [pm.Poisson.dist(3), pm.Bernoulli.dist(0.3)])
    chances = np.exp(logp(joint, grid)).reshape(25, 2)
    assert_allclose(chances.sum(axis=1), stats.poisson(3).pmf(range(25)), atol=1e-6)
    assert_allclose(chances[:3, 0].sum(), copula.cdf([stats.poisson(3).cdf(2), 0.7]), atol=1e-6)
    assert_allclose(pm.draw(joint, 400, random_seed=1).mean(axis=0), [3, 0.3], rtol=0.2)


def test_a_margin_without_a_quantile_formula_keeps_one_draw_of_its_prior():
    with pm.Model():
        mu = pm.Uniform("mu", 1, 1000)
        x = bc.Joint("x", bc.FactorCopula(bc.Frank(4)), [pm.Poisson.dist(mu)] * 2)
    means, counts = pm.draw([mu, x], 100, random_seed=1)
    assert_allclose(((counts[:, 0] - means) / np.sqrt(means)).std(), 1, atol=0.25)


@pytest.mark.slow
def test_the_gradient_reaches_margins_and_copula():
    x = np.array([[0.5, 3, 1], [np.nan, 0.2, 4], [20, 9, np.nan], [-1, 0, 0]])
    with pm.Model() as model:
        p = pm.Flat("p", shape=6)
        margins = [pm.StudentT.dist(nu=p[0], mu=p[1] * np.arange(4)), bc.GEV.dist(1, p[2], p[3])]
        bc.Joint(
            "x", bc.FactorCopula(bc.Gumbel(p[4])), [*margins, pm.Poisson.dist(p[5])], observed=x
        )
    value, gradient = model.compile_logp(mode="FAST_COMPILE"), model.compile_dlogp()
    at = np.array([4, 0.1, 2, 0, 1.7, 2.5])
    assert_allclose(
        gradient({"p": at}), differences(lambda p: value({"p": p}), at, 1e-3), 1e-4, 1e-4
    )


def test_draws_have_the_margins_and_the_copula():
    margins = [pm.StudentT.dist(nu=4, mu=1), bc.GEV.dist(1, 2, 0.2), pm.Gamma.dist(2, 3)]
    x = pm.draw(bc.Joint.dist(GUMBEL, margins, size=3000), random_seed=1)
    frozen = stats.t(4, 1), stats.genextreme(-0.2, 1, 2), stats.gamma(2, scale=1 / 3)
    assert min(stats.kstest(c, m.cdf).pvalue for m, c in zip(frozen, x.T, strict=True)) > 0.01
    assert_allclose(stats.spearmanr(x).statistic, GUMBEL.spearman_rho(), atol=0.04)


@pytest.mark.slow
def test_margins_and_copula_are_recovered_together():
    tau, mu = np.array([0.4, 0.5, 0.6]), np.array([0, 5, -2])
    u = bc.FactorCopula(bc.Gumbel(tau=tau)).rvs(150, random_state=1)
    x = pd.DataFrame(mu + stats.t(5).ppf(u), columns=list("abc"))
    x.iloc[::10, 1] = np.nan
    with pm.Model(coords={"site": x.columns, "row": x.index}) as model:
        margins = pm.StudentT.dist(nu=5, mu=pm.Normal("mu", 0, 5, dims="site"))
        copula = bc.FactorCopula(bc.Gumbel(tau=pm.Beta("tau", 2, 2, dims="site")))
        bc.Joint("x", copula, margins, observed=x, dims=("row", "site"))
        options = {"progressbar": False, "random_seed": 1}
        idata = pm.sample(150, tune=200, chains=1, compute_convergence_checks=False, **options)
        predictive = pm.sample_posterior_predictive(idata, **options).posterior_predictive["x"]
    assert not idata.sample_stats["diverging"].any()
    for name, truth in ("tau", tau), ("mu", mu):
        draws = az.extract(idata, var_names=name)
        assert (abs(draws.mean("sample") - truth) < 3 * draws.std("sample")).all()
    assert_allclose(predictive.median(("chain", "draw", "row")), mu, atol=0.25)
    check = bc.tail_check(model, idata=idata, replicates=200, random_seed=1)
    assert check.passed
    assert check.summary("variable").loc["rho"].index.tolist() == list("abc")


@pytest.mark.parametrize("xi", [-0.3, 0, 1e-6, 0.4])
def test_gev(xi):
    gev, frozen, x = bc.GEV.dist(1, 2, xi), stats.genextreme(-xi, 1, 2), np.array([-5, 0, 3, 9.0])
    assert_allclose(logp(gev, x), frozen.logpdf(x))
    assert_allclose(pm.logcdf(gev, x).eval(), frozen.logcdf(x))
    assert_allclose(pm.icdf(gev, np.array([0.01, 0.9])).eval(), frozen.ppf([0.01, 0.9]))
    draws = pm.draw(bc.GEV.dist(1, 2, xi, size=2000), random_seed=1)
    assert stats.kstest(draws, frozen.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("copula", "margins", "error", "words"),
    [
        (GUMBEL, lambda: [pm.Normal.dist()] * 2, ValueError, "2 entries for 3 columns"),
        (GUMBEL, lambda: pm.Normal.dist(shape=4), ValueError, "4 for the margins"),
        (GUMBEL, lambda: pm.Normal("z"), ValueError, "already registered"),
        (GUMBEL, lambda: pt.zeros(3), TypeError, "univariate distribution"),
        (GUMBEL, lambda: pm.VonMises.dist(), TypeError, "no distribution function"),
        (GUMBEL, lambda: pm.Poisson.dist(2), ValueError, "Column 1 has fractions"),
        (
            bc.LinearFactorCopula([1, 2, 3]),
            lambda: [pm.Poisson.dist(2), *[pm.Normal.dist()] * 2],
            ValueError,
            "can integrate over none",
        ),
    ],
)
def test_bad_margins(copula, margins, error, words):
    with pm.Model(), pytest.raises(error, match=words):
        bc.Joint("x", copula, margins(), observed=[[1, 0.5, 2]])


def test_a_copula_integrates_out_an_observed_gap():
    u = np.array([[0.2, np.nan, 0.3], [0.9, 0.8, 0.7]])
    with pm.Model() as model:
        bc.Copula("u", GUMBEL, observed=u)
    assert not model.free_RVs
    assert_allclose(model.compile_logp()({}), GUMBEL.logpdf(u).sum())


FRANK = bc.FactorCopula(bc.Frank(5, dim=3))


@pytest.mark.slow
def test_a_hurdles_zero_is_a_cell():
    joint = bc.Joint.dist(FRANK, pm.HurdleGamma.dist(psi=0.5, alpha=1, beta=1))
    assert_allclose(logp(joint, [[0, 0.3, 0.5], [0, 0, 0.2]]), [-3.095, -2.284], atol=6e-4)
    assert logp(joint, [-1, 0, 1]) == -np.inf


def censored_normal():
    return pm.Censored.dist(pm.Normal.dist(), lower=0, upper=2)


NORMAL, POISSON, GAMMA = stats.norm(), stats.poisson(2), stats.gamma(2)
#: A margin, a value, and the probabilities of less than it and of at most it; or its density.
MARGINS = {
    "lower limit": (censored_normal, 0, 0, 0.5),
    "upper limit": (censored_normal, 2, NORMAL.cdf(2), 1),
    "within the limits": (censored_normal, 1, NORMAL.cdf(1), -NORMAL.pdf(1)),
    "censored counts": (
        lambda: pm.Censored.dist(pm.Poisson.dist(2), None, 3), 3, POISSON.cdf(2), 1,
    ),
    "truncated": (
        lambda: pm.Truncated.dist(pm.Gamma.dist(2, 1), lower=3),
        4, 1 - GAMMA.sf(4) / GAMMA.sf(3), -GAMMA.pdf(4) / GAMMA.sf(3),
    ),
    "zero-inflated": (lambda: pm.ZeroInflatedPoisson.dist(0.7, 2), 0, 0, 0.3 + 0.7 * np.exp(-2)),
    "hurdle counts": (
        lambda: pm.HurdlePoisson.dist(0.7, 2), 1, 0.3, 0.3 + 0.7 * POISSON.pmf(1) / POISSON.sf(0),
    ),
    "a cap among amounts": (
        lambda: pm.Mixture.dist([0.8, 0.2], [pm.Gamma.dist(2, 1), pm.DiracDelta.dist(1.5)]),
        1.5, 0.8 * GAMMA.cdf(1.5), 0.8 * GAMMA.cdf(1.5) + 0.2,
    ),
    "normal mixture": (
        lambda: pm.NormalMixture.dist([0.5, 0.5], [-1, 1], 1),
        0, 0.5, -NORMAL.pdf(1),
    ),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:Scan return signature")  # Within the older pm.Truncated.
@pytest.mark.parametrize("name", MARGINS)
@pytest.mark.slow
def test_margins_made_of_parts(name):
    margin, x, low, high = MARGINS[name]
    copula = bc.Clayton(2)
    joint = bc.Joint.dist(copula, [margin(), pm.Uniform.dist()])
    with pm.Model() as model:
        bc.Joint("x", copula, [margin(), pm.Uniform.dist()], observed=[[x, 0.4]])

    def given_other(u):
        return (u > 0) and 0.4**-3 * (u**-2.0 + 0.4**-2 - 1) ** -1.5

    is_density = high < 0
    expected = (
        -high * copula.pdf([low, 0.4]) if is_density else given_other(high) - given_other(low)
    )
    value = pm.logp(joint, np.array([x, 0.4])).eval(mode="FAST_COMPILE")
    in_model = model.compile_logp(mode="FAST_COMPILE")({})
    assert_allclose([value, in_model], np.log(expected), atol=1e-5)


@pytest.mark.slow
def test_atoms_are_drawn_at_their_rates():
    margins = [MARGINS[name][0]() for name in ("lower limit", "a cap among amounts")]
    joint = bc.Joint.dist(FRANK, [*margins, pm.HurdleGamma.dist(0.4, 2, 1)], size=4000)
    x = pm.draw(joint, random_seed=1)
    assert_allclose((x == [0, 1.5, 0]).mean(axis=0), [0.5, 0.2, 0.6], atol=0.025)


@pytest.mark.slow
def test_the_gradient_passes_through_atoms():
    x = np.array([[0, 0, 3.5], [2, 0.7, 4], [1.2, 0, np.nan], [0, 3, 6]])
    with pm.Model() as model:
        p = pm.Flat("p", shape=6)
        margins = [
            pm.Censored.dist(pm.Normal.dist(p[0]), 0, 2),
            pm.HurdleGamma.dist(p[1], p[2], 1),
            pm.Truncated.dist(pm.Gamma.dist(2, p[3]), lower=3),
        ]
        bc.Joint("x", bc.StudentT(p[4], p[5]), margins, observed=x)
        counts = [pm.Binomial.dist(60, p[1] / 6), pm.Bernoulli.dist(p[1])]
        bc.Joint("n", bc.FactorCopula(bc.Frank(3)), counts, observed=[[45, 1], [60, 0], [0, 1]])
    value, gradient = (f(mode="FAST_COMPILE") for f in (model.compile_logp, model.compile_dlogp))
    at = np.array([0.3, 0.6, 1.8, 0.9, 0.4, 5])
    numeric = differences(lambda p: value({"p": p}), at, 1e-3)
    assert_allclose(gradient({"p": at}), numeric, 2e-3, 2e-3)


@pytest.mark.parametrize("upper", [None, np.array([2, 3, 4])])
def test_a_censored_margin_for_all_columns_may_have_random_parameters(upper):
    x = np.array([[0, 0.5, 2], [0, 0, 1]])

    def margins(mu):
        return pm.Censored.dist(pm.Normal.dist(mu), 0, upper)

    with pm.Model() as model:
        joint = bc.Joint("x", FRANK, margins(pm.Normal("mu")), observed=x)
    value = model.compile_logp(joint, mode="FAST_COMPILE")({"mu": 0.3})
    expected = pm.logp(bc.Joint.dist(FRANK, margins(0.3)), x).eval(mode="FAST_COMPILE")
    assert_allclose(value, expected.sum(), 1e-6)


def test_a_fraction_in_a_data_container_is_impossible_for_a_count():
    with pm.Model() as model:
        data = pm.Data("d", [[1.7, 2.0], [1.0, 2.0]])
        x = bc.Joint("x", bc.FactorCopula(bc.Frank(4)), [pm.Poisson.dist(2)] * 2, observed=data)
    (rows,) = model.compile_logp(x, sum=False, mode="FAST_COMPILE")({})
    assert np.isfinite(rows).tolist() == [False, True]


def test_single_precision_does_not_round_the_scores():
    u = np.array([[1 - 1e-9, 0.99, 0.9]])
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        bc.Copula("u", GUMBEL, observed=u)
        assert_allclose(model.compile_logp()({}), GUMBEL.logpdf(u)[0], 1e-6)


def test_single_precision_does_not_lose_a_limit_of_censoring():
    def value(precision):
        with pytensor.config.change_flags(floatX=precision), pm.Model() as model:
            margins = [pm.Censored.dist(pm.Normal.dist(), 0.1, 0.7), pm.Normal.dist()]
            bc.Joint("x", bc.Gumbel(2), margins, observed=[[0.1, 0.2], [0.7, 0.3]])
            return model.compile_logp(mode="FAST_COMPILE")({})

    assert_allclose(value("float32"), value("float64"), 1e-5)


def test_counts_far_in_the_upper_tail_keep_their_probabilities():
    margins = [pm.NegativeBinomial.dist(mu=2, alpha=5), pm.Binomial.dist(100, 0.1)]
    x = np.array([[40, 10], [2, 45], [2, 100], [2, 101]])
    expected = stats.nbinom(5, 5 / 7).logpmf(x[:, 0]) + stats.binom(100, 0.1).logpmf(x[:, 1])
    joint = bc.Joint.dist(bc.FactorCopula(bc.Gaussian([0.5, 0])), margins)
    assert_allclose(pm.logp(joint, x * 1.0).eval(mode="FAST_COMPILE"), expected, atol=1e-4)
