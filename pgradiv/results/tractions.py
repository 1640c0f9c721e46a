"""What the fluid does to the boundaries, for density 1: forces, torques and the wall shear stress."""

from collections.abc import Iterator

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.terms.mean_level import MeanLevel
from pgradiv.equations.terms.open_boundaries import CurvedSlip, damped_outflows
from pgradiv.equations.terms.outlets import pressure_key
from pgradiv.equations.terms.thinning import Strain
from pgradiv.fem.sides import Sides
from pgradiv.problem.conditions import Outflow, Slip, Wall
from pgradiv.results.boundary import Load, Surfaces, loads_on, moments
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import RADIAL, SWIRL
from pgradiv.runtime.parallel import global_sum


class Tractions:
    """They come from the momentum residual, which converges faster than the integral of the stress."""

    def __init__(self, surfaces: Surfaces, flow: Flow, residual: Array) -> None:
        self._surfaces, self._flow = surfaces, (flow := flow.of_momentum)
        self._residual = residual[:, surfaces.equations.layout.velocity]
        self._equations = equations = surfaces.equations
        self._space, self._problem, self._layout = equations.space, equations.problem, equations.layout
        self._state = self._space.halo.extend(flow.state)
        self._potential = self._space.halo.extend(equations.pressure_offset(flow))
        self._variations = [
            (self._space.mesh.groups[name], outlet.variation(self._state))
            for term in equations.terms
            if isinstance(term, MeanLevel)
            for name, outlet in term.outlets.items()
        ]
        if equations.outlets is not None:
            lumped, ones = equations.lumped(flow), np.ones(self._space.local_count)
            for name in equations.outlets.outlets:
                self._variations.append((self._space.mesh.groups[name], lumped[pressure_key(name)] * ones))
        # What the form lacks of the full stress. It has that part on some boundaries.
        self._is_full = self._problem.facets_with(Slip, self._space.mesh) & CurvedSlip.is_in(self._problem)
        if self._problem.thinning is not None:
            self._is_full = ~self._problem.facets_with(Outflow, self._space.mesh)

    def forces(self, names: list[str], adds_up: bool = False) -> Array:
        """Return a row for each boundary. With `adds_up`, even a built-in problem's count each node once."""
        mine = np.zeros((len(names), self._space.dim))
        for row, name in zip(mine, names):
            row += sum(values[: len(row)].sum(axis=(1, 2)) for _, values in self._loads(name, adds_up))
        totals = -global_sum(self._space.comm, mine)
        if self._space.is_axisymmetric:
            totals[:, RADIAL] = 0  # it cancels round the axis
        return totals + 0.0  # which turns −0 into 0

    def torque(self, name: str, origin: Array) -> Array:
        space = self._space
        points, forces = space.coordinates, -space.sum_at_nodes(self._loads(name))
        if space.is_axisymmetric:
            about_axis = points[:, RADIAL] @ forces[:, SWIRL] if self._problem.derived.has_swirl else 0.0
            mine = np.array([about_axis, 0, 0]) - np.cross(origin, [forces[:, 0].sum(), 0, 0])
        else:
            arms, forces = (np.pad(part, ((0, 0), (0, 3 - space.dim))) for part in (points, forces))
            mine = np.cross(arms - origin, forces).sum(axis=0)
        return global_sum(space.comm, mine)

    def wall_shear(self) -> Array:
        """Return the stress along fixed and moving walls, at owned nodes, and 0 elsewhere."""
        walls = self._surfaces.walls
        viscous = -walls.patch.part_of(self._residual, self._traction)
        viscous += walls.normal_moments(self._state, self._flow.parameters.gamma)
        if walls.can_move:
            viscous -= moments(self._space, walls.patch.held, self._lacking, self._layout.components)
        return walls.along(viscous)

    def _loads(self, name: str, adds_up: bool = False) -> Iterator[Load]:
        """Yield what the boundary does to the fluid."""
        patch = self._surfaces.patch(name)
        yield from patch.loads(
            self._residual, self._traction, self._problem.origin.is_built_in and not adds_up
        )
        yield from loads_on(patch.free, self._free_traction)
        # No reaction holds the hydrostatic pressure, nor the rest of the stress, which is 0 on a fixed wall.
        if self._potential.any():
            yield from loads_on(
                patch.held + patch.free,
                lambda s: self._along_normal(s, -s.cells.values(s.cells.gather(self._potential))),
            )
        if not isinstance(self._problem.conditions.get(name), Wall):
            yield from loads_on(patch.held + patch.free, self._lacking)

    def _lacking(self, sides: Sides) -> Array:
        return self._transposed(sides) * ~self._is_full[sides.facets, None]

    def _free_traction(self, sides: Sides) -> Array:
        """On an outflow the condition gives it."""
        equations, cells, traction = self._equations, sides.cells, self._traction(sides)
        for outflow, excess in equations.hydrostatics(self._flow.parameters.time).outflows:
            here, there = np.intersect1d(sides.facets, outflow.facets, True, return_indices=True)[1:]
            if len(here):
                traction[:, here] = self._along_normal(outflow, -excess)[:, there]
        for facets, variation in self._variations:
            pressure = facets[sides.facets, None] * cells.values(cells.gather(variation))
            traction -= self._along_normal(sides, pressure)
        is_damped = sum(
            self._space.mesh.groups[name][sides.facets, None]
            for name in damped_outflows(self._problem, self._flow.parameters)
        )
        if (
            np.any(is_damped)
            and (entering := sides.normal_component(self._state).clip(max=0) * is_damped).any()
        ):
            traction += 0.5 * entering * cells.values(cells.gather(self._state[:, self._layout.velocity]))
        return traction

    def _traction(self, sides: Sides) -> Array:
        """Return the weak form's own traction, from the fields at the boundary."""
        gradient = sides.cells.gradients(sides.cells.gather(self._state[:, self._layout.velocity]))
        traction = self._viscosity(sides) * (gradient * sides.normal[:, None]).sum(axis=0)
        if (is_full := self._is_full[sides.facets, None]).any():
            traction += self._transposed(sides) * is_full
        return traction + self._along_normal(sides, self._isotropic(sides))

    def _isotropic(self, sides: Sides) -> Array:
        """Return γ div u − p."""
        cells, gathered = sides.cells, sides.cells.gather(self._state)
        divergence = np.trace(cells.gradients(gathered[: cells.dim]))
        if cells.radius is not None:
            divergence = divergence + cells.values(gathered[RADIAL]) / cells.radius.clip(1e-100)
        return self._flow.parameters.gamma * divergence - cells.values(gathered[self._layout.pressure])

    def _transposed(self, sides: Sides) -> Array:
        velocity = sides.cells.gather(self._state[:, self._layout.velocity])
        return self._viscosity(sides) * np.einsum(
            "abfpj,bfj->afp", self._surfaces.transposed_table(sides), velocity
        )

    def _viscosity(self, sides: Sides) -> Array | float:
        if self._problem.thinning is None:
            return self._flow.parameters.nu
        strain = Strain(sides.cells, self._state[:, self._layout.velocity])
        return strain.viscosity(self._problem, self._flow.parameters.nu, self._state)

    def _along_normal(self, sides: Sides, size: Array) -> Array:
        vector = np.zeros((self._layout.components, *sides.normal.shape[1:]))
        vector[: self._space.dim] = size * sides.normal
        return vector
