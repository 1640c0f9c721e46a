"""Which directions slip boundaries leave free at each node."""

import numpy as np

from pgradiv.fem.normals import node_normals, normal_products
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.problem.conditions import Axis, Slip
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_max

# Ratios of the eigenvalues of Σ n nᵀ round a node.
_FLAT = 1e-6  # normals within about 0.1° are the same
_CORNER = np.tan(np.radians(40) / 2) ** 2  # a curved boundary has an edge where it turns by 40° or more
# The cosine to a node's main normal that facets on both sides must exceed: if it seems smooth, and if not.
_OPPOSITE = 0.5, 0.9


def has_curved_slip(problem: Problem, space: Space) -> bool:
    return any(is_curved(space, space.mesh.groups[name]) for name, _ in problem.boundaries(Slip))


def is_curved(space: Space, facets: Array) -> bool:
    runs = space.sides(facets)
    strengths = np.linalg.eigvalsh(normal_products(space, runs))[~knife_edges(space, runs)]
    spread = strengths[:, :-1] / strengths[:, -1:].clip(1e-300)
    return bool(global_max(space.comm, (spread > _FLAT) & (spread < _CORNER)))


def knife_edges(space: Space, runs: list[Sides]) -> Array:
    """Mark the local nodes at which facets meet in a sharp angle, as a thin wedge's two sides do.

    Their normals are nearly opposite. Σ n nᵀ has no signs, and so would take them for a gentle curve.
    """
    products = normal_products(space, runs)
    nodes, counts = np.flatnonzero(products.any(axis=(1, 2))), np.zeros((space.local_count, 2))
    strengths, directions = np.linalg.eigh(products[nodes])
    main, least = np.zeros((space.local_count, space.dim)), np.zeros(space.local_count)
    main[nodes] = directions[:, :, -1]
    least[nodes] = np.where(strengths[:, -2] < _CORNER * strengths[:, -1], *_OPPOSITE)
    for sides in runs:
        along = np.einsum("af,fna->fn", sides.normal.mean(axis=2), main[sides.nodes])
        np.add.at(counts, sides.nodes, np.stack([along, -along], axis=-1) > least[sides.nodes, None])
    return space.halo.combine(counts).all(axis=1)


def slip_projectors(problem: Problem, space: Space) -> tuple[Array, Array]:
    """The local nodes on slip boundaries and, for each, the projector onto its free velocities."""
    dim, width = space.dim, problem.layout.components
    if not any(problem.boundaries(Slip)):
        return np.zeros(0, dtype=int), np.zeros((0, width, width))
    runs = space.sides(problem.facets_with(Slip, space.mesh))
    products = normal_products(space, runs)
    nodes = np.flatnonzero(products.any(axis=(1, 2)))
    strengths, directions = np.linalg.eigh(products[nodes])
    may_curve = problem.derived.has_curved_slip & ~knife_edges(space, runs)[nodes]
    is_free = strengths <= np.where(may_curve, _CORNER, _FLAT)[:, None] * strengths[:, -1:]
    projectors = np.tile(np.eye(width), (len(nodes), 1, 1))
    projectors[:, :dim, :dim] = (directions * is_free[:, None, :]) @ directions.transpose(0, 2, 1)
    if problem.derived.has_curved_slip:
        normals = node_normals(space, runs)[nodes]
        is_smooth = may_curve & (is_free.sum(axis=1) == dim - 1) & normals.any(axis=1)
        projectors[is_smooth, :dim, :dim] = (
            np.eye(dim) - normals[is_smooth, :, None] * normals[is_smooth, None, :]
        )
    if space.is_axisymmetric:
        on_axis = space.nodes_on(problem.facets_with(Axis, space.mesh))[nodes]
        # Only the axial velocity is left there, and not even that on a body's nose.
        projectors[on_axis] = 0
        projectors[on_axis, 0, 0] = products[nodes[on_axis], 0, 0] <= _FLAT * strengths[on_axis, -1]
    return nodes, projectors
