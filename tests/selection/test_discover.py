"""The search finds what was simulated, and keeps its best when it is stopped."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescop as bc
from bayescop.selection.discovery.gaussian import free_loglik, gaussian_loglik
from bayescop.selection.discovery.trials import Trials

LABELS = np.array([0, 1, 2] * 4)
LOADINGS = np.c_[np.full(12, 0.55), 0.6 * np.eye(3)[LABELS]]
NAMES = [f"<b>${k}$" for k in range(12)]
GROUPED = pd.DataFrame(bc.EllipticalFactorCopula(LOADINGS, nu=5).rvs(500, 1), columns=NAMES)


@pytest.fixture(scope="module")
def found():
    return bc.discover(GROUPED, random_seed=1, progressbar=False)


def test_groups_in_any_order_are_found(found):
    assert found.finished
    assert list(found.groups) == NAMES
    assert list(found.groups.values()) == (LABELS + 1).tolist()
    assert found.name.startswith("t, ")
    assert found.check.passed
    assert abs(found.best.params["nu"] - 5) < 3 * found.best.stderr["nu"]


def test_the_rivals_are_ranked_and_can_be_fitted(found):
    table = found.summary()
    assert table["criterion"].is_monotonic_increasing
    assert table.index[table["chosen"]].tolist() == [found.name]
    again = bc.fit(found.rivals["t, 1 factor"], GROUPED, "mpl")
    assert again.loglik == pytest.approx(table.loc["t, 1 factor", "loglik"], abs=0.5)


def test_names_stay_text(found):
    axes = found.plot()
    axes[0].figure.canvas.draw()
    assert not any(label.get_parse_math() for label in axes[0].get_xticklabels())
    assert "<b>$" not in found._repr_html_()


@pytest.mark.slow
def test_one_factor_is_left_at_that():
    u = bc.FactorCopula(bc.Gumbel(tau=np.linspace(0.3, 0.6, 8))).rvs(600, 2)
    found = bc.discover(u, random_seed=1, progressbar=False)
    assert found.name == "Gumbel() links, 1 factor"
    assert set(found.groups.values()) == {1}
    again = bc.discover(u, random_seed=1, progressbar=False)
    assert again.best.summary().equals(found.best.summary())


@pytest.mark.slow
def test_a_wrong_member_of_given_groups_is_moved():
    given = dict(zip(NAMES, np.array(["a", "b", "c"])[LABELS].tolist(), strict=True))
    found = bc.discover(GROUPED, groups=given | {NAMES[0]: "b"}, random_seed=1, progressbar=False)
    assert found.groups == given


def test_a_budget_leaves_the_first_model():
    found = bc.discover(GROUPED, seconds=1e-9, random_seed=1, progressbar=False)
    assert not found.finished
    assert list(found.rivals) == ["Gaussian, 1 factor"]
    assert "stopped early" in repr(found)


@pytest.mark.slow
def test_an_interrupt_keeps_the_best_so_far(monkeypatch):
    attempt = Trials.attempt

    def interrupt_the_third(trials, *model):
        if len(trials.done) == 2:
            raise KeyboardInterrupt
        return attempt(trials, *model)

    monkeypatch.setattr(Trials, "attempt", interrupt_the_third)
    found = bc.discover(GROUPED, random_seed=1, progressbar=False)
    assert not found.finished
    assert found.name == "Gaussian, 1 factor"
    assert found.best.method == "laplace"


@pytest.mark.slow
def test_grades_and_gaps():
    u = bc.FactorCopula(bc.Clayton(2, dim=5)).rvs(600, 3)
    u[:, :2] = np.ceil(4 * u[:, :2])
    u[::7, 3] = np.nan
    found = bc.discover(u, ["ordinal"] * 2 + ["ranks"] * 3, random_seed=1, progressbar=False)
    assert found.name == "Clayton() links, 1 factor"


@pytest.mark.slow
def test_dated_rows_may_get_moving_loadings():
    u = bc.Dynamic(bc.EllipticalFactorCopula(0.7, nu=6, dim=8), 0.08, 0.95).rvs(1500, 1)
    dated = pd.DataFrame(u, pd.bdate_range("2010", periods=len(u)))
    assert bc.discover(dated, random_seed=1, progressbar=False).name == "dynamic t, 1 factor"


def test_the_screen_is_the_gaussian_likelihood():
    """It is exact where the normal scores have means of 0 and mean squares of 1."""
    z = stats.zscore(stats.norm.ppf(GROUPED))
    observed, implied = np.corrcoef(z.T), LOADINGS @ LOADINGS.T
    exact = bc.EllipticalFactorCopula(LOADINGS).logpdf(stats.norm.cdf(z)).sum()
    assert gaussian_loglik(observed, implied, len(z)) == pytest.approx(exact)
    assert exact < free_loglik(observed, 3, len(z)) < gaussian_loglik(observed, observed, len(z))


@pytest.mark.parametrize(
    ("options", "words"), [({"seconds": -1}, "seconds"), ({"groups": [1, 2]}, "groups")]
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        bc.discover(GROUPED, **options)
