"""Estimators for scikit-learn's pipelines and cross-validation. They need that package."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, DensityMixin, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from bayescop.arrays import Array
from bayescop.base.copula import BaseCopula
from bayescop.fitting.fit import fit
from bayescop.fitting.scenarios import Scenarios
from bayescop.margins.base import Margin
from bayescop.selection.discovery.discover import discover

__all__ = ["CopulaDensity", "CopulaImputer"]


def _seed(random_state: Any) -> int:
    return int(check_random_state(random_state).randint(2**31))


class _CopulaEstimator(BaseEstimator):
    """What the two share."""

    def __init__(
        self,
        copula: BaseCopula | None = None,
        *,
        margins: Any = "auto",
        seconds: float | None = None,
        random_state: Any = None,
    ) -> None:
        self.copula = copula
        self.margins = margins
        self.seconds = seconds
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the copula and its margins, as `model_`.

        Parameters
        ----------
        X
            A table, which may have gaps and text.
        y
            It is ignored.

        Returns
        -------
        self
        """
        table = self._read(X, reset=True)
        self._seed = _seed(self.random_state)
        options: dict[str, Any] = {"margins": self.margins, "random_seed": self._seed}
        self.model_: Scenarios
        if self.copula is None:
            self.model_ = discover(table, seconds=self.seconds, progressbar=False, **options)
        else:
            self.model_ = fit(self.copula, table, "laplace", progressbar=False, **options)
        self._columns = table.columns
        kinds = self.model_.records[0][0].scores.kinds
        #: By a column's number, the grades or categories that it had.
        self._levels = {
            j: table.iloc[:, j].dropna().unique()
            for j, kind in enumerate(kinds)
            if kind in ("nominal", "ordinal")
        }
        return self

    def _read(self, X: Any, reset: bool = False) -> pd.DataFrame:
        """With rows that are numbered: folds and pipelines take those as exchangeable."""
        if not reset:
            check_is_fitted(self, "model_")
        checked = validate_data(
            self,
            X,
            reset=reset,
            skip_check_array=isinstance(X, pd.DataFrame),
            ensure_all_finite="allow-nan",
            ensure_min_samples=Margin.least_rows if reset else 1,
            ensure_min_features=2 if reset else 1,
        )
        table = pd.DataFrame(checked).reset_index(drop=True)
        return table if reset else table.set_axis(self._columns, axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class CopulaImputer(OneToOneFeatureMixin, TransformerMixin, _CopulaEstimator):
    """Fill each gap with its posterior median given its row, or with its likeliest category.

    Parameters
    ----------
    copula
        The model, with its parameters left out. By default `bayescop.discover` finds those that
        fit, and they are averaged over.
    margins
        As in `bayescop.fit`.
    seconds
        As in `bayescop.discover`.
    random_state
        The same seed gives the same result.

    Examples
    --------
    >>> import bayescop as bc, numpy as np
    >>> from bayescop.sklearn import CopulaImputer
    >>> imputer = CopulaImputer(bc.Gumbel(), random_state=1).fit(bc.Gumbel(5).rvs(300, 1))
    >>> imputer.transform([[0.9, np.nan]]).round(1)
    array([[0.9, 0.9]])
    """

    def transform(self, X: Any) -> Any:
        """Fill the gaps.

        Parameters
        ----------
        X
            A table with the fitted columns.

        Returns
        -------
        ndarray or DataFrame
            A frame if any column is not of numbers, or after ``set_output(transform="pandas")``.
        """
        table = self._read(X)
        has_gaps = table.isna().any(axis=1)
        if has_gaps.any():
            rows = self._as_fitted(table[has_gaps])
            table = table.fillna(self.model_.impute(random_seed=self._seed, data=rows))
        if all(map(pd.api.types.is_numeric_dtype, table.dtypes)):
            return table.to_numpy(float)
        return table.set_axis(X.index)

    def _as_fitted(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A fold may lack a rare level. A number beyond all counts as the last; others, as gaps."""
        rows = rows.copy()
        for j, levels in self._levels.items():
            column = rows.iloc[:, j]
            if column.dtype.kind in "iuf":
                column = column.clip(min(levels), max(levels))
            rows.isetitem(j, column.where(column.isin(levels)))
        return rows


class CopulaDensity(DensityMixin, _CopulaEstimator):
    """The joint distribution of a table's columns, on the data's scale.

    Parameters
    ----------
    copula, margins, seconds, random_state
        As in `CopulaImputer`.

    Examples
    --------
    >>> import bayescop as bc
    >>> from bayescop.sklearn import CopulaDensity
    >>> density = CopulaDensity(bc.Gumbel(), random_state=1).fit(bc.Gumbel(5).rvs(300, 1))
    >>> (density.score_samples([[0.9, 0.9], [0.1, 0.9]]) > 0).tolist(), density.sample(5).shape
    ([True, False], (5, 2))
    """

    def score_samples(self, X: Any) -> Array:
        """Each row's log-density. A grade or a category counts by its probability.

        Parameters
        ----------
        X
            A table with the fitted columns.

        Returns
        -------
        ndarray
            One number for each row.
        """
        table = self._read(X)
        scores = self.model_.predictive_logpdf(table, random_seed=self._seed, scale="data")
        return np.asarray(scores)

    def score(self, X: Any, y: Any = None) -> float:
        """The sum of `score_samples`.

        Parameters
        ----------
        X
            A table with the fitted columns.
        y
            It is ignored.

        Returns
        -------
        float
            Higher is better.
        """
        return float(self.score_samples(X).sum())

    def sample(self, n_samples: int = 1, random_state: Any = None, conditioning: Any = None) -> Any:
        """New rows.

        Parameters
        ----------
        n_samples
            How many.
        random_state
            By default it is the estimator's.
        conditioning
            The values of some columns, as a dict by name.

        Returns
        -------
        DataFrame or ndarray
            A frame, if the fitted table had named columns.
        """
        check_is_fitted(self, "model_")
        seed = _seed(self.random_state if random_state is None else random_state)
        rows = self.model_.simulate(n_samples, seed, given=conditioning)
        return rows if hasattr(self, "feature_names_in_") else rows.to_numpy()
