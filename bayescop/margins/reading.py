"""Check a user's table, and fit its margins."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescop.arrays import Array, Indices
from bayescop.margins.arch_model import GARCH, ArchModel
from bayescop.margins.base import Exact, Margin, without_gaps
from bayescop.margins.choice import AUTO, suited_kind
from bayescop.margins.columns import (
    require_informative,
    require_moving,
    require_size,
)
from bayescop.margins.draws import with_pooled_shapes
from bayescop.margins.filtered import unit_of_shocks
from bayescop.margins.gaps import informative_gaps
from bayescop.margins.garch import Garch
from bayescop.margins.gev import Gev
from bayescop.margins.gpd import DEFAULT_THRESHOLD, Gpd
from bayescop.margins.known import Known, is_discrete, is_frozen
from bayescop.margins.mixed import Mixed
from bayescop.margins.ordinal import Ordinal
from bayescop.margins.ranks import Empirical
from bayescop.margins.regressed import Regressed
from bayescop.margins.scores import Scores, naming
from bayescop.margins.suspects import (
    false_values,
    stale_rows,
)
from bayescop.notices import listing
from bayescop.options import read_probability
from bayescop.tables.categories import levels_of
from bayescop.tables.clusters import read_clusters
from bayescop.tables.columns import by_label, per_column, read_numbers, require_known
from bayescop.tables.conversion import refuse_unsplit
from bayescop.tables.covariates import Covariates
from bayescop.tables.nominal import NOMINAL, Coding, Nominal, is_nominal
from bayescop.tables.read import Table, as_frame, read_table, require_uniform
from bayescop.tables.times import refuse_stray_label, require_in_order

#: A name, a `GARCH` or a frozen distribution of SciPy; or a list or a dict of those.
Margins = Any

KINDS: dict[str, type[Margin]] = {
    kind.kind: kind for kind in (Empirical, Exact, Garch, Gev, Gpd, Mixed, Ordinal)
}
#: Whoever asks for these expects that a zero may stand apart.
_WITH_ATOMS = Gpd.kind, Mixed.kind, Ordinal.kind


def to_scores(
    data: Any,
    margins: Margins = AUTO,
    threshold: Any = None,
    clusters: Any = None,
    given_covariates: Any = None,
    formula: Any = None,
    dependence: Any = None,
) -> Scores:
    """Check a table and put it on the copula scale. Without `clusters`, a series gets blocks."""
    frame = as_frame(data)
    refuse_unsplit(frame)
    asked, is_insisted = _read_margins(margins, frame.columns)
    coding = _choose_coding(frame, asked)
    asked = [Ordinal.kind if j in coding.nominal else asked[j] for j in coding.owners]
    is_insisted = [is_insisted[column] for column in coding.owners]
    frame = coding.ask(frame)
    table = read_table(frame, True, {**levels_of(frame), **coding.levels})
    require_size(table)
    refuse_stray_label(table.rows)
    suspicions = false_values(table, [kind in _WITH_ATOMS for kind in asked])
    for name, doubt, insisted in zip(table.columns.tolist(), suspicions, is_insisted, strict=True):
        if doubt and not insisted:
            raise ValueError(
                f"Column {name!r} {doubt} To model it as it is, name its margin: "
                f'margins={{{name!r}: "ranks"}}.'
            )
    kinds = [suited_kind(table, j) if kind == AUTO else kind for j, kind in enumerate(asked)]
    is_known = np.array([*map(is_frozen, kinds)])
    require_informative(table, [kind == Ordinal.kind or is_discrete(kind) for kind in kinds])
    exact = np.array([kind == Exact.kind for kind in kinds], bool)
    require_uniform(Table(table.values[:, exact], table.rows, table.columns[exact], {}))
    is_filtered = np.array([isinstance(kind, GARCH) or kind == Garch.kind for kind in kinds])
    if is_filtered.any():
        require_in_order(table.rows, "A GARCH margin")
        require_moving(table, is_filtered)
        is_stale = is_filtered & np.apply_along_axis(stale_rows, 0, table.values)
        table = table._replace(values=np.where(is_stale, np.nan, table.values))
    levels = _read_thresholds(threshold, kinds, coding)
    columns = zip(kinds, levels, table.columns.tolist(), table.values.T, suspicions, strict=True)
    is_fixed = is_filtered | exact | is_known
    can_move = (~is_fixed[coding.firsts]).tolist()
    covariates = Covariates.read(given_covariates, formula, dependence, data, can_move)
    terms = covariates.fitted_terms if covariates else np.zeros(0)
    places = [covariates.places(j) if covariates else np.zeros(0, int) for j in coding.owners]
    fitted = [_fit_margin(*column, terms, at) for column, at in zip(columns, places, strict=True)]
    if any(is_garch := [kind == Garch.kind for kind in kinds]):
        together = iter(Garch.fit_together(table.values[:, is_garch]))
        fitted = [next(together) if x else own for own, x in zip(fitted, is_garch, strict=True)]
    scores = Scores.of(fitted, table)
    scores = scores._replace(nominal=coding if coding.nominal else None, covariates=covariates)
    blocks = scores.default_clusters if clusters is None else read_clusters(clusters, table.rows)
    scores = with_pooled_shapes(scores._replace(clusters=blocks))
    laws = informative_gaps(scores.logits).items()
    return scores.with_gap_laws({j: law for j, law in laws if not is_fixed[j]})


def _choose_coding(frame: pd.DataFrame, asked: list[Any]) -> Coding:
    nominal = {
        number: Nominal.of(name, column)
        for number, (kind, (name, column)) in enumerate(zip(asked, frame.items(), strict=True))
        if kind == NOMINAL or (kind == AUTO and is_nominal(name, column))
    }
    return Coding(frame.columns, nominal)


def _read_margins(margins: Margins, columns: pd.Index) -> tuple[list[Any], list[bool]]:
    """Each column's margin, and whether the user insists on it, whatever its values look like."""
    given = by_label(margins, columns, "margins")
    is_for_all = isinstance(given, str | GARCH) or is_frozen(given)
    if is_for_all:
        given = [given] * len(columns)
    elif isinstance(given, Mapping):
        require_known(given, columns, "margins", spare=True)
        given = [given.get(name, AUTO) for name in columns]
    asked = per_column(given, columns, "margins")
    known = AUTO, *KINDS, NOMINAL
    names = [kind for kind in asked if not (isinstance(kind, GARCH) or is_frozen(kind))]
    if unknown := [kind for kind in names if kind not in known]:
        words = listing(map(repr, known), len(known))
        raise ValueError(
            f"margins must be among {words}, or frozen distributions such as "
            f"scipy.stats.norm(0, 1), not {unknown[0]!r}."
        )
    return asked, [
        is_frozen(x) or (x == Empirical.kind if is_for_all else x != AUTO) for x in asked
    ]


def _read_thresholds(threshold: Any, kinds: list[Any], coding: Coding) -> list[float]:
    if threshold is not None and Gpd.kind not in kinds:
        raise ValueError('threshold= is for margins="gpd", but no column has that margin.')
    levels = np.nan_to_num(
        read_numbers(threshold, coding.columns, "threshold"), nan=DEFAULT_THRESHOLD
    )[coding.owners]
    return [read_probability(level, "threshold, a quantile's level,") for level in levels.tolist()]


def _fit_margin(
    asked: Any,
    level: float,
    name: object,
    column: Array,
    suspicion: str | None,
    terms: Array,
    places: Indices,
) -> Margin:
    if is_frozen(asked):
        with naming(name):
            return Known.of(asked, column)
    kind = ArchModel if isinstance(asked, GARCH) else KINDS[asked]
    count = len(without_gaps(column))
    if count < kind.least_rows:
        raise ValueError(
            f"Too few rows: the margin {kind.kind!r} of column {name!r} needs at least "
            f"{kind.least_rows}, but it has {count}."
        )
    with naming(name):
        try:
            if isinstance(asked, GARCH):
                return ArchModel.of(asked, column)
            if kind is Garch:  # These are only checked here, and then fitted together.
                unit_of_shocks(without_gaps(column))
                return Exact(column)
            if len(places):
                return Regressed.on(kind, level, column, terms, places)
            return Gpd.above(level, column) if kind is Gpd else kind.fit(column)
        except ValueError as error:
            raise ValueError(suspicion or error) from None
