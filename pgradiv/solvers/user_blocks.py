"""The blocks of K and P̂ as PETSc matrices, for users' own experiments."""

from dataclasses import dataclass

from pgradiv.runtime.petsc import Array, Mat
from pgradiv.solvers.levels import MeshLevel
from pgradiv.solvers.operators import NestedOperator


@dataclass(frozen=True)
class Blocks:
    """K = [A Bᵀ; B −C] and Ŝ = M/(ν+γ) + C.

    Pressure rows are this rank's nodes, at `coordinates`. Velocity rows are those nodes' components,
    node by node. The rows and columns of given velocities are zero, but for A's diagonal.
    """

    A: Mat
    B: Mat
    C: Mat
    M: Mat
    S_hat: Mat
    nu: float
    gamma: float
    coordinates: Array
    wind: Array

    def destroy(self) -> None:
        for matrix in (self.A, self.B, self.C, self.M, self.S_hat):
            matrix.destroy()


def copy_blocks(level: MeshLevel, operator: NestedOperator) -> Blocks:
    space, flow = level.equations.space, level.flow
    stabilization = operator.minus_c.copy()
    stabilization.scale(-1)
    return Blocks(
        A=operator.velocity.matrix.copy(),
        B=operator.divergence.copy(),
        C=stabilization,
        M=space.assembler.scalar_matrix(space.matrices.mass),
        S_hat=space.assembler.scalar_matrix(level.schur()),
        nu=flow.parameters.nu,
        gamma=flow.parameters.gamma,
        coordinates=space.coordinates[: space.owned_count].copy(),
        wind=flow.wind_in(level.layout).copy(),
    )
