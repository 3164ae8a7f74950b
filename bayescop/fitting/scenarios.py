"""What a fit says of rows: their factors, their gaps, their density, and new ones."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit, logsumexp, ndtri_exp

from bayescop.arrays import Array
from bayescop.base.axes import FACTOR
from bayescop.base.cells import taking_cells
from bayescop.base.conditional import KnownValues, complete_in_chunks
from bayescop.base.copula import Seed
from bayescop.base.specification import one_by_one
from bayescop.base.structure import report_unresolved, require_density
from bayescop.copulas.dynamic.structure import ScoreDriven
from bayescop.estimators.pointwise import ACCURACIES, log_densities
from bayescop.fitting.imputation import filled, incomplete_rows, random_values, typical_values
from bayescop.fitting.new_rows import (
    Rows,
    place_rows,
    read_columns_of,
    read_following_rows,
)
from bayescop.fitting.prospects import OfFit
from bayescop.fitting.record import Record
from bayescop.fitting.simulation import (
    CONDITIONAL_DRAWS,
    SIMULATED_DRAWS,
    simulate_paths,
    simulate_rows,
)
from bayescop.notices import listing
from bayescop.options import interval_ends, read_choice, read_count, read_probability, require_room
from bayescop.tables.columns import look_up, read_columns, require_numbers
from bayescop.tables.covariates import require_rows_for
from bayescop.tables.read import Table
from bayescop.threads import in_threads

#: How many draws of a row's unknowns share one draw of the parameters.
_COPIES = 10
#: The fewest and the most draws of the margins.
_MARGIN_DRAWS = 10, 400


class Scenarios:
    """The methods of `Fit` that deal in rows. All allow for the copula parameters' uncertainty."""

    record: Record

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
        scenario = self.record.scores.scenario(covariates)
        require_room(size=size, columns=self.record.structure.dim)
        if scenario is not None and covariates is None:
            if given is not None:
                raise ValueError("given= needs covariates=, as this fit moves with them.")
            scenario = scenario.sample(size, replace=True, random_state=rng)
        require_rows_for(scenario, size, "new row")
        known = None if factors is None else self._read_factors(factors)
        most = SIMULATED_DRAWS if given is None and known is None else CONDITIONAL_DRAWS
        if self.record.specification.structure.traits.is_serial:
            most = min(most, self.record.most_filtered)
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
        scenario = self.record.scores.scenario(covariates)
        require_rows_for(scenario, horizon, "period")
        prospects = self._prospects(size, self.record.most_filtered, scenario, rng)
        return simulate_paths(prospects, size, horizon, rng)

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
        labels = self._labels_of_factors(required=True)
        rows = self._rows(data, covariates)[1]
        index = rows.index
        factors = self._draw_unknowns(rows, read_count(draws, "draws", 2), random_seed)[1]
        values = expit(factors)
        if scale == "normal":
            values = -np.sign(factors) * ndtri_exp(log_expit(-abs(factors)))
        found = {"estimate": values.mean(axis=0), "stderr": values.std(axis=0, ddof=1)}
        found |= zip(ends, np.quantile(values, [*ends.values()], axis=0), strict=True)
        columns = pd.MultiIndex.from_product([labels, list(found)], names=[FACTOR, None])
        return pd.DataFrame(np.stack([*found.values()], -1).reshape(len(index), -1), index, columns)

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
        scores = self.record.scores
        count = 201 if draws is None else read_count(draws, "draws", 1)
        rng = np.random.default_rng(random_seed)
        table, rows = self._rows(data, covariates)
        require_room(draws=draws or 1, rows=len(table.rows), columns=len(table.columns))
        at = incomplete_rows(table, scores)
        incomplete = rows.take(at)
        logits = self._draw_unknowns(incomplete, count, rng)[0]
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
            takes rows that were not fitted, and margins other than ``"mixed"``. Ranks are then
            smoothed, and a GARCH margin has its model's errors in place of the residuals' ranks.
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
        scores = self.record.scores
        whole = self.record.specification.structure
        if scale == "data":
            table = read_following_rows(data, covariates, scores, whole.traits.is_serial)
            points, log_margins = scores.at(scores.terms_of(table.covariates)).log_densities(
                table.values
            )
            rows = place_rows(table, scores, whole.traits.is_serial)._replace(points=points)
        else:
            rows = self._rows(data, covariates)[1]
            log_margins = scores.log_stretch(rows.points)
        structure = self.record.structure
        require_density(structure)
        require_room(draws=draws, rows=len(rows.points))
        if whole.traits.is_serial:
            draws = min(draws, self.record.most_filtered)
        values, unresolved = log_densities(
            taking_cells(structure) if rows.points.ndim == 3 else structure,
            rows.points,
            partial(rows.arguments, self.record.specification),
            self.record.estimate.point,
            one_by_one(self.record.estimate.sample(rng, draws), draws),
            () if whole.traits.is_serial else ACCURACIES,
        )
        report_unresolved(unresolved)
        mean = logsumexp(values, axis=0) - np.log(draws)
        return pd.Series(mean + log_margins, rows.index, name="logpdf")

    def _prospects(
        self, size: int, most: int, covariates: pd.DataFrame | None, rng: np.random.Generator
    ) -> OfFit:
        """For so many new rows or paths, with at `most` so many draws of the parameters."""
        # With so many draws of the margins, their noise is a tenth of that of the simulated rows.
        of_margins = int(np.clip(10 * size // len(self.record.scores.u), *_MARGIN_DRAWS))
        return OfFit(self.record, min(size, most), covariates, rng, min(size, of_margins))

    def _draw_unknowns(self, rows: Rows, draws: int, seed: Seed) -> tuple[Array, Array]:
        """The rows' variables and factors, as (draw, row, entry)."""
        specification = self.record.specification
        size, dim = rows.points.shape[:2]
        require_room(draws=draws, rows=size, columns=dim)
        require_density(specification.structure)
        count = -(-draws // _COPIES) if draws > 10 * _COPIES else draws
        copies = -(-draws // count)
        rng = np.random.default_rng(seed)
        sample = one_by_one(self.record.estimate.sample(rng, count), count)
        generators = rng.spawn(count)
        found = np.empty((count, copies, size, dim + len(self._labels_of_factors())))

        def fill(draw: int) -> None:
            known = KnownValues.of(*rows.as_reported(specification, sample[draw]), rows.points)
            found[draw] = complete_in_chunks(generators[draw], known, copies).swapaxes(0, 1)

        in_threads(fill, range(count if size else 0))
        drawn = found.reshape(count * copies, *found.shape[2:])[:draws]
        return drawn[..., :dim], drawn[..., dim:]

    def _labels_of_factors(self, required: bool = False) -> list[Any]:
        """In the structure's order."""
        structure = self.record.specification.structure
        labels = list[Any]()
        named = self.record.copula._factor_labels()
        for columns in map(set, structure.factor_columns):
            own = [label for label, on in named if set(on or range(structure.dim)) == columns]
            spare = range(1 + len(named), 2 + len(named) + len(labels))
            labels.append(next(label for label in [*own, *spare] if label not in labels))
        if required and not labels:
            raise ValueError(
                f"{self.record.copula!r} has no factors to score or to set. Those of a "
                "FactorCopula and of the bi-factor, nested and elliptical factor copulas can be."
            )
        return labels

    def _rows(self, data: Any, covariates: Any) -> tuple[Table, Rows]:
        """New rows, or the fitted ones."""
        scores = self.record.scores
        if data is None and covariates is not None:
            raise ValueError("covariates= is for new rows. Pass those too, as data=.")
        if data is None:
            return scores.table, Rows.fitted(scores)
        table = read_columns_of(data, covariates, scores)
        return table, place_rows(
            table, scores, self.record.specification.structure.traits.is_serial
        )

    def _read_factors(self, factors: Any) -> Array:
        """One row of logits."""
        labels = self._labels_of_factors(required=True)
        if not isinstance(factors, Mapping):
            factors = {labels[0]: factors}
        if strange := [label for label in factors if label not in labels]:
            raise ValueError(
                f"There is no factor {strange[0]!r} among {listing(map(repr, labels))}."
            )
        levels = {
            k: read_probability(x, f"The quantile of factor {k!r}") for k, x in factors.items()
        }
        return np.asarray(logit([[levels.get(label, np.nan) for label in labels]]))
