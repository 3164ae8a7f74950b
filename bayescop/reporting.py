"""One HTML file that tells a colleague what was found. It needs no network, and has no script."""

import base64
import io
from collections.abc import Callable, Iterator, Mapping
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayescop import plots
from bayescop.base.copula import Seed
from bayescop.checks.tails.check import tail_check
from bayescop.checks.tails.result import TailCheck
from bayescop.fitting.result import Fit, require_fit
from bayescop.fitting.storage.netcdf import replace_file
from bayescop.margins.gpd import Gpd
from bayescop.notices import holding_warnings
from bayescop.plots.canvas import MOST_LABELS, matrix_side
from bayescop.risk_measures.ask import risk
from bayescop.risk_measures.risk import Risk
from bayescop.selection.discovery.result import Discovery
from bayescop.tables.captions import CAPTION
from bayescop.workers import seeds

Question = Callable[[Risk], Any]

_DRAWS = 100
_RIVALS = 10
_TAIL = 0.05
_STYLE = """
body {font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 60em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere}
h2 {border-bottom: 1px solid #ccc; margin-top: 2em}
div {overflow: auto; max-height: 40em; margin: 1em 0}
table {border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums}
th, td {padding: 0.15em 0.7em; text-align: right; white-space: nowrap}
tbody th {text-align: left; font-weight: normal; vertical-align: top}
thead {border-bottom: 1px solid #222}
tbody tr:nth-child(even) td {background: #f4f4f4}
img {max-width: 100%}
"""


def report(
    result: Discovery | Fit,
    path: str | PathLike[str],
    *,
    title: str = "How the columns move together",
    questions: Mapping[str, Question] | None = None,
    random_seed: Seed = 0,
) -> Path:
    """Write one HTML file with the data's summary, the model, its checks, its risk and warnings.

    It holds its figures, and none of the data's rows. A file that is there already is replaced only
    once the new one is complete.

    Parameters
    ----------
    result
        That of `bayescop.discover` or `bayescop.fit`.
    path
        The file's name, which ends in ``.html``.
    title
        Its heading.
    questions
        By their headings, functions of a `Risk` as in `Discovery.answers`. By default they ask how
        often most columns are extreme together, and for returns tomorrow's VaR and CTE.
    random_seed
        The same seed gives the same result.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import bayescop as bc, tempfile
    >>> fit = bc.fit(bc.Frank(), bc.Frank(5).rvs(200, random_state=1), "mpl")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     "<h2>Risk</h2>" in bc.report(fit, f"{folder}/frank.html").read_text("utf-8")
    True
    """
    file = Path(path).expanduser()
    if file.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report's name ends in .html, lest it replace other work; not {file}.")
    found = result if isinstance(result, Discovery) else None
    fit: Any = found.best if found else result
    require_fit(fit, "report")
    (seed,) = seeds(np.random.default_rng(random_seed), 1)
    with holding_warnings() as held:
        check = found.check if found else tail_check(fit, random_seed=seed)
        questions = _usual_questions(fit, check) if questions is None else questions
        sections = {
            "The data": [*_data(fit)],
            "The model": [*_model(fit, found)],
            "Loadings and other parameters": [*_parameters(fit)],
            "Checks": [*_checks(check)],
            "Risk": [*_risk(result, questions, seed)],
        }
    warnings = [problem.message for problem in fit.record.problems] + [text for text, _ in held]
    warnings += [] if check.passed else ["The model fails its tail check, so doubt its risk."]
    sections["Warnings"] = [*map(_text, dict.fromkeys(warnings or ["There are none."]))]
    body = "".join(f"<h2>{name}</h2>{''.join(parts)}" for name, parts in sections.items())
    page = (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>"
        f"<body>{_text(title, 'h1')}{body}</body></html>"
    )
    replace_file(file, page.encode())
    return file


def _data(fit: Fit) -> Iterator[str]:
    scores = fit.record.scores
    data = scores.frame(scores.table.values)
    yield _text(f"The table has {len(data):,} rows and {data.shape[1]} columns.")
    rows = []
    for (_, column), kind in zip(data.items(), scores.kinds, strict=True):
        row = {"margin": kind, "missing": column.isna().sum(), "distinct": column.nunique()}
        if kind != "nominal" and pd.api.types.is_numeric_dtype(column):
            row |= zip(
                ("5%", "median", "95%"),
                column.astype(float).quantile([0.05, 0.5, 0.95]),
                strict=True,
            )
        rows.append(row)
    yield _table(pd.DataFrame(rows, data.columns))


def _model(fit: Fit, found: Discovery | None) -> Iterator[str]:
    yield _text(
        "Each column keeps its own distribution, or margin. A copula describes how the columns "
        "move together, here mostly through hidden causes, or factors."
    )
    if found is None:
        yield _text(f"The copula is {fit.record.copula!r}.")
        return
    yield _text(" ".join(found.in_words))
    members = dict[Any, list[str]]()
    for column, group in found.groups.items():
        members.setdefault(group, []).append(str(column))
    for group, columns in sorted(members.items(), key=str) if len(members) > 1 else ():
        yield _text(f"Group {group}: {', '.join(columns)}.")
    side = matrix_side(fit.u.shape[1])
    yield _figure("The pairs' correlations", found.plot, 2, 2 * side + 1.5, side)
    yield _text(
        f"These are the leading models of {len(found.rivals)}. A lower criterion is better."
    )
    yield _table(
        found.summary()
        .head(_RIVALS)
        .drop(columns=["loglik", "chosen"])
        .round({"criterion": 0, "gap": 1, "gap_se": 1})
    )


def _parameters(fit: Fit) -> Iterator[str]:
    table = fit.summary()
    if table.empty:
        yield _text("The model has none.")
        return
    yield _text("A loading or a tau says how closely a column follows a factor, from -1 to 1.")
    if "loadings" in fit.params and fit.params["loadings"].ndim == 2:
        yield _table(fit.params["loadings"].to_pandas().round(2))
    else:
        height = 2 + 0.22 * min(fit.u.shape[1], MOST_LABELS)
        yield _figure("The estimates", lambda ax: plots.loadings(fit, ax=ax), 1, 6.5, height)
    yield _text(f"All estimates, with 90% intervals ({table.columns.name}):")
    yield _table(table.rename_axis(columns=None))


def _checks(check: TailCheck) -> Iterator[str]:
    yield _text("The tail check asks whether the data stand out among tables from the model.")
    yield _text(check.verdict)
    height = 1.8 + 0.24 * min(len(check.summary("variable").loc["rho"]) + 2, MOST_LABELS)
    yield _figure("The tail check", lambda axes: check.plot(axes=axes), 4, 11, height, sharey=True)


def _usual_questions(fit: Fit, check: TailCheck) -> dict[str, Question]:
    """A column that moves against the rest is extreme on its other side."""
    scores = fit.record.scores
    kinds = dict(zip(scores.coding.columns, scores.kinds, strict=True))
    ordered = [column for column, kind in kinds.items() if kind not in ("nominal", "ordinal")]
    ordered = ordered if len(ordered) > 1 else [x for x, kind in kinds.items() if kind != "nominal"]
    if len(ordered) < 2 or not scores.coding.columns.is_unique:
        return {}
    turned = [column for column in ordered if column in check.turned]
    along = [column for column in ordered if column not in turned]
    most = len(ordered) // 2 + 1

    def together(low: list[Any], high: list[Any]) -> Question:
        below, above = dict.fromkeys(low, _TAIL) or None, dict.fromkeys(high, 1 - _TAIL) or None
        return lambda risk: risk.exceedance(below, above, at_least=most)

    questions = {"How often are most columns high together?": together(turned, along)}
    if Gpd.kind not in kinds.values():  # Its low values are censored.
        questions["How often are most columns low together?"] = together(along, turned)
    if set(kinds.values()) == {"garch"}:
        questions["What could equal holdings lose?"] = lambda risk: risk.portfolio(levels=0.01)
    return questions


def _risk(result: Discovery | Fit, questions: Mapping[str, Question], seed: int) -> Iterator[str]:
    if not questions:
        yield _text("No question of risk was asked.")
    for heading, question in questions.items():
        yield _text(heading, "h3")
        if isinstance(result, Discovery):
            table = result.answers(question, draws=_DRAWS, random_seed=seed)
        else:
            table = question(risk(result, draws=_DRAWS, random_seed=seed))
        yield _text(table.attrs.get(CAPTION, ""))
        if isinstance(result, Discovery) and len(result.weights) > 1:
            height = 1.8 + 0.32 * len(result.weights)
            yield _figure(heading, lambda ax, x=table: plots.answers(x, ax=ax), 1, 8, height)
        yield _table(table.to_frame().T if isinstance(table, pd.Series) else table)


def _text(words: object, tag: str = "p") -> str:
    return f"<{tag}>{escape(str(words))}</{tag}>"


def _table(table: pd.DataFrame) -> str:
    def number(x: float) -> str:
        return f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.3g}"

    return f"<div>{table.to_html(float_format=number, border=0, na_rep='')}</div>"


def _figure(
    words: str, draw: Callable[..., Any], panels: int, width: float, height: float, **options: Any
) -> str:
    figure = Figure((width, height), layout="constrained")
    draw(figure.subplots(1, panels, **options))
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<p><img alt="{escape(words)}" src="{source}"></p>'
