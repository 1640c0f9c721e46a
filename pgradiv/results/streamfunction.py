"""The stream function ψ of a 2D flow, with u₁ = ∂ψ/∂y, and its extremum."""

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.fem.interpolation import at_shared_points
from pgradiv.fem.scalar import solve_poisson
from pgradiv.fem.space import Space
from pgradiv.results.outline import Outline
from pgradiv.runtime.arrays import Array


def streamfunction(space: Space, velocity: Array, outline: Outline) -> Array:
    """On the outer boundary ψ is the flux so far. Inside, and on holes, ∇ψ best fits (−u₂, u₁)."""
    loops = outline.outer_loops()
    loop = np.concatenate(loops)
    at_starts = np.concatenate([np.cumsum(outline.flux[edges]) - outline.flux[edges] for edges in loops])
    nodes, values = outline.nodes[loop, 0], at_starts
    if space.degree == 2:
        nodes = np.concatenate([nodes, outline.nodes[loop, 2]])
        values = np.concatenate([values, at_starts + outline.flux_to_middle[loop]])
    order, natural = np.argsort(nodes), space.numbering.natural_index
    nearest = order[np.searchsorted(nodes[order], natural).clip(max=len(nodes) - 1)]
    is_given = nodes[nearest] == natural
    given = np.where(is_given, values[nearest], 0.0)

    rotated = space.halo.extend(velocity[:, ::-1] * [-1, 1])

    def fit(cells: Cells) -> Array:
        ring = 1 if cells.radius is None else 2 * np.pi * cells.radius  # round an axis, ψ is a volume flux
        return cells.against_gradients(ring * cells.values(cells.gather(rotated)))

    return solve_poisson(space, space.assemble(fit), is_given, given, "psi_")


def primary_vortex(space: Space, psi: Array) -> dict[str, float]:
    """Return the largest |ψ|, found by sampling ever closer round the node that has it."""
    best = int(np.argmax(np.abs(psi))) if len(psi) else None
    mine = (-1.0, (0.0, 0.0)) if best is None else (abs(psi[best]), tuple(space.coordinates[best]))
    centre, value = np.array(max(space.comm.allgather(mine))[1]), 0.0
    offsets = np.stack(np.meshgrid(*[np.linspace(-1, 1, 21)] * 2), axis=-1).reshape(-1, 2)
    for zoom in range(5):
        points = centre + 4 * space.node_spacing / 8**zoom * offsets
        values = np.nan_to_num(at_shared_points(space, points, psi))
        best = int(np.argmax(np.abs(values)))
        centre, value = points[best], values[best]
    return {"psi": float(value), "x": float(centre[0]), "y": float(centre[1])}
