"""Tables as users bring them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayescop as bc
from bayescop.tables.read import read_table

MODEL, NAMES = bc.FactorCopula(bc.Frank()), list("abcd")
VALUES = (1e6 * bc.FactorCopula(bc.Frank([6, -4, 5, -8])).rvs(200, random_state=1)).round()
VALUES[3, 1] = np.nan
FRAME = pd.DataFrame(VALUES, columns=NAMES)
FORMS = {
    "nullable integers": (FRAME.astype("Int64"), NAMES),
    "nullable floats": (FRAME.astype("Float64"), NAMES),
    "Arrow types": (FRAME.astype("float64[pyarrow]"), NAMES),
    "objects": (FRAME.astype(object).where(FRAME.notna(), None), NAMES),
    "integer labels": (FRAME.set_axis([7, 3, 1, 0], axis=1), [7, 3, 1, 0]),
    "repeated labels": (FRAME.set_axis(list("aabb"), axis=1).set_axis([0] * 200), list("aabb")),
    "dates": (FRAME.set_axis(pd.date_range("2020", periods=200, tz="UTC")), NAMES),
    "polars": (pl.from_pandas(FRAME.astype("Int64")), NAMES),
    "Arrow": (pa.Table.from_pandas(FRAME), NAMES),
    "Arrow with an index": (pa.Table.from_pandas(FRAME.set_axis(2.0 ** -np.arange(200))), NAMES),
    "records": (FRAME.to_records(index=False), NAMES),
    "list of dicts": (FRAME.to_dict("records"), NAMES),
    "DataArray": (xr.DataArray(FRAME, dims=("time", "site")), NAMES),
    "Dataset": (FRAME.to_xarray(), NAMES),
    "dict": (FRAME.to_dict("list"), NAMES),
    "lists": (FRAME.astype(object).where(FRAME.notna(), None).to_numpy().tolist(), [0, 1, 2, 3]),
    "float32": (VALUES.astype("float32"), [0, 1, 2, 3]),
    "masked": (np.ma.masked_equal(np.nan_to_num(VALUES, nan=-9), -9), [0, 1, 2, 3]),
}


@pytest.fixture(scope="module")
def expected():
    return bc.fit(MODEL, VALUES, "mpl").params["tau"].values


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(form, expected):
    data, names = FORMS[form]
    fit = bc.fit(MODEL, data, "mpl")
    assert_allclose(fit.params["tau"], expected)
    assert fit.summary().loc["tau"].index.tolist() == names
    assert_allclose(fit.impute().to_numpy()[:3], VALUES[:3])


@settings(max_examples=8)
@given(order=st.permutations(range(4)))
def test_column_order_does_not_matter(order, expected):
    assert_allclose(
        bc.fit(MODEL, VALUES[:, order], "mpl").params["tau"], expected[order], atol=1e-3
    )


def test_new_rows_are_read_by_name_in_every_form():
    fit, rows = bc.fit(MODEL, FRAME, "mpl"), FRAME.iloc[:3, ::-1].assign(remark="dry")
    expected = fit.predictive_logpdf(VALUES[:3], random_seed=1)
    series = [row for _, row in rows.iterrows()]
    for form in rows, rows.to_records(index=False), rows.to_dict("records"), series:
        assert_allclose(fit.predictive_logpdf(form, random_seed=1), expected)
    assert_allclose(fit.predictive_logpdf(series[0].to_dict(), random_seed=1), expected[:1])
    with pytest.raises(ValueError, match="new rows is empty"):
        fit.factor_scores(rows[:0])


def test_ordered_categories_count_by_their_order():
    order = ["low", "mid", "high"]
    frame = pd.DataFrame({"grade": pd.Categorical(["low", "high", None, "mid"], order, True)})
    arrow = pa.Table.from_pandas(frame)
    polars = pl.DataFrame({"grade": pl.Series(["low", "high", None, "mid"], dtype=pl.Enum(order))})
    for form in frame, arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), polars:
        assert_allclose(read_table(form, gaps=True).values[:, 0], [0, 2, np.nan, 1])


@pytest.mark.parametrize("order", [["low", "mid", "high"], [3, 2, 1]])
def test_a_fit_keeps_its_categories(order, tmp_path):
    graded = FRAME.assign(b=pd.qcut(FRAME["b"], 3, order))
    margins = ["ranks", "ordinal", "ranks", "ranks"]
    coded = bc.fit(MODEL, graded.assign(b=pd.qcut(FRAME["b"], 3, False)), "mpl", margins)
    bc.fit(MODEL, graded, "mpl", margins).save(tmp_path / "fit.nc")
    fit, top = bc.load(tmp_path / "fit.nc"), order[2]

    assert fit.impute()["b"].drop(3).equals(graded["b"].drop(3))
    assert fit.simulate(50, 1)["b"].cat.codes.tolist() == coded.simulate(50, 1)["b"].tolist()
    assert_allclose(
        fit.simulate(9, 1, given={"b": top})["a"], coded.simulate(9, 1, given={"b": 2})["a"]
    )
    row = FRAME[:1].assign(b=pd.Categorical([top], ordered=True))
    assert_allclose(
        fit.predictive_logpdf(row, random_seed=1),
        coded.predictive_logpdf(row.assign(b=2), random_seed=1),
    )
    chance = bc.risk(fit, random_seed=1).exceedance(below={"b": order[0]}, scale="data")
    assert_allclose(chance["estimate"], 1 / 3, atol=0.02)
    with pytest.raises(ValueError, match="Column 'b' has no category 0"):
        fit.simulate(1, given={"b": 0})


@pytest.mark.parametrize(
    ("texts", "mend"),
    [
        (["1,5", "2,25", "3"], 'decimal=","'),
        (["1,500.2", "22,000", "3"], 'thousands=","'),
        (["5%", "7.5%", "1%"], "Strip its unit"),
        (["1.5", "-", "2"], "na_values="),
        (["2020-01-01", "2020-01-02", "2020-01-03"], "set_index"),
        (["red", "green", "blue"], "like names"),
    ],
)
def test_text_gets_its_likely_mend(texts, mend):
    text = "x;rain\n" + "".join(f"{row};{value}\n" for row, value in enumerate(texts))
    for data in pd.read_csv(io.StringIO(text), sep=";"), pl.read_csv(text.encode(), separator=";"):
        with pytest.raises(TypeError, match=f"Column 'rain' holds text such as .*{mend}"):
            bc.fit(MODEL, data)


@pytest.mark.parametrize("shape", [(20, 5001), (10**8, 50)])
def test_sizes_beyond_the_limits_are_refused_before_they_are_read(shape):
    with pytest.raises(ValueError, match="limits are 5,000 columns and 200,000,000 values"):
        bc.fit(MODEL, np.broadcast_to(1.0, shape))


def test_an_empty_column_and_a_lazy_table_are_named():
    with pytest.raises(ValueError, match="Column 'c' is empty"):
        bc.fit(MODEL, FRAME.assign(c=np.nan))
    with pytest.raises(TypeError, match="collect"):
        bc.fit(MODEL, pl.from_pandas(FRAME).lazy())
