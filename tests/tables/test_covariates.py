"""Formulas and covariates, as people write them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayescop.tables.covariates import Covariates, lined_up
from bayescop.tables.formulas import Formula

DAYS = pd.date_range("2001-01-01", periods=730)
FRAME = pd.DataFrame(
    {
        "age": np.linspace(20, 80, 730),
        "sex": np.resize(["f", "m"], 730),
        "season": np.resize(["wet", "dry", "dry"], 730),
        "month": DAYS.month,
        "date": DAYS,
    }
)
DATA = pd.DataFrame(np.zeros((730, 2)))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("~ age * sex", 3),
        ("0 + sex", 1),
        ("C(month)", 11),
        ("bs(age, df=4) + np.log(age)", 5),
        ("cc(month, df=5)", 4),
        ("season + season(date, 1) + years(date)", 4),
        ("season(month, period=12)", 4),
        ("age + I(2 * age) + I(age > 50)", 2),
        ("C(sex, Treatment('m'))", 1),
        ("1", 0),
    ],
)
def test_a_formula_has_its_distinct_terms_and_new_rows_get_the_same(text, count):
    covariates = Covariates.read(FRAME, text, None, DATA, [True] * DATA.shape[1])
    assert len(covariates.places(0)) == count
    assert_allclose(covariates.terms(FRAME[5:8]), covariates.terms(FRAME)[5:8], atol=1e-9)


def test_seasons_are_the_time_of_year_whatever_the_dates_type():
    noon = pd.DataFrame({"date": pd.to_datetime(["2021-07-02 12:00"])})
    for dates in FRAME[["date"]], FRAME[["date"]].astype(str):
        assert_allclose(Formula("season(date, 1)", dates)(noon), [[0, -1]], atol=1e-9)
    assert_allclose(Formula("years(date)", FRAME)(noon), 2021.5)


def test_by_default_all_covariates_count_and_dates_are_seasons():
    names = Covariates.read(FRAME[["sex", "date"]], None, None, DATA, [True] * DATA.shape[1]).names
    assert names[:2] == ["sex[T.m]", "season(date)[sin1]"]
    assert Covariates.read(
        None, "years(date)", None, DATA.set_axis(DAYS), [True] * DATA.shape[1]
    ).names == ["years(date)"]


@pytest.mark.parametrize(
    "text",
    [
        "I(__import__('os').getpid())",
        "I(age.__class__)",
        "{age}",
        "I([x for x in age])",
        "I(f'{age}')",
        "I(''' ' ''' + open('x') + ''' ' ''')",
        "np.load('x')",
        "y ~ age",
    ],
)
def test_a_formula_runs_no_code(text):
    with pytest.raises(ValueError, match=r"cannot call|cannot have|but the covariates are"):
        Formula(text, FRAME)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.text(min_size=1).filter(lambda name: "`" not in name) | st.just("print(1/0)"))
def test_a_name_stays_text(name):
    frame = pd.DataFrame({name: [1.0, 2.0, 4.0]})
    formula = Formula(f"log(`{name}`)", frame)
    assert formula.terms == [f"log({name})"]
    assert_allclose(formula(frame)[:, 0], np.log([1, 2, 4]))


@pytest.mark.parametrize(
    ("text", "new", "words"),
    [
        ("age", {"age": [1, np.nan]}, "'age' has 1 gaps, the first in row 1"),
        ("sex", {"sex": ["x"]}, "'sex' has 'x', but the fitted rows had only 'f', 'm'"),
        ("C(month)", {"month": [13]}, "13"),
        ("age + sex", {"age": [1]}, "lack 'sex'"),
        ("log(age)", {"age": [0]}, r"'log\(age\)' is -inf in row 0"),
        ("bs(age, df=4)", {"age": [99]}, r"bs\(age"),
    ],
)
def test_new_covariates_that_will_not_do_are_named(text, new, words):
    with pytest.raises(ValueError, match=words):
        Formula(text, FRAME)(pd.DataFrame(new))


def test_a_category_that_no_fitted_row_had_is_refused():
    frame = pd.DataFrame({"g": pd.Categorical(["a", "b"], ["a", "b", "c"])})
    with pytest.raises(ValueError, match="'g' has 'c'"):
        Formula("g", frame)(frame.assign(g=["a", "c"]))


def test_rows_line_up_by_their_labels_or_else_in_order():
    shuffled = FRAME.sample(frac=1, random_state=1)
    for data, covariates, ages in [
        (DATA, shuffled, FRAME["age"]),
        (DATA[1::2], FRAME, FRAME["age"][1::2]),
        (DATA.to_numpy(), shuffled, shuffled["age"]),
        (DATA.set_axis(DAYS), FRAME, FRAME["age"]),
    ]:
        assert_allclose(lined_up(covariates, data, pd.DataFrame(data).index)["age"], ages)


@pytest.mark.parametrize(
    ("data", "covariates", "words"),
    [
        (DATA[:700], FRAME, "they have 730 rows, and the data have 700"),
        (DATA[1:], FRAME[:-1], "lack row 729"),
        (DATA.set_axis(DAYS), FRAME.set_axis(DAYS.shift(1)), "lack row 2001-01-01"),
    ],
)
def test_rows_that_do_not_line_up_are_refused(data, covariates, words):
    with pytest.raises(ValueError, match=words):
        lined_up(covariates, data, data.index)
