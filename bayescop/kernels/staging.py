"""Split a term of an integrand into loops, so that each part is computed as seldom as possible.

A term is a formula of a variable's logit, the factor's logit and the variable's inputs. What does
not depend on the factor is *prepared* once per row; what depends on the factor but not on the
variable is *tabulated* once per node; only the rest runs for every row and node.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from numba.core.ccallback import CFunc

from bayescop.kernels.codegen import Access, Buffer, compile_loop
from bayescop.kernels.elementary import log_logistic, maximum, minimum
from bayescop.kernels.expression import Expr, ancestors, exp, operands, symbol
from bayescop.kernels.formula import Formula, with_partials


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
        The accuracy of the part that runs for every row and node: 16, or the faster 11.
    """

    value: Formula
    ridge: Formula
    arity: int
    digits: int = 16

    def curvatures(self, u: Expr, *inputs: Expr) -> tuple[Expr, Expr]:
        """The term's curvature in t at its peak, and that of its sharpest feature."""
        height, stretch = exp(self.ridge(u, *inputs) + log_logistic(u)), math.pi**2 + u * u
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


class Hoisted(NamedTuple):
    """The loops that prepare and tabulate, and the buffers in which a joint loop reads them."""

    prepare: CFunc
    tabulate: CFunc
    prepared: Buffer
    tabulated: Buffer


def symbols(arity: int) -> list[Expr]:
    """u, v and the inputs."""
    return [symbol("u"), symbol("v"), *(symbol(f"input{index}") for index in range(arity))]


def hoist(outputs: list[Expr], arity: int, first: Sequence[Expr] = ()) -> Hoisted:
    """Compile what the outputs need of u alone, after the terms in `first`, and of v alone."""
    u, v, *inputs = symbols(arity)
    needed = _frontier(outputs)
    prepared = [node for node in needed if "v" not in node.symbols]
    tabulated = [node for node in needed if "v" in node.symbols]
    return Hoisted(
        compile_loop((Access.VECTORS, [u, *inputs]), (Access.WRITE, [*first, *prepared])),
        compile_loop((Access.SCALARS, inputs), (Access.SHARED, [v]), (Access.WRITE, tabulated)),
        (Access.SCALARS, prepared),
        (Access.VECTORS, tabulated),
    )


@cache
def compile_stages(term: Term, wrt: tuple[int, ...]) -> Stages:
    """Compile a term, with derivatives in the arguments in `wrt`: 0 for u, then the inputs."""
    u, v, *inputs = symbols(term.arity)
    value, *partials = with_partials([term.value(u, v, *inputs)], [u, *inputs], wrt)
    value = _pool_logs(value)
    prepare, tabulate, *reads = hoist([value, *partials], term.arity, term.curvatures(u, *inputs))
    return Stages(
        prepare,
        tabulate,
        compile_loop(*reads, (Access.SUM, [value]), digits=term.digits),
        compile_loop(*reads, (Access.SUM, [value]), (Access.WRITE, partials), digits=term.digits),
        2 + len(reads[0][1]),
        len(reads[1][1]),
    )


def _joint(node: Expr) -> bool:
    return {"u", "v"} <= node.symbols


def _pool_logs(node: Expr) -> Expr:
    """Mark the logarithms that are merely added up, so that variables can share one."""
    if _joint(node) and node.op in ("add", "subtract", "negative"):
        return Expr(node.op, *map(_pool_logs, node.args))
    return Expr("pooled_log", *node.args) if _joint(node) and node.op == "log" else node


def _frontier(outputs: list[Expr]) -> list[Expr]:
    """The nodes of at most one of u and v that the nodes of both are computed from."""
    used = [arg for node in ancestors(outputs) if _joint(node) for arg in operands(node)]
    return list(dict.fromkeys(n for n in used + outputs if n.symbols and not _joint(n)))
