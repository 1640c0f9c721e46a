"""A curved, branching vessel with wall layers, of a carotid artery's size, in mm.

Gmsh grows layers only from a meshed surface. So the wall is meshed first, and then stands for the geometry.
"""

import tempfile
from pathlib import Path

import numpy as np

INLET, INLET_RADIUS = (0.0, 0.0, 0.0), 1.9  # it faces along x
_FORK = (21.0, 9.0, 6.0)
# Each tube's radius, and the points of its centre line.
_TUBES = (
    (INLET_RADIUS, (INLET, (2, 0, 0), (8, 0, 0), (13, 2, 0), (13, 9, 1), (17, 10, 5), _FORK)),
    (1.45, (_FORK, (24, 9.5, 6.5), (28, 12, 8), (31, 16, 8), (32, 18, 8))),
    (1.05, (_FORK, (23, 6.5, 7), (25, 3, 9), (28, 0, 10), (30, -1, 10))),
)
_CELL = 0.36
_LAYERS = (0.1, 0.25, 0.47, 0.8)  # their depths, over the cell size


def build(gmsh, size: float, keeps_prisms: bool = False) -> None:
    """Leaves the cells in Gmsh, with the groups inlet, outlet1, outlet2 and wall."""
    model, geo = gmsh.model, gmsh.model.geo
    gmsh.option.setNumber("Mesh.MeshSizeMax", _CELL * size)
    with tempfile.TemporaryDirectory() as scratch:
        _mesh_wall(gmsh, path := str(Path(scratch, "wall.stl")))
        gmsh.clear()
        gmsh.merge(path)
    model.mesh.classifySurfaces(np.pi, True, False)
    model.mesh.createTopology()
    wall = model.getEntities(2)
    gmsh.option.setNumber("Geometry.ExtrudeReturnLateralEntities", 0)
    depths = [-_CELL * min(size, 1.3) * depth for depth in _LAYERS]
    made = geo.extrudeBoundaryLayer(wall, [1] * len(depths), depths, keeps_prisms)
    geo.synchronize()
    inner = [entity for entity in made if entity[0] == 2]
    rims = geo.addCurveLoops([abs(tag) for _, tag in model.getBoundary(inner)])
    caps = [geo.addPlaneSurface([rim]) for rim in rims]
    geo.addVolume([geo.addSurfaceLoop([tag for _, tag in inner] + caps)])
    geo.synchronize()
    model.mesh.generate(3)

    ends = {"inlet": INLET, "outlet1": _TUBES[1][1][-1], "outlet2": _TUBES[2][1][-1]}
    groups: dict[str, list[int]] = {name: [] for name in ends}
    for _, tag in set(model.getEntities(2)) - {*wall, *inner}:
        centre = model.mesh.getNodes(2, tag, True)[1].reshape(-1, 3).mean(axis=0)
        groups[min(ends, key=lambda name: np.linalg.norm(centre - ends[name]))].append(tag)
    for tag in groups[
        "inlet"
    ]:  # the layers' normals lean a little, and a developed profile needs a flat inlet
        nodes, points, _ = model.mesh.getNodes(2, tag, True)
        for node, point in zip(nodes, points.reshape(-1, 3)):
            model.mesh.setNode(node, [0, *point[1:]], [])
    for name, tags in (groups | {"wall": [tag for _, tag in wall]}).items():
        model.addPhysicalGroup(2, tags, name=name)
    model.addPhysicalGroup(3, [tag for _, tag in model.getEntities(3)], name="blood")


def _mesh_wall(gmsh, path: str) -> None:
    occ, solids = gmsh.model.occ, []
    for radius, line in _TUBES:
        wire = occ.addWire([occ.addBSpline([occ.addPoint(*point) for point in line])])
        disc = occ.addDisk(*line[0], radius, radius, zAxis=list(np.subtract(line[1], line[0])))
        solids += occ.addPipe([(2, disc)], wire)
        occ.remove([(2, disc)])
    (whole,), _ = occ.fuse([(3, occ.addSphere(*_FORK, 1.15 * INLET_RADIUS))], solids)
    occ.synchronize()
    faces = [tag for _, tag in gmsh.model.getBoundary([whole], oriented=False)]
    ends = np.array([INLET, *(line[-1] for _, line in _TUBES[1:])])
    wall = [tag for tag in faces if np.linalg.norm(ends - occ.getCenterOfMass(2, tag), axis=1).min() > 0.01]
    gmsh.model.addPhysicalGroup(2, wall)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOutwardOrientation(whole[1])
    gmsh.write(path)
