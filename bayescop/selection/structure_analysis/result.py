"""The result of a copula structure analysis."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from bayescop.arrays import from_pairs
from bayescop.base.axes import FACTOR, Axis
from bayescop.estimators.estimate import Problem, summary_table
from bayescop.estimators.normal import NormalEstimate
from bayescop.selection.structure_analysis.correlations import EstimatedCorrelations
from bayescop.tables.html import as_html

#: A uniqueness below this has met its bound, which is 0.001 for a loading on one factor.
_HEYWOOD = 0.005


class TestedModel(NamedTuple):
    """One model's estimate and test."""

    factors: int
    estimate: NormalEstimate
    converged: bool
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        """NaN if there is nothing to test."""
        return float(chdtrc(self.df, self.statistic)) if self.df else np.nan

    @property
    def heywood(self) -> np.ndarray:
        """Which variables the factors would explain completely, or more."""
        if not self.factors:
            return np.zeros(self.estimate.specification.structure.dim, bool)
        report = self.estimate.specification.report(self.estimate.point)
        return np.asarray(report["uniquenesses"].values < _HEYWOOD)


class StructureAnalysis:
    """A factor model for a matrix of correlations. `bayescop.structure_analysis` makes it.

    Attributes
    ----------
    factors : int
        The number of factors of the model that the other attributes describe. It is 0 for a
        structure given as `corr`, which has no loadings or uniquenesses.
    params, stderr : dict of ndarray
        By name, the model's parameters and their standard errors, each as a vector.
    loadings, loadings_stderr : pandas.DataFrame
        With a row per variable and a column per factor.
    uniquenesses, uniquenesses_stderr : pandas.Series
        What the factors leave of each variable's variance.
    statistic, df, pvalue
        The chi-square test that the model holds.
    tests : pandas.DataFrame
        That test for each number of factors tried, with its critical value, the root mean square
        error of approximation, and the number of Heywood cases.
    heywood : list
        The variables whose uniqueness ended at zero.
    correlation : pandas.DataFrame
        The estimated correlations, before any structure.
    nu : float or None
        The degrees of freedom that an elliptical MPL used.
    method : str
        The estimator.
    weights : str
        ``"optimal"``, ``"diagonal"``, or ``"normal"`` for the normal theory's.
    notes : list of str
        What had to be mended, or gives cause for doubt.
    """

    def __init__(
        self,
        columns: pd.Index,
        estimated: EstimatedCorrelations,
        method: str,
        weights: str,
        tried: Sequence[TestedModel],
        level: float,
        notes: list[str],
    ) -> None:
        self._model = model = tried[-1]
        self.method = method
        self._moments = estimated.moments
        self._columns = columns
        self.nu = estimated.nu
        self.factors = model.factors
        self.weights = weights
        self.notes = notes
        self.statistic = model.statistic
        self.df = model.df
        self.pvalue = model.pvalue
        self.heywood = columns[model.heywood].tolist()
        self.tests = _test_table(tried, level, len(self._moments.effects))
        pairs = len(columns) * (len(columns) - 1) // 2
        matrix = from_pairs(self._moments.values[:pairs], len(columns))
        self.correlation = pd.DataFrame(matrix, columns, columns)
        found = model.estimate.statistics(0.9)
        self.params, self.stderr = (
            {name: own[key] for name, own in found.items()} for key in ("estimate", "stderr")
        )
        if not self.factors:
            return
        factors = pd.RangeIndex(1, 1 + self.factors, name=FACTOR)
        self.loadings, self.loadings_stderr = (
            pd.DataFrame(found["loadings"][key].reshape(len(columns), -1), columns, factors)
            for key in ("estimate", "stderr")
        )
        self.uniquenesses, self.uniquenesses_stderr = (
            pd.Series(found["uniquenesses"][key], columns, name="uniqueness")
            for key in ("estimate", "stderr")
        )
        self.uniquenesses_stderr[model.heywood] = np.nan

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the pairs' `correlation`: the asymptotic one over the row count."""
        labels = Axis.of_pairs(len(self._columns)).labels(self._columns)
        values, effects = self._moments
        if len(values) > len(labels):  # A classical analysis has covariances, then variances.
            variances = effects[:, len(labels) :]
            i, j = np.triu_indices(len(self._columns), 1)
            effects = (
                effects[:, : len(i)] - values[: len(i)] * (variances[:, i] + variances[:, j]) / 2
            )
        return pd.DataFrame(effects.T @ effects, labels, labels)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """The model's parameters with their intervals, laid out as in `Fit.summary`.

        Parameters
        ----------
        prob
            The probability of the central intervals.

        Returns
        -------
        pandas.DataFrame
            A row per loading and per uniqueness.
        """
        model = self._model
        problems = []
        if self.heywood:
            where = {"loadings": model.heywood.repeat(self.factors), "uniquenesses": model.heywood}
            problems.append(Problem("Heywood case", "", where))
        if not model.converged:
            problems.append(Problem("not converged", ""))
        return summary_table(model.estimate, self._columns, problems, prob)

    def __getstate__(self) -> bytes:
        """Its model's scales hold functions without names, which `pickle` alone refuses."""
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def __repr__(self) -> str:
        table = self.tests.to_string(float_format="{:.3f}".format)
        return "\n".join([self._title(), *self.notes, table])

    def _repr_html_(self) -> str:
        if not self.factors:
            tests = as_html(self._title(), self.notes, self.tests)
            return tests + as_html("Parameters", [], self.summary().rename_axis(columns=None))
        table = self.loadings.add_prefix("factor ", axis=1).assign(uniqueness=self.uniquenesses)
        return as_html(self._title(), self.notes, self.tests) + as_html("Loadings", [], table)

    def _title(self) -> str:
        count = {0: "a given structure", 1: "1 factor"}.get(self.factors, f"{self.factors} factors")
        return f"Structure analysis with {count}: {self._model.estimate.description}"


def _test_table(tried: Sequence[TestedModel], level: float, rows: int) -> pd.DataFrame:
    """The layout of Table 4.8 of Foscolo (2011)."""
    table = [
        {
            "factors": own.factors,
            "df": own.df,
            "statistic": own.statistic,
            "critical": chdtri(own.df, level) if own.df else np.nan,
            "pvalue": own.pvalue,
            "rmsea": np.sqrt(max(own.statistic / own.df - 1, 0) / rows) if own.df else np.nan,
            "heywood": int(own.heywood.sum()),
        }
        for own in tried
    ]
    return pd.DataFrame(table).set_index("factors")
