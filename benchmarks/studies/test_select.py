import pandas as pd
from numpy.testing import assert_allclose

import bayescop as bc
from tests.selection.test_select import THREE


def test_twelve_mixed_links():
    u = bc.FactorCopula([family(tau=0.5) for family in THREE] * 4).rvs(1000, random_state=1)
    copula = bc.select(pd.DataFrame(u, columns=[f"<{k}>" for k in range(12)]))
    assert (copula.evidence["family"] == ["Gumbel", "Clayton", "Frank"] * 4).sum() >= 10
    assert_allclose(bc.fit(copula, u, "mpl").params["tau"], 0.5, atol=0.06)
    assert "&lt;3&gt;" in copula._repr_html_()
