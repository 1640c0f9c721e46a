"""MPI and PETSc, initialised, and the type names used everywhere."""

import importlib
from typing import Any, TypeAlias

from pgradiv.runtime.arrays import Array as Array
from pgradiv.runtime.failure import abort_on_uncaught_errors
from pgradiv.runtime.startup import load_petsc
from pgradiv.runtime.timing import events

PETSc: Any = load_petsc()
MPI: Any = importlib.import_module("mpi4py.MPI")

abort_on_uncaught_errors()
events.update({name: PETSc.Log.Event(f"pgradiv_{name}") for name in events})

Comm: TypeAlias = Any  # mpi4py's
Mat: TypeAlias = Any
Vec: TypeAlias = Any
KSP: TypeAlias = Any
PC: TypeAlias = Any

ROUNDING = 1e-9  # numbers that differ by less, relatively, count as equal

_IS_HELD = MPI.Comm.Create_keyval()
_held: list[Any] = []


def hold_for_petsc(comm: Comm) -> None:
    """Keep PETSc's own copy of a communicator for good.

    PETSc drops it with the last object on it, and copies it again, collectively, for the next. Python
    frees objects at different times on different ranks, which would then hang.
    """
    if comm.Get_attr(_IS_HELD) is None:
        _held.append(PETSc.Comm(comm).duplicate())
        comm.Set_attr(_IS_HELD, True)


def as_mpi_comm(comm: Comm | None) -> Comm:
    """Return an mpi4py communicator from mpi4py's, petsc4py's or None (all ranks)."""
    if comm is None:
        return MPI.COMM_WORLD
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
