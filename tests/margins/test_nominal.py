"""Categories without an order."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy.special import ndtr, ndtri

import bayescop as bc
from bayescop.margins.reading import to_scores

MODEL = bc.EllipticalFactorCopula(factors=2)
LOADINGS = np.array([[0.8, 0], [0.8, 0.3], [0, 0.85], [0.3, 0.8], [0.6, 0], [0.8, 0], [-0.4, 0.8]])


def table_of(rows, seed):
    """No order of the kinds rises with both x and y."""
    z = ndtri(bc.EllipticalFactorCopula(LOADINGS).rvs(rows, seed))
    kind = np.select([z[:, 5] > 0.8, z[:, 6] > 0.2], ["ash", "birch"], "cedar")
    measured = pd.DataFrame(z[:, :4], columns=["x", "x2", "y", "y2"])
    return measured.assign(kind=kind, tall=np.where(z[:, 4] > 0, "yes", "no"))


TABLE = table_of(1500, 1)
TRUTH = table_of(200_000, 2)


@pytest.fixture(scope="module")
def fit():
    return bc.fit(MODEL, TABLE, "mpl")


def test_text_is_nominal_and_has_a_variable_for_each_category_but_one(fit):
    assert fit.margins["margin"].to_dict() == dict.fromkeys(TABLE.columns[:4], "ranks") | {
        "kind": "nominal",
        "tall": "nominal",
    }
    assert fit.u.columns[4:].tolist() == ["kind=ash", "kind=birch", "tall"]
    assert "missing" not in repr(fit)
    loadings = fit.params["loadings"].to_numpy()
    expected = LOADINGS[[0, 1, 2, 3, 5, 6, 4]]
    assert_allclose(loadings @ loadings.T, expected @ expected.T, atol=0.08)


def test_the_categories_probabilities_sum_to_one_and_are_the_truths(fit):
    rows = pd.concat([TABLE.iloc[:200].assign(kind=kind) for kind in ("ash", "birch", "cedar")])
    joint = fit.predictive_logpdf(rows, draws=20, random_seed=1).to_numpy().reshape(3, -1)
    rest = fit.predictive_logpdf(TABLE.iloc[:200].assign(kind=None), draws=20, random_seed=1)
    assert_allclose(np.exp(joint - rest.to_numpy()).sum(axis=0), 1, atol=0.005)
    row = TABLE.iloc[:1].assign(x=1.0, kind="ash").mask(np.array([[0, 1, 1, 1, 0, 1]], bool))
    chance = np.exp(fit.predictive_logpdf(row, random_seed=1).item())
    assert_allclose(chance, ndtr((0.64 - 0.8) / np.sqrt(1 - 0.64**2)), atol=0.04)


def test_simulations_return_the_labels_in_their_shares_and_places(fit):
    rows = fit.simulate(20_000, random_seed=1)
    assert_series_equal(rows.dtypes, TABLE.dtypes)
    shares = (x["kind"].value_counts(normalize=True).sort_index() for x in (rows, TABLE))
    assert_allclose(*shares, atol=0.015)
    assert_allclose(*(x.groupby("kind")[["x", "y"]].mean() for x in (rows, TRUTH)), atol=0.1)


@pytest.mark.parametrize("scale", ["data", "quantile"])
@pytest.mark.parametrize("kind", ["ash", "birch", "cedar"])
def test_rows_given_a_category_are_those_of_the_truth(fit, kind, scale):
    rows = fit.simulate(2000, 1, given={"kind": kind, "tall": "yes"}, scale=scale)
    assert set(rows["kind"]) == {kind}
    assert set(rows["tall"]) == {"yes"}
    alike = TRUTH[(TRUTH["kind"] == kind) & (TRUTH["tall"] == "yes")]
    assert_allclose(rows[["x", "y"]].mean(), alike[["x", "y"]].mean(), atol=0.13)


def test_a_hidden_category_is_filled_as_well_as_a_classifier_would(fit):
    from sklearn.linear_model import LogisticRegression

    new = TRUTH.iloc[:300]
    filled = fit.impute(random_seed=1, data=new.assign(kind=None))
    assert_frame_equal(filled.drop(columns="kind"), new.drop(columns="kind"))
    rival = LogisticRegression().fit(TRUTH.iloc[300:9000, :4], TRUTH["kind"][300:9000])
    assert (filled["kind"] == new["kind"]).mean() > rival.score(new.iloc[:, :4], new["kind"]) - 0.03


def test_a_file_keeps_the_categories(tmp_path):
    kinds = pd.Categorical(TABLE["kind"], ["oak", "cedar", "birch", "ash"])
    table = TABLE.assign(kind=kinds).iloc[:300]
    table.loc[:9, "kind"] = np.nan
    fit = bc.fit(bc.FactorCopula(bc.Frank()), table, "laplace", random_seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.impute(random_seed=1), fit.impute(random_seed=1))
    assert_frame_equal(loaded.simulate(9, 1), fit.simulate(9, 1))
    assert loaded.impute()["kind"].dtype == kinds.dtype
    assert "10 values missing" in repr(loaded)


def test_the_labels_spelling_and_type_change_nothing():
    renamed = TABLE["kind"].map({"ash": "z", "birch": "a", "cedar": "m"})
    tables = [
        TABLE.assign(kind=renamed, tall=TABLE["tall"] == "yes"),
        TABLE.astype({"kind": "category", "tall": "string"}),
        pl.from_pandas(TABLE),
    ]
    expected = to_scores(TABLE).u.to_numpy()
    for table in tables:
        assert_allclose(to_scores(table).u, expected)
    codes = TABLE.assign(kind=pd.factorize(TABLE["kind"])[0] + 7)
    assert_allclose(to_scores(codes, {"kind": "nominal"}).u, expected)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(["a", "b", "$c$", "d=1", None, " "]), max_size=40))
def test_any_labels_come_back(labels):
    labels = ["a"] * 10 + ["b"] * 12 + labels
    table = pd.DataFrame({"x": np.sin(np.arange(len(labels))), "label": labels})
    scores = to_scores(table)
    expected = table.replace(" ", np.nan)
    assert_frame_equal(scores.frame(scores.table.values), expected)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ([f"patient {n}" for n in range(60)], "60 different values in 60 rows, like names"),
        (["1.5", "2", "3"] * 20, "to_numeric"),
        (["1,5", "2,5", "3,5"] * 20, "decimal commas"),
        (["1.5", "2", "n.d."] * 20, "na_values"),
        (["2020-01-01", "2020-01-02"] * 30, "dates"),
        (["yes", "no", "?"] * 20, "'\\?'. If that marks a missing value"),
        (["yes", "no", "Yes "] * 20, "differ only in case or spaces"),
        (["yes"] * 60, "constant"),
    ],
)
def test_text_that_is_no_categories_is_refused_with_its_cause(column, words):
    with pytest.raises((TypeError, ValueError), match=f"Column 'kind'.*{words}"):
        to_scores(TABLE.iloc[:60].assign(kind=column))


def test_what_needs_an_order_passes_over_them_or_refuses(fit):
    risk = bc.risk(fit, draws=40, random_seed=1)
    assert risk.contributions(simulations=200).index.tolist() == ["x", "x2", "y", "y2", "tall"]
    chance = risk.exceedance(above={"tall": "no"}, scale="data")["estimate"]
    assert_allclose(chance, (TABLE["tall"] == "yes").mean(), atol=0.01)
    for call, words in [
        (lambda: risk.exceedance(above={"kind": "ash"}), "'kind', whose categories have no order"),
        (lambda: risk.portfolio([1] * 6), "'kind', whose categories have no order"),
        (lambda: bc.backtest(fit, TRUTH[:9]), "'kind' is nominal"),
        (lambda: bc.structure_analysis(TABLE), "'kind' is nominal"),
        (lambda: fit.simulate(1, given={"kind": "oak"}), "no category 'oak'"),
        (lambda: bc.fit(bc.FactorCopula([bc.Frank()] * 6), TABLE), "7 columns.*'kind=ash'"),
        (lambda: to_scores(TABLE, {"x": "nominal"}), "1500 categories, but the limit is 50"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_discover_takes_them_with_no_options():
    found = bc.discover(TABLE.iloc[:600], random_seed=1)
    assert found.name.endswith("2 factors") or "2 groups" in found.name
    assert list(found.groups) == TABLE.columns.tolist()
    assert found.groups["x"] == found.groups["tall"] != found.groups["y"]
    assert found.check.passed
