"""Reference cells. Nodes are in VTK's order, which XDMF and meshio share."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from pgradiv.runtime import Array


@dataclass(frozen=True, eq=False)
class Shape:
    name: str
    corners: tuple[tuple[int, ...], ...]
    # Each further node of degree 2 lies at the centre of these corners.
    centres: tuple[tuple[int, ...], ...]
    # The corners of each side, in order round it.
    sides: tuple[tuple[int, ...], ...] = ()
    side_shape: "Shape | None" = None

    @property
    def dim(self) -> int:
        return len(self.corners[0])

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.dim + 1

    def node_corners(self, degree: int) -> tuple[tuple[int, ...], ...]:
        vertices = tuple((corner,) for corner in range(len(self.corners)))
        return vertices if degree == 1 else vertices + self.centres

    def nodes(self, degree: int) -> Array:
        corners = np.array(self.corners, dtype=float)
        return np.array([corners[list(group)].mean(axis=0) for group in self.node_corners(degree)])

    def side_nodes(self, degree: int) -> Array:
        """(side, node): the nodes on each side, in the order of the side's own shape."""
        assert self.side_shape is not None
        index = {frozenset(group): node for node, group in enumerate(self.node_corners(degree))}
        groups = self.side_shape.node_corners(degree)
        return np.array([[index[frozenset(side[c] for c in g)] for g in groups] for side in self.sides])

    @cached_property
    def centre(self) -> Array:
        return self.nodes(1).mean(axis=0)

    def side_normal(self, side: int) -> Array:
        """By the right-hand rule from the side's corners, and scaled to its size. It may point inwards."""
        corners = self.nodes(1)[list(self.sides[side])]
        along = corners[1] - corners[0]
        return np.array([along[1], -along[0]]) if self.dim == 2 else np.cross(along, corners[-1] - corners[0])

    @cached_property
    def outward_sides(self) -> Array:
        """(side, corner), in the order that makes each normal point outwards."""
        offsets = self.nodes(1) - self.centre
        return np.array(
            [s if self.side_normal(i) @ offsets[s[0]] > 0 else s[::-1] for i, s in enumerate(self.sides)]
        )

    def __reduce__(self) -> tuple:
        return _shape_named, (self.name,)  # shapes are compared by identity, also on other ranks

    def distance_outside(self, points: Array) -> Array:
        """How far reference points lie outside the cell; not positive inside it."""
        beyond = points.sum(axis=1) if self.is_simplex else points.max(axis=1)
        return np.maximum(-points.min(axis=1), beyond - 1)

    def monomials(self, degree: int, points: Array, derivative: int | None = None) -> Array:
        """(point, monomial): a basis of P_k on simplices and of Q_k otherwise."""
        columns = []
        for powers in product(range(degree + 1), repeat=self.dim):
            if self.is_simplex and sum(powers) > degree:
                continue
            column = np.full(len(points), 1.0 if derivative is None else powers[derivative], dtype=float)
            for axis, power in enumerate(powers):
                for _ in range(power - (axis == derivative)):
                    column *= points[:, axis]
            columns.append(column)
        return np.stack(columns, axis=1)

    def basis(self, degree: int, points: Array) -> Array:
        """(point, node): the Lagrange basis."""
        return self.monomials(degree, points) @ _lagrange_coefficients(self, degree)

    def basis_gradients(self, degree: int, points: Array) -> Array:
        """(reference direction, point, node)."""
        coefficients = _lagrange_coefficients(self, degree)
        return np.stack([self.monomials(degree, points, axis) @ coefficients for axis in range(self.dim)])


def _shape_named(name: str) -> Shape:
    return SHAPES[name]


@cache
def _lagrange_coefficients(shape: Shape, degree: int) -> Array:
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


_TRIANGLE_EDGES = ((0, 1), (1, 2), (2, 0))
_QUAD_EDGES = ((0, 1), (1, 2), (2, 3), (3, 0))
_HEX_EDGES = (*_QUAD_EDGES, (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7))
_HEX_FACES = ((0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7))

LINE = Shape("line", ((0,), (1,)), ((0, 1),))
TRIANGLE = Shape("triangle", ((0, 0), (1, 0), (0, 1)), _TRIANGLE_EDGES, _TRIANGLE_EDGES, LINE)
QUAD = Shape("quad", ((0, 0), (1, 0), (1, 1), (0, 1)), (*_QUAD_EDGES, (0, 1, 2, 3)), _QUAD_EDGES, LINE)
TETRA = Shape(
    "tetra",
    ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    (*_TRIANGLE_EDGES, (0, 3), (1, 3), (2, 3)),
    ((0, 1, 2), (0, 1, 3), (1, 2, 3), (0, 2, 3)),
    TRIANGLE,
)
HEXAHEDRON = Shape(
    "hexahedron",
    tuple((*corner, z) for z in (0, 1) for corner in QUAD.corners),
    (*_HEX_EDGES, *_HEX_FACES, tuple(range(8))),
    _HEX_FACES,
    QUAD,
)
SHAPES = {shape.name: shape for shape in (LINE, TRIANGLE, QUAD, TETRA, HEXAHEDRON)}
