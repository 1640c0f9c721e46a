"""Moving NumPy arrays between ranks, and failing on all ranks at once."""

import math
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

from pgradiv.runtime.errors import InputError
from pgradiv.runtime.failure import PATIENCE, completes
from pgradiv.runtime.petsc import MPI, Array, Comm, PETSc

Result = TypeVar("Result")
_MAX_ITEMS = 2**31 - 1
_BRIEF_SPINS = 1000
_WORDS_AT_A_TIME = 2**15  # so that they stay in cache
_unfinished: list[tuple[Any, Array]] = []  # MPI may still write to these


@contextmanager
def shared_errors(comm: Comm, may_communicate: bool = False) -> Iterator[None]:
    """Raise on every rank what the body raises on any.

    The body must not communicate, unless it says so. Then the others may be stuck in it, waiting for the
    rank that failed, which after a while raises alone.
    """
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = np.array([comm.size if error is None else comm.rank])
    request = comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)
    if error is not None and may_communicate and not completes(request, PATIENCE):
        _unfinished.append((request, first))
        raise error
    request.Wait()
    if first[0] < comm.size:
        copy = comm.bcast(None if error is None else _portable(error), root=first[0])
        shared = error if error is not None and comm.rank == first[0] else copy
        vars(shared)["is_on_every_rank"] = True
        raise shared


def _portable(error: Exception) -> Exception:
    """Not every exception survives the way to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: Comm, work: Callable[[], Result]) -> Result:
    """Do `work` on rank 0 and give every rank its result or its error."""
    with shared_errors(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def idle_until_all_arrive(comm: Comm) -> None:
    """Wait without MPI's endless spinning, which would take the core from a mesher or a compiler."""
    request = comm.Ibarrier()
    if not any(request.Test() for _ in range(_BRIEF_SPINS)):
        completes(request, math.inf)


@contextmanager
def on_borrowed_cores(comm: Comm) -> Iterator[None]:
    """Let rank 0, and any program that it starts, use the cores of the ranks on its node that wait for it."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set[int]()
    every = set().union(*node.allgather(own))
    node.Free()
    is_wider = comm.rank == 0 and every != own
    if is_wider:
        with suppress(OSError):  # A scheduler may confine each rank.
            os.sched_setaffinity(0, every)
    try:
        yield
    finally:
        if is_wider:
            os.sched_setaffinity(0, own)


def spans_hosts(comm: Comm) -> bool:
    return global_any(comm, comm.bcast(MPI.Get_processor_name()) != MPI.Get_processor_name())


def global_max(comm: Comm, values: Array) -> float:
    """Return the largest of non-negative values, or infinity if any is NaN."""
    largest = float(np.max(values, initial=0))
    return _reduced(comm, np.array(np.inf if np.isnan(largest) else largest), MPI.MAX)


def global_sum(comm: Comm, values: Any) -> Any:
    """Sum numbers, or arrays that have one shape on all ranks. Integers stay integers."""
    given = np.asarray(values)
    # A rank with no cells may have summed nothing to an integer 0, so all ranks send floating-point numbers.
    total = _reduced(comm, given.astype(np.result_type(given, float), order="C"), MPI.SUM)
    if given.dtype.kind in "biu" and np.all(total % 1 == 0):
        return total.astype(np.int64) if given.ndim else int(total)
    return total


def global_any(comm: Comm, is_so: bool) -> bool:
    return _reduced(comm, np.array(int(is_so)), MPI.MAX) > 0


def _reduced(comm: Comm, values: Array, operation: Any) -> Any:
    """Reduce the values in one collective operation. mpi4py's own for Python objects takes three."""
    comm.Allreduce(MPI.IN_PLACE, values.reshape(-1), operation)
    return values if values.ndim else values.item()


def local_extent(points: Array) -> Array:
    """Return this rank's bounds as (low or high, direction). Infinite and inside out without points."""
    return np.array([[x.min(initial=np.inf) for x in points.T], [x.max(initial=-np.inf) for x in points.T]])


def extent_of(comm: Comm, points: Array) -> Array:
    """Return the bounds of all ranks' points."""
    extremes = local_extent(points) * [[1], [-1]]
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MIN)
    return extremes * [[1], [-1]]


def gather_everywhere(comm: Comm, rows: Array) -> Array:
    """All ranks' rows. For boundary-sized data only."""
    return np.concatenate(comm.allgather(rows))


def gather_on_root(comm: Comm, rows: Array) -> Array:
    """All ranks' rows on rank 0, and none on the others."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def offsets_of(comm: Comm, count: int) -> Array:
    """Return where each rank's share starts, and the total at the end."""
    return np.concatenate([[0], np.cumsum(comm.allgather(count))]).astype(np.int64)


def checksum(comm: Comm, rows: Array, first_row: int) -> int:
    """Sum the values' scrambled bits times odd numbers that tell their places, modulo 2⁶⁴.

    The result does not depend on how the rows are shared out. Stored files depend on it.
    """
    bits, total = np.ascontiguousarray(rows).view(np.uint64).ravel(), 0
    for start in range(0, len(bits), _WORDS_AT_A_TIME):
        own, first = (
            bits[start : start + _WORDS_AT_A_TIME],
            int(first_row) * math.prod(rows.shape[1:]) + start,
        )
        odd = np.arange(2 * first + 1, 2 * (first + len(own)), 2, dtype=np.uint64)
        total += int(((own ^ (own >> np.uint64(32))) * odd).sum(dtype=np.uint64))
    return comm.allreduce(total) % 2**64


def even_offsets(comm: Comm, total: int) -> Array:
    return np.array([total * rank // comm.size for rank in range(comm.size + 1)], dtype=np.int64)


def owner_of(offsets: Array, indices: Array) -> Array:
    return np.searchsorted(offsets, indices, side="right") - 1


class Exchange:
    """Sends row i of an array to rank `destination[i]`, and carries answers back."""

    def __init__(self, comm: Comm, destination: Array) -> None:
        self.comm = comm
        self._order = np.argsort(destination, kind="stable")
        self._sent = np.bincount(destination, minlength=comm.size).astype(np.int64)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)
        self._most_rows = comm.allreduce(int(max(self._sent.sum(), self._received.sum())), MPI.MAX)

    @property
    def sources(self) -> Array:
        """Return the rank that each received row came from, in ascending order."""
        return np.repeat(np.arange(self.comm.size), self._received)

    def send(self, rows: Array) -> Array:
        return self._move(rows.take(self._order, axis=0), self._sent, self._received)

    def reply(self, answers: Array) -> Array:
        returned = self._move(answers, self._received, self._sent)
        in_order = np.empty_like(returned)
        in_order[self._order] = returned
        return in_order

    def _move(self, rows: Array, sent: Array, received: Array) -> Array:
        width = int(np.prod(rows.shape[1:]))
        if self._most_rows * width > _MAX_ITEMS:
            raise InputError(
                f"a rank would pass {self._most_rows * width:,} numbers at once, and MPI counts only to 2³¹. "
                "Use a coarser mesh file with --refine, or more ranks."
            )
        arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self.comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [arrived, received * width])
        return arrived


class Halo:
    """Copies of other ranks' rows (ghosts), kept after this rank's own. Only neighbours exchange messages."""

    def __init__(self, comm: Comm, offsets: Array, ghosts: Array) -> None:
        self.owned_count = int(offsets[comm.rank + 1] - offsets[comm.rank])
        self._ghost_count, self._forest = len(ghosts), None
        if comm.size > 1:
            owners = owner_of(offsets, ghosts)
            roots = np.column_stack([owners, ghosts - offsets[owners]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(self.owned_count, None, roots.ravel())
            self._forest.setUp()

    def extend(self, owned: Array) -> Array:
        """Return the owned values, followed by the ghosts' values."""
        if self._forest is None:
            return owned.copy()
        local = np.empty((self.owned_count + self._ghost_count, *owned.shape[1:]))
        local[: self.owned_count] = owned
        local[self.owned_count :] = self.ghosts_of(local[: self.owned_count])
        return local.astype(owned.dtype, copy=False)

    def ghosts_of(self, owned: Array) -> Array:
        """Return the ghosts' values alone. `owned` is contiguous and in double precision."""
        ghosts = np.empty((self._ghost_count, *owned.shape[1:]))
        if self._forest is not None:
            self._forest.bcastBegin(_row_type(owned), owned, ghosts, MPI.REPLACE)
            self._forest.bcastEnd(_row_type(owned), owned, ghosts, MPI.REPLACE)
        return ghosts

    def reduce(self, local: Array) -> Array:
        """Return the owned values, with what other ranks hold for them added."""
        owned = np.array(local[: self.owned_count], dtype=float, order="C")
        self.add_to_owners(local[self.owned_count :], owned)
        return owned.astype(local.dtype, copy=False)

    def add_to_owners(self, ghosts: Array, owned: Array) -> None:
        """Add each rank's `ghosts` to their owners' rows. `owned` is contiguous and in double precision."""
        if self._forest is not None:
            ghosts = np.ascontiguousarray(ghosts, dtype=float)
            self._forest.reduceBegin(_row_type(owned), ghosts, owned, MPI.SUM)
            self._forest.reduceEnd(_row_type(owned), ghosts, owned, MPI.SUM)

    def combine(self, local: Array) -> Array:
        """Return the sum over all ranks, for owned rows and ghosts alike."""
        return self.extend(self.reduce(local))


@dataclass
class Nodes:
    """A rank's nodes: those that it owns, then the ghosts."""

    global_index: Array  # rank by rank, as in PETSc's vectors
    offsets: Array
    halo: Halo


def localized(comm: Comm, offsets: Array, indices: Array) -> tuple[Nodes, Array]:
    """Return the owned nodes with the ghosts that global `indices` need, and their local numbers."""
    first, stop = offsets[comm.rank : comm.rank + 2]
    local, is_remote = indices - first, (indices < first) | (indices >= stop)
    ghosts, ghost_of = np.unique(indices[is_remote], return_inverse=True)
    local[is_remote] = stop - first + ghost_of
    return Nodes(
        np.concatenate([np.arange(first, stop), ghosts]), offsets, Halo(comm, offsets, ghosts)
    ), local


def _row_type(rows: Array) -> Any:
    return _doubles(math.prod(rows.shape[1:]))


@cache
def _doubles(count: int) -> Any:
    return MPI.DOUBLE if count == 1 else MPI.DOUBLE.Create_contiguous(count).Commit()
