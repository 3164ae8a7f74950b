"""Split a term of an integrand into loops, so that each part is computed as seldom as possible.

A term is a formula of a variable's logit, the factor's logit and the variable's inputs. What does
not depend on the factor is *prepared* once per row; what depends on the factor but not on the
variable is *tabulated* once per node; only the rest runs for every row and node. What no
derivative is asked of is *invariant*: it stays the same throughout a fit, and can be remembered.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba.core.ccallback import CFunc

from bayescop.arrays import Array
from bayescop.compiler.codegen import Access, Buffer, compile_loop
from bayescop.compiler.elementary import log_logistic, maximum, minimum
from bayescop.compiler.expression import Expr, ancestors, exp, operands, symbol, where
from bayescop.compiler.formula import Formula, evaluate_expressions, with_partials
from bayescop.quadrature.rewriting import is_joint, pool_logs, split_exponentials

_MODERATE = 300.0
#: From how many operations it pays to remember their results.
_COSTLY = 150


@dataclass(frozen=True)
class Term:
    """One variable's share of a log-integrand.

    Attributes
    ----------
    value
        The share, as ``value(u, v, *inputs)``, where `u` and `v` are logits.
    ridge
        ``ridge(u, *inputs)``: the link's log-density where the factor agrees best with `u`. The
        higher that peak, the narrower it is, which tells the rule how fine to look.
    arity
        The number of inputs.
    digits
        The accuracy of the part that runs for every row and node: 16, or the faster 11, which also
        lets exponentials beyond exp(400) or exp(-400) be taken for any others that far out.
    """

    value: Formula
    ridge: Formula
    arity: int
    digits: int = 16

    def curvatures(self, u: Expr, *inputs: Expr) -> tuple[Expr, Expr]:
        """The term's curvature in t at its peak, and that of its sharpest feature."""
        height = exp(self.ridge(u, *inputs) + log_logistic(u))
        stretch = math.pi**2 + u * u
        # A density of height h has a curvature of about 2 pi h^2. However weak a link is, it may
        # also leave a shoulder as sharp as a logistic curve's.
        peak = 2 * math.pi * height * height
        return stretch * peak, stretch * maximum(peak, 0.4 * minimum(1e6 * height, 1))


class Stages(NamedTuple):
    """The compiled loops of a term, and how many numbers pass from the first two to the others."""

    prepare: CFunc
    tabulate: CFunc
    value: CFunc
    gradient: CFunc
    prepared: int
    tabulated: int
    #: The costly nodes in u and in inputs that are held fixed.
    invariant: tuple[Expr, ...]


class Hoisted(NamedTuple):
    """The loops that prepare and tabulate, and the buffers in which a joint loop reads them."""

    prepare: CFunc
    tabulate: CFunc
    prepared: Buffer
    tabulated: Buffer


def symbols(arity: int) -> list[Expr]:
    """u, v and the inputs."""
    return [symbol("u"), symbol("v"), *(symbol(f"input{index}") for index in range(arity))]


def hoist(
    outputs: list[Expr],
    arity: int,
    first: Sequence[Expr] = (),
    given: Sequence[Expr] = (),
    digits: int = 16,
) -> Hoisted:
    """Compile what the outputs need of u alone, after the terms in `first`, and of v alone.

    The first loop reads the `given` nodes from a third buffer.
    """
    u, v, *inputs = symbols(arity)
    needed = _frontier(outputs)
    prepared = [node for node in needed if "v" not in node.symbols]
    tabulated = [node for node in needed if "v" in node.symbols]
    return Hoisted(
        compile_loop(
            (Access.VECTORS, [u, *inputs]),
            (Access.WRITE, [*first, *prepared]),
            (Access.VECTORS, given),
            digits=digits,
        ),
        compile_loop((Access.SCALARS, inputs), (Access.SHARED, [v]), (Access.WRITE, tabulated)),
        (Access.SCALARS, prepared),
        (Access.VECTORS, tabulated),
    )


@cache
def compile_stages(term: Term, wrt: tuple[int, ...], split: bool = False) -> Stages:
    """Compile a term, with derivatives in the arguments in `wrt`: 0 for u, then the inputs.

    With `split` exponentials it is quicker, but gives NaN as the curvature where it would be wrong.
    """
    u, v, *inputs = symbols(term.arity)
    outputs = with_partials([term.value(u, v, *inputs)], [u, *inputs], wrt)
    (value, *partials), exponents = split_exponentials(outputs) if split else (outputs, [])
    value = pool_logs(value)
    peak, feature = term.curvatures(u, *inputs)
    for exponent in exponents:
        peak = where(abs(exponent) < _MODERATE, peak, math.nan)
    invariant = _invariant_terms([value, *partials, peak, feature], [u, *inputs], wrt)
    prepare, tabulate, *reads = hoist(
        [value, *partials], term.arity, [peak, feature], invariant, term.digits
    )
    return Stages(
        prepare,
        tabulate,
        compile_loop(*reads, (Access.SUM, [value]), digits=term.digits),
        compile_loop(*reads, (Access.SUM, [value]), (Access.WRITE, partials), digits=term.digits),
        2 + len(reads[0][1]),
        len(reads[1][1]),
        invariant,
    )


def _invariant_terms(
    outputs: list[Expr], inputs: list[Expr], wrt: tuple[int, ...]
) -> tuple[Expr, ...]:
    moving = {"v"}.union(*(inputs[index].symbols for index in wrt if index < len(inputs)))
    used = [arg for node in ancestors(outputs) if node.symbols & moving for arg in operands(node)]
    held = tuple(dict.fromkeys(n for n in used if "u" in n.symbols and not n.symbols & moving))
    return held if wrt and len(ancestors(held)) > _COSTLY else ()


def evaluate_invariant(nodes: tuple[Expr, ...], u: Array, inputs: Array) -> Array:
    """A term's invariant nodes as (nodes, rows, columns). The last few results are remembered."""
    needed = frozenset().union(*(node.symbols for node in nodes))
    named = zip(symbols(len(inputs))[2:], inputs, strict=True)
    arrays = [u, *(x if name.symbols <= needed else x[:1, :1] * 0 for name, x in named)]
    return _remembered(nodes, tuple((x.tobytes(), x.shape) for x in arrays))


@lru_cache(maxsize=4)
def _remembered(nodes: tuple[Expr, ...], arrays: tuple[tuple[bytes, Any], ...]) -> Array:
    inputs = [np.frombuffer(content).reshape(shape) for content, shape in arrays]
    u, _, *others = symbols(len(inputs) - 1)
    return np.ascontiguousarray(evaluate_expressions(nodes, [u, *others], inputs))


def _frontier(outputs: list[Expr]) -> list[Expr]:
    """The nodes of at most one of u and v that the nodes of both are computed from."""
    used = [arg for node in ancestors(outputs) if is_joint(node) for arg in operands(node)]
    return list(dict.fromkeys(n for n in used + outputs if n.symbols and not is_joint(n)))
