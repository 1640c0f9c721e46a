"""Ending the whole job when one rank fails. It imports no MPI itself."""

import sys
import time
from types import TracebackType
from typing import Any

PATIENCE = 3  # seconds to wait for the other ranks to fail too


def world() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized() else None


def completes(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def all_arrive(comm: Any) -> bool:
    """Rank 0 waits least, so that it is the one to speak when several ranks fail and others do not."""
    return completes(comm.Ibarrier(), PATIENCE * (1 + comm.rank / comm.size))


def abort(comm: Any, status: int) -> None:
    """Abort after a pause, or the launcher might drop what the ranks have just printed."""
    sys.stdout.flush()
    time.sleep(PATIENCE / 3)
    comm.Abort(status)


def abort_on_uncaught_errors() -> None:
    """Abort all ranks, or one would wait in MPI_Finalize for the others, and they for it."""
    earlier, comm = sys.excepthook, world()

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        earlier(kind, error, trace)
        if world() is not None:
            abort(comm, 1)

    if comm is not None and comm.size > 1:
        sys.excepthook = hook
