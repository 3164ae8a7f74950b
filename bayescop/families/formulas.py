"""What a family must define."""

from collections.abc import Callable
from typing import ClassVar

from bayescop.core.parameters import Parameter, Value
from bayescop.kernels.formula import Array, Formula

#: A tail measure at the corners (0, 0) and (1, 1), then at (0, 1), and at (1, 0) if that differs.
Corners = tuple[float, ...]


class Formulas:
    """The formulas of a bivariate copula, before any rotation.

    Each is a static method whose last arguments are the parameters. Probabilities come and go as
    logits. The first three are written in the operations of `bayescop.kernels`, which then
    differentiates and vectorises them.
    """

    _parameters: ClassVar[tuple[Parameter, ...]]
    #: Whether the dependence can have either sign.
    _signed: ClassVar[bool] = False
    #: Whether negating the first parameter is the same as reflecting one variable.
    _reflects: ClassVar[bool] = False
    #: Whether the density is smooth up to the corners, so that polynomials in v fit it well.
    _bounded: ClassVar[bool] = False

    #: ``(u, v, *parameters)``: the log-density.
    _log_density: ClassVar[Formula]
    #: ``(u, v, *parameters)``: the logit of P(U <= u | V = v).
    _conditional: ClassVar[Formula]
    #: ``(w, v, *parameters)``: the logit of the u at which `_conditional` is w. Optional.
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
