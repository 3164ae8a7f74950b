from contextlib import nullcontext

import numpy as np
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import bayescop as bc
from bayescop.selection.loo import stacking_weights

U = bc.FactorCopula(bc.Gumbel(2, dim=5)).rvs(400, random_state=1)
GUMBEL, FRANK = bc.FactorCopula(bc.Gumbel()), bc.FactorCopula(bc.Frank())
QUICK = {"draws": 400, "replicates": 100, "random_seed": 1}


@pytest.fixture(scope="module")
def fits():
    return {
        "frank": bc.fit(FRANK, U, "laplace", random_seed=1),
        "gumbel": bc.fit(GUMBEL, U, "laplace", random_seed=1),
        "plain": bc.fit(GUMBEL, U, "laplace", adjust=False, random_seed=1),
        "mpl": bc.fit(GUMBEL, U[:, ::-1], "mpl"),
    }


def test_one_table_holds_every_method(fits):
    table = bc.compare(fits, **QUICK)
    assert table.index[-1] == "frank"
    assert_allclose(table["aic"][:3], 10 - 2 * fits["mpl"].loglik, atol=1e-3)
    assert_allclose(table["bic"] - table["aic"], 5 * (np.log(400) - 2))
    frank, gumbel = table.loc["frank"], table.loc["gumbel"]
    assert frank["vuong_p"] < 0.001
    assert frank["tail_p"] < 0.01 < gumbel["tail_p"]
    assert frank["tail_misfit"] > 2 * gumbel["tail_misfit"]
    assert frank["elpd_diff"] < -3 * frank["diff_se"] < 0
    assert_allclose(gumbel["elpd_loo"], -gumbel["aic"] / 2, atol=1.5)
    assert_allclose(gumbel["elpd_loo"], table.loc["plain", "elpd_loo"], rtol=1e-14)
    assert table["vuong_z"][:3].isna().all()
    assert np.isnan(table.loc["mpl", "elpd_loo"])


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("nuts", nullcontext()),
        ("laplace", pytest.warns(bc.FitWarning, match="1 rows have a Pareto k")),
    ],
)
def test_loo_is_exact_cross_validation(method, expected):
    u = bc.pseudo_obs(bc.Clayton(0.7).rvs(25, random_state=3))
    fit = bc.fit(bc.Clayton(), u, method, random_seed=1, progressbar=False)
    # No weights can restore the tail that a normal curve's draws never reach.
    least = fit.idata.unadjusted_posterior["tau"].min().item() if method == "laplace" else 0.0005
    taus = np.linspace(least, 0.9995, 1000)
    rows = bc.Clayton(tau=taus[:, None]).pdf(u) + 1e-300
    posterior = rows.prod(axis=1)
    exact = np.log(posterior.sum() / (posterior[:, None] / rows).sum(axis=0)).sum()
    if method == "nuts":  # The posterior's quantiles, since a chain's own error is about 0.07.
        levels = (np.random.default_rng(1).permutation(4000) + 0.5) / 4000
        shares = (np.cumsum(posterior) - posterior / 2) / posterior.sum()
        (draws,) = fit.record.estimate.plain.values()
        draws.flat = bc.Clayton(tau=np.interp(levels, shares, taus)).theta
    with expected:
        table = bc.compare([fit], draws=4000, replicates=2, random_seed=1)
    assert_allclose(table["elpd_loo"], exact, atol=0.06)


def test_vuong_with_known_margins_is_the_textbook_statistic():
    fits = [bc.fit(model, U, "mpl", "uniform") for model in (GUMBEL, FRANK)]
    gaps = fits[1].copula.logpdf(U) - fits[0].copula.logpdf(U)
    z = bc.compare(fits, replicates=2, random_seed=1).loc["FactorCopula(Frank())", "vuong_z"]
    assert_allclose(z, np.sqrt(400) * gaps.mean() / gaps.std(), rtol=1e-3)


def test_stacking_finds_the_best_mixture():
    densities = np.random.default_rng(1).exponential(size=(2, 50))
    best = minimize_scalar(lambda w: -np.log([w, 1 - w] @ densities).sum(), bounds=(0, 1))
    assert_allclose(stacking_weights(np.log(densities)), [best.x, 1 - best.x], atol=1e-4)


def test_what_cannot_be_compared_is_refused(fits):
    for data, margins in (U[1:], "ranks"), (U[::-1], "ranks"), (U, "uniform"):
        with pytest.raises(ValueError, match="different data, or with different margins"):
            bc.compare([fits["mpl"], bc.fit(GUMBEL, data, "mpl", margins)])
    pairwise = bc.Fit(fits["mpl"].record._replace(likelihood="pairwise"))
    with pytest.raises(ValueError, match="'a' has a full likelihood and 'b' a pairwise one"):
        bc.compare({"a": fits["mpl"], "b": pairwise})
    with pytest.raises(TypeError, match="not a FactorCopula"):
        bc.compare([GUMBEL])


def test_the_cramer_von_mises_statistic_follows_its_definition():
    fit = bc.fit(bc.Gumbel(), U[:, :2], "mpl")
    u = np.asfortranarray(fit.u)
    model = pv.Bicop(family=pv.BicopFamily.gumbel, parameters=np.array([[fit.copula.theta]]))
    expected = np.sum(((u[:, None] <= u).all(axis=2).mean(axis=0) - model.cdf(u)) ** 2)
    assert_allclose(bc.goodness_of_fit(fit, replicates=19).statistic, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("truth", "right", "wrong"),
    [
        (bc.FactorCopula(bc.Clayton(2, dim=4)), bc.FactorCopula(bc.Clayton()), GUMBEL),
        (bc.Clayton(2, rotation=180, dim=3), bc.Clayton(rotation=180), bc.Gaussian()),
    ],
)
def test_the_bootstrap_rejects_only_the_wrong_model(truth, right, wrong):
    u = truth.rvs(300, random_state=1)
    tests = (
        bc.goodness_of_fit(bc.fit(m, u, "mpl"), replicates=49, random_seed=1)
        for m in (right, wrong)
    )
    assert [test.pvalue > 0.05 for test in tests] == [True, False]
