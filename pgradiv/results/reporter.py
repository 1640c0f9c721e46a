"""What measuring needs again for each flow of one problem: its surfaces, probes and projections."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.interpolation import Interpolation, at_root_points, unfold
from pgradiv.fem.scalar import ScalarSolver
from pgradiv.fem.space import Space
from pgradiv.results import fields
from pgradiv.results.boundary import Surfaces
from pgradiv.results.bounds import within_bounds
from pgradiv.results.fields import PressureFilter, projection
from pgradiv.results.scalar_fluxes import ScalarReport
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_max, shared_errors

_SNAPSHOT_RTOL = 1e-4  # of the projected fields, which is far under their error in space


class Reporter:
    def __init__(self, equations: Equations) -> None:
        self.equations, self._space, self._problem = equations, equations.space, equations.problem
        self.surfaces = Surfaces(equations)
        self.scalar_report = ScalarReport(self.surfaces)
        self._bounded: tuple[Array, dict[str, Array]] | None = None  # the last state, and its scalars

    def pressure(self, flow: Flow) -> Array:
        """Return the reported pressure: times the density, and for degree 2 projected."""
        solved = flow.state[:, self.equations.layout.pressure]
        if self._space.degree == 2:
            known = self.equations.hydrostatics(flow.parameters.time)
            rough = (known.potential - known.unfiltered)[: len(solved)]
            solved = self._filter(solved + rough) - rough
        return self._problem.density * (solved + self.equations.pressure_offset(flow))

    def on_solved_pressure(self, weights: Array) -> Array:
        """Turn weights of the reported pressure's nodes into those of the solved one's."""
        return self._problem.density * (
            self._filter.transposed(weights) if self._space.degree == 2 else weights
        )

    def at_probes(self, state: Array, in_solids: Array | None) -> list[dict[str, Any]]:
        """Probe a state that has the reported pressure in it, as the means over time do."""
        parameters = self.equations.parameters
        flow = Flow(state, parameters, solid=None if in_solids is None else Flow(in_solids, parameters))
        return self.probes(flow, state[:, self.equations.layout.pressure])

    def probes(self, flow: Flow, pressure: Array) -> list[dict[str, Any]]:
        points = self._problem.report.probes
        values = self._probed(flow, pressure) if len(points) else {}
        return [
            {"point": [float(x) for x in point], **{name: own[index] for name, own in values.items()}}
            for index, point in enumerate(points)
        ]

    def on_walls(self, sizes: Array) -> dict[str, dict[str, float]]:
        """Return by wall the mean and the greatest of these nodal values."""
        local = self._space.halo.extend(sizes)
        return {
            name: {"mean": self.surfaces.mean(name, local), "max": global_max(self._space.comm, sizes[is_on])}
            for name, is_on in self.surfaces.walls.nodes.items()
        }

    def scalars(self, flow: Flow) -> dict[str, Array]:
        """Return the real values at the fluid's owned nodes. Those of a steady flow keep to their bounds."""
        if self._problem.time is not None:
            return self.solved_scalars(flow)
        if self._bounded is None or self._bounded[0] is not flow.state:
            self._bounded = (
                flow.state,
                {n: within_bounds(self.equations, flow, n) for n in self._problem.scalars},
            )
        return self._bounded[1]

    def solved_scalars(self, flow: Flow) -> dict[str, Array]:
        places = self.equations.layout.scalars
        return {
            name: flow.state[:, field] + self._problem.derived.extents[name].offset
            for name, field in places.items()
        }

    def solid_scalars(self, flow: Flow) -> dict[str, Array]:
        """Return the scalars at the solids' owned nodes, and NaN where one does not live.

        Empty without solids.
        """
        scalars = {} if flow.solid is None else self.solved_scalars(flow.solid)
        return {name: np.where(self._in_solids[name], values, np.nan) for name, values in scalars.items()}

    @property
    def shown_spaces(self) -> list[Space]:
        """List the fluid's space and any solids', with both sides of each periodic boundary."""
        return [part.space.unfolded for part in self.equations.parts]

    def with_solids(self, fields: Mapping[str, Array], in_solids: Mapping[str, Array]) -> dict[str, Array]:
        """Return the fields on all `shown_spaces`.

        Where a solid lacks one, a vector is 0 and a number NaN.
        """
        if (solid := self.equations.solid) is None:
            return dict(fields)
        count, result = solid.space.unfolded.owned_count, {}
        for name, own in fields.items():
            blank = np.full((count, *own.shape[1:]), np.nan if own.ndim == 1 else 0.0)
            result[name] = np.concatenate(
                [own, unfold(solid.space, in_solids[name]) if name in in_solids else blank]
            )
        return result

    def fields(
        self, flow: Flow, pressure: Array, stress: Array, is_snapshot: bool = False
    ) -> dict[str, Array]:
        """Return the fields that every snapshot has. A periodic boundary has its nodes on both sides here."""
        space, velocity = self._space, flow.state[:, self.equations.layout.velocity]
        project = (
            self._rough_projection if is_snapshot else projection(space, space.matrices.mass, "vorticity_")
        )
        result = {
            "velocity": in_three_dimensions(velocity),
            "pressure": pressure,
            "vorticity": project(fields.vorticity_moments(space, velocity)),
            "wall_shear_stress": in_three_dimensions(stress),
        }
        if self._problem.thinning is not None:
            rate = np.abs(project(fields.shear_rate_moments(space, velocity)))
            with shared_errors(space.comm):
                result["viscosity"] = flow.parameters.nu * self._problem.thinning(
                    rate, self.solved_scalars(flow.of_momentum)
                )
        if not is_snapshot:
            project.destroy()
        return {name: unfold(space, values) for name, values in (result | self.scalars(flow)).items()}

    @cached_property
    def _rough_projection(self) -> ScalarSolver:
        return projection(self._space, self._space.matrices.mass, "vorticity_", _SNAPSHOT_RTOL)

    @cached_property
    def _filter(self) -> PressureFilter:
        return PressureFilter(self._space)

    @cached_property
    def _at_probes(self) -> list[Interpolation]:
        return [at_root_points(part.space, self._problem.report.probes) for part in self.equations.parts]

    def _probed(self, flow: Flow, pressure: Array) -> dict[str, list]:
        """In a solid the velocity is 0, and the pressure NaN."""
        in_solids, velocity = self.solid_scalars(flow), flow.state[:, self.equations.layout.velocity]
        result = {"velocity": self._at_probes[0](velocity), "pressure": sampled(self._at_probes, [pressure])}
        for name, values in self.scalars(flow).items():
            result[name] = sampled(self._at_probes, [values, *([in_solids[name]] if in_solids else [])])
        return self._space.comm.bcast({name: values.tolist() for name, values in result.items()})

    @cached_property
    def _in_solids(self) -> dict[str, Array]:
        return {
            name: solid.lives_at(name) for solid in self.equations.parts[1:] for name in self._problem.scalars
        }


def sampled(interpolations: list[Interpolation], parts: list[Array]) -> Array:
    """Interpolate the fluid's nodal values or, outside it, the solids'. NaN outside both."""
    result = np.full((len(interpolations[0].found), *parts[0].shape[1:]), np.nan)
    for interpolation, nodal in reversed([*zip(interpolations, parts)]):
        result[interpolation.found] = interpolation(nodal)[interpolation.found]
    return result


def in_three_dimensions(vectors: Array) -> Array:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
