"""Cutting a polyhedron into cones, each from a face to the cell's centre."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pgradiv.runtime.petsc import ROUNDING, Array

_MAX_ROUNDS = 10
_GRAZING = 1e-6  # the sine of the least angle at which a centre must see a face


@dataclass
class Faces:
    starts: Array  # of each one's run of `corners`, and the total at the end
    corners: Array
    cells: Array  # (face, side), -1 outside

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    def rows(self, chosen: Array, width: int) -> Array:
        """(..., corner). A smaller face repeats its last corner."""
        first, stop = self.starts[chosen][..., None], self.starts[chosen + 1][..., None]
        return self.corners[np.minimum(first + np.arange(width), stop - 1)]


def simple_faces(
    faces: Faces, chosen: Array, is_fanned: Array, first_middle: int
) -> Iterator[tuple[Array, Array]]:
    """Lines, triangles and quads, with their places in `chosen`. A fanned face becomes triangles."""
    kinds = faces.sizes[chosen] * 2 + is_fanned[chosen]
    for kind in np.unique(kinds):
        origin, size = np.flatnonzero(kinds == kind), kind // 2
        rows = faces.rows(chosen[origin], size)
        if kind % 2:
            middles = np.repeat(first_middle + chosen[origin], size)
            yield (
                np.column_stack([rows.ravel(), np.roll(rows, -1, axis=1).ravel(), middles]),
                np.repeat(origin, size),
            )
        else:
            yield rows, origin


def untangle(
    points: Array, faces: Faces, middles: Array, centres: Array, is_cut: Array, is_fanned: Array
) -> None:
    """Changes the last four in place, until each cut cell's centre sees all its faces from inside.

    Cells that need no change get none, as stored runs depend on their points.
    """
    for attempt in range(_MAX_ROUNDS):
        face, cell, normals, origins = _planes(
            np.concatenate([points, middles]), faces, centres, is_cut, is_fanned
        )
        is_blind = np.einsum("ka,ka->k", normals, origins - centres[cell]) <= _GRAZING * np.linalg.norm(
            origins - centres[cell], axis=1
        )
        if not is_blind.any():
            return
        if attempt % 2 == 0:
            for lost in np.unique(cell[is_blind]):
                centres[lost] = _deepest_point(normals[cell == lost], origins[cell == lost], centres[lost])
        elif points.shape[1] == 3:  # no centre serves, so the faces must change
            for warped in np.unique(face[is_blind & (faces.sizes[face] > 3)]):
                corners = points[faces.corners[faces.starts[warped] : faces.starts[warped + 1]]]
                middles[warped], is_fanned[warped] = _middle_of(corners), True
                is_cut[faces.cells[warped][faces.cells[warped] >= 0]] = True


def _planes(
    points: Array, faces: Faces, centres: Array, is_cut: Array, is_fanned: Array
) -> tuple[Array, ...]:
    """For each corner of each cone's base: its face, its cell, its outward unit normal and its place."""
    face, side = np.nonzero((faces.cells >= 0) & is_cut[faces.cells])
    cell, parts = faces.cells[face, side], []
    for rows, origin in simple_faces(faces, face, is_fanned, len(points) - len(faces.cells)):
        corners = points[rows]
        ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
        count = 4 if rows.shape[1] == 4 else 1
        normals = np.cross(ahead, behind) if points.shape[1] == 3 else ahead[..., ::-1] * [1, -1]
        normals /= 4 if count == 4 else 2  # so that they sum to the face's area
        parts.append(
            (
                np.repeat(origin, count),
                *(part[:, :count].reshape(-1, points.shape[1]) for part in (normals, corners)),
            )
        )
    origin, normals, origins = map(np.concatenate, zip(*parts))
    # Formats differ in which way round they list a face, but the cones' volumes must sum to the cell's.
    normals *= 1 - 2 * side[origin, None]
    volumes = np.einsum("ka,ka->k", normals, origins - centres[cell[origin]])
    normals[(np.bincount(cell[origin], volumes) < 0)[cell[origin]]] *= -1
    # A file may also list them any way round. If they close the cell when turned outwards, they are right so.
    turned = (
        normals
        * np.sign(np.bincount(origin, np.einsum("ka,ka->k", normals, origins - centres[cell[origin]])))[
            origin, None
        ]
    )
    gaps = np.linalg.norm([np.bincount(cell[origin], part) for part in turned.T], axis=0)
    is_closed = gaps <= ROUNDING * np.bincount(cell[origin], np.linalg.norm(turned, axis=1))
    normals = np.where(is_closed[cell[origin], None], turned, normals)
    return (
        face[origin],
        cell[origin],
        normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300),
        origins,
    )


def _deepest_point(normals: Array, origins: Array, start: Array) -> Array:
    """The point that is furthest inside all these planes, or least outside them."""
    from scipy.optimize import linprog  # which is slow to import

    size = np.abs(origins - start).max()
    heights = np.einsum("ka,ka->k", normals, origins - start) / size
    goal = np.append(np.zeros(len(start)), -1)
    found = linprog(goal, np.column_stack([normals, np.ones(len(normals))]), heights, bounds=(-1, 1))
    return start + size * found.x[:-1] if found.success else start


def _middle_of(corners: Array) -> Array:
    """A point of a polygon from which all its edges are seen from inside, if it has one."""
    mean, edges = corners.mean(axis=0), np.roll(corners, -1, axis=0) - corners
    normal = np.cross(corners - mean, edges).sum(axis=0)
    normal /= np.linalg.norm(normal).clip(1e-300)
    outward = np.cross(edges, normal)
    middle = _deepest_point(
        outward / np.linalg.norm(outward, axis=1, keepdims=True).clip(1e-300), corners, mean
    )
    return middle - normal * (normal @ (middle - mean))
