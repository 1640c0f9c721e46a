"""Room for prisms on the walls: how far each point of a closed surface moves inwards."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from pgradiv.meshing.proximity import crossing
from pgradiv.meshing.request import Request
from pgradiv.meshing.sizing import CELLS_ACROSS, Field
from pgradiv.meshing.surface import SHARP, Array, Surface, area_vectors, connected, dot, sums_by, unit

_GROWTH = 1.4  # of the thickness from one layer to the next
_OF_WIDTH, _OF_CELL = 0.11, 0.9  # the most that all layers together take of the passage, and of a cell's size
_STEEPEST = 0.25  # the slope of that thickness along the wall
_WORST_PRISM = 0.1  # its volume at a corner, over that of a right prism
_SAME_PLANE = 0.05  # 1 − cos of the angle between two openings, under which they count as one
_KEPT_BY_RIM = 0.5  # of a triangle's area
_MAX_THINNINGS = 10


def depths_of(count: int) -> Array:
    """Return the depths of the layers' faces from the wall, from 0 to 1."""
    depths = np.cumsum([0, *_GROWTH ** np.arange(count)])
    return depths / depths[-1] if count else depths


def likely_openings(surface: Surface, widths: Field) -> Array:
    """Mark the patches that look like the flat end of a passage. The layers run into those.

    The mesh does not depend on the boundary conditions. A wrong guess only costs some resolution.
    """
    one, other = surface.neighbours.T
    is_border = surface.patches[one] != surface.patches[other]
    one, other = (np.concatenate([a[is_border], b[is_border]]) for a, b in ((one, other), (other, one)))
    own, count = surface.patches[one], len(surface.names)
    is_behind = dot(surface.centres[other] - surface.centres[one], surface.normals[one]) < 0
    is_square = np.abs(dot(surface.normals[one], surface.normals[other])) < SHARP
    areas, result = surface.sums(surface.areas), np.zeros(count, dtype=bool)
    is_end = surface.is_flat & (np.bincount(own, ~(is_behind & is_square), count) == 0)
    # The walls round an end are about as far apart as the end is wide, and the fluid behind it is deeper.
    beside = np.bincount(own, widths(surface.centres[other]), count) / np.bincount(own, None, count).clip(1)
    for patch in np.argsort(areas, kind="stable"):
        is_deep = widths(surface.centres[surface.patches == patch]).max(initial=0) > 0.8 * beside[patch]
        result[patch] = is_end[patch] and is_deep and not result[surface.patches[other[own == patch]]].any()
    return result


def images_of(surface: Surface, shifts: tuple[Array, ...]) -> tuple[Array, Array]:
    """Give each point a label that its periodic images share. Also mark the patches that are periodic."""
    pairs, is_periodic = [np.zeros((0, 2), dtype=int)], np.zeros(len(surface.names), dtype=bool)
    for shift in (sign * shift for shift in shifts for sign in (1, -1)):
        gaps, images = cKDTree(surface.points).query(surface.points + shift)
        has_image = gaps < 1e-6 * surface.size
        pairs.append(np.c_[np.flatnonzero(has_image), images[has_image]])
        is_periodic |= (surface.sums(~has_image[surface.triangles].all(axis=1)) == 0) & surface.is_flat
    return connected(np.vstack(pairs), len(surface.points)), is_periodic


def inward_moves(
    surface: Surface, is_opening: Array, widths: Field, images: Array, guides: Array | None, request: Request
) -> Array | None:
    """Return (point, direction), or None if no layers fit.

    The points of openings stay in their planes and follow their `guides`. Those with the same label in
    `images` move alike. The layers get thinner wherever a mesh study makes the cells smaller.
    """
    walls, openings = (surface.only(is_opening[surface.patches] == wanted) for wanted in (False, True))
    count, ends = len(surface.points), walls.sides.T
    freedoms, lengths = _freedoms(openings, guides), walls.side_lengths
    directions = _directions(walls, freedoms, images)
    sizes = np.bincount(ends[0], lengths, count) / np.bincount(ends[0], None, count).clip(1)
    of_cell = _OF_CELL if request.sizes is None else min(_OF_CELL, _OF_WIDTH * CELLS_ACROSS[request.degree])
    thickness = np.minimum(request.layer_scale * _OF_WIDTH * widths(surface.points), of_cell * sizes)
    on_wall = np.unique(walls.triangles)
    # A triangle that is pressed against a rim could end with its centre on the wrong side of it.
    is_by_rim = (
        np.zeros(len(surface)) if guides is None else guides.any(axis=(1, 2))[surface.triangles].any(axis=1)
    )
    kept = _KEPT_BY_RIM * is_by_rim * is_opening[surface.patches]
    follow = _Follower(openings, on_wall)
    for round_ in range(_MAX_THINNINGS):
        worst = _WORST_PRISM / 2 ** max(round_ - 3, 0)  # thinning does not help a prism in a sharp corner
        for _ in range(10):
            np.minimum.at(thickness, ends[0], thickness[ends[1]] + _STEEPEST * lengths)
        least = np.full(count, np.inf)
        np.minimum.at(least, images, thickness)
        moves = sums_by(images, follow(least[images, None] * directions), count)[images]
        moves = np.einsum("nab,nb->na", freedoms, moves / np.bincount(images)[images, None])
        inner = replace(surface, points=surface.points + moves)
        is_bad = dot(inner.area_vectors, surface.normals) < np.maximum(worst, kept) * surface.areas
        is_bad[~is_opening[surface.patches]] |= _are_skewed(walls.corners, moves[walls.triangles], worst)
        if not is_bad.any() and not (is_bad := crossing(inner)).any():
            return moves
        culprits = np.unique(surface.triangles[is_bad])
        thickness[
            on_wall[Field(surface.points[on_wall], np.arange(len(on_wall)))(surface.points[culprits])]
        ] /= 2
    return None


def _freedoms(openings: Surface, guides: Array | None) -> Array:
    """Return for each point the projector onto the moves that keep it in its openings, and on their rims."""
    pairs = np.c_[openings.triangles.ravel(), np.repeat(openings.patches, 3)]
    pairs, pair_of = np.unique(pairs, axis=0, return_inverse=True)
    vectors = np.repeat(openings.area_vectors, 3, axis=0)
    vectors *= np.sign(dot(vectors, vectors[np.unique(pair_of, return_index=True)[1]][pair_of.ravel()]))[
        :, None
    ]
    normals, products = (
        unit(sums_by(pair_of.ravel(), vectors, len(pairs))),
        np.zeros((len(openings.points), 3, 3)),
    )
    np.add.at(products, pairs[:, 0], normals[:, :, None] * normals[:, None])
    if guides is not None:
        products[pairs[:, 0]] += guides[pairs[:, 0]]
    strengths, directions = np.linalg.eigh(products)
    return (directions * (strengths < _SAME_PLANE)[:, None]) @ directions.swapaxes(1, 2)


def _directions(walls: Surface, freedoms: Array, images: Array) -> Array:
    """Find at each point of a wall a unit vector that leads inwards from all triangles round it."""
    nodes, inward = walls.triangles.ravel(), np.repeat(-walls.normals, 3, axis=0)

    def summed(vectors: Array) -> Array:
        return sums_by(images[nodes], vectors, len(images))[images]

    def allowed(vectors: Array) -> Array:
        return unit(np.einsum("nab,nb->na", freedoms, vectors))

    ahead, behind = (unit(np.roll(walls.corners, turn, axis=1) - walls.corners) for turn in (-1, 1))
    angles = np.arccos(dot(ahead, behind).clip(-1, 1)).reshape(-1, 1)
    directions = allowed(summed(angles * inward))
    for _ in range(20):  # at sharp edges, towards the triangles that they hardly lead away from
        lack = (0.5 - dot(directions[nodes], inward)).clip(0)
        directions = allowed(directions + summed(0.3 * lack[:, None] * inward))
    return directions


def _are_skewed(corners: Array, moves: Array, worst: float) -> Array:
    """Mark the triangles whose prism up to their moved copy is inside out anywhere, or nearly so."""
    areas = np.linalg.norm(area_vectors(corners), axis=1)[:, None]
    volumes = [-dot(area_vectors(corners + depth * moves)[:, None], unit(moves)) for depth in (0, 0.5, 1)]
    return (np.min(volumes, axis=0) < worst * areas).any(axis=1)


class _Follower:
    """Moves each point within an opening by the mean of its neighbours' moves."""

    def __init__(self, openings: Surface, on_wall: Array) -> None:
        self._free, count = np.setdiff1d(openings.triangles, on_wall), len(openings.points)
        nearness = 1 / openings.side_lengths
        links = scipy.sparse.csr_matrix((nearness, tuple(openings.sides.T)), shape=(count, count))
        self._links = links[self._free]
        # A slightly larger diagonal holds an opening still that touches no wall.
        laplacian = (
            scipy.sparse.diags((1 + 1e-12) * np.ravel(self._links.sum(axis=1))) - self._links[:, self._free]
        )
        self._factors = splu(laplacian.tocsc()) if len(self._free) else None

    def __call__(self, moves: Array) -> Array:
        if self._factors is not None:
            moves[self._free] = self._factors.solve(self._links @ moves)
        return moves
