"""Polynomial approximations, derived from their series when the module loads."""

from collections.abc import Sequence
from typing import Any, TypeVar

from numpy.polynomial import Chebyshev, Polynomial

T = TypeVar("T")


def polynomial(x: T, coefficients: Sequence[float]) -> T:
    """Evaluate by Estrin's scheme, whose short dependency chains keep the processor busy."""
    terms: list[Any] = list(coefficients)
    power: Any = x
    while len(terms) > 1:
        pairs = [power * high + low for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        power = power * power
    result: T = terms[0]
    return result


def economise(taylor: Sequence[float], low: float, high: float, degree: int) -> list[float]:
    """Shorten a Taylor series to the near-minimax polynomial of this degree on an interval."""
    series = Polynomial(taylor).convert(kind=Chebyshev, domain=[low, high])
    return [float(c) for c in series.cutdeg(degree).convert(kind=Polynomial).coef]
