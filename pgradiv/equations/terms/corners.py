"""The terms of the cells whose pressure would be undetermined, which fem/loose_pressures.py finds.

With P the projector onto a cell's loose pressures, the stabilization s(p, q) gains a stiff (P p)·(P q). That
ties a corner's pressure to the mean of its cell's other vertices. It pushes no free velocity, and it loses no
mass, as P removes constants.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Block, Term
from pgradiv.equations.terms.stokes import stabilization_weight
from pgradiv.equations.terms.transport import ScalarTerm
from pgradiv.fem.loose_pressures import LooseCells, loose_cells
from pgradiv.problem.conditions import FlowRate, Velocity, Wall
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_any

# The given velocities need not be free of divergence in such a cell. That moves the corner's pressure from
# its neighbours' by about (ν + γ) div u, over this number.
_STIFFNESS = 100


class _CornerTerm(Term):
    @cached_property
    def loose(self) -> list[LooseCells]:
        given = self.problem.facets_with(Wall | Velocity | FlowRate, self.space.mesh)
        return loose_cells(self.space, self.space.nodes_on(given))

    @cached_property
    def is_active(self) -> bool:
        return global_any(self.space.comm, bool(self.loose))

    def _summed(self, matrices: list[Array]) -> Array:
        """Sum a (cell, vertex, vertex) array for each part of `loose` into entries of the graph."""
        graph = self.space.graph
        places = [np.zeros(0, dtype=np.intp), *(graph.entries_of(part.nodes) for part in self.loose)]
        return graph.sum_cells(matrices, np.concatenate(places))

    def _ties(self, part: LooseCells) -> Array:
        return _STIFFNESS * part.volumes[:, None, None] * part.projectors


class CornerPressure(_CornerTerm):
    """−k (P p)·(P q)/(ν + γ), where k is a large multiple of the cell's volume"""

    has_pressure = True

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return problem.degree == 2

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        if self.is_active:
            pressure, weight = self.layout.pressure, stabilization_weight(self.problem, flow.parameters)
            yield Block(pressure, pressure, self.entries, -weight)

    @cached_property
    def entries(self) -> Array:
        return self._summed([self._ties(part) for part in self.loose])


class CornerConservation(_CornerTerm, ScalarTerm):
    """−m k (P p)·(P c) d̄/(ν + γ), with d̄ the mean of d at the vertices.

    This is the scalar c that `CornerPressure` carries, as `Conservation` has it for the rest of s.
    """

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return problem.degree == 2 and bool(problem.scalars)

    def add_residual(self, flow: Sample, residual: Array) -> None:
        for name, field in self._scalars(flow):
            self.add_product([self._block(name, flow, self.layout.pressure, field)], flow, residual)

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        graph, pressure = self.space.graph, self.layout.pressure
        for name, field in self._scalars(flow):
            yield self._block(name, flow, pressure, field)
            yield from [self._block(name, flow, field, pressure)] if flow.newton else ()
            for column, slopes in self.slopes(name, "carried", flow):
                entries = np.zeros(len(graph.columns))
                for part in self.loose:  # m is a mean over the quadrature points, which all nodes reach.
                    cells, count = self.space.cells[part.run], part.nodes.shape[1]
                    p, c = (flow.state[part.nodes, own] for own in (pressure, field))
                    rows = slopes[part.run][part.chosen] @ cells.basis / len(cells.basis) / count
                    rows *= np.einsum("cv,cvw,cw->c", p, self._ties(part), c)[:, None]
                    pairs = np.broadcast_arrays(part.nodes[:, :, None], cells.nodes[part.chosen, None])
                    np.add.at(
                        entries, graph.entries_at(*map(np.ravel, pairs)), np.repeat(rows, count, 0).ravel()
                    )
                yield Block(field, column, entries, -stabilization_weight(self.problem, flow.parameters))

    def _scalars(self, flow: Sample) -> list[tuple[str, int]]:
        return [*self.layout.scalars.items()] if self.is_active and not flow.has_given_wind else []

    def _block(self, name: str, flow: Sample, fixed: int, column: int) -> Block:
        """The term is linear in p and in c. Return its matrix for one of them, with the other `fixed`."""
        capacities, matrices = self.carried_capacities(name, flow), []
        for part in self.loose:
            leaks = np.einsum("cv,cvw->cw", flow.state[part.nodes, fixed], self._ties(part))
            if np.ndim(capacity := capacities[part.run]):
                leaks *= capacity[part.chosen].mean(axis=1, keepdims=True)
            matrices.append(np.repeat(leaks[:, None, :], leaks.shape[1], axis=1) / leaks.shape[1])
        weight = stabilization_weight(self.problem, flow.parameters)
        return Block(self.layout.scalars[name], column, self._summed(matrices), -weight)
