from itertools import product
from math import factorial, prod

import numpy as np
import pytest

from pgradiv.fem.cells import Cells
from pgradiv.fem.element import element
from pgradiv.fem.matrices import fluctuation_products
from pgradiv.fem.quadrature import cell_rule
from pgradiv.mesh.shapes import HEXAHEDRON, QUAD, TETRA, TRIANGLE

pytestmark = [
    pytest.mark.parametrize("shape", [TRIANGLE, QUAD, TETRA, HEXAHEDRON], ids=lambda shape: shape.name),
    pytest.mark.parametrize("degree", [1, 2]),
]


def test_quadrature_is_exact_for_the_convection_term(shape, degree):
    points, weights = cell_rule(shape, degree)
    for powers in product(range(3 * degree), repeat=shape.dim):
        if sum(powers) < 3 * degree:
            on_simplex = prod(map(factorial, powers)) / factorial(sum(powers) + shape.dim)
            exact = on_simplex if shape.is_simplex else 1 / prod(power + 1 for power in powers)
            assert weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-13)


def test_the_projection_ignores_exactly_the_lower_degree(shape, degree):
    nodes = shape.nodes(degree)
    cells = Cells(element(shape, degree, degree), np.arange(len(nodes))[None], 2 * nodes[None])
    matrix, lower = fluctuation_products(cells).reshape(len(nodes), -1), shape.monomials(degree - 1, nodes)
    assert np.abs(matrix @ lower).max() < 1e-13
    assert (np.linalg.eigvalsh(matrix) > 1e-8).sum() == len(nodes) - lower.shape[1]
