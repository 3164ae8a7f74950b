import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy.stats import chi2

import bayescop as bc

NAMES = [r"$\oops$", "_b", "<script>c</script>"]
DATA = pd.DataFrame(bc.FactorCopula(bc.Gaussian([0.9, -0.8, 0.7])).rvs(300, 1), columns=NAMES)


@pytest.fixture(scope="module")
def fit():
    return bc.fit(bc.FactorCopula(bc.Gaussian()), DATA, "mpl")


@pytest.fixture(scope="module")
def check(fit):
    return bc.tail_check(fit, [NAMES[2], NAMES[2], "x"], replicates=100, random_seed=1)


def texts(axes):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    return {text.get_text() for text in figure.findobj(Text)}


def test_names_stay_text(fit, check):
    for axes in bc.plots.pairs(fit), bc.plots.pairs(DATA):
        assert set(NAMES) <= texts(axes)
    assert {NAMES[0], "_b (turned)", NAMES[2]} <= texts(bc.plots.tail_heatmap(check))
    assert {*NAMES, "_x", r"$\y$"} <= texts(bc.plots.loadings({"_x": fit, r"$\y$": fit}))
    for html in fit._repr_html_(), check._repr_html_():
        assert "&lt;script&gt;" in html
        assert "<script>" not in html


def test_gaussian_contours_are_the_ellipses_that_hold_their_mass(fit):
    given = plt.subplots()[1]
    assert bc.plots.pairs(fit, NAMES[:2], given)[0, 0] is given
    rho = fit.params["rho"].values[:2].prod()
    for mass, path in zip([0.99, 0.9, 0.5], given.collections[0].get_paths(), strict=True):
        x, y = path.vertices.T
        squares = (x * x - 2 * rho * x * y + y * y) / (1 - rho**2)
        assert_allclose(squares, chi2(2).ppf(mass), rtol=0.08)


def test_loadings_draw_the_summarys_intervals(fit):
    ax = bc.plots.loadings(fit, "rho", prob=0.5)
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(ends, fit.summary(0.5).loc["rho", ["25%", "75%"]])


def test_the_heat_map_has_the_lower_tail_below_its_diagonal(check):
    image, table = bc.plots.tail_heatmap(check).images[0].get_array(), check.summary("pair")
    gaps = (table["observed"] - table["predicted"]).xs((NAMES[0], NAMES[2]), level=[1, 2])
    assert_allclose([image[2, 0], image[0, 2]], gaps[["lower", "upper"]])


def test_exceedance_curves_are_relative_to_their_level(check):
    q, curve = bc.plots.exceedances(check, "most")[1].lines[0].get_data()
    assert_allclose(curve * q, check.exceedances().xs("upper").xs("most")["predicted"])


def test_bad_input_names_its_cause(fit, check):
    for call, error, message in [
        (lambda: bc.plots.pairs(fit, ["_b", "z"]), ValueError, "no column 'z'"),
        (lambda: bc.plots.loadings(fit, "theta"), ValueError, "estimates rho, tau, not 'theta'"),
        (lambda: bc.plots.tail_heatmap(fit), TypeError, "result of bayescop.tail_check"),
        (lambda: bc.plots.exceedances(check, axes=plt.subplots()[1]), ValueError, "needs 2 axes"),
    ]:
        with pytest.raises(error, match=message):
            call()
