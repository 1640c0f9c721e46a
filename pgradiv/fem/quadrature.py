"""Quadrature on reference cells."""

import math
from functools import cache
from itertools import permutations, product

import numpy as np

from pgradiv.mesh.shapes import LINE, PRISM, PYRAMID, QUAD, TRIANGLE, Shape
from pgradiv.runtime.arrays import Array

AT_NODES = -1  # in place of a degree: the rule whose points are the nodes of degree 2, for finding extremes
_ROOT5, _ROOT15 = math.sqrt(5), math.sqrt(15)


def _towards_corner(a: float, dim: int) -> tuple[float, ...]:
    return (*[a] * dim, 1 - dim * a)


# (barycentric point, share of the volume) for each orbit. Symmetric rules make the result independent
# of the order of a cell's vertices. Exact to degree 2, and to degree 5 (Radon 1948; Stroud 1971).
_SIMPLEX_ORBITS = {
    (2, 1): [(_towards_corner(1 / 6, 2), 1 / 3)],
    (3, 1): [(_towards_corner((5 - _ROOT5) / 20, 3), 1 / 4)],
    (2, 2): [
        ((1 / 3,) * 3, 9 / 40),
        *[(_towards_corner((6 + s * _ROOT15) / 21, 2), (155 + s * _ROOT15) / 1200) for s in (1, -1)],
    ],
    (3, 2): [
        ((1 / 4,) * 4, 16 / 135),
        *[(_towards_corner((7 + s * _ROOT15) / 34, 3), (2665 - 14 * s * _ROOT15) / 37800) for s in (1, -1)],
        (((5 - _ROOT15) / 20, (5 + _ROOT15) / 20) * 2, 10 / 189),
    ],
}


@cache
def cell_rule(shape: Shape, degree: int) -> tuple[Array, Array]:
    """Points and weights for elements of this degree: degree + 1 Gauss points a direction on tensor cells."""
    if degree == AT_NODES:
        return shape.nodes(2), np.zeros(len(shape.nodes(2)))
    if shape.is_simplex and shape.dim > 1:
        orbits = _SIMPLEX_ORBITS[shape.dim, min(degree, 2)]
        rows = np.array([(*p, share) for point, share in orbits for p in sorted(set(permutations(point)))])
        return rows[:, : shape.dim], rows[:, -1] / math.factorial(shape.dim)
    if shape is PRISM:
        return _product(cell_rule(TRIANGLE, degree), cell_rule(LINE, degree))
    if shape is PYRAMID:  # a cube, collapsed towards the apex
        from scipy.special import roots_jacobi  # which is slow to import

        heights, shares = roots_jacobi(degree + 1, 2, 0)
        points, weights = _product(cell_rule(QUAD, degree), ((heights[:, None] + 1) / 2, shares / 8))
        points[:, :2] *= 1 - points[:, 2:]
        return points, weights
    points, weights = np.polynomial.legendre.leggauss(degree + 1)
    return (
        np.array(list(product((points + 1) / 2, repeat=shape.dim))),
        np.prod(list(product(weights / 2, repeat=shape.dim)), axis=1),
    )


def side_rule(shape: Shape, side: int, degree: int) -> tuple[Array, Array, Array]:
    """Points in the cell, weights, and the outward reference normal scaled to the side's size."""
    points, weights = cell_rule(shape.side_shape(side), degree)
    corners = shape.nodes(1)[list(shape.sides[side])]
    return shape.side_shape(side).basis(1, points) @ corners, weights, shape.side_normal(side)


def _product(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    return np.array([[*p, *q] for p in one[0] for q in other[0]]), np.outer(one[1], other[1]).ravel()
