"""The light preconditioner of a time step: multigrid in single precision, smoothed by K's incomplete factors.

Those factors suit a step with its inertia, and most steady flows in 3D, but no steady flow in 2D. The coarser
levels are Galerkin products: degree 1 below degree 2, and then aggregates. A small system has only the
coarsest level, which is factored completely.
"""

from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.cells import Cells
from pgradiv.fem.element import element
from pgradiv.mesh.shapes import HEXAHEDRON, QUAD
from pgradiv.runtime.layout import fields_in
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import ROUNDING, Array
from pgradiv.runtime.timing import phase
from pgradiv.solvers.kernels.blocks import eliminate_constraints, floats, required_kernels
from pgradiv.solvers.kernels.factors import IncompleteLU, complete_factors
from pgradiv.solvers.kernels.transfer import Transfer, galerkin_levels
from pgradiv.solvers.levels import damping_of, pinned_nodes
from pgradiv.solvers.low_rank import LowRank
from pgradiv.solvers.scaling import scales_for

_FILL = 1  # the level of the incomplete factors. Without any fill they fail at long steps.
# By degree: the velocity's diagonal blocks grow by this share, or grad-div makes the factors unstable.
_SHIFTS = {1: 0.02, 2: 0.04}
_SHIFT_GROWTH, _MAX_FAILURES = 3, 2  # they grow so much after each failure
_PRESSURE_SHIFT = 1e-5  # after a failure, the pressure's diagonal grows by this share too
# In a cell of degree 2 with two sides on the boundary, a linear pressure may lie on given nodes alone. Its
# pivot would be a rounding error, so complete factors get this share of the local Schur complement there.
# Quads and hexahedra need none, as they have a free node in the middle.
_CORNER_STABILIZATION = 1e-3
# Degree 2's stabilization is 0 for linear pressures. These shares of the local Schur complement replace it.
_COMPRESSIBILITY = 0.04  # on the diagonal of its incomplete factors
_COARSE_STABILIZATION = 0.1  # between the nodes of degree 1 below it
# Between nodes a distance d apart, that Schur complement is taken as at most this over σd². Otherwise a flat
# cell's thickness would set it along the cell's length too, and the pressure there would hardly be corrected.
_MAX_SCHUR_AT_DISTANCE = 15
_CONSTRAINED = 1e-3  # a constrained row's diagonal over a free one's. More would be a penalty when coarsened.


class LightPreconditioner:
    """For all the fields of the equations, or for one scalar in a known flow."""

    @phase("preconditioner")
    def __init__(self, equations: Equations, part: slice, depth: int) -> None:
        space, self._equations, self._part = equations.space, equations, part
        self._size = len(fields_in(part))
        code = required_kernels(space.comm, self._size)
        self._code, self._failures = code, 0
        self._is_for_flow = part == equations.layout.everything
        self._transfers = [Transfer(coarsening, code) for coarsening in galerkin_levels(space, depth)]
        self.is_exact = not self._transfers
        self._graphs = [space.graph, *(transfer.graph for transfer in self._transfers)]
        self._blocks = [floats(len(graph.columns), self._size, self._size) for graph in self._graphs]
        self._starts = [graph.starts.astype(np.int64) for graph in self._graphs]
        self._smoothers = [IncompleteLU(graph, self._size, code, _FILL) for graph in self._graphs[:-1]]
        self._coarsest = complete_factors(self._graphs[-1], self._size, space.dim, code)

    def make_safer(self) -> bool:
        """From the next renewal on. Returns whether there was a way left."""
        if not self._is_for_flow or self._failures == _MAX_FAILURES:
            return False
        self._failures += 1
        return True

    @phase("preconditioner")
    def renew(self, flow: Flow) -> None:
        """Raises SolverError if the factors break down."""
        equations, blocks, layout = self._equations, self._blocks, self._equations.layout
        diagonal = self._linearise(flow)
        growth, additions = np.ones((self._size, self._size)), np.zeros_like(diagonal)
        if self._is_for_flow:
            growth[layout.velocity, layout.velocity] += (
                _SHIFTS[equations.space.degree] * _SHIFT_GROWTH**self._failures
            )
            owned = slice(equations.space.owned_count)
            additions[owned, layout.velocity] = damping_of(equations, flow)[:, None] / self._unit
            weights = self._schur_weights(diagonal[:, 0])
            schur = weights * self._diagonals[:, 0]
            additions[:, layout.pressure] = -_COMPRESSIBILITY * schur * (equations.space.degree == 2)
        for level, transfer in enumerate(self._transfers):
            self._smoothers[level].factor(blocks[level], growth, additions)
            transfer.galerkin(self._starts[level], blocks[level], self._starts[level + 1], blocks[level + 1])
            additions = transfer.coarser_damping(additions.clip(min=0), equations.dim)
            if level == 0 and equations.space.degree == 2 and self._is_for_flow:
                self._stabilize_degree_1(weights, flow.parameters.mass_shift)
        if self._is_for_flow and equations.is_closed.any():
            size = global_sum(equations.comm, schur[owned].sum()) / equations.space.node_count
            blocks[-1][:, layout.pressure, layout.pressure] -= size * self._pin
        if self._is_for_flow and self.is_exact and equations.space.degree == 2:
            roots, graph = np.sqrt(_CORNER_STABILIZATION * weights), self._graphs[0]
            corners = roots[graph.rows] * self._in_corners * roots[graph.columns]
            blocks[0][:, layout.pressure, layout.pressure] -= corners
        if self._failures:
            blocks[-1][self._graphs[-1].diagonal, layout.pressure, layout.pressure] *= 1 + _PRESSURE_SHIFT
        self._coarsest.factor(blocks[-1])

    @phase("krylov")
    def __call__(self, residual: Array) -> Array:
        owned = self._graphs[0].owned_count
        share = floats(self._graphs[0].size, self._size)
        share[:owned] = residual * self._row_scales
        return self._cycle(0, share)[:owned] * self._field_scales

    def low_rank(self, flow: Flow) -> LowRank:
        """The correction for the part of K that it lacks."""
        pairs = self._equations.low_rank(flow) if self._is_for_flow else []
        return LowRank(self._equations.comm, pairs).prepare(self)

    def destroy(self) -> None:
        self._coarsest.destroy()

    def _cycle(self, level: int, share: Array) -> Array:
        """From this rank's share of a residual, which it overwrites, to a correction on its local nodes."""
        if level == len(self._transfers):
            return self._coarsest.solve(share)
        transfer = self._transfers[level]
        correction = transfer.prolonged(self._cycle(level + 1, transfer.restricted(share)))
        self._subtract_product(level, correction, share)
        correction += self._smoothers[level].solve(share)
        return correction

    def _subtract_product(self, level: int, local: Array, share: Array) -> None:
        graph = self._graphs[level]
        matrix = (graph.size, self._starts[level], graph.columns, self._blocks[level])
        self._code.call("subtract_product", *matrix, local, share)

    def _linearise(self, flow: Flow) -> Array:
        """Fills the finest level, and returns the size of its diagonal by local node and field."""
        equations, space, blocks = self._equations, self._equations.space, self._blocks[0]
        # With no units left, the numbers stay within single precision's range.
        speed = equations.problem.speed
        self._unit = speed * space.node_section
        rows, fields = (scales[self._part] for scales in scales_for(equations, flow))
        self._row_scales, self._field_scales = rows / (self._unit * speed), fields * speed
        blocks[:] = 0
        equations.add_jacobian(flow, self._part, np.outer(self._field_scales, self._row_scales), blocks)
        diagonal = np.abs(
            space.halo.combine(np.einsum("naa->na", blocks[space.graph.diagonal]).astype(float))
        )
        if self._is_for_flow:  # the same in every direction, as a slip wall may have any
            diagonal[:, equations.layout.velocity] = diagonal[:, equations.layout.velocity].mean(
                1, keepdims=True
            )
        eliminate_constraints(equations, self._code, blocks, self._part, _CONSTRAINED * diagonal)
        return diagonal

    def _schur_weights(self, momentum: Array) -> Array:
        """About 1/(ν + γ + σh²). For the shortest waves, the Schur complement is the mass times these."""
        divergence_scale = self._row_scales[self._equations.layout.pressure] * self._field_scales[0]
        return divergence_scale**2 * self._diagonals[:, 1] / momentum

    def _stabilize_degree_1(self, weights: Array, sigma: float) -> None:
        """It must shrink with the Schur complement at short steps, or the level would correct no pressure."""
        transfer, pressure = self._transfers[0], self._equations.layout.pressure
        graph, roots = transfer.graph, np.sqrt(transfer.mean(weights[:, None])[:, 0])
        unit = self._row_scales[pressure] ** 2 * self._field_scales[0] / self._row_scales[0]
        most = _MAX_SCHUR_AT_DISTANCE * unit / np.maximum(sigma * self._squared_distances, 1e-200)
        schur = np.minimum(roots[graph.rows] * roots[graph.columns], most)
        entries = _COARSE_STABILIZATION * self._linear_mass * schur
        entries[graph.diagonal] -= np.bincount(graph.rows, entries, graph.size)
        self._blocks[1][:, pressure, pressure] += entries

    @cached_property
    def _diagonals(self) -> Array:
        """(local node, 2): of the mass matrix and of the Laplacian."""
        space = self._equations.space
        return space.halo.combine(space.matrices.diagonals)

    @cached_property
    def _in_corners(self) -> Array:
        """(p − p̄, q − q̄) in those cells with two sides on the boundary, where p̄ is a cell's mean."""
        space = self._equations.space
        graph, facets, entries = space.graph, space.mesh.facets, np.zeros(len(space.graph.columns))
        for index, (block, nodes) in enumerate(zip(space.mesh.blocks, space.cell_nodes)):
            chosen = np.flatnonzero(np.bincount(facets.cell[facets.block == index]) > 1)
            if block.shape not in (QUAD, HEXAHEDRON) and len(chosen):
                tables = element(block.shape, 2, 2)
                cells = Cells(tables, nodes[chosen], block.geometry(2)[chosen])
                means = cells.against_basis(1.0) / np.sqrt(cells.dx.sum(axis=1, keepdims=True))
                matrices = cells.mass() - (means[:, :, None] * means[:, None]).reshape(len(chosen), -1)
                entries += graph.sum_cells([matrices], graph.entries_of(cells.nodes))
        return entries

    @cached_property
    def _linear_mass(self) -> Array:
        return np.abs(self._transfers[0].coarsening.galerkin(self._equations.space.matrices.mass))

    @cached_property
    def _squared_distances(self) -> Array:
        """Between the two nodes of each entry of degree 1."""
        space, graph = self._equations.space, self._transfers[0].graph
        is_same_node = self._transfers[0].coarsening.weights > 1 - ROUNDING
        points = is_same_node.T @ space.coordinates
        return ((points[graph.rows] - points[graph.columns]) ** 2).sum(axis=1)

    @cached_property
    def _pin(self) -> Array:
        """On the coarsest level: what fixes the pressure of an enclosed flow at one of the finest nodes."""
        graph = self._graphs[0]
        entries = np.zeros(len(graph.columns))
        entries[graph.diagonal[pinned_nodes(self._equations)]] = 1
        for transfer in self._transfers:
            entries = transfer.coarsening.galerkin(entries)
        return entries
