"""How families are made, and what they refuse."""

import copy
import pickle

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayescop as bc


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda: bc.Gumbel(0.5),
            ValueError,
            r"theta must lie in \[1, inf\), but has the value 0.5",
        ),
        (lambda: bc.Gumbel(np.nan), ValueError, "theta must lie in"),
        (lambda: bc.Gaussian([0.5, 1]), ValueError, r"rho must lie in \(-1, 1\)"),
        (lambda: bc.StudentT(0.5, 0), ValueError, "nu must lie in"),
        (lambda: bc.Gumbel("2"), TypeError, "theta must be numbers"),
        (lambda: bc.Gumbel([]), ValueError, "theta is empty"),
        (lambda: bc.Gumbel([[1, 2], [3]]), ValueError, "different lengths"),
        (lambda: bc.Gumbel(2, tau=0.5), ValueError, "either theta or tau"),
        (lambda: bc.Gumbel(tau=-0.5), ValueError, "rotation=90 or 270"),
        (lambda: bc.Gumbel(tau=0.5, rotation=90), ValueError, r"tau must lie in \(-1, 0\]"),
        (lambda: bc.Gumbel(rotation=45), ValueError, "0, 90, 180 or 270"),
        (lambda: bc.Gumbel(dim=1), ValueError, "dim must be at least 2"),
        (lambda: bc.Gumbel().logpdf([0.5, 0.5]), ValueError, "no value for theta"),
        (lambda: bc.Gumbel(pt.dscalar()).rvs(1), TypeError, "PyTensor parameters"),
        (
            lambda: bc.Gumbel(2).logpdf([0.5, 1]),
            ValueError,
            r"Column 1 has values outside \(0, 1\)",
        ),
        (lambda: bc.Gumbel(2).cdf([0.5, 1.5]), ValueError, r"outside \[0, 1\]"),
        (lambda: bc.Gumbel(2).logpdf(0.5), ValueError, "one value per variable"),
        (lambda: bc.Gumbel([2, 3]).logpdf(np.full((3, 2), 0.5)), ValueError, "do not match"),
        (lambda: bc.Gumbel(2).rvs(-1), ValueError, "size must be at least 0"),
        (lambda: bc.Gumbel(2).rvs(2.5), TypeError, "whole number"),
        (lambda: bc.Gumbel(2).tail_weighted(p=0.7), ValueError, "must be in"),
        (lambda: bc.Gumbel(2).conditional_cdf(0.5, 0), ValueError, "v must lie in"),
        (lambda: bc.BB1(1, 2, dim=3).rvs(1), ValueError, "bivariate"),
    ],
)
def test_bad_input_names_its_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_a_copula_is_immutable():
    theta = np.array([2.0, 3.0])
    copula = bc.Gumbel(theta)
    theta[0] = 9
    assert_array_equal(copula.theta, [2, 3])
    with pytest.raises(AttributeError, match="immutable"):
        copula.theta = 4
    with pytest.raises(ValueError, match="read-only"):
        copula.theta[0] = 4


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_copies_behave_alike(clone):
    copula = bc.FactorCopula([bc.BB1(1, 2, rotation=180), bc.Frank(3)])
    assert_array_equal(clone(copula).rvs(3, random_state=1), copula.rvs(3, random_state=1))


def test_parameters_broadcast_against_rows():
    thetas, u = [1.5, 2, 4], np.array([[0.2, 0.3], [0.5, 0.9], [0.7, 0.6]])
    copula = bc.Gumbel(thetas)
    for method in "logpdf", "cdf":
        singly = [getattr(bc.Gumbel(t), method)(row) for t, row in zip(thetas, u, strict=True)]
        assert_allclose(getattr(copula, method)(u), singly)
    assert_allclose(copula.kendall_tau()[:, 0, 1], 1 - 1 / np.array(thetas))
    assert copula.rvs().shape == (3, 2)
    assert copula.rvs((5, 3)).shape == (5, 3, 2)


def test_no_rows_give_no_values():
    for copula in bc.Gumbel(2), bc.FactorCopula(bc.Gumbel([2, 3])):
        assert copula.logpdf(copula.rvs(0)).shape == copula.cdf(np.empty((0, 2))).shape == (0,)
