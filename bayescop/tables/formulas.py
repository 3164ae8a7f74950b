"""Formulas of covariates. They may name only columns and known transforms, and so run no code."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix
from formulaic.errors import DataMismatchWarning, FormulaicError

from bayescop.arrays import Array
from bayescop.notices import listing
from bayescop.options import read_count
from bayescop.tables.times import read_dates

_MOST_HARMONICS = 20


def years(dates: pd.Series) -> Array:
    """Dates as numbers, in which noon of 2 July 2021 is 2021.5."""
    times = read_dates(pd.Index(dates), local=True)
    if times is None:
        raise ValueError("It takes dates. Convert text with pd.to_datetime, or give a period.")
    days = times.day_of_year - 1 + (times - times.normalize()) / pd.Timedelta(days=1)
    return np.asarray(times.year + days / (365 + times.is_leap_year))


def season(x: pd.Series, harmonics: int = 2, period: float | None = None) -> dict[str, Array]:
    """Sines and cosines of the time of year; or of a number that has a period."""
    turns = years(x) if period is None else np.asarray(x, float) / period
    return {
        f"{wave.__name__}{k}": wave(2 * np.pi * k * (turns % 1))
        for k in range(1, 1 + read_count(harmonics, "harmonics", 1, _MOST_HARMONICS))
        for wave in (np.sin, np.cos)
    }


_OURS = {"season": season, "years": years, "sqrt": np.sqrt, "log1p": np.log1p}
_FORMULAIC = "C", "I", "Treatment", "bs", "cr", "cc", "poly", "center", "scale", "log", "exp"
_TOKEN = re.compile(
    r"""(?:np\.)?(?P<call>[^\W\d]\w*)(?=\s*\()
    | `(?P<quoted>[^`]+)`
    | [A-Za-z_]+\s*=(?!=) | (?:True|False)\b | \d*\.?\d+(?:e-?\d+)?
    | (?P<name>[^\W\d]\w*)
    | '[\w ./<>+-]+' | "[\w ./<>+-]+" | [\s()\[\],:*/^+<>=!-]
    | (?P<strange>.)""",
    re.VERBOSE,
)


class Formula:
    """A formula, whose categories and knots are settled by some covariates."""

    def __init__(self, text: str, covariates: pd.DataFrame) -> None:
        if not isinstance(text, str):
            raise TypeError(f'A formula is text, such as "age + sex", not {text!r}.')
        self.text = text
        self._known = {str(name): name for name in covariates.columns}
        #: Those that it uses. Formulaic sees them by their numbers alone.
        self.columns = list[Any]()
        code = _TOKEN.sub(self._checked, text.strip().removeprefix("~"))
        self._levels = {
            name: set(covariates[name].dropna())
            for name in self.columns
            if _is_category(covariates[name])
        }
        with self._explaining():
            matrix = model_matrix(
                f"{code.strip() or 1} + 1",
                self._inputs(covariates),
                context=_OURS,
                na_action="ignore",
            )
        self._specification = matrix.model_spec
        self.terms = [self._in_words(name) for name in matrix.columns[1:]]
        blocks = (np.array(own, int) for own in self._specification.term_indices.values())
        #: For each category, the numbers of the terms that mark its levels after the first.
        self.categories = [own - 1 for own in blocks if _are_levels(matrix.iloc[:, own])]

    def __call__(self, covariates: pd.DataFrame) -> Array:
        """The terms of some rows, without the intercept."""
        inputs = self._inputs(covariates)
        with self._explaining():
            matrix = self._specification.get_model_matrix(inputs, context=_OURS)
        terms = np.asarray(matrix, float)[:, 1:]
        for row, term in np.argwhere(~np.isfinite(terms))[:1]:
            label = covariates.index[row]
            raise ValueError(f"The term {self.terms[term]!r} is {terms[row, term]} in row {label}.")
        return terms

    def _checked(self, token: re.Match[str]) -> str:
        if call := token["call"]:
            if call not in (*_OURS, *_FORMULAIC):
                known = listing([*_OURS, *_FORMULAIC], 20)
                raise ValueError(f"A formula cannot call {call}. Its transforms are {known}.")
            return call
        if token["strange"]:
            raise ValueError(
                f"The formula {self.text!r} cannot have {token['strange']!r} there. Write only "
                "what follows a ~, and put a name with such signs in backticks."
            )
        if not (written := token["quoted"] or token["name"]):
            return token[0]
        if written not in self._known:
            raise ValueError(
                f"The formula names {written!r}, but the covariates are "
                f"{listing(map(repr, self._known)) or 'none'}. Pass it in covariates=, and put a "
                "name that has spaces in backticks."
            )
        if self._known[written] not in self.columns:
            self.columns.append(self._known[written])
        return f" _{self.columns.index(self._known[written])}_ "

    def _in_words(self, code: str) -> str:
        return re.sub(r"\b_(\d+)_\b", lambda alias: str(self.columns[int(alias[1])]), code)

    def _inputs(self, covariates: pd.DataFrame) -> pd.DataFrame:
        if lacking := [name for name in self.columns if name not in covariates]:
            raise ValueError(f"The covariates lack {listing(map(repr, lacking))}.")
        inputs = pd.DataFrame(index=range(len(covariates)))
        for number, name in enumerate(self.columns):
            column = covariates[name]
            if column.isna().any():
                raise ValueError(
                    f"The covariate {name!r} has {column.isna().sum()} gaps, the first in row "
                    f"{column.isna().idxmax()}. Drop or fill those rows, or make it one of the "
                    "data's columns, which may have gaps."
                )
            if name in self._levels and (unseen := set(column) - self._levels[name]):
                raise ValueError(
                    f"The covariate {name!r} has {listing(sorted(map(repr, unseen)))}, but the "
                    f"fitted rows had only {listing(sorted(map(repr, self._levels[name])))}."
                )
            inputs[f"_{number}_"] = column.array
        return inputs

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            strict = warnings.catch_warnings(action="error", category=DataMismatchWarning)
            with strict, np.errstate(all="ignore"):
                yield
        except (FormulaicError, DataMismatchWarning, SyntaxError) as error:
            cause = self._in_words(str(error))
            raise ValueError(f"The formula {self.text!r} fails. {cause}") from None


def _are_levels(terms: pd.DataFrame) -> bool:
    marks = np.asarray(terms, float)
    return bool(np.isin(marks, (0, 1)).all() and set(marks.sum(axis=1)) == {0, 1})


def _is_category(column: pd.Series) -> bool:
    is_text = column.dtype.kind == "O" and read_dates(pd.Index(column)) is None
    return is_text or isinstance(column.dtype, pd.CategoricalDtype)


def usual_formula(covariates: pd.DataFrame) -> str:
    """The sum of all covariates, with the season of any dates."""
    has_dates = [
        x.dtype.kind in "MO" and read_dates(pd.Index(x)) is not None for _, x in covariates.items()
    ]
    pairs = zip(covariates.columns, has_dates, strict=True)
    return " + ".join(f"season(`{name}`)" if is_date else f"`{name}`" for name, is_date in pairs)
