"""Running Gmsh in a process of its own, to mesh a geometry or to convert a file."""

import json
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from pgradiv.meshing import SCRIPTS
from pgradiv.meshing.geo_script import prepared
from pgradiv.meshing.request import REQUEST, RESULT, Request
from pgradiv.runtime import signals
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, Interrupted

Progress = Callable[[str], None] | None
Meanwhile = Callable[[], object] | None

# A Gmsh that is built with MPI would take these for its own, try to join the job, and abort.
_LAUNCHER_VARIABLES = (
    "OMPI_",
    "PMI_",
    "PMIX_",
    "PRTE_",
    "ORTE_",
    "HYDRA_",
    "HYDI_",
    "I_MPI_",
    "MPIR_",
    "SLURM_",
)
_POLL = 0.2  # seconds between looks at whether a signal has come
_QUIET, _REMINDER = 2, 15  # seconds before the first word of progress, and between words on one stage
_START = """
import sys
sys.path.insert(0, sys.argv[1])
try:
    import gmsh
except (ImportError, OSError) as error:
    sys.exit(f"missing: {error}")
from pgradiv.meshing.worker import main
main(sys.argv[2])
"""


def generate(request: Request, progress: Progress = None, meanwhile: Meanwhile = None) -> bytes:
    """Return a Gmsh file's content."""
    return _run("mesh", request, progress, meanwhile)


def project(request: Request) -> Array:
    """Move the facets, (facet, node, direction), onto the curved surfaces of their geometry."""
    assert request.facets is not None
    return np.frombuffer(_run("project", request)).reshape(request.facets.shape)


def follow(request: Request) -> Array:
    """Return (geometry, node, direction): the mesh's nodes, and then their moves to each of the others."""
    return np.frombuffer(_run("follow", request)).reshape(1 + len(request.others), -1, 3)


def set_aside(request: Request, folder: Path) -> Request:
    """Copy a geometry as it is now, since a user's script may write the next one over it."""
    folder, source = Path(tempfile.mkdtemp(dir=folder)), Path(request.source)
    if source.suffix.lower() in SCRIPTS:
        return replace(request, source=str(prepared(source, folder, dict(request.shape), True)), shape=())
    return replace(request, source=str(shutil.copy(source, folder)))


def convert(path: Path) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        # A copy, because Gmsh would also run a script named like the file.
        copy = Path(folder, "source" + {".fem": ".bdf"}.get(path.suffix.lower(), path.suffix.lower()))
        shutil.copy(path, copy)
        return _run("convert", Request(str(copy)))


def _run(task: str, request: Request, progress: Progress = None, meanwhile: Meanwhile = None) -> bytes:
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHER_VARIABLES)
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder, source = Path(scratch), Path(request.source).absolute()
        source = prepared(source, folder, dict(request.shape)) if source.suffix.lower() in SCRIPTS else source
        (folder / REQUEST).write_bytes(pickle.dumps(replace(request, source=str(source))))
        with open(folder / "stages.txt", "wb") as stages, open(folder / "errors.txt", "wb") as errors:
            command = [sys.executable, "-c", _START, str(Path(__file__).parents[2]), task, str(source)]
            worker = subprocess.Popen(
                command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=stages, stderr=errors
            )
        stage = _wait_for(worker, folder / "stages.txt", progress, meanwhile)
        if worker.returncode == 0 and (folder / RESULT).exists():
            return (folder / RESULT).read_bytes()
        said = (folder / "errors.txt").read_text(errors="replace").strip().splitlines()
    message = said[-1] if said and worker.returncode > 0 else "it crashed"
    kind, _, detail = message.partition(": ")
    if kind == "missing":
        raise InputError(
            f"it needs Gmsh's Python module, which does not load ({detail}). "
            "Run scripts/setup gmsh, or pip install gmsh."
        )
    if kind == "refused":
        raise InputError(detail)
    raise InputError(f"Gmsh failed on it{f' while {stage}' * bool(stage)}: {message.rstrip('.')}.")


def _wait_for(worker: subprocess.Popen, stages: Path, progress: Progress, meanwhile: Meanwhile) -> str:
    """Return its last stage. A queue may signal this rank alone, or all of the job's processes."""
    start = began = spoke = time.monotonic()
    present, told = {"stage": "", "limit": None}, ""
    try:
        if meanwhile is not None:
            meanwhile()
        while worker.poll() is None and not signals.were_received():
            with suppress(subprocess.TimeoutExpired):
                worker.wait(_POLL)
            # OpenCASCADE prints there too.
            lines = re.findall(r'(\{"stage.*\})\n', stages.read_text(errors="replace"))
            now, latest = time.monotonic(), json.loads(lines[-1]) if lines else present
            present, began = (present, began) if latest == present else (latest, now)
            stage, limit = str(present["stage"]), present["limit"]
            if progress is not None and now - start > _QUIET and (stage != told or now - spoke > _REMINDER):
                progress(f"{'still ' * (stage == told)}{stage or 'reading it'}, after {now - start:.0f} s")
                told, spoke = stage, now
            if limit is not None and now - began > float(limit):
                raise InputError(
                    f"Gmsh stalled for {now - began:.0f} s while {stage}. "
                    "Smooth or simplify the geometry, or try another `cell_size`."
                )
        if signals.were_received() or -worker.returncode in (signal.SIGTERM, signal.SIGUSR1):
            raise Interrupted("Stopped by a signal while meshing, before there was anything to keep.")
    finally:
        worker.kill()
        worker.wait()
    return str(present["stage"])
