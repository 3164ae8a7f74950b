import datetime as dt
import pickle
import warnings
from typing import ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal

import bayescop as bc
from bayescop.base.copula import specify
from bayescop.compat import group
from bayescop.fitting.storage import labels, netcdf, recipes
from benchmarks.calibration import garch_returns
from tests import support
from tests.support import DATA

U = bc.FactorCopula(bc.Gumbel(2, dim=4)).rvs(150, random_state=1)
FRAME = pd.DataFrame(garch_returns(U), columns=["a", "b/c", "$é<b>", "d"]).assign(d=U[:, 3])
SHORT = {"chains": 2, "draws": 60}
MARGINS = ["garch", "gev", "ranks", "uniform"]
MIXED = bc.FactorCopula([bc.Gumbel(), bc.BB1(), bc.Frank(), bc.Gumbel(2)])


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
        return bc.fit(*arguments, random_seed=1, progressbar=False, **options)


@pytest.fixture
def saved(tmp_path):
    bc.fit(bc.Frank(), U[:, :2], "mpl").save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def through_a_file(tree, folder):
    netcdf.write_file(folder / "tree.nc", tree, len)
    return netcdf.read_file(folder / "tree.nc")


@pytest.mark.parametrize("method", ["mpl", "laplace", "nuts"])
def test_a_loaded_fit_answers_as_the_saved_one(method, tmp_path):
    fit = quietly(MIXED, FRAME, method, MARGINS, **({} if method == "mpl" else SHORT))
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(str(tmp_path / "fit.nc"))
    assert (repr(loaded), loaded._repr_html_()) == (repr(fit), fit._repr_html_())
    for answer in (
        lambda x: x.u,
        lambda x: x.margins,
        lambda x: x.summary(0.5),
        lambda x: x.simulate(9, random_seed=1),
        lambda x: bc.tail_check(x, replicates=9, random_seed=1).summary(),
        lambda x: bc.risk(x, draws=40, random_seed=1).portfolio(levels=0.2, simulations=50),
        lambda x: bc.compare([x], replicates=2, random_seed=1),
    ):
        with warnings.catch_warnings(action="ignore", category=bc.FitWarning):
            assert_frame_equal(answer(loaded), answer(fit))
    if method != "mpl":
        for name in "posterior", "unadjusted_posterior", *["sample_stats"] * (method == "nuts"):
            xr.testing.assert_equal(group(loaded.idata, name), group(fit.idata, name))
        assert list(loaded.model.named_vars) == list(fit.model.named_vars)


@pytest.mark.parametrize(
    "copula",
    [
        bc.StudentT(corr="estimate"),
        bc.StudentT(corr=np.eye(4)),
        bc.Clayton(rotation=180, dim=4),
        bc.SpatialFactorCopula(rate=2),
        bc.TreeCopula([bc.Joe(), bc.Independence(), bc.Plackett(3)], [(0, 1), (1, 2), (1, 3)]),
        bc.FactorCopula(bc.Layer(bc.Frank(), shared=True), bc.Layer(bc.BB1(delta=[1, 2]), [3, 1])),
        bc.FactorCopula(bc.Frank(), inner=bc.Clayton(tau=bc.mappings.Spline(0.1, shapes=4))),
        bc.FactorCopula(bc.Frank(), inner=bc.Clayton(tau=bc.mappings.Uniform(low=0.1))),
        bc.FactorCopula(bc.Frank(), inner=bc.Gumbel(bc.mappings.Pareto())),
        bc.FactorCopula(bc.Frank(), inner=bc.Gaussian(bc.mappings.ExponentialDecay(0.2))),
        bc.BiFactorCopula(bc.Gumbel(), bc.Frank(), [("a", 1), ("a", 1), 2, 2]),
        bc.NestedFactorCopula([bc.Gumbel(), bc.Frank()], bc.AMH(), list("yyxx")),
        bc.NestedArchimedeanCopula(bc.Gumbel(), bc.Gumbel([2, 3]), [0, 0, 1, 1]),
    ],
    ids=lambda copula: repr(copula)[:45],
)
def test_every_structure_comes_back(copula, tmp_path):
    restored = recipes.restore_copula(through_a_file(recipes.describe_copula(copula), tmp_path))
    assert repr(restored) == repr(copula)
    before, after = (specify(each, 4) for each in (copula, restored))
    assert before.structure == after.structure
    arguments = (
        s.arguments({u: np.full(len(u.positions), 0.3) for u in s.unknowns})
        for s in (before, after)
    )
    for a, b in zip(*arguments, strict=True):
        assert_array_equal(a, b)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(9, 0, -3, name="n"),
        pd.Index([1, "1", 1.5, None, (1, "a"), True, 1, b"x", dt.date(2020, 1, 1), dt.time(3)]),
        pd.Index([np.nan, 2.0**60]),
        pd.date_range("2020-10-25", periods=5, freq="h", tz="Europe/Paris", name=("a", 1)),
        pd.DatetimeIndex(["2020-01-01 00:00:00.000000001", None]),
        pd.period_range("2020Q1", periods=2, freq="Q-SEP"),
        pd.interval_range(0, 2),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["x", None]),
    ],
)
def test_labels_keep_their_types(index, tmp_path):
    restored = labels.restore_index(through_a_file(labels.describe_index(index), tmp_path))
    assert_index_equal(restored, index)
    assert [*map(type, restored)] == [*map(type, index)]


@pytest.mark.parametrize("path", sorted(DATA.glob("*.nc")), ids=lambda path: path.name)
def test_files_of_every_format_version_open(path):
    """One was written under each generation of PyMC. Never write them anew."""
    fit, expected = bc.load(path), pd.read_csv(path.with_suffix(".csv"), index_col=[0, 1])
    assert fit.u.columns.tolist() == FRAME.columns.tolist()
    assert fit.margins["margin"].tolist() == MARGINS
    assert_allclose(fit.summary().iloc[:, :4], expected, rtol=1e-6)
    assert_allclose(fit.copula.logpdf(fit.u).sum(), fit.loglik, atol=1e-4)
    assert 0 < bc.risk(fit).exceedance(above=0.9, scale="data")["estimate"] < 0.1


def test_a_users_priors_keep_their_draws_but_not_the_model(tmp_path):
    fit = quietly(bc.Frank(), U[:, :2], "laplace", priors={"theta": pm.Normal.dist(2, 0.1)})
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(bc.load(tmp_path / "fit.nc").summary(), fit.summary())
    assert [rv.name for rv in fit.model.free_RVs] == ["theta"]
    with pytest.raises(AttributeError, match="not your priors on theta"):
        _ = bc.load(tmp_path / "fit.nc").model


class Frank(bc.CustomFamily):
    ranges: ClassVar = {"theta": (-1, 1)}
    formula = staticmethod(lambda u, v, theta: u * v * (1 + theta * (1 - u) * (1 - v)))


@pytest.mark.parametrize(
    ("copula", "rows", "message"),
    [
        (Frank(), None, "Frank is a class of yours"),
        (bc.FactorCopula(bc.Frank(), inner=bc.Frank(lambda t: t)), None, "function of yours"),
        (bc.Frank(), [object() for _ in range(40)], "is a object"),
    ],
)
def test_what_cannot_be_stored_is_refused_and_nothing_is_lost(copula, rows, message, saved):
    before, fit = saved.read_bytes(), quietly(copula, pd.DataFrame(U[:40, :2], rows), "mpl")
    with pytest.raises(TypeError, match=message):
        fit.save(saved)
    assert saved.read_bytes() == before


def test_a_missing_folder_is_named(saved):
    fit = bc.load(saved)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fit.save(saved.parent / "absent" / "fit.nc")


def test_damaged_and_foreign_files_name_their_fault(saved, monkeypatch):
    whole, fit = saved.read_bytes(), bc.load(saved)
    with xr.open_dataset(saved, engine="h5netcdf") as dataset:
        assert_array_equal(dataset["fit.u"], fit.u)
    # A flipped bit at the first of these places makes HDF5 loop for ever.
    places = whole.index(b"GCOL") + 56, *range(0, len(whole), 997), len(whole) - 1
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in places]
    foreign = bytes(xr.Dataset({"x": 1}).to_netcdf(engine="scipy"))
    for contents in b"", b"a,b\n1,2", whole[: len(whole) // 2], foreign, *flipped:
        saved.write_bytes(contents)
        with pytest.raises(ValueError, match=r"is damaged, or is not a file as Fit\.save wrote"):
            bc.load(saved)
    with monkeypatch.context() as future:
        future.setattr(netcdf, "VERSION", 99)
        fit.save(saved)
    with pytest.raises(ValueError, match=r"version 99, and is newer.*Upgrade"):
        bc.load(saved)
    with pytest.raises(FileNotFoundError):
        bc.load(saved.with_name("absent.nc"))


def test_a_fit_can_be_pickled():
    fit = bc.fit(bc.FactorCopula(bc.Frank()), bc.Frank(5, dim=3).rvs(200, 1), "laplace")
    assert pickle.loads(pickle.dumps(fit)).summary().equals(fit.summary())


@pytest.mark.parametrize("version", [1, 2])
def test_garch_margins_of_every_format_version_have_their_data(version):
    """Never write these files anew. The first kept only the residuals of a "garch" margin."""
    data = support.garch_returns(130)
    data.iloc[[40, 41, 90], 0] = data.iloc[:3, 1] = np.nan
    fit = bc.load(DATA / "gaps" / f"format{version}.nc")
    assert_allclose(fit.record.scores.table.values, data, atol=1e-12)
    later = support.garch_returns(140)[130:]
    assert np.isfinite(fit.update(later).simulate(5, random_seed=1)).all(axis=None)


def test_a_saved_discovery_opens():
    """Never write this file anew. It has "garch" margins."""
    found = bc.load(DATA / "discovery" / "format3.nc")
    expected = pd.read_csv(DATA / "discovery" / "format3.csv", index_col=0)
    assert_frame_equal(found.summary().drop(columns="tail_p"), expected, check_index_type=False)
    assert_allclose(found.best.record.scores.table.values, support.garch_returns(400)[["a", "b"]])
    assert -0.1 < bc.risk(found, draws=40).portfolio(levels=0.05)["estimate"].iloc[0] < 0
