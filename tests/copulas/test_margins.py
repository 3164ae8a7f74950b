"""The copulas of some columns, and the pairwise likelihood that is made of them."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import bayescop as bc
from bayescop.base.copula import specify
from bayescop.base.pairwise import PairwiseLikelihood, has_pairs
from bayescop.quadrature.piecewise import unit_nodes
from tests.support import differences

LINKS = [bc.Gumbel(1.6), bc.Frank(-4), bc.BB1(0.5, 1.4), bc.Clayton(1, rotation=90)]
CORR = [[1, 0.5, 0.2, 0.1], [0.5, 1, -0.3, 0.4], [0.2, -0.3, 1, 0], [0.1, 0.4, 0, 1]]
FRANK, GROUPS = bc.Frank([2, 3, 4, 5]), [0, 1, 0, 1]
COPULAS = [
    bc.FactorCopula(LINKS),
    bc.FactorCopula(FRANK, bc.Layer(bc.Gumbel([1.3, 1.6]), on=[3, 1])),
    bc.FactorCopula(
        bc.Layer(bc.Gumbel([1.3, 1.6]), on=[2, 0]), inner=bc.Clayton(tau=lambda t: t / 2, dim=4)
    ),
    bc.FactorCopula(FRANK, inner=bc.Gaussian(rho=lambda t: t / 2)),
    bc.BiFactorCopula(FRANK, LINKS, GROUPS),
    bc.NestedFactorCopula(bc.Gumbel([1.5, 2]), LINKS, GROUPS),
    bc.NestedArchimedeanCopula(bc.Gumbel(1.3), bc.Gumbel([1.5, 2]), GROUPS),
    bc.SpatialFactorCopula(CORR, 1.5),
    bc.StudentT(corr=CORR, nu=5),
    bc.Clayton(1, dim=4, rotation=180),
    bc.LinearFactorCopula([0.5, 1, 2, 3]),
    bc.ExtremeFactorCopula([1.2, 1.5, 2, 3]),
]
LOGITS = logit(np.random.default_rng(1).uniform(0.1, 0.9, (3, 4)))


def log_margin(structure, columns, logits, arguments):
    part = structure.margin(columns)
    return part.structure.log_density(logits[:, columns], part.own(arguments), ()).value


@pytest.mark.parametrize("copula", COPULAS, ids=lambda copula: repr(copula)[:60])
def test_a_margin_is_the_density_with_a_variable_integrated_out(copula):
    specification = specify(copula, 4)
    structure, arguments = specification.structure, specification.matrices({})
    nodes, masses = unit_nodes(0.004 if structure.traits.kinked else 0.06)
    whole = structure.log_density(LOGITS, arguments, ()).value
    assert_allclose(log_margin(structure, (0, 1, 2, 3), LOGITS, arguments), whole, atol=1e-4)
    for held, out in [
        ((0, 1, 2, 3), 0),
        ((0, 1, 2, 3), 2),
        ((1, 2, 3), 2),
        ((0, 1, 2), 1),
        ((0, 1, 3), 3),
    ]:
        grid = LOGITS[:1].repeat(len(nodes), axis=0)
        grid[:, out] = nodes
        expected = np.log(np.exp(log_margin(structure, held, grid, arguments)) @ masses)
        kept = tuple(column for column in held if column != out)
        assert_allclose(log_margin(structure, kept, LOGITS[:1], arguments), expected, atol=2e-4)


@pytest.mark.parametrize(
    "copula",
    [*COPULAS, bc.ExtremeFactorCopula([[2, 1], [1.5, 0.1], [3, 2.5], [2, 0.7]])],
    ids=lambda copula: repr(copula)[:60],
)
def test_the_pairwise_likelihood_and_its_gradient(copula):
    specification = specify(copula, 4)
    structure, inputs = (
        PairwiseLikelihood(specification.structure),
        [LOGITS, *specification.matrices({})],
    )
    value, partials, _ = structure.log_density(LOGITS, inputs[1:], tuple(range(len(inputs))))
    pairs = (log_margin(structure.whole, p, LOGITS, inputs[1:]) for p in combinations(range(4), 2))
    assert_allclose(3 * value, sum(pairs), atol=1e-10)
    for number, partial in enumerate(partials):
        way = np.cos(np.linspace(0, 2, partial.shape[1])) * ~np.isnan(inputs[number][0])

        def along(step, number=number, way=way):
            moved = [x + step * way if k == number else x for k, x in enumerate(inputs)]
            return structure.log_density(moved[0], moved[1:], ()).value

        assert_allclose(partial @ way, differences(along, [0], 1e-4)[:, 0], 3e-4, 3e-4)


def test_a_tree_and_a_singular_copula_have_no_pairs():
    tree = bc.TreeCopula(bc.Frank(2), [(0, 1), (1, 2), (2, 3)])
    for copula in bc.FactorCopula(FRANK, inner=tree), bc.MarshallOlkinCopula(0.5, dim=4):
        assert not has_pairs(specify(copula, 4).structure)
