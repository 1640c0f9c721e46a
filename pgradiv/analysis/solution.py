"""A solved flow, and everything that is reported about it."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pgradiv.analysis import boundary, fields
from pgradiv.analysis.outline import Outline, reattachment
from pgradiv.analysis.streamfunction import primary_vortex, streamfunction
from pgradiv.equations.system import Equations
from pgradiv.errors import InputError
from pgradiv.fem.interpolation import at_points
from pgradiv.parallel import shared_errors
from pgradiv.problems.problem import Outflow
from pgradiv.runtime import Array
from pgradiv.settings import Settings
from pgradiv.studies.steady import Outcome
from pgradiv.timing import phase


class Solution:
    """Arrays hold this rank's nodes, at `coordinates`. All ranks must ask for the same things in turn.

    docs/python.md lists the attributes that are public.
    """

    def __init__(self, equations: Equations, outcome: Outcome, settings: Settings) -> None:
        self.equations, self.outcome, self.settings = equations, outcome, settings
        self.problem, self.space = equations.problem, equations.space
        self.converged = outcome.converged
        self.linear_iterations = [step.linear_iterations for step in outcome.steps]
        self.coordinates = self.space.coordinates[: self.space.owned_count]
        self.velocity = outcome.state[:, equations.layout.velocity]
        self.pressure_raw = self.problem.density * outcome.state[:, equations.layout.pressure]

    @cached_property
    def pressure(self) -> Array:
        if self.space.degree == 1:
            return self.pressure_raw
        return fields.filtered_pressure(self.space, self.pressure_raw)

    @cached_property
    def outline(self) -> Outline:
        return Outline(self.space, self.velocity)

    @cached_property
    @phase("analysis")
    def fields(self) -> dict[str, Array]:
        """What the output holds, by name."""
        space, velocity = self.space, self.velocity
        result = {
            "velocity": np.pad(velocity, ((0, 0), (0, 3 - space.dim))),
            "pressure": self.pressure,
            "vorticity": fields.vorticity(space, velocity),
        }
        if space.degree == 2:
            result["pressure_raw"] = self.pressure_raw
        if space.dim == 2:
            result["streamfunction"] = streamfunction(space, velocity, self.outline)
        return result

    def evaluate(self, points: ArrayLike) -> tuple[Array, Array]:
        """Velocity (point, direction) and pressure (point,), NaN outside the domain.

        Each rank gives its own points, which may lie anywhere, or none.
        """
        values = self.sample(np.column_stack([self.velocity, self.pressure]), points)
        return values[:, :-1], values[:, -1]

    def sample(self, nodal: Array, points: ArrayLike) -> Array:
        dim, given = self.space.dim, np.asarray(points, dtype=float)
        with shared_errors(self.space.comm):
            if given.size and (given.ndim > 2 or given.shape[-1:] != (dim,)):
                raise InputError(
                    f"points need {dim} coordinates each, and these have the shape {given.shape}."
                )
        interpolation = at_points(self.space, given.reshape(-1, dim))
        values = interpolation(nodal)
        values[~interpolation.found] = np.nan
        return values

    @cached_property
    @phase("analysis")
    def results(self) -> dict[str, Any]:
        """The physical part of summary.json."""
        problem, report = self.problem, self.problem.report
        named = problem.conditions if report.forces is None else report.forces
        forces = boundary.forces(self.equations, self.outcome.flow, named)
        measured = problem.conditions if report.fluxes is None else report.fluxes
        flows = {name: self._flow_through(name) for name in measured}
        velocities, pressures = self.evaluate(report.probes)
        results: dict[str, Any] = {
            "kinetic_energy": fields.kinetic_energy(self.space, self.velocity),
            "forces": {name: (problem.density * force).tolist() for name, force in forces.items()},
            "fluxes": {name: leaving - entering for name, (leaving, entering) in flows.items()},
            "probes": [
                {
                    "point": [float(x) for x in point],
                    "velocity": velocity.tolist(),
                    "pressure": float(pressure),
                }
                for point, velocity, pressure in zip(report.probes, velocities, pressures)
            ],
            "warnings": self._backflow_warnings(),
        }
        if "reattachment" in problem.features:
            results["reattachment"] = reattachment(self.outline)
        if "primary_vortex" in problem.features:
            results["primary_vortex"] = primary_vortex(self.space, self.fields["streamfunction"])
        if report.separation:
            results["separation"] = {
                name: [
                    {"point": c.point.tolist(), "kind": "separation" if c.is_separation else "reattachment"}
                    for c in self.outline.crossings(name)
                ]
                for name in report.separation
            }
        return results

    def _flow_through(self, name: str) -> tuple[float, float]:
        space = self.space
        return boundary.flow_through(space, space.halo.extend(self.velocity), space.mesh.groups[name])

    def _backflow_warnings(self) -> list[str]:
        warnings = []
        for name, condition in self.problem.conditions.items():
            if isinstance(condition, Outflow):
                leaving, entering = self._flow_through(name)
                # Where more enters than leaves, the boundary is an inlet driven by its pressure.
                if 1e-6 * leaving < entering < leaving:
                    option = " (--length)" if self.problem.identity.get("length") else ""
                    warnings.append(
                        f"backflow at '{name}': "
                        f"{100 * entering / leaving:.2g}% of what leaves comes back in, "
                        f"so an eddy may cross it. Use a longer domain{option}."
                    )
        return warnings
