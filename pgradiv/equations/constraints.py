"""Essential boundary conditions at the nodes."""

from functools import cached_property

import numpy as np

from pgradiv.equations.boundary.velocities import GivenVelocities, Imposed
from pgradiv.equations.materials import contacts_of, facets_of
from pgradiv.fem.graph import Entries
from pgradiv.fem.space import Space
from pgradiv.problem.conditions import FlowRate, Velocity
from pgradiv.problem.evaluation import evaluate_scalar
from pgradiv.problem.problem import Problem
from pgradiv.problem.scalars import Value
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import Layout, fields_in
from pgradiv.runtime.parallel import shared_errors


class Constraints:
    """Each constrained node has a projector onto what is free there: the pressure alone on a wall,
    and the tangents too on a slip boundary. So tilted planes need no rotated unknowns."""

    def __init__(self, problem: Problem, space: Space, layout: Layout) -> None:
        self._space, self._layout = space, layout
        self._velocities = given = GivenVelocities(problem, space)
        self._problem = problem
        self._held = {name: _held_nodes(problem, name, space) for name in problem.scalars}
        is_constrained = np.any(
            [given.is_given, *(mask for held in self._held.values() for mask in held.values())], axis=0
        )
        is_constrained[given.slip_nodes] = True
        self._nodes, velocity = np.flatnonzero(is_constrained), layout.velocity
        self.projectors = np.tile(np.eye(layout.size), (len(self._nodes), 1, 1))
        self.projectors[np.searchsorted(self._nodes, given.slip_nodes), velocity, velocity] = (
            given.slip_projectors
        )
        self.projectors[given.is_given[self._nodes], velocity, velocity] = 0
        for name, field in layout.scalars.items():
            for mask in self._held[name].values():
                self.projectors[mask[self._nodes], field, field] = 0
        # All ranks must agree, because it decides which blocks a matrix has.
        self._is_aligned = not space.comm.allreduce(int((self.projectors * (1 - np.eye(layout.size))).any()))
        self._cleared_by_mask: dict[bytes, Array] = {}
        self._owned = slice(np.searchsorted(self._nodes, space.owned_count))
        self.owned_nodes = self._nodes[self._owned]
        self._is_free = np.einsum("naa->na", self.projectors[self._owned]).copy()
        self._latest: tuple[float, Imposed] | None = None

    def values(self, time: float = 0.0) -> Array:
        """A state that is 0 where nothing is given."""
        state = np.zeros((self._space.owned_count, self._layout.size))
        state[:, self._layout.velocity] = self._imposed(time).values[: len(state)]
        for name, field in self._layout.scalars.items():
            shares = self._shares[name]
            with shared_errors(self._space.comm):
                for key, condition in self._problem.scalars[name].conditions(Value):
                    nodes = np.flatnonzero(shares[key])
                    given = evaluate_scalar(
                        condition.value, self._space.coordinates[nodes].T, f"boundary.{key}.{name}", time
                    )
                    offset = self._problem.derived.extents[name].offset
                    state[nodes, field] += shares[key][nodes] * (given - offset)
        return state

    @cached_property
    def _shares(self) -> dict[str, dict[str, Array]]:
        """By scalar and boundary, the share of its value in each owned node's.

        Two inlets that meet count alike there. If the first held, it would deliver more than its share.
        """
        problem, space, result = self._problem, self._space, {}
        given = [key for key, _ in problem.boundaries(Velocity | FlowRate)]
        for name, held in self._held.items():
            inlets = [key for key in held if key in given]
            inlets = [key for key in inlets if key not in self.moving_walls] if len(inlets) > 1 else []
            is_inlets = np.any([np.zeros(space.local_count), *map(held.get, inlets)], axis=0)
            masks = held | {
                key: space.nodes_on(facets_of(problem, space.mesh, name, key)) & is_inlets for key in inlets
            }
            counts = np.maximum(np.sum([*masks.values()], axis=0), 1)
            result[name] = {key: (mask / counts)[: space.owned_count] for key, mask in masks.items()}
        return result

    def nodes_held(self, name: str) -> Array:
        """The owned nodes at which a scalar's value is given."""
        return self.owned_nodes[self._is_free[:, self._layout.scalars[name]] == 0]

    def is_on_rim(self, name: str) -> Array:
        """Mark the local nodes at which a scalar enters solids, through facets that give it no value."""
        problem, space = self._problem, self._space
        contact = np.any([space.mesh.groups[group] for group in contacts_of(problem, name)], axis=0)
        given = np.any([contact & False, *(space.mesh.groups[key] for key in self._held[name])], axis=0)
        return space.nodes_on(contact) & ~space.nodes_on(contact & given)

    @cached_property
    def moving_walls(self) -> list[str]:
        """Those that only ever move along themselves. An inlet whose flow pauses is no wall meanwhile."""
        times = self._problem.sample_times if self._velocities.varies else [0.0]
        first, *others = (self._imposed(time).moving_walls for time in times)
        return [name for name in first if all(name in walls for walls in others)]

    def _imposed(self, time: float) -> Imposed:
        if self._latest is None or (self._latest[0] != time and self._velocities.varies):
            self._latest = time, self._velocities.at(time)
        return self._latest[1]

    def project(self, owned: Array, part: slice = slice(None)) -> Array:
        """Remove the constrained components, in place. `owned` has the fields of `part` only."""
        nodes = self.owned_nodes
        if self._is_aligned:
            owned[nodes] = owned.take(nodes, axis=0) * self._is_free[:, part]
        else:
            owned[nodes] = np.einsum("nab,nb->na", self.projectors[self._owned, part, part], owned[nodes])
        return owned

    def given_part(self, state: Array) -> Array:
        """What `project` removes, at the constrained nodes alone."""
        rows = state.take(self.owned_nodes, axis=0)
        if self._is_aligned:
            return rows * (1 - self._is_free)
        return rows - np.einsum("nab,nb->na", self.projectors[self._owned], rows)

    def impose(self, state: Array, time: float = 0.0) -> Array:
        return self.project(state.copy()) + self.values(time)

    def eliminate(self, entries: Entries, diagonal: Array | float = 0.0) -> Entries:
        """Clear constrained rows and columns in place. `diagonal`, by owned node, goes on their diagonal."""
        touched, left, right = self.touched
        fields, graph = fields_in(self._layout.everything), self._space.graph
        projectors = np.concatenate([self.projectors, [np.eye(len(fields))]])  # the last is a free node's
        if self._is_aligned:  # the same products, several times faster
            for (row, column), values in entries.items():
                values[self._cleared(row, column)] = 0
        else:
            blocks = np.zeros((len(touched), len(fields), len(fields)))
            for (row, column), values in entries.items():
                blocks[:, row, column] = values[touched]
            blocks = projectors[left] @ blocks @ projectors[right]
            for (row, column), values in entries.items():  # the velocity's blocks come all or none
                values[touched] = blocks[:, row, column]
        nodes = self.owned_nodes
        removed = np.eye(len(fields)) - self.projectors[self._owned]
        size = np.broadcast_to(diagonal, graph.owned_count)[nodes]
        for (row, column), values in entries.items():
            values[graph.diagonal[nodes]] += size * removed[:, row, column]
        return entries

    def _cleared(self, row: int, column: int) -> Array:
        """The entries that aligned constraints clear in one block. Most fields have the same."""
        is_fixed = np.append(self.projectors[:, [row, column], [row, column]] < 0.5, [[False, False]], axis=0)
        if (key := is_fixed.tobytes()) not in self._cleared_by_mask:
            touched, left, right = self.touched
            self._cleared_by_mask[key] = touched[is_fixed[left, 0] | is_fixed[right, 1]]
        return self._cleared_by_mask[key]

    @cached_property
    def touched(self) -> tuple[Array, Array, Array]:
        """The entries with a constrained node, and the projectors of their rows and of their columns.
        A free node's is one beyond the last."""
        graph = self._space.graph
        place = np.full(graph.size, len(self._nodes), dtype=np.int32)
        place[self._nodes] = np.arange(len(self._nodes))
        is_constrained = place < len(self._nodes)
        touched = np.flatnonzero(
            np.repeat(is_constrained, np.diff(graph.starts)) | is_constrained[graph.columns]
        )
        return touched, place[graph.rows[touched]], place[graph.columns[touched]]


def _held_nodes(problem: Problem, name: str, space: Space) -> dict[str, Array]:
    """By boundary, a mask of the local nodes that take its value. At a shared node the first listed holds."""
    held, is_taken = {}, np.zeros(space.local_count, dtype=bool)
    for key, _ in problem.scalars[name].conditions(Value):
        held[key] = space.nodes_on(facets_of(problem, space.mesh, name, key)) & ~is_taken
        is_taken |= held[key]
    return held
