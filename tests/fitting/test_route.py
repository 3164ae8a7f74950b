"""A fit says what it does, keeps that, and can be stopped."""

import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayescop as bc
from bayescop import progress

MODEL = bc.FactorCopula(bc.Gumbel())
U = bc.FactorCopula(bc.Gumbel(tau=0.5, dim=5)).rvs(400, random_state=1)


def test_the_route_is_logged_printed_and_saved(caplog, tmp_path):
    with caplog.at_level(logging.INFO, "bayescop"):
        fit = bc.fit(MODEL, U, "laplace", random_seed=1)
    assert fit.route["step"].tolist() == ["Mode", "Other peaks", "Normal curve"]
    assert caplog.messages == fit.route.agg(": ".join, axis=1).tolist()
    assert "Mode > Other peaks > Normal curve" in repr(fit)
    assert "Normal curve" in fit._repr_html_()
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(bc.load(tmp_path / "fit.nc").route, fit.route)


@pytest.mark.parametrize("shown", [True, False])
def test_any_slow_step_shows_itself(shown, monkeypatch, capsys):
    names = set()
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress.tqdm, "update", lambda bar, _: names.add(getattr(bar, "desc", "")))
    bc.fit(MODEL, U, "mpl", progressbar=shown)
    assert names >= {"Margins", "Mode"}
    assert bool(capsys.readouterr().err) == shown


def interrupt_at(monkeypatch, step, count):
    def update(bar, new=1):
        bar.n += new
        if getattr(bar, "desc", "") == step and bar.n > count:
            bar.desc = ""
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.tqdm, "update", update)


@pytest.mark.filterwarnings("ignore:.*(effective sample|R-hat)")
@pytest.mark.parametrize(
    ("step", "options"),
    [
        ("NUTS on the surface", {"cores": 1}),
        pytest.param("NUTS on the surface", {"cores": 2}, marks=pytest.mark.slow),
        (
            "Split HMC on few fixed nodes",
            {"budget": bc.Budget(most_mended_sd=1e-9, most_rounds=1, step_seconds=1)},
        ),
    ],
)
def test_an_interrupt_keeps_the_draws_so_far(step, options, monkeypatch):
    expected = bc.fit(MODEL, U, "mpl").params["tau"]
    interrupt_at(monkeypatch, step, 1000)
    with pytest.warns(bc.FitWarning, match="was interrupted"):
        fit = bc.fit(MODEL, U, draws=200_000, random_seed=1, **options)
    assert 200 < fit.idata.posterior["tau"][..., 0].size < 200_000
    assert_allclose(fit.params["tau"], expected, atol=0.015)


def test_an_interrupt_before_any_draws_is_passed_on(monkeypatch):
    interrupt_at(monkeypatch, "Response surface", -1)
    with pytest.raises(KeyboardInterrupt):
        bc.fit(MODEL, U)


@pytest.mark.parametrize("method", ["mpl", "laplace"])
@pytest.mark.filterwarnings("ignore::bayescop.FitWarning")
def test_of_two_pairs_one_factor_takes_the_likelier_from_any_start(method):
    """The correlations lead to the first pair, but the second's tails suit the links."""
    pairs = bc.Clayton(tau=0.66).rvs(150, 1), bc.Gumbel(tau=0.6).rvs(150, 2)
    fit = bc.fit(MODEL, np.hstack(pairs), method, random_seed=1)
    each = [bc.fit(bc.Gumbel(), pair, "mpl").loglik for pair in pairs]
    assert each[1] > each[0] + 5
    assert fit.loglik > each[0] + 3


def test_a_limit_on_discover_holds_within_a_step_and_for_the_posterior(monkeypatch):
    ticks = iter(range(10**9))
    monkeypatch.setattr("time.monotonic", lambda: next(ticks))
    found = bc.discover(U, seconds=150, random_seed=1)
    assert next(ticks) < 160
    monkeypatch.undo()
    assert not found.finished
    assert found.best.method == "laplace"
