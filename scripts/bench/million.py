"""A cavity of a million triangles in a Gmsh 4.1 file, its nodes and cells in random order."""

from pathlib import Path

import meshio
import numpy as np

_CASE = """\
mesh = "million.msh"
degree = 1
viscosity = 1e-2
boundary.lid = {velocity = [1, 0], where = "y == 1"}
boundary.walls = {type = "wall", where = "y < 1"}
"""


def write_case(folder: Path, n: int = 708) -> Path:
    generator = np.random.default_rng(0)
    first = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)[:-1, :-1].reshape(-1, 1, 1)
    cells = generator.permutation((first + [[0, n + 1, n + 2], [0, n + 2, 1]]).reshape(-1, 3))
    order = generator.permutation((n + 1) ** 2)
    points = np.transpose([*np.divmod(order, n + 1), 0 * order]) / n
    meshio.gmsh.write(
        folder / "million.msh", meshio.Mesh(points, [("triangle", np.argsort(order)[cells])]), binary=True
    )
    (folder / "million.toml").write_text(_CASE)
    return folder / "million.toml"
