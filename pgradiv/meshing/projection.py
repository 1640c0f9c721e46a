"""Moving facets' nodes, (facet, node, direction), onto the geometry that they were made of."""

import gmsh
import numpy as np

from pgradiv.meshing.scripted import scaling
from pgradiv.meshing.surface import Array, Surface

# Shares of a facet's size: how far beyond a surface's box it may be, how near its nearest node must be, and
# the mean distance at which it is another surface's.
_REACH, _ON_SURFACE, _OTHER_SURFACE = 0.3, 0.02, 0.2
_LEFT_ALONE = ("Line", "Plane", "Discrete surface")  # Gmsh's types that are flat, or have no true shape


def onto_faces(facets: Array) -> Array:
    """Each facet goes to the face of Gmsh's geometry that it is nearest to, unless that is flat."""
    facets, model = facets / scaling(), gmsh.model
    dim = facets.shape[2]
    points = np.pad(facets, ((0, 0), (0, 0), (0, 3 - dim)))
    centres, sizes = points.mean(axis=1), np.ptp(points, axis=1).max(axis=1)
    curved = [tag for _, tag in model.getEntities(dim - 1) if model.getType(dim - 1, tag) not in _LEFT_ALONE]
    least = _OTHER_SURFACE * sizes
    for tag in curved:
        low, high = np.reshape(model.getBoundingBox(dim - 1, tag), (2, 3))
        points[..., dim:] = centres[:, dim:] = low[dim:]
        near = np.flatnonzero(
            ((low - _REACH * sizes[:, None] <= centres) & (centres <= high + _REACH * sizes[:, None])).all(
                axis=1
            )
        )
        if len(near):
            distinct, place = np.unique(points[near].reshape(-1, 3), axis=0, return_inverse=True)
            moved = np.reshape(model.getClosestPoint(dim - 1, tag, distinct.ravel())[0], (-1, 3))[
                place.ravel()
            ]
            moved = moved.reshape(len(near), -1, 3)
            distances = np.linalg.norm(moved - points[near], axis=2)
            # Most of a facet's nodes are on its own surface already, or all but.
            is_its = (distances.min(axis=1) < _ON_SURFACE * sizes[near]) & (
                distances.mean(axis=1) < least[near] / 4
            )
            facets[near[is_its]] = moved[is_its, :, :dim]
            least[near[is_its]] = 4 * distances[is_its].mean(axis=1)
    return facets * scaling()


def onto_triangles(surface: Surface, facets: Array) -> Array:
    """Move the facets onto a surface's patches."""
    from pgradiv.meshing.proximity import nearest_on  # SciPy's trees are slow to import

    patches, moved = surface.patches[nearest_on(surface.corners, facets.mean(axis=1))[1]], facets.copy()
    for patch in np.unique(patches[~surface.is_flat[patches]]):
        own = facets[patches == patch]
        places = nearest_on(surface.corners[surface.patches == patch], own.reshape(-1, 3))[0]
        moved[patches == patch] = places.reshape(own.shape)
    return moved
