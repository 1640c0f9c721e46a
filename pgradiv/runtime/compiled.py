"""Building and loading the C kernels, each of which lies beside the Python file that calls it.

A kernel is compiled on first use, for this processor and with its sizes as constants, and then kept in the
user's cache. Whoever asks for one must also work without it, because a machine may have no compiler.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pgradiv.runtime.parallel import idle_until_all_arrive
from pgradiv.runtime.petsc import MPI, Array, Comm
from pgradiv.runtime.startup import cache_folder
from pgradiv.runtime.timing import phase

_PACKAGE = Path(__file__).parents[1]
_FLAGS: tuple[str, ...] = (
    "-std=gnu11",
    "-O3",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-shared",
    "-fPIC",
    "-w",
)
# Tried in turn, as compilers and processors differ in how they spell "for this machine".
_TUNINGS = (("-march=native",), ("-mcpu=native",), ())
# A function that the compiler does not know must be an error now, and not when the kernel is loaded.
_FLAGS += ("-Wl,--no-undefined",) * (platform.system() == "Linux")
_LONGEST_BUILD = 120  # seconds


class Kernels:
    """One C file's functions. They take arrays, structs, int64_t and double, and return int64_t."""

    def __init__(self, path: Path) -> None:
        self._library = ctypes.CDLL(str(path))

    def call(self, name: str, *arguments: Any) -> int:
        function = getattr(self._library, name)
        function.restype = ctypes.c_int64
        return function(*map(_as_c, arguments))


class Struct:
    """A C struct of int64_t and pointers. It keeps the arrays alive that it points to."""

    def __init__(self, *members: "int | Array | Struct | None") -> None:
        self.members = members
        self.words = np.array([_as_c(member).value or 0 for member in members], dtype=np.uint64)


def _as_c(argument: Any) -> Any:
    if isinstance(argument, Struct):
        argument = argument.words
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    if argument is None:
        return ctypes.c_void_p()
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_int64(argument)


Wanted = tuple[str, dict[str, int]]  # a source and its constants
_loaded: dict[tuple, Kernels | None] = {}
_under_way: dict[tuple, Future[Kernels | None]] = {}
_failures: list[str] = []


def kernels(comm: Comm, source: str, **constants: int) -> Kernels | None:
    """`source` is a path within the package. Collective: either all ranks get the kernels, or none."""
    key = _key_of(source, constants)
    if comm.allreduce(key not in _loaded, MPI.LOR):
        # A node's first rank compiles while the others wait, and they then find its file in the cache.
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        with phase("compilation"):
            if key in _under_way and not _under_way[key].cancel():
                _loaded[key] = _under_way[key].result()
            for is_my_turn in (node.rank == 0, node.rank > 0):
                idle_until_all_arrive(node)
                if is_my_turn and key not in _loaded:
                    _loaded[key] = _load(_PACKAGE / source, constants)
        node.Free()
    return _loaded[key] if comm.allreduce(_loaded[key] is not None, MPI.LAND) else None


def compile_ahead(comm: Comm, wanted: Sequence[Wanted]) -> None:
    """Have the last rank of each node build kernels in the background, while rank 0 does something else."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    if node.rank == node.size - 1 and compiler():
        threads = ThreadPoolExecutor(1)
        for source, constants in wanted:
            _under_way[_key_of(source, constants)] = threads.submit(_load, _PACKAGE / source, constants)
        threads.shutdown(wait=False)
    node.Free()


def _key_of(source: str, constants: dict[str, int]) -> tuple:
    return compiler(), source, *sorted(constants.items())


def why_no_kernels(comm: Comm) -> str | None:
    """Say why a kernel that was asked for is missing on some rank. Return None if none is. Collective."""
    is_missing = any(code is None for key, code in _loaded.items() if key[0] == compiler())
    return next(filter(None, comm.allgather(_failures[-1] if is_missing else None)), None)


def compiler() -> tuple[str, ...]:
    """Return the command, which is empty if there is none. An empty PGRADIV_CC turns the kernels off."""
    given = os.environ.get("PGRADIV_CC")
    return _usual_compiler() if given is None else tuple(shlex.split(given))


@cache
def _usual_compiler() -> tuple[str, ...]:
    return next(((name,) for name in ("cc", "gcc", "clang") if shutil.which(name)), ())


def _load(source: Path, constants: dict[str, int]) -> Kernels | None:
    if os.environ.get("PGRADIV_CC") == "":
        _failures.append("PGRADIV_CC is empty")
        return None
    options = [*_FLAGS, *(f"-D{name}={int(value)}" for name, value in sorted(constants.items()))]
    texts = [path.read_text(encoding="utf-8") for path in (source, *sorted(_PACKAGE.glob("*/*.h")))]
    digest = hashlib.sha256(repr((texts, options, _processor())).encode()).hexdigest()[:20]
    name = f"{source.stem}-{digest}"
    with suppress(OSError, RuntimeError):  # no home, or one that is full or read-only
        folder = cache_folder()
        for path in sorted(folder.glob(f"{name}-*.so")):
            with suppress(OSError):  # Loading a file that is cut short would crash, so its name has its hash.
                if path.name == _name_for(name, path):
                    return Kernels(path)
        folder.mkdir(parents=True, exist_ok=True)
        built = _build(source, options, folder, name)
        return Kernels(built) if built else None
    try:
        with tempfile.TemporaryDirectory() as scratch:
            built = _build(source, options, Path(scratch), name)
            return Kernels(built) if built else None
    except OSError as error:
        _failures.append(f"the C kernels cannot be built or loaded: {error}")
    return None


def _name_for(name: str, library: Path) -> str:
    return f"{name}-{hashlib.sha256(library.read_bytes()).hexdigest()[:12]}.so"


def _build(source: Path, options: list[str], folder: Path, name: str) -> Path | None:
    """The file gets its name only when it is whole, so that several jobs may build it at once."""
    complaint = "there is no C compiler"
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        unfinished = Path(scratch, f"{name}.so")
        for tuning in _TUNINGS if compiler() else ():
            command = [*compiler(), *options, *tuning, f"-I{_PACKAGE}", str(source), "-o", str(unfinished)]
            if (said := _complaint_of([*command, "-lm"])) is None:
                os.replace(unfinished, target := folder / _name_for(name, unfinished))
                return target
            complaint = f"the C compiler `{shlex.join(compiler())}` failed on {source.name}: {said}"
    _failures.append(complaint)
    return None


def _complaint_of(command: list[str]) -> str | None:
    """Run the compiler. Return its first error, or None if it succeeds."""
    try:
        # In a session of its own, the compiler does not get the signals that a queue sends to the job.
        result = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_LONGEST_BUILD,
            start_new_session=True,
        )
    except OSError as error:
        return error.strerror
    except subprocess.TimeoutExpired:
        return f"it took over {_LONGEST_BUILD} s"
    lines = [line.strip() for line in result.stderr.splitlines() if line.strip()]
    errors = [line for line in lines if "error" in line.lower() or "undefined" in line]
    return None if result.returncode == 0 else [*errors, *lines, f"status {result.returncode}"][0][:300]


def has_instructions(name: str) -> bool:
    return name in _processor()[1].split()


@cache
def _processor() -> list[str]:
    """Describe this processor, as a cluster's nodes share their cache and may differ."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as file:
        return [
            platform.machine(),
            next((line for line in file if line.startswith(("flags", "Features"))), ""),
        ]
    return [platform.machine(), platform.node()]
