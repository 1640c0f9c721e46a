"""The part of the full stress, ν(∇u + ∇uᵀ) − p, that the weak form's ν∇u leaves out."""

import numpy as np

from pgradiv.fem.sides import Sides
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import RADIAL, SWIRL


def transposed_traction(sides: Sides, components: int) -> Array:
    """(a, b, facet, point, j): component a of ∇uᵀn − n div u, for u = φ_j e_b.

    The normal derivatives cancel in it, so it depends on the velocity along the boundary alone.
    """
    along, normal, cells = sides.surface_gradients(), sides.normal[..., None], sides.cells
    table = np.zeros((components, components, *along.shape[1:]))
    table[: cells.dim, : cells.dim] = along[:, None] * normal - normal[:, None] * along
    if cells.radius is not None:
        hoop = cells.basis / cells.radius.clip(1e-100)[..., None]
        table[: cells.dim, RADIAL] -= normal * hoop
        if components > SWIRL:
            table[SWIRL, SWIRL] = -normal[RADIAL] * hoop
    return table
