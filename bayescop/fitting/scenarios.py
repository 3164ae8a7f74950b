"""What one fit or several say of rows: their gaps, their density, and new ones."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayescop.base.cells import taking_cells
from bayescop.base.copula import Seed
from bayescop.base.specification import one_by_one
from bayescop.base.structure import report_unresolved, require_density
from bayescop.estimators.pointwise import ACCURACIES, log_densities
from bayescop.fitting.average import Weighted, prospects_of, share_out, with_draws
from bayescop.fitting.imputation import filled, incomplete_rows, random_values, typical_values
from bayescop.fitting.new_rows import (
    place_rows,
    read_following_rows,
)
from bayescop.fitting.prospects import Prospects
from bayescop.fitting.record import Record
from bayescop.fitting.simulation import (
    CONDITIONAL_DRAWS,
    SIMULATED_DRAWS,
    simulate_paths,
    simulate_rows,
)
from bayescop.fitting.unknowns import draw_unknowns, read_factors, rows_of
from bayescop.options import read_choice, read_count, require_room
from bayescop.tables.covariates import require_rows_for

#: The fewest and the most draws of the margins.
_MARGIN_DRAWS = 10, 400


class Scenarios(ABC):
    """The methods of `Fit` and `Discovery` that deal in rows. All average over the posterior."""

    @property
    @abstractmethod
    def records(self) -> Weighted:
        """For the library's own use: the fits to average over. The first has the margins."""

    @property
    def _leading(self) -> Record:
        return self.records[0][0]

    def simulate(
        self,
        size: int,
        random_seed: Seed = None,
        *,
        given: Any = None,
        factors: Any = None,
        scale: str = "data",
        covariates: Any = None,
    ) -> pd.DataFrame:
        """New rows on the data's scale, perhaps given some columns or some factors.

        The margins are drawn as in `risk`, far tails included, and values are rounded as their
        column is. Under GARCH margins or a `Dynamic` copula, each row is an outcome of the period
        after the data's last.

        Parameters
        ----------
        size
            The number of rows.
        random_seed
            The same seed gives the same result.
        given
            The values or categories of some columns, as a dict by name.
        factors
            The quantiles at which some factors stand, as a dict by the labels of `factor_scores`.
            One number is for the first factor: 0.01 is the market at its 1% quantile.
        scale
            ``"quantile"`` takes a `given` 0.01 as that column's 1% quantile, not as its value.
        covariates
            For a fit that has any: one row for all, or one for each new row. By default each new
            row has those of a fitted one, picked at random.

        Returns
        -------
        pandas.DataFrame
            The rows, with the data's columns.

        Examples
        --------
        >>> import bayescop as bc
        >>> data = 100 * bc.FactorCopula(bc.Clayton(2, dim=4)).rvs(1000, random_state=1)
        >>> fit = bc.fit(bc.FactorCopula(bc.Clayton()), data, "mpl")
        >>> print(fit.simulate(1000, random_seed=1, factors=0.01).stack().median().round())
        1.0
        """
        size = read_count(size, "size", 1)
        rng = np.random.default_rng(random_seed)
        scenario = self._leading.scores.scenario(covariates)
        require_room(size=size, columns=self._leading.structure.dim)
        if scenario is not None and covariates is None:
            if given is not None:
                raise ValueError("given= needs covariates=, as this fit moves with them.")
            scenario = scenario.sample(size, replace=True, random_state=rng)
        require_rows_for(scenario, size, "new row")
        if factors is not None and len(self.records) > 1:
            raise ValueError("Each model has factors of its own. Set those of one, such as `best`.")
        known = None if factors is None else read_factors(self._leading, factors)
        most = SIMULATED_DRAWS if given is None and known is None else CONDITIONAL_DRAWS
        if self._leading.specification.structure.traits.is_serial:
            most = min(most, self._leading.most_filtered)
        prospects = self._prospects(size, most, scenario, rng)
        return simulate_rows(prospects, size, given, scale, known, rng)

    def simulate_paths(
        self, size: int, horizon: int, random_seed: Seed = None, *, covariates: Any = None
    ) -> pd.DataFrame:
        """Paths of the rows that follow the data, along which volatility and dependence move.

        Parameters
        ----------
        size
            The number of paths.
        horizon
            The number of rows in each.
        random_seed
            The same seed gives the same result.
        covariates
            For a fit that has any: one row for all periods, or one for each.

        Returns
        -------
        pandas.DataFrame
            The data's columns, with the levels ``path`` and ``period`` in the index.

        Examples
        --------
        >>> import bayescop as bc
        >>> fit = bc.fit(bc.Frank(), bc.Frank(5).rvs(200, random_state=1), "mpl")
        >>> fit.simulate_paths(100, horizon=10).groupby("path").sum().shape
        (100, 2)
        """
        size = read_count(size, "size", 1)
        horizon = read_count(horizon, "horizon", 1)
        rng = np.random.default_rng(random_seed)
        scenario = self._leading.scores.scenario(covariates)
        require_rows_for(scenario, horizon, "period")
        prospects = self._prospects(size, self._leading.most_filtered, scenario, rng)
        return simulate_paths(prospects, size, horizon, rng)

    def impute(
        self,
        draws: int | None = None,
        random_seed: Seed = None,
        *,
        data: Any = None,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """The data, with each gap filled by its posterior median given the rest of its row.

        A nominal column gets its likeliest category. With `draws`, there are so many tables with
        random fillings instead, stacked along a first level of the index, for multiple imputation.

        Parameters
        ----------
        draws
            The number of random completions; by default one table of medians.
        random_seed
            The same seed gives the same result.
        data
            Rows as for `predictive_logpdf`; by default those that were fitted.
        covariates
            Those of these rows, for a fit that has any; unless `data` holds them or their dates.

        Returns
        -------
        pandas.DataFrame
            The data without gaps.

        Examples
        --------
        >>> import bayescop as bc, numpy as np
        >>> u = bc.FactorCopula(bc.Gumbel(5, dim=4)).rvs(300, random_state=1)
        >>> hidden, u[:30, 0] = u[:30, 0].copy(), np.nan
        >>> filled = bc.fit(bc.FactorCopula(bc.Gumbel()), u, "mpl").impute(random_seed=1)
        >>> print(round(abs(filled.iloc[:30, 0] - hidden).mean(), 1))
        0.1
        """
        scores = self._leading.scores
        count = 201 if draws is None else read_count(draws, "draws", 1)
        rng = np.random.default_rng(random_seed)
        table, rows = rows_of(self._leading, data, covariates)
        require_room(draws=draws or 1, rows=len(table.rows), columns=len(table.columns))
        at = incomplete_rows(table, scores)
        incomplete = rows.take(at)
        models = share_out(self.records, count, rng)
        each = [
            draw_unknowns(x, incomplete, n, rng)[0] for x, n in with_draws(self.records, models)
        ]
        logits = np.concatenate(each)[models.argsort(kind="stable").argsort()]
        placed = scores.at(incomplete.terms)
        values = random_values(placed, logits, rng) if draws else typical_values(placed, logits)
        frames = [scores.frame(own, table.rows) for own in filled(table, rows, scores, values)]
        return frames[0] if draws is None else pd.concat(dict(enumerate(frames)), names=["draw"])

    def predictive_logpdf(
        self,
        data: Any,
        *,
        draws: int = 200,
        random_seed: Seed = None,
        scale: str = "copula",
        covariates: Any = None,
    ) -> pd.Series:
        """The logarithm of each new row's density, averaged over `draws` of the parameters.

        The rows are on the data's scale, and go through the fitted margins. Under GARCH margins
        or a `Dynamic` copula, each must be a fitted row or follow those without a break, and its
        density is that given the rows before it. Dated rows may come in any order.

        Parameters
        ----------
        data
            A table with the fitted columns.
        draws
            The number of draws of the parameters.
        random_seed
            The same seed gives the same result.
        scale
            ``"copula"`` leaves out the margins' own densities, as `loglik` does. ``"data"`` has
            them, at their estimates, so that any other model of the data can be compared. It
            takes rows that were not fitted. Ranks are then smoothed, and a GARCH margin has its
            model's errors in place of the residuals' ranks.
        covariates
            Those of these rows, for a fit that has any; unless `data` holds them or their dates.

        Returns
        -------
        pandas.Series
            One log-density per row.

        Examples
        --------
        >>> import bayescop as bc
        >>> fit = bc.fit(bc.Clayton(), bc.Clayton(2).rvs(1000, random_state=1), "laplace")
        >>> (fit.predictive_logpdf([[0.1, 0.1], [0.1, 0.9]]) > 0).tolist()
        [True, False]
        """
        draws = read_count(draws, "draws", 1)
        rng = np.random.default_rng(random_seed)
        read_choice(scale, "scale", ("copula", "data"))
        each = [
            _log_scores(record, data, covariates, scale, math.ceil(weight * draws), rng)
            for record, weight in self.records
        ]
        weights = np.array([[weight] for _, weight in self.records])
        return pd.Series(logsumexp(each, b=weights, axis=0), each[0].index, name="logpdf")

    def _prospects(
        self, size: int, most: int, covariates: pd.DataFrame | None, rng: np.random.Generator
    ) -> Prospects:
        """For so many new rows or paths, with at `most` so many draws of the parameters."""
        # With so many draws of the margins, their noise is a tenth of that of the simulated rows.
        of_margins = int(np.clip(10 * size // len(self._leading.scores.u), *_MARGIN_DRAWS))
        count = min(size, most)
        of_margins = min(size if len(self.records) == 1 else count, of_margins)
        return prospects_of(self.records, count, covariates, rng, of_margins)


def _log_scores(
    record: Record, data: Any, covariates: Any, scale: str, draws: int, rng: np.random.Generator
) -> pd.Series:
    """`Scenarios.predictive_logpdf` of one fit."""
    scores = record.scores
    whole = record.specification.structure
    if scale == "data":
        table = read_following_rows(data, covariates, scores, whole.traits.is_serial)
        points, log_margins = scores.at(scores.terms_of(table.covariates)).log_densities(
            table.values
        )
        rows = place_rows(table, scores, whole.traits.is_serial)._replace(points=points)
    else:
        rows = rows_of(record, data, covariates)[1]
        log_margins = scores.log_stretch(rows.points)
    structure = record.structure
    require_density(structure)
    require_room(draws=draws, rows=len(rows.points))
    if whole.traits.is_serial:
        draws = min(draws, record.most_filtered)
    values, unresolved = log_densities(
        taking_cells(structure) if rows.points.ndim == 3 else structure,
        rows.points,
        partial(rows.arguments, record.specification),
        record.estimate.point,
        one_by_one(record.estimate.sample(rng, draws), draws),
        () if whole.traits.is_serial else ACCURACIES,
    )
    report_unresolved(unresolved)
    mean = logsumexp(values, axis=0) - np.log(draws)
    return pd.Series(mean + log_margins, rows.index)
