"""The terms of each scalar c, with the test function d, beside its convection and inertia."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.equations.flow import AtPoints, Parameters, Sample
from pgradiv.equations.materials import Coefficient, Materials, evaluate, facets_of, field_of
from pgradiv.equations.terms.base import Block, Term
from pgradiv.fem.cells import Cells
from pgradiv.fem.sides import Sides
from pgradiv.problem.evaluation import fields_of
from pgradiv.problem.problem import Problem
from pgradiv.problem.scalars import Flux, Transfer
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import shared_errors


def diffusivity(problem: Problem, name: str, parameters: Parameters) -> float:
    """A typical κ, or the only one. Continuation raises it along with ν."""
    return problem.derived.extents[name].diffusivity * parameters.nu / problem.viscosity


def inward_flux(problem: Problem, name: str, key: str, sides: Sides, flow: Sample) -> Coefficient:
    """Through facets of a boundary with a flux or a transfer coefficient."""
    scalar, field, cells = problem.scalars[name], problem.layout.scalars[name], sides.cells
    condition, what = scalar.boundaries[key], f"boundary.{key}.{name}"
    if isinstance(condition, Flux):
        flux = evaluate(problem, condition.flux, what, cells, flow, is_rate=True)
    else:
        assert isinstance(condition, Transfer)
        transfer, ambient = (
            evaluate(problem, part, what, cells, flow).values
            for part in (condition.transfer, condition.ambient)
        )
        excess = cells.values(cells.gather(flow.state[:, field])) - (
            ambient - problem.derived.extents[name].offset
        )
        flux = Coefficient(-transfer * excess, {field: -transfer})
    return Coefficient(
        flux.values / scalar.unit, {column: slope / scalar.unit for column, slope in flux.slopes.items()}
    )


class ScalarTerm(Term):
    @staticmethod
    def is_in(problem: Problem) -> bool:
        return bool(problem.scalars)

    @cached_property
    def materials(self) -> Materials:
        return Materials(self.problem, self.space)

    def sources(self, name: str, flow: Sample) -> list[Coefficient]:
        return self.materials.of(name, "source", flow)

    def diffusivities(self, name: str, flow: Sample) -> list[Any]:
        """κ for each run of cells: a number, or its values at the quadrature points."""
        if self.problem.has_uniform_material(name):
            return [diffusivity(self.problem, name, flow.parameters)] * len(self.space.cells)
        return [
            flow.parameters.nu / self.problem.viscosity * k.values
            for k in self.materials.of(name, "conduction", flow)
        ]

    def capacities(self, name: str, flow: Sample) -> list[Any]:
        """m, likewise. It is 1 in the plain fluid."""
        if self.problem.has_uniform_material(name):
            return [1.0] * len(self.space.cells)
        return [m.values for m in self.materials.of(name, "capacity", flow)]

    def carried_capacities(self, name: str, flow: Sample) -> list[Any]:
        """The capacity of the fluid that moves, likewise. It is 1 but in a zone of another fluid."""
        if name not in self.problem.derived.carriers:
            return [1.0] * len(self.space.cells)
        return [m.values for m in self.materials.of(name, "carried", flow)]

    def slopes(self, name: str, key: str, flow: Sample) -> list[tuple[int, list[Array]]]:
        """List each field that a coefficient depends on, with its slopes for each run of cells.

        Picard's method holds the velocity fixed.
        """
        is_absent = key == "carried" and name not in self.problem.derived.carriers
        if is_absent or not any(fields_of(datum) for _, datum in self.problem.material_data(name, key)):
            return []
        parts = self.materials.of(name, key, flow)
        columns = (
            column for column in sorted(parts[0].slopes) if flow.newton or column not in self.components
        )
        return [(column, [part.slopes[column] for part in parts]) for column in columns]


class Diffusion(ScalarTerm):
    """(κ ∇c, ∇d) − (source, d)"""

    def add_residual(self, flow: Sample, residual: Array) -> None:
        space = self.space
        for name, field in self.layout.scalars.items():
            parts = [
                c.against_basis(-source.values) for c, source in zip(space.cells, self.sources(name, flow))
            ]
            if self.problem.has_uniform_material(name):
                kappa = diffusivity(self.problem, name, flow.parameters)
                residual[:, field] += kappa * (
                    space.graph.local_matrix(space.matrices.laplacian) @ flow.state[:, field]
                )
            else:
                for part, cells, kappa in zip(parts, space.cells, self.diffusivities(name, flow)):
                    part += cells.against_gradients(
                        kappa * cells.gradients(cells.gather(flow.state[:, field]))
                    )
            residual[:, field] += space.sum_at_nodes(zip((cells.nodes for cells in space.cells), parts))

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        space, unit = self.space, np.eye(self.space.dim)[:, :, None, None]
        for name, field in self.layout.scalars.items():
            if self.problem.has_uniform_material(name):
                yield Block(
                    field, field, space.matrices.laplacian, diffusivity(self.problem, name, flow.parameters)
                )
                continue
            kappas, raised = (
                self.materials.of(name, "conduction", flow),
                flow.parameters.nu / self.problem.viscosity,
            )
            if self._stiffnesses.get(name, [None])[0] is not kappas:
                matrices = (cells.slot_products(unit * k.values) for cells, k in zip(space.cells, kappas))
                self._stiffnesses[name] = kappas, space.graph.sum_cells(matrices)
            yield Block(field, field, self._stiffnesses[name][1], raised)
            for column, slopes in self.slopes(name, "conduction", flow):
                changes = (
                    c.tested_along(s * c.gradients(c.gather(flow.state[:, field])))
                    for c, s in zip(space.cells, slopes)
                )
                yield Block(field, column, space.graph.sum_cells(changes), raised)

    @cached_property
    def _stiffnesses(self) -> dict[str, Any]:
        """By scalar: the last conductivities, and their matrix."""
        return {}


class Reactions(ScalarTerm):
    """How the source in `Diffusion` changes with the fields. The compiled kernel lacks this part."""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return any(
            fields_of(datum) for name in problem.scalars for _, datum in problem.material_data(name, "source")
        )

    def add_residual(self, flow: Sample, residual: Array) -> None:
        """It has none of its own."""

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for name, field in self.layout.scalars.items():
            for column, slopes in self.slopes(name, "source", flow):
                masses = map(Cells.mass, self.space.cells, slopes)
                yield Block(field, column, self.space.graph.sum_cells(masses), -1)


class Storage(ScalarTerm):
    """(m ∂c/∂t, d) for a capacity m, less what `Inertia` has of it in the fluid"""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return not all(map(problem.has_uniform_material, problem.scalars))

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for _, field, entries, _ in self.mass(flow) if flow.anchor is not None else ():
            change = flow.state[:, field] - flow.anchor[:, field]  # type: ignore[index]
            residual[:, field] += flow.parameters.mass_shift * (
                self.space.graph.local_matrix(entries) @ change
            )

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for block in self.mass(flow) if flow.parameters.mass_shift else ():
            yield block._replace(factor=flow.parameters.mass_shift)
            name, runs = self.layout.scalar_names[block.field - self.layout.components], self.space.cells
            for column, slopes in self.slopes(name, "capacity", flow) if flow.anchor is not None else ():
                change = flow.state[:, block.field] - flow.anchor[:, block.field]  # type: ignore[index]
                masses = (c.mass(slope * c.values(c.gather(change))) for c, slope in zip(runs, slopes))
                yield Block(
                    block.field, column, self.space.graph.sum_cells(masses), flow.parameters.mass_shift
                )

    def mass(self, flow: Sample) -> Iterator[Block]:
        for name, field in self.layout.scalars.items():
            capacities, own = self.materials.of(name, "capacity", flow), not self.problem.derived.is_solid
            if self._masses.get(name, [None])[0] is not capacities:
                masses = (cells.mass(m.values - own) for cells, m in zip(self.space.cells, capacities))
                self._masses[name] = capacities, self.space.graph.sum_cells(masses)
            yield Block(field, field, self._masses[name][1])

    @cached_property
    def _masses(self) -> dict[str, Any]:
        """By scalar: the last capacities, and their matrix."""
        return {}


class CarriedCapacity(ScalarTerm):
    """((m − 1) a·∇c, d): what `Convection` lacks in a zone of another fluid, whose capacity is m"""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return any(name in problem.derived.carriers for name in problem.scalars)

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for _, field, capacities in self._capacities(flow):
            residual[:, field] += self.space.sum_at_nodes(
                (at.cells.nodes, at.cells.against_basis((m.values - 1) * self._change(at, field)))
                for at, m in zip(flow.runs, capacities)
            )

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        sum_cells, dim = self.space.graph.sum_cells, self.space.dim
        for name, field, capacities in self._capacities(flow):
            runs = list(zip(flow.runs, capacities))
            yield Block(
                field, field, sum_cells(at.cells.convection((m.values - 1) * at.wind[:dim]) for at, m in runs)
            )
            for b in range(dim) if flow.newton else ():
                yield Block(
                    field,
                    b,
                    sum_cells(at.cells.mass((m.values - 1) * at.gradient[b, field]) for at, m in runs),
                )
            for column, slopes in self.slopes(name, "carried", flow):
                masses = (at.cells.mass(s * self._change(at, field)) for at, s in zip(flow.runs, slopes))
                yield Block(field, column, sum_cells(masses))

    def _capacities(self, flow: Sample) -> Iterator[tuple[str, int, list[Coefficient]]]:
        for name, field in self.layout.scalars.items():
            if name in self.problem.derived.carriers:
                yield name, field, self.materials.of(name, "carried", flow)

    def _change(self, at: AtPoints, field: int) -> Array:
        """Return a·∇c."""
        return (at.wind[: self.space.dim] * at.gradient[:, field]).sum(axis=0)


class BoundaryExchange(ScalarTerm):
    """−(the inward flux, d) on the boundaries with a flux or a transfer coefficient"""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return any(any(scalar.conditions(Flux | Transfer)) for scalar in problem.scalars.values())

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for name, field in self.layout.scalars.items():
            for sides, flux in self._fluxes(name, flow).items():
                sides.cells.add_at_nodes(residual[:, field], sides.cells.against_basis(-flux.values))

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for name, field in self.layout.scalars.items():
            fluxes, others = self._fluxes(name, flow), self.problem.dependencies(name) | {name}
            columns = sorted(field_of(self.problem, other) for other in others)
            for column in (column for column in columns if flow.newton or column not in self.components):
                masses = {
                    s: s.cells.mass(flux.slopes[column])
                    for s, flux in fluxes.items()
                    if column in flux.slopes
                }
                yield Block(field, column, self.space.sum_sides(list(masses), masses.__getitem__), -1)

    def _fluxes(self, name: str, flow: Sample) -> dict[Sides, Coefficient]:
        with shared_errors(self.space.comm):
            return {
                sides: inward_flux(self.problem, name, key, sides, flow) for key, sides in self._runs[name]
            }

    @cached_property
    def _runs(self) -> dict[str, list[tuple[str, Sides]]]:
        problem, space = self.problem, self.space
        return {
            name: [
                (key, run)
                for key, _ in s.conditions(Flux | Transfer)
                for run in space.sides(facets_of(problem, space.mesh, name, key))
            ]
            for name, s in problem.scalars.items()
        }
