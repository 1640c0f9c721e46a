"""What each scalar brings through the boundaries, and its values on them and in the zones."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.equations.flow import Flow, Sample
from pgradiv.equations.materials import contacts_of, facets_of, material_on, zone_weights
from pgradiv.equations.terms.reentry import Reentry
from pgradiv.equations.terms.transport import diffusivity, inward_flux
from pgradiv.fem.sides import Sides
from pgradiv.mesh.parts import CONTACT
from pgradiv.problem.conditions import Periodic, Wall
from pgradiv.problem.problem import Problem
from pgradiv.problem.scalars import Entering, Flux, Transfer, Value
from pgradiv.results.boundary import Patch, Surfaces
from pgradiv.runtime.parallel import extent_of, global_sum, shared_errors
from pgradiv.runtime.petsc import ROUNDING, Array

_REST = "fluid"  # the name of the cells that are in no zone
_GAUSS = np.polynomial.legendre.leggauss(8)


class ScalarReport:
    def __init__(self, surfaces: Surfaces) -> None:
        self._equations, self._problem = surfaces.equations, surfaces.equations.problem
        self._surfaces = [surfaces, *map(Surfaces, self._equations.parts[1:])]

    def numbers(
        self, flow: Flow, residual: Array, boundaries: list[str], shown: dict[str, Array]
    ) -> dict[str, dict[str, Any]]:
        """Return them by scalar. The `reactions` and the values that are `shown` are the fluid's."""
        problem, equations, result = self._problem, self._equations, dict[str, dict[str, Any]]()
        samples = [part.sample(own) for part, own in zip(equations.parts, flow.parts)]
        rows = [
            residual,
            *(part.full_residual(own) for part, own in zip(equations.parts[1:], flow.parts[1:])),
        ]
        for name, field in equations.layout.scalars.items():
            count = 1 + problem.is_conjugate(name)
            parts = [
                _Part(surfaces, sample, name) for surfaces, sample in zip(self._surfaces[:count], samples)
            ]
            means = {key: mean for key in boundaries if not np.isnan(mean := _mean(parts, key))}
            result[name] = {
                "fluxes": self._fluxes(parts, [part[:, field] for part in rows], list(means)),
                "means": means,
                "flow_means": {
                    key: parts[0].flow_mean(key, means[key])
                    for key, condition in problem.conditions.items()
                    if key in means and (condition.is_open or isinstance(condition, Periodic))
                },
            }
            if problem.scalars[name].conductivity is not None:
                carried = parts[0].carried_at_inlet_value([key for key in means if key in problem.conditions])
                result[name]["heat"] = {
                    key: flux - carried.get(key, 0) for key, flux in result[name]["fluxes"].items()
                }
            if problem.zones:
                result[name]["zones"] = dict(self._in_zones(parts, shown[name]))
        return result

    def _fluxes(self, parts: list["_Part"], residual: list[Array], boundaries: list[str]) -> dict[str, float]:
        """Return the outward fluxes, carried and diffused together.

        What enters the solids is taken from their side alone, so that all the fluxes balance.
        """
        fluid, name = parts[0], parts[0].name
        if len(parts) == 1:
            outward = [fluid.outward(key, residual[0]) for key in boundaries]
        else:
            solid, junction = parts[1], self._equations.junction_of(2)
            absorbed = solid.patch(CONTACT).part_of(residual[1][:, None], solid.diffusing_in)[:, 0]
            absorbed = junction.spread(junction.summed([0 * residual[0], absorbed]))[0]
            outward = [
                fluid.outward(key, residual[0] + absorbed)
                + solid.outward(key, residual[1])
                - fluid.share(key, -absorbed, contacts_of(self._problem, name))
                for key in boundaries
            ]
        totals = self._problem.scalars[name].unit * global_sum(self._equations.comm, np.array(outward, float))
        return dict(zip(boundaries, totals.tolist()))

    def _in_zones(self, parts: list["_Part"], shown: Array) -> Iterator[tuple[str, dict[str, float]]]:
        comm, zones = self._equations.comm, self._problem.zones
        for key, (weights, is_in) in self._zone_weights.items():
            if key is None or zones[key].holds(parts[0].name):
                is_solid = key is not None and zones[key].solid
                values = parts[is_solid].local[: len(weights)]
                total, volume = global_sum(comm, np.array([weights @ values, weights.sum()]))
                low, high = extent_of(comm, (values if is_solid else shown)[is_in, None]).ravel().tolist()
                if volume > 0:
                    yield (
                        region_label(self._problem, key),
                        {"mean": float(total / volume), "min": low, "max": high},
                    )

    @cached_property
    def _zone_weights(self) -> dict[str | None, tuple[Array, Array]]:
        zones, spaces = self._problem.zones, [part.space for part in self._equations.parts]
        weights = {key: zone_weights(spaces[zone.solid], [key]) for key, zone in zones.items()}
        return {**weights, None: zone_weights(spaces[0], [None], zones)}  # type: ignore[dict-item]


def region_label(problem: Problem, zone: str | None) -> str:
    return zone or _REST + "_" * (_REST in problem.zones)


def _mean(parts: list["_Part"], key: str) -> float:
    """Return the mean on a boundary, or NaN on a solid that the scalar does not enter."""
    if len(parts) == 1 and key not in parts[0].problem.derived.solid_faces:
        return parts[0].surfaces.mean(key, parts[0].local)
    sums = [
        [(part.values(s) * s.cells.dx).sum(), s.cells.dx.sum()] for part in parts for s in part.sides(key)
    ]
    total, area = global_sum(parts[0].space.comm, np.sum([[0.0, 0.0], *sums], axis=0))
    return float(total / area) if area > 0 else np.nan


class _Part:
    """A scalar in the fluid, or in the solids. Its sums are this rank's shares."""

    def __init__(self, surfaces: Surfaces, flow: Sample, name: str) -> None:
        self.surfaces, self.space, self.problem = surfaces, surfaces.space, surfaces.equations.problem
        self.name, self._flow, self._scalar = name, flow, self.problem.scalars[name]
        self.local = (
            flow.state[:, self.problem.layout.scalars[name]] + self.problem.derived.extents[name].offset
        )
        self._held = (
            *(key for key, _ in self._scalar.conditions(Value)),
            *[CONTACT] * self.problem.derived.is_solid,
        )

    def patch(self, key: str) -> Patch:
        return self.surfaces.patch(key, self._held)

    def sides(self, key: str) -> list[Sides]:
        return self.surfaces.sides(facets_of(self.problem, self.space.mesh, self.name, key))

    def values(self, sides: Sides) -> Array:
        return sides.cells.values(sides.cells.gather(self.local))

    def diffusing_in(self, sides: Sides) -> Array:
        slope = (sides.cells.gradients(sides.cells.gather(self.local)) * sides.normal).sum(axis=0)
        return (self._diffusivity(sides) * slope)[None]

    def share(self, key: str, residual: Array, held: tuple[str, ...]) -> float:
        """Return what diffuses in through a boundary, of the reactions on those that are `held`."""
        loads = self.surfaces.patch(key, held).loads(residual[:, None], self.diffusing_in)
        return sum(part.sum() for _, part in loads)

    def outward(self, key: str, residual: Array) -> float:
        """Where the value is given, the reactions tell what diffuses."""
        problem, equations, mesh = self.problem, self.surfaces.equations, self.space.mesh
        outward = -self.share(key, residual, self._held)
        is_sealed = problem.derived.is_solid or isinstance(problem.conditions.get(key), Wall)
        for sides in () if is_sealed else self.sides(key):
            outward += (
                self._content(sides) * sides.normal_component(self._flow.state) * sides.cells.dx
            ).sum()
        for other, _ in self._scalar.conditions(Flux | Transfer):
            runs = self.surfaces.sides(mesh.groups[key] & facets_of(problem, mesh, self.name, other))
            with shared_errors(self.space.comm):
                fluxes = (
                    inward_flux(problem, self.name, other, s, self._flow).values * s.cells.dx for s in runs
                )
                outward -= sum(flux.sum() for flux in fluxes)
        for term in (term for term in equations.terms if isinstance(term, Reentry)):
            outward += sum(load.sum() for other, _, load in term.loads(self.name, self._flow) if other == key)
        # A periodic pair has no reactions. Its two estimates are averaged, so that they cancel.
        for seam in (seam for seam in mesh.traits.seams if key in (seam.source, seam.image)):
            for side in (seam.source, seam.image):
                entering = sum((self.diffusing_in(s) * s.cells.dx).sum() for s in self.sides(side))
                outward += entering / 2 * (-1 if side == key else 1)
        return outward

    def carried_at_inlet_value(self, keys: list[str]) -> dict[str, float]:
        """Return the heat that each opening would carry out, if its fluid were as warm as when it came in.

        That part of a flux depends on where the temperature's scale has its 0. Separate streams count apart.
        """
        problem, pieces = self.problem, self.space.pieces
        keys = [
            key
            for key in keys
            if problem.conditions[key].is_open or isinstance(problem.conditions[key], Periodic)
        ]
        given = [key for key, _ in self._scalar.conditions(Value | Entering) if key in keys]
        sums = np.zeros((len(keys), 3, len(pieces)))  # the outward flux, and what enters with its content
        for own, key in zip(sums, keys):
            for sides in self.sides(key):
                flux = sides.normal_component(self._flow.state) * sides.cells.dx
                entering = (ROUNDING * problem.speed * sides.cells.dx - flux.clip(max=0)) * (
                    key in given or not given
                )
                for total, part in zip(own, (flux, entering, entering * self._content(sides))):
                    total += np.bincount(pieces.label[sides.nodes[:, 0]], part.sum(axis=1), len(pieces))
        sums = global_sum(self.space.comm, sums)
        at_inlet = sums[:, 2].sum(axis=0) / sums[:, 1].sum(axis=0).clip(1e-300)
        return dict(zip(keys, (self._scalar.unit * sums[:, 0] @ at_inlet).tolist()))

    def flow_mean(self, key: str, at_rest: float) -> float:
        """Weight the mean by the speed through the boundary, whichever way it goes."""
        weights = [(s, np.abs(s.normal_component(self._flow.state)) * s.cells.dx) for s in self.sides(key)]
        sums = np.sum([[0.0, 0.0], *([(self.values(s) * w).sum(), w.sum()] for s, w in weights)], axis=0)
        total, rate = global_sum(self.space.comm, sums)
        return float(total / rate) if rate > ROUNDING * self.problem.speed * self.problem.area else at_rest

    def _content(self, sides: Sides) -> Array:
        """Return what unit volume of the fluid carries, over the scalar's own capacity.

        That is the capacity times the value. A capacity that depends on the scalar is integrated from the
        middle of the given values on.
        """
        problem, values = self.problem, self.values(sides)
        if self.name not in problem.derived.carriers:
            return values
        offset, field = problem.derived.extents[self.name].offset, problem.layout.scalars[self.name]

        def capacity_at(share: float) -> Array:
            on_the_way = copy(self._flow)
            on_the_way.state = self._flow.state * np.where(np.arange(problem.layout.size) == field, share, 1)
            return material_on(problem, self.space, self.name, "carried", sides, on_the_way)

        if self.name not in problem.dependencies(self.name):
            return capacity_at(1) * values
        mean = sum(weight / 2 * capacity_at((point + 1) / 2) for point, weight in zip(*_GAUSS))
        return capacity_at(0) * offset + mean * (values - offset)

    def _diffusivity(self, sides: Sides) -> Array | float:
        if self.problem.has_uniform_material(self.name):
            return diffusivity(self.problem, self.name, self._flow.parameters)
        return material_on(self.problem, self.space, self.name, "conduction", sides, self._flow)
