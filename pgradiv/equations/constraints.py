"""Essential boundary conditions at the nodes."""

from functools import cached_property

import numpy as np

from pgradiv.fem.graph import Entries
from pgradiv.fem.space import Space
from pgradiv.layout import Layout, fields_in
from pgradiv.problems.problem import FLAT, Problem, Slip, given_velocities, normal_products
from pgradiv.runtime import Array


class Constraints:
    """Each constrained node has a projector onto what is free there: the pressure alone on a wall,
    and the tangents too on a slip boundary. So tilted planes need no rotated unknowns."""

    def __init__(self, problem: Problem, space: Space, layout: Layout) -> None:
        self._space, self._layout = space, layout
        fixed, velocities = given_velocities(problem, space)
        normals = normal_products(space, problem.facets_with(Slip, space.mesh))
        self._nodes = np.flatnonzero(fixed | normals.any(axis=(1, 2)))
        strengths, directions = np.linalg.eigh(normals[self._nodes])
        is_free = (strengths <= FLAT * strengths[:, -1:]) & ~fixed[self._nodes, None]
        self._projectors = np.tile(np.eye(layout.size), (len(self._nodes), 1, 1))
        tangential = (directions * is_free[:, None, :]) @ directions.transpose(0, 2, 1)
        self._projectors[:, layout.velocity, layout.velocity] = tangential
        # All ranks must agree, because it decides which blocks a matrix has.
        self._is_aligned = not space.comm.allreduce(int((self._projectors * (1 - np.eye(layout.size))).any()))
        self._cleared_by_mask: dict[bytes, Array] = {}
        self._owned = slice(np.searchsorted(self._nodes, space.owned_count))
        self.values = np.zeros((space.owned_count, layout.size))  # 0 where none are given
        self.values[:, layout.velocity] = velocities[: space.owned_count]

    def project(self, owned: Array, part: slice = slice(None)) -> Array:
        """Remove the constrained components, in place. `owned` has the fields of `part` only."""
        nodes, projectors = self._nodes[self._owned], self._projectors[self._owned, part, part]
        owned[nodes] = np.einsum("nab,nb->na", projectors, owned[nodes])
        return owned

    def impose(self, state: Array) -> Array:
        return self.project(state.copy()) + self.values

    def eliminate(self, entries: Entries, diagonal: Array | float = 0.0) -> Entries:
        """Clear constrained rows and columns in place. `diagonal`, by owned node, goes on their diagonal."""
        touched, left, right = self._touched
        fields, graph = fields_in(self._layout.everything), self._space.graph
        projectors = np.concatenate([self._projectors, [np.eye(len(fields))]])  # the last is a free node's
        if self._is_aligned:  # the same products, several times faster
            for (row, column), values in entries.items():
                values[self._cleared(row, column)] = 0
        else:
            blocks = np.zeros((len(touched), len(fields), len(fields)))
            for (row, column), values in entries.items():
                blocks[:, row, column] = values[touched]
            blocks = projectors[left] @ blocks @ projectors[right]
            for (row, column), values in entries.items():
                values[touched] = blocks[:, row, column]
        nodes = self._nodes[self._owned]
        removed = np.eye(len(fields)) - self._projectors[self._owned]
        size = np.broadcast_to(diagonal, graph.owned_count)[nodes]
        for (row, column), values in entries.items():
            values[graph.diagonal[nodes]] += size * removed[:, row, column]
        return entries

    def _cleared(self, row: int, column: int) -> Array:
        """The entries that aligned constraints clear in one block. Most fields have the same."""
        is_fixed = np.append(
            self._projectors[:, [row, column], [row, column]] < 0.5, [[False, False]], axis=0
        )
        if (key := is_fixed.tobytes()) not in self._cleared_by_mask:
            touched, left, right = self._touched
            self._cleared_by_mask[key] = touched[is_fixed[left, 0] | is_fixed[right, 1]]
        return self._cleared_by_mask[key]

    @cached_property
    def _touched(self) -> tuple[Array, Array, Array]:
        """The entries with a constrained node, and the projectors of their rows and of their columns."""
        graph = self._space.graph
        place = np.full(graph.size, -1, dtype=np.int32)
        place[self._nodes] = np.arange(len(self._nodes))
        is_constrained = place >= 0
        touched = np.flatnonzero(
            np.repeat(is_constrained, np.diff(graph.starts)) | is_constrained[graph.columns]
        )
        return touched, place[graph.rows[touched]], place[graph.columns[touched]]
