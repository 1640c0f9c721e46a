"""Finding the passages through a solid part, and their ports, from its surface.

A port is the sharp rim of a hole in a face. Cut along all such rims, the surface falls into the part's
outside and its cavities. A cavity with two or more ports is a passage. Where that picture is doubtful, the
user is asked, because a wrong guess would give a plausible flow.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pgradiv.meshing.mending import rims
from pgradiv.meshing.polygons import as_triangles
from pgradiv.meshing.proximity import distance_along, is_inside
from pgradiv.meshing.request import Port, Request
from pgradiv.meshing.splitting import edges_of
from pgradiv.meshing.surface import Array, Surface, area_vectors, connected, dot, unit, winds_round
from pgradiv.runtime.errors import InputError, format_point

_FLAT, _CUT_BACK = 1e-3, 0.02  # in a rim's radii: how flat it must be, or else how far behind it the cap goes
_FREE_SPACE = 10  # radii in front of a port that the part must leave free, or it may be within a passage
_DOMINANT = 4  # A passage with so many times the volume of any other is the one that is meant.
_ASK = "Give each opening as `ports = [{ point = […], normal = […] }, …]`."


@dataclass(eq=False)
class _Rim:
    part: Surface
    sides: Array  # of the face that has the hole
    behind: Array  # the triangles across those

    @cached_property
    def points(self) -> Array:
        return self.part.points[self.part.sides[self.sides, 0]]

    @cached_property
    def area_vector(self) -> Array:
        """It points out of the face, if the rim is a hole's."""
        rays = self.points - self.points[0]
        return np.cross(np.roll(rays, -1, axis=0), rays).sum(axis=0) / 2

    @cached_property
    def normal(self) -> Array:
        return unit(self.area_vector)

    @property
    def radius(self) -> float:
        return float(np.sqrt(np.linalg.norm(self.area_vector) / np.pi))

    @cached_property
    def lid(self) -> Array:
        """Its triangles, (triangle, corner, direction), face the same way as the passage's walls."""
        return self.points[
            as_triangles(self.points, np.arange(len(self.sides)), np.array([len(self.sides)]))[0]
        ]

    @cached_property
    def port(self) -> Port:
        """An inlet must be flat, so in a curved face the cap lies just behind the rim."""
        areas, centres = np.linalg.norm(area_vectors(self.lid), axis=1), self.lid.mean(axis=1)
        centre = np.average(centres, axis=0, weights=areas)
        centre = centre if winds_round(self.points, self.normal, centre[None])[0] else centres[areas.argmax()]
        heights = (self.points - centre) @ self.normal
        is_flat = np.ptp(heights) < _FLAT * self.radius
        return Port(
            centre + (0 if is_flat else heights.min() - _CUT_BACK * self.radius) * self.normal, self.normal
        )

    @property
    def turning(self) -> float:
        """It is near 1 for a hole in its face, and near −1 for the face's own outline."""
        weights = self.part.side_lengths[self.sides]
        return float(np.average(self.part.normals[self.sides // 3] @ self.normal, weights=weights))

    @property
    def is_convex(self) -> bool:
        part, own = self.part, self.sides // 3
        is_below = dot(part.centres[self.behind] - self.points, part.normals[own]) < 0
        return bool(np.average(is_below, weights=part.side_lengths[self.sides]) > 0.75)


@dataclass(eq=False)
class Passage:
    part: Surface
    triangles: Array
    rims: list[_Rim]

    @cached_property
    def shell(self) -> Array:
        return np.concatenate([self.part.corners[self.triangles], *(rim.lid for rim in self.rims)])

    @cached_property
    def volume(self) -> float:
        return float(-dot(self.shell[:, 0] - self.shell[0, 0], area_vectors(self.shell)).sum() / 3)

    @property
    def is_straight(self) -> bool:
        """Tell whether it is one straight hole, as a bolt's is."""
        if len(self.rims) != 2:
            return False
        one, other = self.rims
        aside = np.cross(one.port.point - other.port.point, one.normal)
        return bool(one.normal @ other.normal < -0.99 and np.linalg.norm(aside) < one.radius / 5)

    @property
    def inner_point(self) -> Array:
        rim = self.rims[0]
        return rim.port.point - min(rim.radius, self.volume / rim.radius**2 / 10) / 2 * rim.normal


class Cavities:
    def __init__(self, part: Surface) -> None:
        """`part` is closed, faces out of its material, and has a patch for each smooth face."""
        self._part, twin_of = part, np.zeros(len(part.sides), dtype=int)
        twin_of[part.twins] = part.twins[:, ::-1]
        self._loops = [
            _Rim(part, sides, twin_of[sides] // 3)
            for sides in rims(part, np.flatnonzero(part.patches[twin_of // 3] != np.repeat(part.patches, 3)))
            if len(sides) >= 3
        ]
        holes = [rim for rim in self._loops if rim.turning > 0.5 and rim.is_convex]
        is_cut = np.isin(part.twins, np.concatenate([[], *(rim.sides for rim in holes)])).any(axis=1)
        piece_of = connected(part.neighbours[~is_cut], len(part))
        self._is_outside = self._outside(piece_of, holes)
        # A cavity with one port is a recess, and so belongs to the outside. It may have ports in its floor.
        while recesses := [own[0] for own in self._by_cavity(holes)[1].values() if len(own) == 1]:
            self._is_outside |= np.isin(piece_of, [piece_of[rim.behind[0]] for rim in recesses])
        cavity_of, by_cavity = self._by_cavity(holes)
        self._port_count = sum(map(len, by_cavity.values()))
        # A hole that leads from a cavity to the outside is a branch whose own port was not found.
        leaking = {cavity_of[rim.sides[0] // 3] for rim in holes if self._is_outside[rim.behind[0]]}
        found = (
            Passage(part, np.flatnonzero(cavity_of == key), own)
            for key, own in by_cavity.items()
            if key not in leaking
        )
        self.passages = sorted(found, key=lambda each: -each.volume)
        self._has_leak = bool(leaking & set(by_cavity))

    def chosen_ports(self, request: Request, notes: list[str]) -> list[Port]:
        """Return the ports of the passages that the `seed` is in, or else of the one that must be meant."""
        chosen = [*dict.fromkeys(self._holding(seed, request) for seed in request.seeds)] or [
            self._meant(request)
        ]
        for rim in (rim for passage in chosen for rim in passage.rims):
            place = format_point(request.scaled(rim.port.point))
            if distance_along(self._part.corners, rim.port.point, rim.normal) < _FREE_SPACE * rim.radius:
                raise InputError(
                    f"the part lies in front of the opening at {place}, so that may be no port. {_ASK}"
                )
            if any(self._is_nozzle(loop, rim) for loop in self._loops):
                raise InputError(
                    f"the opening at {place} has a groove and an inner opening, and either may be the port. "
                    f"{_ASK}"
                )
        if others := [passage for passage in self.passages if passage not in chosen]:
            notes.append(
                f"Its other passages stay dry: {self._listed(others, request)}. `seed` picks another."
            )
        return [rim.port for passage in chosen for rim in passage.rims]

    def _outside(self, piece_of: Array, holes: list[_Rim]) -> Array:
        """Mark the outside's triangles. A groove round a port belongs to it, as no lid would fit on it."""
        part, middle = self._part, self._part.centres.mean(axis=0)
        volumes = np.bincount(piece_of, part.volumes)
        for rim in holes:
            lid = dot(rim.lid[:, 0] - middle, area_vectors(rim.lid)).sum() / 3
            volumes[piece_of[rim.behind[0]]] += lid
            volumes[piece_of[rim.sides[0] // 3]] -= lid
        is_outside, waiting = volumes > 0, list(holes)
        while reached := [rim for rim in waiting if is_outside[piece_of[rim.sides[0] // 3]]]:
            waiting = [rim for rim in waiting if rim not in reached]
            for rim in reached:
                own = piece_of == piece_of[rim.behind[0]]
                centres = part.centres[own & (part.normals @ rim.normal > 0.5)]
                top = (rim.points @ rim.normal).max() - _FLAT * rim.radius
                if winds_round(rim.points, rim.normal, centres[centres @ rim.normal > top]).any():
                    is_outside[piece_of[rim.behind[0]]] = True
        return is_outside[piece_of]

    def _by_cavity(self, holes: list[_Rim]) -> tuple[Array, dict[int, list[_Rim]]]:
        """Label the triangles by their cavities, and list the ports of each."""
        part, ports = self._part, dict[int, list[_Rim]]()
        cavity_of = connected(part.neighbours[~self._is_outside[part.neighbours].any(axis=1)], len(part))
        for rim in holes:
            if self._is_outside[rim.sides[0] // 3] and not self._is_outside[rim.behind[0]]:
                ports.setdefault(cavity_of[rim.behind[0]], []).append(rim)
        return cavity_of, ports

    def _is_nozzle(self, loop: _Rim, rim: _Rim) -> bool:
        """Tell whether a loop is the outline of a raised face just behind a port."""
        depth = (rim.port.point - loop.points[0]) @ rim.normal
        is_outline = loop.normal @ rim.normal < -0.99 and loop.turning < -0.99 and 0 < depth < 2 * rim.radius
        return bool(
            is_outline
            and not self._is_outside[loop.sides[0] // 3]
            and loop.is_convex
            and winds_round(rim.points, rim.normal, loop.points).all()
        )

    def _meant(self, request: Request) -> Passage:
        outside = self._part.only(self._is_outside)
        euler = len(np.unique(outside.triangles)) - len(edges_of(outside.triangles)) + len(outside)
        pieces = connected(outside.neighbours, len(outside)).max() + 1
        if self._has_leak or euler + self._port_count < 2 * pieces:  # The capped outside is no ball.
            choice = (
                f" Or pick one of those that were found by `seed`: {self._listed(self.passages, request)}."
            )
            raise InputError(
                "it has a way through whose ports cannot be found, as at a rounded lip. "
                + _ASK
                + choice * bool(self.passages)
            )
        if not self.passages:
            raise InputError(
                f"no passage through it was found. {_ASK} If it is the fluid itself, leave out `fluid`."
            )
        first, *others = self.passages
        are_bolt_holes = not first.is_straight and all(other.is_straight for other in others)
        if others and not are_bolt_holes and first.volume < _DOMINANT * others[0].volume:
            raise InputError(
                f"it has {len(self.passages)} passages: {self._listed(self.passages, request)}. "
                "Give a point in the one that is meant as `seed`."
            )
        return first

    def _holding(self, seed: Array, request: Request) -> Passage:
        for passage in (passage for passage in self.passages if is_inside(passage.shell, seed)):
            return passage
        known = f" Those are: {self._listed(self.passages, request)}." * bool(self.passages)
        place = format_point(request.scaled(seed))
        raise InputError(f"seed: {place} is in no passage that was found.{known} Move it. Or else: {_ASK}")

    def _listed(self, passages: list[Passage], request: Request) -> str:
        parts = [
            f"one of volume {request.scale**3 * passage.volume:.3g} with {len(passage.rims)} ports, through "
            + format_point(request.scaled(passage.inner_point))
            for passage in passages[:8]
        ]
        return "; ".join(parts) + f"; and {len(passages) - 8} more" * (len(passages) > 8)


def on_faces(ports: list[Port], part: Surface) -> list[Port]:
    """Move each port into a flat face that it all but lies in, so that no sliver is left between the two."""
    moved = []
    for port in ports:
        heights = (part.corners - port.point) @ port.normal
        is_near = (np.abs(heights).max(axis=1) < _FLAT * part.size) & (
            np.abs(part.normals @ port.normal) > 1 - 1e-6
        )
        if is_near.any():
            face = np.flatnonzero(is_near)[
                np.linalg.norm(part.centres[is_near] - port.point, axis=1).argmin()
            ]
            port = replace(port, point=port.point + heights[face].mean() * port.normal)
        moved.append(port)
    return moved
