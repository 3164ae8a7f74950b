"""Labels are read as times, or are refused where the order of the rows matters."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayescop as bc
from bayescop.margins.reading import to_scores
from tests.support import garch_returns

RETURNS = garch_returns(300)
DAYS = pd.date_range("1960", "2019-12-31")
FLOWS = pd.DataFrame(np.random.default_rng(1).exponential(size=(len(DAYS), 2)), DAYS)
ORDERED = {
    "garch": lambda x: to_scores(x, "garch"),
    "arch": lambda x: to_scores(x, bc.GARCH()),
    "dynamic": lambda x: bc.fit(bc.Dynamic(bc.EllipticalFactorCopula()), x, "mpl"),
    "decluster": bc.decluster,
}


def through_a_file(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()), index_col=0)


def labelled(form):
    return RETURNS.set_axis(RETURNS.index.strftime(form))[::-1]


TEXT = through_a_file(RETURNS)
FAULTS = {
    "Mar 20, 2020": (labelled("%b %d, %Y"), "to_datetime"),
    "20-Mar-20": (labelled("%d-%b-%y"), "to_datetime"),
    "03/20/20": (labelled("%m/%d/%y"), "to_datetime"),
    "ISO": (labelled("%Y-%m-%d"), "sort_index"),
    "digits": (through_a_file(labelled("%Y%m%d")), "sort_index"),
    "offsets": (through_a_file(RETURNS.tz_localize("America/New_York")[::-1]), "sort_index"),
    "numbers": (RETURNS.reset_index(drop=True)[::-1], "reset_index"),
    "totals": (pd.concat([TEXT, TEXT.sum().to_frame("Total").T]), "'Total'. Drop it"),
    "blank": (TEXT.reindex([*TEXT.index, np.nan]), "row 301 has the label nan"),
    "twice": (RETURNS.iloc[np.r_[:100, 99:300]], "comes twice"),
}


@pytest.mark.parametrize("call", ORDERED)
@pytest.mark.parametrize("fault", FAULTS)
def test_labels_that_are_no_rising_times_are_refused(fault, call):
    table, words = FAULTS[fault]
    with pytest.raises(ValueError, match=words):
        ORDERED[call](table)


def test_totals_are_refused_under_any_margin():
    with pytest.raises(ValueError, match="'Total'"):
        to_scores(FAULTS["totals"][0])


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Paris"])
def test_blocks_follow_the_local_day(zone):
    hours = pd.date_range("2020-10-20", "2020-11-05 23:00", freq="h", tz=zone)
    frame = FLOWS[: len(hours)].set_axis(hours)
    text = through_a_file(frame)
    assert_allclose(bc.block_maxima(text, "D"), frame.resample("D").max())
    assert_array_equal(to_scores(text, clusters="D").clusters, pd.factorize(hours.date)[0])
    assert_allclose(bc.decluster(text), bc.decluster(frame))


@pytest.mark.parametrize("is_lost", [DAYS.year >= 1975, DAYS.year % 2 == 1], ids=["run", "odd"])
@pytest.mark.parametrize("season", [range(1, 13), [6, 7, 8], [11, 12, 1]], ids=str)
def test_years_without_data_are_not_counted(is_lost, season):
    is_lost = is_lost & (DAYS.year < 2005)
    years = len(set(DAYS.year[~is_lost]))
    flows = FLOWS.mask(pd.Series(is_lost, DAYS), axis=0)[DAYS.month.isin(season)]
    for table in flows, flows.dropna():
        events = bc.decluster(table)
        assert_allclose(events.attrs["per_year"], len(events) / years, rtol=0.003)


def test_a_window_in_time_spans_a_change_of_step():
    daily = FLOWS["2010":]
    assert_array_equal(bc.decluster(daily, "7D"), bc.decluster(daily, 7))
    mixed = pd.concat([daily[:"2018"], daily["2019":].resample("h").ffill()])
    with pytest.raises(ValueError, match='window="7D"'):
        bc.decluster(mixed, 7)
    events = bc.decluster(mixed, "7D")
    assert_allclose(len(events["2019":]), len(bc.decluster(daily, 7)["2019":]), rtol=0.1)
    assert_allclose(events.attrs["per_year"], len(events) / 10, rtol=0.005)
    assert len(bc.block_maxima(mixed, "YE")) == 10


@pytest.mark.parametrize("kind", [int, str])
def test_totals_under_numbered_rows_are_refused(kind):
    table = FLOWS[:50].set_axis([*map(kind, range(50))])
    with pytest.raises(ValueError, match="the last has the label 'Total'"):
        bc.fit(bc.Gaussian(), pd.concat([table, table.sum().to_frame("Total").T]), "mpl")
