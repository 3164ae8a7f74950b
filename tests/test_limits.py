"""Sizes past a limit, and failures of the machine, are met in words and lose nothing."""

import io
import resource
import signal

import joblib
import numpy as np
import pandas as pd
import pytest

import bayescop as bc

MODEL = bc.FactorCopula(bc.Gaussian())
SITES = pd.DataFrame(np.random.default_rng(1).uniform(0, 9, (4, 2)), columns=["x", "y"])
U = bc.Gaussian(corr=bc.Matern(SITES, 9)).rvs(3000, random_state=1)


@pytest.fixture(scope="module")
def fit():
    return bc.fit(MODEL, U, "mpl")


TOO_LARGE = [
    "fit.simulate(10**10)",
    "fit.simulate(10**8)",
    "fit.simulate_paths(10, 10**5)",
    "fit.simulate_paths(10**5, 10**4)",
    "fit.draws(10**8)",
    "fit.tail_dependence(size=10**7)",
    "fit.impute(10**5)",
    "fit.factor_scores(draws=10**5)",
    "fit.predictive_logpdf(U, draws=10**5)",
    "fit.copula.rvs((10**5, 10**5))",
    "bc.risk(fit, draws=10**7)",
    "bc.risk(fit, horizon=10**5)",
    "bc.risk(fit).portfolio(simulations=10**9)",
    "bc.backtest(fit, U[:9] ** 2, simulations=10**7)",
    "bc.backtest(fit, U[:9] ** 2, levels=1e-9)",
    "bc.tail_check(fit, replicates=10**7)",
    "bc.extremes_check(fit, replicates=10**7)",
    "bc.goodness_of_fit(fit, replicates=10**7)",
    "bc.compare([fit], draws=10**7)",
    "bc.fit(MODEL, U, draws=10**8)",
    "bc.fit(MODEL, U, 'laplace', chains=1000, draws=10**5)",
    "bc.fit(MODEL, U, chains=1000, draws=10**5)",
    "bc.Gumbel(2, dim=10**9)",
    "bc.FactorCopula(bc.Gumbel(2, dim=10**5)).kendall_tau()",
    "bc.EllipticalFactorCopula(factors=10**6)",
    "bc.Gaussian(corr='estimate', dim=10**5).rvs()",
    "bc.Matern(np.arange(2 * 10**5).reshape(-1, 2), 1)",
    "bc.GARCH(10**6, 1)",
    "bc.block_maxima(pd.DataFrame(U, pd.date_range('2000', periods=len(U))), 'ms')",
    "bc.GARCH(mean='AR', lags=[1, 10**9])",
    "bc.fit(MODEL, U, 'mpl', clusters=10**30)",
    "bc.fit_many(MODEL, np.tile(U, (9, 1)), window=10**4, step=1)",
    "bc.fit_many(MODEL, [U], n_jobs=10**6)",
    "bc.fisher_information(fit, draws=10**8)",
]


@pytest.mark.parametrize("call", TOO_LARGE)
def test_a_size_past_its_limit_is_refused(fit, call):
    with pytest.raises(ValueError, match="limit"):
        eval(call)


def test_a_failed_save_leaves_the_older_file_and_nothing_else(fit, tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("older")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"Nothing was saved.*fit\.nc"):
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.nc", "older")]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_backend_without_generators_works():
    with joblib.parallel_config("multiprocessing", n_jobs=2):
        fits = bc.fit_many(bc.Frank(), [U[:99, :2], U[99:200, :2]], "mpl")
    assert fits[1].summary().equals(bc.fit(bc.Frank(), U[99:200, :2], "mpl").summary())


@pytest.mark.parametrize(("decimal", "index_col"), [(".", None), (",", None), (".", 0)])
def test_a_file_with_semicolons_is_named(decimal, index_col):
    text = pd.DataFrame(U[:20]).to_csv(sep=";", decimal=decimal)
    with pytest.raises(ValueError, match="sep=';'"):
        bc.fit(MODEL, pd.read_csv(io.StringIO(text), index_col=index_col))


@pytest.mark.parametrize(
    ("entry", "words"),
    [("\N{MINUS SIGN}0.5", "str.replace"), ("(0.5)", "into numbers"), ("<0.1", "into numbers")],
)
def test_advice_on_text_discards_no_value(entry, words):
    column = [*map(str, U[:30, 0]), entry]
    with pytest.raises(TypeError, match=words) as caught:
        bc.fit(MODEL, {"a": column, "b": U[:31, 1]})
    assert "na_values" not in str(caught.value)


def test_a_misspelt_argument_of_backtest_is_unknown(fit):
    with pytest.raises(TypeError, match="unexpected keyword argument 'level'"):
        bc.backtest(fit, U[:9] ** 2, level=0.01)


def test_new_sites_are_read_by_name(tmp_path):
    bc.fit(bc.Gaussian(corr=bc.Matern(SITES)), U[:200], "mpl").save(tmp_path / "fit.nc")
    fit = bc.load(tmp_path / "fit.nc")
    new = pd.DataFrame({"x": [1.0], "y": [8.0]})
    plain, turned = (
        fit.predict_sites(x, U[:3], draws=10, random_seed=1) for x in ([[1, 8]], new[["y", "x"]])
    )
    pd.testing.assert_frame_equal(plain, turned)
    with pytest.raises(ValueError, match="have the coordinates 'x', 'y'"):
        fit.predict_sites(new.set_axis(["east", "north"], axis=1))
