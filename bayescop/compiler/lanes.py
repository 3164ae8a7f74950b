"""Arithmetic and elementary functions on SIMD vectors, emitted as LLVM instructions.

The C library's `exp` and `log` take one number at a time, which would stop a loop from
vectorising. LLVM splits these vectors to fit processors with narrower registers.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from bayescop.compiler.polynomials import economise, polynomial

LANES = 8

# log 2 in two parts; the first has so few digits that its multiples are exact.
_LOG2_HIGH = 0.6931471803691238
_LOG2_LOW = 1.9082149292705877e-10
# Adding this to a double rounds it to an integer, left in the low bits with the exponent's bias.
_ROUNDER = 1.5 * 2**52 + 1023
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


class Series(NamedTuple):
    """The polynomials behind `exp`, `expm1_short`, `log` and `log1p_unit`."""

    expm1_tail: list[float]
    exprel: list[float]
    atanh_tail: list[float]
    atanh_wide: list[float]

    @classmethod
    def of_degrees(cls, expm1_tail: int, exprel: int, atanh_tail: int, atanh_wide: int) -> Series:
        """The best ones of these degrees."""
        return cls(
            economise([1 / math.factorial(k + 2) for k in range(18)], -0.347, 0.347, expm1_tail),
            economise([1 / math.factorial(k + 1) for k in range(20)], 0.0, 0.6932, exprel),
            economise([2 / (2 * k + 3) for k in range(14)], 0.0, 0.0295, atanh_tail),
            economise([2 / (2 * k + 1) for k in range(24)], 0.0, 1 / 9, atanh_wide),
        )


#: By the number of digits that they keep.
SERIES = {16: Series.of_degrees(10, 10, 6, 10), 11: Series.of_degrees(6, 7, 3, 6)}


@dataclass(frozen=True)
class Lanes:
    """A vector of doubles in a function under construction."""

    builder: ir.IRBuilder
    series: Series
    value: ir.Value

    def take(self, lanes: Iterable[int]) -> Lanes:
        """A vector made of these lanes."""
        indices = list(lanes)
        mask = ir.VectorType(ir.IntType(32), len(indices))(indices)
        return self.like(self.builder.shuffle_vector(self.value, self.value, mask))

    def like(self, other: Lanes | float | ir.Value) -> Lanes:
        """A number or an instruction as a vector in the same function."""
        if isinstance(other, int | float):
            other = self.value.type(float(other))
        return other if isinstance(other, Lanes) else Lanes(self.builder, self.series, other)

    def items(self) -> list[Lanes]:
        """A wide vector cut into vectors of `LANES`."""
        return [self.take(range(k, k + LANES)) for k in range(0, self.value.type.count, LANES)]

    def _combine(self, instruction: Any, other: Lanes | float) -> Lanes:
        return self.like(instruction(self.value, self.like(other).value, flags=["contract"]))

    def __add__(self, other: Lanes | float) -> Lanes:
        return self._combine(self.builder.fadd, other)

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self._combine(self.builder.fsub, other)

    def __mul__(self, other: Lanes | float) -> Lanes:
        return self._combine(self.builder.fmul, other)

    def __truediv__(self, other: Lanes | float) -> Lanes:
        return self._combine(self.builder.fdiv, other)

    def __neg__(self) -> Lanes:
        return self.like(self.builder.fneg(self.value))

    def below(self, bound: Lanes | float, then: Lanes | float, otherwise: Lanes | float) -> Lanes:
        """`then` in the lanes that are less than `bound`, `otherwise` in the rest."""
        less = self.builder.fcmp_ordered("<", self.value, self.like(bound).value)
        return self.like(
            self.builder.select(less, self.like(then).value, self.like(otherwise).value)
        )

    def bitwise(self, instruction: Any, operand: int) -> Lanes:
        """Apply an integer instruction to the bit patterns."""
        integers = ir.VectorType(ir.IntType(64), self.value.type.count)
        bits = instruction(self.builder.bitcast(self.value, integers), integers(operand))
        return self.like(self.builder.bitcast(bits, self.value.type))


def _split_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """A power of two `s` and a small `p` with exp(x) = s (1 + p)."""
    x = x.below(-708, -708, x)
    x = x.like(709).below(x, 709, x)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    r = x - k * _LOG2_HIGH - k * _LOG2_LOW
    return rounded.bitwise(x.builder.shl, 52), r * r * polynomial(r, x.series.expm1_tail) + r


def _exp(x: Lanes) -> Lanes:
    scale, rest = _split_exp(x)
    return scale * rest + scale


def _expm1(x: Lanes) -> Lanes:
    scale, rest = _split_exp(x)
    return scale * rest + (scale - 1)


def _log(x: Lanes, exact_x_minus_one: Lanes | None = None) -> Lanes:
    """Write x = 2^k (1 + f) with 1 + f within a factor sqrt(2) of 1; sum atanh(f / (2 + f))."""
    b = x.builder
    shifted = x.bitwise(b.add, (1023 << 52) - _SQRT_HALF_BITS)
    k = shifted.bitwise(b.lshr, 52).bitwise(b.or_, (1023 + 52) << 52) - (2.0**52 + 1023)
    f = shifted.bitwise(b.and_, (1 << 52) - 1).bitwise(b.add, _SQRT_HALF_BITS) - 1
    if exact_x_minus_one is not None:
        f = (k * k).below(0.5, exact_x_minus_one, f)
    s = f / (f + 2)
    square = s * s
    result = k * math.log(2) + (f - s * (f - square * polynomial(square, x.series.atanh_tail)))
    return x.below(sys.float_info.min, -math.inf, x.below(math.inf, result, x))


def _pooled_log(x: Lanes) -> Lanes:
    """Values with the same sum over items as `_log`'s: from one logarithm, of their product."""
    b = x.builder
    items = x.items()
    width = x.value.type.count
    if len(items) == 1:
        return _log(x)
    least = reduce(lambda one, other: one.below(other, one, other), items)
    product = reduce(Lanes.__mul__, items)
    unsafe = b.or_(
        b.fcmp_unordered("<", least.value, least.like(1e-300 ** (1 / len(items))).value),
        b.fcmp_unordered(">", product.value, least.like(1e300).value),
    )
    mask = ir.IntType(LANES)
    result = cgutils.alloca_once(b, x.value.type)
    with b.if_else(b.icmp_unsigned("!=", b.bitcast(unsafe, mask), mask(0)), False) as branches:
        with branches[0]:
            b.store(_log(x).value, result)
        with branches[1]:
            mean = _log(product) * (1 / len(items))
            b.store(mean.take(lane % LANES for lane in range(width)).value, result)
    return x.like(b.load(result))


def _log1p_unit(x: Lanes) -> Lanes:
    s = x / (x + 2)
    return s * polynomial(s * s, x.series.atanh_wide)


def _sqrt(x: Lanes) -> Lanes:
    vector = x.value.type
    signature = ir.FunctionType(vector, [vector])
    name = f"llvm.sqrt.v{vector.count}f64"
    function = cgutils.get_or_insert_function(x.builder.module, signature, name)
    return x.like(x.builder.call(function, [x.value]))


OPERATIONS: dict[str, Callable[..., Lanes]] = {
    "add": Lanes.__add__,
    "subtract": Lanes.__sub__,
    "multiply": Lanes.__mul__,
    "negative": Lanes.__neg__,
    "reciprocal": lambda x: x.like(1) / x,
    "exp": _exp,
    "expm1": _expm1,
    "expm1_short": lambda x: x * polynomial(x, x.series.exprel),
    "log": _log,
    "pooled_log": _pooled_log,
    "log1p": lambda x: _log(x + 1, x),
    "log1p_unit": _log1p_unit,
    "sqrt": _sqrt,
    "where": Lanes.below,
    "stop_gradient": lambda x: x,
    "tangent": lambda x: x,
}
