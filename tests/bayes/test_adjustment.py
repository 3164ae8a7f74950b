"""`bc.sample` widens the posterior of ranks, against the Gaussian copula's known variances."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

import bayescop as bc
from bayescop.bayes.observed_scores import is_ranked
from tests.bayes.support import INTERPRETED

RHO, DIM, ROWS = 0.7, 4, 1000
EXACT = bc.Gaussian(RHO, dim=DIM).rvs(ROWS, random_state=1)
RANKS = bc.pseudo_obs(EXACT)


def gaussian(rho):
    return bc.Gaussian(rho, dim=DIM)


def sd_from_ranks(rows, rho=RHO):
    """That of the mean of all pairs' correlations of normal variables."""
    return (1 - rho) * (1 + (DIM - 1) * rho) * np.sqrt(2 / (rows * DIM * (DIM - 1)))


def sd_from_exact_scores(rows, rho=RHO):
    return sd_from_ranks(rows, rho) / np.sqrt(1 + (DIM - 1) * rho**2)


def widening(idata, name="rho"):
    """The ratio of standard deviations, in which the chain's noise cancels."""
    adjusted, plain = idata.posterior[name], idata.unadjusted_posterior[name]
    return (adjusted.std(("chain", "draw")) / plain.std(("chain", "draw"))).values


WIDENING = sd_from_ranks(1) / sd_from_exact_scores(1)


def model_of(u, **options):
    with pm.Model() as model:
        bc.Copula("u", gaussian(pm.Uniform("rho")), observed=u, **options)
    return model


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (RANKS[:, 0], True),
        (RANKS[::7, 0], True),
        (RANKS[:, 0].astype(np.float32).astype(float), True),
        (RANKS[:, 0].round(8), True),
        ((stats.rankdata(EXACT[:, 0]) - 0.3) / (ROWS + 0.4), True),
        (np.r_[bc.pseudo_obs(EXACT[:31]), bc.pseudo_obs(EXACT[31:90])][:, 0], True),
        (np.where(np.arange(ROWS) % 3, RANKS[:, 0], np.nan), True),
        (EXACT[:, 0], False),
        (EXACT[:30, 0], False),
        (np.sort(EXACT[:, 0]), False),
    ],
)
def test_ranks_are_recognised(column, expected):
    assert is_ranked(column) == expected


def test_ranks_are_adjusted_unasked_and_all_groups_are_of_those_draws():
    asked = {"idata_kwargs": {"log_likelihood": True, "log_prior": True}, "var_names": ["twice"]}
    with pm.Model():
        rho = pm.Beta("rho", 2, 2)
        pm.Deterministic("twice", 2 * rho)
        bc.Copula("u", gaussian(rho), observed=RANKS)
        idata = bc.sample(300, **asked, **INTERPRETED)
    assert list(idata.posterior) == ["twice"]
    drawn = idata.posterior["twice"].values[0] / 2
    assert_allclose(widening(idata, "twice"), WIDENING, rtol=0.08)
    assert_allclose(drawn.std(), sd_from_ranks(ROWS), rtol=0.2)
    assert_allclose(idata.log_likelihood["u"][0, 7], gaussian(drawn[7]).logpdf(RANKS))
    assert_allclose(idata.log_prior["rho"][0], stats.beta(2, 2).logpdf(drawn), atol=1e-6)
    assert "lp" not in idata.sample_stats


@pytest.mark.parametrize(("u", "options"), [(EXACT, {}), (RANKS, {"adjust": False})])
def test_exact_scores_are_left_alone(u, options):
    idata = bc.sample(30, model=model_of(u), **options, **INTERPRETED)
    assert "unadjusted_posterior" not in idata


def test_clusters_of_repeated_rows_count_once():
    """Each week of a dated frame holds three rows, twice."""
    order = np.arange(999).reshape(-1, 3).repeat(2, axis=0).ravel()
    weeks = pd.bdate_range("2001", periods=len(order), freq="C", weekmask="1111110")
    for scores in RANKS, EXACT:
        frame = pd.DataFrame(scores[order], weeks)
        idata = bc.sample(30, model=model_of(frame), clusters="W", **INTERPRETED)
        once = bc.sample(30, model=model_of(scores[:999]), clusters=3, **INTERPRETED)
        assert_allclose(widening(idata), np.sqrt(2) * widening(once), rtol=0.02)


def test_rows_with_no_weight_are_as_if_left_out():
    keep = np.arange(ROWS) % 5 == 0
    with pm.Model():
        rows = pm.logp(bc.Copula.dist(gaussian(pm.Uniform("rho"))), RANKS)
        pm.Potential("p", (keep * rows).sum())
        weighted = bc.sample(300, **INTERPRETED)
    alone = bc.sample(30, model=model_of(RANKS[keep]), **INTERPRETED)
    assert_allclose(widening(weighted), widening(alone), rtol=0.02)
    assert_allclose(weighted.posterior["rho"].std(), sd_from_ranks(200), rtol=0.25)


def test_a_likelihood_that_counts_twice_gains_nothing():
    with pm.Model():
        copula = gaussian(pm.Uniform("rho"))
        bc.Copula("u", copula, observed=RANKS)
        bc.Copula("again", copula, observed=RANKS)
        idata = bc.sample(30, **INTERPRETED)
    assert_allclose(widening(idata), np.sqrt(2) * WIDENING, rtol=0.08)


def test_groups_that_were_ranked_apart_are_each_widened_in_full():
    groups = np.arange(ROWS) % 2
    u = pd.DataFrame(EXACT).groupby(groups).rank() / (ROWS / 2 + 1)
    with pm.Model():
        bc.Copula("u", gaussian(pm.Uniform("rho", shape=2)[groups]), observed=u)
        idata = bc.sample(100, **INTERPRETED)
    assert_allclose(widening(idata), WIDENING, rtol=0.12)


@pytest.fixture(scope="module")
def mixture_fit():
    u = bc.MixtureCopula([gaussian(0.1), gaussian(0.85)], [0.4, 0.6]).rvs(500, random_state=1)
    copula = bc.MixtureCopula([gaussian(0.1), gaussian(None)])
    return bc.fit(copula, u, "laplace", "ranks", random_seed=1)


@pytest.mark.parametrize("batched", [False, True])
def test_a_mixture_is_widened_as_the_fit_of_the_same_copula(batched, mixture_fit):
    with pm.Model():
        rho, share = pm.Uniform("rho", 0.5, 1), pm.Uniform("share")
        both = bc.Copula.dist(gaussian(pt.stack([0.1, rho])))
        parts = both if batched else [bc.Copula.dist(gaussian(x)) for x in (0.1, rho)]
        pm.Mixture("u", [share, 1 - share], parts, observed=mixture_fit.u)
        idata = bc.sample(200, **INTERPRETED)
    assert_allclose(widening(idata), widening(mixture_fit.idata, "regime2_rho"), atol=0.04)
    assert_allclose(widening(idata, "share"), widening(mixture_fit.idata, "weights"), atol=0.04)


def test_a_mixture_whose_rows_are_hidden_is_refused():
    with pm.Model():
        parts = [bc.Copula.dist(gaussian(x)) for x in (0.1, pm.Uniform("rho"))]
        pm.Potential("p", 0.5 * pm.logp(pm.Mixture.dist([0.5, 0.5], parts), RANKS).sum())
        with pytest.raises(ValueError, match="'p' mixes copulas' densities but has no entry"):
            bc.sample(**INTERPRETED)


class Halve(Op):
    """It has no gradient."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] / 2)


def test_an_op_without_a_gradient_gets_another_sampler_and_the_adjustment():
    with pm.Model():
        bc.Copula("u", gaussian(Halve()(pm.Uniform("rho", 0, 2))), observed=RANKS)
        idata = bc.sample(50, **INTERPRETED | {"tune": 20})
    assert "nstep_in" in idata.sample_stats  # The slice sampler's.
    assert_allclose(idata.posterior["rho"].mean(), 2 * RHO, atol=0.05)
    assert_allclose(widening(idata), WIDENING, rtol=0.08)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"adjust": "yes"}, "adjust must be"),
        ({"adjust": False, "clusters": 10}, "adjust=False forbids"),
        ({"clusters": "W"}, "need a date"),
        ({"return_inferencedata": False}, "ranks.*return_inferencedata is False.*adjust=False"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        bc.sample(model=model_of(RANKS), **options, **INTERPRETED)


def test_ranks_with_discrete_variables_are_refused():
    with pm.Model():
        bc.Copula("u", gaussian(0.2 + 0.5 * pm.Bernoulli("strong", 0.5)), observed=RANKS)
        with pytest.raises(ValueError, match=r"ranks.*discrete variables.*adjust=False"):
            bc.sample()
        idata = bc.sample(5, adjust=False, **INTERPRETED | {"tune": 10})
    assert idata.posterior["strong"].all()


def test_heavily_tied_scores_are_sent_to_joint():
    answers = pd.DataFrame({"age": EXACT[:, 0], "smokes": EXACT[:, 1] > 0.8})
    u = bc.pseudo_obs(answers)
    with pm.Model():
        copula = bc.Clayton(tau=pm.Uniform("tau"))
        for observed, name in (u, "'smokes'"), (pm.Data("data", u), "1"):
            with pytest.raises(ValueError, match=f"Column {name} is heavily tied.*Joint"):
                bc.Copula("u", copula, observed=observed)
        pm.Potential("p", pm.logp(bc.Copula.dist(copula), u.to_numpy()))
        with pytest.raises(ValueError, match="Column 1 is heavily tied"):
            bc.sample(adjust=False)
