"""Sparing a problem the work that a similar one has done already, on the same cells."""

from contextvars import ContextVar

import numpy as np

from pgradiv.mesh.base import Mesh
from pgradiv.problem.problem import Problem
from pgradiv.runtime.parallel import global_any, global_sum

MODEL: ContextVar[Problem | None] = ContextVar("model", default=None)  # set while a study varies it
# A moved mesh is poor if any cell has shrunk to this share of its volume, or if so many of its points are
# stretched so much. The last is the mean square stretch at a constant volume: 1.25 for 2:1 in a plane.
_CRUSHED, _MANY, _STRETCHED = 0.15, 0.02, 1.25


def like_the_model(mesh: Mesh) -> Mesh:
    """Return the model's mesh if it is this one. If only the nodes have moved, share its numbering."""
    model = MODEL.get()
    for known in model.meshes if model is not None and model.mesh.comm is mesh.comm else ():
        while known.parent is not None and known.cell_count > mesh.cell_count:
            known = known.parent
        if known is mesh or not has_same_cells(mesh, known):
            continue
        pairs = zip(mesh.blocks, known.blocks)
        if not global_any(mesh.comm, any(not np.array_equal(a.points, b.points) for a, b in pairs)):
            return known if mesh.fingerprint == known.fingerprint and mesh.traits == known.traits else mesh
        mesh.spaces |= {degree: space.moved_to(mesh) for degree, space in known.spaces.items()}
    return mesh


def has_same_cells(mesh: Mesh, other: Mesh) -> bool:
    """Tell whether they differ at most in where their nodes are. That includes each rank's share."""

    def arrays(own: Mesh) -> list[np.ndarray]:
        cells = [array for block in own.blocks for array in (block.vertices, block.tags)]
        return [*cells, own.facets.cell, own.facets.side, *own.groups.values()]

    def names(own: Mesh) -> list[object]:
        seams = [(seam.source, seam.image) for seam in own.traits.seams]
        return [[*own.groups], seams, own.traits.is_axisymmetric, len(own.blocks), own.traits.cell_groups]

    is_same = names(mesh) == names(other) and all(map(np.array_equal, arrays(mesh), arrays(other)))
    return not global_any(mesh.comm, not is_same)


def is_distorted(mesh: Mesh, original: Mesh) -> bool:
    """Tell whether moving its nodes has made a mesh much poorer."""
    counts = np.zeros(3)  # of the points: the crushed, the stretched and all
    for pair in zip(mesh.blocks, original.blocks):
        shape, degree = pair[0].shape, pair[0].geometry_degree
        corners, nudge = np.array(shape.corners, dtype=float), 1e-4 * np.eye(mesh.dim)
        near = 0.9 * corners + 0.1 * corners.mean(axis=0)
        slopes = np.array([shape.basis(degree, near + step) - shape.basis(degree, near) for step in nudge])
        new, old = (np.einsum("rpn,cna->cpra", slopes, block.points, optimize=True) for block in pair)
        change = np.linalg.solve(old, new)
        volumes = np.linalg.det(change)
        stretches = (change**2).sum(axis=(2, 3)) / mesh.dim / np.abs(volumes).clip(1e-300) ** (2 / mesh.dim)
        counts += (volumes < _CRUSHED).sum(), (stretches > _STRETCHED).sum(), volumes.size
    crushed, stretched, total = global_sum(mesh.comm, counts)
    return bool(crushed or stretched > _MANY * total)
