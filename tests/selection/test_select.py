"""`select` finds the links that made the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayescop as bc

THREE = bc.Gumbel, bc.Clayton, bc.Frank


def test_rotations_and_gaps():
    links = [bc.Gumbel(2), bc.Gumbel(2, rotation=180), bc.Clayton(2, rotation=90), bc.Frank(-6)]
    u = bc.FactorCopula([*links, bc.Gumbel(2.5), bc.Gumbel(2)]).rvs(1000, random_state=1)
    u[::7, 1] = np.nan
    found = bc.select(u, families=[bc.Gumbel, bc.Frank, bc.Clayton(rotation=90)]).evidence
    assert found["family"].tolist() == [
        "Gumbel",
        "Gumbel180",
        "Clayton90",
        "Frank",
        *["Gumbel"] * 2,
    ]


def test_the_evidence_is_the_change_in_the_whole_models_criterion():
    u = bc.FactorCopula(bc.Gumbel(2, dim=10)).rvs(500, random_state=1)
    evidence = bc.select(u, families=[bc.Gumbel(), bc.Frank()], criterion="aic").evidence
    fits = [
        bc.fit(bc.FactorCopula([x(), *[bc.Gumbel()] * 9]), u, "mpl") for x in (bc.Gumbel, bc.Frank)
    ]
    assert_allclose(evidence.loc[0, "Frank"], 2 * (fits[0].loglik - fits[1].loglik), rtol=0.2)


@pytest.mark.slow
def test_a_nested_structure_with_an_ordinal_column():
    groups, within = list("aaabbbccc"), [bc.Clayton(3), bc.Frank(8), bc.Clayton(3)] * 3
    u = bc.NestedFactorCopula(bc.Clayton(2), within, groups).rvs(400, random_state=1)
    u[:, 0] = np.floor(8 * u[:, 0])
    options = {"families": [bc.Clayton(), bc.Frank()], "margins": ["ordinal"] + ["ranks"] * 8}
    found = bc.select(u, "nested", groups, **options).evidence["family"]
    assert found["within"].tolist() == ["Clayton", "Frank", "Clayton"] * 3
    assert found["between"].to_dict() == dict.fromkeys("abc", "Clayton")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"structure": "vine"}, "structure must be among"),
        ({"structure": "nested"}, "needs groups"),
        ({"groups": [0, 0, 1]}, "takes no groups"),
        ({"families": []}, "families is empty"),
        ({"families": [bc.Mardia]}, "singular"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        bc.select(bc.Frank(3, dim=3).rvs(50, random_state=1), **options)


def test_links_are_not_given_to_other_columns():
    data = pd.DataFrame(bc.FactorCopula(bc.Frank(5, dim=3)).rvs(100, 1), columns=[2, 0, 1])
    copula = bc.select(data, families=[bc.Frank])
    assert_allclose(copula.evidence["tau"], bc.fit(copula, data.values, "mpl").params["tau"], 0.1)
    with pytest.raises(ValueError, match="selected for the columns in the order 2, 0, 1"):
        bc.fit(copula, data[[1, 0, 2]], "mpl")
    with pytest.raises(ValueError, match="groups has 2 entries for 3 columns"):
        bc.select(data, "nested", [0, 1])


def test_a_choices_probability_follows_from_its_gaps():
    u = bc.FactorCopula(bc.Gaussian(0.6, dim=4)).rvs(120, random_state=1)
    evidence = bc.select(u, families=[bc.Gaussian(), bc.Frank()]).evidence
    gaps = evidence[["Gaussian", "Frank"]].max(axis=1)
    np.testing.assert_allclose(evidence["probability"], 1 / (1 + np.exp(-gaps / 2)))
    assert evidence["probability"].min() < 0.9
