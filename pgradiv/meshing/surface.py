"""A surface of triangles in named patches."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pgradiv.runtime.arrays import Array as Array

SHARP = np.cos(np.radians(40))  # normals that differ by more meet at a sharp edge
_FLAT = 1e-6  # the share of a flat patch's area that its tilted triangles may lose in projection


@dataclass(frozen=True, eq=False)
class Surface:
    points: Array
    triangles: Array  # (triangle, corner)
    patches: Array  # (triangle,): an index into `names`
    names: tuple[str, ...] = ("",)  # Several patches may have the same one. Empty: not named yet.

    def __len__(self) -> int:
        return len(self.triangles)

    def only(self, chosen: Array) -> "Surface":
        return replace(self, triangles=self.triangles[chosen], patches=self.patches[chosen])

    def added(self, points: Array, triangles: Array, patches: Array | int) -> "Surface":
        """The new points are numbered after the present ones."""
        return Surface(
            np.vstack([self.points, points]),
            np.vstack([self.triangles, triangles]),
            np.concatenate([self.patches, np.broadcast_to(patches, len(triangles))]),
            self.names,
        )

    def compacted(self) -> "Surface":
        """Drop the points that no triangle has."""
        used, triangles = np.unique(self.triangles, return_inverse=True)
        return replace(self, points=self.points[used], triangles=triangles.reshape(-1, 3))

    def flipped(self, chosen: Array) -> "Surface":
        return replace(self, triangles=np.where(chosen[:, None], self.triangles[:, ::-1], self.triangles))

    @cached_property
    def corners(self) -> Array:
        return self.points[self.triangles]

    @cached_property
    def centres(self) -> Array:
        return self.corners.mean(axis=1)

    @cached_property
    def size(self) -> float:
        return float(np.ptp(self.corners.reshape(-1, 3), axis=0).max())

    @cached_property
    def area_vectors(self) -> Array:
        return area_vectors(self.corners)

    @cached_property
    def areas(self) -> Array:
        return np.linalg.norm(self.area_vectors, axis=1)

    @cached_property
    def normals(self) -> Array:
        return unit(self.area_vectors)

    @cached_property
    def volumes(self) -> Array:
        """Each triangle's share of the volume that the surface encloses."""
        return dot(self.centres - self.centres.mean(axis=0), self.area_vectors) / 3

    @cached_property
    def sides(self) -> Array:
        """Return each triangle's three sides in its own direction, as (3 × triangle, end)."""
        return self.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)

    @cached_property
    def side_lengths(self) -> Array:
        return np.linalg.norm(np.subtract(*self.points[self.sides.T]), axis=1)

    @cached_property
    def sharing(self) -> Array:
        """Count for each side the triangles that have it."""
        _, edge_of, counts = np.unique(edge_keys(self.sides), return_inverse=True, return_counts=True)
        return counts[edge_of]

    @cached_property
    def twins(self) -> Array:
        """Return as (edge, 2) the two sides that make each edge between exactly two triangles."""
        shared = np.flatnonzero(self.sharing == 2)
        return shared[np.argsort(edge_keys(self.sides[shared]), kind="stable")].reshape(-1, 2)

    @property
    def neighbours(self) -> Array:
        """Return as (edge, 2) the two triangles at each edge of `twins`."""
        return self.twins // 3

    def sums(self, values: Array) -> Array:
        """Sum values on the triangles by patch."""
        return sums_by(self.patches, values, len(self.names))

    @cached_property
    def is_flat(self) -> Array:
        """Tell for each patch whether it is flat."""
        projected = np.linalg.norm(self.sums(self.area_vectors), axis=1)
        return projected > (1 - _FLAT) * self.sums(self.areas)

    def in_smooth_patches(self) -> "Surface":
        """Split each patch at its sharp edges, where those go all the way round."""
        one, other = self.neighbours.T
        is_smooth = dot(self.normals[one], self.normals[other]) > SHARP
        joined = self.neighbours[is_smooth & (self.patches[one] == self.patches[other])]
        return self.repatched(connected(joined, len(self)))

    def repatched(self, labels: Array) -> "Surface":
        """Triangles with the same label become a patch, with the name that the first of them has."""
        _, first, patches = np.unique(labels, return_index=True, return_inverse=True)
        return replace(self, patches=patches, names=tuple(self.names[i] for i in self.patches[first]))


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300)


def area_vectors(corners: Array) -> Array:
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def edge_keys(ends: Array) -> Array:
    """Return keys that are equal for the same two points in either order."""
    return ends.min(axis=-1).astype(np.int64) * 2**31 + ends.max(axis=-1)


def sums_by(labels: Array, values: Array, count: int) -> Array:
    if values.ndim == 1:
        return np.bincount(labels, values, count)
    return np.column_stack([np.bincount(labels, column, count) for column in values.T])


def connected(pairs: Array, count: int) -> Array:
    """Return a label for each of `count` things, shared by those that the pairs connect."""
    graph = scipy.sparse.coo_matrix((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def across(normal: Array) -> Array:
    """Return two unit vectors, (..., 2, direction), that make a right-handed frame with a normal."""
    first = unit(np.cross(normal, np.eye(3)[np.abs(normal).argmin(axis=-1)]))
    return np.stack([first, np.cross(normal, first)], axis=-2)


def winds_round(loop: Array, normal: Array, places: Array) -> Array:
    """Mark the places that a loop of points goes round, as seen along a normal."""
    rays = (loop - places[:, None]) @ across(normal).T @ [1, 1j]
    return np.abs(np.angle(np.roll(rays, -1, axis=1) * rays.conj()).sum(axis=1)) > 1.5 * np.pi


def spread_directions(count: int) -> Array:
    """Spread directions nearly evenly over the sphere, on Fibonacci's spiral."""
    height, turn = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    return np.column_stack(
        [np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)][i] for i in (0, 1)] + [height]
    )
