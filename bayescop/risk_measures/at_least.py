"""The probability that at least k variables pass their limits, however small it is.

With N the number that do, and p_j the chance that variable j does (Owen et al., 2019),

    P(N >= k) = sum over j of p_j E[1{N >= k} / N, given that variable j passes].

So every simulated row is an extreme one, and the relative error does not grow as the limits do.
"""

import numpy as np
from scipy.special import expit

from bayescop.arrays import Array
from bayescop.base.conditional import DrawsGivenOne
from bayescop.base.structure import Arguments, Structure
from bayescop.families.links.measures import logit_of_product

_ROWS = 2000
#: Draws of the others for each of a variable's own values, where those take an integral.
_COPIES = 10
#: Where a copula cannot be drawn given one variable, so many rows are counted.
_COUNTED = 20_000


def chance_of_at_least(
    structure: Structure,
    arguments: Arguments,
    limits: Array,
    sides: Array,
    count: int,
    rng: np.random.Generator,
) -> float:
    """For one row of limits as `Structure.cdf` takes them, with NaN for the free variables."""
    columns = np.flatnonzero(limits > -np.inf).tolist()
    if not (isinstance(structure, DrawsGivenOne) and structure.has_rule):
        logits = structure.simulate(rng, _COUNTED, arguments)
        return float(np.mean((sides * logits <= limits).sum(axis=1) >= count))
    rows = _COPIES * -(-_ROWS // (_COPIES * max(len(columns), 1)))
    total = 0.0
    for column in columns:
        levels = (np.arange(rows // _COPIES) + rng.random(rows // _COPIES)) / (rows // _COPIES)
        own = logit_of_product(np.full(1, min(limits[column], 40)), np.log(levels / (1 - levels)))
        logits = structure.given_one(rng, column, sides[column] * own, arguments, _COPIES)
        passed = sides * logits <= limits
        passed[:, column] = True
        passes = passed.sum(axis=1)
        total += expit(limits[column]) * np.mean((passes >= count) / passes)
    return min(total, 1)
