"""The data of a fit: checked, and on the copula scale."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from bayescop.core.notices import listing
from bayescop.core.structure import Mask
from bayescop.core.tables import Table, per_column, read_table, require_uniform
from bayescop.margins.ranks import rank_scores

Margins = str | Sequence[str] | Mapping[Any, str]

MARGINS = ("ranks", "uniform")
MIN_ROWS = 10


class Scores(NamedTuple):
    """Uniform scores, and which columns' scores are ranks rather than exact."""

    u: pd.DataFrame
    ranked: Mask


def to_scores(data: Any, margins: Margins) -> Scores:
    """Check a table and put it on the copula scale."""
    table = read_table(data)
    if isinstance(margins, str):
        margins = [margins] * len(table.columns)
    kinds = per_column(margins, table.columns, "margins")
    if unknown := [kind for kind in kinds if kind not in MARGINS]:
        raise ValueError(
            f"margins must be among {listing(map(repr, MARGINS))}, not {unknown[0]!r}."
        )
    _require_informative(table)
    ranked = np.array([kind == "ranks" for kind in kinds], bool)
    require_uniform(Table(table.values[:, ~ranked], table.rows, table.columns[~ranked]))
    u = np.where(ranked, rank_scores(table.values), table.values)
    return Scores(pd.DataFrame(u, table.rows, table.columns), ranked)


def _require_informative(table: Table) -> None:
    rows = len(table.values)
    if rows < MIN_ROWS:
        raise ValueError(
            f"Too few rows: a fit needs at least {MIN_ROWS}, but the data have {rows}. "
            "Observations go in rows, and variables in columns."
        )
    seen: dict[bytes, object] = {}
    for name, ranks in zip(table.columns.tolist(), rankdata(table.values, axis=0).T, strict=True):
        if np.ptp(ranks) == 0:
            raise ValueError(f"Column {name!r} is constant, so it has no dependence. Drop it.")
        for order, kind in ((ranks, "the same"), (rows + 1 - ranks, "exactly the opposite")):
            if order.tobytes() in seen:
                raise ValueError(
                    f"Column {name!r} duplicates column {seen[order.tobytes()]!r}: it ranks the "
                    f"rows in {kind} order, which no copula density can describe. Drop one."
                )
        seen[ranks.tobytes()] = name
