"""Categories without an order, as questions that are answered yes or no.

A column of islands asks "Torgersen?", and of the rows that say no, "Dream?". The last island needs
no question. This is the sequential model of Tutz (1991). Each question is a variable of the copula,
with gaps in the rows that were not asked. The rarest category comes first, so that those are few.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescop.arrays import Array, Indices, Mask
from bayescop.notices import listing
from bayescop.tables.categories import Levels, to_places
from bayescop.tables.columns import per_column
from bayescop.tables.conversion import are_numbers_or_dates

NOMINAL = "nominal"
MOST_CATEGORIES = 50
#: Text with fewer rows than this for each of its values is taken for names.
_LEAST_ROWS = 4
_BLANK = r"^\s*$"
_MARKS_A_GAP = r"[-?.*_\u2013\u2014]+|#?n/?a|nan|null"


class Nominal(NamedTuple):
    """A column's categories as they are asked about; and all those of its Categorical, if any."""

    categories: pd.Index
    declared: pd.Index | None

    @classmethod
    def of(cls, name: object, column: pd.Series) -> "Nominal":
        """Two categories stay in their own order: the second is "yes"."""
        is_declared = isinstance(column.dtype, pd.CategoricalDtype)
        categorical = _without_blanks(column).astype("category")
        counts = categorical.value_counts(sort=False)
        counts = counts[counts > 0]
        if len(counts) == 1:
            raise ValueError(f"Column {name!r} is constant, so it has no dependence. Drop it.")
        if len(counts) > MOST_CATEGORIES:
            raise ValueError(
                f"Column {name!r} has {len(counts)} categories, but the limit is "
                f"{MOST_CATEGORIES}. Merge the rare ones, or drop it."
            )
        counts = counts.sort_values(kind="stable") if len(counts) > 2 else counts
        if is_declared:
            return cls(pd.Index(counts.index.tolist()), column.cat.categories)
        return cls(pd.Index(counts.index.tolist(), column.dtype), None)

    @property
    def has_questions(self) -> bool:
        """Whether it takes several. Two categories are simply yes and no."""
        return len(self.categories) > 2

    def answers(self, places: Array) -> Array:
        """For places among the categories, a row of 0, 1 and NaN each."""
        later = np.asarray(places)[..., None] - np.arange(len(self.categories) - 1)
        return np.where(later >= 0, later == 0, np.nan)

    def places(self, answers: Array) -> Array:
        """The inverse of `answers`. What follows the first yes is ignored."""
        places = (answers == 0).cumprod(axis=-1).sum(axis=-1)
        return np.where(np.isnan(answers[..., 0]), np.nan, places)

    def labels(self, places: Array) -> Any:
        """The categories at some places, in the column's own type."""
        codes = np.nan_to_num(places, nan=-1).astype(int)
        labels = pd.Categorical.from_codes(codes, self.categories)
        if self.declared is None:
            return pd.Index(np.asarray(labels), self.categories.dtype)
        return labels.set_categories(self.declared)


def _without_blanks(column: pd.Series) -> pd.Series:
    return column.mask(column.astype(str).str.match(_BLANK).to_numpy(bool, na_value=False))


def is_nominal(name: object, column: pd.Series) -> bool:
    """Whether it is an unordered Categorical, or text that is neither numbers nor dates."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return not column.cat.ordered
    if column.dtype.kind in "iufb" or getattr(
        getattr(column.dtype, "pyarrow_dtype", None), "ordered", False
    ):
        return False
    values = _without_blanks(column).dropna().astype(object)
    if pd.api.types.infer_dtype(values) != "string":
        return False
    distinct = values.drop_duplicates()
    if are_numbers_or_dates(distinct):
        return False
    _refuse_false_categories(name, distinct, len(values))
    return True


def _refuse_false_categories(name: object, distinct: pd.Series, rows: int) -> None:
    tidy = distinct.str.strip().str.casefold()
    marks = distinct[tidy.str.fullmatch(_MARKS_A_GAP)]
    twins = distinct[tidy.duplicated(keep=False)]
    if len(distinct) == 1:
        raise TypeError(
            f"Column {name!r} holds text that is constant, {distinct.item()!r}. Drop it."
        )
    if len(distinct) > min(MOST_CATEGORIES, max(rows / _LEAST_ROWS, 2)):
        fault = (
            f"{distinct.iloc[0]!r}, with {len(distinct)} different values in {rows} rows, like "
            "names. Drop it, or make it the index with set_index"
        )
    elif len(marks):
        fault = (
            f"{marks.iloc[0]!r}. If that marks a missing value, name it in na_values= when you "
            "read the file"
        )
    elif len(twins):
        fault = (
            f"{listing(map(repr, twins))}, which differ only in case or spaces. Spell each "
            "category one way, as with str.strip().str.lower()"
        )
    else:
        return
    raise TypeError(
        f"Column {name!r} holds text such as {fault}. If each is a category, say so: "
        f'margins={{{name!r}: "{NOMINAL}"}}.'
    )


class Coding(NamedTuple):
    """How a table's columns become a copula's variables. `nominal` is by column number."""

    columns: pd.Index
    nominal: Mapping[int, Nominal]

    @property
    def owners(self) -> Indices:
        """Each variable's column."""
        widths = np.ones(len(self.columns), int)
        for column, nominal in self.nominal.items():
            widths[column] = max(len(nominal.categories) - 1, 1)
        return np.arange(len(widths)).repeat(widths)

    @property
    def questioned(self) -> dict[int, Nominal]:
        """The columns that take several questions."""
        return {column: own for column, own in self.nominal.items() if own.has_questions}

    @property
    def is_question(self) -> Mask:
        """Which variables are those."""
        return np.isin(self.owners, list(self.questioned))

    @property
    def firsts(self) -> Indices:
        """Each column's first variable, which has the column's own gaps."""
        return np.searchsorted(self.owners, range(len(self.columns)))

    @property
    def levels(self) -> Levels:
        """By variable, those of the columns with two categories."""
        pairs = self.nominal.items()
        return {int(self.firsts[j]): own.categories for j, own in pairs if not own.has_questions}

    @property
    def variables(self) -> pd.Index:
        """Their names. That of a question is "column=category"."""
        if not self.questioned:
            return self.columns
        names = []
        for column, name in enumerate(self.columns):
            asked = self.questioned[column].categories[:-1] if column in self.questioned else ()
            names += [f"{name}={category}" for category in asked] or [name]
        return pd.Index(names, tupleize_cols=False)

    def ask(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table of the columns, as one of the variables."""
        if not self.nominal:
            return frame
        asked = frame.iloc[:, self.owners].set_axis(self.variables, axis=1)
        for column, nominal in self.nominal.items():
            labels = _without_blanks(frame.iloc[:, column])
            places = to_places(self.columns[column], labels.tolist(), nominal.categories)
            each = nominal.answers(places).T if nominal.has_questions else [labels]
            for variable, values in enumerate(each, self.firsts[column]):
                asked.isetitem(variable, values)
        return asked

    def label(self, frame: pd.DataFrame, values: Array) -> pd.DataFrame:
        """The inverse of `ask`. `values` are the frame's, as numbers."""
        if not self.nominal:
            return frame
        labelled = frame.iloc[:, self.firsts].set_axis(self.columns, axis=1)
        for column, nominal in self.nominal.items():
            places = nominal.places(values[:, self.owners == column])
            labelled.isetitem(
                column, nominal.labels(places if nominal.has_questions else 1 - places)
            )
        return labelled

    def per_variable(self, given: Any, name: str) -> Any:
        """An argument with an entry for each column, as a list with one for each variable."""
        if given is None or not self.questioned:
            return given
        entries: Sequence[Any] = per_column(given, self.columns, name)
        return [entries[column] for column in self.owners]

    def require_order(self, subject: str) -> None:
        """Refuse columns of several categories."""
        for column in self.questioned:
            raise ValueError(
                f"{subject} needs values that have an order, but column {self.columns[column]!r} "
                "is nominal. Leave it out of the table."
            )

    @property
    def words(self) -> str:
        """What a user must know who counts the variables."""
        names = listing(map(repr, self.variables[self.is_question].tolist()), MOST_CATEGORIES)
        return f"A nominal column has a variable for each category but its commonest: {names}."
