"""Rows that depend on each other are allowed for unasked, and other rows are left alone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayescop as bc
from bayescop.margins.reading import to_scores
from bayescop.tables.clusters import extended_clusters
from benchmarks.defaults import MODEL, autoregressive
from tests.support import garch_returns

RNG = np.random.default_rng(1)
SERIES, NOISE = autoregressive(RNG, 3000, 0.7), autoregressive(RNG, 600, 0)
UNDATED = NOISE.reset_index(drop=True)


def test_errors_grow_as_bartlett_found():
    """A correlation's variance grows by (1 + r^2) / (1 - r^2); a mean's, (1 + r) / (1 - r)."""
    fits = [bc.fit(MODEL, SERIES, "mpl", clusters=clusters) for clusters in (None, 1)]
    assert_allclose(fits[0].params["tau"], fits[1].params["tau"])
    growth = (fits[0].stderr["tau"] / fits[1].stderr["tau"]).mean()
    assert_allclose(growth, np.sqrt(1.49 / 0.51), rtol=0.15)
    medians = [bc.risk(fit, draws=200, random_seed=1).return_level(2, 1) for fit in fits]
    widths = [(median["95%"] - median["5%"]).mean() for median in medians]
    assert 1.6 < widths[0] / widths[1] < np.sqrt(1.7 / 0.3) * 1.15


def test_dates_give_the_order_and_else_the_rows_do():
    blocks = pd.Series(to_scores(SERIES).clusters, SERIES.index)
    shuffled = SERIES.sample(frac=1, random_state=1)
    assert_array_equal(to_scores(shuffled).clusters, blocks[shuffled.index])
    assert_array_equal(to_scores(SERIES.to_numpy()).clusters, blocks)


def test_clusters_of_volatility_count_unless_garch_takes_them_out():
    assert to_scores(garch_returns()).clusters is not None
    assert to_scores(garch_returns(), "garch").clusters is None


@pytest.mark.parametrize(
    "table",
    [
        NOISE,
        NOISE > 2.2,
        UNDATED.sort_values(0),
        UNDATED.sort_values(0).drop(columns=0),
        UNDATED.assign(group=UNDATED[4] > 0).sort_values(["group", 0]),
        UNDATED.add(np.arange(600) // 200 * 2, axis=0),
    ],
    ids=["dated", "rare", "sorted", "by a dropped column", "within groups", "by group"],
)
def test_independent_rows_are_no_series(table):
    assert to_scores(table).clusters is None


@given(st.integers(240, 700), st.lists(st.integers(1, 70), min_size=1, max_size=20))
def test_many_updates_make_the_clusters_of_one(rows, counts):
    clusters = np.arange(rows) // 30
    for count in counts:
        clusters = extended_clusters(clusters, count)
    assert_array_equal(clusters, np.arange(rows + sum(counts)) // 30)


def test_independent_rows_of_yes_and_no_are_no_series():
    """Their running median flips in runs."""
    truth = bc.FactorCopula(bc.Gaussian(0.7, dim=6))
    assert all(to_scores(truth.rvs(300, seed) > 0.55).clusters is None for seed in range(20))
