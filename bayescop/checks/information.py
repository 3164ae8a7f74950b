"""The Fisher information of a copula (Uyttendaele and Mazo, 2016, equation 3.22)."""

import numpy as np
import pandas as pd

from bayescop.base.axes import VARIABLE
from bayescop.base.copula import BaseCopula, Seed, require_known, specify
from bayescop.base.parameters import is_symbolic
from bayescop.base.structure import require_density
from bayescop.estimators.likelihood import simulated_information
from bayescop.fitting.result import Fit
from bayescop.options import LIMITS, read_count, require_room


def fisher_information(
    model: BaseCopula | Fit, *, draws: int = 20_000, random_seed: Seed = None
) -> pd.DataFrame:
    """The information that one row with known margins holds on a model's parameters.

    It is the mean outer product of the exact scores of simulated rows. Where the matrix is
    singular, the model is not identified.

    Parameters
    ----------
    model
        A copula with numbers for parameters, all of which are covered; or a fit, for the
        parameters that it estimated, at their estimates.
    draws
        The number of rows. The relative error is about 3 / sqrt(draws).
    random_seed
        The same seed gives the same result.

    Returns
    -------
    pandas.DataFrame
        A symmetric matrix, labelled by parameter and variable.

    Examples
    --------
    >>> import bayescop as bc
    >>> information = bc.fisher_information(bc.Gaussian(0.5), draws=10**6, random_seed=1)
    >>> print(information.iloc[0, 0].round(1))
    2.2
    """
    draws = read_count(draws, "draws", 2, LIMITS["simulations"])
    if isinstance(model, Fit):
        specification = model.record.specification
        point = model.record.estimate.point
        names = model.u.columns
        require_density(specification.structure)
        if specification.structure.traits.is_serial:
            raise ValueError(
                "A Dynamic copula's rows have no information each. See a fit's stderr."
            )
    else:
        given = specify(model, None)
        require_known(model, given)
        require_density(given.structure)
        if given.structure.traits.is_serial:
            raise ValueError(
                "A Dynamic copula's rows have no information each. See a fit's stderr."
            )
        if any(is_symbolic(argument) or argument.ndim > 1 for argument in given.arguments({})):
            raise TypeError("fisher_information needs one number for each parameter and variable.")
        names = range(given.structure.dim)
        values = given.report({})
        specification = specify(given.rebuild(None), given.structure.dim)
        if any(unknown.name not in values for unknown in specification.unknowns):
            raise TypeError(f"For a {type(model).__name__}, fisher_information takes a fit.")
        point = {u: values[u.name].values[list(u.positions)] for u in specification.unknowns}
    if not point:
        raise ValueError(f"{model!r} has no parameters.")
    require_room(draws=draws, parameters=sum(map(np.size, point.values())))
    labels = [
        (unknown.name, unknown.axis.labels(names)[position] if unknown.axis else "")
        for unknown in specification.unknowns
        for position in unknown.positions
    ]
    index = pd.MultiIndex.from_tuples(labels, names=["parameter", VARIABLE])
    matrix = simulated_information(specification, point, draws, np.random.default_rng(random_seed))
    return pd.DataFrame(matrix, index, index)
