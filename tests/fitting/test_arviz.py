"""ArviZ takes a fit as it is, and the groups that it needs are right and cost nothing unread."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc
from bayescop.base.copula import prepare_for_data, specify
from bayescop.bayes.joint_prior import JointPrior
from bayescop.bayes.priors import choose_priors
from bayescop.margins.reading import to_scores
from bayescop.margins.scores import summarise_data
from tests.support import differences

# ArviZ uses old names of xarray and of matplotlib.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

U = bc.FactorCopula(bc.Gumbel(2, dim=4)).rvs(200, random_state=1)
OPTIONS = {"draws": 200, "chains": 2, "random_seed": 1}
IS_NEW = hasattr(az, "psense_summary")
PATTERN = np.c_[np.ones(6), [1, 1, 1, 0, 0, 0]]
WIDE = bc.EllipticalFactorCopula(PATTERN * [0.6, 0.5]).rvs(100, random_state=1)


@pytest.fixture(scope="module")
def fits():
    priors = {"tau": pm.Beta.dist(3, 2)}
    return {
        "Gumbel": bc.fit(bc.FactorCopula(bc.Gumbel()), U, "laplace", priors=priors, **OPTIONS),
        "Frank": bc.fit(bc.FactorCopula(bc.Frank()), U, "laplace", **OPTIONS),
    }


def test_xarray_is_left_as_it_is():
    for method in xr.Dataset.to_dataarray, xr.Dataset.to_stacked_array:
        assert "bayescop" not in method.__code__.co_filename


def test_no_group_is_computed_until_it_is_read(monkeypatch):
    def fail(*_):
        raise ZeroDivisionError

    for name in "at_draws", "draw_priors":
        monkeypatch.setattr(f"bayescop.fitting.for_arviz.{name}", fail)
    idata = bc.fit(bc.Frank(), U[:, :2], "laplace", **OPTIONS).idata
    assert "tau" in az.summary(idata).index
    assert "log_likelihood" in repr(idata)
    for variable in idata.log_likelihood["u"], idata.prior["tau"]:
        with pytest.raises(ZeroDivisionError):
            variable.to_numpy()


def test_the_log_densities_are_those_of_the_draws(fits):
    idata = fits["Gumbel"].idata
    tau = idata.posterior["tau"].to_numpy()
    expected = bc.FactorCopula(bc.Gumbel(tau=tau[1, 7])).logpdf(fits["Gumbel"].u)
    assert_allclose(idata.log_likelihood["u"][1, 7], expected, atol=0.005)
    assert_allclose(idata.log_prior["tau"], stats.beta(3, 2).logpdf(tau).sum(axis=2), atol=1e-6)


def test_cross_validation_agrees_with_compare(fits):
    ours = bc.compare(fits, replicates=2, random_seed=1)
    theirs = az.compare({name: fit.idata for name, fit in fits.items()})
    assert theirs.index.tolist() == ours.index.tolist() == ["Gumbel", "Frank"]
    loo = az.loo(fits["Gumbel"].idata)
    elpd = loo.elpd if IS_NEW else loo.elpd_loo
    assert elpd == pytest.approx(ours.loc["Gumbel", "elpd_loo"], abs=3)


@pytest.mark.parametrize("name", ["Gumbel", "Frank"])
def test_weak_priors_show_no_sensitivity(fits, name):
    sensitivity = (az.psense if IS_NEW else az.psens)(fits[name].idata)
    assert 0 < sensitivity["tau"].max() < 0.05


def test_priors_and_replicates_are_plotted(fits):
    idata = fits["Gumbel"].idata
    plots = (
        ["plot_prior_posterior", "plot_ppc_dist"]
        if IS_NEW
        else ["plot_dist_comparison", "plot_ppc"]
    )
    for plot, variable in zip(plots, ["tau", "mean_score"], strict=True):
        assert getattr(az, plot)(idata, var_names=[variable]) is not None
    assert stats.kstest(idata.prior["tau"].values.ravel(), stats.beta(3, 2).cdf).pvalue > 0.01
    spread = idata.observed_data["mean_score"].std()
    assert_allclose(idata.posterior_predictive["mean_score"].std(), spread, rtol=0.05)


def test_groups_outlive_a_pickle_and_a_file(fits, tmp_path):
    copied = pickle.loads(pickle.dumps(fits["Frank"].idata))
    fits["Frank"].save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc").idata
    for name in "prior", "log_prior", "log_likelihood", "posterior_predictive":
        for variable in copied[name]:
            assert_allclose(copied[name][variable], loaded[name][variable])


def test_a_prior_is_cut_to_its_range_before_any_fit():
    data = np.where(np.arange(4) == 0, np.ceil(3 * U), U)
    priors = {"tau": pm.Normal.dist(0, 0.3)}
    model = bc.FactorCopula(bc.Gumbel())
    idata = bc.prior_predictive(model, data, priors=priors, random_seed=1)
    law = stats.truncnorm(0, 1 / 0.3, scale=0.3)
    assert stats.kstest(idata.prior["tau"].values.ravel(), law.cdf).pvalue > 0.01
    assert len(np.unique(idata.prior_predictive["u"][0, 0, :, 0])) == 3


def test_a_prior_on_loadings_is_drawn_inside_the_unit_ball():
    priors = {"loadings": pm.Normal.dist([[0.5, 0.3]] * 6, 0.05)}
    model = bc.EllipticalFactorCopula(pattern=PATTERN)
    drawn = bc.prior_predictive(model, WIDE, priors=priors, random_seed=1).prior["loadings"][0]
    assert_allclose(drawn.mean("draw"), PATTERN * [0.5, 0.3], atol=0.015)
    assert_allclose(drawn.std("draw"), PATTERN * 0.05, atol=0.01)


def test_a_prior_on_loadings_has_the_density_of_a_change_of_variables():
    summary = summarise_data(to_scores(WIDE))
    model = prepare_for_data(bc.EllipticalFactorCopula(pattern=PATTERN), summary)
    specification = specify(model, 6)
    given = {"loadings": pm.Normal.dist(np.linspace(0, 0.5, 6)[:, None], 0.3)}
    log_prior = JointPrior(choose_priors(specification, specification.guess(summary), given))
    law = stats.norm((np.linspace(0, 0.5, 6)[:, None] * PATTERN)[PATTERN > 0], 0.3)

    def loadings(x):
        report = specification.report(log_prior.coordinates.values_at(x))
        return report["loadings"].values[PATTERN.ravel() > 0]

    excesses = []
    for x in np.random.default_rng(1).uniform(0.1, 1, (3, 9)):
        (value,), (gradient,) = log_prior(x[None])
        log_jacobian = np.linalg.slogdet(differences(loadings, x))[1]
        excesses.append(value - law.logpdf(loadings(x)).sum() - log_jacobian)
        assert_allclose(gradient, differences(lambda y: log_prior(y[None])[0][0], x), atol=1e-6)
    assert np.ptp(excesses) < 1e-6


def test_a_strong_prior_holds_loadings_of_either_sign():
    means = np.array([-0.3, 0.3, 0.4, 0.5])
    priors = {"loadings": pm.Normal.dist(means, 0.002)}
    fit = bc.fit(
        bc.EllipticalFactorCopula(), U * [-1, 1, 1, 1], "laplace", priors=priors, **OPTIONS
    )
    assert_allclose(fit.params["loadings"][:, 0], means, atol=0.005)
    assert "loadings_prior" in fit.model.named_vars


@pytest.mark.parametrize(
    ("pattern", "prior"), [(None, pm.Uniform.dist(0.2, 0.3)), (PATTERN, pm.Beta.dist(2500, 7500))]
)
def test_loadings_keep_to_a_bounded_prior(pattern, prior):
    model = bc.EllipticalFactorCopula(pattern=pattern)
    fit = bc.fit(model, WIDE, "laplace", priors={"loadings": prior}, **OPTIONS)
    drawn = fit.idata.posterior["loadings"].to_numpy()
    assert ((drawn == 0) | ((drawn > 0.2) & (drawn < 0.3))).all()


@pytest.mark.parametrize(
    ("model", "priors", "words"),
    [
        ({"factors": 2}, {"loadings": pm.Normal.dist()}, "pattern= settles the rotation"),
        ({}, {"loadings": pm.Normal.dist(), "pivot": pm.Beta.dist(2, 2)}, "not on both"),
        ({}, {"loadings": pm.Normal.dist(np.zeros(5))}, "or 6, but"),
        ({}, {"loadings": pm.Uniform.dist(-1, 0)}, "no mass"),
        ({"pattern": PATTERN}, {"loadings": pm.Uniform.dist(0, 0.5)}, "only the sign"),
    ],
)
def test_a_prior_on_loadings_that_cannot_hold_is_refused(model, priors, words):
    with pytest.raises(ValueError, match=words):
        bc.fit(bc.EllipticalFactorCopula(**model), WIDE, "laplace", priors=priors)
