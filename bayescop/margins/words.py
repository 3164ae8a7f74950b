"""What a user is told of a table's margins."""

from typing import Any

import pandas as pd

from bayescop.margins.arch_model import GARCH, ArchModel
from bayescop.margins.base import Margin
from bayescop.margins.choice import suited_kind
from bayescop.margins.columns import doubts_about_gaps
from bayescop.margins.filtered import Filtered
from bayescop.margins.gpd import Gpd
from bayescop.margins.known import Known
from bayescop.margins.mixed import Mixed
from bayescop.margins.ordinal import Ordinal
from bayescop.margins.scores import Scores
from bayescop.margins.suspects import doubt_about_series, doubt_about_splits, false_values
from bayescop.notices import listing
from bayescop.tables.nominal import NOMINAL
from bayescop.tables.read import as_frame
from bayescop.tables.times import read_dates


def margin_table(scores: Scores) -> pd.DataFrame:
    """That of `Fit.margins`."""
    rows = []
    for kind, variable in zip(scores.kinds, scores.coding.firsts, strict=True):
        margin = scores.margins[variable]
        tests = margin.tests() if isinstance(margin, Filtered) else {}
        rows.append({"margin": kind, **margin.parameters, **tests})
    return pd.DataFrame(rows, scores.coding.columns)


def margin_options(scores: Scores) -> dict[str, Any]:
    """The arguments of `fit` that ask for such margins."""
    margins = [scores.margins[variable] for variable in scores.coding.firsts]
    pairs = zip(margins, scores.kinds, strict=True)
    kinds = [_as_asked(margin, kind) for margin, kind in pairs]
    levels = [m.parameters["level"] if isinstance(m.law, Gpd) else None for m in margins]
    return {"margins": kinds, "threshold": levels if any(levels) else None}


def _as_asked(margin: Margin, kind: str) -> Any:
    if isinstance(margin, ArchModel):
        return GARCH(**margin.options)
    return margin.distribution if isinstance(margin, Known) else kind


def have_default_margins(scores: Scores) -> list[bool]:
    """Which columns `to_scores` would give their margins unasked."""
    table = scores.table
    suspicions = false_values(table, [False] * len(scores.margins))
    return [
        not suspicions[variable] and kind == suited_kind(table, variable)
        for variable, kind in zip(scores.coding.firsts, scores.kinds, strict=True)
    ]


def about_gaps(scores: Scores) -> str:
    """How much is missing, as the end of a sentence."""
    gaps = ~scores.present[:, scores.coding.firsts]
    if not gaps.any():
        return ""
    words = f"; {gaps.sum()} values missing ({gaps.mean():.1%}), in {gaps.any(axis=1).sum()} rows"
    if names := [scores.u.columns[j] for j in scores.gap_laws if not scores.coding.is_question[j]]:
        words += f"; the gaps of {listing(names, 4)} depend on the other columns"
    return words


def about_margins(scores: Scores) -> str:
    """Which margins the columns have, as the end of a sentence; nothing if all have ranks."""
    names: dict[str, list[Any]] = {}
    for name, kind in zip(scores.coding.columns.tolist(), scores.kinds, strict=True):
        names.setdefault(kind, []).append(name)
    if len(names) == 1:
        (kind,) = names
        return f"; {kind} margins" if kind in (Ordinal.kind, Mixed.kind, NOMINAL) else ""
    parts = [f"{kind} for {listing(columns, 4)}" for kind, columns in names.items()]
    return f"; margins: {'; '.join(parts)}"


def doubts_about(scores: Scores, data: Any) -> list[str]:
    """One message for each thing that speaks against columns of the data, or their margins."""
    table = scores.read(as_frame(data))
    in_time = scores.are_in_time or read_dates(table.rows) is not None
    with_splits, about_splits = doubt_about_splits(table, in_time)
    names: dict[str | None, list[str]] = {}
    # A false value also upsets the margin, whose own complaint would then mislead.
    for column, doubt in enumerate(false_values(table, scores.has_cells)):
        margin = scores.margins[column]
        if not doubt and isinstance(margin, Filtered):
            doubt = doubt_about_series(table.values[:, column])
        if not doubt and column not in with_splits:
            # Gaps may leave a biased sample of a distribution that is right.
            has_bias = isinstance(margin, Known) and not scores.present[:, column].all()
            doubt = None if has_bias else margin.doubt()
        names.setdefault(doubt, []).append(repr(scores.u.columns.tolist()[column]))
    messages = [about_splits] if about_splits else []
    messages += [f"Column {listing(x)} {doubt}" for doubt, x in names.items() if doubt]
    return messages + doubts_about_gaps(scores.u.notna())
