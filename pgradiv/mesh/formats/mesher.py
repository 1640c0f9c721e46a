"""What needs Gmsh itself: meshing a geometry, and the formats that only it reads."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from pgradiv.errors import InputError
from pgradiv.mesh.formats import gmsh, through_meshio
from pgradiv.mesh.formats.content import MeshFile
from pgradiv.runtime import Array
from pgradiv.text import decode

_COMMANDS = re.compile(r"\b(System|SystemCall|NonBlockingSystemCall|OnelabRun)\b")


def generate(geometry: Path, degree: int, size: float, sizes: Array | None = None) -> bytes:
    """A Gmsh file's content. `sizes` are rows of a point and its cell size, in place of the geometry's."""
    with tempfile.TemporaryDirectory() as folder:
        if sizes is not None:
            np.save(Path(folder, "sizes.npy"), _on_simplices(sizes))
        return _run("mesh", _readable(geometry, folder), Path(folder), degree=degree, size=size)


def project(geometry: Path, facets: Array) -> Array:
    """(facet, node, direction), moved onto the curved surfaces of a geometry."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "facets.npy"), facets)
        return np.frombuffer(_run("project", _readable(geometry, folder), Path(folder))).reshape(facets.shape)


def _on_simplices(sizes: Array) -> Array:
    """Gmsh interpolates in these. They fill holes too, so a curved wall's new nodes lie in them."""
    from scipy.spatial import Delaunay  # which is slow to import

    points = sizes[:, :-1] - sizes[:, :-1].mean(axis=0)
    simplices = Delaunay(points).simplices
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    is_solid = np.abs(np.linalg.det(edges)) > 1e-9 * np.linalg.norm(edges, axis=2).prod(axis=1)
    return sizes[simplices[is_solid]]


def _readable(geometry: Path, folder: str) -> Path:
    text = decode(geometry.read_bytes())
    if command := _COMMANDS.search(re.sub(r'"[^"\n]*"|//.*|/\*(?s:.*?)\*/', " ", text)):
        raise InputError(f"it would run a program, by {command[0]}. Mesh it yourself if you trust it.")
    if text.encode() == geometry.read_bytes().replace(b"\r\n", b"\n"):
        return geometry.resolve()
    (copy := Path(folder, geometry.name)).write_text(text, encoding="utf-8")  # Gmsh reads plain UTF-8 only
    return copy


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
    result = subprocess.run(
        [sys.executable, "-c", start, json.dumps(job)],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    message = (result.stderr.strip().splitlines() or ["it crashed"])[-1]
    if message.startswith("missing: "):
        raise InputError(
            f"it needs Gmsh's Python module, which does not load ({message.partition(' ')[2]}). "
            "Run scripts/setup gmsh, or pip install gmsh."
        )
    if result.returncode != 0 or not target.exists():
        raise InputError(f"Gmsh failed on it: {message.rstrip('.')}.")
    return target.read_bytes()
