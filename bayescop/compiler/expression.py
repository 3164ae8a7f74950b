"""Expression graphs of real numbers, and their derivatives."""

from __future__ import annotations

import math
import operator
import threading
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, TypeAlias
from weakref import WeakValueDictionary

Real: TypeAlias = "Expr | float"

# Equal nodes must be one object even if two threads make them at once.
_registering = threading.Lock()


class Expr:
    """A node in the graph of a formula.

    Equal nodes are one object, so a subexpression is computed once however often it is written.

    Attributes
    ----------
    op
        The operation's name.
    args
        Its operands.
    label
        The value of a constant, or the name of a symbol.
    symbols
        The names of the symbols that the node depends on.
    """

    __slots__ = ("__weakref__", "args", "label", "op", "symbols")
    _known: ClassVar[WeakValueDictionary[tuple[object, ...], Expr]] = WeakValueDictionary()

    op: str
    args: tuple[Expr, ...]
    label: str | float | None
    symbols: frozenset[str]

    def __new__(cls, op: str, *operands: Real, label: str | float | None = None) -> Expr:
        args = tuple(map(as_expr, operands))
        node = cls._known.get((op, args, label))
        if node is None:
            node = super().__new__(cls)
            node.op = op
            node.args = args
            node.label = label
            own = frozenset([label] if isinstance(label, str) else [])
            node.symbols = own.union(*(arg.symbols for arg in args))
            with _registering:
                node = cls._known.setdefault((op, args, label), node)
        return node

    def __add__(self, other: Real) -> Expr:
        other = as_expr(other)
        if ZERO in (self, other):
            return other if self is ZERO else self
        return Expr("add", self, other)

    def __sub__(self, other: Real) -> Expr:
        other = as_expr(other)
        if ZERO in (self, other):
            return -other if self is ZERO else self
        return Expr("subtract", self, other)

    def __mul__(self, other: Real) -> Expr:
        other = as_expr(other)
        if ZERO in (self, other):
            return ZERO
        if ONE in (self, other):
            return other if self is ONE else self
        return Expr("multiply", self, other)

    def __truediv__(self, other: Real) -> Expr:
        # The reciprocal is a node of its own so that it can be shared, and moved out of a loop.
        return self * (Expr("reciprocal", other) if isinstance(other, Expr) else 1 / other)

    def __neg__(self) -> Expr:
        if isinstance(self.label, float):
            return as_expr(-self.label)
        return self.args[0] if self.op == "negative" else Expr("negative", self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> Expr:
        return as_expr(other) - self

    def __rtruediv__(self, other: float) -> Expr:
        return as_expr(other) / self

    def __pow__(self, other: Real) -> Expr:
        if isinstance(other, Expr) or other not in range(9):
            return exp(log(self) * other)
        return math.prod([self] * int(other), start=ONE)

    def __rpow__(self, other: float) -> Expr:
        return as_expr(other) ** self

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Real) -> Expr:
        if method != "__call__" or ufunc.__name__ not in _UFUNCS:
            raise TypeError(f"A formula cannot use numpy.{ufunc.__name__}.")
        return _UFUNCS[ufunc.__name__](as_expr(inputs[0]), *inputs[1:])

    def __abs__(self) -> Expr:
        return where(self < 0, -self, self)

    def __lt__(self, other: Real) -> Less:
        return Less(self, other)

    def __gt__(self, other: Real) -> Less:
        return Less(other, self)


class Less(NamedTuple):
    """The condition ``left < right``."""

    left: Real
    right: Real

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch with `if`; use where(condition, a, b).")


def as_expr(value: Real) -> Expr:
    """Wrap a number as a constant node."""
    return value if isinstance(value, Expr) else Expr("constant", label=float(value))


ZERO = as_expr(0)
ONE = as_expr(1)


def symbol(name: str) -> Expr:
    """An input of a formula."""
    return Expr("symbol", label=name)


def where(condition: Less, then: Real, otherwise: Real) -> Expr:
    """Choose between two values. What the other one holds, NaN included, does no harm."""
    then = as_expr(then)
    otherwise = as_expr(otherwise)
    return then if then is otherwise else Expr("where", *condition, then, otherwise)


def exp(x: Real) -> Expr:
    """The exponential, which saturates at exp(-708) and exp(709) to stay positive and finite."""
    return Expr("exp", x)


def expm1(x: Real) -> Expr:
    """exp(x) - 1, accurate near zero."""
    return Expr("expm1", x)


def expm1_short(x: Real) -> Expr:
    """`expm1` for x in [0, log 2], at half the cost."""
    return Expr("expm1_short", x)


def log(x: Real) -> Expr:
    """The natural logarithm; -inf below the smallest normal double."""
    return Expr("log", x)


def log1p(x: Real) -> Expr:
    """log(1 + x), accurate near zero."""
    return Expr("log1p", x)


def log1p_unit(x: Real) -> Expr:
    """`log1p` for x in [0, 1], at half the cost."""
    return Expr("log1p_unit", x)


def sqrt(x: Real) -> Expr:
    """The square root."""
    return Expr("sqrt", x)


def stop_gradient(x: Real) -> Expr:
    """The value of `x`, with derivative zero."""
    return Expr("stop_gradient", x)


def with_slope(f: Callable[[Expr], Expr], x: Expr, slope: Expr) -> Expr:
    """`f(x)`, taking `slope` as its derivative in `x` where a closed form is the cheaper."""
    return Expr("tangent", f(stop_gradient(x)), x, slope)


def ancestors(outputs: Iterable[Expr], given: Iterable[Expr] = ()) -> list[Expr]:
    """The nodes needed to compute `outputs` from `given`, each one after its operands."""
    seen = set(given)
    order = []
    stack = [(node, False) for node in outputs]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in operands(node))
    return order


def operands(node: Expr) -> tuple[Expr, ...]:
    """The arguments that a node's value needs; the others serve only its derivative."""
    return node.args[:1] if node.op == "tangent" else node.args


def derivative(output: Expr, variable: Expr) -> Expr:
    """The derivative of `output` in any node, by forward accumulation.

    Only first derivatives are exact where a graph holds `stop_gradient` or `with_slope`.
    """
    slopes = {variable: ONE}
    stack = [output]
    while stack:
        node = stack[-1]
        constant = node.op == "stop_gradient" or not variable.symbols <= node.symbols
        args = () if constant or node in slopes else node.args[_DIFFERENTIATED.get(node.op, _ALL)]
        if pending := [arg for arg in args if arg not in slopes]:
            stack.extend(pending)
            continue
        changes = [slopes[arg] for arg in args]
        moves = any(change is not ZERO for change in changes)
        slopes.setdefault(stack.pop(), _CHAIN[node.op](node, *changes) if moves else ZERO)
    return slopes[output]


_UFUNCS: dict[str, Callable[..., Expr]] = {
    **{function.__name__: function for function in (exp, expm1, log, log1p, sqrt)},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
}
_ALL = slice(None)
_DIFFERENTIATED = {"where": slice(2, 4), "tangent": slice(0, 2)}
_CHAIN: dict[str, Callable[..., Expr]] = {
    "add": lambda y, da, db: da + db,
    "subtract": lambda y, da, db: da - db,
    "multiply": lambda y, da, db: da * y.args[1] + db * y.args[0],
    "negative": lambda y, dx: -dx,
    "reciprocal": lambda y, dx: -(dx * y) * y,
    "exp": lambda y, dx: dx * y,
    "expm1": lambda y, dx: dx * exp(y.args[0]),
    "expm1_short": lambda y, dx: dx * (1 + y),
    "log": lambda y, dx: dx / y.args[0],
    "log1p": lambda y, dx: dx / (1 + y.args[0]),
    "log1p_unit": lambda y, dx: dx / (1 + y.args[0]),
    "sqrt": lambda y, dx: 0.5 * dx / y,
    "where": lambda y, da, db: where(Less(*y.args[:2]), da, db),
    "tangent": lambda y, df, dx: df + dx * y.args[2],
}
