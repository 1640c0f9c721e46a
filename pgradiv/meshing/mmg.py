"""Running Mmg's programs (Dapogny, Dobrzynski and Frey 2014), by files in the working folder."""

import importlib.util
import math
import re
import resource
import shutil
import subprocess
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from pgradiv.meshing.surface import Array
from pgradiv.runtime.errors import InputError

_DEVIATION = 0.2  # of the largest size: how far the new surface may be from the old. The sizes do the rest.
_SECONDS, _SECONDS_PER_CELL = 10, 5e-4  # of the processor, beyond which Mmg is going round in circles
_GRADATIONS = (1.5, 2.0, 1.2)  # Mmg's bound on the ratio of neighbouring edges, tried in turn
_WIDTHS = {"Vertices": 4, "Edges": 3, "Triangles": 4, "Tetrahedra": 5}


def improved(
    program: str, points: Array, sizes: Array, sections: Mapping[str, Array], options: list[str], cells: float
) -> Callable[[str], Array] | None:
    """Return a function that reads a section of the result, or None if Mmg fails.

    The `sections` have Medit's names, but count from 0. So do the labels that end their rows. `cells` is
    about how many there will be.
    """
    rows = {"Vertices": np.c_[points, np.zeros(len(points))]} | {k: v + 1 for k, v in sections.items()}
    _write("in.mesh", {f"{name}\n{len(own)}": own for name, own in rows.items() if len(own)})
    _write("in.sol", {f"SolAtVertices\n{len(sizes)}\n1 1": sizes})
    seconds = int(_SECONDS + _SECONDS_PER_CELL * cells)
    # Unlike a time-out, this limit holds even if the job that waits for Mmg is killed.
    limit = partial(resource.setrlimit, resource.RLIMIT_CPU, (seconds, seconds))
    command = [_path_of(program), "-in", "in.mesh", "-sol", "in.sol", "-out", "out.mesh", *options]
    command += map(
        str, ("-hausd", _DEVIATION * sizes.max(), "-hmin", sizes.min() / 2, "-hmax", 2 * sizes.max())
    )
    runs = (
        subprocess.run([*command, "-hgrad", str(g)], capture_output=True, preexec_fn=limit)
        for g in _GRADATIONS
    )
    return None if all(run.returncode for run in runs) else partial(_section, Path("out.mesh").read_text())


def _section(text: str, name: str) -> Array:
    found = re.search(rf"\n{name}\s+\d+\s([^A-Z]*)", text)
    rows = np.array(found[1].split() if found else [], dtype=float).reshape(-1, _WIDTHS[name])
    return rows[:, :3] if name == "Vertices" else rows.astype(int) - 1


def _write(name: str, sections: dict[str, Array]) -> None:
    with open(name, "w") as file:
        file.write("MeshVersionFormatted 2\nDimension 3\n")
        for header, rows in sections.items():
            line = " ".join(["%.17g"] * math.prod(rows.shape[1:])) + "\n"
            file.write(f"{header}\n{line * len(rows) % tuple(rows.ravel().tolist())}")
        file.write("End\n")


def _path_of(program: str) -> str:
    package = importlib.util.find_spec(program)
    folders = package and package.submodule_search_locations
    found = shutil.which(f"{program}_O3", path=folders[0] if folders else None)
    if found is None:
        raise InputError("it needs the program Mmg. Run scripts/setup gmsh, or pip install pymmg.")
    return found
