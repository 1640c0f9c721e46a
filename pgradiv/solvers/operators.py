"""The linearised system K = [A_γ Bᵀ; B −C] as a PETSc matrix, and states as its vectors.

The pressure unknown is p/U and the continuity rows are multiplied by U, with U the flow's speed
(1 for the built-in problems). Then all rows have the same units, and no iteration count depends on them.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pgradiv.parallel import global_max
from pgradiv.runtime import Array, Mat, PETSc, Vec
from pgradiv.solvers.constraints import BOTH, PRESSURE, VELOCITY
from pgradiv.solvers.equations import Equations
from pgradiv.timing import phase


class Operator:
    matrix: Mat
    part = BOTH  # the components of a state that it acts on

    def __init__(self, equations: Equations, scaled: bool = True) -> None:
        self.equations = equations
        self.pressure_unit = equations.problem.speed if scaled else 1.0
        self.units = np.array([1.0] * equations.dim + [self.pressure_unit])
        self.wind = np.zeros((equations.space.owned_count, equations.dim))
        self.newton = False

    @phase("assembly")
    def update(self, wind: Array, newton: bool) -> None:
        self.wind, self.newton, self._nu = wind, newton, self.equations.nu
        self._assemble(self.equations.velocity_entries(wind, newton))

    def is_near(self, wind: Array, tolerance: float) -> bool:
        """Whether it is the Jacobian at a wind that differs by less than this share of the flow's speed."""
        change = global_max(self.equations.comm, np.abs(wind - self.wind)) / self.equations.problem.speed
        return self.newton and self._nu == self.equations.nu and change < tolerance

    @contextmanager
    def vectors(self) -> Iterator[tuple[Vec, Vec]]:
        pair = self.matrix.createVecs()
        try:
            yield pair
        finally:
            for vector in pair:
                vector.destroy()

    def read(self, vector: Vec) -> Array:
        """A copy, by node and component."""
        return vector.array_r.reshape(-1, len(self.units[self.part])).copy()

    def write(self, vector: Vec, nodal: Array) -> None:
        vector.array_w[:] = nodal.ravel()

    def destroy(self) -> None:
        self.matrix.destroy()

    def _assemble(self, velocity: list[list[Array]]) -> None:
        raise NotImplementedError

    def _divergence_and_gradient(self) -> tuple[list[Array], list[Array]]:
        divergence = [self.pressure_unit * part for part in self.equations.divergence()]
        return divergence, [self.equations.space.graph.transposed(part) for part in divergence]

    def _minus_c(self) -> Array:
        return -(self.pressure_unit**2) * self.equations.stabilization_weight * self.equations.projection


class VelocityOperator(Operator):
    """A_γ alone."""

    part = VELOCITY

    def __init__(self, equations: Equations, blocked: bool = True) -> None:
        super().__init__(equations)
        self.matrix = equations.space.graph.create_matrix(equations.dim, equations.dim, blocked)

    def _assemble(self, velocity: list[list[Array]]) -> None:
        equations = self.equations
        equations.space.graph.fill(self.matrix, velocity, equations.constraints.eliminate(VELOCITY, VELOCITY))


class NestedOperator(Operator):
    """K as a MATNEST. Each rank's part of a vector is its velocities and then its pressures."""

    @phase("assembly")
    def __init__(self, equations: Equations, blocked: bool = True, scaled: bool = True) -> None:
        super().__init__(equations, scaled)
        graph, dim, eliminate = equations.space.graph, equations.dim, equations.constraints.eliminate
        self.velocity = VelocityOperator(equations, blocked)
        divergence, gradient = self._divergence_and_gradient()
        self.divergence, self.gradient = graph.create_matrix(1, dim), graph.create_matrix(dim, 1)
        graph.fill(self.divergence, [divergence], eliminate(PRESSURE, VELOCITY))
        graph.fill(self.gradient, [[part] for part in gradient], eliminate(VELOCITY, PRESSURE))
        self.minus_c = graph.scalar_matrix(self._minus_c())
        self._weight = equations.stabilization_weight
        blocks = [[self.velocity.matrix, self.gradient], [self.divergence, self.minus_c]]
        self.matrix = PETSc.Mat().createNest(blocks, comm=equations.comm)

    def read(self, vector: Vec) -> Array:
        dim, count = self.equations.dim, self.equations.space.owned_count
        values = vector.array_r
        return np.column_stack([values[: dim * count].reshape(count, dim), values[dim * count :]])

    def write(self, vector: Vec, nodal: Array) -> None:
        vector.array_w[:] = np.concatenate([nodal[:, :-1].ravel(), nodal[:, -1]])

    def schur_entries(self) -> Array:
        """Ŝ = M/(ν+γ) + C."""
        equations = self.equations
        return self.pressure_unit**2 / (equations.nu + equations.gamma) * equations.mass() - self._minus_c()

    def destroy(self) -> None:
        for part in (self.matrix, self.velocity, self.gradient, self.divergence, self.minus_c):
            part.destroy()

    def _assemble(self, velocity: list[list[Array]]) -> None:
        self.velocity.wind, self.velocity.newton = self.wind, self.newton
        self.velocity._assemble(velocity)
        if self._weight != self.equations.stabilization_weight:
            self._weight = self.equations.stabilization_weight
            self.equations.space.graph.fill(self.minus_c, [[self._minus_c()]])
        self.matrix.assemble()


class CoupledOperator(Operator):
    """K with one block for each pair of nodes, for a factorisation."""

    @phase("assembly")
    def __init__(self, equations: Equations, blocked: bool = True) -> None:
        super().__init__(equations)
        self._divergence, self._gradient = self._divergence_and_gradient()
        size = equations.dim + 1
        self.matrix = equations.space.graph.create_matrix(size, size, blocked)
        numbering = equations.space.numbering
        owns_first_node = numbering.natural_index[: equations.space.owned_count] == 0
        self._pinned = np.flatnonzero(owns_first_node & equations.problem.is_enclosed)

    def _assemble(self, velocity: list[list[Array]]) -> None:
        equations, graph, minus_c = self.equations, self.equations.space.graph, self._minus_c()
        # A larger diagonal at one pressure makes K regular. With a compatible right-hand side the
        # solution is still exact: it is the one whose pressure is 0 there.
        for node in self._pinned:
            minus_c[(graph.rows == node) & (graph.columns == node)] *= 2
        rows = [[*row, gradient] for row, gradient in zip(velocity, self._gradient)]
        graph.fill(
            self.matrix, [*rows, [*self._divergence, minus_c]], equations.constraints.eliminate(BOTH, BOTH)
        )
