"""Pressures of degree 2 that neither the velocity nor the usual stabilization determines.

That stabilization vanishes on pressures of degree 1, so only the free velocities hold those. A cell in a
corner may have no free velocity at all. The pressure at its outer vertex is then "loose": it may take any
value, and the matrix is singular.
"""

from dataclasses import dataclass

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.fem.space import Space
from pgradiv.runtime.arrays import Array

_UNSEEN = 1e-10  # An eigenvalue under this share of the cell's largest possible one counts as 0.


@dataclass
class LooseCells:
    """The cells of one run that have loose pressures."""

    run: int
    chosen: Array  # their places in that run
    nodes: Array  # (cell, vertex)
    projectors: Array  # (cell, vertex, vertex): onto the loose pressures, less their mean
    volumes: Array


def loose_cells(space: Space, is_given: Array) -> list[LooseCells]:
    """Find the loose pressures, where `is_given` marks the local nodes that have a given velocity."""
    if space.degree == 1:  # Its stabilization holds every pressure but the constant one.
        return []
    deficient, holding = [], np.zeros(space.local_count)
    for run, cells in enumerate(space.cells):
        vertices = cells.nodes[:, : len(cells.shape.corners)]
        is_sound = ~is_given[vertices].all(axis=1)
        if len(suspects := np.flatnonzero(~is_sound)):
            seen = _seen_by_free_velocities(cells.subset(suspects), ~is_given[cells.nodes[suspects]])
            is_sound[suspects] = np.linalg.eigvalsh(seen)[:, 1] > _UNSEEN  # The first is the constant's.
            deficient.append((run, suspects[~is_sound[suspects]], seen[~is_sound[suspects]]))
        holding[vertices[is_sound]] = 1
    is_held = space.halo.combine(holding) > 0
    found = (_loose_among(space.cells[run], run, chosen, seen, is_held) for run, chosen, seen in deficient)
    return [part for part in found if len(part.chosen)]


def _seen_by_free_velocities(cells: Cells, is_free: Array) -> Array:
    """Return a (cell, vertex, vertex) matrix, whose null vectors are pressures that push no free node."""
    hats = cells.element.of_degree(1).gradients
    gradients = np.einsum("racp,rpv->acpv", cells.inverse * np.ones(cells.dx.shape), hats)
    # The points' own weights leave out the radius, which would hide the nodes on an axis.
    pushes = np.einsum("acpv,cp,pi->ciav", gradients, cells.planar_dx, cells.basis)
    pushes /= np.sqrt((pushes**2).sum(axis=(1, 2, 3), keepdims=True))
    return np.einsum("ci,ciav,ciaw->cvw", 1.0 * is_free, pushes, pushes)


def _loose_among(cells: Cells, run: int, chosen: Array, seen: Array, is_held: Array) -> LooseCells:
    """A neighbouring cell holds the vertices that it shares, so a loose pressure is uniform on those."""
    nodes = cells.nodes[chosen, : seen.shape[1]]
    held, identity = 1.0 * is_held[nodes], np.eye(seen.shape[1])
    means = held[:, None, :] / held.sum(axis=1).clip(1)[:, None, None]
    constant = np.full_like(identity, 1 / len(identity))
    strengths, modes = np.linalg.eigh(seen + held[:, :, None] * (identity - means) + constant)
    modes = modes * (strengths <= _UNSEEN)[:, None, :]
    is_loose = modes.any(axis=(1, 2))
    projectors = (modes @ modes.transpose(0, 2, 1))[is_loose]
    return LooseCells(
        run, chosen[is_loose], nodes[is_loose], projectors, cells.dx[chosen[is_loose]].sum(axis=1)
    )
