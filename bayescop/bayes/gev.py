"""The generalised extreme-value distribution for PyMC, smooth through a shape of zero."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from bayescop.base.parameters import Value
from bayescop.compat import draw_seeds


def _over(function: Any, series: tuple[float, float], x: Value, xi: Value) -> Value:
    """function(xi x) / xi, by its series near zero."""
    y = xi * x
    small = abs(y) < 1e-4
    exact = function(pt.where(small, 1, y)) / pt.where(small, 1, y)
    return x * pt.where(small, 1 + y * (series[0] + y * series[1]), exact)


def _to_gumbel(value: Value, mu: Value, sigma: Value, xi: Value) -> tuple[Value, Value]:
    """The standard Gumbel variable of the same probability, and whether there is one."""
    z = (value - mu) / sigma
    inside = xi * z > -1
    return _over(pt.log1p, (-1 / 2, 1 / 3), pt.where(inside, z, 0), xi), inside


def _quantile(u: Value, mu: Value, sigma: Value, xi: Value) -> Value:
    return mu + sigma * _over(pt.expm1, (1 / 2, 1 / 6), -pt.log(-pt.log(u)), xi)


class _GevRV(SymbolicRandomVariable):
    name = "gev"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GEV", "\\operatorname{GEV}")

    @classmethod
    def rv_op(cls, *parameters: Value, size: Any = None, rng: Any = None) -> Value:
        given = [pt.as_tensor_variable(parameter) for parameter in parameters]
        size = normalize_size_param(size)
        outer = [normalize_rng_param(rng), size, *given]
        inner = [variable.type() for variable in outer]
        # A size that is only implied stays None, or PyMC would not broadcast values against it.
        is_implied = rv_size_is_none(size)
        shape = pt.broadcast_shape(*inner[2:]) if is_implied else inner[1]
        next_rng, seeds = draw_seeds(inner[0], shape)
        draws = _quantile((seeds // 2**11 + 0.5) / 2.0**52, *inner[2:])
        like = pt.add(*given) if is_implied else pt.empty(size)
        draws = pt.specify_shape(draws, like.type.shape)
        return cls(inputs=inner, outputs=[next_rng, draws])(*outer)


class GEV(pm.Continuous):
    """The distribution of block maxima, as a margin of `Joint` or on its own.

    Its support is where ``1 + xi (x - mu) / sigma > 0``, with sigma > 0. See Coles (2001).

    Its distribution function is ``exp(-(1 + xi * (x - mu) / sigma) ** (-1 / xi))``.

    Parameters
    ----------
    mu, sigma
        The location and the scale.
    xi
        The shape. Above zero the upper tail is heavy; SciPy's ``c`` is its negative.
    **kwargs
        Those of any PyMC distribution.

    Examples
    --------
    >>> import bayescop as bc, pymc as pm
    >>> print(pm.logcdf(bc.GEV.dist(0, 1, 0.1), 0.0).eval().round(6))
    -1.0
    """

    rv_type = _GevRV
    rv_op = _GevRV.rv_op

    @classmethod
    def dist(cls, mu: Any = 0.0, sigma: Any = 1.0, xi: Any = 0.0, **kwargs: Any) -> Value:
        """The distribution, outside any model.

        Parameters
        ----------
        mu, sigma, xi
            As for the class.
        **kwargs
            Those of any PyMC distribution.

        Returns
        -------
        TensorVariable
            The random variable.
        """
        parameters = [pt.cast(pt.as_tensor_variable(x), "float64") for x in (mu, sigma, xi)]
        return super().dist(parameters, **kwargs)

    # PyMC registers the functions below by their names, and calls them without an instance.

    def change_dist_size(rv: Value, new_size: Any, expand: bool) -> Value:
        size = (*new_size, *(rv.shape if expand else ()))
        return _GevRV.rv_op(*rv.owner.op.dist_params(rv.owner), size=size)

    def support_point(rv: Value, size: Any, mu: Value, sigma: Value, xi: Value) -> Value:
        median = _quantile(np.float64(0.5), mu, sigma, xi)
        return median if rv_size_is_none(size) else pt.full(size, median)

    def logp(value: Value, mu: Value, sigma: Value, xi: Value) -> Value:
        gumbel, inside = _to_gumbel(value, mu, sigma, xi)
        density = -pt.log(sigma) - (1 + xi) * gumbel - pt.exp(-gumbel)
        return check_parameters(pt.where(inside, density, -np.inf), sigma > 0, msg="sigma > 0")

    def logcdf(value: Value, mu: Value, sigma: Value, xi: Value) -> Value:
        gumbel, inside = _to_gumbel(value, mu, sigma, xi)
        below = pt.where(inside, -pt.exp(-gumbel), pt.where(xi > 0, -np.inf, 0))
        return check_parameters(below, sigma > 0, msg="sigma > 0")

    def icdf(value: Value, mu: Value, sigma: Value, xi: Value) -> Value:
        quantile = check_icdf_value(_quantile(value, mu, sigma, xi), value)
        return check_icdf_parameters(quantile, sigma > 0, msg="sigma > 0")
