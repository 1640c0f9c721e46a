"""The files that grow during a run in time, and can be read meanwhile."""

import csv
import os
from array import array
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np

from pgradiv.output import hdf5, xdmf
from pgradiv.output.folder import HISTORY, SERIES, SNAPSHOTS
from pgradiv.runtime.errors import InputError, SolverError
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import Array, Comm


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SolverError(f"cannot write to {path}: {error.strerror or error}.") from None


def read_history(path: Path, rows: int) -> dict[str, Array]:
    """Its first rows, by column. Serial."""
    if rows == 0:
        return {}
    with open(path, newline="", encoding="utf-8") as file:
        return dict(zip(next(csv.reader(file)), np.loadtxt(file, delimiter=",", ndmin=2, max_rows=rows).T))


class History:
    """A row for each step. With a folder, each reaches its file whole, in one write."""

    def __init__(self, comm: Comm, folder: Path | None, kept_rows: int) -> None:
        """Rows beyond `kept_rows` are from after the checkpoint, and will be made again."""
        self._comm, self._path, self._columns = comm, folder and folder / HISTORY, dict[str, array]()
        if (path := self._path) is not None:
            with _writing(path):
                on_root(comm, lambda: _shorten(path, kept_rows))
                kept = on_root(comm, lambda: read_history(path, kept_rows))
            self._columns = {name: array("d", values) for name, values in kept.items()}

    def append(self, row: Mapping[str, float]) -> None:
        if self._columns:
            if any(key not in self._columns for key in row):
                blank = np.full(len(self._columns["time"]), np.nan)
                self.replace(self.columns() | {key: blank for key in row if key not in self._columns})
            row = {key: row.get(key, np.nan) for key in self._columns}

        def write(path: Path) -> None:
            with open(path, "a", newline="", encoding="utf-8") as file:
                csv.writer(file, lineterminator="\n").writerows([row, row.values()][bool(self._columns) :])

        self._on_file(write)
        for name, value in row.items():
            self._columns.setdefault(name, array("d")).append(value)

    def replace(self, columns: Mapping[str, Array]) -> None:
        """Write the whole file again, with these columns."""
        self._columns = {name: array("d", values) for name, values in columns.items()}

        def write(path: Path) -> None:
            with open(
                unfinished := path.with_name(".pgradiv-history"), "w", newline="", encoding="utf-8"
            ) as file:
                csv.writer(file, lineterminator="\n").writerows([columns, *zip(*self._columns.values())])
            os.replace(unfinished, path)

        self._on_file(write)

    def flush(self) -> None:
        self._on_file(hdf5.flush_to_disk)

    def columns(self) -> dict[str, Array]:
        return {name: np.array(values) for name, values in self._columns.items()}

    def _on_file(self, work: Callable[[Path], None]) -> None:
        if (path := self._path) is not None:
            with _writing(path):
                on_root(self._comm, lambda: work(path))


def _shorten(history: Path, rows: int) -> None:
    history.touch()
    with open(history, "r+b") as file:
        lengths = [len(line) for line in islice(file, rows + bool(rows)) if line.endswith(b"\n")]
        if len(lengths) < rows + bool(rows):
            raise InputError(
                f"{history} has fewer rows than the checkpoint's {rows} steps. "
                "Restore it from a copy, or start again with --overwrite alone."
            )
        file.truncate(sum(lengths))


class Series:
    """Each snapshot has its own HDF5 file, which is whole before the XDMF file names it."""

    def __init__(self, drawing: xdmf.Drawing, folder: Path, kept_count: int) -> None:
        self._drawing, self._folder, self.count = drawing, folder, kept_count
        self._comm, self._path = drawing.comm, folder / SERIES
        with _writing(folder):
            on_root(self._comm, self._shorten)
            self._mesh = f"{SNAPSHOTS}/mesh.h5"
            self._shapes = self._write(self._mesh, drawing.mesh_datasets())

    def append(self, time: float, fields: Mapping[str, Array]) -> None:
        name = f"{SNAPSHOTS}/{self.count:06}.h5"
        with _writing(self._folder):
            shapes = self._write(name, self._drawing.field_datasets(fields))
            line = self._drawing.snapshot(time, self._mesh, name, self._shapes | shapes, fields).encode()
            on_root(self._comm, lambda: self._add(line))
        self.count += 1

    def flush(self) -> None:
        with _writing(self._path):
            on_root(self._comm, lambda: hdf5.flush_to_disk(self._path))

    def _write(self, name: str, datasets: Mapping[str, Array]) -> dict[str, tuple[int, ...]]:
        unfinished = self._folder / SNAPSHOTS / ".unfinished"
        shapes = hdf5.write(self._comm, unfinished, datasets)
        on_root(self._comm, lambda: os.replace(unfinished, self._folder / name))
        return shapes

    def _add(self, line: bytes) -> None:
        """Over the file's last line, in one write, so that a long series costs no more than a short one."""
        with open(self._path, "r+b", buffering=0) as file:
            file.seek(-len(xdmf.SERIES_END), os.SEEK_END)
            file.write(line + xdmf.SERIES_END.encode())

    def _shorten(self) -> None:
        (self._folder / SNAPSHOTS).mkdir(exist_ok=True)
        lines = (
            self._path.read_text(encoding="utf-8").splitlines(keepends=True)
            if self.count and self._path.exists()
            else []
        )
        kept = [line for line in lines if line.startswith('<Grid Name="flow"') and line.endswith("</Grid>\n")]
        unfinished = self._folder / SNAPSHOTS / ".unfinished"
        unfinished.write_text(
            xdmf.SERIES_START + "".join(kept[: self.count]) + xdmf.SERIES_END, encoding="utf-8"
        )
        os.replace(unfinished, self._path)
        for path in (self._folder / SNAPSHOTS).glob("*.h5"):
            if path.stem.isdigit() and int(path.stem) >= self.count:
                path.unlink()
