"""Cheaper forms of the part of a term that runs for every row and node."""

from collections.abc import Sequence

from bayescop.compiler.expression import ONE, ZERO, Expr, Less, ancestors, exp, operands, where


def is_joint(node: Expr) -> bool:
    """Whether a node depends on both the variable and the factor."""
    return {"u", "v"} <= node.symbols


def pool_logs(node: Expr) -> Expr:
    """Mark the logarithms that are merely added up, so that variables can share one."""
    if not is_joint(node):
        return node
    if node.op in ("log", "log1p_unit"):
        return Expr("pooled_log", node.args[0] + float(node.op != "log"))
    scaled = node.op == "multiply" and not all(arg.symbols for arg in node.args)
    if scaled or node.op in ("add", "subtract", "negative"):
        return Expr(node.op, *map(pool_logs, node.args))
    return node


def split_exponentials(outputs: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The outputs with exp(a(u) + b(v)) written as exp(a) exp(b), and each of those a.

    While a is moderate, b may saturate: the product is then as negligible, or as vast, as it
    should be.
    """
    new: dict[Expr, Expr] = {}
    exponents: list[Expr] = []
    for node in filter(is_joint, ancestors(outputs)):
        args = [new.get(arg, arg) for arg in operands(node)]
        split = _exp_of(args[0], ONE) if node.op == "exp" else None
        new[node], own = split or (Expr(node.op, *args), [])
        exponents += own
    return [new.get(node, node) for node in outputs], exponents


def _exp_of(node: Expr, scale: Expr) -> tuple[Expr, list[Expr]] | None:
    """exp(scale * node) from factors in one variable each, and their exponents in u."""
    if parts := _separate(node):
        return exp(scale * parts[0]) * exp(scale * parts[1]), [scale * parts[0]]
    if scaled := _scaled(node):
        return _exp_of(scaled[1], scale * scaled[0])
    if node.op == "where":
        then, otherwise = (_exp_of(branch, scale) for branch in node.args[2:])
        if then and otherwise:
            return where(Less(*node.args[:2]), then[0], otherwise[0]), then[1] + otherwise[1]
    return None


def _separate(node: Expr) -> tuple[Expr, Expr] | None:
    """A node as the sum of a part without v and a part without u, if it is one."""
    if not is_joint(node):
        return (ZERO, node) if "v" in node.symbols or not node.symbols else (node, ZERO)
    scaled = _scaled(node)
    if scaled and (parts := _separate(scaled[1])):
        return scaled[0] * parts[0], scaled[0] * parts[1]
    if node.op in ("add", "subtract"):
        left, right = map(_separate, node.args)
        sign = ONE if node.op == "add" else -ONE
        if left and right:
            return left[0] + sign * right[0], left[1] + sign * right[1]
    return None


def _scaled(node: Expr) -> tuple[Expr, Expr] | None:
    """A node as a factor without u and v, and the rest."""
    if node.op == "negative":
        return -ONE, node.args[0]
    for factor, rest in (node.args, node.args[::-1]) if node.op == "multiply" else ():
        if not factor.symbols & {"u", "v"}:
            return factor, rest
    return None
