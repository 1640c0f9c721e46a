"""The terms that stabilize each scalar c, with the test function d, and that keep it conserved."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.equations.flow import AtPoints, Sample
from pgradiv.equations.terms.base import Block
from pgradiv.equations.terms.buoyancy import buoyant_works
from pgradiv.equations.terms.stokes import StabilizedTerm, stabilization_weight
from pgradiv.equations.terms.transport import ScalarTerm
from pgradiv.fem.cells import Cells
from pgradiv.fem.matrices import fluctuating_basis
from pgradiv.runtime.arrays import Array


class Streamline(ScalarTerm):
    """(τ R, a·∇d), with R = m ∂c/∂t + a·∇c − κ Δc − source and τ = (4 |a|²/h² + 144 κ²/h⁴)^−½.

    This is SUPG. The exact solution has R = 0, so it keeps the elements' order.
    In a zone of another fluid, a stands for the wind times that fluid's capacity.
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
            runs, shift = self._at_points(name, flow), flow.parameters.mass_shift
            materials = zip(runs, self.diffusivities(name, flow), self.capacities(name, flow))
            matrices = (_by_scalar(at.cells, a, tau, k, shift * m) for (at, a, tau, _), k, m in materials)
            yield Block(field, field, sum_cells(matrices))
            for b in range(self.space.dim) if flow.newton else ():
                carried = zip(runs, self.carried_capacities(name, flow))
                matrices = (run[0].cells.tested_along(m * _by_wind(*run, field, b)) for run, m in carried)
                yield Block(field, b, sum_cells(matrices))
            for key in ("source", "conduction", "capacity", "carried"):
                for column, slopes in self.slopes(name, key, flow):
                    changes = zip(runs, self._by_material(name, key, flow, runs), slopes)
                    yield Block(
                        field, column, sum_cells(r[0].cells.tested_along(d * s) for r, d, s in changes)
                    )

    def _by_material(self, name: str, key: str, flow: Sample, runs: list) -> Iterator[Array]:
        """Yield for each run of cells how τ R a changes with one of the scalar's coefficients."""
        field, parameters = self.layout.scalars[name], flow.parameters
        for (at, wind, tau, strong), kappa in zip(runs, self.diffusivities(name, flow)):
            if key == "source":
                yield -tau * wind
            elif key == "capacity":
                yield tau * _rate(at.cells, flow, field) * wind
            elif key == "carried":
                yield sum(at.wind[b] * _by_wind(at, wind, tau, strong, field, b) for b in range(len(wind)))
            else:
                by_tau = 144 * kappa * (tau * at.cells.fineness) ** 2 * strong
                raised = parameters.nu / self.problem.viscosity
                yield -raised * tau * (by_tau + _laplacian(at.cells, flow, field)) * wind

    def mass(self, flow: Sample) -> Iterator[Block]:
        for name, field in self.layout.scalars.items():
            runs = zip(self._at_points(name, flow), self.capacities(name, flow))
            masses = (at.cells.tested_along(tau * m * a) for (at, a, tau, _), m in runs)
            yield Block(field, field, self.space.graph.sum_cells(masses))

    def mixing(self, name: str, flow: Sample) -> Iterator[tuple[Cells, Array, Array]]:
        """Yield each run of cells, with the variance that this term destroys in each, and that diffusion
        does.
        """
        for (at, wind, tau, strong), kappa in zip(
            self._at_points(name, flow), self.diffusivities(name, flow)
        ):
            gradient = at.gradient[:, self.layout.scalars[name]]
            false, true = tau * strong * (wind * gradient).sum(axis=0), kappa * (gradient**2).sum(axis=0)
            yield at.cells, at.cells.integrals(false), at.cells.integrals(true)

    def _at_points(self, name: str, flow: Sample) -> list[tuple[AtPoints, Array, Array, Array]]:
        """For each run of cells: a, τ and R."""
        field, runs = self.layout.scalars[name], []
        materials = self.sources(name, flow), self.diffusivities(name, flow), self.capacities(name, flow)
        for at, source, kappa, capacity, carried in zip(
            flow.runs, *materials, self.carried_capacities(name, flow)
        ):
            cells, wind = at.cells, carried * at.wind[: self.space.dim]
            strong = (wind * at.gradient[:, field]).sum(axis=0) - source.values
            strong += capacity * _rate(cells, flow, field) - kappa * _laplacian(cells, flow, field)
            tau = (4 * (wind * cells.metric(wind)).sum(axis=0) + (12 * kappa * cells.fineness) ** 2) ** -0.5
            runs.append((at, wind, tau, strong))
        return runs


def _rate(cells: Cells, flow: Sample, field: int) -> Array | float:
    if flow.anchor is None:
        return 0.0
    return flow.parameters.mass_shift * cells.values(
        cells.gather(flow.state[:, field] - flow.anchor[:, field])
    )


def _laplacian(cells: Cells, flow: Sample, field: int) -> Array | float:
    if cells.laplacians is None:
        return 0.0
    return np.einsum("cpj,cj->cp", cells.laplacians, cells.gather(flow.state[:, field]))


def _by_scalar(cells: Cells, wind: Array, tau: Array, kappa: Any, shift: Any) -> Array:
    gradients, kappa, shift = cells.along(wind), np.asarray(kappa)[..., None], np.asarray(shift)[..., None]
    trial = gradients + shift * cells.basis - (0 if cells.laplacians is None else kappa * cells.laplacians)
    return ((tau * cells.dx)[:, :, None] * gradients).transpose(0, 2, 1) @ trial


def _by_wind(at: AtPoints, wind: Array, tau: Array, strong: Array, field: int, b: int) -> Array:
    """Return how τ R a changes with one component of a."""
    direction = (tau * at.gradient[b, field] - 4 * tau**3 * at.cells.metric(wind)[b] * strong) * wind
    direction[b] += tau * strong
    return direction


class Conservation(ScalarTerm, StabilizedTerm):
    """−(m (p − πp)(c − πc), d)/(ν + γ): the scalar that the pressure stabilization carries.

    The velocity is free of divergence only together with that. With it the boundaries' fluxes sum to the
    source exactly, and a constant is still a solution. It is of order 2k.
    """

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for name, field in () if flow.has_given_wind else self.layout.scalars.items():
            runs = zip(self.space.cells, self._factors(name, flow))
            residual[:, field] += self.space.sum_at_nodes(
                (cells.nodes, cells.against_basis(m * leak * rough)) for cells, (m, leak, rough) in runs
            )

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        sum_cells, weight = self.space.graph.sum_cells, stabilization_weight(self.problem, flow.parameters)
        for name, field in () if flow.has_given_wind else self.layout.scalars.items():
            runs = [*zip(self.space.cells, self._fluctuations, self._factors(name, flow))]
            yield Block(field, field, sum_cells(_tested(c, m * leak) @ f for c, f, (m, leak, _) in runs))
            for column, slopes in self.slopes(name, "carried", flow):
                masses = (c.mass(s * leak * rough) for (c, _, (_, leak, rough)), s in zip(runs, slopes))
                yield Block(field, column, sum_cells(masses))
            if flow.newton:
                by_p = [
                    _tested(c, s * m * rough) @ f for (c, f, (m, _, rough)), s in zip(runs, self.cell_shares)
                ]
                yield Block(field, self.layout.pressure, sum_cells(by_p), -weight)
                for works in zip(*(buoyant_works(self.problem, cells) for cells in self.space.cells)):
                    yield Block(
                        field, works[0][0], sum_cells(m @ w for m, (_, w) in zip(by_p, works)), weight
                    )

    def _factors(self, name: str, flow: Sample) -> Iterator[tuple[Any, Array, Array]]:
        """Yield for each run of cells m, −(p − πp)/(ν + γ) and c − πc at the quadrature points."""
        weight, scalar = stabilization_weight(self.problem, flow.parameters), self.layout.scalars[name]
        given = self._fluctuations, self.carried_capacities(name, flow), stabilized_pressures(self, flow)
        for cells, fluctuation, m, pressure in zip(self.space.cells, *given):
            leak, rough = np.moveaxis(
                fluctuation @ np.dstack([pressure, cells.gather(flow.state[:, scalar])]), 2, 0
            )
            yield m, -weight * leak, rough

    @cached_property
    def _fluctuations(self) -> list[Array]:
        return [fluctuating_basis(cells) for cells in self.space.cells]


def _tested(cells: Cells, weights: Array) -> Array:
    return cells.basis.T * (weights * cells.dx)[:, None]


def stabilized_pressures(term: StabilizedTerm, flow: Sample) -> Iterator[Array]:
    """(cell, node) for each run: p less the cell's hydrostatic part, times the cell's share of s."""
    runs = term.space.cells
    for cells, local_offset, share in zip(
        runs, flow.hydrostatics().local_offsets or [0] * len(runs), term.cell_shares
    ):
        pressure = cells.gather(flow.state[:, term.layout.pressure]) + local_offset
        for field, works in buoyant_works(term.problem, cells):
            pressure -= np.einsum("cjn,cn->cj", works, cells.gather(flow.driving_state[:, field]))
        yield share * pressure
