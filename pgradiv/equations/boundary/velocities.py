"""The velocities that are given at boundary nodes, adjusted so that each boundary delivers its flux."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.equations.boundary.inflow import inflow_profile
from pgradiv.equations.boundary.slip import slip_projectors
from pgradiv.fem.normals import flux_weights, node_normals
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.problem.conditions import FlowRate, Outflow, Velocity, Wall
from pgradiv.problem.evaluation import evaluate_at, evaluate_vector, varies_in_time
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum, shared_errors

_ROUNDING = 1e-10  # of speed × area: a flux that differs by less is left alone
_NOTABLE = 1e-4  # of a boundary's flux: the log tells of larger adjustments
_IMBALANCE = 0.01  # of what enters a closed domain: a smaller net inflow is an error of the mesh
_GLANCING = 0.1  # of speed × area: a boundary with less flux is a curved moving wall, and no inlet


@dataclass
class Imposed:
    values: Array  # on local nodes
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    moving_walls: list[str] = field(default_factory=list)
    inlets: list[str] = field(default_factory=list)
    outward_fluxes: dict[str, float] = field(default_factory=dict)


def closed_pieces(problem: Problem, space: Space) -> Array:
    """A mask of the pieces of fluid that have no outflow, and so no pressure level."""
    return space.pieces.sums(free_nodes_on(problem, space, problem.facets_with(Outflow, space.mesh))) == 0


def free_nodes_on(problem: Problem, space: Space, facets: Array) -> Array:
    """Return 1 at the owned nodes of these facets whose velocity is not given, and 0 elsewhere."""
    is_given = space.nodes_on(problem.facets_with(Wall | Velocity | FlowRate, space.mesh))
    return 1.0 * (space.nodes_on(facets) & ~is_given)[: space.owned_count]


class GivenVelocities:
    """At a shared node a wall holds, and then the boundary that is listed first."""

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem, self._space = problem, space
        self.is_given = space.nodes_on(problem.facets_with(Wall, space.mesh))
        self.slip_nodes, self.slip_projectors = slip_projectors(problem, space)
        self._boundaries = []
        for name, _ in problem.boundaries(Velocity | FlowRate):
            self._boundaries.append(_Boundary(problem, space, name, self.is_given))
            self.is_given = self.is_given | self._boundaries[-1].is_on
        self.varies = any(varies_in_time(boundary.datum) for boundary in self._boundaries)
        self._is_closed = closed_pieces(problem, space)

    def nodal(self, time: float) -> Array:
        """The plain values at the local nodes."""
        values = np.zeros((self._space.local_count, self._problem.layout.components))
        with shared_errors(self._space.comm):
            for boundary in self._boundaries:
                values[boundary.own_nodes] = boundary.at_nodes(time)
        return values

    def at(self, time: float) -> Imposed:
        imposed = Imposed(self.nodal(time))
        if self._problem.origin.is_built_in or not self._boundaries:
            return imposed
        values, dim = imposed.values, self._space.dim
        with shared_errors(self._space.comm):
            integrals = np.array([boundary.integrals(time) for boundary in self._boundaries])
        leaving, entering, speed_by_area = global_sum(self._space.comm, integrals).swapaxes(
            0, 1
        )  # (boundary, piece)
        self._keep_to_slip(values)
        for boundary, crossing, size in zip(
            self._boundaries, (leaving + entering).sum(1), speed_by_area.sum(1)
        ):
            if crossing <= _ROUNDING * size:  # nor does anything pass it at the nodes that others hold
                nodes = boundary.nodes[~boundary.is_own[boundary.nodes]]
                normals = boundary.normals[nodes]
                values[nodes, :dim] -= normals * (normals * values[nodes, :dim]).sum(axis=1, keepdims=True)
        for boundary, out, into, size in zip(
            self._boundaries, leaving.sum(1), entering.sum(1), speed_by_area.sum(1)
        ):
            imposed.outward_fluxes[boundary.name] = float(out - into)
            if out + into <= _GLANCING * size and abs(out - into) <= _NOTABLE * size:
                imposed.moving_walls.append(boundary.name)
            elif into > _IMBALANCE * out:
                imposed.inlets.append(boundary.name)
        targets = self._balanced(leaving, entering, speed_by_area, imposed)
        for boundary, target, crossing, size in zip(
            self._boundaries, targets, leaving + entering, speed_by_area
        ):
            self._deliver(boundary, target, crossing, size, imposed)
        return imposed

    def _keep_to_slip(self, values: Array) -> None:
        values[self.slip_nodes] = np.einsum("nab,nb->na", self.slip_projectors, values[self.slip_nodes])

    def _balanced(self, leaving: Array, entering: Array, speed_by_area: Array, imposed: Imposed) -> Array:
        """The outward fluxes to deliver. Those of a closed piece sum to 0."""
        targets, crossing = leaving - entering, leaving + entering
        for piece in np.flatnonzero(self._is_closed & (crossing.sum(axis=0) > 0)):
            out, into, size = (part[:, piece].sum() for part in (leaving, entering, speed_by_area))
            if abs(out - into) > _IMBALANCE * max(out, into) + _NOTABLE * size:
                which = "the domain" if len(self._is_closed) == 1 else "a separate piece of the fluid"
                imposed.faults.append(
                    f"boundary: {which} is closed but has a net {'inflow' if into > out else 'outflow'}: "
                    f"{into:.4g} enters and {out:.4g} leaves. "
                    'Give one boundary type = "outflow", or balance the velocities.'
                )
            targets[:, piece] -= (out - into) * crossing[:, piece] / (out + into)
        return targets

    def _deliver(
        self, boundary: "_Boundary", target: Array, crossing: Array, size: Array, imposed: Imposed
    ) -> None:
        """Scale the normal velocity at the boundary's own nodes."""
        space, values = self._space, imposed.values

        def flux_of(velocities: Array) -> Array:
            nodes = boundary.nodes[boundary.nodes < space.owned_count]
            fluxes = (velocities[nodes, : space.dim] * boundary.weights[nodes]).sum(axis=1)
            return space.pieces.sums(fluxes, nodes)

        carried = flux_of(values)
        missing = np.where(np.abs(target - carried) > _ROUNDING * size, target - carried, 0.0)
        if not missing.any():
            return
        # The small constant serves a boundary whose own velocities all run along it.
        own, normals = boundary.own_nodes, boundary.normals[boundary.own_nodes]
        shares = np.abs((values[own, : space.dim] * normals).sum(axis=1)) + 1e-6 * size.sum() / boundary.area
        change = np.zeros_like(values)
        change[own, : space.dim] = shares[:, None] * normals
        self._keep_to_slip(change)
        reach = flux_of(change)
        is_notable = np.abs(missing) > _NOTABLE * np.maximum(crossing, _GLANCING * size)
        can_deliver = reach > _ROUNDING * size
        factors = np.divide(missing, reach, out=0 * reach, where=can_deliver)
        values[own] += factors[space.pieces.label[own], None] * change[own]
        if (is_notable & ~can_deliver).any():
            imposed.faults.append(
                f"boundary.{boundary.name} has no node of its own to carry its flow. "
                "Use a finer mesh, or degree 2."
            )
        elif is_notable.any():
            imposed.notes.append(
                f"The velocity on '{boundary.name}' was adjusted to deliver its outward flux, "
                f"{target.sum():.6g}. Its nodal values would give {carried.sum():.6g}."
            )


class _Boundary:
    def __init__(self, problem: Problem, space: Space, name: str, is_taken: Array) -> None:
        self.name, self._space, self._width = name, space, problem.layout.components
        chosen, condition = space.mesh.groups[name], problem.conditions[name]
        self.is_on = space.nodes_on(chosen)
        self.is_own = self.is_on & ~is_taken
        self.nodes, self.own_nodes = np.flatnonzero(self.is_on), np.flatnonzero(self.is_own)
        self.datum: Any
        self._profile = None
        self._latest_rate: tuple[float, float] | None = None
        if isinstance(condition, FlowRate):
            self.datum, self._inflow = condition.rate, inflow_profile(problem, space, name, condition)
            self._profile = np.pad(self._inflow.unit, ((0, 0), (0, self._width - space.dim)))
        elif isinstance(condition, Velocity):
            self.datum = condition.value
        if not problem.origin.is_built_in:
            runs = space.sides(chosen)
            self.weights, self.normals = flux_weights(space, runs), node_normals(space, runs)
            self.area, self._fine_runs = space.area(chosen), space.sides(chosen, rule_degree=4)
            self._has_no_free_node = self._profile is not None and not global_sum(
                space.comm, int(self._profile.any())
            )

    def at_nodes(self, time: float) -> Array:
        if self._profile is not None:
            inflow, values = self._inflow, self._rate(time) * self._profile[self.own_nodes]
            if inflow.lag is not None:
                _, here, there = np.intersect1d(self.own_nodes, inflow.nodes, True, return_indices=True)
                values[here, : self._space.dim] += inflow.modes[there] @ inflow.lag.at(time, self._rate(time))
            return values
        return self._velocity(self._space.coordinates[self.own_nodes].T, time).T

    def integrals(self, time: float) -> Array:
        """This rank's share, by piece, of what leaves, what enters, and the speed times the area."""
        if self._profile is None:
            return self._integrals(lambda sides: self._velocity(sides.cells.positions(), time))
        rate = self._rate(time)
        return abs(rate) * self._unit_integrals[[0, 1, 2] if rate >= 0 else [1, 0, 2]]

    @cached_property
    def _unit_integrals(self) -> Array:
        if self._has_no_free_node:
            return self._integrals(lambda sides: -sides.normal / self.area)
        return self._integrals(lambda sides: sides.cells.values(sides.cells.gather(self._profile)))

    def _integrals(self, velocity_on: Callable[[Sides], Array]) -> Array:
        pieces = self._space.pieces
        totals = np.zeros((3, len(pieces)))
        for sides in self._fine_runs:
            cells, velocity = sides.cells, velocity_on(sides)
            flux = (velocity[: cells.dim] * sides.normal).sum(axis=0)
            for total, density in zip(
                totals, (flux.clip(0), (-flux).clip(0), np.linalg.norm(velocity, axis=0))
            ):
                total += np.bincount(pieces.label[sides.nodes[:, 0]], cells.integrals(density), len(pieces))
        return totals

    def _velocity(self, points: Array, time: float) -> Array:
        return evaluate_vector(self.datum, points, f"boundary.{self.name}.velocity", time, self._width)

    def _rate(self, time: float) -> float:
        if self._latest_rate is None or self._latest_rate[0] != time:
            what = f"boundary.{self.name}.flow_rate"
            self._latest_rate = time, evaluate_at(self.datum, what, time)
        return self._latest_rate[1]
