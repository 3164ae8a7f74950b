"""The density on fixed nodes, against the exact one and against its own differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import bayescop as bc
from bayescop.base.anchored import Anchored
from bayescop.base.copula import specify
from bayescop.base.parts import density_of
from bayescop.base.points import OPEN_END
from bayescop.estimators.pointwise import log_densities
from tests.support import differences

ROWS, GROUPS = 170, [0, 1, 0, 1, 1, 0]
GUMBEL, FRANK = bc.Gumbel(np.linspace(1.5, 2.5, 6), rotation=180), bc.Frank(np.linspace(5, 2, 6))
COPULAS = {
    "one factor": bc.FactorCopula([bc.Gumbel(2), bc.Frank(-4), bc.Gumbel(1.5, rotation=90)] * 2),
    "by row": bc.FactorCopula(bc.Frank(np.linspace(2, 8, ROWS)[:, None], dim=6)),
    "two factors": bc.FactorCopula(GUMBEL, FRANK),
    "bi-factor": bc.BiFactorCopula(GUMBEL, FRANK, GROUPS),
    "nested": bc.NestedFactorCopula(bc.Frank([4, 6]), GUMBEL, GROUPS),
    "apart": bc.FactorCopula(bc.Layer(bc.Frank(5), [0, 2]), bc.Layer(bc.Frank(3), [5, 3, 4])),
    "mapping": bc.FactorCopula(FRANK, inner=bc.Clayton(tau=bc.mappings.Linear(-1, 0.4))),
    "three factors": bc.FactorCopula(FRANK, bc.Frank(3), bc.Layer(bc.Frank(3), [0, 1, 2])),
}


def inputs_of(copula, form):
    specification, rng = specify(copula, 6), np.random.default_rng(1)
    points = logit(copula.rvs(ROWS, rng))
    if form == "cells":
        cuts = np.array([-OPEN_END, -1, 0.5, OPEN_END])
        level = np.searchsorted(cuts, points[:, :2])
        points = np.stack([points, np.nan * points], axis=-1)
        points[:, :2] = np.stack([cuts[level - 1], cuts[level]], axis=-1)
    if form != "plain":
        points[rng.random((ROWS, 6)) < 0.15] = np.nan
    return specification.structure, [points, *specification.matrices({})]


@pytest.mark.parametrize(
    ("name", "form"),
    [(name, form) for name in COPULAS for form in ("plain", "gaps")]
    + [(name, "cells") for name in ("one factor", "bi-factor", "nested", "apart")],
)
def test_it_is_exact_at_the_anchor_and_close_nearby(name, form):
    structure, inputs = inputs_of(COPULAS[name], form)
    wrt, rng = tuple(range(len(inputs))), np.random.default_rng(2)
    anchored = Anchored.at(structure, inputs[0], inputs[1:], wrt, 0)
    exact, found = (density_of(x, inputs[0], inputs[1:], wrt) for x in (structure, anchored))
    assert_allclose(found.value, exact.value, atol=1e-8)
    for ours, theirs in zip(found.partials, exact.partials, strict=True):
        assert_allclose(ours, theirs, atol=1e-8)

    moves = [0.03 * x * np.cos(np.linspace(0, 3, x.shape[1]) + rng.normal()) for x in inputs[1:]]
    moves.insert(0, 0.03 * rng.normal(size=inputs[0].shape))

    def along(density, share, wanted=()):
        points, *arguments = (x + share * move for x, move in zip(inputs, moves, strict=True))
        return density_of(density, points, arguments, wanted)

    near, truth = along(anchored, 1, wrt), along(structure, 1).value
    assert abs(truth - exact.value).max() > 0.05
    assert_allclose(near.value, truth, atol=0.01 if name == "three factors" else 0.002)
    pairs = zip(near.partials, moves, strict=True)
    slope = sum(np.nansum((x * move).reshape(ROWS, -1), axis=1) for x, move in pairs)
    numeric = differences(lambda share: along(anchored, share[0]).value, [1.0], 1e-2)
    assert_allclose(slope, numeric[:, 0], atol=1e-6)


def test_larger_sizes_are_more_accurate_far_from_the_anchor():
    structure, (points, *arguments) = inputs_of(COPULAS["bi-factor"], "plain")
    far = [1.15 * arguments[0], 0.8 * arguments[1]]
    rules = (Anchored.at(structure, points, arguments, (1, 2), size) for size in (0, 2))
    small, large, exact = (density_of(x, points, far, ()).value for x in (*rules, structure))
    assert np.std(large - exact) < np.std(small - exact) / 5


def test_rows_are_anchored_in_chunks(monkeypatch):
    structure, (points, *arguments) = inputs_of(COPULAS["by row"], "gaps")
    monkeypatch.setattr("bayescop.base.anchored._CHUNK", 1)
    anchored, moved = Anchored.at(structure, points, arguments, (1,), 0), [1.03 * arguments[0]]
    found, exact = (density_of(x, points, moved, (1,)) for x in (anchored, structure))
    assert len(anchored.rules) == 2
    assert_allclose(found.value, exact.value, atol=1e-3)
    assert_allclose(found.partials, exact.partials, atol=1e-2)


@pytest.mark.parametrize("spread", [0.03, 0.6])
def test_densities_at_many_draws_mend_the_rows_that_fail(spread):
    structure, (points, *centre) = inputs_of(COPULAS["nested"], "gaps")
    noise = np.exp(spread * np.random.default_rng(1).normal(size=(16, 2)))
    draws = [[a * centre[0], 1 + b * (centre[1] - 1)] for a, b in noise]
    exact = [density_of(structure, points, own, ()).value for own in draws]
    assert_allclose(at_arguments(structure, points, centre, draws)[0], exact, atol=0.02)


def test_the_mean_error_over_many_draws_is_small_though_a_few_are_far_out():
    structure, (points, *centre) = inputs_of(COPULAS["one factor"], "plain")
    points = np.tile(points, (2, 1))
    noise = np.exp(0.15 * np.random.default_rng(1).standard_t(4, 300).clip(-6, 6))
    draws = [[1 + a * (centre[0] - 1)] for a in noise]
    exact = [density_of(structure, points, own, ()).value for own in draws]
    errors = abs(at_arguments(structure, points, centre, draws)[0] - exact)
    assert 1e-6 < errors.mean(axis=0).max() < 0.005


def at_arguments(structure, points, centre, draws):
    """`log_densities`, with each argument as an unknown."""
    centre, *draws = (dict(enumerate(x[0] for x in own)) for own in (centre, *draws))
    return log_densities(structure, points, lambda x: [a[None] for a in x.values()], centre, draws)
