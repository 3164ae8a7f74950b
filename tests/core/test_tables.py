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
from bayescop.core.tables import read_table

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


def test_ordered_categories_count_by_their_order():
    grades = pd.Categorical(["low", "high", None, "mid"], ["low", "mid", "high"], ordered=True)
    assert_allclose(read_table({"grade": grades}, gaps=True).values[:, 0], [0, 2, np.nan, 1])


@pytest.mark.parametrize(
    ("texts", "mend"),
    [
        (["1,5", "2,25", "3"], 'decimal=","'),
        (["1,500.2", "22,000", "3"], 'thousands=","'),
        (["5%", "7.5%", "1%"], "Strip its unit"),
        (["1.5", "-", "2"], "na_values="),
        (["2020-01-01", "2020-01-02", "2020-01-03"], "set_index"),
        (["red", "green", "blue"], "ordered Categorical"),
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
