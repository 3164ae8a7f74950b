"""What a fit says of rows: their factors, their gaps, their density, and new ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit, logsumexp, ndtri_exp

from bayescop.arrays import Array
from bayescop.base.axes import FACTOR
from bayescop.base.cells import taking_cells
from bayescop.base.copula import Seed
from bayescop.base.points import cells_of, ends_of
from bayescop.base.structure import report_unresolved, require_density
from bayescop.copulas.latent import ConditionalSampler, KnownValues, factor_columns
from bayescop.estimators.pointwise import log_densities
from bayescop.fitting.new_rows import read_new_rows
from bayescop.fitting.record import Record
from bayescop.margins.scores import to_data
from bayescop.notices import listing
from bayescop.options import interval_ends, read_choice, read_count, read_probability
from bayescop.tables.columns import read_numbers
from bayescop.threads import chunks, in_threads

#: The most draws of the parameters that `simulate` takes, without and with a condition.
_SIMULATED_DRAWS = 1000
_CONDITIONAL_DRAWS = 100
#: How many draws of a row's unknowns share one draw of the parameters.
_COPIES = 10
_CHUNK = 20_000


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
    ) -> pd.DataFrame:
        """New rows on the data's scale, perhaps given some columns or some factors.

        Under GARCH margins, each row is an outcome of the period after the data's last.

        Parameters
        ----------
        size
            The number of rows.
        random_seed
            The same seed gives the same result.
        given
            The values of some columns, as a dict by name.
        factors
            The quantiles at which some factors stand, as a dict by the labels of `factor_scores`.
            One number is for the first factor: 0.01 is the market at its 1% quantile.
        scale
            ``"quantile"`` takes a `given` 0.01 as that column's 1% quantile, not as its value.

        Returns
        -------
        pandas.DataFrame
            The rows, with the data's columns.

        Examples
        --------
        >>> import bayescop as bc
        >>> data = 100 * bc.FactorCopula(bc.Clayton(2, dim=4)).rvs(1000, random_state=1)
        >>> fit = bc.fit(bc.FactorCopula(bc.Clayton()), data, "mpl")
        >>> fit.simulate(1000, random_seed=1, factors=0.01).median().round().tolist()
        [1.0, 1.0, 1.0, 1.0]
        """
        size = read_count(size, "size", 1)
        rng = np.random.default_rng(random_seed)
        read_choice(scale, "scale", ("data", "quantile"))
        scores = self.record.scores
        structure = self.record.specification.structure
        values, points = self._read_given(given, scale)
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
            rows = points.repeat(copies, axis=0), known.repeat(copies, axis=0)
            logits = np.concatenate(self._complete(rng, *rows, count, 1)[0].swapaxes(0, 1))
        drawn = to_data(scores.margins, logits[:size])
        return scores.frame(np.where(np.isnan(values), drawn, values))

    def factor_scores(
        self,
        data: Any = None,
        *,
        scale: str = "uniform",
        prob: float = 0.9,
        draws: int = 200,
        random_seed: Seed = None,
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
        index, points = self._rows(data)
        factors = self._draw_unknowns(points, read_count(draws, "draws", 2), random_seed)[1]
        values = expit(factors)
        if scale == "normal":
            values = -np.sign(factors) * ndtri_exp(log_expit(-abs(factors)))
        found = {"estimate": values.mean(axis=0), "stderr": values.std(axis=0, ddof=1)}
        found |= zip(ends, np.quantile(values, [*ends.values()], axis=0), strict=True)
        columns = pd.MultiIndex.from_product([labels, list(found)], names=[FACTOR, None])
        return pd.DataFrame(np.stack([*found.values()], -1).reshape(len(index), -1), index, columns)

    def impute(self, draws: int | None = None, random_seed: Seed = None) -> pd.DataFrame:
        """The fitted data, with each gap filled by its posterior median given the rest of its row.

        With `draws`, so many tables with random fillings instead, stacked along a first level of
        the index, for multiple imputation.

        Parameters
        ----------
        draws
            The number of random completions; by default one table of medians.
        random_seed
            The same seed gives the same result.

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
        present = scores.present
        rows = np.flatnonzero(~present.all(axis=1))
        logits = self._draw_unknowns(scores.logits[rows], count, random_seed)[0]
        logits = np.median(logits, axis=0, keepdims=True) if draws is None else logits
        tables = np.empty((len(logits), *present.shape))
        for j, (margin, own) in enumerate(zip(scores.margins, present.T, strict=True)):
            tables[:, :, j], shifts, factors = margin.history(own)
            drawn = logits[:, ~own[rows], j]
            tables[:, ~own, j] = shifts[~own] + factors[~own] * margin.quantile(drawn)
        frames = [scores.frame(table, scores.u.index) for table in tables]
        return frames[0] if draws is None else pd.concat(dict(enumerate(frames)), names=["draw"])

    def predictive_logpdf(
        self, data: Any, *, draws: int = 200, random_seed: Seed = None
    ) -> pd.Series:
        """The logarithm of each new row's copula density, averaged over `draws` of the parameters.

        The rows are on the data's scale, and go through the fitted margins. Under GARCH margins,
        each must be a fitted row or follow those without a break; dated rows may come in any order.
        The margins' own densities are left out, as they are from `loglik`.

        Parameters
        ----------
        data
            A table with the fitted columns.
        draws
            The number of draws of the parameters.
        random_seed
            The same seed gives the same result.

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
        estimate = self.record.estimate
        index, points = self._rows(data)
        structure = estimate.specification.structure
        require_density(structure)
        centre = estimate.specification.matrices(estimate.point)
        values, unresolved = log_densities(
            taking_cells(structure) if points.ndim == 3 else structure,
            points,
            centre,
            [*self.record.draw_arguments(rng, draws)],
        )
        report_unresolved(unresolved)
        return pd.Series(logsumexp(values, axis=0) - np.log(draws), index, name="logpdf")

    def _draw_unknowns(self, points: Array, draws: int, seed: Seed) -> tuple[Array, Array]:
        factors = np.full((len(points), len(self._labels_of_factors())), np.nan)
        count = -(-draws // _COPIES) if draws > 10 * _COPIES else draws
        rng = np.random.default_rng(seed)
        copies = -(-draws // count)
        logits, factors = self._complete(rng, points, factors, count, copies)
        return logits[:draws], factors[:draws]

    def _complete(
        self, rng: np.random.Generator, points: Array, factors: Array, count: int, copies: int
    ) -> tuple[Array, Array]:
        """The variables and factors as (draw, row, entry), for so many draws of the parameters."""
        estimate = self.record.estimate
        rows, dim = points.shape[:2]
        require_density(estimate.specification.structure)
        found = np.empty((count, rows, copies, dim + factors.shape[1]))
        sample = estimate.sample(rng, count)
        generators = rng.spawn(count)

        def fill(draw: int) -> None:
            # Through the copula, whose factors are turned as they are reported.
            copula = estimate.specification.rebuild({u: x[draw] for u, x in sample.items()})
            structure, arguments = copula._frozen(dim)
            known = KnownValues(structure, [np.atleast_2d(a) for a in arguments], points, factors)
            completer = ConditionalSampler(generators[draw])
            own = found[draw]
            for at in chunks(rows, _CHUNK / (dim * copies)):
                drawn = completer.complete(known.rows(np.arange(rows)[at]), copies)
                own[at] = np.hstack(drawn).reshape(own[at].shape)

        in_threads(fill, range(count if rows else 0))
        found = found.swapaxes(1, 2).reshape(count * copies, rows, found.shape[-1])
        return found[..., :dim], found[..., dim:]

    def _labels_of_factors(self, required: bool = False) -> list[Any]:
        """In the structure's order."""
        structure = self.record.specification.structure
        labels = list[Any]()
        named = self.record.copula._factor_labels()
        for columns in map(set, factor_columns(structure)):
            own = [label for label, on in named if set(on or range(structure.dim)) == columns]
            spare = range(1 + len(named), 2 + len(named) + len(labels))
            labels.append(next(label for label in [*own, *spare] if label not in labels))
        if required and not labels:
            raise ValueError(
                f"{self.record.copula!r} has no factors to score or to set. Those of a "
                "FactorCopula and of the bi-factor, nested and elliptical factor copulas can be."
            )
        return labels

    def _rows(self, data: Any) -> tuple[pd.Index, Array]:
        """The labels and points of new rows, or of the fitted ones."""
        scores = self.record.scores
        if data is None:
            return scores.u.index, scores.logits
        return read_new_rows(data, scores)

    def _read_given(self, given: Any, scale: str) -> tuple[Array, Array]:
        """One row of values on the data's scale, with NaN for the free ones, and its points."""
        scores = self.record.scores
        categories = scores.levels if scale == "data" else {}
        values = read_numbers(given, scores.u.columns, "given", categories)
        for j in np.flatnonzero(~np.isnan(values)):
            name = scores.u.columns[j]
            low, high = scores.margins[j].reach
            if scale == "quantile":
                level = read_probability(values[j], f"The quantile of column {name!r}")
                values[j] = scores.margins[j].quantile(logit(np.array([level])))[0]
            elif not low <= values[j] <= high:
                raise ValueError(
                    f"The value {values[j]:g} is beyond the data of column {name!r}, {low:g} to "
                    f"{high:g}, where ranks say nothing. Give a level, with scale='quantile'."
                )
        points = scores.points(values[None])
        if scale == "quantile":
            levels = logit(read_numbers(given, scores.u.columns, "given"))
            np.copyto(ends_of(points)[0], levels, where=~cells_of(points))
        return values, points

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
