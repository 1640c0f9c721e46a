"""Reference cells. Nodes are in VTK's order, which XDMF and meshio share."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations, product

import numpy as np

from pgradiv.runtime.petsc import ROUNDING, Array


@dataclass(frozen=True, eq=False)
class Shape:
    name: str
    corners: tuple[tuple[int, ...], ...]
    # Each further node of degree 2 lies at the centre of these corners.
    centres: tuple[tuple[int, ...], ...]
    # The corners of each side, in order round it.
    sides: tuple[tuple[int, ...], ...] = ()
    simplex_axes: int = 0  # how many of the first axes span a simplex. The others are a tensor product.

    @property
    def dim(self) -> int:
        return len(self.corners[0])

    @property
    def is_simplex(self) -> bool:
        return self.simplex_axes == self.dim

    @property
    def volume(self) -> float:
        return 1 / math.factorial(self.simplex_axes)

    def side_shape(self, side: int) -> "Shape":
        return {2: LINE, 3: TRIANGLE, 4: QUAD}[len(self.sides[side])]

    def node_corners(self, degree: int) -> tuple[tuple[int, ...], ...]:
        vertices = tuple((corner,) for corner in range(len(self.corners)))
        return vertices if degree == 1 else vertices + self.centres

    def nodes(self, degree: int) -> Array:
        corners = np.array(self.corners, dtype=float)
        return np.array([corners[list(group)].mean(axis=0) for group in self.node_corners(degree)])

    def side_nodes(self, degree: int, side: int) -> list[int]:
        """In the order of the side's own shape."""
        index = {frozenset(group): node for node, group in enumerate(self.node_corners(degree))}
        groups = self.side_shape(side).node_corners(degree)
        return [index[frozenset(self.sides[side][corner] for corner in group)] for group in groups]

    @cached_property
    def centre(self) -> Array:
        return self.nodes(1).mean(axis=0)

    def side_normal(self, side: int) -> Array:
        """Outward, and scaled to the side's size."""
        corners = self.nodes(1)[list(self.outward_sides[side])]
        return _right_handed_normal(corners)

    @cached_property
    def outward_sides(self) -> list[tuple[int, ...]]:
        """The corners of each, in the order that makes its normal point outwards."""
        offsets = self.nodes(1) - self.centre
        return [
            s if _right_handed_normal(offsets[list(s)]) @ offsets[s[0]] > 0 else s[::-1] for s in self.sides
        ]

    @cached_property
    def planes(self) -> tuple[Array, Array]:
        normals = np.array([self.side_normal(side) for side in range(len(self.sides))])
        return normals, (normals * self.nodes(1)[[side[0] for side in self.sides]]).sum(axis=1)

    def __reduce__(self) -> tuple:
        return _shape_named, (self.name,)  # shapes are compared by identity, also on other ranks

    def distance_outside(self, points: Array) -> Array:
        """How far reference points lie outside the cell; not positive inside it."""
        normals, offsets = self.planes
        return (normals @ points.T - offsets[:, None]).max(axis=0)

    def powers(self, degree: int) -> list[tuple[int, ...]]:
        """Of the monomials that span P_k on simplices, Q_k on boxes, and their product on prisms."""
        every = product(range(degree + 1), repeat=self.dim)
        return [powers for powers in every if sum(powers[: self.simplex_axes]) <= degree]

    def monomials(self, degree: int, points: Array, derivative: int | None = None) -> Array:
        """(point, monomial)."""
        columns = []
        for powers in self.powers(degree):
            column = np.full(len(points), 1.0 if derivative is None else powers[derivative], dtype=float)
            for axis, power in enumerate(powers):
                for _ in range(power - (axis == derivative)):
                    column *= points[:, axis]
            columns.append(column)
        return np.stack(columns, axis=1)

    def basis(self, degree: int, points: Array) -> Array:
        """(point, node): the Lagrange basis."""
        return self.monomials(degree, points) @ lagrange_coefficients(self, degree)

    def basis_gradients(self, degree: int, points: Array) -> Array:
        """(reference direction, point, node)."""
        coefficients = lagrange_coefficients(self, degree)
        return np.stack([self.monomials(degree, points, axis) @ coefficients for axis in range(self.dim)])


class Pyramid(Shape):
    """Its functions are rational, so that they are Q_k on the base and P_k on the triangles."""

    @property
    def volume(self) -> float:
        return 1 / 3

    def powers(self, degree: int) -> list[tuple[int, ...]]:
        return [(i, j, m) for m in range(degree + 1) for i, j in product(range(m + 1), repeat=2)]

    def monomials(self, degree: int, points: Array, derivative: int | None = None) -> Array:
        """ξ^i η^j w^m, with w = 1 − z, ξ = x/w, η = y/w, and i, j ≤ m ≤ k."""
        w = 1 - points[:, 2]
        xi, eta = (np.divide(x, w, out=np.full(len(w), 0.5), where=np.abs(w) > 1e-12) for x in points.T[:2])

        def term(factor: int, i: int, j: int, m: int) -> Array:
            return factor * xi**i * eta**j * w**m if factor else np.zeros(len(w))

        columns = []
        for i, j, m in self.powers(degree):
            slopes = (i, i - 1, j, m - 1), (j, i, j - 1, m - 1), (i + j - m, i, j, m - 1)
            columns.append(term(1, i, j, m) if derivative is None else term(*slopes[derivative]))
        return np.stack(columns, axis=1)


def _right_handed_normal(corners: Array) -> Array:
    along = corners[1] - corners[0]
    return np.array([along[1], -along[0]]) if len(along) == 2 else np.cross(along, corners[-1] - corners[0])


@cache
def turned_nodes(shape: Shape, degree: int, side: int) -> tuple[int, Array]:
    """The first side of this one's shape, and the order of the nodes that rotates this side onto it."""
    first = next(index for index, other in enumerate(shape.sides) if len(other) == len(shape.sides[side]))
    corners, nodes = (np.column_stack([shape.nodes(k), np.ones(len(shape.nodes(k)))]) for k in (1, degree))
    off_first, off_side = ([c for c in range(len(corners)) if c not in shape.sides[s]] for s in (first, side))
    # An affine map is fixed by where it takes these corners. One of the choices is a rotation of the cell.
    fixing = np.linalg.inv(corners[[*shape.sides[first][: shape.dim], off_first[0]]])
    for on, off in product(permutations(shape.sides[side], shape.dim), off_side):
        turn = fixing @ corners[[*on, off]]
        is_at = np.abs((nodes @ turn)[:, None] - nodes).max(axis=2) < ROUNDING
        if is_at.any(axis=1).all() and np.linalg.det(turn) > 0.5:
            return first, is_at.argmax(axis=1)
    raise AssertionError(f"no rotation of a {shape.name} takes side {first} to side {side}")


def _shape_named(name: str) -> Shape:
    return SHAPES[name]


@cache
def lagrange_coefficients(shape: Shape, degree: int) -> Array:
    # They are whole numbers on these cells.
    return np.rint(np.linalg.inv(shape.monomials(degree, shape.nodes(degree))))


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and determinants of (row, column, ...), by cofactors."""
    if len(matrices) == 2:
        (a, b), (c, d) = matrices
        adjugate = np.array([[d, -b], [-c, a]])
    else:
        x, y, z = matrices.swapaxes(0, 1)
        adjugate = np.array(
            [
                [u[a - 2] * v[a - 1] - u[a - 1] * v[a - 2] for a in range(3)]
                for u, v in ((y, z), (z, x), (x, y))
            ]
        )
    determinant = (adjugate[0] * matrices[:, 0]).sum(axis=0)
    return adjugate / determinant, determinant


def signed_volumes(shape: Shape, degree: int, points: Array) -> tuple[Array, Array]:
    """For (cell, node, direction): the Jacobian's determinant at the centre and near each node, relative to
    the cell's size and with the sign that makes the first positive, and whether each cell is mirrored."""
    samples = shape.centre[None]
    if not (shape.is_simplex and degree == 1):  # a straight angle at a corner is allowed
        samples = shape.centre + 0.999 * (np.vstack([shape.centre, shape.nodes(degree)]) - shape.centre)
    gradients = shape.basis_gradients(degree, samples)
    jacobian = np.tensordot(gradients, points - points[:, :1], axes=(2, 1)).transpose(0, 3, 1, 2)
    with np.errstate(all="ignore"):
        volumes = invert(jacobian)[1]  # (sample, cell)
        sizes = np.abs(jacobian).max(axis=(0, 1, 2)).clip(1e-100) ** shape.dim
        return volumes * np.sign(volumes[0]) / sizes, volumes[0] < 0


FLATTEST = 1e-12  # of those: a cell with less is degenerate or tangled
_TRIANGLE_EDGES = ((0, 1), (1, 2), (2, 0))
_QUAD_EDGES = ((0, 1), (1, 2), (2, 3), (3, 0))
_HEX_EDGES = (*_QUAD_EDGES, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7))
_HEX_FACES = ((0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7))

LINE = Shape("line", ((0,), (1,)), ((0, 1),))
TRIANGLE = Shape("triangle", ((0, 0), (1, 0), (0, 1)), _TRIANGLE_EDGES, _TRIANGLE_EDGES, 2)
QUAD = Shape("quad", ((0, 0), (1, 0), (1, 1), (0, 1)), (*_QUAD_EDGES, (0, 1, 2, 3)), _QUAD_EDGES)
TETRA = Shape(
    "tetra",
    ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    (*_TRIANGLE_EDGES, (0, 3), (1, 3), (2, 3)),
    ((0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)),
    3,
)
HEXAHEDRON = Shape(
    "hexahedron",
    tuple((*corner, z) for z in (0, 1) for corner in QUAD.corners),
    (*_HEX_EDGES, *_HEX_FACES, tuple(range(8))),
    _HEX_FACES,
)
_PRISM_QUADS = ((0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))
PRISM = Shape(
    "wedge",
    tuple((*corner, z) for z in (0, 1) for corner in TRIANGLE.corners),
    (*_TRIANGLE_EDGES, (3, 4), (4, 5), (5, 3), (0, 3), (1, 4), (2, 5), *_PRISM_QUADS),
    ((0, 1, 2), (3, 4, 5), *_PRISM_QUADS),
    2,
)
PYRAMID = Pyramid(
    "pyramid",
    (*((*corner, 0) for corner in QUAD.corners), (0, 0, 1)),
    (*_QUAD_EDGES, (0, 4), (1, 4), (2, 4), (3, 4), (0, 1, 2, 3)),
    ((0, 1, 2, 3), *((*edge, 4) for edge in _QUAD_EDGES)),
)
SHAPES = {shape.name: shape for shape in (LINE, TRIANGLE, QUAD, TETRA, HEXAHEDRON, PRISM, PYRAMID)}
