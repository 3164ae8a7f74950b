"""Every margin with every copula, through all that a fit can do: it works, or refuses in words.

One table has a continuous margin of each kind, so four tables reach every pair.
"""

import re
import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescop as bc

pytestmark = pytest.mark.filterwarnings("ignore::bayescop.FitWarning")

ROWS, FITTED = 126, 120
#: By name: what `fit` is asked for, and the column that a uniform score becomes.
MARGINS = {
    "ranks": ("auto", stats.lognorm(0.5).ppf),
    "uniform": ("uniform", lambda u: u),
    "garch": ("garch", stats.t(6, scale=0.01).ppf),
    "GJR": (bc.GARCH(o=1), stats.t(6, scale=0.01).ppf),
    "gev": ("gev", stats.genextreme(-0.1, 30, 5).ppf),
    "ordinal": ("auto", lambda u: np.ceil(4 * u)),
    "mixed": ("auto", lambda u: np.maximum(stats.expon.ppf(u) - 0.4, 0)),
    "gpd": ("gpd", stats.genpareto(0.1).ppf),
    "rounded gpd": ("gpd", lambda u: stats.expon(scale=2).ppf(u).round()),
    "rounded gev": ("gev", lambda u: stats.gumbel_r(10, 2).ppf(u).round()),
}
TABLES = {"continuous": ["ranks", "uniform", "garch", "GJR", "gev", "ranks"]}
TABLES |= {margin: [margin, *["ranks"] * 5] for margin in ("ordinal", "mixed", "gpd")}
GROUPS = [0, 0, 0, 1, 1, 1]
TRUTH = bc.NestedFactorCopula(bc.Gumbel(1.5), bc.BB1(0.5, 1.5), GROUPS)

#: The table of methods in the manual, which another test holds to be true and complete.
MANUAL = (Path(__file__).parents[1] / "docs/methods.md").read_text()
ABILITIES = "nuts", "laplace", "mpl", "pairwise", "wls", "density", "cells", "inner", "scores"
COPULAS = {
    call: {name for name, cell in zip(ABILITIES, cells.split(" | "), strict=True) if cell == "yes"}
    for call, cells in re.findall(r"^\| `(.*)` \| (.*) \|$", MANUAL, re.MULTILINE)
}
#: So few rows would leave these on a ridge or a boundary, where a fit is slow.
FEWER_UNKNOWNS = {
    "FactorCopula(BB1())": "FactorCopula(Layer(BB1(), shared=True))",
    "FactorCopula(Gumbel(), Frank())": "FactorCopula(Gumbel(), Frank(2))",
    "BiFactorCopula(Gumbel(), Frank(), groups)": "BiFactorCopula(Gumbel(), Frank(2), groups)",
    "NestedFactorCopula(Gumbel(), BB1(), groups)": "NestedFactorCopula(Gumbel(2), BB1(1), groups)",
}

CALLS = {
    "summary": "fit.summary()['estimate']",
    "margins": "len(fit.margins)",
    "draws": "[x.sum() for x in fit.draws(5).values()]",
    "simulate": "fit.simulate(6, 1)",
    "simulate_paths": "fit.simulate_paths(4, 2, 1)",
    "given": "fit.simulate(4, 1, given={0: 0.9}, scale='quantile')",
    "given a value": "fit.simulate(4, 1, given={1: data[1].median()})",
    "factors": "fit.simulate(4, 1, factors=0.1)",
    "factor_scores": "fit.factor_scores(later, draws=2, random_seed=1)",
    "impute": "fit.impute(2, 1)",
    "predictive_logpdf": "fit.predictive_logpdf(later, draws=2, random_seed=1)",
    "data's logpdf": "fit.predictive_logpdf(later, draws=2, scale='data')",
    "tail_dependence": "fit.tail_dependence(size=1, random_seed=1)",
    "update": "fit.update(later).simulate(2, 1)",
    "portfolio": "risk.portfolio(levels=0.1, simulations=100)",
    "contributions": "risk.contributions(level=0.1, simulations=100)",
    "exceedance": "risk.exceedance(above=data.iloc[:, :2].median().to_dict(), scale='data')",
    "return_level": "risk.return_level(5, 10)",
    "horizon": "bc.risk(fit, 2, draws=40, random_seed=1).portfolio(levels=0.1, simulations=100)",
    "backtest": "bc.backtest(fit, later[:2], levels=0.1, simulations=100).forecasts['VaR']",
    "tail_check": "bc.tail_check(fit, replicates=3, random_seed=1).p_value",
    "extremes_check": "bc.extremes_check(fit, replicates=3, random_seed=1).p_value",
    "compare": "bc.compare([fit], replicates=2, random_seed=1)['tail_p']",
}
NEED_A_DENSITY = {"given", "given a value", "impute", "predictive_logpdf", "data's logpdf"}
NEED_FACTORS = {"factors", "factor_scores"}


def table_of(names):
    u = TRUTH.rvs(ROWS, random_state=1)[:, : len(names)]
    columns = [MARGINS[name][1](column) for name, column in zip(names, u.T, strict=True)]
    table = pd.DataFrame(np.transpose(columns), pd.bdate_range("2020", periods=ROWS))
    table.iloc[0, 0] = np.nan
    return table


def refusal_of(call, names):
    """None if the call gives numbers. Any error must be one that bayescop raises on purpose."""
    try:
        result = eval(call, names)
    except (ValueError, TypeError) as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        if "bayescop" not in Path(place.filename).parts or not place.line.startswith("raise"):
            raise
        return str(error)
    assert np.isfinite(np.asarray(result, float)).all(), call
    return None


def refusals_of(call, margins, folder):
    """By name, what is refused of a fit that has been through a file."""
    table = table_of(margins)
    names = {"groups": GROUPS, "edges": [(j, j + 1) for j in range(5)]}
    asked = [MARGINS[name][0] for name in margins]
    names |= {"bc": bc, "data": table[:FITTED], "later": table[FITTED:]}
    names |= {"copula": eval(call, vars(bc) | names), "asked": asked}
    names["options"] = {"threshold": 0.7} if "gpd" in asked else {}
    for method in "mpl", "pairwise", "wls":
        fitting = f"(fit := bc.fit(copula, data, {method!r}, asked, **options)).u.shape"
        if not (refusal := refusal_of(fitting, names)):
            break
    else:
        return {"fit": refusal}
    names["fit"].save(folder / "fit.nc")
    loaded = bc.load(folder / "fit.nc")
    pd.testing.assert_frame_equal(loaded.simulate(3, 1), names["fit"].simulate(3, 1))
    names |= {"fit": loaded, "risk": bc.risk(loaded, draws=40, random_seed=1)}
    return {name: words for name, each in CALLS.items() if (words := refusal_of(each, names))}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("call", COPULAS)
@pytest.mark.slow
def test_a_copula_refuses_only_what_the_manual_says(call, table, tmp_path):
    has = COPULAS[call]
    refused = refusals_of(FEWER_UNKNOWNS.get(call, call), TABLES[table], tmp_path)
    allowed = set()
    if "scores" not in has:
        allowed |= NEED_FACTORS
    takes_only_pairs_of_cells = table != "continuous" and call.startswith(("Linear", "Extreme"))
    if "density" not in has or takes_only_pairs_of_cells:
        allowed |= NEED_A_DENSITY
    if table == "continuous" or "Dynamic" in call:  # Their rows are not alike.
        allowed.add("return_level")
    if table != "continuous" and "cells" not in has:
        assert list(refused) == ["fit"]
    else:
        assert set(refused) <= allowed, refused


@pytest.mark.parametrize("margin", MARGINS)
def test_a_margin_refuses_only_what_it_lacks(margin, tmp_path):
    refused = refusals_of("FactorCopula(Gumbel())", [margin] * 3, tmp_path)
    expected = {"return_level"} if margin in ("garch", "GJR") else set()
    assert set(refused) == expected, refused
