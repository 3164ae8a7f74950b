import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax

import bayescop as bc
from tests.support import build, outside_data, records

TAUS = np.array([0.3, 0.5, 0.6, 0.7, 0.4])
GUMBEL = bc.FactorCopula(bc.Gumbel())
U = bc.FactorCopula(bc.Gumbel(tau=TAUS)).rvs(500, random_state=1)
DATA = pd.DataFrame(stats.t.ppf(U, 4), columns=list("abcde"))


@pytest.fixture(scope="module")
def fits():
    return {
        m: bc.fit(GUMBEL, DATA, m, random_seed=1, progressbar=False)
        for m in ("nuts", "laplace", "mpl")
    }


@pytest.mark.parametrize("case", records("fits.jsonl"), ids=lambda case: case["data"])
@pytest.mark.filterwarnings("ignore:Column 'a2', 'a6', 'b9' is heavily tied")
def test_reference_fits(case):
    fit = bc.fit(build(case["copula"]), outside_data(case["data"]), "mpl", case["margins"])
    assert abs(fit.loglik - case["loglik"]) < 0.01
    assert_allclose(fit.params["theta"], case["theta"], atol=0.002)


def test_the_methods_agree_and_recover_the_truth(fits):
    for fit in fits.values():
        assert (abs(fit.params["tau"] - TAUS) < 3.5 * fit.stderr["tau"]).all()
        # The adjustment takes out the bias that ranks give the others, MPL among them.
        plain = fit.idata and fit.idata["unadjusted_posterior"]["tau"].mean(("chain", "draw"))
        centre = fit.params["tau"] if plain is None else plain
        assert_allclose(centre, fits["mpl"].params["tau"], atol=0.006)
        assert_allclose(fit.stderr["theta"], fits["mpl"].stderr["theta"], rtol=0.12)
        assert_allclose(fit.loglik, fit.copula.logpdf(bc.pseudo_obs(DATA)).sum())


def test_results_carry_the_column_names(fits):
    for fit in fits.values():
        assert fit.params["theta"]["variable"].values.tolist() == list("abcde")
        row = fit.summary(prob=0.8).loc[("tau", "c")]
        assert row["10%"] < row["estimate"] == fit.params["tau"].sel(variable="c") < row["90%"]
    assert fits["nuts"].idata.posterior["tau"].sizes == {"chain": 4, "draw": 1000, "variate": 5}
    assert float(az.summary(fits["nuts"].idata).loc["tau[c]", "r_hat"]) <= 1.01
    assert fits["mpl"].idata is fits["mpl"].model is None


def test_the_model_gives_the_pointwise_likelihood(fits):
    fit = fits["laplace"]
    few = fit.idata.isel(draw=slice(4))
    rows = pm.compute_log_likelihood(
        few, model=fit.model, extend_inferencedata=False, progressbar=False
    )
    theta = few.posterior["theta"][0, 1].to_numpy()
    assert_allclose(rows["u"][0, 1], bc.FactorCopula(bc.Gumbel(theta)).logpdf(fit.u), atol=1e-9)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
@pytest.mark.slow
def test_the_same_seed_gives_the_same_result(method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.FitWarning)
        a, b, c = (
            bc.fit(GUMBEL, DATA[:60], method, random_seed=seed, draws=30, progressbar=False)
            for seed in (1, 1, 2)
        )
    assert_array_equal(a.idata.posterior["tau"], b.idata.posterior["tau"])
    assert not np.array_equal(a.params["tau"], c.params["tau"])


@pytest.mark.slow
def test_nuts_matches_an_integrated_posterior():
    u = bc.Clayton(0.5).rvs(25, random_state=3)
    tau = np.linspace(0.0005, 0.9995, 1000)
    weights = bc.Clayton(tau=tau[:, None]).pdf(u).prod(axis=1) * stats.beta(2, 5).pdf(tau)
    mean, square = (np.average(tau**k, weights=weights) for k in (1, 2))
    options = {"priors": {"tau": pm.Beta.dist(2, 5)}, "random_seed": 1, "progressbar": False}
    fit = bc.fit(bc.Clayton(), u, margins="uniform", **options)
    assert_allclose([fit.params["tau"], fit.stderr["tau"]], [mean, (square - mean**2) ** 0.5], 0.06)


def test_short_chains_warn():
    with pytest.warns(bc.FitWarning) as caught:
        fit = bc.fit(GUMBEL, DATA[:60], draws=20, tune=20, random_seed=1, progressbar=False)
    assert any("effective sample size" in str(w.message) for w in caught)
    assert {w.filename for w in caught} == {__file__}
    assert fit.summary()["note"].str.contains("low ESS").all()


@pytest.mark.parametrize("method", ["mpl", "laplace"])
@pytest.mark.parametrize(
    "true",
    [
        bc.Gaussian(tau=TAUS * [1, -1, 1, 1, -1]),
        bc.Frank(tau=TAUS * [1, -1, 1, 1, -1]),
        bc.StudentT(tau=TAUS, nu=3),
        bc.Clayton(tau=TAUS, rotation=180),
        bc.Joe(tau=-TAUS, rotation=90),
        bc.BB1(0.7, 1.2 + TAUS),
    ],
    ids=lambda family: type(family).__name__,
)
@pytest.mark.slow
def test_each_family_is_recovered(true, method):
    u = bc.FactorCopula(true).rvs(1500, random_state=2)
    fit = bc.fit(bc.FactorCopula(type(true)(rotation=true.rotation)), u, method, random_seed=1)
    for name, estimate in fit.params.items():
        assert (abs(estimate - getattr(true, name)) < 4 * fit.stderr[name]).all(), name
    assert (fit.stderr["tau"] < 0.03).all()


@pytest.mark.parametrize("method", ["mpl", "laplace"])
def test_mixed_and_fixed_links(method):
    true = [
        bc.Gumbel(2),
        bc.StudentT(0.7, 4),
        bc.Clayton(2, rotation=90),
        bc.Frank(5),
        bc.Independence(),
    ]
    links = [
        bc.Gumbel(),
        bc.StudentT(nu=4),
        bc.Clayton(rotation=90),
        bc.Frank(5),
        bc.Independence(),
    ]
    u = bc.FactorCopula(true).rvs(1500, random_state=1)
    fit = bc.fit(bc.FactorCopula(links), u, method, random_seed=1)
    assert_allclose(fit.params["tau"], [link.tau for link in true], atol=0.04)
    assert_array_equal(fit.params["nu"], [np.nan, 4, np.nan, np.nan, np.nan])
    assert fit.summary().loc["tau"].index.tolist() == [0, 1, 2]
    assert fit.copula.layers[0][3].theta == 5
    if method == "laplace":
        assert set(fit.model.named_vars) - {"u"} == set(fit.idata.posterior.data_vars)


def test_a_column_of_the_wrong_sign_gets_advice():
    with pytest.warns(bc.FitWarning) as caught:
        fit = bc.fit(GUMBEL, DATA.assign(b=-DATA["b"]), "mpl")
    advice, boundary = (str(w.message) for w in caught)
    assert "Column 'b' shows negative dependence" in advice
    assert "rotation=90 or 270" in advice
    assert "theta[b]" in boundary
    assert fit.summary().loc["tau", "note"].tolist() == ["", "boundary", "", "", ""]
    assert np.isnan(fit.stderr["tau"].sel(variable="b"))


def test_margins_by_column_and_ties():
    data = pd.DataFrame({"a": U[:, 0], "b": DATA["b"].round(), "c": DATA["c"]})
    with pytest.warns(bc.FitWarning, match="Column 'b' is heavily tied"):
        fit = bc.fit(GUMBEL, data, "mpl", margins={"c": "ranks", "b": "ranks", "a": "uniform"})
    assert_array_equal(fit.u["a"], data["a"])
    assert_allclose(fit.u["b"], data["b"].rank() / 501)


def test_a_tight_prior_wins():
    fit = bc.fit(GUMBEL, DATA, "laplace", priors={"theta": pm.Normal.dist(2, 0.002)}, random_seed=1)
    assert_allclose(fit.params["theta"], 2, atol=0.002)
    assert_allclose(fit.stderr["theta"], 0.002, rtol=0.06)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (DATA.assign(b="x"), TypeError, "'b' holds text"),
        (DATA.assign(b=pd.Timestamp("2020")), TypeError, "'b' holds dates"),
        (DATA.assign(b=1j), TypeError, "'b' holds complex"),
        (DATA.assign(b=3), ValueError, "'b' is constant"),
        (DATA.assign(d=np.exp(DATA["a"])), ValueError, "'d' duplicates column 'a'"),
        (DATA.assign(d=-DATA["a"]), ValueError, "the opposite"),
        (DATA.replace(DATA["c"][7], np.inf), ValueError, "'c' has infinite .* row 7"),
        (DATA[:5], ValueError, "Too few rows"),
        (DATA[["a"]], ValueError, "at least 2 columns"),
        (DATA["a"], ValueError, "must be a table"),
        ([[1, 2], [3]], ValueError, "different lengths"),
    ],
)
def test_bad_data_name_their_cause(data, error, message):
    with pytest.raises(error, match=message):
        bc.fit(GUMBEL, data)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "wls"}, ValueError, "'nuts', 'laplace', 'mpl'"),
        ({"margins": "rank"}, ValueError, "'ranks', 'uniform'"),
        ({"margins": "uniform"}, ValueError, r"outside \(0, 1\)"),
        ({"margins": ["ranks"]}, ValueError, "1 entries for 5 columns"),
        ({"margins": {"z": "ranks"}}, ValueError, "'z'"),
        ({"priors": {"rho": pm.Normal.dist()}}, ValueError, "takes priors on 'tau', 'theta'"),
        ({"priors": {"tau": 0.5}}, TypeError, "made with .dist"),
        ({"priors": {"tau": pm.Uniform.dist(2, 3)}}, ValueError, "no mass"),
        ({"priors": {"tau": pm.Beta.dist([1, 2], 2)}}, ValueError, "one set of parameters or 5"),
        ({"priors": {"tau": pm.Beta.dist(2, 2)}, "method": "mpl"}, ValueError, "takes no priors"),
        ({"method": "mpl", "draws": 5}, TypeError, "no option 'draws'"),
        ({"draws": 0}, ValueError, "draws must be at least"),
        ({"copula": bc.FactorCopula(bc.Gumbel(2))}, ValueError, "nothing to estimate"),
        ({"copula": bc.FactorCopula(bc.BB1(pt.dscalar()))}, TypeError, "bayescop.Copula"),
        ({"copula": "gumbel"}, TypeError, "Expected a copula"),
    ],
)
def test_bad_options_name_their_cause(options, error, message):
    with pytest.raises(error, match=message):
        bc.fit(**{"copula": GUMBEL, "data": DATA} | options)


def test_a_prior_that_is_bounded_above_alone():
    u = bc.Frank(-4).rvs(60, random_state=1)
    priors = {"theta": pm.TruncatedNormal.dist(0, 5, upper=0)}
    fit = bc.fit(bc.Frank(), u, "nuts", "uniform", priors, random_seed=1, chains=1, draws=2000)
    grid = np.linspace(-12, 0, 400)
    masses = softmax(bc.Frank(grid[:, None]).logpdf(u).sum(axis=1) - grid**2 / 50)
    assert_allclose(fit.params["theta"], masses @ grid, atol=0.12)


def test_nutpies_own_names_for_our_options_are_refused_before_sampling():
    with pytest.raises(TypeError, match="Use random_seed="):
        bc.fit(bc.Frank(), bc.Frank(4).rvs(20, random_state=1), seed=1)
