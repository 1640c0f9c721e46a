from itertools import product
from math import factorial, prod

import numpy as np
import pytest

from pgradiv.fem.cells import Cells
from pgradiv.fem.element import element
from pgradiv.fem.matrices import fluctuation_products
from pgradiv.fem.quadrature import cell_rule
from pgradiv.mesh.shapes import HEXAHEDRON, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE

pytestmark = [
    pytest.mark.parametrize(
        "shape", [TRIANGLE, QUAD, TETRA, HEXAHEDRON, PRISM, PYRAMID], ids=lambda shape: shape.name
    ),
    pytest.mark.parametrize("degree", [1, 2]),
]


def test_quadrature_is_exact_for_the_convection_term(shape, degree):
    points, weights = cell_rule(shape, degree)
    # On a simplex the term has degree 3k − 1. On a box that is its degree along the wind, and across it 3k.
    # The paper's k + 1 Gauss points reach 2k + 1, which for Q2 falls one short across the wind.
    highest = 3 * degree - 1 if shape.is_simplex else 2 * degree + 1
    axes = shape.simplex_axes
    for powers in product(range(highest + 1), repeat=shape.dim):
        if sum(powers[:axes]) < 3 * degree:
            on_simplex = prod(map(factorial, powers[:axes])) / factorial(sum(powers[:axes]) + axes)
            exact = on_simplex / prod(power + 1 for power in powers[axes:])
            if shape is PYRAMID:  # a cube, collapsed. Its functions are polynomials there.
                i, j, k = powers
                if sum(powers) > highest:
                    continue
                exact = factorial(i + j + 2) * factorial(k) / factorial(i + j + k + 3) / (i + 1) / (j + 1)
            assert weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-13)


def test_the_projection_ignores_exactly_the_lower_degree(shape, degree):
    nodes = shape.nodes(degree)
    cells = Cells(element(shape, degree, degree), np.arange(len(nodes))[None], 2 * nodes[None])
    matrix, lower = fluctuation_products(cells).reshape(len(nodes), -1), shape.monomials(degree - 1, nodes)
    assert np.abs(matrix @ lower).max() < 1e-13
    assert (np.linalg.eigvalsh(matrix) > 1e-8).sum() == len(nodes) - lower.shape[1]
