"""The terms of each scalar c, with the test function d, beside its convection and inertia."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from pgradiv.equations.flow import AtPoints, Parameters, Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.equations.terms.buoyancy import buoyant_works
from pgradiv.equations.terms.stokes import StabilizedTerm, stabilization_weight
from pgradiv.fem.cells import Cells
from pgradiv.fem.matrices import fluctuating_basis
from pgradiv.fem.sides import Sides
from pgradiv.parallel import shared_errors
from pgradiv.problems.evaluation import evaluate_scalar
from pgradiv.problems.problem import Problem
from pgradiv.problems.scalars import Flux, Transfer
from pgradiv.runtime import Array


def diffusivity(problem: Problem, name: str, parameters: Parameters) -> float:
    """κ. Continuation raises it along with ν."""
    return problem.scalars[name].diffusivity * parameters.nu / problem.viscosity


def exchange(problem: Problem, name: str, key: str, sides: Sides, time: float) -> tuple[Array, Array]:
    """g and h in the inward flux g − h c through a boundary's facets, where c is less its offset."""
    condition = problem.scalars[name].boundaries[key]
    points, what = sides.cells.positions(), f"boundary.{key}.{name}"
    if isinstance(condition, Flux):
        return evaluate_scalar(condition.flux, points, what, time), np.zeros(points.shape[1:])
    assert isinstance(condition, Transfer)
    transfer, ambient = (
        evaluate_scalar(part, points, what, time) for part in (condition.transfer, condition.ambient)
    )
    return transfer * (ambient - problem.derived.extents[name].offset), transfer


class ScalarTerm(Term):
    @staticmethod
    def is_in(problem: Problem) -> bool:
        return bool(problem.scalars)

    def sources(self, name: str, flow: Sample) -> list[Array]:
        return self.at_points(
            self.problem.scalars[name].source, f"scalar.{name}.source", flow.parameters.time
        )


class Diffusion(ScalarTerm):
    """κ (∇c, ∇d) − (source, d)"""

    def add_residual(self, flow: Sample, residual: Array) -> None:
        super().add_residual(flow, residual)
        for name, field in self.layout.scalars.items():
            runs = zip(self.space.cells, self.sources(name, flow))
            residual[:, field] -= self.space.sum_at_nodes(
                (c.nodes, c.against_basis(source)) for c, source in runs
            )

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for name, field in self.layout.scalars.items():
            yield Block(
                field, field, self.space.matrices.laplacian, diffusivity(self.problem, name, flow.parameters)
            )


class BoundaryExchange(ScalarTerm):
    """−(g − h c, d) on the boundaries with a flux or a transfer coefficient"""

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return any(any(scalar.conditions(Flux | Transfer)) for scalar in problem.scalars.values())

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for name, field in self.layout.scalars.items():
            parts = (
                (
                    s.cells.nodes,
                    s.cells.against_basis(g - h * s.cells.values(s.cells.gather(flow.state[:, field]))),
                )
                for s, (g, h) in self._exchanges(name, flow).items()
            )
            residual[:, field] -= self.space.sum_at_nodes(parts)

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        for name, field in self.layout.scalars.items():
            masses = {sides: sides.cells.mass(h) for sides, (_, h) in self._exchanges(name, flow).items()}
            if masses:
                yield Block(field, field, self.space.sum_sides(list(masses), masses.__getitem__))

    def _exchanges(self, name: str, flow: Sample) -> dict[Sides, tuple[Array, Array]]:
        with shared_errors(self.space.comm):
            return {
                s: exchange(self.problem, name, key, s, flow.parameters.time) for key, s in self._runs[name]
            }

    @cached_property
    def _runs(self) -> dict[str, list[tuple[str, Sides]]]:
        sides, groups = self.space.sides, self.space.mesh.groups
        return {
            name: [(key, run) for key, _ in scalar.conditions(Flux | Transfer) for run in sides(groups[key])]
            for name, scalar in self.problem.scalars.items()
        }


class Streamline(ScalarTerm):
    """(τ R, a·∇d), with R = ∂c/∂t + a·∇c − κ Δc − source and τ = (4 |a|²/h² + 144 κ²/h⁴)^−½.

    This is SUPG. The exact solution has R = 0, so it keeps the elements' order.
    """

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for name, field in self.layout.scalars.items():
            parts = (
                (at.cells.nodes, at.cells.against_gradients(tau * strong * wind))
                for at, wind, tau, strong in self._at_points(name, flow)
            )
            residual[:, field] += self.space.sum_at_nodes(parts)

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        sum_cells = self.space.graph.sum_cells
        for name, field in self.layout.scalars.items():
            runs, kappa = self._at_points(name, flow), diffusivity(self.problem, name, flow.parameters)
            by_scalar = partial(_by_scalar, kappa=kappa, shift=flow.parameters.mass_shift)
            yield Block(field, field, sum_cells(by_scalar(at.cells, wind, tau) for at, wind, tau, _ in runs))
            for b in range(self.space.dim) if flow.newton else ():
                yield Block(field, b, sum_cells(_by_wind(*run, field, b) for run in runs))

    def mass(self, flow: Sample) -> Iterator[Block]:
        for name, field in self.layout.scalars.items():
            runs = self._at_points(name, flow)
            yield Block(
                field, field, self.space.graph.sum_cells(at.cells.tested_along(d * a) for at, a, d, _ in runs)
            )

    def _at_points(self, name: str, flow: Sample) -> list[tuple[AtPoints, Array, Array, Array]]:
        """For each run of cells: a, τ and R."""
        field, kappa, runs = self.layout.scalars[name], diffusivity(self.problem, name, flow.parameters), []
        change = None if flow.anchor is None else flow.state[:, field] - flow.anchor[:, field]
        for at, source in zip(flow.runs, self.sources(name, flow)):
            cells, wind = at.cells, at.wind[: self.space.dim]
            strong = (wind * at.gradient[:, field]).sum(axis=0) - source
            if cells.laplacians is not None:
                strong -= kappa * np.einsum(
                    "cpj,cj->cp", cells.laplacians, cells.gather(flow.state[:, field])
                )
            if change is not None:
                strong += flow.parameters.mass_shift * cells.values(cells.gather(change))
            tau = (4 * (wind * cells.metric(wind)).sum(axis=0) + (12 * kappa * cells.fineness) ** 2) ** -0.5
            runs.append((at, wind, tau, strong))
        return runs


def _by_scalar(cells: Cells, wind: Array, tau: Array, kappa: float, shift: float) -> Array:
    gradients = cells.along(wind)
    trial = gradients + shift * cells.basis - (0 if cells.laplacians is None else kappa * cells.laplacians)
    return ((tau * cells.dx)[:, :, None] * gradients).transpose(0, 2, 1) @ trial


def _by_wind(at: AtPoints, wind: Array, tau: Array, strong: Array, field: int, b: int) -> Array:
    """The wind is in R, in τ, and in the test function."""
    direction = (tau * at.gradient[b, field] - 4 * tau**3 * at.cells.metric(wind)[b] * strong) * wind
    direction[b] += tau * strong
    return at.cells.tested_along(direction)


class Conservation(ScalarTerm, StabilizedTerm):
    """−((p − πp)(c − πc), d)/(ν + γ): the scalar that the pressure stabilization carries.

    The velocity is free of divergence only together with that. With it the boundaries' fluxes sum to the
    source exactly, and a constant is still a solution. It is of order 2k. Its linearisation holds p fixed.
    """

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        if flow.has_given_wind:
            return
        if "conservation" not in flow.shared:
            flow.shared["conservation"] = self.space.graph.sum_cells(self._matrices(flow))
        for field in self.layout.scalars.values():
            yield Block(
                field,
                field,
                flow.shared["conservation"],
                -stabilization_weight(self.problem, flow.parameters),
            )

    def _matrices(self, flow: Sample) -> Iterator[Array]:
        pressures = stabilized_pressures(self, flow)
        for cells, pressure, fluctuation in zip(self.space.cells, pressures, self._fluctuations):
            yield ((fluctuation @ pressure[:, :, None] * cells.dx[:, :, None]) * cells.basis).transpose(
                0, 2, 1
            ) @ fluctuation

    @cached_property
    def _fluctuations(self) -> list[Array]:
        return [fluctuating_basis(cells) for cells in self.space.cells]


def stabilized_pressures(term: StabilizedTerm, flow: Sample) -> Iterator[Array]:
    """(cell, node) for each run: p less the cell's hydrostatic part, times the cell's share of s."""
    runs = term.space.cells
    for cells, local_offset, share in zip(
        runs, flow.hydrostatics().local_offsets or [0] * len(runs), term.cell_shares
    ):
        pressure = cells.gather(flow.state[:, term.layout.pressure]) + local_offset
        for field, works in buoyant_works(term.problem, cells):
            pressure -= np.einsum("cjn,cn->cj", works, cells.gather(flow.state[:, field]))
        yield share * pressure
