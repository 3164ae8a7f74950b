"""Work spread over threads, processes and a Dask cluster gives the serial results."""

import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import bayescop as bc
from bayescop import progress, threads

MODEL = bc.FactorCopula(bc.Frank())
U = bc.FactorCopula(bc.Frank([4, 6, 8])).rvs(240, random_state=1)
TABLES = {"a": U[:120], "flat": U * [1, 1, 0], "b": U[120:]}


def many(**options):
    with pytest.warns(bc.FitWarning, match="Table flat: The fit failed. Column 2 is constant"):
        fits = bc.fit_many(MODEL, TABLES, "laplace", random_seed=1, **options)
    assert list(fits) == ["a", "b"]
    assert isinstance(fits.failures["flat"], ValueError)
    return fits.summary()


def chains(**options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.FitWarning)
        fit = bc.fit(MODEL, U[:60], draws=20, tune=20, chains=3, random_seed=1, **options)
    assert len(np.unique(fit.idata.posterior["tau"][:, -1, 0])) == 3
    return fit.idata.posterior["tau"]


def goodness(**options):
    fit = bc.fit(MODEL, U[:80], "mpl")
    return bc.goodness_of_fit(fit, replicates=19, random_seed=1, **options).null_distribution


def independence(**options):
    test = bc.conditional_independence_test(MODEL, U, replicates=19, random_seed=1, **options)
    return test.null_distribution


def selection(**options):
    return bc.select(U, families=[bc.Frank, bc.Gaussian], **options).evidence.iloc[:, 1:]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_results(client):
    def done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    for work in many, chains, goodness, independence, selection:
        before, serial = done(), work()
        with joblib.parallel_config("dask"):
            assert_array_equal(work(n_jobs=-1), serial)
        assert done() > before


@pytest.mark.slow
def test_chains_do_not_depend_on_the_cores(monkeypatch):
    monkeypatch.setattr("bayescop.inference.nuts._SECONDS_FOR_PROCESSES", 0)
    assert_array_equal(chains(cores=1), chains(cores=3))


def test_a_fit_with_a_function_of_the_users_comes_back_from_a_worker():
    model = bc.FactorCopula(bc.Layer(bc.Frank(), shared=True), inner=bc.Clayton(lambda t: t / 4))
    with joblib.parallel_config("threading"):
        fits = bc.fit_many(model, [U[:40], U[40:80]], "mpl", n_jobs=2)
    assert_allclose(fits[1].loglik, bc.fit(model, U[40:80], "mpl").loglik)


def test_threads_over_rows_change_nothing(monkeypatch):
    copula = bc.FactorCopula(bc.Frank(4, dim=50))
    u = copula.rvs(13_000, random_state=1)
    monkeypatch.setattr("bayescop.threads.THREADS", 3)
    assert_array_equal(copula.logpdf(u)[::100], copula.logpdf(u[::100]))


def test_blas_keeps_to_one_thread_within_ours_and_gets_its_own_back(monkeypatch):
    def counts(_=None):
        return {own["num_threads"] for own in blas.info()}

    monkeypatch.setattr(threads, "THREADS", 2)
    blas = threads._blas()
    with blas.limit(limits=2):
        before = counts()
        assert threads.in_threads(counts, [0, 1]) == [{min(count, 1) for count in before}] * 2
        with joblib.parallel_config("threading"):
            joblib.Parallel(3)(
                joblib.delayed(threads.in_threads)(counts, [0, 1]) for _ in range(30)
            )
        assert counts() == before


def test_rolling_windows_and_groups():
    frame = pd.DataFrame(U, pd.date_range("2020-01-01", periods=240))
    fits = bc.fit_many(MODEL, frame, "mpl", window=100, step=60)
    assert list(fits) == frame.index[[119, 179, 239]].tolist()
    pd.testing.assert_frame_equal(
        fits.summary().loc[frame.index[179]], bc.fit(MODEL, frame[80:180], "mpl").summary()
    )
    with pytest.raises(KeyError, match="no table '2020-04-29' among Timestamp"):
        fits["2020-04-29"]
    quarter = bc.fit_many(MODEL, frame.resample("QE"), "mpl")[pd.Timestamp("2020-03-31")]
    assert quarter.loglik == bc.fit(MODEL, U[:91], "mpl").loglik
    groups = frame.assign(site=np.repeat(["<x>", "y"], 120)).groupby("site")
    fits = bc.fit_many(MODEL, groups, "mpl")
    assert fits["y"].loglik == bc.fit(MODEL, U[120:], "mpl").loglik
    assert "&lt;x&gt;" in fits._repr_html_()


@pytest.mark.parametrize("shown", [True, False])
def test_slow_work_shows_its_progress(shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    independence(progressbar=shown)
    assert ("Bootstrap" in capsys.readouterr().err) == shown


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.slow
def test_draws_are_counted_in_pythons_own_threads(cores, monkeypatch):
    """A notebook opens a socket for each line that a foreign thread prints, until none is left."""
    counts, kinds = [], set()

    def update(bar, count=1):
        counts.append(count * (bar.total == 3 * 40))
        kinds.add(type(threading.current_thread()).__name__)

    monkeypatch.setattr(progress.tqdm, "update", update)
    monkeypatch.setattr("bayescop.inference.nuts._SECONDS_FOR_PROCESSES", 0)
    chains(cores=cores)
    assert sum(counts) == 3 * 40
    assert "_DummyThread" not in kinds


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupt_ends_the_chains(cores, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress.tqdm, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bc.fit(MODEL, U[:60], draws=10**5, cores=cores)


@pytest.mark.parametrize(
    ("data", "options", "error", "words"),
    [
        (U, {}, TypeError, "give window="),
        ([], {}, ValueError, "at least one table"),
        (U, {"window": 500}, ValueError, "only 240 rows"),
        ([U], {"step": 5}, ValueError, "give window= too"),
        ([U], {"n_jobs": 0}, ValueError, "n_jobs must be"),
        ([U, U], {"margins": "rank"}, ValueError, "margins must be among"),
        (pd.DataFrame(U, [0] * 240), {"window": 50}, ValueError, "labels repeat"),
    ],
)
def test_bad_input(data, options, error, words):
    with pytest.raises(error, match=words):
        bc.fit_many(MODEL, data, "mpl", **options)
