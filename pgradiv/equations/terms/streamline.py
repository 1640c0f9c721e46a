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
    Its linearisation holds κ and the capacities fixed.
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
            runs, sources = self._at_points(name, flow), self.sources(name, flow)
            materials = zip(runs, self.diffusivities(name, flow), self.capacities(name, flow))
            shift = flow.parameters.mass_shift
            yield Block(
                field,
                field,
                sum_cells(_by_scalar(at.cells, a, tau, k, shift * m) for (at, a, tau, _), k, m in materials),
            )
            for column in self.columns(sources, flow):
                parts = (
                    at.cells.tested_along(tau * s.slopes[column] * a)
                    for (at, a, tau, _), s in zip(runs, sources)
                )
                yield Block(field, column, sum_cells(parts), -1)
            for b in range(self.space.dim) if flow.newton else ():
                carried = zip(runs, self.carried_capacities(name, flow))
                yield Block(field, b, sum_cells(_by_wind(*run, m, field, b) for run, m in carried))

    def mass(self, flow: Sample) -> Iterator[Block]:
        for name, field in self.layout.scalars.items():
            runs = zip(self._at_points(name, flow), self.capacities(name, flow))
            masses = (at.cells.tested_along(tau * m * a) for (at, a, tau, _), m in runs)
            yield Block(field, field, self.space.graph.sum_cells(masses))

    def _at_points(self, name: str, flow: Sample) -> list[tuple[AtPoints, Array, Array, Array]]:
        """For each run of cells: a, τ and R."""
        field, runs = self.layout.scalars[name], []
        materials = self.sources(name, flow), self.diffusivities(name, flow), self.capacities(name, flow)
        change = None if flow.anchor is None else flow.state[:, field] - flow.anchor[:, field]
        for at, source, kappa, capacity, carried in zip(
            flow.runs, *materials, self.carried_capacities(name, flow)
        ):
            cells, wind = at.cells, carried * at.wind[: self.space.dim]
            strong = (wind * at.gradient[:, field]).sum(axis=0) - source.values
            if cells.laplacians is not None:
                strong -= kappa * np.einsum(
                    "cpj,cj->cp", cells.laplacians, cells.gather(flow.state[:, field])
                )
            if change is not None:
                strong += flow.parameters.mass_shift * capacity * cells.values(cells.gather(change))
            tau = (4 * (wind * cells.metric(wind)).sum(axis=0) + (12 * kappa * cells.fineness) ** 2) ** -0.5
            runs.append((at, wind, tau, strong))
        return runs


def _by_scalar(cells: Cells, wind: Array, tau: Array, kappa: Any, shift: Any) -> Array:
    gradients, kappa, shift = cells.along(wind), np.asarray(kappa)[..., None], np.asarray(shift)[..., None]
    trial = gradients + shift * cells.basis - (0 if cells.laplacians is None else kappa * cells.laplacians)
    return ((tau * cells.dx)[:, :, None] * gradients).transpose(0, 2, 1) @ trial


def _by_wind(at: AtPoints, wind: Array, tau: Array, strong: Array, carried: Any, field: int, b: int) -> Array:
    """The wind is in R, in τ, and in the test function."""
    direction = (tau * at.gradient[b, field] - 4 * tau**3 * at.cells.metric(wind)[b] * strong) * wind
    direction[b] += tau * strong
    return at.cells.tested_along(carried * direction)


class Conservation(ScalarTerm, StabilizedTerm):
    """−(m (p − πp)(c − πc), d)/(ν + γ): the scalar that the pressure stabilization carries.

    The velocity is free of divergence only together with that. With it the boundaries' fluxes sum to the
    source exactly, and a constant is still a solution. It is of order 2k. Its linearisation holds p fixed.
    """

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        if flow.has_given_wind:
            return
        for name, field in self.layout.scalars.items():
            key = f"conservation of {name}" if name in self.problem.derived.carriers else "conservation"
            if key not in flow.shared:
                flow.shared[key] = self.space.graph.sum_cells(self._matrices(name, flow))
            yield Block(field, field, flow.shared[key], -stabilization_weight(self.problem, flow.parameters))

    def _matrices(self, name: str, flow: Sample) -> Iterator[Array]:
        pressures, capacities = stabilized_pressures(self, flow), self.carried_capacities(name, flow)
        for cells, pressure, m, fluctuation in zip(
            self.space.cells, pressures, capacities, self._fluctuations
        ):
            leak = fluctuation @ pressure[:, :, None] * (m * cells.dx)[:, :, None]
            yield (leak * cells.basis).transpose(0, 2, 1) @ fluctuation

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
            pressure -= np.einsum("cjn,cn->cj", works, cells.gather(flow.driving_state[:, field]))
        yield share * pressure
