"""Periodic boundaries: which nodes are images of each other."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pgradiv.mesh.base import Mesh, Seam
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, format_point
from pgradiv.runtime.parallel import extent_of, gather_everywhere, global_sum
from pgradiv.runtime.petsc import ROUNDING

_TOLERANCE = 1e-6  # of the mesh's size
_MOST_SIDES = 4  # of baffles that meet at a node
_PARALLEL = np.cos(np.radians(0.1))


def seam_between(mesh: Mesh, source: str, image: str, chosen: dict[str, Array]) -> Seam:
    """`chosen` has the two boundaries' facets."""
    _require_parallel(mesh, source, image, chosen)
    corners = mesh.facet_corners()
    one, other = (
        extent_of(mesh.comm, corners[chosen[name]].reshape(-1, mesh.dim)) for name in (source, image)
    )
    return Seam(source, image, tuple((other - one).mean(axis=0).tolist()))


def _require_parallel(mesh: Mesh, source: str, image: str, chosen: dict[str, Array]) -> None:
    """A moved copy of a boundary faces the opposite way. The two sides of a sector do not."""
    corners, centres = mesh.facet_corners(), np.concatenate([block.centres for block in mesh.blocks])
    if mesh.dim == 2:
        normals = (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    else:  # A triangle among quads is padded with its first corner, which suits this product too.
        normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3 % corners.shape[1]] - corners[:, 1])
    cells = np.cumsum([0, *map(len, mesh.blocks)])[mesh.facets.block] + mesh.facets.cell
    normals *= np.sign((normals * (mesh.facet_centres() - centres[cells])).sum(axis=1))[:, None]
    one, other = (global_sum(mesh.comm, normals[chosen[name]].sum(axis=0)) for name in (source, image))
    if (sizes := np.linalg.norm(one) * np.linalg.norm(other)) and -one @ other < _PARALLEL * sizes:
        angle = np.degrees(np.arccos(np.clip(-one @ other / sizes, -1, 1)))
        raise InputError(
            f"boundary.{source} and boundary.{image} are turned by {angle:.3g}° against each other, and a "
            "periodic pair must be a moved copy. Mesh the whole ring or, if nothing crosses the two, make "
            "them planes of symmetry."
        )


class _Nodes(NamedTuple):
    keys: Array
    points: Array
    leans: Array  # towards their facets. That tells apart the two sides of a baffle, which lie on each other.


def fold(mesh: Mesh, degree: int, cell_keys: list[Array]) -> list[Array]:
    """With each node's key replaced by the lowest among its images. All ranks see these boundaries whole."""
    keys = mesh.facets.gather(mesh.blocks, cell_keys, degree)
    points = mesh.facets.gather(mesh.blocks, [block.node_points(degree) for block in mesh.blocks], degree)

    leans = mesh.facet_centres()[:, None] - points

    def nodes_of(name: str) -> _Nodes:
        chosen = mesh.groups[name]
        numbers, places, towards = (
            gather_everywhere(mesh.comm, own[chosen].reshape(-1, *own.shape[2:]))
            for own in (keys, points, leans)
        )
        distinct, first, node = np.unique(numbers, True, True)
        return _Nodes(distinct, places[first], np.transpose([np.bincount(node, x) for x in towards.T]))

    tolerance = _TOLERANCE * mesh.size
    pairs = np.hstack(
        [_matched(s, nodes_of(s.source), nodes_of(s.image), tolerance) for s in mesh.traits.seams]
    )
    involved, ends = np.unique(pairs, return_inverse=True)
    links = scipy.sparse.coo_matrix(
        (np.ones(pairs.shape[1]), tuple(ends.reshape(2, -1))), (len(involved),) * 2
    )
    labels = connected_components(links, directed=False)[1]
    lowest = involved[np.unique(labels, return_index=True)[1]][labels]
    places = [np.searchsorted(involved, part).clip(max=len(involved) - 1) for part in cell_keys]
    return [np.where(involved[place] == part, lowest[place], part) for part, place in zip(cell_keys, places)]


def _matched(seam: Seam, source: _Nodes, image: _Nodes, tolerance: float) -> Array:
    from scipy.spatial import cKDTree  # which is slow to import

    points, images = source.points, image.points
    gaps, near = cKDTree(images).query(points + seam.shift, _MOST_SIDES)
    unlike = np.linalg.norm(image.leans[near.clip(max=len(images) - 1)] - source.leans[:, None], axis=2)
    distances = gaps[:, 0]
    is_tied = gaps <= distances[:, None] + ROUNDING * tolerance / _TOLERANCE
    nearest = near[np.arange(len(near)), np.where(is_tied, unlike, np.inf).argmin(axis=1)]
    if len(points) != len(images) or distances.max() > tolerance or not np.any(seam.shift):
        fault = f"the node at {format_point(points[distances.argmax()])} has no partner"
        if len(points) != len(images):
            fault = f"they have {len(points)} and {len(images)} nodes"
        shift = ", ".join(f"{x:.6g}" for x in (*seam.shift, 0)[:3])
        raise InputError(
            f"boundary.{seam.source} and boundary.{seam.image} do not match, as periodic ones must: {fault}. "
            "Mesh one as a moved copy of the other. In Gmsh: "
            f"Periodic {'Curve' if len(seam.shift) == 2 else 'Surface'}"
            f"{{second}} = {{first}} Translate {{{shift}}};"
        )
    return np.array([source.keys, image.keys[nearest]])
