"""Fit one model to many tables."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescop.base.copula import BaseCopula, Seed, require_copula
from bayescop.fitting.fit import fit
from bayescop.fitting.result import Fit
from bayescop.notices import FitWarning, Notice, holding_warnings, listing, warn
from bayescop.options import read_count, require_room
from bayescop.tables.html import as_html
from bayescop.tables.read import as_frame
from bayescop.workers import Workers, seeds


class Fits(Mapping[Any, Fit]):
    """The fits that succeeded, by their tables' labels. `bayescop.fit_many` makes it.

    Attributes
    ----------
    failures : dict
        By label, the exception that stopped each of the others.
    """

    def __init__(self, outcomes: Mapping[Any, Fit | Exception]) -> None:
        self._fits = {label: x for label, x in outcomes.items() if isinstance(x, Fit)}
        self.failures = {label: x for label, x in outcomes.items() if isinstance(x, Exception)}

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Every `Fit.summary`, stacked along a first level of the index, called ``table``.

        Parameters
        ----------
        prob
            The probability of the central intervals.

        Returns
        -------
        pandas.DataFrame
            A row per table and parameter.
        """
        each = [fit.summary(prob) for fit in self.values()]
        return pd.concat(each, keys=pd.Index(list(self), tupleize_cols=False), names=["table"])

    def __getitem__(self, label: Any) -> Fit:
        if label in self.failures:
            raise KeyError(f"The fit of table {label!r} failed: {self.failures[label]}")
        if label not in self._fits:
            raise KeyError(f"There is no table {label!r} among {listing(map(repr, self), 3)}.")
        return self._fits[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<{len(self)} fits, of {listing(self)}; {len(self.failures)} failed>"

    def _repr_html_(self) -> str:
        lines = [f"Table {label} failed: {error}" for label, error in self.failures.items()]
        return as_html(f"{len(self)} fits", lines, self.summary().rename_axis(columns=None))


def fit_many(
    copula: BaseCopula,
    data: Any,
    method: str = "nuts",
    *,
    window: int | None = None,
    step: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Fits:
    """Fit a copula to each of many tables, or to rolling windows of one.

    A fit that fails is kept in the result's `failures`, with a warning, and the others go on. If
    all fail, the first one's error is raised.

    Parameters
    ----------
    copula, method, **options
        As in `bayescop.fit`.
    data
        A list of tables, a dict of them by label, or a pandas groupby or resample; with `window`,
        one table.
    window, step
        The rows in each window, and from one to the next; by default windows do not overlap. The
        last one ends on the table's last row, and each is labelled by its own last row.
    random_seed
        The same seed gives the same result, with any workers.
    n_jobs, progressbar
        How many of joblib's workers share the work, and whether to show it if it is slow.

    Returns
    -------
    Fits
        The fits by their tables' labels.

    Examples
    --------
    >>> import bayescop as bc, numpy as np
    >>> u = bc.Frank(tau=np.repeat([0.2, 0.6], 1000)).rvs(random_state=1)
    >>> fits = bc.fit_many(bc.Frank(), u, "mpl", window=1000)
    >>> {end: round(float(fit.params["tau"]), 1) for end, fit in fits.items()}
    {999: 0.2, 1999: 0.6}
    """
    require_copula(copula)
    workers = Workers(n_jobs, progressbar)
    tables = _labelled(data, step) if window is None else _windows(as_frame(data), window, step)
    tasks = zip(
        tables.values(), seeds(np.random.default_rng(random_seed), len(tables)), strict=True
    )
    if method == "nuts" and workers.count > 1:
        options = {"cores": 1} | options
    fit_one = partial(_fit_part, copula, method=method, progressbar=False, **options)
    attempt = partial(_attempt, fit_one)
    outcomes = {}
    concerned = dict[Notice, list[Any]]()
    for label, (parts, notices) in zip(tables, workers.map(attempt, [*tasks], "Fits"), strict=True):
        outcomes[label] = parts if isinstance(parts, Exception) else Fit(*parts)
        for notice in notices:
            concerned.setdefault(notice, []).append(label)
    fits = Fits(outcomes)
    if not fits:
        raise next(iter(fits.failures.values()))
    for label, error in fits.failures.items():
        concerned.setdefault((f"The fit failed. {error}", FitWarning), []).append(label)
    for (message, category), labels in concerned.items():
        warn(f"Table {listing(labels)}: {message}", category)
    return fits


def _fit_part(copula: BaseCopula, table: Any, covariates: Any = None, **options: Any) -> Fit:
    """The covariates are those of all tables, so each takes the rows that have its labels."""
    if isinstance(table, pd.DataFrame) and isinstance(covariates, pd.DataFrame | pd.Series):
        covariates = covariates[covariates.index.isin(table.index)]
    return fit(copula, table, covariates=covariates, **options)


def _attempt(fit_one: Any, task: tuple[Any, int]) -> tuple[Any, list[Notice]]:
    """A fit's parts, which unlike its pickle may hold users' code; or else its error."""
    with holding_warnings() as held:
        try:
            result = fit_one(task[0], random_seed=task[1])
        except Exception as error:
            return error, []
    return (result.record, result._priors), held


def _labelled(data: Any, step: int | None) -> dict[Any, Any]:
    if step is not None:
        raise ValueError("step is the distance between windows; give window= too.")
    single = isinstance(data, xr.Dataset) or len(getattr(data, "shape", ())) == 2
    if isinstance(data, pd.api.typing.DataFrameGroupBy):
        keys = list(data.exclusions)
        data = {label: rows.drop(columns=keys, errors="ignore") for label, rows in data}
    elif single or isinstance(data, str) or not isinstance(data, Iterable):
        raise TypeError(
            f"fit_many takes a list or a dict of tables, not a {type(data).__name__}. "
            "For rolling windows of one table, give window=."
        )
    elif not isinstance(data, Mapping):
        items = list(data)
        data = dict(items if all(map(_is_labelled_table, items)) else enumerate(items))
    tables = dict(data)
    if not tables:
        raise ValueError("fit_many needs at least one table.")
    return tables


def _is_labelled_table(item: Any) -> bool:
    """Whether it is a pair such as pandas' resample and polars' group_by yield."""
    return isinstance(item, tuple) and len(item) == 2 and len(getattr(item[1], "shape", ())) == 2


def _windows(frame: pd.DataFrame, window: int, step: int | None) -> dict[Any, pd.DataFrame]:
    if read_count(window, "window", 1) > len(frame):
        raise ValueError(f"window is {window}, but the table has only {len(frame)} rows.")
    ends = range(len(frame), window - 1, -read_count(window if step is None else step, "step", 1))
    require_room(windows=len(ends), window=window, columns=frame.shape[1])
    tables = {frame.index[end - 1]: frame.iloc[end - window : end] for end in reversed(ends)}
    if len(tables) < len(ends):
        raise ValueError(
            "Windows are labelled by their last rows, whose labels repeat. Reset them."
        )
    return tables
