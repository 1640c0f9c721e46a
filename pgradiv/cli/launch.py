"""The job as a whole: whether it was launched as one, and ending it as one."""

import os
import sys
import time
import traceback
from enum import IntEnum

from pgradiv.runtime import failure
from pgradiv.runtime.errors import InputError, SolverError

_BAD_PETSC_OPTION = (56, 62, 63, 75, 86)  # PETSc's codes for unsupported, wrong and unknown arguments


class Status(IntEnum):
    SUCCESS = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    STOPPED = 4


def launched_rank() -> int:
    """The rank that the launcher gave this process. Known before MPI starts."""
    return _from_environment("OMPI_COMM_WORLD_RANK", "PMI_RANK", fallback="SLURM_PROCID")


def check_launcher() -> None:
    from mpi4py import MPI

    launched = _from_environment("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", fallback="SLURM_STEP_NUM_TASKS")
    if launched > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {launched} processes, but each believes that it is rank 0 of 1: "
            "the launcher "
            f"belongs to another MPI than petsc4py's ({MPI.get_vendor()[0]}). Use that MPI's own mpiexec, or "
            "srun with the right --mpi."
        )


def report_failure(error: BaseException) -> Status:
    """Print one message. If the other ranks are still at work, end them."""
    status, message = _explain(error)
    world = failure.world()
    if world is None or world.size == 1:
        if launched_rank() == 0:
            _print(message)
        else:
            time.sleep(failure.PATIENCE)  # the launcher would end rank 0 before it has spoken
    elif failure.all_arrive(world):
        if world.rank == 0:
            _print(message)
        world.Barrier()
    else:
        _print(f"{message} (on rank {world.rank})")
        failure.abort(world, int(status))
    return status


def _explain(error: BaseException) -> tuple[Status, str]:
    petsc = sys.modules.get("petsc4py.PETSc")
    while petsc is not None and isinstance(error, petsc.Error) and error.__cause__ is not None:
        error = error.__cause__  # raised in one of our callbacks
    if isinstance(error, InputError):
        return Status.BAD_INPUT, str(error)
    if isinstance(error, SolverError | OSError):
        return Status.FAILED, str(error)
    if isinstance(error, KeyboardInterrupt):
        return Status.FAILED, "interrupted."
    if isinstance(error, MemoryError):
        return Status.FAILED, "out of memory. Use a coarser mesh, more nodes or --solver multigrid."
    if petsc is not None and isinstance(error, petsc.Error):
        lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:] if "() at " not in line]
        message = f"PETSc failed with code {error.ierr}: {' '.join(lines).strip().rstrip('.')}."
        if error.ierr in _BAD_PETSC_OPTION and len(petsc.Options().getAll()) > 1:
            return Status.BAD_INPUT, f"{message} Check the single-dash options."
        return Status.FAILED, message
    return Status.FAILED, "this is a bug in pgradiv.\n" + "".join(traceback.format_exception(error)).rstrip()


def _print(message: str) -> None:
    print(f"pgradiv: error: {message}", file=sys.stderr, flush=True)


def _from_environment(*names: str, fallback: str) -> int:
    """Slurm's variable counts only without mpiexec's, which inherits it from the batch job."""
    values = [os.environ[name] for name in names if name in os.environ] or [os.environ.get(fallback, "")]
    return max(int(value) if value.isdigit() else 0 for value in values)
