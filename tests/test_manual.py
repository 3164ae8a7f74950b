"""The manual is true: its examples run, its links lead somewhere, and its methods exist."""

import re
from functools import partial
from pathlib import Path

import pytest

import bayescop as bc
from bayescop.base.copula import specify
from bayescop.fitting.methods import Method

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.slow
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(PAGES[page]), names)
    assert names["bc"].__name__ == "bayescop"


def test_every_link_leads_to_a_file_and_a_heading():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name}: {path}#{anchor}"


def abilities(call):
    names = vars(bc) | {"groups": [0, 0, 0, 1, 1, 1], "edges": [(k, k + 1) for k in range(5)]}
    copula = eval(call, names)
    specification = specify(copula, 6)

    def allows(function, *arguments):
        try:
            function(*arguments)
        except ValueError:
            return False
        return True

    methods = "nuts", "laplace", "mpl", "pairwise", "wls"
    return [
        *(allows(Method.choose, specification, 1000, method) for method in methods),
        not specification.structure.traits.why_no_density,
        allows(partial(Method.choose, cells=6), specification, 1000, "nuts"),
        allows(specify, bc.FactorCopula(bc.Frank(), inner=copula), 6),
        bool(specification.structure.factor_columns),
    ]


def test_the_table_of_methods():
    rows = re.findall(r"^\| `(.*)` \|(.*)\|$", (ROOT / "docs/methods.md").read_text(), re.MULTILINE)
    for call, cells in rows:
        assert [cell.strip() == "yes" for cell in cells.split("|")] == abilities(call), call
    structures = {name for name in bc.__all__ if re.fullmatch(r".+Copula", name)}
    assert structures <= {call.split("(")[0] for call, _ in rows}
