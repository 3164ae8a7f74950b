"""What a fit says of rows: their factors, their gaps, their density, and new ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit, logsumexp, ndtri_exp

from bayescop.arrays import Array
from bayescop.base.axes import FACTOR
from bayescop.base.cells import taking_cells
from bayescop.base.conditional import KnownValues, complete
from bayescop.base.copula import Seed
from bayescop.base.structure import report_unresolved, require_density
from bayescop.copulas.dynamic.structure import ScoreDriven
from bayescop.estimators.pointwise import ACCURACIES, log_densities
from bayescop.fitting.imputation import filled, incomplete_rows, random_values, typical_values
from bayescop.fitting.new_rows import (
    Rows,
    place_rows,
    read_columns_of,
    read_following_rows,
    read_given,
)
from bayescop.fitting.record import Record
from bayescop.margins.scores import to_paths
from bayescop.notices import listing
from bayescop.options import interval_ends, read_choice, read_count, read_probability, require_room
from bayescop.tables.columns import look_up, read_columns, require_numbers
from bayescop.tables.covariates import require_rows_for
from bayescop.tables.read import Table
from bayescop.threads import chunks, in_threads

#: The most draws of the parameters that `simulate` takes, without and with a condition.
_SIMULATED_DRAWS = 1000
_CONDITIONAL_DRAWS = 100
#: How many draws of a row's unknowns share one draw of the parameters.
_COPIES = 10
#: The fewest and the most draws of the margins.
_MARGIN_DRAWS = 10, 400
_CHUNK = 80_000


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
        read_choice(scale, "scale", ("data", "quantile"))
        scores = self.record.scores
        structure = self.record.structure
        require_room(size=size, columns=structure.dim)
        scenario = scores.scenario(covariates)
        if given is not None and scenario is not None and len(scenario) > 1:
            raise ValueError("given= needs one row of covariates=, as this fit moves with them.")
        values, points = read_given(given, scores.at(None if given is None else scenario), scale)
        if scenario is not None and covariates is None:
            scenario = scenario.sample(size, replace=True, random_state=rng)
        require_rows_for(scenario, size, "new row")
        known = self._read_factors(factors)
        if np.isnan(values).all() and np.isnan(known).all():
            count = min(size, _SIMULATED_DRAWS)
            each = [
                structure.simulate(rng, -(-size // count), x)
                for x in self.record.draw_arguments(rng, count)
            ]
            logits = np.concatenate(np.stack(each, axis=1))
        else:
            count = min(size, _CONDITIONAL_DRAWS)
            copies = -(-size // _CONDITIONAL_DRAWS)
            # Rows of their own, not copies, so that each gets its own grid.
            rows = Rows.after(scores)
            rows = rows._replace(points=points.repeat(copies, 0), places=rows.places.repeat(copies))
            drawn = self._complete(rng, rows, known.repeat(copies, axis=0), count, 1)[0]
            logits = np.concatenate(drawn.swapaxes(0, 1))
        drawn = self._to_paths(rng, logits[None, :size], scenario)
        return scores.frame(np.where(np.isnan(values), drawn, values))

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
        scores = self.record.scores
        structure = self.record.specification.structure
        require_room(size=size, horizon=horizon, columns=structure.dim)
        scenario = scores.scenario(covariates)
        require_rows_for(scenario, horizon, "period")
        count = min(size, self.record.most_filtered)
        series = scores.logits
        each = [
            structure.simulate_after(rng, series, arguments, -(-size // count), horizon)
            for arguments in self.record.draw_parameters(rng, count)
        ]
        logits = np.stack(each, axis=2).reshape(horizon, -1, structure.dim)[:, :size]
        values = self._to_paths(rng, logits, scenario)
        levels = [range(size), range(1, 1 + horizon)]
        return scores.frame(values, pd.MultiIndex.from_product(levels, names=["path", "period"]))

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
                f"The dependence of {self.record.copula!r} is the same in all rows. Fit a "
                "bayescop.Dynamic, or rolling windows with fit_many."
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
        incomplete = rows._replace(points=rows.points[at], places=rows.places[at])
        logits = self._draw_unknowns(incomplete, count, rng)[0]
        placed = scores.at(table.take(at).covariates)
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
            points, log_margins = scores.at(table.covariates).log_densities(table.values)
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
            self.record.specification.matrices(self.record.estimate.point),
            [*self.record.draw_arguments(rng, draws, rows)],
            () if whole.traits.is_serial else ACCURACIES,
        )
        report_unresolved(unresolved)
        mean = logsumexp(values, axis=0) - np.log(draws)
        return pd.Series(mean + log_margins, rows.index, name="logpdf")

    def _to_paths(
        self, rng: np.random.Generator, logits: Array, covariates: pd.DataFrame | None
    ) -> Array:
        """From (periods, paths, variables) to a row per path and period, by drawn margins.

        The covariates are those of the periods; or if there is only one, those of the paths.
        """
        scores = self.record.scores
        periods, size, dim = logits.shape
        # With so many draws, their noise is a tenth of that of the simulated rows.
        count = min(size, int(np.clip(10 * size // len(scores.u), *_MARGIN_DRAWS)))
        paths = np.empty((size, periods, dim))
        terms = scores.covariates.terms(covariates) if scores.covariates else np.zeros((1, 0))
        for draw, margins in enumerate(scores.draw_margins(rng, count)):
            of_rows = terms[draw::count] if periods == 1 and len(terms) > 1 else terms
            placed = [margin.at(of_rows) for margin in margins]
            paths[draw::count] = to_paths(placed, logits[:, draw::count])
        return scores.as_recorded(paths.reshape(-1, dim))

    def _draw_unknowns(self, rows: Rows, draws: int, seed: Seed) -> tuple[Array, Array]:
        require_room(draws=draws, rows=len(rows.points), columns=rows.points.shape[1])
        factors = np.full((len(rows.points), len(self._labels_of_factors())), np.nan)
        count = -(-draws // _COPIES) if draws > 10 * _COPIES else draws
        rng = np.random.default_rng(seed)
        copies = -(-draws // count)
        logits, factors = self._complete(rng, rows, factors, count, copies)
        return logits[:draws], factors[:draws]

    def _complete(
        self, rng: np.random.Generator, asked: Rows, factors: Array, count: int, copies: int
    ) -> tuple[Array, Array]:
        """The variables and factors as (draw, row, entry), for so many draws of the parameters."""
        estimate = self.record.estimate
        rows, dim = asked.points.shape[:2]
        require_density(estimate.specification.structure)
        found = np.empty((count, rows, copies, dim + factors.shape[1]))
        sample = estimate.sample(rng, count)
        generators = rng.spawn(count)

        def fill(draw: int) -> None:
            # Through the copula, whose factors are turned as they are reported.
            copula = estimate.specification.rebuild({u: x[draw] for u, x in sample.items()})
            structure, arguments = copula._frozen(dim)
            own_arguments = asked.arguments(structure, [np.atleast_2d(a) for a in arguments])
            known = KnownValues(structure.of_one_row, own_arguments, asked.points, factors)
            own = found[draw]
            for at in chunks(rows, _CHUNK / (dim * copies)):
                drawn = complete(generators[draw], known.rows(np.arange(rows)[at]), copies)
                own[at] = np.hstack(drawn).reshape(own[at].shape)

        in_threads(fill, range(count if rows else 0))
        found = found.swapaxes(1, 2).reshape(count * copies, rows, found.shape[-1])
        return found[..., :dim], found[..., dim:]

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
        labels = self._labels_of_factors(required=factors is not None)
        if not isinstance(factors, Mapping):
            factors = {} if factors is None else {labels[0]: factors}
        if strange := [label for label in factors if label not in labels]:
            raise ValueError(
                f"There is no factor {strange[0]!r} among {listing(map(repr, labels))}."
            )
        levels = {
            k: read_probability(x, f"The quantile of factor {k!r}") for k, x in factors.items()
        }
        return np.asarray(logit([[levels.get(label, np.nan) for label in labels]]))
