"""Fields that are L² projections: the vorticity, the shear rate and the filtered pressure."""

import numpy as np

from pgradiv.equations.terms.thinning import Strain
from pgradiv.fem.cells import Cells
from pgradiv.fem.interpolation import between
from pgradiv.fem.scalar import MASS_SOLVER, solve_scalar
from pgradiv.fem.space import Space
from pgradiv.layout import SWIRL
from pgradiv.parallel import global_sum
from pgradiv.runtime import Array


def vorticity(space: Space, velocity: Array) -> Array:
    """(node,) for a velocity of two components, and (node, 3) for one of three."""
    local = np.asfortranarray(space.halo.extend(velocity))

    def curl(cells: Cells) -> Array:
        gradient = cells.gradients(cells.gather(local))
        parts = [gradient[0, 1] - gradient[1, 0]]
        if space.dim == 3:
            parts = [gradient[1, 2] - gradient[2, 1], gradient[2, 0] - gradient[0, 2], *parts]
        elif velocity.shape[1] == 3:
            turning = cells.values(cells.gather(local[:, SWIRL])) / cells.radius
            parts = [gradient[1, SWIRL] + turning, -gradient[0, SWIRL], *parts]
        return np.array([cells.against_basis(part) for part in parts])

    result = projected(space, space.assemble(curl), "vorticity_")
    return result[:, 0] if result.shape[1] == 1 else result


def shear_rate(space: Space, velocity: Array) -> Array:
    local = np.asfortranarray(space.halo.extend(velocity))
    moments = space.assemble(lambda cells: cells.against_basis(Strain(cells, local).rate))
    return np.abs(projected(space, moments[:, None], "shear_")[:, 0])


def projected(space: Space, local_moments: Array, prefix: str) -> Array:
    """The fields with these integrals against the basis functions."""
    return solve_scalar(space, space.matrices.mass, space.halo.reduce(local_moments), prefix, MASS_SOLVER)


class PressureFilter:
    """Projects a pressure of degree 2 onto degree 1. What this removes is what C controls only weakly."""

    def __init__(self, space: Space) -> None:
        self._space, self._linear = space, space.linear
        self._to_nodes = between(self._linear, space)
        # On the cells of degree 2, which may be curved.
        masses = (cells.dx @ cells.element.of_degree(1).basis_by_basis for cells in space.cells)
        self._mass = self._linear.graph.sum_cells(masses)

    def __call__(self, pressure: Array) -> Array:
        right_side = self._to_nodes.transposed(_moments(self._space, pressure))[:, None]
        return self._to_nodes(
            solve_scalar(self._linear, self._mass, right_side, "filter_", MASS_SOLVER)[:, 0]
        )


def kinetic_energy(space: Space, velocity: Array) -> float:
    return float(global_sum(space.comm, (velocity * _moments(space, velocity)).sum() / 2))


def _moments(space: Space, owned: Array) -> Array:
    return space.halo.reduce(space.graph.local_matrix(space.matrices.mass) @ space.halo.extend(owned))
