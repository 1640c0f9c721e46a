"""Fields that are L² projections: the vorticity, the shear rate and the filtered pressure."""

import numpy as np

from pgradiv.equations.terms.thinning import Strain
from pgradiv.fem.interpolation import between
from pgradiv.fem.scalar import MASS_SOLVER, ScalarSolver
from pgradiv.fem.space import Space
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import RADIAL, SWIRL
from pgradiv.runtime.parallel import global_sum


def projection(space: Space, mass: Array, prefix: str, rtol: float | None = None) -> ScalarSolver:
    """Make the solver that turns a field's integrals against the basis into its values."""
    ours = MASS_SOLVER | ({} if rtol is None else {"ksp_rtol": rtol})
    return ScalarSolver(space.assembler, prefix, ours).set_up(mass)


def vorticity_moments(space: Space, velocity: Array) -> Array:
    """Return (node,) for a velocity of two components, and (node, 3) for one of three."""
    local = np.asfortranarray(space.halo.extend(velocity))

    def derivative(component: int, direction: int) -> Array:
        return space.graph.local_matrix(space.matrices.derivatives[direction]) @ local[:, component]

    parts = [derivative(1, 0) - derivative(0, 1)]
    if space.dim == 3:
        parts = [derivative(2, 1) - derivative(1, 2), derivative(0, 2) - derivative(2, 0), *parts]
    elif velocity.shape[1] == 3:  # round an axis, the radial part of the divergence has u/r too
        axial = space.graph.local_matrix(space.matrices.divergence[RADIAL]) @ local[:, SWIRL]
        parts = [axial, -derivative(SWIRL, 0), *parts]
    return space.halo.reduce(parts[0] if len(parts) == 1 else np.transpose(parts))


def shear_rate_moments(space: Space, velocity: Array) -> Array:
    local = np.asfortranarray(space.halo.extend(velocity))
    return space.halo.reduce(space.assemble(lambda cells: cells.against_basis(Strain(cells, local).rate)))


class PressureFilter:
    """Projects a pressure of degree 2 onto degree 1. What this removes is what C controls only weakly."""

    def __init__(self, space: Space) -> None:
        self._space, self._linear = space, space.linear
        self._to_nodes = between(self._linear, space)
        # On the cells of degree 2, which may be curved.
        masses = (cells.dx @ cells.element.of_degree(1).basis_by_basis for cells in space.cells)
        self._project = projection(self._linear, self._linear.graph.sum_cells(masses), "filter_")

    def __call__(self, pressure: Array) -> Array:
        return self._to_nodes(self._project(self._to_nodes.transposed(_moments(self._space, pressure))))

    def transposed(self, weights: Array) -> Array:
        return _moments(self._space, self._to_nodes(self._project(self._to_nodes.transposed(weights))))


def kinetic_energy(space: Space, velocity: Array) -> float:
    mass, local = space.graph.local_matrix(space.matrices.mass), space.halo.extend(velocity)
    return float(global_sum(space.comm, np.vdot(local, mass @ local) / 2))


def _moments(space: Space, owned: Array) -> Array:
    return space.halo.reduce(space.graph.local_matrix(space.matrices.mass) @ space.halo.extend(owned))
