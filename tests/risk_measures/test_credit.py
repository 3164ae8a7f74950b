"""Counts of defaults and the loss of a book, against Vasicek's integral."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import bayescop as bc
from bayescop.estimators.default_counts import DefaultCounts
from benchmarks.credit import CHANCES, OBLIGORS, TAUS, default_counts, given_factor, vasicek
from tests.support import differences

DEFAULTS = default_counts(40, np.random.default_rng(1))


@pytest.fixture(scope="module")
def rates():
    return bc.fit_defaults(DEFAULTS, OBLIGORS, random_seed=1)


def test_the_posterior_is_a_mixture_of_binomials_times_the_prior():
    defaults = DEFAULTS.to_numpy()[:4]
    counts = DefaultCounts(bc.Gaussian(), defaults, 0 * defaults + OBLIGORS.to_numpy())

    def by_quadrature(x):
        chances, taus = expit(x.reshape(2, -1))

        def density(z, row):
            binomials = stats.binom.pmf(row, OBLIGORS, given_factor(z, chances, taus))
            return binomials.prod() * stats.norm.pdf(z)

        each = [integrate.quad(density, -6, 6, (row,), epsabs=0)[0] for row in defaults]
        prior = stats.multivariate_normal([np.log(0.25)] * 3, 1.44 + 0.16 * np.eye(3))
        return np.log([*each, *np.sqrt(chances * (1 - chances)), prior.pdf(x[3:])]).sum()

    a, b = counts.start, counts.start + np.linspace(-0.4, 0.5, 6)
    assert_allclose(counts.value(a) - counts.value(b), by_quadrature(a) - by_quadrature(b), 1e-5)


@pytest.mark.parametrize("link", [bc.Gaussian(), bc.Gumbel(), bc.StudentT(nu=5)], ids=repr)
def test_the_gradient(link):
    counts = DefaultCounts(link, DEFAULTS.to_numpy(), 0 * DEFAULTS.to_numpy() + OBLIGORS.to_numpy())
    x = counts.start + 0.1
    assert_allclose(counts.total(x)[1], differences(counts.value, x, 1e-3), rtol=1e-4, atol=1e-4)


def test_the_truth_is_recovered(rates):
    table = rates.summary()
    assert (abs(table["estimate"] - np.r_[CHANCES, TAUS]) < 3 * table["stderr"]).all()


def test_a_book_has_vasiceks_loss_and_its_doubt(rates):
    sizes = [20, 30, 10]
    risk = rates.risk(CHANCES.index.repeat(sizes), draws=100, random_seed=1)
    found = risk.portfolio(1, 0.999).loc[("CTE", 0.999)]
    drawn = risk._outcomes.prospects
    firsts = [0, 20, 50]
    exact = [
        vasicek(sizes, expit(logits[firsts]), copula.layers[0].tau[firsts])[1]
        for logits, copula in zip(drawn._logits, drawn._copulas, strict=True)
    ]
    assert_allclose(found["estimate"], np.mean(exact), rtol=0.03)
    assert_allclose(found[["5%", "95%"]], np.quantile(exact, [0.05, 0.95]), rtol=0.12)
    shares = pickle.loads(pickle.dumps(risk)).contributions(1, 0.999)["estimate"]
    assert_allclose(shares.sum(), found["estimate"])
    assert shares[:20].max() < shares[50:].min()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bc.fit_defaults(DEFAULTS / OBLIGORS, OBLIGORS), "whole counts, not rates"),
        (lambda: bc.fit_defaults(DEFAULTS, 3), "among 3 obligors"),
        (lambda: bc.fit_defaults(DEFAULTS, OBLIGORS[:2]), "has the label 'B'"),
        (lambda: bc.fit_defaults(DEFAULTS.assign(B=np.nan), OBLIGORS), "'B' has no obligors"),
        (lambda: bc.fit_defaults(DEFAULTS[:1], OBLIGORS), "One period"),
        (lambda: bc.fit_defaults(DEFAULTS, OBLIGORS, bc.BB1()), "one positive tau"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_an_unknown_rating_is_named(rates):
    with pytest.raises(ValueError, match="rating 'CCC' is not among"):
        rates.risk(pd.Series({"firm": "CCC"}))
