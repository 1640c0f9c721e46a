"""A mesh's boundary, gathered on every rank: its patches between sharp edges, and what lies near a point."""

from functools import cached_property

import numpy as np

from pgradiv.mesh.base import Mesh
from pgradiv.mesh.topology import facet_vertices
from pgradiv.meshing.proximity import nearest_in_triangles
from pgradiv.meshing.sizing import Field
from pgradiv.meshing.surface import SHARP, area_vectors, connected, dot, edge_keys, unit
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import gather_everywhere


class WholeBoundary:
    def __init__(self, mesh: Mesh) -> None:
        comm, self._dim, facets = mesh.comm, mesh.dim, mesh.facets
        corners = mesh.facet_corners()
        # Facets are given four corners in 3D, of which a triangle's last is its first again.
        corners = corners[:, np.arange(2 * (mesh.dim - 1)) % corners.shape[1]]
        outward = corners.mean(axis=1)
        for index, block in enumerate(mesh.blocks):
            outward[facets.block == index] -= block.points[facets.cell[facets.block == index]].mean(axis=1)
        vertices = facet_vertices(mesh.blocks, facets)
        self._vertices = gather_everywhere(comm, np.where(vertices < 0, vertices[:, :1], vertices))
        self._corners = np.pad(gather_everywhere(comm, corners), ((0, 0), (0, 0), (0, 3 - mesh.dim)))
        self._outward, self.centres = (
            gather_everywhere(comm, part) for part in (outward, mesh.facet_centres())
        )
        self.groups = {name: gather_everywhere(comm, mask) for name, mask in mesh.listed_groups.items()}

    def distances(self, point: Array) -> Array:
        """From each facet."""
        point = np.pad(point, (0, 3 - self._dim))
        halves = [[0, 1, 1]] if self._dim == 2 else [[0, 1, 2], [0, 2, 3]]
        places = [nearest_in_triangles(self._corners[:, half], point) for half in halves]
        return np.linalg.norm(np.array(places) - point, axis=2).min(axis=0)

    @cached_property
    def patches(self) -> Array:
        """A label for each facet."""
        corners, vertices = self._corners, self._vertices
        if self._dim == 2:
            normals, joints = np.cross(corners[:, 1] - corners[:, 0], [0, 0, 1]), vertices
        else:
            normals = area_vectors(corners[:, :3]) + area_vectors(corners[:, [0, 2, 3]])
            joints = edge_keys(np.stack([vertices, np.roll(vertices, -1, axis=1)], axis=2))
            joints[vertices[:, 3] == vertices[:, 0], 3] = -1
        normals = unit(normals) * np.sign(dot(normals[:, : self._dim], self._outward))[:, None]
        order = np.argsort(joints, axis=None)
        ordered, facets = joints.ravel()[order], order // joints.shape[1]
        pairs = np.c_[facets[:-1], facets[1:]][(ordered[:-1] == ordered[1:]) & (ordered[1:] >= 0)]
        return connected(pairs[dot(*normals[pairs.T]) > SHARP], len(normals))

    def test_for(self, chosen: Array) -> "FacetTest":
        return FacetTest(Field(self.centres, chosen))


class FacetTest:
    """Whether facets, given by their centres, are among some chosen ones or are parts of those."""

    def __init__(self, is_chosen: Field) -> None:
        self._is_chosen = is_chosen

    def __call__(self, *coordinates: Array) -> Array:
        return self._is_chosen(np.column_stack(coordinates))
