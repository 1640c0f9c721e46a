"""Making the fluid of a closed surface that is a solid's: the passages through it, or a box round it."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pgradiv.meshing.caps import with_cap
from pgradiv.meshing.mending import rims
from pgradiv.meshing.request import BODY, SIDES, Port, Request
from pgradiv.meshing.sizing import Field, Sizes
from pgradiv.meshing.splitting import split_by_plane
from pgradiv.meshing.surface import Array, Surface, connected, dot, edge_keys, winds_round
from pgradiv.runtime.errors import InputError, format_point

_ON_PLANE = 2e-6  # of the surface's size. A file may have only single precision.


@dataclass
class Wetted:
    """A part's surface, whose patches end at the ports."""

    part: Surface
    patches: list[int]  # those that the fluid touches
    port_of: Field  # which of the ports, from the largest, a rim's point is on

    def capped(self, part: Surface, sizes: Sizes | None = None) -> Surface:
        """Add the caps to this surface, or to new triangles of it."""
        walls = part.only(np.isin(part.patches, self.patches))
        loops = [walls.sides[sides, 0] for sides in rims(walls)]
        ports = [np.bincount(self.port_of(part.points[loop])).argmax() for loop in loops]
        for port in sorted(set(ports)):
            own = [loop for loop, its in zip(loops, ports) if its == port]
            own.sort(key=lambda loop: -np.ptp(part.points[loop], axis=0).max())
            part = with_cap(part, own, f"end{port + 1}", sizes)
        return part


def wetted(part: Surface, ports: list[Port], is_named: Array, request: Request) -> Wetted:
    """Cut a part, which faces outwards, at its ports. `is_named` marks the patches that its file names."""
    for port in ports:
        part = split_by_plane(part, port.point, port.normal, _ON_PLANE * part.size)
    sections = [_section(part, port, request) for port in ports]
    cuts = [np.vstack([np.c_[loop, np.roll(loop, -1)] for loop in loops]) for loops in sections]
    is_cut = np.isin(edge_keys(part.sides[part.twins[:, 0]]), edge_keys(np.vstack(cuts)))
    piece_of = connected(part.neighbours[~is_cut], len(part))
    # Closed by the caps, a piece that holds fluid has a negative volume, as its normals point into that.
    volumes, middle, beside, areas = np.bincount(piece_of, part.volumes), part.centres.mean(axis=0), [], []
    for port, edges in zip(ports, cuts):
        sides = np.flatnonzero(np.isin(edge_keys(part.sides), edge_keys(edges)))
        start, end = part.points[part.sides[sides].T] - port.point
        np.add.at(volumes, piece_of[sides // 3], np.cross(end, start) @ (port.point - middle) / 6)
        beside.append(np.unique(piece_of[sides // 3]))
        areas.append(abs(dot(np.cross(*(part.points[edges.T] - port.point)), port.normal).sum()) / 2)
    for port in (port for port, pieces in zip(ports, beside) if (volumes[pieces] > 0).all()):
        raise request.leak_behind(port)
    is_wet = np.isin(piece_of, np.concatenate(beside)) & (volumes[piece_of] < 0)
    names = (*part.names, *(name if own else "wall" for name, own in zip(part.names, is_named)))
    part = replace(part, patches=part.patches + len(part.names) * is_wet, names=names)
    part, places = (
        part.repatched(part.patches * len(volumes) + piece_of),
        np.argsort(Port.in_order(ports, areas)),
    )
    port_of = Field(part.points[np.vstack(cuts)[:, 0]], np.repeat(places, [*map(len, cuts)]))
    return Wetted(part, np.unique(part.patches[is_wet]).tolist(), port_of)


def _section(part: Surface, port: Port, request: Request) -> list[Array]:
    """Return the nodes of the loop that the port's plane cuts round its point, and of any islands in that."""
    heights, found = (part.corners - port.point) @ port.normal, []
    for sign in (1, -1):
        side = part.only((sign * heights).max(axis=1) > _ON_PLANE * part.size / 2)
        loops = [side.sides[sides, 0] for sides in rims(side)]
        for loop in loops:
            points = part.points[loop]
            if winds_round(points, port.normal, port.point[None])[0]:
                rays = points - port.point
                area = -sign * np.cross(rays, np.roll(rays, -1, axis=0)).sum(axis=0) @ port.normal
                islands = [
                    other
                    for other in loops
                    if other is not loop and winds_round(points, port.normal, part.points[other]).all()
                ]
                found.append((area, [loop, *islands]))
    area, loops = min(found, key=lambda pair: abs(pair[0]), default=(0, []))
    if area <= 0:  # The nearest loop goes round material, or there is none.
        raise request.no_opening_at(port)
    return loops


def in_box(body: Surface, box: Array, is_named: Array, request: Request) -> Surface:
    """Put a box, (lower or upper, direction), round a body. A side that cuts the body gets a hole."""
    body = replace(body, names=tuple(name if own else BODY for name, own in zip(body.names, is_named)))
    tolerance = _ON_PLANE * np.ptp(box, axis=0).max()
    for axis, end in product(range(3), range(2)):
        inward = np.eye(3)[axis] * (1 - 2 * end)
        body = split_by_plane(body, box[end], inward, tolerance)
        body = body.only(((body.corners - box[end]) @ inward).max(axis=1) > tolerance / 2)
        if len(body) == 0:
            raise request.nothing_in_domain()
    loops, first = [body.sides[sides, 0] for sides in rims(body)], len(body.points)
    surface = body.added(np.array([*product(*box.T)]), np.zeros((0, 3), dtype=int), 0)
    for name, (axis, end) in zip(SIDES, product(range(3), range(2))):
        corners = first + np.take(np.arange(8).reshape(2, 2, 2), end, axis).ravel()[[0, 1, 3, 2]]
        is_hole = [np.abs(body.points[loop, axis] - box[end, axis]).max() < tolerance for loop in loops]
        surface = with_cap(surface, [corners, *(loop for loop, own in zip(loops, is_hole) if own)], name)
        loops = [loop for loop, own in zip(loops, is_hole) if not own]
    if loops:
        raise InputError(
            "the body crosses an edge of the `domain`, near "
            f"{format_point(request.scaled(body.points[loops[0][0]]))}. A surface may cross only its sides. "
            "Make the domain larger, or give a CAD model."
        )
    return surface
