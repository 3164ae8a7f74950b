import pytest

import bayescop as bc
from tests.checks.test_tails import LOADINGS


@pytest.mark.parametrize(
    ("truth", "fault", "call"),
    [
        (bc.Skewed(bc.EllipticalFactorCopula(0.6, nu=5, dim=8), -0.8), "tails are", "Skewed"),
        (bc.Skewed(bc.EllipticalFactorCopula(LOADINGS, nu=5), -0.8), "structure is", "discover"),
    ],
)
def test_following_the_advice_predicts_better(truth, fault, call):
    data, new = truth.rvs((2, 800), random_state=1)
    fit = bc.fit(bc.EllipticalFactorCopula(nu=None), data, "laplace", random_seed=1)
    check = bc.tail_check(fit, replicates=199, random_seed=1)
    assert f"The {fault} at fault" in check.verdict
    assert call in check.next_call
    result = eval(check.next_call, {"bc": bc, "data": data})
    better = getattr(result, "best", result)
    assert better.predictive_logpdf(new).mean() > fit.predictive_logpdf(new).mean()
