"""Giving a mesh cell sides wherever a test of `where` changes.

The filled mesh is cut there, Mmg gives the pieces good shapes, and the new nodes go back onto the true
surface.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pgradiv.meshing import mmg
from pgradiv.meshing.filling import tetrahedra_in
from pgradiv.meshing.geometries import Geometry
from pgradiv.meshing.level_cuts import CutMesh, Level, Simplices
from pgradiv.meshing.request import Request
from pgradiv.meshing.sizing import CELLS_AROUND, Field, Sizes
from pgradiv.meshing.skin import Skin
from pgradiv.meshing.splitting import edges_of
from pgradiv.meshing.surface import Array, Surface, area_vectors, connected, edge_keys, unit

_RINGS = 3  # of cells round a cut that Mmg may change
_CELLS_ON_PATCH = 4  # along a small patch, such as a chip
_ON_FILTER = 1000  # triangles on the walls of a thin porous zone
_STRAIGHT = 0.01  # by how much the normal of a straight rim may vary
_PROJECTIONS = 4  # onto each of the sheets that meet at a node, in turn
Sheet = tuple[Callable[[Array], Array], Array]  # what moves points onto it, and its triangles or edges


def with_rims(skin: Skin, geometry: Geometry, sizes: Sizes | None, request: Request) -> Skin:
    """Return new triangles. Where a zone's rim passes through a solid, that falls into pieces."""
    cutting = _Cutting(skin.surface, geometry, sizes, request)
    if len(cutting.mesh.points) == cutting.first_new and not len(cutting.inner):
        return skin
    if (rows := cutting.improved()) is None:
        return skin  # The problem then finds how far the cells are from its tests.
    points, cells, triangles, edges = map(rows, ("Vertices", "Tetrahedra", "Triangles", "Edges"))
    sheets, lines = (
        cutting.sheets(triangles, edges),
        edges_of(triangles[:, :3])[: None if request.degree == 2 else 0],
    )
    points = _without_inversions(
        points, _projected(points, sheets, np.arange(len(points)), np.ravel), cells[:, :4]
    )
    middles = points[lines].mean(axis=1)
    bulges = _projected(middles, sheets, edge_keys(lines), lambda own: edge_keys(edges_of(own))) - middles
    origins = np.append(cutting.patch_of, -1)[triangles[:, 3].clip(-1, len(cutting.patch_of))]
    pieces, owners = _pieces_beside(triangles[:, :3], cells)
    # A patch must have the same pieces on its two sides throughout, and an inner one must be on one level.
    kinds, patches = _kinds(origins, [np.where(origins < 0, triangles[:, 3], 0), *pieces.T])
    owners = cutting.solid_of[owners]
    is_first = np.isin(np.arange(len(owners)), np.unique(owners, return_index=True)[1])
    solids = [
        (geometry.solids[owners[piece]][0], np.flatnonzero((kinds[:, 2:] == piece).any(axis=1)).tolist())
        for piece in np.lexsort((owners, ~is_first))
    ]
    names = tuple((*skin.surface.names, "")[origin] for origin in kinds[:, 0])
    return Skin(
        Surface(points, triangles[:, :3], patches, names),
        lines,
        bulges,
        solids,
        kinds[:, 0],
        cutting.guides(points, edges),
    )


def _pieces_beside(triangles: Array, cells: Array) -> tuple[Array, Array]:
    """Return the two connected pieces of cells at each triangle, with −1 for none, and each piece's kind."""
    sides, pairs = Simplices(cells[:, :4], np.arange(len(cells))).sides()
    piece_of = connected(pairs[np.equal(*cells[pairs.T, 4])], len(cells))
    sides = np.concatenate([*(np.delete(cells[:, :4], i, axis=1) for i in range(4)), triangles])
    side_of = np.unique(np.sort(sides, axis=1), axis=0, return_inverse=True)[1].ravel()
    lowest, highest = np.full(len(sides), len(cells)), np.full(len(sides), -1)
    np.minimum.at(lowest, side_of[: 4 * len(cells)], np.tile(piece_of, 4))
    np.maximum.at(highest, side_of[: 4 * len(cells)], np.tile(piece_of, 4))
    pieces = np.c_[np.where(lowest < highest, lowest, -1), highest][side_of[4 * len(cells) :]]
    return pieces, cells[np.unique(piece_of, return_index=True)[1], 4]


def _projected(points: Array, sheets: list[Sheet], keys: Array, keys_of: Callable[[Array], Array]) -> Array:
    """Move the points onto the sheets whose triangles or edges have their `keys`."""
    masks, points = np.array([np.isin(keys, keys_of(own)) for _, own in sheets]), points.copy()
    for _ in range(_PROJECTIONS):
        for (onto, _), mask in zip(sheets, masks):
            if mask.any():
                points[mask] = onto(points[mask])
        masks &= masks.sum(axis=0) > 1
    return points


class _Cutting:
    """The cut mesh.

    Each cell and each triangle has a kind: its solid or its patch, and the tests that hold.
    """

    def __init__(self, surface: Surface, geometry: Geometry, sizes: Sizes | None, request: Request) -> None:
        self._surface, self._geometry, self._request = surface, geometry, request
        points, cells = tetrahedra_in(surface, geometry.solids, sizes)
        self.first_new, self._solids, edges = len(points), cells[:, 4], edges_of(cells[:, :4])
        lengths = np.repeat(np.linalg.norm(np.subtract(*points[edges.T]), axis=1), 2)
        present = np.bincount(edges.ravel(), lengths, len(points)) / np.bincount(
            edges.ravel(), None, len(points)
        ).clip(1)
        self._levels = [(rim, Level(level, request.scale)) for rim in request.rims for level in rim.levels]
        whole = CutMesh(
            points,
            np.where(present > 0, present, present.max()),
            np.zeros((len(points), len(self._levels)), dtype=bool),
            *(Simplices(own, np.arange(len(own))) for own in (cells[:, :4], surface.triangles)),
        )
        # A level may go on far beyond the rim. So all is cut first, only to find the cells that the rim
        # passes.
        allowed = [self._eligible(rim.is_zone) for rim in request.rims]
        turn = 2 * np.pi / CELLS_AROUND[request.degree]
        for _ in range(2):
            self.mesh = replace(whole, sizes=whole.sizes.copy(), is_on=whole.is_on.copy())
            for index, (rim, level) in enumerate(self._levels):
                self.mesh = self.mesh.cut(
                    index,
                    level,
                    None if rim.is_zone else Level(rim.holds, request.scale),
                    allowed[request.rims.index(rim)],
                    turn,
                )
            truths = [self._truth(rim.is_zone, Level(rim.holds, request.scale)) for rim in request.rims]
            allowed = [
                self._mixed(rim.is_zone, truth) & own
                for rim, truth, own in zip(request.rims, truths, allowed)
            ]
        self._sort_into_kinds(truths)

    def improved(self) -> Callable[[str], Array] | None:
        mesh, (sides, pairs) = self.mesh, self.mesh.triangles.sides()
        is_border = np.not_equal(*self._triangle_kinds[pairs.T])
        # A level in which both triangles lie is not the one that parts them.
        is_along = mesh.is_on[mesh.triangles.corners[pairs[is_border]]].all(axis=(1, 2))
        # Nor is a level that runs along an edge of the shape itself.
        is_along |= np.not_equal(*self.patch_of[self._triangle_kinds[pairs[is_border].T]])[:, None]
        edges, levels = sides[is_border], self._level_of(sides[is_border], is_along) + 1
        edges, first = np.unique(edges, axis=0, return_index=True)
        lowest, highest = np.full(len(mesh.points), np.inf), np.full(len(mesh.points), -np.inf)
        np.minimum.at(lowest, edges, levels[first, None])
        np.maximum.at(highest, edges, levels[first, None])
        is_near = np.arange(len(mesh.points)) >= self.first_new
        is_near[self.inner] = True
        for _ in range(_RINGS):
            is_free = is_near[mesh.cells.corners].any(axis=1)
            is_near[mesh.cells.corners[is_free]] = True
        sections = {
            "Tetrahedra": np.c_[mesh.cells.corners, self._cell_kinds],
            "Triangles": np.r_[
                np.c_[mesh.triangles.corners, self._triangle_kinds],
                np.c_[self.inner, len(self.patch_of) + 1 + self._level_of(self.inner)],
            ],
            "Edges": np.c_[edges, levels[first]],
            "Ridges": np.arange(len(edges)),
            "Corners": np.flatnonzero(lowest < highest),
            "RequiredTetrahedra": np.flatnonzero(~is_free),
        }
        return mmg.improved("mmg3d", mesh.points, mesh.sizes, sections, ["-ar", "50"], 4 * len(is_free))

    def sheets(self, triangles: Array, edges: Array) -> list[Sheet]:
        """List each level and each patch."""
        sizes, count = Field(self.mesh.points, self.mesh.sizes), len(self.patch_of)

        def onto_level(level: Level, points: Array) -> Array:
            return level.nearest(points, sizes(points))

        result: list[Sheet] = []
        for index, (_, level) in enumerate(self._levels):
            for own in (
                triangles[triangles[:, 3] == count + 1 + index, :3],
                edges[edges[:, 2] == index + 1, :2],
            ):
                result.append((partial(onto_level, level), own))
        for patch in np.unique(self.patch_of).tolist():
            own = triangles[np.isin(triangles[:, 3], np.flatnonzero(self.patch_of == patch)), :3]
            result.append((partial(self._geometry.onto_patch, patch), own))
        return result

    def guides(self, points: Array, edges: Array) -> Array:
        sizes, products = Field(self.mesh.points, self.mesh.sizes), np.zeros((len(points), 3, 3))
        for index, (_, level) in enumerate(self._levels):
            nodes = np.unique(edges[edges[:, 2] == index + 1, :2])
            normals = unit(level.gradients(points[nodes], sizes(points[nodes])))
            products[nodes] += normals[:, :, None] * normals[:, None]
            if len(nodes) and np.ptp(normals, axis=0).max() > _STRAIGHT:  # Its tangent leaves a curved rim.
                products[np.setdiff1d(nodes, edges[edges[:, 2] == 0, :2])] += np.eye(3)
        return products

    def _eligible(self, is_zone: bool) -> Array:
        """A zone may have any cell, and a boundary any outer triangle."""
        patches = [patch for _, own in self._geometry.solids for patch in own]
        is_outer = np.bincount(patches, minlength=len(self._surface.names))[self._surface.patches] == 1
        return np.ones(len(self._solids), dtype=bool) if is_zone else is_outer

    def _own(self, is_zone: bool) -> tuple[Simplices, Array]:
        return (self.mesh.cells, self._solids) if is_zone else (self.mesh.triangles, self._surface.patches)

    def _truth(self, is_zone: bool, holds: Level) -> Array:
        own, kinds = self._own(is_zone)
        return self.mesh.majority(own, kinds, holds(self.mesh.points[own.corners].mean(axis=1)) != 0)

    def _mixed(self, is_zone: bool, truth: Array) -> Array:
        """Mark the original cells or triangles that touch the rim."""
        own, kinds = self._own(is_zone)
        sides, pairs = own.sides()
        is_rim = np.not_equal(*truth[pairs.T]) & np.equal(*kinds[own.origins[pairs.T]])
        return np.bincount(own.origins, np.isin(own.corners, sides[is_rim]).any(axis=1), len(kinds)) > 0

    def _sort_into_kinds(self, truths: list[Array]) -> None:
        mesh, rims = self.mesh, self._request.rims
        solids, patches = self._solids[mesh.cells.origins], self._surface.patches[mesh.triangles.origins]
        kinds, self._cell_kinds = _kinds(solids, [own for rim, own in zip(rims, truths) if rim.is_zone])
        self.solid_of, (sides, pairs) = kinds[:, 0], mesh.cells.sides()
        self.inner = sides[np.not_equal(*self._cell_kinds[pairs.T]) & np.equal(*solids[pairs.T])]
        on_patches = [own for rim, own in zip(rims, truths) if not rim.is_zone]
        kinds, self._triangle_kinds = _kinds(patches, on_patches)
        self.patch_of, areas = (
            kinds[:, 0],
            np.linalg.norm(area_vectors(mesh.points[mesh.triangles.corners]), axis=1),
        )
        for own in on_patches:
            size = self._request.size * np.sqrt(areas[own].sum()) / _CELLS_ON_PATCH
            np.minimum.at(mesh.sizes, mesh.triangles.corners[own], size)
        for own in (own for rim, own in zip(rims, truths) if rim.is_porous):
            self._refine_walls(own, areas)

    def _refine_walls(self, is_in_zone: Array, areas: Array) -> None:
        """In a tight filter the flow slips past the wall, and the first cells there hold it back by their
        size."""
        mesh, is_its = self.mesh, np.zeros(len(self.mesh.points), dtype=bool)
        is_its[mesh.cells.corners[is_in_zone]] = True
        is_wall = is_its[mesh.triangles.corners].all(axis=1)
        nodes, size = (
            np.unique(mesh.triangles.corners[is_wall]),
            np.sqrt(2.3 * areas[is_wall].sum() / _ON_FILTER),
        )
        mesh.sizes[nodes] = np.clip(self._request.size * size, mesh.sizes[nodes] / 4, mesh.sizes[nodes])

    def _level_of(self, simplices: Array, is_left_out: Array | bool = False) -> Array:
        """Return the first level that each lies on, or −1."""
        is_on = self.mesh.is_on[simplices].all(axis=1) & np.logical_not(is_left_out)
        return np.where(is_on.any(axis=1), is_on.argmax(axis=1), -1)


def _kinds(first: Array, truths: list[Array]) -> tuple[Array, Array]:
    kinds, members = np.unique(np.column_stack([first, *truths]), axis=0, return_inverse=True)
    return kinds, members.ravel()


def _without_inversions(points: Array, places: Array, cells: Array) -> Array:
    """A point stays where it is if its move would flatten a cell."""

    def volumes(own: Array) -> Array:
        return np.linalg.det(own[cells[:, 1:]] - own[cells[:, :1]])

    before = volumes(points)
    while (places[nodes := cells[volumes(places) / before < 0.2]] != points[nodes]).any():
        places[nodes] = points[nodes]
    return places
