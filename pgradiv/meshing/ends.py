"""Closing a surface: its holes are filled, and its open ends are made flat, lengthened and capped."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pgradiv.meshing.caps import with_cap
from pgradiv.meshing.mending import rims
from pgradiv.meshing.splitting import edges_of, split_surface, zeros_on
from pgradiv.meshing.surface import (
    Array,
    Surface,
    area_vectors,
    connected,
    dot,
    edge_keys,
    spread_directions,
    unit,
)
from pgradiv.runtime.errors import InputError, format_point

# The lengths here are in radii of the rim.
_FLAT_RIM = 2e-3  # a rim that leaves its plane by less is moved into it. Any other is cut back.
_MAX_CUT = 2  # how far from its rim such a cut may reach
_LARGEST_HOLE = 0.01  # of the surface's area
_LIES_IN_WALL = 0.6  # the cosine between a hole's lid and the wall round it. An end's is near 0.
_PORT_EDGES = 9  # a flat opening in a flat wall is an end if it has so many edges, and else a hole
_BLUNT = 0.82  # a closed end's projected area over its area. The top of a dome has 0.75.
_TUBE_LENGTH, _TUBE_WIDTH = 2.0, 2.2  # behind a closed end, the surface stays this narrow for this long


@dataclass
class _Rim:
    surface: Surface
    sides: Array

    @cached_property
    def nodes(self) -> Array:
        return self.surface.sides[self.sides, 0]

    @cached_property
    def points(self) -> Array:
        return self.surface.points[self.nodes]

    @cached_property
    def lengths(self) -> Array:
        return np.linalg.norm(np.roll(self.points, -1, axis=0) - self.points, axis=1)

    @cached_property
    def centre(self) -> Array:
        return np.average(self.points, axis=0, weights=self.lengths + np.roll(self.lengths, 1))

    @cached_property
    def area_vector(self) -> Array:
        """Return the area vector of its lid, whose normal agrees with the surface's."""
        rays = self.points - self.centre
        return np.cross(np.roll(rays, -1, axis=0), rays).sum(axis=0) / 2

    @property
    def area(self) -> float:
        return float(np.linalg.norm(self.area_vector))

    @property
    def radius(self) -> float:
        return np.sqrt(self.area / np.pi)

    @property
    def heights(self) -> Array:
        return (self.points - self.centre) @ unit(self.area_vector)

    @property
    def is_flat(self) -> bool:
        return np.abs(self.heights).max() <= _FLAT_RIM * self.radius

    @property
    def cosines(self) -> Array:
        """Return the cosines between its lid and each triangle round it."""
        return self.surface.normals[self.sides // 3] @ unit(self.area_vector)

    @property
    def is_folded(self) -> bool:
        """Tell whether a part of the wall would lie on the lid."""
        return self.cosines.min() < -0.99

    @property
    def is_hole(self) -> bool:
        is_crack = self.radius < self.lengths.sum() / 50
        lies_in_wall = np.average(self.cosines, weights=self.lengths) > _LIES_IN_WALL
        is_port = self.is_flat and (len(self.sides) >= _PORT_EDGES or self.is_large)
        return is_crack or (lies_in_wall and not is_port) or (len(self.sides) == 3 and not self.is_large)

    @property
    def is_large(self) -> bool:
        return self.area > _LARGEST_HOLE * self.surface.areas.sum()

    @property
    def patches(self) -> Array:
        return self.surface.patches[self.sides // 3]


def with_holes_filled(surface: Surface, notes: list[str]) -> Surface:
    holes, whole = [rim for rim in _rims(surface) if rim.is_hole], surface.areas.sum()
    for hole in holes:
        surface = surface.added(np.zeros((0, 3)), lid := _lid(surface, hole.nodes), hole.patches[: len(lid)])
        if surface.areas[-len(lid) :].sum() > _LARGEST_HOLE * whole or surface.sharing.max() > 2:
            raise InputError(
                f"it has a hole at {format_point(hole.centre)} that is too large or too ragged to mend. "
                "Close it or, if it is an opening, cut it flat."
            )
    if holes:
        largest = format_point(max(holes, key=lambda hole: hole.area).centre)
        notes.append(f"Closed {len(holes):,} hole{'s' * (len(holes) > 1)}, the largest at {largest}.")
    return surface


def loosely_capped(surface: Surface) -> Surface:
    """Close the surface well enough to tell its inside. The new triangles come last."""
    for rim in _rims(surface):
        fan = np.c_[np.roll(rim.nodes, -1), rim.nodes, np.full(len(rim.nodes), len(surface.points))]
        surface = surface.added(rim.centre, fan, rim.patches)
    return surface


def with_blunt_ends_opened(surface: Surface, notes: list[str]) -> Surface:
    """A scan's vessels end where the image does, in flat tops with rounded edges. This cuts those off."""
    tips: list[tuple[Array, Array, Array]] = []
    is_taken = np.zeros(len(surface.points), dtype=bool)
    for direction in spread_directions(60):
        is_facing = surface.normals @ direction > 0.5
        region_of = connected(surface.neighbours[is_facing[surface.neighbours].all(axis=1)], len(surface))
        for region in np.flatnonzero(np.bincount(region_of) >= _PORT_EDGES):
            tip = _blunt_tip(surface, np.flatnonzero(region_of == region))
            if tip is not None and not is_taken[tip[0]].any():
                tips.append(tip)
                is_taken[tip[0]] = True
    for nodes, origin, normal in tips:
        surface = _cut(surface, _beyond(surface, nodes, origin, normal), origin, normal)
    if tips:
        notes.append(f"It is closed, with {len(tips)} blunt ends, whose rounded tops were cut off.")
    return surface


def capped(surface: Surface, extend: float, notes: list[str]) -> Surface:
    """Put a flat cap on each open end, `extend` diameters further out. They are named from the largest."""
    for rim in (rim for rim in _rims(surface) if not rim.is_flat or rim.is_folded):
        normal = unit(rim.area_vector)
        origin = rim.centre + (rim.heights.min() - 10 * _FLAT_RIM * rim.radius) * normal
        is_cut = _beyond(surface, rim.nodes, origin, normal)
        if (
            np.linalg.norm(surface.points[is_cut] - rim.centre, axis=1).max()
            > _MAX_CUT * rim.lengths.sum() / 6
        ):
            raise InputError(
                f"its opening at {format_point(rim.centre)} is neither a flat end nor a small hole. "
                "Cut it flat, or close it."
            )
        surface = _cut(surface, is_cut, origin, normal)
        if np.ptp(rim.heights) > rim.radius / 10:
            depth = f"{np.ptp(rim.heights) / rim.radius / 2:.2g} diameters"
            notes.append(f"The end at {format_point(rim.centre)} was not flat, and is cut back by {depth}.")
    ends = sorted(_rims(surface), key=lambda rim: (-float(f"{rim.area:.5g}"), *rim.centre.round(6)))
    for number, rim in enumerate(ends, start=1):
        points, nodes = surface.points.copy(), rim.nodes
        points[nodes] -= np.outer(rim.heights, unit(rim.area_vector))
        surface = replace(surface, points=points)
        if extend:
            surface, nodes = _lengthened(surface, rim, 2 * rim.radius * extend)
        surface = with_cap(surface, [nodes], f"end{number}")
    return surface


def _rims(surface: Surface) -> list[_Rim]:
    return [_Rim(surface, sides) for sides in rims(surface)]


def _lid(surface: Surface, nodes: Array) -> Array:
    """Return triangles over a hole. The smallest goes in first, so that a slit closes like a zip."""
    taken, lid = edge_keys(surface.sides[np.isin(surface.sides, nodes).all(axis=1)]), []
    while len(nodes) > 2:
        ears = np.column_stack([np.roll(nodes, -1), nodes, np.roll(nodes, 1)])
        corners = surface.points[ears]
        spans = corners[:, 0] - corners[:, 2]
        costs = np.linalg.norm(area_vectors(corners), axis=1) + 0.05 * dot(spans, spans)
        best = np.where(np.isin(edge_keys(ears[:, ::2]), taken), np.inf, costs).argmin()
        lid.append(ears[best])
        nodes = np.delete(nodes, best)
    return np.array(lid)


def _blunt_tip(surface: Surface, region: Array) -> tuple[Array, Array, Array] | None:
    """If these triangles top a tube, return their nodes, and a point and the normal of a plane below."""
    vector, areas = surface.area_vectors[region].sum(axis=0), surface.areas[region]
    centre, normal = np.average(surface.centres[region], axis=0, weights=areas), unit(vector)
    radius, nodes = np.sqrt(np.linalg.norm(vector) / np.pi), np.unique(surface.triangles[region])

    def is_narrow(points: Array) -> bool:
        return np.linalg.norm(np.cross(points - centre, normal), axis=1).max() < _TUBE_WIDTH * radius

    if np.linalg.norm(vector) < _BLUNT * areas.sum() or not is_narrow(surface.points[nodes]):
        return None
    is_behind = _beyond(surface, nodes, centre - _TUBE_LENGTH * radius * normal, normal)
    if is_behind[surface.triangles].all() or not is_narrow(surface.points[is_behind]):
        return None
    depth = ((surface.points[nodes] - centre) @ normal).min() - radius / 5
    return nodes, centre + depth * normal, normal


def _beyond(surface: Surface, seeds: Array, origin: Array, normal: Array) -> Array:
    """Mark the points that can be reached from the seeds without crossing a plane."""
    is_above = (surface.points - origin) @ normal > 0
    labels = connected(surface.sides[is_above[surface.sides].all(axis=1)], len(is_above))
    return is_above & np.isin(labels, labels[seeds])


def _cut(surface: Surface, is_cut: Array, origin: Array, normal: Array) -> Surface:
    """Remove those points from the surface. Triangles that had some of them now end on the plane."""
    edges = edges_of(surface.triangles)
    edges = edges[is_cut[edges].sum(axis=1) == 1]
    surface = split_surface(
        surface, edges, zeros_on(edges, surface.points, (surface.points - origin) @ normal)
    )
    return surface.only(~np.append(is_cut, np.zeros(len(edges), dtype=bool))[surface.triangles].any(axis=1))


def _lengthened(surface: Surface, rim: _Rim, length: float) -> tuple[Surface, Array]:
    """Lengthen an end by a straight tube that ends square. Also returns the nodes of its new rim."""
    normal, points, walls = (
        unit(rim.area_vector),
        surface.points[rim.nodes],
        rim.surface.normals[rim.sides // 3],
    )
    # An end may be cut at a slant. The tube's axis is the direction that the wall's normals avoid.
    axis = np.linalg.eigh(walls.T @ (rim.lengths[:, None] * walls))[1][:, 0]
    axis = np.sign(axis @ normal) * axis if abs(axis @ normal) > 0.5 else normal
    heights = (points - rim.centre) @ axis
    reach = max(length, heights.max() + rim.radius / 5) - heights
    count = int(np.ceil(reach.max() / max(rim.lengths.mean(), rim.radius / 4)))
    rings = points + (np.arange(1, count + 1)[:, None] / count * reach)[..., None] * axis
    nodes = np.vstack([rim.nodes, len(surface.points) + np.arange(count * len(points)).reshape(count, -1)])
    here, ahead = nodes, np.roll(nodes, -1, axis=1)
    halves = [(ahead[:-1], here[:-1], here[1:]), (ahead[:-1], here[1:], ahead[1:])]
    triangles = np.concatenate([np.stack(half, axis=2).reshape(-1, 3) for half in halves])
    return surface.added(rings.reshape(-1, 3), triangles, np.tile(rim.patches, 2 * count)), nodes[-1]
