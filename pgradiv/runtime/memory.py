"""How much memory there is, a run will need, and a run took."""

import gc
import math
import os
import resource
import sys
from pathlib import Path

from pgradiv.runtime.errors import InputError
from pgradiv.runtime.petsc import MPI, Comm, PETSc

# Bytes an unknown, by dimension and degree, fitted to measured peaks: without any factors; with
# multigrid's levels and incomplete factors; and with those in single precision, which takes least.
_BASE = {(2, 1): 1800, (2, 2): 2700, (3, 1): 4500, (3, 2): 7000}
_SMOOTHED = {(2, 1): 2700, (2, 2): 4000, (3, 1): 6000, (3, 2): 8000}
_COMPILED = {(2, 1): 1400, (2, 2): 2000, (3, 1): 2600, (3, 2): 3200}

_OVERESTIMATE = 1.5  # the estimates are rough, so only a run that needs this much more is refused


def matrix_bytes(unknowns: int, dim: int, degree: int, is_smoothed: bool, is_compiled: bool = False) -> float:
    return (_BASE if not is_smoothed else _COMPILED if is_compiled else _SMOOTHED)[dim, degree] * unknowns


def factor_bytes(unknowns: int, dim: int) -> float:
    """Estimate the bytes of the factors of all of K.

    Nested dissection fills n log n entries in 2D and n^(4/3) in 3D.
    """
    return (130 * math.log2(unknowns + 1) if dim == 2 else 700 * unknowns ** (1 / 3)) * unknowns


def available_bytes(comm: Comm) -> float:
    """Sum the free memory over all of the job's nodes."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = _node_bytes() / node.size
    node.Free()
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]  # a scheduler may set one for each process
    return comm.allreduce(share if limit == resource.RLIM_INFINITY else min(share, limit), MPI.SUM)


def require_memory(comm: Comm, needed: float, unknowns: int, degree: int) -> None:
    available = available_bytes(comm)
    if needed > _OVERESTIMATE * available:
        raise InputError(
            f"{unknowns:,} unknowns need about {needed / 1e9:,.0f} GB of memory, and the job has "
            f"{available / 1e9:,.1f} GB. Use {'degree 1, ' * (degree == 2)}a coarser mesh, "
            "more nodes, or multigrid, which needs least."
        )


def require_least_memory(comm: Comm, unknowns: int, dim: int, degree: int) -> None:
    """Refuse a mesh that no solver could hold, before it is made."""
    require_memory(comm, _COMPILED[dim, degree] * unknowns, unknowns, degree)


def most_unknowns(comm: Comm, dim: int, degree: int) -> float:
    """Return the size beyond which no solver could hold a mesh."""
    return _OVERESTIMATE * available_bytes(comm) / _COMPILED[dim, degree]


def release_memory(comm: Comm) -> None:
    """Free the memory of meshes that are no longer used.

    They refer to their spaces and those to them, so Python waits.
    """
    gc.collect()
    PETSc.garbage_cleanup(comm)


def peak_megabytes(comm: Comm) -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6, MPI.SUM)


def _node_bytes() -> float:
    """Return the physical memory, or less where Slurm or a control group says so."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for variable, count in (
        ("SLURM_MEM_PER_NODE", "1"),
        ("SLURM_MEM_PER_CPU", os.environ.get("SLURM_CPUS_ON_NODE", "")),
    ):
        megabytes = os.environ.get(variable, "")
        if megabytes.isdigit() and count.isdigit() and int(megabytes) * int(count):  # 0 stands for all of it
            limits.append(int(megabytes) * int(count) * 2**20)
    try:
        groups = [line.split(":", 2)[2] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        groups = []
    for group in map(Path, set(groups)):
        for folder in (group, *group.parents):
            for file in (
                f"/sys/fs/cgroup{folder}/memory.max",
                f"/sys/fs/cgroup/memory{folder}/memory.limit_in_bytes",
            ):
                if os.access(file, os.R_OK) and (text := Path(file).read_text().strip()).isdigit():
                    limits.append(int(text))
    return min(limits)
