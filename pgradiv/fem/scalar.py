"""Solving with a scalar matrix, such as a mass matrix or a Laplacian."""

import numpy as np

from pgradiv.fem import mumps
from pgradiv.fem.assembler import Assembler
from pgradiv.fem.graph import Entries
from pgradiv.fem.interpolation import between
from pgradiv.fem.space import Space
from pgradiv.runtime import crossovers, petsc_options
from pgradiv.runtime.errors import SolverError
from pgradiv.runtime.petsc import Array, Mat, PETSc
from pgradiv.runtime.petsc_options import Options

MASS_SOLVER: Options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-11}


class ScalarSolver:
    """A KSP with the matrix that it solves. `ours` are its options, without the prefix."""

    def __init__(self, assembler: Assembler, prefix: str, ours: Options) -> None:
        self._assembler, self._options = assembler, petsc_options.prefixed(prefix, ours)
        self.ksp, self._matrix = PETSc.KSP().create(assembler.graph.comm), None
        self.ksp.setOptionsPrefix(prefix)
        with petsc_options.defaults(self._options):
            self.ksp.setFromOptions()

    def set_up(self, matrix: Array | Entries | Mat, keeps_factors: bool = False) -> "ScalarSolver":
        """For entries of the assembler's graph, of one field or several, or for a matrix of the caller's."""
        matrix = {(0, 0): matrix} if isinstance(matrix, np.ndarray) else matrix
        if not isinstance(matrix, dict):
            self.ksp.reset()
        else:
            fields = range(1 + max(max(key) for key in matrix))
            if self._matrix is None and len(fields) == 1:
                matrix = self._matrix = self._assembler.matrix(matrix)
            else:  # a matrix that is made from whole arrays does not take blocks later
                self._matrix = self._matrix or self._assembler.create(len(fields), len(fields))
                matrix = self._assembler.fill(self._matrix, matrix, fields, fields)
        self.ksp.setOperators(matrix)
        self.ksp.getPC().setReusePreconditioner(keeps_factors)
        with petsc_options.defaults(self._options):
            mumps.set_up(self.ksp, self._assembler.graph.comm)
        return self

    def __call__(self, right_sides: Array) -> Array:
        """For nodal values, or for each column of them."""
        columns = [self.solve_together(values) for values in np.atleast_2d(right_sides.T)]
        return np.transpose(columns).reshape(right_sides.shape)

    def solve_together(self, right_side: Array) -> Array:
        """For nodal values with a column for each of the matrix's fields."""
        solution, right = self.ksp.getOperators()[0].createVecs()
        right.array_w[:] = right_side[self._assembler.order].ravel()
        with petsc_options.defaults(self._options):  # subdomains' solvers read theirs on first use
            self.ksp.solve(right, solution)
        has_failed = self.ksp.getConvergedReason() < 0 and np.isfinite(right.norm())
        result = solution.array_r.reshape(right_side.shape)[self._assembler.place]
        solution.destroy()
        right.destroy()
        if has_failed:
            raise SolverError(f"the solver with the prefix {self.ksp.getOptionsPrefix()} did not converge.")
        return result

    def once(self, entries: Array, right_sides: Array) -> Array:
        result = self.set_up(entries)(right_sides)
        self.destroy()
        return result

    def destroy(self) -> None:
        for part in filter(None, (self.ksp, self._matrix)):
            part.destroy()


def solve_poisson(
    space: Space, load: Array, is_given: Array, given: Array, prefix: str, rtol: float = 1e-9
) -> Array:
    """(∇φ, ∇v) = load, with φ given under a mask. All three are local arrays, and φ is an owned one."""
    graph, laplacian, owned = space.graph, space.matrices.laplacian, slice(space.owned_count)
    right_side = space.halo.reduce(load - graph.local_matrix(laplacian) @ given)
    right_side[is_given[owned]] = 0
    # As large as the other entries, in any units.
    entries = graph.with_identity(laplacian, is_given, space.node_spacing ** (space.dim - 2))
    solver = ScalarSolver(space.assembler, prefix, options := _poisson_solver(space, rtol))
    if "pc_mg_levels" in options and solver.ksp.getPC().getType() == "mg":
        prolongation = between(space.linear, space).assembled()
        solver.ksp.getPC().setMGInterpolation(1, prolongation)
        prolongation.destroy()
    return given[owned] + solver.once(entries, right_side)


def _poisson_solver(space: Space, rtol: float) -> Options:
    if space.degree == 2 and space.node_count > crossovers.TWO_LEVEL_LAPLACIAN_FROM[space.dim]:
        # Incomplete factors smooth along thin cells too.
        smoother = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "bjacobi", "sub_pc_type": "icc"}
        coarse = _poisson_solver(space.linear, rtol) | {"ksp_type": "preonly"}
        ours = {
            "ksp_type": "gmres",
            "ksp_rtol": rtol,
            "pc_type": "mg",
            "pc_mg_levels": 2,
            "pc_mg_galerkin": "both",
        }
        return (
            ours
            | petsc_options.prefixed("mg_levels_", smoother)
            | petsc_options.prefixed("mg_coarse_", coarse)
        )
    if space.node_count > crossovers.FACTORED_LAPLACIAN[space.dim]:
        return {"ksp_type": "cg", "ksp_rtol": rtol, "pc_type": "gamg"}
    return mumps.exact(space.graph, space.dim) | {"pc_type": "cholesky", "mat_mumps_icntl_7": 0}
