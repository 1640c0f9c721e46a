"""Run as a script, in a process of its own: Gmsh keeps global state, and a bad geometry can crash it."""

import json
import sys
from typing import Any


def work(gmsh: Any, source: str, target: str, degree: int | None, size: float, field: str | None) -> None:
    """Without a degree, `source` is a mesh to convert."""
    model, option = gmsh.model, gmsh.option
    gmsh.open(source)
    dim = model.getDimension()
    if degree is not None:
        if size != 1:
            option.setNumber("Mesh.MeshSizeFactor", size * option.getNumber("Mesh.MeshSizeFactor"))
            option.setNumber("Mesh.FlexibleTransfinite", 1)
        if field is not None:
            _follow_sizes(gmsh, field)
        option.setNumber("Mesh.ElementOrder", 1)
        option.setNumber("Mesh.SecondOrderIncomplete", 0)
        model.mesh.clear()
        model.mesh.generate(dim)
        model.mesh.setOrder(degree)
        for method in ("HighOrder", "HighOrderElastic") if degree == 2 else ():
            cells = [tag for tags in model.mesh.getElements(dim)[1] for tag in tags]
            if len(cells) and min(model.mesh.getElementQualities(cells, "minSJ")) < 0.05:
                model.mesh.optimize(method)
    # Gmsh saves only what is in a physical group, if there is any.
    for level in (dim - 1, dim):
        if not model.getPhysicalGroups(level) and (degree is None or level == dim):
            for _, entity in model.getEntities(level):
                model.addPhysicalGroup(level, [entity], entity, model.getEntityName(level, entity))
    for name, value in {"Binary": 1, "MshFileVersion": 4.1, "SaveAll": 0, "SaveParametric": 0}.items():
        option.setNumber(f"Mesh.{name}", value)
    gmsh.write(target)


def _follow_sizes(gmsh: Any, field: str) -> None:
    """`field` has a row for each of some points: its coordinates, and the cell size wanted there."""
    import numpy as np
    from scipy.spatial import cKDTree

    table = np.load(field)
    tree, dim = cKDTree(table[:, :-1]), table.shape[1] - 1

    def size_at(entity_dim: int, entity: int, x: float, y: float, z: float, size: float) -> float:
        return float(table[tree.query((x, y, z)[:dim])[1], -1])

    for name in ("MeshSizeMin", "MeshSizeExtendFromBoundary", "MeshSizeFromPoints", "MeshSizeFromCurvature"):
        gmsh.option.setNumber(f"Mesh.{name}", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFactor", 1)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1e22)
    gmsh.model.mesh.setSizeCallback(size_at)


def main() -> None:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        sys.exit(f"missing: {error}")
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        work(gmsh, **json.loads(sys.argv[1]))
    except Exception as error:  # Gmsh raises no narrower kind
        sys.exit(str(error))


if __name__ == "__main__":
    main()
