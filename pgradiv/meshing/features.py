"""Finding a shape's small things: bodies, pins, bumps, fins and throats, however large the space round them.

A thing is a connected run of triangles that are all strongly curved, or all in narrow patches, and whose
normals spread widely. So a rounded edge or a chamfer is none, and neither is a scan's noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pgradiv.meshing.proximity import halved_until
from pgradiv.meshing.surface import SHARP, Array, Surface, connected, dot, sums_by

_SMALLEST = 5e-5  # of the whole: the least radius that is looked for
_ONE_SIDED = 0.87  # the length of the mean normal, above which they spread too little. A fillet's is 0.9.
_FEWEST_CURVED, _FEWEST_FLAT = 12, 6  # triangles
# A thing's radius times the sum of its curvatures is 1 for a pin and 2 for a ball. It is far more for a
# rounded edge that goes round something larger, and for noise.
_COHERENT = (0.8, 3.2)
_EXTENT_OVER_RADIUS = 2.6  # a cube's extent, as measured here, over half its side
_MAX_POINTS = 60_000  # on one thing


@dataclass(frozen=True, eq=False)
class Feature:
    """Things may overlap, as a cone's tip lies within the cone."""

    surface: Surface  # its own triangles, facing away from its middle
    triangles: Array  # their indices in the whole
    radius: float


def points_on(surface: Surface, spacing: float) -> Array:
    """Spread points over it, about so far apart."""
    centres = halved_until(surface.corners, np.full(len(surface), 2 * spacing), _MAX_POINTS)[0].mean(axis=1)
    return centres[np.unique(np.floor(centres / spacing), axis=0, return_index=True)[1]]


def features_of(surface: Surface) -> list[Feature]:
    """Find them at every scale.

    The surface may have cracks between its patches, but all must face the same way.
    """
    found: dict[tuple, Feature] = {}
    curvatures, widths = _curvatures(surface), _patch_widths(surface)[surface.patches]
    for length in surface.size * 0.5 ** np.arange(2, -np.log2(_SMALLEST)):
        for is_curved, is_marked in ((True, curvatures * length > 1), (False, widths < length)):
            for own, radius in _things(surface, np.flatnonzero(is_marked), curvatures if is_curved else None):
                if (key := (is_curved, own[0], len(own))) not in found:
                    found[key] = Feature(
                        surface.only(own).flipped(np.full(len(own), radius < 0)), own, abs(radius)
                    )
    return list(found.values())


def _things(surface: Surface, marked: Array, curvatures: Array | None) -> Iterator[tuple[Array, float]]:
    """Yield the triangles and the radius of each thing among the marked ones. A hollow one's is negative."""
    if len(marked) == 0:
        return
    triangles, areas = surface.triangles[marked], surface.areas[marked]
    joined = connected(triangles[:, [0, 1, 0, 2]].reshape(-1, 2), len(surface.points))
    _, labels, counts = np.unique(joined[triangles[:, 0]], return_inverse=True, return_counts=True)

    def means(values: Array) -> Array:
        sums = sums_by(labels, areas[:, None] * values.reshape(len(areas), -1), len(counts))
        return sums / np.bincount(labels, areas).clip(1e-300)[:, None]

    centres, normals = surface.centres[marked], surface.normals[marked]
    middles, spreads = means(centres), 1 - (means(normals) ** 2).sum(axis=1)
    # On a pin or a ball, the normal is the place over the radius. This fits that by least squares.
    radii = means(dot(centres - middles[labels], normals))[:, 0] / spreads.clip(1e-9)
    is_thing = (spreads > 1 - _ONE_SIDED**2) & (
        counts >= (_FEWEST_FLAT if curvatures is None else _FEWEST_CURVED)
    )
    if curvatures is not None:
        product = np.abs(radii) * means(curvatures[marked])[:, 0]
        is_thing &= (_COHERENT[0] < product) & (product < _COHERENT[1])
    for label in np.flatnonzero(is_thing):
        own = marked[labels == label]
        radius = radii[label] if curvatures is not None else extents_of(surface, own)[1] / _EXTENT_OVER_RADIUS
        if abs(radius) > _SMALLEST * surface.size:
            yield own, float(np.copysign(radius, radii[label]))


def extents_of(surface: Surface, chosen: Array) -> Array:
    """Return the sides of the box that has these triangles' second moments, from the least up."""
    corners, areas = surface.corners[chosen], surface.areas[chosen]
    middles = ((corners + np.roll(corners, 1, axis=1)) / 2).reshape(-1, 3)  # which integrate squares exactly
    return np.sqrt(
        12 * np.linalg.eigvalsh(np.cov(middles.T, aweights=np.repeat(areas, 3), bias=True)).clip(0)
    )


def _curvatures(surface: Surface) -> Array:
    """Estimate each triangle's sum of curvatures, from the angles at its sides that are not sharp."""
    cosines = dot(*surface.normals[surface.neighbours.T])
    lengths = surface.side_lengths[surface.twins[:, 0]]
    bends = np.where(cosines > SHARP, np.arccos(cosines.clip(-1, 1)), 0) * lengths
    # Two neighbours share a bend by their areas, so that a large flat one does not pass for curved.
    shared = bends / surface.areas[surface.neighbours].sum(axis=1).clip(1e-300)
    return np.bincount(surface.neighbours.ravel(), np.repeat(shared, 2), len(surface))


def _patch_widths(surface: Surface) -> Array:
    """Return twice each patch's area over its rim's length, which is a strip's width."""
    is_border = np.ones(len(surface.sides), dtype=bool)
    is_border[surface.twins[np.equal(*surface.patches[surface.neighbours.T])]] = False
    rims = surface.sums((surface.side_lengths * is_border).reshape(-1, 3).sum(axis=1))
    return 2 * surface.sums(surface.areas) / rims.clip(1e-100)
