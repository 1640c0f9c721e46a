"""Solving with a symmetric scalar matrix: a mass matrix or a Laplacian."""

import numpy as np

from pgradiv import petsc_options
from pgradiv.errors import SolverError
from pgradiv.fem import mumps
from pgradiv.fem.interpolation import between
from pgradiv.fem.space import Space
from pgradiv.petsc_options import Options
from pgradiv.runtime import Array, PETSc

MASS_SOLVER: Options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-11}
LARGEST_FACTORED = {2: 2_000_000, 3: 20_000}  # nodes, by dimension
_TWO_LEVELS_FROM = 50_000  # nodes of degree 2


class ScalarSystem:
    """A matrix and its solver. Where the options ask for two levels, the coarser one has degree 1."""

    def __init__(self, space: Space, entries: Array, prefix: str, ours: Options) -> None:
        self._matrix, self._ksp = space.assembler.scalar_matrix(entries), PETSc.KSP().create(space.comm)
        self._vectors, self._prefix, ksp = self._matrix.createVecs(), prefix, self._ksp
        self._options = petsc_options.prefixed(prefix, ours)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self._matrix)
        with petsc_options.defaults(self._options):
            ksp.setFromOptions()
            if "pc_mg_levels" in ours and ksp.getPC().getType() == "mg":
                prolongation = between(space.linear, space).assembled()
                ksp.getPC().setMGInterpolation(1, prolongation)
                prolongation.destroy()
            mumps.set_up(ksp, space.comm)

    def __call__(self, right_sides: Array) -> Array:
        """For a vector, or for each column."""
        (solution, right), result = self._vectors, np.empty_like(right_sides)
        with petsc_options.defaults(self._options):  # subdomains' solvers read theirs on first use
            for values, solved in zip(np.atleast_2d(right_sides.T), np.atleast_2d(result.T)):
                right.array_w[:] = values
                self._ksp.solve(right, solution)
                if self._ksp.getConvergedReason() < 0 and np.isfinite(right.norm()):
                    raise SolverError(f"the solver with the prefix {self._prefix} did not converge.")
                solved[:] = solution.array_r
        return result

    def destroy(self) -> None:
        for part in (self._ksp, *self._vectors, self._matrix):
            part.destroy()


def solve_scalar(space: Space, entries: Array, right_sides: Array, prefix: str, ours: Options) -> Array:
    system = ScalarSystem(space, entries, prefix, ours)
    result = system(right_sides)
    system.destroy()
    return result


def solve_poisson(
    space: Space, load: Array, is_given: Array, given: Array, prefix: str, rtol: float = 1e-9
) -> Array:
    """(∇φ, ∇v) = load, with φ given under a mask. All three are local arrays, and φ is an owned one."""
    graph, laplacian, owned = space.graph, space.matrices.laplacian, slice(space.owned_count)
    right_side = space.halo.reduce(load - graph.local_matrix(laplacian) @ given)
    right_side[is_given[owned]] = 0
    # As large as the other entries, in any units.
    entries = graph.with_identity(laplacian, is_given, space.node_spacing ** (space.dim - 2))
    return (
        given[owned]
        + solve_scalar(space, entries, right_side[:, None], prefix, _poisson_solver(space, rtol))[:, 0]
    )


def _poisson_solver(space: Space, rtol: float) -> Options:
    if space.degree == 2 and space.node_count > _TWO_LEVELS_FROM:
        # Incomplete factors smooth along thin cells too.
        smoother: Options = {
            "ksp_type": "richardson",
            "ksp_max_it": 1,
            "pc_type": "bjacobi",
            "sub_pc_type": "icc",
        }
        return {
            **{
                "ksp_type": "gmres",
                "ksp_rtol": rtol,
                "pc_type": "mg",
                "pc_mg_levels": 2,
                "pc_mg_galerkin": "both",
            },
            **petsc_options.prefixed("mg_levels_", smoother),
            **petsc_options.prefixed(
                "mg_coarse_", _poisson_solver(space.linear, rtol) | {"ksp_type": "preonly"}
            ),
        }
    if space.node_count > LARGEST_FACTORED[space.dim]:
        return {"ksp_type": "cg", "ksp_rtol": rtol, "pc_type": "gamg"}
    factors = mumps.options(space.node_count, space.dim)
    return factors | {"ksp_type": "preonly", "pc_type": "cholesky", "mat_mumps_icntl_7": 0}
