"""The vector versions of the elementary and special functions, against mpmath and SciPy."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from bayescop.compiler import elementary, expression, normal, student
from bayescop.compiler.formula import evaluate, evaluate_with_partials

ACCURACIES = np.geomspace(1e-12, 600, 60)
SIGNED = np.r_[-ACCURACIES, ACCURACIES]
FUNCTIONS = [
    (expression.exp, mp.exp, SIGNED),
    (expression.expm1, mp.expm1, SIGNED),
    (expression.log, mp.log, np.geomspace(1e-290, 1e290, 200)),
    (expression.log1p, mp.log1p, np.r_[-ACCURACIES[ACCURACIES < 1], ACCURACIES]),
    (expression.sqrt, mp.sqrt, ACCURACIES),
    (elementary.softplus, lambda x: mp.log1p(mp.exp(x)), SIGNED),
    (elementary.log_softplus, lambda x: mp.log(mp.log1p(mp.exp(x))), SIGNED),
    (elementary.exprel, lambda x: mp.expm1(x) / x, SIGNED),
    (elementary.log1prel, lambda x: mp.log1p(x) / x, ACCURACIES),
    (elementary.asinh, mp.asinh, SIGNED),
]


@pytest.mark.parametrize(("ours", "exact", "x"), FUNCTIONS, ids=[f[0].__name__ for f in FUNCTIONS])
def test_values_and_slopes(ours, exact, x):
    value, slope = evaluate_with_partials(ours, [x], (0,))
    with mp.workdps(60):
        points = [mp.mpf(float(point)) for point in x]
        assert_allclose(value, [float(exact(p)) for p in points], rtol=1e-14)
        slopes = [float(mp.diff(exact, p, h=abs(p) * mp.mpf(10) ** -20)) for p in points]
    assert_allclose(slope, slopes, rtol=1e-11, atol=1e-30)


def test_normal_distribution():
    x = np.linspace(-37, 37, 1001)
    logits = special.log_ndtr(x) - special.log_ndtr(-x)
    assert_allclose(evaluate(normal.normal_logit, x), logits, rtol=1e-13, atol=1e-13)
    assert_allclose(evaluate(normal.normal_score, logits), x, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("nu", [0.5, 1, 2.5, 10, 100, 3000])
def test_student_distribution(nu):
    x = np.r_[-np.geomspace(1e-3, 30, 50), np.geomspace(1e-3, 30, 50)]
    angle, logits = (
        np.arcsinh(x / np.sqrt(nu)),
        np.log(special.stdtr(nu, x) / special.stdtr(nu, -x)),
    )
    assert_allclose(evaluate(student.student_logit, angle, nu), logits, rtol=1e-9, atol=1e-10)
    assert_allclose(evaluate(student.student_angle, logits, nu), angle, rtol=1e-8)


def test_long_and_broadcast_arrays():
    a, b = np.arange(50_001.0)[:, None], np.array([1.0, 2.0, 3.0])
    assert_allclose(evaluate(lambda x, y: x * y + 1, a, b), a * b + 1)


def test_a_formula_cannot_branch():
    with pytest.raises(TypeError, match="cannot branch"):
        evaluate(lambda x: x if x < 0 else -x, 1.0)
