"""Fields that are L² projections: the vorticity and the filtered pressure."""

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.fem.interpolation import between
from pgradiv.fem.scalar import MASS_SOLVER, solve_scalar
from pgradiv.fem.space import Space, space_on
from pgradiv.runtime import Array


def vorticity(space: Space, velocity: Array) -> Array:
    """(node,) in 2D and (node, 3) in 3D."""
    local = space.halo.extend(velocity)
    planes = [(0, 1)] if space.dim == 2 else [(1, 2), (2, 0), (0, 1)]

    def curl(cells: Cells) -> Array:
        gradient = cells.gradients(cells.gather(local))
        return cells.against_basis(np.array([gradient[a, b] - gradient[b, a] for a, b in planes]))

    result = solve_scalar(
        space, space.matrices.mass, space.halo.reduce(space.assemble(curl)), "vorticity_", MASS_SOLVER
    )
    return result[:, 0] if space.dim == 2 else result


def filtered_pressure(space: Space, pressure: Array) -> Array:
    """A pressure of degree 2 projected onto degree 1. What this removes is what C controls only weakly."""
    linear, local = space_on(space.mesh, 1), space.halo.extend(pressure)
    # On the cells of degree 2, which may be curved.
    to_nodes = between(linear, space)
    mass = linear.graph.sum_cells(
        cells.dx @ cells.element.of_degree(1).basis_by_basis for cells in space.cells
    )
    moments = space.halo.reduce(space.graph.local_matrix(space.matrices.mass) @ local)
    right_side = to_nodes.transposed(moments)[:, None]
    return to_nodes(solve_scalar(linear, mass, right_side, "filter_", MASS_SOLVER)[:, 0])


def kinetic_energy(space: Space, velocity: Array) -> float:
    local = space.halo.extend(velocity)
    return space.integrate(lambda cells: (cells.values(cells.gather(local)) ** 2).sum(axis=0) / 2)
