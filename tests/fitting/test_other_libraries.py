"""What we assume of ArviZ, xarray, netCDF, nutpie and numba."""

import datetime as dt
import json
import subprocess
import sys
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayescop as bc
from bayescop.fitting.storage.labels import restore_label

MODEL = bc.FactorCopula(bc.Gumbel())
U = bc.FactorCopula(bc.Gumbel(tau=[0.4, 0.5, 0.6, 0.5])).rvs(300, random_state=1)
INDEXES = {
    "UTC": pd.date_range("2020", periods=300, tz="UTC"),
    "dateutil": pd.date_range("2020", periods=300, tz="dateutil/Europe/Paris"),
    "zoneinfo": pd.date_range("2020", periods=300, tz="America/New_York"),
    "offset": pd.date_range("2020", periods=300, tz=dt.timezone(dt.timedelta(hours=2))),
    "periods": pd.period_range("2001", periods=300, freq="M"),
    "dates": pd.Index(pd.date_range("2020", periods=300).date),
    "durations": pd.to_timedelta(range(300), "h"),
    "intervals": pd.interval_range(0, 300),
    "levels": pd.MultiIndex.from_product([list("abc"), range(100)]),
    "anything": pd.Index([None, "a", 1.5] * 100),
}


@pytest.mark.parametrize("name", INDEXES)
def test_any_index_is_saved_and_written_to_netcdf(name, tmp_path):
    fit = bc.fit(MODEL, pd.DataFrame(U, INDEXES[name], ["a", 1, (2, 3), None]), "laplace", draws=10)
    fit.idata.to_netcdf(tmp_path / "draws.nc")
    np.testing.assert_array_equal(az.from_netcdf(tmp_path / "draws.nc").observed_data["u"], fit.u)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bc.load(tmp_path / "fit.nc").u, fit.u, check_index_type=False)


def test_the_first_formats_name_of_a_dateutil_zone_is_read():
    stored = """["timestamp", "2020-07-01T00:00:00+02:00", "ns", "tzfile('%sEurope/Paris')"]"""
    for folder in "/some/zoneinfo/", "":
        time = restore_label(json.loads(stored % folder))
        assert (time, time.hour) == (pd.Timestamp("2020-06-30T22:00Z"), 0)


def test_a_file_that_could_not_be_loaded_is_not_left(tmp_path, monkeypatch):
    fit = bc.fit(MODEL, U, "mpl")
    monkeypatch.setattr("bayescop.fitting.storage.contents.describe_index", lambda _: {})
    with pytest.raises(ValueError, match="Nothing was saved"):
        fit.save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


def test_arviz_takes_the_draws_and_their_warm_up(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The chains are short, and ArviZ uses old names of xarray.
        fit = bc.fit(MODEL, U, draws=50, tune=30, chains=2, progressbar=False, save_warmup=True)
        assert "tau[0]" in az.summary(fit.idata).index
        for plot in az.plot_rank, az.plot_parallel, az.plot_forest:
            assert plot(fit.idata, var_names=["tau"]) is not None
    fit.idata.to_netcdf(tmp_path / "draws.nc")
    fit.save(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc").idata.warmup_posterior["tau"].shape == (2, 30, 4)


def test_arviz_summarises_columns_that_share_a_name():
    fit = bc.fit(MODEL, pd.DataFrame(U, columns=["a", "a", 1, "1"]), "laplace", draws=50)
    assert "tau[a (2)]" in az.summary(fit.idata).index


@pytest.mark.parametrize(
    "option",
    [
        {"seed": 1},
        {"progress_bar": False},
        {"sampler": "mclmc"},
        {"blocking": False},
        {"max_treedepth": 5},
    ],
)
def test_options_of_nutpie_that_cannot_work_are_refused(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        bc.fit(MODEL, U, **option)


@pytest.mark.slow
def test_it_works_where_numba_has_no_folder_to_write_to():
    script = (
        "import numba.core.caching as c; c.CacheImpl._locator_classes = []; import bayescop as bc;"
        "print(round(bc.Gaussian(0.6).pdf([0.5, 0.5]), 3))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "1.25"


HUGE = np.broadcast_to(0.5, 10**11)


@pytest.mark.parametrize(
    "table",
    [
        lambda: dict.fromkeys("abc", HUGE),
        lambda: [HUGE, HUGE],
        lambda: [[0.5] * 4000] * 10**6,
        lambda: [dict.fromkeys(range(4000), 0.5)] * 10**6,
        lambda: xr.Dataset({"a": ("row", HUGE), "b": ("row", HUGE)}),
        lambda: np.broadcast_to(np.zeros(1, "f8,f8"), 10**11),
        lambda: np.broadcast_to([[0.2, 0.3], [0.4, 0.5]], (10**11, 2, 2)),
    ],
)
def test_the_size_limits_come_before_any_copy(table):
    fit = bc.fit(bc.Frank(), U[:, :2], "mpl")
    doors = [
        lambda x: bc.fit(MODEL, x),
        lambda x: bc.block_maxima(x, 10),
        bc.pseudo_obs,
        bc.structure_analysis,
        fit.copula.logpdf,
        fit.copula.cdf,
        fit.predictive_logpdf,
    ]
    for door in doors:
        with pytest.raises(ValueError, match="but the limits are"):
            door(table())
