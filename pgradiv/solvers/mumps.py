"""Noticing on every rank that MUMPS has failed."""

from pgradiv.errors import SolverError
from pgradiv.fem.space import Space
from pgradiv.runtime import KSP, MPI, Comm, PETSc
from pgradiv.solvers import options

_SHORT_OF_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_SHORT_OF_MEMORY = (-5, -7, -13, -19)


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
    except PETSc.Error:
        if pc.getFactorMatrix().getMumpsInfog(1) >= 0:
            raise
    status = comm.allreduce(pc.getFactorMatrix().getMumpsInfog(1), MPI.MIN)
    if status in _SHORT_OF_WORKSPACE:
        raise WorkspaceError(f"{ksp.getOptionsPrefix() or ''}mat_mumps_icntl_14")
    if status in _SHORT_OF_MEMORY:
        raise SolverError("MUMPS ran out of memory. Use more nodes, a coarser mesh or --solver multigrid.")


def factorization(space: Space, prefix: str) -> KSP:
    """An exact solver for a scalar matrix."""
    ksp = PETSc.KSP().create(space.comm)
    ksp.setOptionsPrefix(prefix)
    with options.defaults(options.prefixed(prefix, {"ksp_type": "preonly"} | options.mumps(space))):
        ksp.setFromOptions()
    return ksp
