"""MUMPS: its options, and noticing on every rank that it has failed."""

from pgradiv.fem.graph import Graph
from pgradiv.runtime import crossovers
from pgradiv.runtime.errors import SolverError
from pgradiv.runtime.petsc import KSP, MPI, Comm, PETSc
from pgradiv.runtime.petsc_options import Options

_SHORT_OF_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_SHORT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)


class SingularError(SolverError):
    """MUMPS found no pivot."""


class WorkspaceError(SolverError):
    """Worth another try with more. `option` is the one that sets it."""

    def __init__(self, option: str) -> None:
        super().__init__("MUMPS is short of workspace even after several increases. Try --solver multigrid.")
        self.option = option


def set_up(ksp: KSP, comm: Comm) -> None:
    """Set up a solver. If it is MUMPS, check it: after a failure it can hand back garbage."""
    pc = ksp.getPC()
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        ksp.setUp()
        return
    try:
        ksp.setUp()
        pc.setUp()  # or else a matrix with new values would be factored in the solve, unchecked
    except PETSc.Error:
        if pc.getFactorMatrix().getMumpsInfog(1) >= 0:
            raise
    status = comm.allreduce(pc.getFactorMatrix().getMumpsInfog(1), MPI.MIN)
    if status in _SHORT_OF_WORKSPACE:
        raise WorkspaceError(f"{ksp.getOptionsPrefix() or ''}mat_mumps_icntl_14")
    if status in _SHORT_OF_MEMORY:
        raise SolverError("MUMPS ran out of memory. Use more nodes, a coarser mesh or --solver multigrid.")
    if status in _SINGULAR:
        raise SingularError(
            "the matrix is singular, so MUMPS cannot factor it. Check the conditions and the mesh."
        )
    if status < 0:
        raise SolverError(f"MUMPS failed, with INFOG(1) = {status}.")


def options(node_count: int, dim: int, block_size: int = 1) -> Options:
    """For a matrix with `block_size` rows at each node."""
    chosen: Options = {
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 4 if node_count > crossovers.PORD_FROM[dim] else 0,
        "mat_mumps_icntl_14": 30,  # spare workspace, in percent
    }
    if block_size > 1:
        chosen["mat_mumps_icntl_15"] = -block_size  # order nodes, not unknowns
    return chosen


def exact(graph: Graph, dim: int) -> Options:
    """For a solver of one scalar matrix."""
    return {"ksp_type": "preonly"} | options(graph.node_count, dim)
