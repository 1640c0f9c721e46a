"""Measuring one flow. Each key of `kinds.KINDS` is a method here, which gives None if it does not apply."""

import weakref
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.terms.driving import driven_pairs, force_key
from pgradiv.fem.interpolation import unfold
from pgradiv.problem.conditions import Axis, Periodic
from pgradiv.problem.problem import Report
from pgradiv.results import fields
from pgradiv.results.kinds import KINDS
from pgradiv.results.outline import Outline, reattachment
from pgradiv.results.reductions import Reductions
from pgradiv.results.reporter import Reporter
from pgradiv.results.streamfunction import primary_vortex, streamfunction
from pgradiv.results.tractions import Tractions
from pgradiv.runtime.arrays import Array

_ONLY_AT_THE_END = ("reattachment", "primary_vortex", "separation")  # They would cost a time step too much.


class Readings:
    """It keeps what several results need."""

    def __init__(self, reporter: Reporter, flow: Flow, is_final: bool = False) -> None:
        self.reporter, self.flow, self._is_final = reporter, flow, is_final
        self.equations = equations = reporter.equations
        self.problem, self.space, self._report = equations.problem, equations.space, equations.problem.report
        self.velocity = flow.state[:, equations.layout.velocity]

    @cached_property
    def results(self) -> dict[str, Any]:
        keys = (key for key in KINDS if self._is_final or key not in _ONLY_AT_THE_END)
        return {key: value for key in keys if (value := getattr(self, key)()) is not None}

    def on_all_boundaries(self) -> Mapping[str, Any]:
        """Complete the results with the forces and the fluxes that the report leaves out."""
        results, report = dict(self.results), self._report
        self._report = Report()
        for key in (key for key in ("forces", "fluxes") if getattr(report, key) is not None):
            results[key] = getattr(self, key)() | results[key]
        if self.problem.origin.is_built_in:
            results["forces"] = self.forces(adds_up=True)
        self._report = report
        return results

    def kinetic_energy(self) -> float:
        return fields.kinetic_energy(self.space, self.velocity)

    def reattachment(self) -> dict[str, float | None] | None:
        return reattachment(self.outline) if "reattachment" in self.problem.origin.features else None

    def primary_vortex(self) -> dict[str, float] | None:
        is_asked = "primary_vortex" in self.problem.origin.features
        return primary_vortex(self.space.unfolded, self.streamfunction) if is_asked else None

    def forces(self, adds_up: bool = False) -> dict[str, list[float]]:
        loaded = [name for name in self._real if not isinstance(self.problem.conditions[name], Periodic)]
        loaded = loaded if self._report.forces is None else list(self._report.forces)
        return dict(zip(loaded, (self.problem.density * self._tractions.forces(loaded, adds_up)).tolist()))

    def fluxes(self) -> dict[str, float]:
        names = self._real if self._report.fluxes is None else self._report.fluxes
        wet = [name for name in names if name not in self.problem.derived.solid_faces]
        return self.reporter.surfaces.fluxes(wet, self.space.halo.extend(self.velocity))

    def probes(self) -> list[dict[str, Any]]:
        return self.reporter.probes(self.flow, self.pressure)

    def torques(self) -> dict[str, list[float]]:
        torques = ((name, self._tractions.torque(name, self._report.centre)) for name in self._report.torques)
        return {name: (self.problem.density * torque).tolist() for name, torque in torques}

    def mean_pressures(self) -> dict[str, float]:
        return self.reporter.surfaces.means(self._wetted, self.space.halo.extend(self.pressure))

    def separation(self) -> dict[str, list[dict[str, Any]]] | None:
        return {
            name: [
                {"point": c.point.tolist(), "kind": "separation" if c.is_separation else "reattachment"}
                for c in self.outline.crossings(name)
            ]
            for name in self._report.separation
        } or None

    def scalars(self) -> dict[str, dict[str, Any]] | None:
        return self._scalars if self.problem.scalars else None

    def driving_force(self) -> list[float] | None:
        if not (pairs := driven_pairs(self.problem)):
            return None
        forces = self.equations.lumped(self.flow)
        return np.sum(
            [forces[force_key(name)] * along for name, (_, along) in pairs.items()], axis=0
        ).tolist()

    def walls(self) -> dict[str, dict[str, float]]:
        return self.reporter.on_walls(np.linalg.norm(self.wall_shear_stress, axis=1))

    def quantities(self) -> dict[str, float] | None:
        return self.reductions.named() or None

    def of_boundary(self, operation: str, name: str, scalar: str | None) -> float:
        """Return a component of a force or a torque, or a scalar's outward flux."""
        if scalar is not None:
            known = self._scalars if name in self._measured else self._scalars_on([name])
            return known[scalar]["fluxes"].get(name, 0.0)
        kind, axis = operation.split("_")
        loads = (
            self._tractions.forces([name])[0]
            if kind == "force"
            else self._tractions.torque(name, self._report.centre)
        )
        return self.problem.density * loads["xyz".index(axis)]

    @cached_property
    def reductions(self) -> Reductions:
        """They serve only while these readings live.

        A strong reference back would keep each time step's arrays until Python next looks for cycles.
        """
        return Reductions(weakref.proxy(self), self.problem.quantities)

    @cached_property
    def _scalars(self) -> dict[str, dict[str, Any]]:
        return self._scalars_on(self._measured)

    def _scalars_on(self, names: list[str]) -> dict[str, dict[str, Any]]:
        return self.reporter.scalar_report.numbers(
            self.flow, self.residual, names, self.reporter.scalars(self.flow)
        )

    @property
    def _measured(self) -> list[str]:
        return [*self._wetted, *self.problem.derived.solid_faces]

    @cached_property
    def pressure(self) -> Array:
        return self.reporter.pressure(self.flow)

    @cached_property
    def residual(self) -> Array:
        return self.equations.full_residual(self.flow, only_boundary=not self._is_final)

    @cached_property
    def wall_shear_stress(self) -> Array:
        return self.problem.density * self._tractions.wall_shear()

    @cached_property
    def outline(self) -> Outline:
        # Where the shear changes sign a thinning fluid has a stiff film, which spoils the velocity's slope.
        stress = None if self.problem.thinning is None else unfold(self.space, self.wall_shear_stress)
        return Outline(self.space.unfolded, unfold(self.space, self.velocity), stress)

    @cached_property
    def streamfunction(self) -> Array:
        return streamfunction(self.space.unfolded, unfold(self.space, self.velocity[:, :2]), self.outline)

    @cached_property
    def _tractions(self) -> Tractions:
        return Tractions(self.reporter.surfaces, self.flow, self.residual)

    @property
    def _real(self) -> list[str]:
        return [
            name for name, condition in self.problem.conditions.items() if not isinstance(condition, Axis)
        ]

    @property
    def _wetted(self) -> list[str]:
        named = (name for name in self._report.fluxes or () if name not in self.problem.derived.solid_faces)
        return list(dict.fromkeys([*self._real, *named]))
