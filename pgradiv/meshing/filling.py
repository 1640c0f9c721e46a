"""From a closed surface to Gmsh's mesh of its inside: prisms on the walls, and Gmsh's tetrahedra within."""

from dataclasses import dataclass, replace

import gmsh
import numpy as np

from pgradiv.meshing.curving import all_points, bend_edges, straighten_tangled
from pgradiv.meshing.layers import depths_of
from pgradiv.meshing.sizing import Sizes
from pgradiv.meshing.skin import TRIANGLE, Skin, Solids, scratch_model, set_options
from pgradiv.meshing.surface import Array, Surface

_QUAD, _TETRA, _PRISM = 3, 4, 6  # Gmsh's types
_STRAIGHT = 1e-9  # of the geometry's size: a smaller bulge is rounding


@dataclass
class Layers:
    count: int
    bodies: list[int]  # the fluid's pieces, by their indices among the solids
    surface: Surface  # the fluid's, facing outwards
    moves: Array  # (point, direction): through all of them
    is_opening: Array  # by patch


def fill(
    skin: Skin,
    solids: Solids,
    groups: dict[str, list[int]],
    layers: Layers | None,
    sizes: Sizes | None,
    follows_skin: bool,
    degree: int,
    notes: list[str],
) -> None:
    """Make the mesh in a model of its own.

    Its cells keep under the `sizes`, and may follow the skin's too.
    """
    surface, model = skin.surface, gmsh.model
    bounds = [np.intersect1d(patches, surface.patches) for _, patches in solids]
    parted, outer = (surface, np.zeros(0)) if layers is None else _parted(surface, bounds, layers)
    model.add("cells")
    _generate(parted, bounds, sizes, follows_skin)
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
        is_on_wall = np.isin(skin.edges, layers.surface.triangles[~layers.is_opening[layers.surface.patches]])
        fading = is_on_wall.all(axis=1)[:, None] * depths_of(layers.count)[:, None, None]
        bulges = np.concatenate((1 - fading) * bulges)
    is_bent = (edges > 0).all(axis=1) & (np.abs(bulges).max(axis=1) > _STRAIGHT * surface.size)
    if degree == 2:
        set_options({"SecondOrderIncomplete": 1, "SecondOrderLinear": 1})
        model.mesh.setOrder(2)
        set_options({"SecondOrderIncomplete": 0, "SecondOrderLinear": 0})
        if is_bent.any():
            bend_edges(edges[is_bent], bulges[is_bent])
        straighten_tangled(3, notes)
    _add_groups(
        2,
        [
            (surface.names[patch], patch + 1)
            for patch in np.unique(surface.patches).tolist()
            if surface.names[patch]
        ],
    )
    for name, patches in groups.items():  # The patches that have this name already are among these.
        model.removePhysicalGroups(
            [group for group in model.getPhysicalGroups(2) if model.getPhysicalName(*group) == name]
        )
        model.removePhysicalName(name)
        model.addPhysicalGroup(2, [patch + 1 for patch in patches], len(surface.names) + 1, name)
    _add_groups(3, [(name, number) for number, (name, _) in enumerate(solids, start=1)])


def tetrahedra_in(surface: Surface, solids: Solids, sizes: Sizes | None) -> tuple[Array, Array]:
    """Return the surface's points with more after them, and each tetrahedron's corners and solid's index."""
    with scratch_model():
        _generate(surface, [np.intersect1d(patches, surface.patches) for _, patches in solids], sizes, True)
        parts = [gmsh.model.mesh.getElementsByType(_TETRA, index + 1)[1] for index in range(len(solids))]
        owners = np.repeat(np.arange(len(parts)), [len(part) // 4 for part in parts])
        return all_points()[1:], np.c_[np.concatenate(parts).reshape(-1, 4).astype(int) - 1, owners]


def _generate(surface: Surface, bounds: list[Array], sizes: Sizes | None, follows_skin: bool) -> None:
    model = gmsh.model
    _add_patches(surface)
    for number, patches in enumerate(bounds, start=1):
        model.geo.addVolume([model.geo.addSurfaceLoop(patches + 1)], number)
    model.geo.synchronize()
    set_options({"MeshSizeExtendFromBoundary": follows_skin, "MeshOnlyEmpty": 1, "Renumber": 0})
    if sizes is not None:
        model.mesh.setSizeCallback(lambda dim, tag, x, y, z, size: float(sizes(np.array([[x, y, z]]))[0]))
    model.mesh.generate(3)
    model.mesh.removeSizeCallback()
    set_options({"MeshOnlyEmpty": 0})


def _parted(surface: Surface, bounds: list[Array], layers: Layers) -> tuple[Surface, Array]:
    """Move the fluid's surface inwards, and leave any other solid's in place, on points of its own.

    Also gives each point's index on the latter, or -1. A patch that they shared is now two, in `bounds` too.
    """
    wet = np.concatenate([bounds[index] for index in layers.bodies])
    inner = surface.only(np.isin(surface.patches, wet))
    others = [index for index in range(len(bounds)) if index not in layers.bodies]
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
    """Gmsh's numbers of the nodes and the patches are ours plus one."""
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
    """Return Gmsh's nodes as (face of a layer, point), from the wall inwards, and 0 where there is none."""
    mesh, surface, body = gmsh.model.mesh, layers.surface, layers.bodies[0] + 1
    is_wall = ~layers.is_opening[surface.patches]
    walls, on_wall = surface.triangles[is_wall], np.unique(surface.triangles[is_wall])
    nodes = np.zeros((layers.count + 1, len(surface.points)), dtype=int)
    nodes[-1] = np.arange(len(surface.points)) + 1
    new = mesh.getMaxNodeTag() + 1 + np.arange(layers.count * len(on_wall))
    nodes[:-1, on_wall] = new.reshape(layers.count, -1)
    places = surface.points[on_wall] + depths_of(layers.count)[:-1, None, None] * layers.moves[on_wall]
    nodes[0, outer >= 0] = outer[outer >= 0] + 1
    is_new = nodes[:-1, on_wall].ravel() == new
    mesh.addNodes(3, body, new[is_new], places.reshape(-1, 3)[is_new].ravel())
    mesh.addElementsByType(
        body, _PRISM, [], np.concatenate([nodes[1:, walls], nodes[:-1, walls]], axis=2).ravel()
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
