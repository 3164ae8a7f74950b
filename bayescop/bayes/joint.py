"""A copula with its margins, as one PyMC distribution on the data's scale."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size, convert_shape
from pymc.logprob.abstract import MeasurableOp, _logcdf_helper, _logprob
from pymc.util import check_dist_not_registered
from pytensor.gradient import disconnected_grad

from bayescop.base.cells import can_take, taking_cells, why_no_cells
from bayescop.base.copula import BaseCopula, require_copula, resolve_columns
from bayescop.base.parameters import Value, evaluate_integer, is_symbolic, last_length
from bayescop.base.points import OPEN_END
from bayescop.bayes.distribution import Copula
from bayescop.bayes.probabilities import (
    SURE,
    atoms_of,
    cell_of,
    has_cells,
    inner_point,
    is_discrete,
    log_density_of,
    logit_of,
    quantile_of,
)
from bayescop.bayes.random_variable import (
    GuardedDensity,
    as_observed,
    double_precision,
    log_density,
)
from bayescop.tables.columns import per_column
from bayescop.tables.read import column_names, read_rows


class JointRV(SymbolicRandomVariable):
    """It hands on draws that were made outside it, from its other inputs: a copula and margins.

    Those stay whole in the graph, so that the log-density can ask any margin for its own.
    """

    name = "joint"
    _ndim_supp = 1
    default_output = 0
    _print_name = ("Joint", "\\operatorname{Joint}")


def each_margin(
    function: Callable[[Value, Value], Value], margins: Sequence[Value], x: Value
) -> Value:
    """A function of a margin and its column, for a list of margins or for one that has them all."""
    if len(margins) == 1:
        return pt.cast(function(margins[0], x), "float64")
    columns = [function(margin, x[..., j]) * 1.0 for j, margin in enumerate(margins)]
    return pt.stack(columns, axis=-1)


def _joint_rv(u: Value, *margins: Value, size: Any = None, rng: Any = None) -> Value:
    batched = len(margins) == 1
    if size is None:
        rows = [m[..., 0] if batched else m for m in margins if m.ndim]
        size = tuple(pt.broadcast_shape(u[..., 0], *rows)) if rows else None
    u = u if size is None else change_dist_size(u, size)
    draws = each_margin(quantile_of, margins, u)
    outer = [pt.specify_shape(draws, u.type.shape), u, *margins]
    inner = [variable.type() for variable in outer]
    return JointRV(inputs=inner, outputs=[inner[0].copy()])(*outer)


class Joint(pm.Distribution):
    """A copula with margins, so that both are inferred together from data on their own scale.

    By Sklar's (1959) theorem, for continuous margins F_j with densities f_j::

        f(x) = c(F_1(x_1), ..., F_d(x_d)) f_1(x_1) ... f_d(x_d)

    Its support is the product of the margins'. A value that has a probability of its own, such as
    a count, a hurdle's zero or a limit of censoring, is a cell from F_j(x_j-) to F_j(x_j), over
    which the copula's density is integrated.

    Its log-likelihood has one entry per row, and an observed NaN is integrated out.

    Parameters
    ----------
    name
        The variable's name in the model.
    copula
        A copula whose parameters are numbers or PyTensor variables.
    margins
        Distributions made with ``.dist()``: a list with one per column, or a dict by column name;
        or one with the columns on its last axis. Their parameters may vary by row. They may be
        discrete, censored, truncated, zero-inflated, hurdles or mixtures.
    observed
        The data, with a column per variable.
    **kwargs
        Those of any PyMC distribution, such as `dims` and `shape`.

    Examples
    --------
    >>> import bayescop as bc, pymc as pm
    >>> with pm.Model() as model:
    ...     margins = [pm.Normal.dist(pm.Normal("mu")), bc.GEV.dist(xi=0.1)]
    ...     _ = bc.Joint("x", bc.Gumbel(2), margins, observed=[[0.3, 1.2], [-1.0, 0.1]])
    >>> model.observed_RVs
    [x]
    """

    rv_type = JointRV
    rv_op = staticmethod(_joint_rv)

    def __new__(
        cls, name: str, copula: BaseCopula, margins: Any, *, observed: Any = None, **kwargs: Any
    ) -> Value:
        """Add the variable to the model in context."""
        copula = resolve_columns(copula, observed)
        names = column_names(observed)
        if observed is not None and not is_symbolic(observed):
            table, shape = read_rows(observed, gaps=True)
            observed = as_observed(table.values.reshape(shape))
            if not is_symbolic(margins):
                margins = per_column(margins, table.columns if names is None else names, "margins")
            each = [margins] * shape[-1] if is_symbolic(margins) else margins
            counts = [is_symbolic(margin) and is_discrete(margin) for margin in each]
            table.refuse(
                (table.values % 1 > 0) & counts,
                "fractions",
                "A discrete margin takes whole numbers.",
            )
        with double_precision():
            variable = super().__new__(cls, name, copula, margins, observed=observed, **kwargs)
        variable.tag.columns = names
        return variable

    @classmethod
    def dist(cls, copula: BaseCopula, margins: Any, *, shape: Any = None, **kwargs: Any) -> Value:
        """The distribution, outside any model.

        Parameters
        ----------
        copula, margins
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
        >>> joint = bc.Joint.dist(bc.Gaussian(0.5), pm.Normal.dist(shape=2))
        >>> print(pm.logp(joint, [9.0, 0.0]).eval().round(6))
        -55.694036
        """
        require_copula(copula)
        each = _read_margins(margins)
        widths = {"the copula": copula.dim, "the margins": len(each) if len(each) > 1 else None}
        if len(each) == 1 and each[0].ndim and last_length(each[0]) > 1:
            widths["the margins"] = last_length(each[0])
        lengths = convert_shape(shape)
        if lengths is not None:
            widths["the data"] = evaluate_integer(list(lengths)[-1])
        known = {width for width in widths.values() if width}
        if len(known) > 1:
            counts = ", ".join(f"{width} for {who}" for who, width in widths.items() if width)
            raise ValueError(f"The number of variables differs: {counts}.")
        rows = () if lengths is None else tuple(lengths)[:-1]
        u = Copula.dist(copula, shape=(*rows, *known)) if rows else _unsized(copula, known)
        structure = u.owner.op.structure
        cells = sum(map(has_cells, each)) * structure.dim // len(each)
        if not can_take(structure, cells):
            raise ValueError(why_no_cells(structure, cells))
        return super().dist([u, *each], shape=shape, **kwargs)


def _unsized(copula: BaseCopula, widths: set[int]) -> Value:
    """The copula's variable, with the rows that its parameters imply."""
    sized = Copula.dist(copula, shape=tuple(widths)) if copula.dim is None and widths else None
    if sized is None:
        return Copula.dist(copula)
    return sized.owner.op.rv_op(*sized.owner.op.dist_params(sized.owner))


def _read_margins(margins: Any) -> list[Value]:
    each = list(margins) if isinstance(margins, list | tuple) else [margins]
    if isinstance(margins, list | tuple) and len(each) < 2:
        raise ValueError(
            f"A list of margins needs one for each of at least 2 columns, not {len(each)}."
        )
    for margin in each:
        op = margin.owner.op if is_symbolic(margin) and margin.owner else None
        if not isinstance(op, MeasurableOp) or getattr(op, "ndim_supp", None):
            raise TypeError(
                "A margin must be a univariate distribution made with .dist(), such as "
                f"pm.Normal.dist(mu, sigma), not {margin!r}."
            )
        check_dist_not_registered(margin)
        try:
            _logcdf_helper(margin, pt.zeros((), margin.dtype))
        except NotImplementedError:
            raise TypeError(f"The margin {op.name} has no distribution function in PyMC.") from None
        try:
            log_density_of(margin, pt.zeros((), "float64"))
        except NotImplementedError:
            raise TypeError(
                f"The margin {op.name} has no log-density of its own. Give a CustomDist a logp."
            ) from None
    return each


def _by_margin(value: Value, margins: Sequence[Value]) -> tuple[Value, Value, Value]:
    """The margins' log-densities, and the two ends of `base.points`; inf is out of range."""
    columns = [value] if len(margins) == 1 else [value[..., j] for j in range(len(margins))]
    found = []
    for margin, x in zip(margins, columns, strict=True):
        gap = pt.isnan(x)
        x = pt.where(gap, inner_point(margin), x)
        density, *ends = _with_cells(margin, x) if has_cells(margin) else _continuous(margin, x)
        found.append([pt.where(gap, 0.0, density), *(pt.where(gap, np.nan, end) for end in ends)])
    if len(found) == 1:
        return found[0][0], found[0][1], found[0][2]
    density, first, second = (
        pt.stack(pt.broadcast_arrays(*x), -1) for x in zip(*found, strict=True)
    )
    return density, first, second


def _continuous(margin: Value, x: Value) -> tuple[Value, Value, Value]:
    logit = logit_of(margin, x)
    first = pt.where(pt.isnan(logit), np.inf, logit)
    return log_density_of(margin, x), first, pt.full_like(logit, np.nan)


def _with_cells(margin: Value, x: Value) -> tuple[Value, Value, Value]:
    for atom in atoms_of(margin):
        if atom.dtype == "float32":  # It was rounded, and the data were not.
            x = pt.where(pt.eq(pt.cast(x, "float32"), atom), atom, x)
    low, high = cell_of(margin, x)
    is_cell = pt.constant(np.array(is_discrete(margin)))
    for atom in atoms_of(margin):
        is_cell = is_cell | pt.eq(x, atom)
    # At a cell, the density only tells whether the parameters are in range.
    density = log_density_of(margin, pt.where(is_cell, inner_point(margin), x))
    is_possible = pt.where(is_cell, low < high, abs(high) < SURE - 1) & ~pt.isneginf(density)
    open_end = pt.maximum(pt.minimum(high, 0) - OPEN_END, low)
    first = pt.where(is_cell, pt.where(low < 1 - SURE, disconnected_grad(open_end), low), high)
    return (
        pt.where(is_possible, pt.where(is_cell, 0.0, density), -np.inf),
        pt.where(is_possible, first, np.inf),
        pt.where(is_cell, high, np.nan),
    )


def points_of(margins: Sequence[Value], value: Value) -> Value:
    """The `base.points` of some values, with two ends each."""
    return pt.stack(_by_margin(pt.cast(value, "float64"), margins)[1:], axis=-1)


@_logprob.register(JointRV)
def _joint_logprob(
    op: JointRV, values: Any, draws: Value, u: Value, *margins: Value, **_: Any
) -> Value:
    density, points, second = _by_margin(pt.cast(values[0], "float64"), margins)
    if cells := any(map(has_cells, margins)):
        points = pt.stack([points, second], axis=-1).reshape((*points.shape[:-1], -1))
    copula = u.owner.op
    structure = taking_cells(copula.structure) if cells else copula.structure
    dependence = log_density(GuardedDensity(structure, cells), points, copula.dist_params(u.owner))
    return density.sum(axis=-1) + dependence


@_change_dist_size.register(JointRV)
def _resize_joint(op: JointRV, joint: Value, new_size: Any, expand: bool = False) -> Value:
    size = (*new_size, *(joint.shape[:-1] if expand else ()))
    return _joint_rv(*joint.owner.inputs[1:], size=size)


@_support_point.register(JointRV)
def _joint_support_point(op: JointRV, rv: Value, draws: Value, u: Value, *margins: Value) -> Value:
    points = pt.broadcast_arrays(*(support_point(margin) * 1.0 for margin in margins))
    return pt.full(rv.shape, points[0] if len(points) == 1 else pt.stack(points, axis=-1))
