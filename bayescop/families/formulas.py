"""What a family must define."""

from collections.abc import Callable
from typing import ClassVar

from bayescop.core.parameters import Parameter, Value
from bayescop.kernels.formula import Formula

#: A tail measure at the corners (0, 0) and (1, 1), and at the two where u and v disagree.
Corners = tuple[float, float, float]


class Formulas:
    """The formulas of an exchangeable bivariate copula, before any rotation.

    Each is a static method whose last arguments are the parameters. Probabilities come and go as
    logits. The first three are written in the operations of `bayescop.kernels`, which then
    differentiates and vectorises them.
    """

    _parameters: ClassVar[tuple[Parameter, ...]]
    #: Whether negating the first parameter is the same as reflecting one variable.
    _reflects: ClassVar[bool] = False

    #: ``(u, v, *parameters)``: the log-density.
    _log_density: ClassVar[Formula]
    #: ``(u, v, *parameters)``: the logit of P(U <= u | V = v).
    _conditional: ClassVar[Formula]
    #: ``(w, v, *parameters)``: the logit of the u at which `_conditional` is w.
    _inverse_conditional: ClassVar[Formula]
    #: Kendall's tau, for arrays and PyTensor variables.
    _tau: ClassVar[Callable[..., Value]]
    #: The tail dependence coefficients.
    _tail_coefficients: ClassVar[Callable[..., Corners]]
    #: The tail orders (Hua and Joe, 2011).
    _tail_orders: ClassVar[Callable[..., Corners]]
