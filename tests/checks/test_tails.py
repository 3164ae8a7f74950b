import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import spearmanr

import bayescop as bc
from bayescop.compat import inference_data

NAMES = ["a", "$b_", r"$\oops$", "<b>d</b>", "e", "f"]
TRUE = bc.FactorCopula(bc.Gumbel(2, rotation=180, dim=6))
DATA = pd.DataFrame(TRUE.rvs(750, random_state=1), columns=NAMES)


def check(link, method="laplace", **options):
    fit = bc.fit(bc.FactorCopula(link), DATA, method, random_seed=1)
    return bc.tail_check(fit, random_seed=1, **{"replicates": 300} | options)


@pytest.fixture(scope="module")
def right():
    return check(bc.Gumbel(rotation=180), groups=list("xxxyyz"))


def test_observed_measures_follow_their_definition(right):
    scores = ((DATA.rank() - 0.5) / len(DATA))[["a", "e"]].to_numpy()
    lower, upper = (
        np.corrcoef((1 - 2 * side[(side < 0.5).all(axis=1)].T) ** 6)[0, 1]
        for side in (scores, 1 - scores)
    )
    observed = right.summary("pair")["observed"]
    expected = [spearmanr(scores).statistic, lower, upper, lower - upper]
    assert_allclose(observed.xs(("a", "e"), level=["first", "second"]), expected)
    assert_allclose(right.summary().loc[("lower", "all"), "observed"], observed["lower"].mean())
    assert right.summary().loc["rho"].index.tolist() == ["all", "x", "y"]


def test_the_true_model_passes_with_its_own_measures(right):
    overall = right.summary().xs("all", level="group")
    assert (overall["p_value"] > 0.02).all()
    expected = [TRUE.spearman_rho()[0, 1], *np.array(TRUE.tail_weighted())[:, 0, 1]]
    assert_allclose(overall["predicted"][:3], expected, atol=0.03)


@pytest.mark.parametrize(("link", "method"), [(bc.Frank(), "mpl"), (bc.Gaussian(), "laplace")])
def test_light_tails_are_rejected(link, method):
    result = check(link, method)
    assert not result.passed
    assert "understates the lower tail" in result.verdict
    assert "Gumbel(rotation=180) or BB1()" in result.verdict
    row = result.summary().loc[("lower", "all")]
    assert row["observed"] > row["97.5%"]
    assert row["p_value"] < 0.01


def test_the_same_seed_gives_the_same_check():
    pd.testing.assert_frame_equal(*(check(bc.Frank(), replicates=5).summary() for _ in range(2)))


def test_names_stay_text_in_the_figure(right):
    axes = right.plot()
    axes[0].figure.canvas.draw()
    assert [label.get_text() for label in axes[0].get_yticklabels()] == ["all", "x", "y", *NAMES]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [1, 2]}, "2 entries for 6 columns"),
        ({"groups": ["all"] * 6}, "stands for all pairs"),
        ({"replicates": 1}, "at least 2"),
        ({"power": 0}, "power must be positive"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        check(bc.Frank(), **options)


def test_exceedances_and_differences_follow_their_definitions(right):
    high = (DATA.rank() - 0.5) / len(DATA) > 0.9
    pairs = (high.T.astype(float) @ high).to_numpy()[np.triu_indices(6, 1)].mean() / len(DATA)
    curve = right.exceedances().xs(("upper", 0.1), level=["tail", "q"])
    assert_allclose(curve["observed"], [pairs, (high.sum(axis=1) > 3).mean()])
    assert_allclose(curve.loc["pair", "predicted"], TRUE.sf([0.9, 0.9, 0, 0, 0, 0]), rtol=0.12)
    lower = right.summary("pair").xs("lower")
    gaps = lower["observed"] - lower["predicted"]
    assert_allclose(right.differences().loc["lower"][:2], [gaps.mean(), gaps.abs().mean()])


def test_the_verdict_names_the_fault_and_the_mend(right):
    assert right.passed
    assert right.verdict.startswith("The model fits")
    assert "overstates the upper tail" in check(bc.Gumbel()).verdict
    assert "at least 99 replicates" in check(bc.Frank(), replicates=20).verdict


@pytest.mark.slow
def test_a_missing_factor_is_told_from_a_wrong_tail():
    u = bc.BiFactorCopula(bc.Frank(5), bc.Frank(3), [0, 0, 0, 1, 1, 1, 2, 2, 2]).rvs(500, 1)
    result = bc.tail_check(bc.fit(bc.FactorCopula(bc.Frank()), u, "mpl"), random_seed=1)
    assert "differs between pairs" in result.verdict
    assert "The structure is at fault" in result.verdict
    assert result.next_call == "bc.discover(data)"
    misplaced = bc.NestedFactorCopula(bc.Frank(), bc.Frank(5), [0, 1, 2] * 3)
    fit = bc.fit(misplaced, u, "laplace", priors={"between_tau": pm.Beta.dist(9, 9)}, random_seed=1)
    assert "wrong groups" in bc.tail_check(fit, replicates=99, random_seed=1).verdict


def test_a_users_model_is_checked_with_parameters_that_vary_by_row():
    late = np.arange(600)[:, None] >= 300
    u = bc.FactorCopula(bc.Gumbel(tau=0.1 + 0.7 * late, dim=4)).rvs(random_state=1)
    with pm.Model(coords={"row": range(600), "site": list("wxyz")}) as model:
        rise, _ = pm.Uniform("rise", 0, 0.9), pm.Normal("unrelated")
        copula = bc.FactorCopula(bc.Gumbel(tau=0.1 + rise * late))
        bc.Copula("u", copula, observed=pm.Data("data", u), dims=("row", "site"))

    def draws(**values):
        arrays = {name: (("chain", "draw"), np.full((2, 5), x)) for name, x in values.items()}
        return inference_data({"posterior": xr.Dataset(arrays)})

    true, false = (
        bc.tail_check(model, idata=draws(rise=x), replicates=200, random_seed=1) for x in (0.7, 0.3)
    )
    assert (true.passed, false.passed) == (True, False)
    assert true.summary("variable").loc["rho"].index.tolist() == list("wxyz")
    with pytest.raises(ValueError, match="no draws of rise"):
        bc.tail_check(model, idata=draws(other=1.0))
    with pytest.raises(TypeError, match=r"tail_check\(model, idata=idata\)"):
        bc.tail_check(model)


def test_a_check_of_nearly_empty_tails_says_that_it_is_weak():
    fit = bc.fit(bc.Frank(), bc.Frank(5).rvs(500, random_state=1), "mpl")
    assert "only 5 rows" in bc.tail_check(fit, p=0.01, replicates=200, random_seed=1).verdict


LOADINGS = np.c_[np.full(8, 0.6), np.repeat([0.7, 0], [2, 6])]


def test_the_risk_of_the_data_against_its_replicates():
    x = stats.norm.ppf(bc.FactorCopula(bc.Clayton(2, dim=4)).rvs(2000, random_state=1))
    weights = [0.4, 0.3, 0.2, 0.1]
    p_values = []
    for link in bc.Clayton(), bc.Frank():
        fit = bc.fit(bc.FactorCopula(link), x, "mpl")
        table = bc.tail_check(fit, replicates=199, weights=weights, random_seed=1).risk()
        assert_allclose(table.loc[("CTE", 0.05), "observed"], np.sort(x @ weights)[:100].mean())
        p_values.append(table.loc[("CTE", 0.01), "p_value"])
    assert p_values[0] > 0.05 > p_values[1]


def test_the_verdict_counts_crashes_that_no_pair_shows():
    u = bc.EllipticalFactorCopula(0.3, dim=20).rvs(1500, random_state=1)
    rng = np.random.default_rng(1)
    u[:6] = np.where(rng.random((6, 20)) < 0.7, 0.05 * rng.random((6, 20)), u[:6])
    fit = bc.fit(bc.EllipticalFactorCopula(), rng.permutation(u), "mpl")
    count = ((fit.u < 0.05).sum(axis=1) > 10).sum()
    verdict = bc.tail_check(fit, replicates=300, random_seed=1).verdict
    assert "understates joint lower extremes" in verdict
    assert f"lower 5% in {count} rows" in verdict
