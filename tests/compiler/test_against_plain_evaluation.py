"""Compiled formulas and their derivatives, against a plain evaluator of the same graphs."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayescop as bc
from bayescop.compiler import expression
from bayescop.compiler.codegen import Access, compile_loop
from bayescop.compiler.expression import ancestors, derivative, operands, symbol, where
from bayescop.compiler.formula import aligned, evaluate_expressions
from bayescop.compiler.lanes import LANES, OPERATIONS
from bayescop.quadrature.rewriting import split_exponentials

PLAIN = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "negative": lambda x: -x,
    "reciprocal": lambda x: 1 / x if x else mp.inf,
    "exp": mp.exp,
    "expm1": mp.expm1,
    "expm1_short": mp.expm1,
    "log": mp.log,
    "pooled_log": mp.log,
    "log1p": mp.log1p,
    "log1p_unit": mp.log1p,
    "sqrt": mp.sqrt,
    "where": lambda left, right, then, otherwise: then if left < right else otherwise,
    "stop_gradient": lambda x: x,
    "tangent": lambda x: x,
}
X, Y = symbol("x"), symbol("y")


def plainly(output, values):
    """One node at a time in mpmath, from a number for each symbol."""
    values = {name: mp.mpf(x) for name, x in values.items()}
    for node in ancestors([output], values):
        if node.op == "constant":
            values[node] = mp.mpf(node.label)
        else:
            values[node] = PLAIN[node.op](*(values[arg] for arg in operands(node)))
    return values[output]


def slope(output, values, variable):
    with mp.workdps(40):
        return mp.diff(lambda x: plainly(output, values | {variable: x}), values[variable], h=1e-15)


def assert_compiled_as_plain(output, inputs, points):
    nodes = [output, *(derivative(output, x) for x in inputs)]
    for found, point in zip(evaluate_expressions(nodes, inputs, points.T).T, points, strict=True):
        values = dict(zip(inputs, point, strict=True))
        expected = [plainly(output, values), *(slope(output, values, x) for x in inputs)]
        assert_allclose(found, np.array(expected, float), rtol=1e-9, atol=1e-10)


def test_the_plain_evaluator_knows_every_operation():
    assert set(PLAIN) == set(OPERATIONS)


def combine(parts):
    """Operations whose arguments are kept in their domains."""
    return st.one_of(
        st.builds(lambda a, b: a + b, parts, parts),
        st.builds(lambda a, b: a * b - b, parts, parts),
        st.builds(lambda a, b: a / (1 + b * b), parts, parts),
        st.builds(lambda a: expression.exp(-a * a), parts),
        st.builds(lambda a: expression.expm1(a / (1 + a * a)), parts),
        st.builds(lambda a: expression.log(0.5 + a * a), parts),
        st.builds(lambda a: expression.log1p(a * a), parts),
        st.builds(lambda a: expression.log1p_unit(1 / (1 + a * a)), parts),
        st.builds(lambda a: expression.expm1_short(0.6 / (1 + a * a)), parts),
        st.builds(lambda a: expression.sqrt(2 + a * a), parts),
        st.builds(lambda a, b: where(a < 0.3, a, b), parts, parts),
    )


@settings(max_examples=6)
@given(
    st.lists(st.recursive(st.sampled_from([X, Y]), combine, max_leaves=6), min_size=3, max_size=3)
)
def test_random_formulas(parts):
    points = np.random.default_rng(1).uniform(-2, 2, (11, 2))
    assert_compiled_as_plain(parts[0] * parts[1] + parts[2], [X, Y], points)


@pytest.mark.parametrize("family", [bc.Gumbel, bc.Frank, bc.Plackett])
def test_the_formulas_of_families_also_with_their_exponentials_split(family):
    inputs = [symbol("u"), symbol("v"), symbol("theta")]
    output = family._log_density(*inputs)
    points = np.random.default_rng(1).uniform([-8, -8, 1.2], [8, 8, 6], (5, 3))
    assert_compiled_as_plain(output, inputs, points)
    (split,), _ = split_exponentials([output])
    for point in points:
        values = dict(zip(inputs, point, strict=True))
        assert abs(plainly(split, values) - plainly(output, values)) < 1e-12


@pytest.mark.parametrize(("digits", "tolerance"), [(16, 1e-14), (11, 1e-10)])
def test_each_kind_of_buffer_for_any_count_of_items(digits, tolerance):
    term = expression.log(1 + expression.exp(X) * Y)
    pooled = expression.Expr("pooled_log", 1 + expression.exp(X) * Y)
    buffers = (Access.SCALARS, [X]), (Access.VECTORS, [Y]), (Access.SUM, [pooled])
    loop = compile_loop(*buffers, (Access.WRITE, [term]), digits=digits).ctypes
    rng = np.random.default_rng(1)
    for count in range(1, 10):
        x, y = rng.normal(size=count), rng.uniform(0, 3, (count, LANES))
        total, each = np.zeros(LANES), aligned(count, LANES)
        loop(count, count, *(array.ctypes.data for array in (x, y, total, each)))
        expected = np.log1p(np.exp(x)[:, None] * y)
        assert_allclose(each, expected, rtol=0, atol=tolerance)
        assert_allclose(total, expected.sum(axis=0), rtol=0, atol=count * tolerance)
