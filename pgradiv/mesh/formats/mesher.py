"""What needs Gmsh itself: meshing a geometry, and the formats that only it reads."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from pgradiv import signals
from pgradiv.errors import InputError, Interrupted
from pgradiv.mesh.formats import gmsh, through_meshio
from pgradiv.mesh.formats.content import MeshFile
from pgradiv.mesh.formats.geo_script import prepared
from pgradiv.runtime import ROUNDING, Array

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


def generate(geometry: Path, degree: int, size: float, sizes: Array | None = None) -> bytes:
    """A Gmsh file's content. `sizes` are rows of a point and its cell size, in place of the geometry's."""
    with tempfile.TemporaryDirectory() as folder:
        if sizes is not None:
            np.save(Path(folder, "sizes.npy"), _on_simplices(sizes))
        return _run("mesh", prepared(geometry, Path(folder)), Path(folder), degree=degree, size=size)


def project(geometry: Path, facets: Array) -> Array:
    """(facet, node, direction), moved onto the curved surfaces of a geometry."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "facets.npy"), facets)
        return np.frombuffer(_run("project", prepared(geometry, Path(folder)), Path(folder))).reshape(
            facets.shape
        )


def _on_simplices(sizes: Array) -> Array:
    """Gmsh interpolates in these. They fill holes too, so a curved wall's new nodes lie in them."""
    from scipy.spatial import Delaunay  # which is slow to import

    points = sizes[:, :-1] - sizes[:, :-1].mean(axis=0)
    simplices = Delaunay(points).simplices
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    is_solid = np.abs(np.linalg.det(edges)) > ROUNDING * np.linalg.norm(edges, axis=2).prod(axis=1)
    return sizes[simplices[is_solid]]


def convert(path: Path) -> MeshFile:
    with tempfile.TemporaryDirectory() as folder:
        # A copy, because Gmsh would also run a script named like the file.
        copy = Path(folder, "source" + {".fem": ".bdf"}.get(path.suffix.lower(), path.suffix.lower()))
        shutil.copy(path, copy)
        return gmsh.parse(_run("convert", copy, Path(folder)))


def read_with_either(path: Path) -> MeshFile:
    try:
        return through_meshio.read(path)
    except (Exception, SystemExit):  # meshio reads only some of what programs write in these formats
        return convert(path)


def _run(task: str, source: Path, folder: Path, **arguments: float) -> bytes:
    target, worker = folder / "result.msh", str(Path(__file__).with_name("gmsh_worker.py"))
    job = {"task": task, "source": str(source), **arguments}
    # Run by its path, it would take this folder's gmsh.py for Gmsh.
    start = f"import runpy; runpy.run_path({worker!r}, run_name='__main__')"
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHER_VARIABLES)
    }
    with open(folder / "errors.txt", "wb") as errors:
        command, streams = [sys.executable, "-c", start, json.dumps(job)], subprocess.DEVNULL
        result = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=streams, stdout=streams, stderr=errors
        )
    _wait_for(result)
    message = ((folder / "errors.txt").read_text(errors="replace").strip().splitlines() or ["it crashed"])[-1]
    if message.startswith("missing: "):
        raise InputError(
            f"it needs Gmsh's Python module, which does not load ({message.partition(' ')[2]}). "
            "Run scripts/setup gmsh, or pip install gmsh."
        )
    if result.returncode != 0 or not target.exists():
        raise InputError(f"Gmsh failed on it: {message.rstrip('.')}.")
    return target.read_bytes()


def _wait_for(worker: subprocess.Popen) -> None:
    """A queue may signal this rank alone, or all of the job's processes."""
    try:
        while worker.poll() is None and not signals.were_received():
            with suppress(subprocess.TimeoutExpired):
                worker.wait(_POLL)
        if signals.were_received() or -worker.returncode in (signal.SIGTERM, signal.SIGUSR1):
            raise Interrupted("Stopped by a signal while meshing, before there was anything to keep.")
    finally:
        worker.kill()
        worker.wait()
