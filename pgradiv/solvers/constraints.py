"""Essential boundary conditions at the nodes."""

import numpy as np

from pgradiv.fem.graph import BlockFilter
from pgradiv.fem.space import Space
from pgradiv.problems.problem import FLAT, Problem, Slip, given_velocities, normal_products
from pgradiv.runtime import Array

VELOCITY, PRESSURE, BOTH = slice(0, -1), slice(-1, None), slice(None)


class Constraints:
    """Each constrained node has a projector onto what is free there: the pressure alone on a wall,
    and the tangents too on a slip boundary. So tilted planes need no rotated unknowns."""

    def __init__(self, problem: Problem, space: Space) -> None:
        dim, (fixed, velocities) = space.dim, given_velocities(problem, space)
        normals = normal_products(space, problem.facets_with(Slip, space.mesh))
        self._nodes = np.flatnonzero(fixed | normals.any(axis=(1, 2)))
        self._place = np.full(space.local_count, -1)
        self._place[self._nodes] = np.arange(len(self._nodes))
        strengths, directions = np.linalg.eigh(normals[self._nodes])
        is_free = (strengths <= FLAT * strengths[:, -1:]) & ~fixed[self._nodes, None]
        self._projectors = np.zeros((len(self._nodes), dim + 1, dim + 1))
        self._projectors[:, :dim, :dim] = (directions * is_free[:, None, :]) @ directions.transpose(0, 2, 1)
        self._projectors[:, dim, dim] = 1
        self._is_aligned = not (self._projectors * (1 - np.eye(dim + 1))).any()

        self._owned_count = space.owned_count
        self._owned = self._nodes < space.owned_count
        self.values = np.pad(velocities[: space.owned_count], ((0, 0), (0, 1)))  # 0 where none are given
        # As large as the entries round it, so that a tilted plane loses no digits in any units.
        self._diagonal = problem.speed * problem.length ** (dim - 1)

    def project(self, owned: Array, part: slice = BOTH) -> Array:
        """Remove the constrained components, in place."""
        nodes, projectors = self._nodes[self._owned], self._projectors[self._owned][:, part, part]
        owned[nodes] = np.einsum("nab,nb->na", projectors, owned[nodes])
        return owned

    def impose(self, state: Array) -> Array:
        return self.project(state.copy()) + self.values

    def eliminate(self, row_part: slice, column_part: slice) -> BlockFilter:
        """Clears a block's constrained rows and columns and, on the diagonal, puts a positive number."""
        left, right = self._projectors[:, row_part, row_part], self._projectors[:, column_part, column_part]

        def change(blocks: Array, rows: Array, columns: Array) -> None:
            row_place, column_place = self._place[rows], self._place[columns]
            in_row, in_column = np.flatnonzero(row_place >= 0), np.flatnonzero(column_place >= 0)
            if self._is_aligned:  # the same products, several times faster
                blocks[in_row] *= left.diagonal(0, 1, 2)[row_place[in_row], :, None]
                blocks[in_column] *= right.diagonal(0, 1, 2)[column_place[in_column], None, :]
            else:
                blocks[in_row] = left[row_place[in_row]] @ blocks[in_row]
                blocks[in_column] = blocks[in_column] @ right[column_place[in_column]]
            if row_part == column_part:
                on = in_row[(rows[in_row] == columns[in_row]) & (rows[in_row] < self._owned_count)]
                blocks[on] += self._diagonal * (np.eye(left.shape[1]) - left[row_place[on]])

        return change
