"""The call that would mend each kind of misfit."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bayescop.base.copula import BaseCopula
from bayescop.copulas.elliptical import EllipticalFactorCopula
from bayescop.copulas.elliptical.skewed import Skewed
from bayescop.copulas.factor import FactorCopula
from bayescop.margins.known import is_frozen
from bayescop.margins.scores import Scores
from bayescop.margins.words import have_default_margins, margin_options
from bayescop.tables.clusters import read_clusters


class FittedModel(NamedTuple):
    """A copula with its parameters left out, and its data."""

    copula: BaseCopula
    scores: Scores


class NextCalls(NamedTuple):
    """Python expressions in `bc` and `data`, for a fault of the structure or of the tails.

    Attributes
    ----------
    tails
        For the weight of both tails, and then for their asymmetry.
    has_links
        Whether the model's tails come from its links.
    """

    structure: str = "bc.discover(data)"
    tails: tuple[str, str] = ("bc.discover(data)",) * 2
    has_links: bool = True


def next_calls(model: FittedModel | None) -> NextCalls:
    """The smallest change where one is known, and otherwise a search."""
    if model is None:
        return NextCalls()
    copula, scores = model
    margins = _margins(scores)
    options = margins + _covariates(scores) + _clusters(scores)
    search = f"bc.discover(data{options})"

    def fit(expression: str) -> str:
        return f'bc.fit({expression}, data, "laplace"{options})'

    if isinstance(copula, FactorCopula) and len(copula.layers) == 1 and copula.inner is None:
        is_plain = not (margin_options(scores)["threshold"] or scores.covariates)
        links = fit(f"bc.select(data{margins})") if is_plain else search
        return NextCalls(search, (links, links))
    plain: Any = copula.copula if isinstance(copula, Skewed) else copula
    if not isinstance(plain, EllipticalFactorCopula):
        return NextCalls(search, (search, search), has_links=_has_links(copula))
    if plain.groups or plain.pattern is not None or isinstance(copula, Skewed):
        return NextCalls(search, (search, search), has_links=False)
    student = f"bc.EllipticalFactorCopula(factors={plain.factors}, nu=None)"
    skewed = fit(f"bc.Skewed({student})")
    return NextCalls(
        search, (search if plain.nu is None else fit(student), skewed), has_links=False
    )


def _has_links(copula: BaseCopula) -> bool:
    return any(hasattr(copula, name) for name in ("layers", "within", "specific", "edges"))


def _margins(scores: Scores) -> str:
    """The arguments that ask for these margins, where the default would not give them."""
    options = margin_options(scores)
    names = scores.coding.columns.tolist()
    kinds = [_as_code(kind) for kind in options["margins"]]
    are_default = have_default_margins(scores)
    if all(are_default):
        return ""
    if any(map(is_frozen, options["margins"])):
        margins = "margins"  # The user's own stand in.
    elif len(set(kinds)) == 1:
        margins = kinds[0]
    elif scores.coding.columns.is_unique and all(isinstance(name, str | int) for name in names):
        chosen = zip(names, kinds, are_default, strict=True)
        entries = [f"{name!r}: {kind}" for name, kind, is_default in chosen if not is_default]
        margins = f"{{{', '.join(entries)}}}"
    else:
        margins = f"[{', '.join(kinds)}]"
    if options["threshold"]:
        return f", margins={margins}, threshold={min(filter(None, options['threshold'])):.3g}"
    return f", margins={margins}"


def _covariates(scores: Scores) -> str:
    if scores.covariates is None:
        return ""
    formulas = dict(zip(scores.coding.columns.tolist(), scores.covariates.formulas, strict=True))
    distinct = set(formulas.values())
    formula = distinct.pop() if len(distinct) == 1 else {k: x for k, x in formulas.items() if x}
    words = f", covariates=covariates, formula={_as_code(formula or '1')}"
    dependence = scores.covariates.dependence
    return f"{words}, dependence={_as_code(dependence)}" if dependence else words


def _clusters(scores: Scores) -> str:
    """The argument that gives these clusters. For a label per row, the user's own stand in."""

    def are_fitted(clusters: Any) -> bool:
        return np.array_equal(clusters, np.asarray(scores.clusters))

    if are_fitted(scores.default_clusters):
        return ""
    if scores.clusters is None:
        return ", clusters=1"
    first_length = int(np.count_nonzero(scores.clusters == 0))
    for candidate in first_length, "YE", "QE", "ME", "W", "D":
        with suppress(TypeError, ValueError):
            if are_fitted(read_clusters(candidate, scores.u.index)):
                return f", clusters={_as_code(candidate)}"
    return ", clusters=clusters"


def _as_code(option: object) -> str:
    return repr(option).replace("'", '"').replace("GARCH(", "bc.GARCH(")
