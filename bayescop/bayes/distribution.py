"""Copulas as PyMC distributions."""

from typing import Any

import pandas as pd
import pymc as pm
from pymc.distributions.shape_utils import convert_shape
from pytensor.compile import SharedVariable

from bayescop.base.copula import BaseCopula, require_known, resolve_columns, specify
from bayescop.base.pairwise import FULL, PAIRWISE, PairwiseLikelihood, has_pairs
from bayescop.base.parameters import Value, evaluate_integer, is_symbolic
from bayescop.base.structure import Structure
from bayescop.bayes.observed_scores import refuse_heavy_ties
from bayescop.bayes.random_variable import CopulaRV, as_observed, copula_rv, double_precision
from bayescop.tables.read import column_names, read_rows, require_uniform


class Copula(pm.Continuous):
    """A copula as a PyMC distribution over rows of uniform scores.

    Its support is the open unit cube, and its density is that of the copula.

    It may be observed or latent, and takes `dims`, `shape` and `size` like any other. Its
    log-likelihood has one entry per row. A parameter out of range gives -inf. An observed NaN is
    integrated out.

    Parameters
    ----------
    name
        The variable's name in the model.
    copula
        A copula whose parameters are numbers or PyTensor variables.
    likelihood
        ``"full"``, or ``"pairwise"`` for the sum of all pairs' log-densities over d - 1, so that
        each of the d variables counts once. Its posterior has only roughly the right width.
    observed
        Uniform scores, with a column per variable. Heavily tied columns, such as yes/no answers or
        grades, are refused: they need `Joint`.
    **kwargs
        Those of any PyMC distribution, such as `dims` and `shape`.

    Examples
    --------
    >>> import bayescop as bc, pymc as pm
    >>> u = bc.FactorCopula(bc.Gumbel([1.5, 2, 3])).rvs(200, random_state=1)
    >>> with pm.Model() as model:
    ...     tau = pm.Beta("tau", 2, 2, shape=3)
    ...     _ = bc.Copula("u", bc.FactorCopula(bc.Gumbel(tau=tau)), observed=u)
    >>> model.observed_RVs
    [u]
    """

    rv_type = CopulaRV
    rv_op = staticmethod(copula_rv)

    def __new__(
        cls,
        name: str,
        copula: BaseCopula,
        *,
        observed: Any = None,
        likelihood: str = FULL,
        **kwargs: Any,
    ) -> Value:
        """Add the variable to the model in context."""
        copula = resolve_columns(copula, observed)
        names = column_names(observed)
        data = observed.get_value() if isinstance(observed, SharedVariable) else observed
        rows = None
        if data is not None and not is_symbolic(data):
            table, shape = read_rows(data, gaps=True)
            require_uniform(table)
            specify(copula, shape[-1])
            refuse_heavy_ties(pd.DataFrame(table.values, columns=table.columns))
            rows = table.rows
            if data is observed:
                observed = as_observed(table.values.reshape(shape))
        with double_precision():
            variable = super().__new__(
                cls, name, copula, observed=observed, likelihood=likelihood, **kwargs
            )
        variable.tag.rows = rows  # They tell `bayescop.sample` whether the rows are in time.
        variable.tag.columns = names
        return variable

    @classmethod
    def dist(
        cls, copula: BaseCopula, *, shape: Any = None, likelihood: str = FULL, **kwargs: Any
    ) -> Value:
        """The distribution, outside any model.

        Parameters
        ----------
        copula, likelihood
            As for the class.
        shape, **kwargs
            Those of any PyMC distribution. The last axis runs over the variables.

        Returns
        -------
        TensorVariable
            The random variable.

        Examples
        --------
        >>> import bayescop as bc, pymc as pm
        >>> pm.draw(bc.Copula.dist(bc.FactorCopula(bc.Frank([2, 4, 6])), size=5)).shape
        (5, 3)
        """
        lengths: Any = convert_shape(shape)
        specification = specify(copula, None if lengths is None else evaluate_integer(lengths[-1]))
        require_known(copula, specification)
        arguments = specification.arguments({})
        _check_rows(arguments, [] if lengths is None else list(lengths)[:-1])
        structure = _with_likelihood(specification.structure, likelihood)
        return super().dist([structure, *arguments], shape=shape, **kwargs)


def _with_likelihood(structure: Structure, likelihood: str) -> Structure:
    if likelihood not in (FULL, PAIRWISE):
        raise ValueError(f"likelihood must be {FULL!r} or {PAIRWISE!r}, not {likelihood!r}.")
    if likelihood == PAIRWISE and not has_pairs(structure):
        reason = structure.traits.why_no_density or "Use the full one."
        raise ValueError(f"This copula has no pairwise likelihood. {reason}")
    return structure if likelihood == FULL else PairwiseLikelihood(structure)


def _check_rows(arguments: list[Value], batch: list[Any]) -> None:
    """Refuse parameters whose number of rows is known to differ from that of the data."""
    for argument in arguments:
        own = argument.type.shape if is_symbolic(argument) else argument.shape
        for length, wanted in zip(own[-2::-1], batch[::-1], strict=False):
            if isinstance(wanted, int) and length not in (None, 1, wanted):
                raise ValueError(f"A parameter has {length} rows, but the data have {wanted}.")
