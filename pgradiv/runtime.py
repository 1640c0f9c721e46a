"""MPI and PETSc, initialised, and the type names used everywhere."""

import importlib
from typing import Any, TypeAlias

from numpy.typing import NDArray

from pgradiv.startup import load_petsc

PETSc: Any = load_petsc()
MPI: Any = importlib.import_module("mpi4py.MPI")

Array: TypeAlias = NDArray[Any]
Comm: TypeAlias = Any  # mpi4py's
Mat: TypeAlias = Any
Vec: TypeAlias = Any
KSP: TypeAlias = Any
PC: TypeAlias = Any


def as_mpi_comm(comm: Comm | None) -> Comm:
    """An mpi4py communicator from mpi4py's, petsc4py's or None (all ranks)."""
    if comm is None:
        return MPI.COMM_WORLD
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
