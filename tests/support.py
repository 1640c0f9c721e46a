"""Running the command, and reading what it wrote."""

import csv
import gc
import io
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import h5py
import numpy as np
import pytest

from pgradiv.cli import main
from pgradiv.runtime.petsc import PETSc

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
TIMEOUT = 120
needs_hypre = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="this PETSc has no hypre")


def slow(*values):
    """One case of a test, left to CI."""
    return pytest.param(*values, marks=pytest.mark.slow)


def processes_in(session):
    members = []
    for pid in sorted(int(name) for name in os.listdir("/proc") if name.isdigit()):
        with suppress(OSError):
            members += [pid] * (os.getsid(pid) == session)
    return members


@contextmanager
def launched(command, ranks=None, env=None):
    """A running process. Whatever it started is killed at the end."""
    launcher = [] if ranks is None else ["mpiexec", "-n", str(ranks)]
    # Given explicitly, the environment lacks what starting MPI in this process has added.
    environment = {**os.environ, **(env or {})}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [*launcher, *command], text=True, env=environment, start_new_session=True, **pipes
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill(process)


def kill(process):
    """MPICH's ranks have sessions of their own, so they are found as descendants."""
    victims = {*processes_in(process.pid), *descendants_of(process.pid)}
    for pid in sorted(victims, reverse=True):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.wait(TIMEOUT)
    wait_until(lambda: not victims & set(living_parents()))


def living_parents():
    """By each process that still runs, and so may hold a lock, its parent."""
    parents = {}
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError, ValueError):
            state, parent = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[:2]
            if state != "Z" or len(os.listdir(f"/proc/{pid}/task")) > 1:
                parents[int(pid)] = int(parent)
    return parents


def descendants_of(ancestor):
    parents, found = living_parents(), [ancestor]
    for pid in found:
        found += [child for child, parent in parents.items() if parent == pid]
    return found


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def execute(command, ranks=None, status=0, env=None):
    with launched(command, ranks, env) as process:
        out, err = process.communicate(timeout=TIMEOUT)
    assert process.returncode == status, out[-2000:] + err[-3000:]
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def command(options):
    return [sys.executable, "-m", "pgradiv", *shlex.split(options)]


def run(options, ranks=None, status=0, env=None):
    """A serial run needs no process of its own, unless it has options for PETSc or another environment."""
    if ranks or env or re.search(r"(^| )(-[a-z]|--help)", options):
        return execute(command(options), ranks, status, env)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = main(shlex.split(options))
    gc.unfreeze()
    for number, handler in handlers.items():
        signal.signal(number, handler or signal.SIG_DFL)
    assert code == status, out.getvalue()[-2000:] + err.getvalue()[-3000:]
    return subprocess.CompletedProcess(options, code, out.getvalue(), err.getvalue())


def python(code, ranks=None, status=0):
    return execute([sys.executable, "-c", code], ranks, status)


def refusal(options, ranks=None, env=None):
    """The one message that bad input gets."""
    result = run(options, ranks, status=2, env=env)
    assert result.stderr.count("pgradiv: error:") == 1 and "Traceback" not in result.stderr
    assert "Picard" not in result.stdout and "Newton" not in result.stdout
    return result.stderr


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} in summary.json")

    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"), parse_constant=refuse)


def field(folder, name):
    with h5py.File(Path(folder, "solution.h5"), "r") as file:
        return file[name if "/" in name else f"fields/{name}"][:]


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def read_rows(path):
    lines = Path(path).read_text(encoding="utf-8").splitlines(keepends=True)
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def l2_error(solution, nodal, exact):
    """Up to a constant for a scalar, which is a pressure."""
    space, errors, weights = solution.space, [], []
    for cells in space.cells_for(3):
        errors.append(cells.values(cells.gather(nodal)) - np.array(exact(*cells.positions())))
        weights.append(cells.dx.ravel())
    error = np.concatenate([part.reshape(-1, len(w)) for part, w in zip(errors, weights)], axis=1)
    weight = np.concatenate(weights)
    if nodal.ndim == 1:
        error -= error @ weight / weight.sum()
    return np.sqrt((error**2 @ weight).sum())


@contextmanager
def petsc_options(**options):
    from pgradiv.runtime.petsc_options import defaults

    with defaults({}, options):
        yield
