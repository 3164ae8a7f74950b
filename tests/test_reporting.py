"""A report is whole in one file, and its users' text stays text."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import bayescop as bc

NAMES = ["<script>alert(1)</script>", "$\\frac{$", "Größe & co"]
U = bc.FactorCopula(bc.Gumbel(2, dim=3)).rvs(150, random_state=1)
DATA = pd.DataFrame(U * [1, 1, -1], columns=NAMES)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.mark.slow
def test_a_discoverys_report(tmp_path):
    found = bc.discover(DATA, random_seed=1, progressbar=False)
    page = Page(bc.report(found, tmp_path / "found.html", title="<b>Ours"))
    assert not page.tags & {"script", "b"}
    assert sum(address.startswith("data:image/png") for address in page.addresses) >= 3
    assert all(address.startswith("data:") for address in page.addresses)
    for words in *NAMES, "<b>Ours", found.name, found.check.verdict, "At least 2 of", "Average":
        assert words in page.text


def test_a_fits_report_has_its_warnings_and_ones_own_questions(tmp_path):
    table = DATA.assign(kind=np.where(U[:, 0] > 0.5, "<u>", "v"))
    with pytest.warns(bc.FitWarning) as caught:
        fit = bc.fit(bc.FactorCopula(bc.Gumbel()), table, "mpl")
    questions = {"Mine": lambda risk: risk.exceedance(above={NAMES[0]: 0.9})}
    page = Page(bc.report(fit, tmp_path / "fit.html", questions=questions))
    assert "u" not in page.tags
    assert "Mine" in page.text
    assert str(caught[-1].message)[:40] in page.text


def test_it_replaces_no_other_kind_of_file(tmp_path):
    with pytest.raises(ValueError, match=r"ends in \.html"):
        bc.report(bc.fit(bc.Frank(), U[:, :2], "mpl"), tmp_path / "data.csv")
