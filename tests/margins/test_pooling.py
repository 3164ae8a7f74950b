"""Tails' shapes that borrow strength, against the true ones and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc
from bayescop.margins.draws import MarginDraws
from bayescop.margins.reading import to_scores
from bayescop.margins.words import margin_table

LAWS = {"gev": (lambda shape: stats.genextreme(-shape), 80), "gpd": (stats.genpareto, 1500)}


def scores_of(kind, shapes, tau=0.3):
    law, rows = LAWS[kind]
    u = bc.FactorCopula(bc.Gumbel(tau=tau, dim=len(shapes))).rvs(rows, random_state=1)
    return to_scores(law(np.array(shapes)).ppf(u), kind, clusters=1)


def drawn_shapes(scores):
    draws = MarginDraws(scores).in_pairs(np.random.default_rng(1), 200)
    return np.array([[margin.parameters["shape"] for margin in draw] for draw in draws])


@pytest.mark.parametrize("kind", LAWS)
def test_equal_shapes_are_pooled_and_drawn_together(kind):
    scores = scores_of(kind, [0.1] * 16)
    table = margin_table(scores)
    assert table["shape"].std() < table["own_shape"].std() / 2
    drawn = drawn_shapes(scores)
    assert_allclose(drawn.mean(axis=0), table["shape"], atol=0.02)
    assert (abs(table["shape"] - 0.1) < 2.5 * drawn.std(axis=0)).all()
    assert drawn.std(axis=0).mean() < 0.8 * table["own_shape"].std()


@pytest.mark.parametrize("kind", LAWS)
def test_a_tail_unlike_the_rest_keeps_its_shape(kind):
    table = margin_table(scores_of(kind, [0.0] * 15 + [0.9]))
    assert abs(table["shape"] - table["own_shape"]).iloc[-1] < 0.1
    assert abs(table["shape"].iloc[:-1]).max() < 0.15


def test_an_error_that_the_columns_share_is_not_pooled_away():
    weak, strong = (
        drawn_shapes(scores_of("gev", [0.1] * 16, tau)).mean(axis=1) for tau in (0, 0.9)
    )
    assert strong.std() > 2 * weak.std()


def test_the_other_parameters_are_scipys_given_the_shape():
    margin = scores_of("gev", [0.1, -0.2, 0.3]).margins[0]
    own = margin.parameters
    expected = stats.genextreme.fit(margin.sample, fc=-own["shape"])[1:]
    assert_allclose([own["location"], own["scale"]], expected, atol=1e-3)
    assert_allclose(own["own_shape"], -stats.genextreme.fit(margin.sample)[0], atol=1e-3)
    margin = scores_of("gpd", [0.1, -0.2, 0.3]).margins[1]
    own = margin.parameters
    peaks = margin.sample[margin.sample > own["threshold"]]
    expected = stats.genpareto.fit(peaks, fc=own["shape"], floc=own["threshold"])[2]
    assert_allclose(own["scale"], expected, rtol=1e-3)
