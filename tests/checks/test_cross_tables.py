"""Pairs' cross-tables against their replicates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayescop as bc

U = bc.FactorCopula(bc.Gaussian(0.75, dim=5)).rvs(1000, random_state=1)
TABLE = pd.DataFrame(
    {
        "grade": pd.cut(U[:, 0], [0, 0.2, 0.6, 1], labels=["low", "$mid$", "high"]),
        "yes": U[:, 1] > 0.7,
        "stars": np.ceil(5 * U[:, 2]),
        "x": U[:, 3],
        "y": U[:, 4],
    }
)


def check_of(table, replicates=300):
    fit = bc.fit(bc.FactorCopula(bc.Gaussian()), table, "mpl")
    return fit, bc.tail_check(fit, replicates=replicates, random_seed=1)


def test_a_table_has_the_datas_counts_and_the_models_probabilities():
    fit, check = check_of(TABLE)
    assert check.passed
    assert len(check.cross_tables()) == 9
    cells = check.cross_table("grade", "yes")
    assert cells.index.unique("grade").tolist() == ["low", "$mid$", "high"]
    assert_allclose(cells["observed"], pd.crosstab(TABLE["grade"], TABLE["yes"]).stack(), atol=1e-3)
    rho = fit.params["rho"].values[:2].prod()
    cuts = stats.norm.ppf([(TABLE["grade"] == "low").mean(), 1 - TABLE["yes"].mean()])
    expected = 1000 * stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(cuts)
    assert_allclose(cells["predicted"].iloc[0], expected, atol=1)
    assert_allclose(check.cross_table("x", "yes")["observed"].groupby("x").sum(), 250, atol=1e-3)
    assert check.summary("variable").loc[("lower", "yes")].isna().all()
    with pytest.raises(ValueError, match="Neither 'x' nor 'y'"):
        check.cross_table("x", "y")


def test_a_pattern_without_correlation_fails_and_is_named():
    """Yes at either end of x."""
    rng = np.random.default_rng(1)
    ends = abs(TABLE["x"] - 0.5) + 0.2 * rng.standard_normal(1000) > 0.25
    _, check = check_of(TABLE.assign(ends=ends))
    assert not check.passed
    assert "misses the pairs' cross-tables, most of all for 'x' with 'ends'" in check.verdict
    assert check.cross_tables()["z"].idxmax() == ("x", "ends")
    overview, detail = bc.plots.cross_tables(check)
    overview.figure.canvas.draw()
    assert (detail.get_ylabel(), detail.get_xlabel()) == ("x", "ends")
    assert len(detail.texts) == 8


def test_continuous_columns_have_none():
    with pytest.raises(ValueError, match="ordinal or a nominal margin"):
        check_of(U, 20)[1].cross_tables()


@pytest.mark.slow
def test_true_models_of_yes_and_no_are_seldom_doubted():
    truth = bc.FactorCopula(bc.Gaussian(0.7, dim=6))
    p_values = [check_of(truth.rvs(300, seed) > 0.6, 99)[1].p_value for seed in range(20)]
    assert np.sum(np.array(p_values) <= 0.05) <= 2
