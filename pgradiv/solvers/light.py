"""The light preconditioner of a time step: multigrid in single precision, smoothed by K's incomplete factors.

Those factors suit a step with its inertia, and most steady flows in 3D, but no steady flow in 2D. The coarser
levels are Galerkin products: degree 1 below degree 2, and then aggregates. A small system has only the
coarsest level, which is factored completely.
"""

from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.jacobian import Remote
from pgradiv.equations.system import Equations
from pgradiv.fem.cells import Cells
from pgradiv.fem.element import element
from pgradiv.mesh.shapes import HEXAHEDRON, QUAD
from pgradiv.runtime import petsc_options
from pgradiv.runtime.layout import fields_in
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import KSP, ROUNDING, Array, PETSc
from pgradiv.runtime.timing import phase
from pgradiv.solvers import presets
from pgradiv.solvers.kernels.blocks import eliminate_constraints
from pgradiv.solvers.kernels.matrix import BlockMatrix
from pgradiv.solvers.kernels.transfer import Transfer, galerkin_levels
from pgradiv.solvers.levels import damping_of, pinned_nodes
from pgradiv.solvers.low_rank import LowRank
from pgradiv.solvers.multigrid import compose, level_count
from pgradiv.solvers.operators import factor
from pgradiv.solvers.scaling import scales_for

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
_MOST_ITERATIONS = 100  # of a Krylov solve with it
_CONSTRAINED = 1e-3  # a constrained row's diagonal over a free one's. More would be a penalty when coarsened.


class LightPreconditioner:
    """It serves all the fields of the equations, or one scalar in a known flow."""

    @phase("preconditioner")
    def __init__(self, equations: Equations, part: slice, depth: int, prefix: str = "") -> None:
        space, self._equations, self._part = equations.space, equations, part
        self._size, self._failures = len(fields_in(part)), 0
        self._is_for_flow = part == equations.layout.everything
        self._matrices, self._transfers = [BlockMatrix(space.graph, space.dim, self._size)], list[Transfer]()
        for coarsening in galerkin_levels(space, depth):
            self._transfers.append(Transfer(coarsening, self._matrices[-1]))
            self._matrices.append(self._transfers[-1].coarse)
        self.is_exact, finest = not self._transfers, self._matrices[0].mat
        self._options = petsc_options.prefixed(prefix, presets.light(len(self._transfers)))
        self._ksp, self._vectors = PETSc.KSP().create(space.comm), finest.createVecs()
        self._krylov: KSP = None
        self._ksp.setOptionsPrefix(prefix or None)
        self._ksp.setOperators(finest)
        with petsc_options.defaults(self._options, level_count(self._options)):
            self._ksp.setFromOptions()
            matrices = [matrix.mat for matrix in self._matrices]
            self._solvers = (
                [self._ksp] if self.is_exact else compose(self._ksp.getPC(), matrices, self._transfers)
            )

    def make_safer(self) -> bool:
        """Raise the diagonals from the next renewal on. Returns whether there was a way left."""
        if not self._is_for_flow or self._failures == _MAX_FAILURES:
            return False
        self._failures += 1
        return True

    @phase("preconditioner")
    def renew(self, flow: Flow) -> None:
        """Raise SolverError if the factors break down."""
        equations, layout, coarsest = self._equations, self._equations.layout, self._matrices[-1]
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
            self._matrices[level].growth, self._matrices[level].damping = growth, additions
            transfer.fill_coarse()
            additions = transfer.coarser_damping(additions.clip(min=0))
            if level == 0 and equations.space.degree == 2 and self._is_for_flow:
                self._stabilize_degree_1(weights, flow.parameters.mass_shift)
        pressures = coarsest.blocks[:, -1, -1]
        if self._is_for_flow and equations.is_closed.any():
            size = global_sum(equations.comm, schur[owned].sum()) / equations.space.node_count
            pressures -= size * self._pin
        if self._is_for_flow and self.is_exact and equations.space.degree == 2:
            roots, graph = np.sqrt(_CORNER_STABILIZATION * weights), coarsest.graph
            pressures -= roots[graph.rows] * self._in_corners * roots[graph.columns]
        if self._failures:
            pressures[coarsest.graph.diagonal] *= 1 + _PRESSURE_SHIFT
        with petsc_options.defaults(self._options, level_count(self._options)):
            for matrix in self._matrices:
                matrix.mat.assemble()
            for solver in (self._ksp, *self._solvers):
                factor(solver)

    @phase("krylov")
    def __call__(self, residual: Array) -> Array:
        correction, right_side = self._vectors
        np.multiply(residual, self._row_scales, out=right_side.array_w.reshape(residual.shape))
        self._ksp.solve(right_side, correction)
        return correction.array_r.reshape(residual.shape) * self._field_scales

    @phase("krylov")
    def solve(self, right_side: Array, rtol: float) -> tuple[Array, int, float, bool]:
        """Solve with the matrix that it was made from, by FGMRES.

        Return the solution, the iterations, the residual's reduction, and whether that suffices.
        """
        if self._krylov is None:
            self._krylov = PETSc.KSP().create(self._equations.comm)
            self._krylov.setType("fgmres")
            self._krylov.setGMRESRestart(_MOST_ITERATIONS // 2)
            self._krylov.setPC(self._ksp.getPC())
        ksp, (solution, right) = self._krylov, self._vectors
        np.multiply(right_side, self._row_scales, out=right.array_w.reshape(right_side.shape))
        ksp.setTolerances(rtol=rtol, atol=0, max_it=_MOST_ITERATIONS)
        ksp.solve(right, solution)
        state = solution.array_r.reshape(right_side.shape) * self._field_scales
        reduction = ksp.getResidualNorm() / (right.norm() or 1)
        return state, ksp.getIterationNumber(), reduction, ksp.getConvergedReason() > 0

    def multiply(self, state: Array) -> Array:
        product, given = self._vectors
        np.divide(state, self._field_scales, out=given.array_w.reshape(state.shape))
        self._matrices[0].mat.mult(given, product)
        return product.array_r.reshape(state.shape) / self._row_scales

    def low_rank(self, flow: Flow) -> LowRank:
        """Return the correction for the part of K that it lacks."""
        pairs = Remote(self._equations, flow).pairs if self._is_for_flow else []
        return LowRank(self._equations.comm, pairs).prepare(self)

    def destroy(self) -> None:
        if self._krylov is not None:
            self._krylov.destroy()
        for part in (*self._solvers, self._ksp, *self._vectors, *(matrix.mat for matrix in self._matrices)):
            part.destroy()

    def _linearise(self, flow: Flow) -> Array:
        """Fill the finest level, and returns the size of its diagonal by local node and field."""
        equations, space, blocks = self._equations, self._equations.space, self._matrices[0].blocks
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
        eliminate_constraints(equations, self._matrices[0].code, blocks, self._part, _CONSTRAINED * diagonal)
        return diagonal

    def _schur_weights(self, momentum: Array) -> Array:
        """Return about 1/(ν + γ + σh²).

        For the shortest waves, the Schur complement is the mass times these.
        """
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
        transfer.coarse.blocks[:, pressure, pressure] += entries

    @cached_property
    def _diagonals(self) -> Array:
        """Return the diagonals of the mass matrix and of the Laplacian, as (local node, 2)."""
        space = self._equations.space
        return space.halo.combine(space.matrices.diagonals)

    @cached_property
    def _in_corners(self) -> Array:
        """Return (p − p̄, q − q̄) in the cells with two sides on the boundary. p̄ is a cell's mean."""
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
        """Measure between the two nodes of each entry of degree 1."""
        space, graph = self._equations.space, self._transfers[0].graph
        is_same_node = self._transfers[0].coarsening.weights > 1 - ROUNDING
        points = is_same_node.T @ space.coordinates
        return ((points[graph.rows] - points[graph.columns]) ** 2).sum(axis=1)

    @cached_property
    def _pin(self) -> Array:
        """Return the coarsest level's entries that fix an enclosed flow's pressure at a finest node."""
        graph = self._matrices[0].graph
        entries = np.zeros(len(graph.columns))
        entries[graph.diagonal[pinned_nodes(self._equations)]] = 1
        for transfer in self._transfers:
            entries = transfer.coarsening.galerkin(entries)
        return entries
