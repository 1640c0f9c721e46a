"""The forms of the method, cell by cell. With a the wind, which is u for Navier–Stokes:

ν(∇u,∇v) + (a·∇u, v) + γ(div u, div v) − (p, div v) = (f, v)
−(q, div u) − s(p,q)/(ν+γ)                          = 0
"""

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.runtime import Array


def stress(gradient: Array, pressure: Array, nu: float, gamma: float) -> Array:
    """ν∇u + (γ div u − p) I, with gradient[b, a] = ∂_b u_a. Times the normal, it is the traction."""
    result = nu * gradient
    isotropic = gamma * np.trace(gradient) - pressure
    for a in range(len(gradient)):
        result[a, a] += isotropic
    return result


def flow_residual(cells: Cells, state: Array, wind: Array | None, nu: float, gamma: float) -> Array:
    """(equation, cell, i): both left-hand sides but for s. `state` is nodal velocity and pressure."""
    gathered = cells.gather(state)
    gradient = cells.gradients(gathered[:-1])
    advecting = cells.values(gathered[:-1] if wind is None else cells.gather(wind))
    convection = sum(advecting[b] * gradient[b] for b in range(cells.dim))
    momentum = cells.against_gradients(stress(gradient, cells.values(gathered[-1]), nu, gamma))
    momentum += cells.against_basis(convection)
    return np.concatenate([momentum, [cells.against_basis(-np.trace(gradient))]])


def divergence(cells: Cells, direction: int) -> Array:
    """−(q, ∂u/∂x_direction)."""
    return cells.convection([-float(a == direction) for a in range(cells.dim)])


def pressure_projection(cells: Cells) -> Array:
    """s(p,q) = (p − πp, q − πq), with π the cellwise L² projection onto one degree less."""
    lower = cells.shape.monomials(cells.degree - 1, cells.points)
    # All affine cells have the same matrix, up to their size.
    dx = cells.weights[None] if cells.is_affine else cells.dx
    weighted = (dx[:, :, None] * lower).transpose(0, 2, 1)
    fluctuation = cells.basis - lower @ np.linalg.solve(weighted @ lower, weighted @ cells.basis)
    matrices = (dx[:, :, None] * fluctuation).transpose(0, 2, 1) @ fluctuation
    matrices = matrices.reshape(len(dx), cells.basis.shape[1] ** 2)
    return cells.determinant * matrices if cells.is_affine else matrices
