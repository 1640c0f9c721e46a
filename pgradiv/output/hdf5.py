"""HDF5 files whose datasets are written by all ranks, each a run of rows."""

import errno
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pgradiv.fem.space import Space
from pgradiv.runtime.parallel import Exchange, even_offsets, offsets_of, on_root, owner_of, shared_errors
from pgradiv.runtime.petsc import Array, Comm

_OVERHEAD = 1 << 16  # bytes beside the data, at most


class NaturalOrder:
    """Moves nodal rows between their owners and even slices of an order that no partition changes."""

    def __init__(self, *spaces: Space) -> None:
        """Each space's rows follow those of the one before."""
        comm, self.count = spaces[0].comm, sum(space.node_count for space in spaces)
        natural = np.concatenate([own[: s.owned_count] for s, own in zip(spaces, natural_numbers(spaces))])
        offsets = even_offsets(comm, self.count)
        self.rows = slice(int(offsets[comm.rank]), int(offsets[comm.rank + 1]))
        self._exchange = Exchange(comm, owner_of(offsets, natural))
        self._places = self._exchange.send(natural) - self.rows.start

    def to_slice(self, owned: Array) -> Array:
        arrived = self._exchange.send(owned)
        ordered = np.empty_like(arrived)
        ordered[self._places] = arrived
        return ordered

    def from_slice(self, ordered: Array) -> Array:
        return self._exchange.reply(ordered[self._places])


def natural_numbers(spaces: Sequence[Space]) -> list[Array]:
    """Of each one's local nodes, in that order."""
    firsts = np.cumsum([0, *(space.node_count for space in spaces)])
    return [first + space.numbering.natural_index for first, space in zip(firsts, spaces)]


def write(comm: Comm, path: Path, datasets: Mapping[str, Array]) -> dict[str, tuple[int, ...]]:
    """Each dataset is the ranks' rows, one after the other. Returns the shapes."""
    offsets = {name: offsets_of(comm, len(rows)) for name, rows in datasets.items()}
    shapes = {name: (int(offsets[name][-1]), *rows.shape[1:]) for name, rows in datasets.items()}
    on_root(
        comm, lambda: _lay_out(path, {name: (shapes[name], rows.dtype) for name, rows in datasets.items()})
    )

    def write_share(**driver: Any) -> None:
        with h5py.File(path, "r+", libver=("earliest", "v108"), **driver) as file:
            for name, rows in datasets.items():
                dataset, start = file[name], offsets[name][comm.rank]
                if len(rows):
                    dataset[start : start + len(rows)] = rows
        flush_to_disk(path)

    if comm.size > 1 and h5py.get_config().mpi:
        with shared_errors(comm):
            write_share(driver="mpio", comm=comm)
    else:
        for turn in range(comm.size):
            with shared_errors(comm):
                if turn == comm.rank:
                    write_share()
    return shapes


def flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _lay_out(path: Path, datasets: Mapping[str, tuple[tuple[int, ...], Any]]) -> None:
    """Claim all the space first: HDF5 can crash, or hang other ranks, when a write of its own fails."""
    _reserve(
        path, _OVERHEAD + sum(int(np.prod(shape)) * dtype.itemsize for shape, dtype in datasets.values())
    )
    # Format 1.8 has checksums on its own structures, and every ParaView reads it.
    with h5py.File(path, "w", libver=("v108", "v108")) as file:
        for name, (shape, dtype) in datasets.items():
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            file.create_dataset(name, shape, dtype, dcpl=creation)
    _reserve(path, path.stat().st_size)


def _reserve(path: Path, size: int) -> None:
    path.touch()
    # Not for appending: where the file system has no fallocate, glibc reads and writes blocks in its place.
    with open(path, "r+b") as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)
        except AttributeError:  # macOS has none
            pass
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise OSError(error.errno, error.strerror, str(path)) from None
