"""The risk of any position and of given margins, against closed forms and Vasicek's integral."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr, ndtri

import bayescop as bc

NORMAL = {"a": stats.norm(0.01, 0.1), "b": stats.norm(0.01, 0.1)}


def of_normals(**options):
    return bc.risk(bc.Gaussian(0.5), margins=NORMAL, random_seed=1, **options)


def test_a_call_option_has_bacheliers_mean():
    table = of_normals().of(lambda x: (x["a"] - x["b"]).clip(lower=0), levels=0.95)
    expected = 0.1 * np.array([ndtri(0.95), stats.norm.pdf(ndtri(0.95)) / 0.05, stats.norm.pdf(0)])
    assert_allclose(table["estimate"], expected, rtol=0.015)
    assert table.index.get_level_values("measure").tolist() == ["VaR", "CTE", "mean"]
    assert table["5%"].equals(table["estimate"])


def test_returns_compound_on_request():
    def mean(returns):
        return of_normals(horizon=5, returns=returns).of(lambda x: x["a"]).loc["mean", "estimate"]

    expected = [0.05, 1.01**5 - 1, np.expm1(0.05 + 0.025)]
    assert_allclose(np.ravel([mean(x) for x in (None, "simple", "log")]), expected, atol=0.002)
    chance = of_normals(returns="log").exceedance(above={"a": 0.2}, scale="data")
    assert_allclose(chance["estimate"], NORMAL["a"].sf(np.log(1.2)), rtol=0.05)


def test_contributions_under_stress_add_up_and_are_named():
    risk, stress = of_normals(), {"given_below": {"a": 0.1}}
    shares = risk.contributions(level=0.05, **stress)
    table = risk.portfolio(levels=0.05, **stress)
    assert_allclose(shares["estimate"].sum(), table.loc[("CTE", 0.05), "estimate"])
    words = "0.5 of each of 2 columns in one row, given a at most its 0.1 quantile"
    assert repr(table.round(2)).splitlines()[0] == words
    assert shares.attrs["caption"].endswith(words)
    assert "..." not in repr(table)


def test_a_name_in_a_caption_stays_text():
    risk = bc.risk(bc.Gaussian(0.5), margins={"<b>": stats.norm(), "y": stats.norm()})
    assert "1 &lt;b&gt; in one row" in risk.portfolio({"<b>": 1}, 0.1)._repr_html_()
    assert repr(risk.return_period({"y": 0.9}, 1)).startswith("y above its 0.9 quantile")


@pytest.mark.parametrize(
    "copula", [bc.FactorCopula(bc.Gaussian(0.45)), bc.EllipticalFactorCopula(0.45)], ids=repr
)
def test_a_book_of_loans_has_vasiceks_loss(copula):
    obligors, level = 100, 0.999
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    chances = ndtr((ndtri(0.02) + 0.45 * z) / np.sqrt(1 - 0.45**2))
    losses = np.arange(obligors + 1)
    masses = stats.binom.pmf(losses[:, None], obligors, chances) @ weights / weights.sum()
    quantile = np.searchsorted(masses.cumsum(), level)
    expected = quantile + masses @ np.maximum(losses - quantile, 0) / (1 - level)
    risk = bc.risk(copula, margins=[stats.bernoulli(0.02)] * obligors, random_seed=1)
    table = risk.portfolio(1, level)
    assert abs(table["estimate"].iloc[0] - quantile) < 1  # It counts whole loans.
    assert_allclose(table["estimate"].iloc[1], expected, rtol=0.025)
    assert table["mc_error"].max() < 0.01 * expected


def test_a_tail_that_the_factor_does_not_drive_is_right_too():
    risk = bc.risk(bc.FactorCopula(bc.Gaussian(0.8)), margins=[stats.norm()] * 3, random_seed=1)
    found = risk.portfolio([1, -1, 0], 0.001).loc[("VaR", 0.001), "estimate"]
    assert_allclose(found, ndtri(0.001) * np.sqrt(0.72), rtol=0.02)


def test_known_margins_are_fitted_scored_and_saved(tmp_path):
    margins = {"size": stats.gamma(2, scale=3), "count": stats.poisson(2)}
    u = bc.Frank(6).rvs(800, random_state=1)
    data = pd.DataFrame({name: x.ppf(u[:, j]) for j, (name, x) in enumerate(margins.items())})
    fit = bc.fit(bc.Frank(), data, "mpl", margins)
    assert abs(fit.params["theta"] - 6) < 3 * fit.stderr["theta"]
    copula, whole = (
        fit.predictive_logpdf(data[:5], random_seed=1, scale=x) for x in ("copula", "data")
    )
    assert_allclose(whole - copula, margins["size"].logpdf(data["size"][:5]))
    fit.save(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc").simulate(20, 1).equals(fit.simulate(20, 1))
    with pytest.raises(ValueError, match=r"'count' has the value 0\.5"):
        bc.fit(bc.Frank(), data.replace({"count": {0: 0.5}}), "mpl", margins)
    with pytest.warns(bc.FitWarning, match="'size' is far from its given"):
        bc.fit(bc.Frank(), data, "mpl", {"size": stats.gamma(2)})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: of_normals().of(lambda x: x.sum()), "axis=1"),
        (lambda: of_normals().of(lambda x: x["a"].where(x["a"] > 0)), "no finite number"),
        (lambda: bc.risk(bc.Gumbel(2), margins=[stats.norm] * 2), "frozen distributions"),
        (lambda: bc.risk(bc.Gumbel(2), margins=stats.norm([0, 1])), "single valid numbers"),
        (lambda: bc.risk(bc.Gumbel(), margins=NORMAL), "has no value for"),
    ],
)
def test_bad_questions_are_refused(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_backtest_over_several_rows_forecasts_their_total():
    returns = pd.DataFrame(NORMAL["a"].ppf(bc.Gaussian(0.5).rvs(1022, 1)), columns=list(NORMAL))
    fit = bc.fit(bc.Gaussian(), returns[:1000], "mpl", NORMAL)
    test = bc.backtest(fit, returns[1000:], levels=0.05, horizon=4, random_seed=1)
    assert test.forecasts.index.tolist() == [1003, 1007, 1011, 1015, 1019]
    assert_allclose(test.forecasts["outcome"].iloc[0], returns[1000:1004].sum().mean())
    assert_allclose(test.forecasts["VaR", 0.05], 0.04 + ndtri(0.05) * 0.2 * 0.75**0.5, rtol=0.1)
    assert test.summary().loc[0.05, "expected"] == 0.25


def test_rows_of_opposite_dependence_are_not_taken_for_one():
    both = bc.Frank(np.array([6.0, -6.0]))
    chance = bc.risk(both, random_seed=1).exceedance(above=0.9)["estimate"]
    assert_allclose(chance, both.sf([0.9, 0.9]).mean())


def test_all_of_many_rows_are_simulated():
    """Only the last of them, beyond those of one simulation, are strongly dependent."""
    rhos = np.where(np.arange(20_000) < 19_000, -0.99, 0.99)
    risk = bc.risk(bc.Gaussian(rhos), margins=stats.norm(), random_seed=1)
    table = risk.of(lambda x: (x[0] + x[1]) ** 2, simulations=1000).loc["mean"].iloc[0]
    assert abs(table["estimate"] - np.mean(2 + 2 * rhos)) < 3 * table["mc_error"]


def test_returns_are_simple_in_every_answer_and_never_per_cent():
    level = of_normals(returns="log").return_level(100, 1)["estimate"]
    assert_allclose(level, np.expm1(NORMAL["a"].ppf(0.99)))
    fit = bc.fit(bc.Gaussian(), ndtri(bc.Gaussian(0.5).rvs(200, 1)), "mpl")
    with pytest.raises(ValueError, match="per cent"):
        bc.risk(fit, 5, returns="simple")


def test_a_known_margin_takes_a_far_value_and_warns_of_a_heavy_tail():
    z = ndtri(bc.Gaussian(0.5).rvs(300, 1))
    z[0] = 9, 4
    high, low = (bc.fit(bc.Gaussian(), side * z, "mpl", stats.norm()) for side in (1, -1))
    assert_allclose(high.params["rho"], low.params["rho"], atol=0.02)
    with pytest.warns(bc.FitWarning, match="CTE is unstable"):
        bc.risk(bc.Gumbel(2), margins=stats.pareto(0.8)).portfolio(levels=0.9)
