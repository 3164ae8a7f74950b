"""The data of a fit: checked, and on the copula scale."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit
from scipy.stats import rankdata

from bayescop.core.notices import listing
from bayescop.core.structure import Mask
from bayescop.core.tables import (
    Table,
    per_column,
    read_dates,
    read_table,
    require_uniform,
    require_width,
)
from bayescop.kernels.formula import Array
from bayescop.margins.base import Exact, Margin
from bayescop.margins.empirical import Empirical
from bayescop.margins.garch import Garch
from bayescop.margins.gev import Gev

Margins = str | Sequence[str] | Mapping[Any, str]

KINDS: dict[str, type[Margin]] = {kind.kind: kind for kind in (Empirical, Exact, Garch, Gev)}


class Scores(NamedTuple):
    """Uniform scores, and the margins that they came from."""

    u: pd.DataFrame
    margins: tuple[Margin, ...]

    @classmethod
    def of(cls, margins: Sequence[Margin], rows: Any = None, columns: Any = None) -> "Scores":
        """The scores of fitted margins."""
        u = np.column_stack([margin.scores() for margin in margins])
        return cls(pd.DataFrame(u, rows, columns), tuple(margins))

    @property
    def logits(self) -> Array:
        """The scores as the structures take them."""
        return np.ascontiguousarray(logit(self.u.to_numpy()))

    @property
    def samples(self) -> Array:
        """The margins' independent observations: the data, or their residuals."""
        return np.column_stack([margin.sample for margin in self.margins])

    @property
    def ranked(self) -> Mask:
        """Which columns' scores are ranks."""
        return np.array([margin.ranked for margin in self.margins])

    @property
    def source(self) -> str | None:
        """What the scores were estimated by, in a word; None if they are exact."""
        if any(isinstance(margin, Gev) for margin in self.margins):
            return "fitted margins"
        return "ranks" if self.ranked.any() else None

    def as_exact(self) -> "Scores":
        """The same scores, as if no margin had been estimated."""
        return Scores(self.u, tuple(map(Exact, self.u.to_numpy().T)))

    def doubts(self) -> list[str]:
        """One message for each thing that speaks against some columns' margins."""
        names: dict[str | None, list[str]] = {}
        for name, margin in zip(self.u.columns.tolist(), self.margins, strict=True):
            names.setdefault(margin.doubt(), []).append(repr(name))
        return [f"Column {listing(own)} {doubt}" for doubt, own in names.items() if doubt]


def to_data(margins: Sequence[Margin], logits: Array) -> Array:
    """Rows of a copula, on the data's scale."""
    return np.array([margin.quantile(x) for margin, x in zip(margins, logits.T, strict=True)]).T


def to_scores(data: Any, margins: Margins) -> Scores:
    """Check a table and put it on the copula scale."""
    table = read_table(data)
    if isinstance(margins, str):
        margins = [margins] * len(table.columns)
    kinds = per_column(margins, table.columns, "margins")
    if unknown := [kind for kind in kinds if kind not in tuple(KINDS)]:
        raise ValueError(f"margins must be among {listing(map(repr, KINDS))}, not {unknown[0]!r}.")
    _require_informative(table)
    exact = np.array([kind == Exact.kind for kind in kinds], bool)
    require_uniform(Table(table.values[:, exact], table.rows, table.columns[exact]))
    dates = read_dates(table.rows) if Garch.kind in kinds else None
    if dates is not None and not dates.is_monotonic_increasing:
        raise ValueError('margins="garch" needs the rows in order of time. Use sort_index().')
    columns = zip(kinds, table.columns.tolist(), table.values.T, strict=True)
    fitted = [_fit_margin(KINDS[kind], name, values) for kind, name, values in columns]
    return Scores.of(fitted, table.rows, table.columns)


def _fit_margin(kind: type[Margin], name: object, values: Array) -> Margin:
    if len(values) < kind.least_rows:
        raise ValueError(
            f"Too few rows: the margin {kind.kind!r} of column {name!r} needs at least "
            f"{kind.least_rows}, but the data have {len(values)}."
        )
    try:
        return kind.fit(values)
    except ValueError as error:
        raise ValueError(f"Column {name!r} {error}") from None


def _require_informative(table: Table) -> None:
    rows = len(table.values)
    if rows < Margin.least_rows:
        raise ValueError(
            f"Too few rows: a fit needs at least {Margin.least_rows}, but the data have {rows}. "
            "Observations go in rows, and variables in columns."
        )
    require_width(len(table.columns))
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
