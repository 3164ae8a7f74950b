"""Columns that are not what they seem, and clean ones that must not be taken for such."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescop as bc
from bayescop.margins.reading import to_scores
from bayescop.margins.suspects import doubt_about_code, doubt_about_counter, doubt_about_splits
from bayescop.margins.words import doubts_about
from bayescop.tables.read import read_table
from tests.support import garch_returns, outside_data

MODEL = bc.FactorCopula(bc.Gaussian())
RETURNS = garch_returns()


def complaints(data, margins):
    with pytest.warns(bc.FitWarning) as caught:
        bc.fit(MODEL, data, "mpl", margins)
    messages = [str(warning.message) for warning in caught]
    return [text for text in messages if text.startswith("Column")]


def changed(rows, value):
    data = RETURNS.copy()
    data.iloc[rows, 0] = value
    return data


@pytest.mark.parametrize("margins", ["auto", "garch", "mixed", {"b": "ranks"}])
@pytest.mark.parametrize("code", [-999, 9999, -99.9, -1])
def test_a_missing_value_code_is_refused(code, margins):
    with pytest.raises(ValueError, match=f"'a' has the value {code},.*NaN.*margins={{'a'"):
        bc.fit(MODEL, changed([10, 500, 900], code), "mpl", margins)


@pytest.mark.parametrize("margins", ["ranks", {"a": "ranks"}])
def test_who_insists_on_a_code_gets_one_warning(margins):
    (message,) = complaints(changed([10, 500, 900], -999), margins)
    assert message.startswith("Column 'a' has the value -999,")


@pytest.mark.parametrize(
    ("column", "is_code"),
    [
        (np.r_[RETURNS["a"], -100], True),
        (np.r_[np.arange(100) % 5 + 1, -9, -9], True),
        (np.r_[np.arange(100) % 5 + 1, -1, -1], True),
        (np.r_[RETURNS["a"].clip(0), -1, -1], True),
        (np.arange(100) % 3 - 1.0, False),
        (np.r_[1000 + RETURNS["a"], 0, 0, 0], False),
    ],
)
def test_codes_among_grades_and_atoms(column, is_code):
    assert bool(doubt_about_code(column.astype(float), has_atoms=True)) == is_code


@pytest.mark.parametrize("rank", [bc.pseudo_obs, bc.tail_weighted, bc.tail_weighted_stderr])
def test_a_code_is_refused_before_ranks_hide_it(rank):
    table = changed([10], -999)
    with pytest.raises(ValueError, match=r"'a' has the value -999.*DataFrame.rank"):
        rank(table)
    assert np.isfinite(np.asarray(rank(table.rank()))).all()


def test_a_split_is_named_with_its_row():
    (message,) = complaints(changed([700], np.log(0.5)), "garch")
    assert f"'a' (-0.693 in row {RETURNS.index[700]})" in message


def test_scattered_zeros_put_garch_on_a_bound():
    zeros = np.flatnonzero(np.random.default_rng(1).random(1500) < 0.35)
    (message,) = complaints(changed(zeros, 0), "garch")
    assert "'a' has a GARCH fit that ended on a bound" in message


COUNTERS = {
    "row": np.arange(1500),
    "shuffled": np.random.default_rng(1).permutation(1500),
    "two files": np.r_[1000:2000, 0:500],
    "panel": np.arange(1500) // 30,
    "year": np.sort(np.random.default_rng(1).integers(1960, 2010, 1500)),
}


@pytest.mark.parametrize("name", COUNTERS)
def test_a_counter_is_refused(name):
    data = RETURNS.assign(id=COUNTERS[name])
    for margins in "auto", "garch":
        with pytest.raises(ValueError, match=r"'id' is a counter.*set_index"):
            bc.fit(MODEL, data, "mpl", margins)


def test_a_sorted_variable_and_a_table_of_ranks_are_no_counters():
    ages = np.sort(np.random.default_rng(1).integers(18, 80, 1500))
    for data in RETURNS.assign(age=ages), RETURNS.rank():
        assert doubts_about(to_scores(data), data) == []


def test_an_ambiguous_name_is_refused():
    risk = bc.risk(bc.fit(MODEL, RETURNS.set_axis(list("aab"), axis=1), "mpl", "garch"), draws=40)
    with pytest.raises(ValueError, match="'a'"):
        risk.portfolio({"a": 1})


def suspicions(data):
    table = read_table(data, gaps=True)
    doubts = [doubt_about_code(x) or doubt_about_counter(x) for x in table.values.T]
    return [*filter(None, [*doubts, doubt_about_splits(table, True)[1]])]


@pytest.mark.parametrize(
    "law",
    [stats.t(3, 0, 0.01), stats.t(2, 0, 0.01), stats.cauchy, stats.pareto(1), stats.lognorm(2)],
)
def test_heavy_tails_raise_few_false_alarms(law):
    rng = np.random.default_rng(1)
    assert sum(bool(suspicions(law.rvs(size=(1000, 5), random_state=rng))) for _ in range(50)) <= 1


def test_the_unadjusted_sp500_gets_one_warning():
    prices = outside_data("sp500-prices-2003-2007.csv.gz")
    (message,) = suspicions(pd.DataFrame(np.log(prices).diff()[1:]))
    assert "stock split" in message
