"""An output folder: one job at a time, and files that change all at once or not at all."""

import errno
import fcntl
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pgradiv.output.hdf5 import flush_to_disk
from pgradiv.runtime.errors import InputError, SolverError
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import Comm

SOLUTION, DESCRIPTION, SUMMARY, CHECKPOINT = "solution.h5", "solution.xdmf", "summary.json", "checkpoint.h5"
KEPT_MESH = "solution.msh"  # made of a case's geometry
HISTORY, SERIES, SNAPSHOTS = "history.csv", "series.xdmf", "series"  # which grow in place, in a run in time
REPORT = "report.html"
# These are of a check, which does not take the folder from the run that follows.
BOUNDARIES, REGIONS = "boundaries.png", "regions.png"
_PRIVATE = ".pgradiv-"  # starts the name of everything temporary
_LOCK, _CURRENT = f"{_PRIVATE}lock", f"{_PRIVATE}current"


class Folder:
    """A context that holds the folder's lock. Only rank 0 touches the directory."""

    def __init__(self, comm: Comm, path: Path, may_be_taken: bool) -> None:
        self.comm, self.path, self._may_be_taken = comm, path, may_be_taken
        self._lock: int | None = None
        self._created: list[Path] = []

    def __enter__(self) -> "Folder":
        try:
            on_root(self.comm, self._claim)
        except OSError as error:
            self.__exit__()
            raise InputError(
                f"cannot write to the output folder {self.path}: {error.strerror}. Choose another --output."
            ) from None
        except InputError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(OSError):
            if self._lock is not None:
                (self.path / _LOCK).unlink()
            for folder in self._created:
                folder.rmdir()  # only if nothing was written
        if self._lock is not None:
            os.close(self._lock)

    def holds(self, name: str) -> bool:
        return on_root(self.comm, (self.path / name).exists)

    @contextmanager
    def writing(self, replaces_results: bool = False, keeps_series: bool = False) -> Iterator[Path]:
        """Gives a hidden folder to write in. Its files move in when the block ends without an error."""
        staging = None
        try:
            staging = on_root(self.comm, self._private_folder)
            yield staging
            on_root(self.comm, lambda: self._commit(staging, replaces_results, keeps_series))
        except OSError as error:
            reason = error.strerror or str(error)
            raise SolverError(
                f"cannot write to {self.path}: {reason}. The files that it held are unchanged."
            ) from None
        finally:
            if self.comm.rank == 0 and staging is not None and not (self.path / _CURRENT).is_symlink():
                shutil.rmtree(staging, ignore_errors=True)

    def _claim(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a folder. Choose another --output.")
        self._created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        if self._take_lock():
            self._clear_up()
        if not self._may_be_taken and any(
            not name.startswith((_PRIVATE, BOUNDARIES, REGIONS)) for name in os.listdir(self.path)
        ):
            raise InputError(
                f"the output folder {self.path} is not empty. Add --resume to carry on, "
                "--overwrite to replace its results, or choose another --output."
            )

    def _take_lock(self) -> bool:
        """False on a file system without locks. The system frees a dead job's."""
        while True:
            descriptor = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    self._lock = descriptor
                    return False
                os.close(descriptor)
                raise InputError(
                    f"another job is writing to {self.path}. Wait for it, or choose another --output."
                ) from None
            with suppress(FileNotFoundError):  # the job before may have removed it meanwhile
                if os.path.samestat(os.fstat(descriptor), os.stat(self.path / _LOCK)):
                    self._lock = descriptor
                    return True
            os.close(descriptor)

    def _private_folder(self) -> Path:
        folder = Path(tempfile.mkdtemp(prefix=_PRIVATE, dir=self.path))
        folder.chmod(self.path.stat().st_mode & 0o7777)
        return self.path / folder.name

    def _commit(self, staging: Path, replaces_results: bool, keeps_series: bool) -> None:
        # The summary comes last, because it says that the rest is there.
        new = sorted(os.listdir(staging), key=lambda name: (name == SUMMARY, name == DESCRIPTION))
        for name in new:
            flush_to_disk(staging / name)
        old = self._own_files() if replaces_results else []
        old = [name for name in old if not (keeps_series and name in (HISTORY, SERIES))]
        if not (set(old) - {CHECKPOINT, KEPT_MESH} and self._switch_by_link(staging, new, old)):
            self._switch_one_by_one(staging, new, old)
        if SERIES in old:
            for path in (self.path / SNAPSHOTS).glob("*.h5"):
                if path.stem.isdigit() or path.stem == "mesh":
                    path.unlink()
            with suppress(OSError):
                (self.path / SNAPSHOTS).rmdir()

    def _switch_one_by_one(self, staging: Path, new: list[str], old: list[str]) -> None:
        if SUMMARY in old:
            (self.path / SUMMARY).unlink()
        for name in new:
            os.replace(staging / name, self.path / name)
        for name in set(old) - set(new):
            (self.path / name).unlink(missing_ok=True)
        with suppress(OSError):
            flush_to_disk(self.path)

    def _switch_by_link(self, staging: Path, new: list[str], old: list[str]) -> bool:
        """Make every name a link through one link, and turn that from the old files to the new.

        False on a file system without links.
        """
        earlier = self._private_folder()
        try:
            for name in old:
                os.link(self.path / name, earlier / name)
            self._link(_CURRENT, earlier.name)
        except OSError:
            shutil.rmtree(earlier)
            return False
        try:
            for name in {*old, *new}:
                self._link(name, f"{_CURRENT}/{name}")
            self._link(_CURRENT, staging.name)
        finally:
            self._clear_up()
        return True

    def _link(self, name: str, target: str) -> None:
        temporary = self.path / f"{_PRIVATE}link"
        temporary.symlink_to(target)
        os.replace(temporary, self.path / name)

    def _clear_up(self) -> None:
        """Turn links back into files, and remove what is temporary, also a killed job's."""
        for entry in list(self.path.iterdir()):
            if entry.is_symlink() and os.readlink(entry).startswith(_CURRENT):
                if entry.exists() and not entry.name.startswith(_PRIVATE):
                    os.replace(entry.resolve(), entry)
                else:
                    entry.unlink()
        for entry in list(self.path.glob(f"{_PRIVATE}*")):
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            elif entry.name != _LOCK:
                entry.unlink()

    def _own_files(self) -> list[str]:
        names = {SOLUTION, DESCRIPTION, SUMMARY, CHECKPOINT}
        names |= {HISTORY, SERIES} if (self.path / SNAPSHOTS / "mesh.h5").exists() else set()
        with suppress(OSError, ValueError, KeyError, TypeError):
            names |= set(json.loads((self.path / SUMMARY).read_text(encoding="utf-8"))["files"])
        return [entry.name for entry in self.path.iterdir() if entry.name in names and entry.is_file()]
