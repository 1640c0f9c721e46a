"""Flat caps on a surface's rims, from Gmsh."""

from dataclasses import replace

import gmsh
import numpy as np

from pgradiv.meshing.sizing import Sizes
from pgradiv.meshing.skin import scratch_model
from pgradiv.meshing.surface import Array, Surface, across, area_vectors, dot, unit
from pgradiv.runtime.errors import InputError, format_point


def with_cap(surface: Surface, loops: list[Array], name: str, sizes: Sizes | None = None) -> Surface:
    """Add a patch within the first loop of nodes, with the others as its holes. Their edges stay whole."""
    points = surface.points[loops[0]]
    centre = points.mean(axis=0)
    normal = unit(np.cross(np.roll(points, -1, axis=0) - centre, points - centre).sum(axis=0))
    frame, size, geo, mesh = across(normal), np.ptp(points, axis=0).max(), gmsh.model.geo, gmsh.model.mesh
    with scratch_model():
        corners, wires = list[int](), list[int]()
        for loop in loops:
            own = [geo.addPoint(x, y, 0, 0.2) for x, y in (surface.points[loop] - centre) @ frame.T / size]
            lines = [geo.addLine(*pair) for pair in zip(own, np.roll(own, -1))]
            for line in lines:
                geo.mesh.setTransfiniteCurve(line, 2)
            corners, wires = corners + own, [*wires, geo.addCurveLoop(lines)]
        face = geo.addPlaneSurface(wires)
        geo.mesh.setSizeFromBoundary(2, face, int(sizes is not None))
        geo.synchronize()
        if sizes is not None:
            mesh.setSizeCallback(
                lambda _, __, x, y, *___: sizes(centre + size * np.array([[x, y]]) @ frame)[0] / size
            )
        try:
            mesh.generate(2)
            triangles = mesh.getElementsByType(2)[1].reshape(-1, 3)
        except Exception:  # Gmsh raises no narrower kind
            triangles = np.zeros((0, 3))
        if len(triangles) == 0:
            raise InputError(
                f"the rim of its end at {format_point(centre)} crosses itself. Cut that end again."
            )
        inner, places, _ = mesh.getNodes(2, face)
        number = np.zeros(int(triangles.max()) + 1, dtype=int)
        number[[mesh.getNodes(0, corner)[0][0] for corner in corners]] = np.concatenate(loops)
    number[inner] = len(surface.points) + np.arange(len(inner))
    places = centre + size * places.reshape(-1, 3)[:, :2] @ frame
    cap = number[triangles]
    if dot(area_vectors(np.vstack([surface.points, places])[cap]), normal).sum() < 0:
        cap = cap[:, ::-1]
    return replace(surface.added(places, cap, len(surface.names)), names=(*surface.names, name))
