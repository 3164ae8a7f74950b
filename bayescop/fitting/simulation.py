"""New rows on the data's scale, perhaps given some columns or some factors."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logit

from bayescop.arrays import Array
from bayescop.base.conditional import KnownValues, complete_in_chunks
from bayescop.base.copula import Seed
from bayescop.base.points import cells_of, ends_of
from bayescop.base.structure import require_density, take_rows
from bayescop.bayes.observed_copula import ObservedCopula
from bayescop.compat import InferenceData
from bayescop.fitting.prospects import OfModel, Prospects
from bayescop.margins.scores import Scores
from bayescop.options import read_choice, read_count, read_probability, require_room
from bayescop.tables.columns import read_numbers
from bayescop.threads import in_threads

#: The most draws of the parameters that new rows take, without and with a condition.
SIMULATED_DRAWS = 1000
CONDITIONAL_DRAWS = 100


def simulate(
    model: pm.Model,
    size: int,
    random_seed: Seed = None,
    *,
    idata: InferenceData,
    var_name: str | None = None,
    given: Any = None,
    scale: str = "data",
) -> pd.DataFrame:
    """`Fit.simulate` for a PyMC model of your own, at its current `pm.Data`.

    If its parameters vary by row, as many new rows take those rows in turn. Otherwise each new row
    is like one of them, picked at random.

    Parameters
    ----------
    model, idata, var_name
        A model with an observed `Copula` or `Joint`, its draws, and that variable's name if it
        has several.
    size, random_seed, given, scale
        As in `Fit.simulate`.

    Returns
    -------
    pandas.DataFrame
        The rows, with the observed columns.

    Examples
    --------
    >>> import bayescop as bc, pymc as pm
    >>> with pm.Model() as model:
    ...     _ = bc.Copula("u", bc.Gumbel(pm.Uniform("theta", 1, 30)), observed=[[0.3, 0.3]])
    ...     idata = bc.sample(100, random_seed=1, adjust=False, progressbar=False)
    >>> rows = bc.simulate(model, 500, random_seed=1, idata=idata, given={0: 0.9})
    >>> print(rows[1].median().round(1))
    0.9
    """
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"simulate takes a PyMC model, not a {type(model).__name__}. A fit has its own method."
        )
    size = read_count(size, "size", 1)
    rng = np.random.default_rng(random_seed)
    prospects = OfModel(ObservedCopula(model, idata, var_name), min(size, CONDITIONAL_DRAWS), rng)
    if len(prospects.terms) not in (1, size):
        if given is not None:
            raise ValueError(
                f"The model's parameters vary over {len(prospects.terms)} rows, so given= needs as "
                "many new rows. Or set the data of one row, with pm.set_data."
            )
        prospects.terms = rng.choice(prospects.terms, size)
    return simulate_rows(prospects, size, given, scale, None, rng)


def simulate_rows(
    prospects: Prospects,
    size: int,
    given: Any,
    scale: str,
    factors: Array | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The prospects have the terms of each, or of one for all. `factors` is a row of logits."""
    read_choice(scale, "scale", ("data", "quantile"))
    dim, count = prospects.whole.dim, prospects.count
    require_room(size=size, columns=dim)
    values, points = np.full(dim, np.nan), np.full((1, dim), np.nan)
    if given is not None:
        values, points = read_given(given, prospects.scores, scale, prospects.terms)
    is_free = np.isnan(values).all() and factors is None
    if not is_free:
        require_density(prospects.whole)
    logits = np.empty((1, size, dim))
    generators = rng.spawn(count)

    def fill(draw: int) -> None:
        rows = np.arange(draw, size, count)
        (terms,) = take_rows([prospects.terms], rows)
        if is_free:
            logits[:, rows] = prospects.logits(draw, terms, generators[draw], len(rows), 1)
            return
        # Rows of their own, not copies, so that each gets its own grid.
        known = KnownValues.of(*prospects.as_reported(draw, terms), points[rows % len(points)])
        if factors is not None:
            known = known._replace(factors=factors.repeat(len(rows), axis=0))
        logits[0, rows] = complete_in_chunks(generators[draw], known, 1)[:, 0, :dim]

    in_threads(fill, range(count))
    return prospects.scores.frame(np.where(np.isnan(values), _recorded(prospects, logits), values))


def simulate_paths(
    prospects: Prospects, size: int, horizon: int, rng: np.random.Generator
) -> pd.DataFrame:
    """The prospects have the terms of each period, or of one for all."""
    require_room(size=size, horizon=horizon, columns=prospects.whole.dim)
    logits = np.empty((horizon, size, prospects.whole.dim))
    for draw in range(prospects.count):
        paths = logits[:, draw :: prospects.count]
        paths[:] = prospects.logits(draw, prospects.terms, rng, paths.shape[1], horizon)
    index = pd.MultiIndex.from_product(
        [range(size), range(1, 1 + horizon)], names=["path", "period"]
    )
    return prospects.scores.frame(_recorded(prospects, logits), index)


def _recorded(prospects: Prospects, logits: Array) -> Array:
    """From `Prospects.logits`, a row of values for each path and period."""
    periods, size, dim = logits.shape
    paths = np.empty((size, periods, dim))
    for draw in range(prospects.margin_count):
        rows = slice(draw, None, prospects.margin_count)
        terms = take_rows([prospects.terms], rows)[0] if periods == 1 else prospects.terms
        paths[rows] = prospects.values(draw, terms, logits[:, rows], np.ones(dim, bool))
    return prospects.scores.as_recorded(paths.reshape(-1, dim))


def read_given(given: Any, scores: Scores, scale: str, terms: Array) -> tuple[Array, Array]:
    """One row of values on the data's scale, with NaN for the free ones; and its points in rows.

    A nominal column is given by its category on either scale.
    """
    coding = scores.coding
    levels = dict(scores.levels_by_column) if scale == "data" else {}
    levels |= {column: nominal.categories for column, nominal in coding.nominal.items()}
    numbers = read_numbers(given, coding.columns, "given", levels)
    values = numbers[coding.owners]
    for column, nominal in coding.questioned.items():
        values[coding.owners == column] = nominal.answers(numbers[column])
    is_level = (scale == "quantile") & ~np.isin(coding.owners, list(coding.nominal))
    logits = logit(np.where(is_level, values, np.nan))
    for j in np.flatnonzero(~np.isnan(values)):
        name, margin = scores.u.columns[j], scores.margins[j]
        low, high = margin.reach
        if is_level[j]:
            level = read_probability(values[j], f"The quantile of column {name!r}")
            threshold = margin.threshold_at(level)
            is_level[j] = threshold is None
            values[j] = margin.overall_quantile(logits[j]) if threshold is None else threshold
        elif not low <= values[j] <= high:
            raise ValueError(
                f"The value {values[j]:g} is beyond the data of column {name!r}, {low:g} to "
                f"{high:g}, where ranks say nothing. Give a level, with scale='quantile'."
            )
    points = scores.at(terms).points(np.tile(values, (len(terms), 1)))
    np.copyto(ends_of(points)[0], logits, where=is_level & ~cells_of(points))
    return values, points
