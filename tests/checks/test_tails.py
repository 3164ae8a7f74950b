import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import spearmanr

import bayescop as bc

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
    row = check(link, method).summary().loc[("lower", "all")]
    assert row["observed"] > row["97.5%"]
    assert row["p_value"] < 0.01


def test_the_same_seed_gives_the_same_check():
    pd.testing.assert_frame_equal(*(check(bc.Frank(), replicates=5).summary() for _ in range(2)))


def test_names_stay_text_in_the_figure(right):
    axes = right.plot()
    axes[0].figure.canvas.draw()
    assert [label.get_text() for label in axes[0].get_yticklabels()] == ["all", "x", "y", *NAMES]
    plt.close(axes[0].figure)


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
