"""From a closed surface to Gmsh's mesh of its inside: prisms on the walls, and Gmsh's tetrahedra within."""

from dataclasses import dataclass, replace

import gmsh
import numpy as np

from pgradiv.mesh.geometry.curving import bend_edges
from pgradiv.mesh.geometry.layers import depths_of
from pgradiv.mesh.geometry.sizing import Field
from pgradiv.mesh.geometry.skin import TRIANGLE, Skin, set_options
from pgradiv.mesh.geometry.surface import Array, Surface

_QUAD, _PRISM = 3, 6  # Gmsh's types
_STRAIGHT = 1e-9  # of the geometry's size: a smaller bulge is rounding
Solids = list[tuple[str, list[int]]]  # each with its name and its patches


@dataclass
class Layers:
    count: int
    body: int  # the fluid's number among the solids, from 1
    surface: Surface  # the fluid's, facing outwards
    moves: Array  # (point, direction): through all of them
    is_opening: Array  # by patch


def fill(skin: Skin, solids: Solids, layers: Layers | None, sizes: Field | None, degree: int) -> None:
    """Without `sizes`, the cells follow those on the surface."""
    surface, model = skin.surface, gmsh.model
    bounds = [np.intersect1d(patches, surface.patches) for _, patches in solids]
    parted, outer = (surface, np.zeros(0)) if layers is None else _parted(surface, bounds, layers)
    _add_patches(parted)
    for number, patches in enumerate(bounds, start=1):
        model.geo.addVolume([model.geo.addSurfaceLoop(patches + 1)], number)
    model.geo.synchronize()
    set_options({"MeshSizeExtendFromBoundary": sizes is None, "MeshOnlyEmpty": 1, "Renumber": 0})
    if sizes is not None:
        model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: float(sizes((x, y, z))))
    model.mesh.generate(3)
    model.mesh.removeSizeCallback()
    set_options({"MeshOnlyEmpty": 0})
    edges, bulges = skin.edges + 1, skin.bulges
    if layers is not None:
        nodes = _add_prisms(layers, outer)
        if copies := [
            (2, patch + 1) for patch in np.unique(parted.patches).tolist() if patch >= len(surface.names)
        ]:
            for copy in copies:  # the fluid's walls have their triangles now
                model.mesh.removeElements(*copy)
            model.mesh.reclassifyNodes()
        # The bends fade through the layers, so that the tetrahedra are straight.
        edges = np.concatenate(nodes[:, skin.edges])
        bulges = np.concatenate([(1 - depth) * bulges for depth in depths_of(layers.count)])
    is_bent = (edges > 0).all(axis=1) & (np.abs(bulges).max(axis=1) > _STRAIGHT * surface.size)
    if degree == 2:
        set_options({"SecondOrderIncomplete": 1, "SecondOrderLinear": 1})
        model.mesh.setOrder(2)
        set_options({"SecondOrderIncomplete": 0, "SecondOrderLinear": 0})
        if is_bent.any():
            bend_edges(edges[is_bent], bulges[is_bent])
    _add_groups(2, [(surface.names[patch], patch + 1) for patch in np.unique(surface.patches).tolist()])
    _add_groups(3, [(name, number) for number, (name, _) in enumerate(solids, start=1)])


def _parted(surface: Surface, bounds: list[Array], layers: Layers) -> tuple[Surface, Array]:
    """With the fluid's surface moved inwards, and any other solid's as it was, on points of its own.

    Also gives each point's index on the latter, or -1. A patch that they shared is now two, in `bounds` too.
    """
    inner, wet = layers.surface, bounds[layers.body - 1]
    others = [index for index in range(len(bounds)) if index != layers.body - 1]
    dry = surface.only(np.isin(surface.patches, [patch for index in others for patch in bounds[index]]))
    outer, used = np.full(len(surface.points), -1), np.unique(dry.triangles)
    outer[used] = np.where(np.isin(used, inner.triangles), len(outer) + np.arange(len(used)), used)
    apart = np.arange(len(surface.names))
    apart[wet] += len(apart)
    for index in others:
        bounds[index] = apart[bounds[index]]
    moved = replace(inner, points=surface.points + layers.moves)
    return moved.added(surface.points[used], outer[dry.triangles], apart[dry.patches]), outer


def _add_patches(surface: Surface) -> None:
    """In place of Gmsh's model. Its numbers of the nodes and the patches are ours plus one."""
    gmsh.clear()
    owner = np.full(len(surface.points), -1)
    owner[surface.triangles] = surface.patches[:, None]
    patches = np.unique(surface.patches).tolist()
    for patch in patches:
        gmsh.model.addDiscreteEntity(2, patch + 1)
        nodes = np.flatnonzero(owner == patch)
        gmsh.model.mesh.addNodes(2, patch + 1, nodes + 1, surface.points[nodes].ravel())
    for patch in patches:
        triangles = surface.triangles[surface.patches == patch]
        gmsh.model.mesh.addElementsByType(patch + 1, TRIANGLE, [], triangles.ravel() + 1)


def _add_prisms(layers: Layers, outer: Array) -> Array:
    """Returns Gmsh's nodes as (face of a layer, point), from the wall inwards, and 0 where there is none."""
    mesh, surface = gmsh.model.mesh, layers.surface
    is_wall = ~layers.is_opening[surface.patches]
    walls, on_wall = surface.triangles[is_wall], np.unique(surface.triangles[is_wall])
    nodes = np.zeros((layers.count + 1, len(surface.points)), dtype=int)
    nodes[-1] = np.arange(len(surface.points)) + 1
    new = mesh.getMaxNodeTag() + 1 + np.arange(layers.count * len(on_wall))
    nodes[:-1, on_wall] = new.reshape(layers.count, -1)
    places = surface.points[on_wall] + depths_of(layers.count)[:-1, None, None] * layers.moves[on_wall]
    nodes[0, outer >= 0] = outer[outer >= 0] + 1
    is_new = nodes[:-1, on_wall].ravel() == new
    mesh.addNodes(3, layers.body, new[is_new], places.reshape(-1, 3)[is_new].ravel())
    mesh.addElementsByType(
        layers.body, _PRISM, [], np.concatenate([nodes[1:, walls], nodes[:-1, walls]], axis=2).ravel()
    )
    sides = np.vstack([surface.twins, surface.twins[:, ::-1]])
    rim = sides[~is_wall[sides[:, 0] // 3] & is_wall[sides[:, 1] // 3], 0]
    for patch in np.unique(surface.patches).tolist():
        if layers.is_opening[patch]:
            ends = surface.sides[rim[surface.patches[rim // 3] == patch]]
            quads = np.concatenate([nodes[:-1, ends], nodes[1:, ends[:, ::-1]]], axis=2)
            mesh.addElementsByType(patch + 1, _QUAD, [], quads.ravel())
        else:  # its triangles are now those between the prisms and the tetrahedra
            mesh.removeElements(2, patch + 1)
            mesh.addElementsByType(
                patch + 1, TRIANGLE, [], nodes[0, surface.triangles[surface.patches == patch]].ravel()
            )
    return nodes


def _add_groups(dim: int, members: list[tuple[str, int]]) -> None:
    for name in dict.fromkeys(name for name, _ in members):
        tags = [tag for own, tag in members if own == name]
        gmsh.model.addPhysicalGroup(dim, tags, min(tags), name)
