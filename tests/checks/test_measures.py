"""Tables 1 and 3 are those of Krupskii and Joe (2015).

Their captions give Spearman's rho, but they were computed at round values of Kendall's tau: 0.5 in
Table 1, and those below in Table 3. Two semi-correlations of Table 1, printed as 0.45 and 0.34,
are replaced here by the values that pyvinecopulib's density gives.
"""

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri

import bayescop as bc
from bayescop.base.measures import read_weight

MEASURES = bc.conditional_spearman, bc.semi_correlations, bc.tail_weighted
TABLE_1 = [
    (bc.Gaussian(tau=0.5), [0.40, 0.40, 0.47, 0.47, 0.46, 0.46]),
    (bc.StudentT(tau=0.5, nu=4), [0.48, 0.48, 0.58, 0.58, 0.59, 0.59]),
    (bc.BB1(0.546, 1.572), [0.47, 0.44, 0.58, 0.54, 0.60, 0.56]),
    (bc.BB1(0.150, 1.859), [0.37, 0.52, 0.4385, 0.64, 0.43, 0.66]),
    (bc.BB1(1.388, 1.180), [0.59, 0.27, 0.71, 0.3250, 0.76, 0.31]),
    (bc.Gumbel(2), [0.32, 0.55, 0.36, 0.67, 0.33, 0.70]),
    (bc.Frank(5.736), [0.35, 0.35, 0.32, 0.32, 0.26, 0.26]),
]
TABLE_3 = {
    0.0: [0.00, 0.00, 0.00, 0.00, 0.00, 0.00],
    0.2: [0.13, 0.11, 0.10, 0.36, 0.37, 0.38],
    0.4: [0.33, 0.30, 0.27, 0.59, 0.59, 0.59],
    0.6: [0.61, 0.57, 0.54, 0.80, 0.79, 0.79],
    0.8: [0.89, 0.87, 0.85, 0.95, 0.95, 0.95],
    1.0: [1.00, 1.00, 1.00, 1.00, 1.00, 1.00],
}


def row_of(source):
    return [tail.iloc[0, -1] for measure in MEASURES for tail in measure(source)]


@pytest.mark.parametrize(("copula", "printed"), TABLE_1, ids=lambda x: str(x)[:25])
def test_table_1(copula, printed):
    assert_allclose(row_of(copula), printed, atol=0.01)
    assert_allclose(row_of(copula.rvs(200_000, random_state=1)), row_of(copula), atol=0.012)


@pytest.mark.parametrize(("theta", "delta", "side"), [(0.150, 1.859, -1), (1.388, 1.180, 1)])
def test_the_misprinted_semi_correlations(theta, delta, side):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    z = np.reshape(np.meshgrid(*[3 * (nodes + 1)] * 2), (2, -1))
    other = pv.Bicop(family=pv.BicopFamily.bb1, parameters=np.array([[theta], [delta]]))
    masses = (
        other.pdf(ndtr(side * z.T)) * np.exp(-(z * z).sum(axis=0) / 2) * np.kron(weights, weights)
    )
    covariance, ours = np.cov(z, aweights=masses), bc.semi_correlations(bc.BB1(theta, delta))
    assert_allclose(ours[side > 0].iloc[0, 1], covariance[0, 1] / covariance[0, 0], atol=1e-5)


@pytest.mark.parametrize("tau", TABLE_3)
def test_table_3(tau):
    copulas = [bc.Comonotone()] * 2
    if tau < 1:
        copulas = bc.Gaussian(tau=tau), bc.Gumbel(tau=tau, rotation=180)
    found = [bc.tail_weighted(c, p=p).lower.iloc[0, 1] for c in copulas for p in (0.5, 0.4, 0.3)]
    assert_allclose(found, TABLE_3[tau], atol=0.006)


def test_the_gaussian_semi_correlation_has_its_closed_form():
    """Joe (2014), equation 2.59."""
    rho = 0.6
    mass, root = 0.25 + np.arcsin(rho) / (2 * np.pi), np.sqrt(1 - rho**2) / (2 * np.pi)
    mean = (1 + rho) / (2 * mass * np.sqrt(2 * np.pi))
    expected = (rho + root / mass - mean**2) / (1 + rho * root / mass - mean**2)
    assert_allclose(bc.semi_correlations(bc.Gaussian(rho)).lower.iloc[0, 1], expected, atol=1e-6)


@pytest.mark.parametrize(
    "copula",
    [
        bc.FactorCopula(bc.BB1(0.5, [1.5, 2, 2.5])),
        bc.NestedFactorCopula(bc.Gumbel(2), bc.Gumbel(3), [0, 0, 1, 1]),
    ],
)
def test_structures_agree_with_their_samples(copula):
    assert_allclose(row_of(copula.rvs(200_000, random_state=1)), row_of(copula), atol=0.012)


@given(st.integers(0, 99), st.floats(0.2, 0.5))
def test_any_weight_follows_the_definition_with_labels(seed, p):
    data = pd.DataFrame(bc.Gumbel(2, dim=3).rvs(200, seed).round(2), columns=list("abc"))
    scores = ((data.rank() - 0.5) / 200)[["a", "c"]].to_numpy()
    inside = scores[(scores < p).all(axis=1)]
    lower, upper = bc.tail_weighted(data, p=p, weight=np.expm1)
    assert_allclose(lower.loc["a", "c"], np.corrcoef(np.expm1(1 - inside.T / p))[0, 1])
    assert_allclose(bc.tail_weighted(-data, p=p, weight=np.expm1).lower, upper)
    normal = ndtri(scores[(scores < 0.5).all(axis=1)])
    assert_allclose(bc.semi_correlations(data).lower.loc["c", "a"], np.corrcoef(normal.T)[0, 1])


def test_a_fit_gives_its_models_values_under_its_names():
    fit = bc.fit(bc.Gumbel(), pd.DataFrame(bc.Gumbel(2).rvs(99, 1), columns=["x", "y"]), "mpl")
    assert bc.tail_weighted(fit).upper.loc["x", "y"] == fit.copula.tail_weighted().upper[0, 1]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"p": 0.7}, ValueError, "share of each margin"),
        ({"weight": lambda x: -x}, ValueError, "must rise"),
        ({"weight": lambda x: 1}, ValueError, "for each entry"),
        ({"power": np.sqrt}, TypeError, "weight a function"),
    ],
)
def test_bad_input_names_its_cause(options, error, message):
    with pytest.raises(error, match=message):
        bc.tail_weighted(np.eye(9), **options)


@pytest.mark.parametrize(
    ("copula", "printed"), [(bc.Gaussian(0), 0.10), (bc.Gumbel(tau=0.6, rotation=180), 0.05)]
)
def test_the_standard_errors_of_table_3(copula, printed):
    samples = copula.rvs((12, 400), random_state=1)
    errors = [bc.tail_weighted_stderr(u, replicates=60).lower.loc[0, 1] for u in samples]
    np.testing.assert_allclose(np.mean(errors), printed, atol=0.015)


@pytest.mark.parametrize("power", [0.5, 1, 2, 3, 6, 7.0, 6.5, 13])
def test_a_power_is_the_weight_function_of_that_power(power):
    x = np.linspace(0, 1, 20)
    assert_allclose(read_weight(power, 0.5)(x), x**power)
