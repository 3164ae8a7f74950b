"""What a fit says of its factors, row by row."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, ndtri_exp

from bayescop.base.axes import FACTOR
from bayescop.base.copula import Seed
from bayescop.copulas.dynamic.structure import ScoreDriven
from bayescop.fitting.new_rows import (
    Rows,
)
from bayescop.fitting.record import Record
from bayescop.fitting.unknowns import draw_unknowns, factor_labels, rows_of
from bayescop.options import interval_ends, read_choice, read_count, require_room
from bayescop.tables.columns import look_up, read_columns, require_numbers


class Factors:
    """Those methods of `Fit`. They allow for the copula parameters' uncertainty."""

    record: Record

    def dependence(
        self, columns: Any = None, *, prob: float = 0.9, draws: int = 200, random_seed: Seed = None
    ) -> pd.DataFrame:
        """The mean correlation of the pairs in each row of a `Dynamic` copula, given those before.

        For links, it is that of Gaussian ones with the same Kendall's tau.

        Parameters
        ----------
        columns
            The names of those to average over; by default all.
        prob
            The probability of the intervals.
        draws
            The number of draws of the parameters.
        random_seed
            The same seed gives the same result.

        Returns
        -------
        pandas.DataFrame
            A row for each fitted one, with the `estimate` and the interval's ends.

        Examples
        --------
        >>> import bayescop as bc
        >>> u = bc.Dynamic(bc.EllipticalFactorCopula(0.7, dim=5), 0.05, 0.95).rvs(500, 1)
        >>> bc.fit(bc.Dynamic(bc.EllipticalFactorCopula()), u, "mpl").dependence().shape
        (500, 3)
        """
        ends = interval_ends(prob)
        scores = self.record.scores
        structure = self.record.specification.structure
        if not isinstance(structure, ScoreDriven):
            raise ValueError(
                f"The dependence of {self.record.copula!r} does not move with its past. Fit a "
                "bayescop.Dynamic, or rolling windows with fit_many. For dependence that moves "
                "with covariates, see draws(covariates=) and plots.dependence."
            )
        names = scores.u.columns
        chosen = range(len(names))
        if columns is not None:
            chosen = require_numbers(
                look_up(read_columns(columns, "columns"), names, "columns"), len(names), "columns"
            )  # type: ignore[assignment]
        if len(chosen) < 2:
            raise ValueError("columns must name at least two, which make a pair.")
        rng = np.random.default_rng(random_seed)
        draws = read_count(draws, "draws", 2)
        require_room(draws=draws, rows=len(scores.u))
        means = []
        for arguments in self.record.draw_arguments(rng, draws, Rows.fitted(scores)):
            loadings = structure.loadings(arguments)[:, chosen]
            pairs = (loadings.sum(axis=1) ** 2).sum(axis=1) - (loadings**2).sum(axis=(1, 2))
            means.append(pairs / (len(chosen) * (len(chosen) - 1)))
        table = {"estimate": np.mean(means, axis=0)}
        table |= zip(ends, np.quantile(means, [*ends.values()], axis=0), strict=True)
        return pd.DataFrame(table, scores.u.index)

    def factor_scores(
        self,
        data: Any = None,
        *,
        scale: str = "uniform",
        prob: float = 0.9,
        draws: int = 200,
        random_seed: Seed = None,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """The posterior of each row's latent factors: mean, standard deviation and interval.

        The columns have two levels, the factor's label and the statistic. Factors are numbered
        from 1; those of a grouped copula are ``"common"`` and the groups' labels.

        Parameters
        ----------
        data
            Rows as for `predictive_logpdf`; by default those that were fitted.
        scale
            ``"uniform"`` for the factor's quantile, or ``"normal"`` for its normal score.
        prob
            The probability of the intervals.
        draws
            The number for each row.
        random_seed
            The same seed gives the same result.
        covariates
            Those of these rows, for a fit that has any; unless `data` holds them or their dates.

        Returns
        -------
        pandas.DataFrame
            A row for each row of the data.

        Examples
        --------
        >>> import bayescop as bc
        >>> u = bc.FactorCopula(bc.Frank(8, dim=5)).rvs(200, random_state=1)
        >>> bc.fit(bc.FactorCopula(bc.Frank()), u, "mpl").factor_scores()[1].columns.tolist()
        ['estimate', 'stderr', '5%', '95%']
        """
        read_choice(scale, "scale", ("uniform", "normal"))
        ends = interval_ends(prob)
        labels = factor_labels(self.record, required=True)
        rows = rows_of(self.record, data, covariates)[1]
        index = rows.index
        factors = draw_unknowns(self.record, rows, read_count(draws, "draws", 2), random_seed)[1]
        values = expit(factors)
        if scale == "normal":
            values = -np.sign(factors) * ndtri_exp(log_expit(-abs(factors)))
        found = {"estimate": values.mean(axis=0), "stderr": values.std(axis=0, ddof=1)}
        found |= zip(ends, np.quantile(values, [*ends.values()], axis=0), strict=True)
        columns = pd.MultiIndex.from_product([labels, list(found)], names=[FACTOR, None])
        return pd.DataFrame(np.stack([*found.values()], -1).reshape(len(index), -1), index, columns)
