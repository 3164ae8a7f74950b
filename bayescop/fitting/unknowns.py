"""What a fit's rows leave unknown: their gaps and their factors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import logit

from bayescop.arrays import Array
from bayescop.base.conditional import KnownValues, complete_in_chunks
from bayescop.base.copula import Seed
from bayescop.base.specification import one_by_one
from bayescop.base.structure import require_density
from bayescop.fitting.new_rows import (
    Rows,
    place_rows,
    read_columns_of,
)
from bayescop.fitting.record import Record
from bayescop.notices import listing
from bayescop.options import read_probability, require_room
from bayescop.tables.read import Table
from bayescop.threads import in_threads

#: How many draws of a row's unknowns share one draw of the parameters.
_COPIES = 10


def draw_unknowns(record: Record, rows: Rows, draws: int, seed: Seed) -> tuple[Array, Array]:
    """The rows' variables and factors, as (draw, row, entry)."""
    specification = record.specification
    size, dim = rows.points.shape[:2]
    require_room(draws=draws, rows=size, columns=dim)
    require_density(specification.structure)
    count = -(-draws // _COPIES) if draws > 10 * _COPIES else draws
    copies = -(-draws // count)
    rng = np.random.default_rng(seed)
    sample = one_by_one(record.estimate.sample(rng, count), count)
    generators = rng.spawn(count)
    found = np.empty((count, copies, size, dim + len(factor_labels(record))))

    def fill(draw: int) -> None:
        known = KnownValues.of(*rows.as_reported(specification, sample[draw]), rows.points)
        found[draw] = complete_in_chunks(generators[draw], known, copies).swapaxes(0, 1)

    in_threads(fill, range(count if size else 0))
    drawn = found.reshape(count * copies, *found.shape[2:])[:draws]
    return drawn[..., :dim], drawn[..., dim:]


def factor_labels(record: Record, required: bool = False) -> list[Any]:
    """In the structure's order."""
    structure = record.specification.structure
    labels = list[Any]()
    named = record.copula._factor_labels()
    for columns in map(set, structure.factor_columns):
        own = [label for label, on in named if set(on or range(structure.dim)) == columns]
        spare = range(1 + len(named), 2 + len(named) + len(labels))
        labels.append(next(label for label in [*own, *spare] if label not in labels))
    if required and not labels:
        raise ValueError(
            f"{record.copula!r} has no factors to score or to set. Those of a "
            "FactorCopula and of the bi-factor, nested and elliptical factor copulas can be."
        )
    return labels


def rows_of(record: Record, data: Any, covariates: Any) -> tuple[Table, Rows]:
    """New rows, or the fitted ones."""
    scores = record.scores
    if data is None and covariates is not None:
        raise ValueError("covariates= is for new rows. Pass those too, as data=.")
    if data is None:
        return scores.table, Rows.fitted(scores)
    table = read_columns_of(data, covariates, scores)
    return table, place_rows(table, scores, record.specification.structure.traits.is_serial)


def read_factors(record: Record, factors: Any) -> Array:
    """One row of logits."""
    labels = factor_labels(record, required=True)
    if not isinstance(factors, Mapping):
        factors = {labels[0]: factors}
    if strange := [label for label in factors if label not in labels]:
        raise ValueError(f"There is no factor {strange[0]!r} among {listing(map(repr, labels))}.")
    levels = {k: read_probability(x, f"The quantile of factor {k!r}") for k, x in factors.items()}
    return np.asarray(logit([[levels.get(label, np.nan) for label in labels]]))
