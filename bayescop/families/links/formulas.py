"""What a family must define."""

import math
from collections.abc import Callable
from typing import ClassVar

from bayescop.arrays import Array
from bayescop.base.ops import elementwise
from bayescop.base.parameters import Parameter, Value, namespace
from bayescop.compiler.formula import Formula
from bayescop.quadrature.piecewise import unit_nodes

#: A tail measure at the corners (0, 0) and (1, 1), then at (0, 1), and at (1, 0) if that differs.
Corners = tuple[float, ...]


class Formulas:
    """The formulas of a bivariate copula, before any rotation.

    Each is a static method whose last arguments are the parameters. Probabilities come and go as
    logits. `_log_density`, `_conditional` and `_inverse_conditional` are written in the operations
    of `bayescop.compiler`, which differentiates and vectorises them.
    """

    _parameters: ClassVar[tuple[Parameter, ...]]
    #: Whether the dependence can have either sign.
    _signed: ClassVar[bool] = False
    #: Whether negating the first parameter is the same as reflecting one variable.
    _reflects: ClassVar[bool] = False
    #: Whether the density is smooth up to the corners, so that polynomials in v fit it well.
    _bounded: ClassVar[bool] = False
    #: Whether `select` and the tail check consider it; and for a customary family, in which place.
    _is_candidate: ClassVar[bool] = True
    _preference: ClassVar[float] = math.inf

    #: ``(u, v, *parameters)``: the log-density.
    _log_density: ClassVar[Formula]
    #: ``(u, v, *parameters)``: the logit of P(U <= u | V = v).
    _conditional: ClassVar[Formula]
    #: ``(w, v, *parameters)``: the logit of the u at which `_conditional` is w.
    #: Without it, that equation is solved numerically.
    _inverse_conditional: ClassVar[Formula]
    #: ``(u, v, *parameters)``, of plain probabilities: the cdf of a family without a density.
    _singular_cdf: ClassVar[Callable[..., Array]]
    #: Kendall's tau, for arrays and PyTensor variables.
    _tau: ClassVar[Callable[..., Value]]
    #: The tail dependence coefficients.
    _tail_coefficients: ClassVar[Callable[..., Corners]] = staticmethod(lambda *_: (0, 0, 0))
    #: The tail orders (Hua and Joe, 2011).
    _tail_orders: ClassVar[Callable[..., Corners]] = staticmethod(lambda *_: (2, 2, 2))

    @classmethod
    def _parameters_in(cls, dim: int) -> tuple[Parameter, ...]:
        """The parameters, with their ranges for this number of variables."""
        return cls._parameters

    @classmethod
    def _transposed(cls) -> type["Formulas"]:
        """The family with u and v exchanged."""
        return cls


def archimedean_tau(generator_over_slope: Formula, *values: Value) -> Value:
    """Kendall's tau as 1 - 4 times the integral of phi / |phi'| (Genest and MacKay, 1986).

    The formula takes the logit of the generator's argument, and then the parameters.
    """
    logits, weights = unit_nodes(0.12)
    expanded = [namespace(value).expand_dims(value, -1) for value in values]
    return 1 - 4 * (elementwise(generator_over_slope, logits, *expanded) @ weights)
