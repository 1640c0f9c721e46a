"""Solving with K = K₀ + L Rᵀ, of which the preconditioner knows only the sparse part K₀."""

from collections.abc import Callable

import numpy as np

from pgradiv.parallel import global_sum
from pgradiv.runtime import Array, Comm


class LowRank:
    """Woodbury's identity: K⁻¹ = W K₀⁻¹, with W = 1 − Z (1 + RᵀZ)⁻¹ Rᵀ and Z = K₀⁻¹ L. A rough Z serves."""

    def __init__(self, comm: Comm, pairs: list[tuple[Array, Array]]) -> None:
        self._comm, self._pairs, self._responses = comm, pairs, list[Array]()

    def prepare(self, solve: Callable[[Array], Array]) -> "LowRank":
        """`solve` applies about K₀⁻¹."""
        self._responses = [solve(left.copy()) for left, _ in self._pairs]
        self._capacitance = np.eye(len(self._pairs)) + np.transpose([*map(self._amounts, self._responses)])
        return self

    def times(self, state: Array) -> Array:
        """L Rᵀ."""
        return sum(amount * left for amount, (left, _) in zip(self._amounts(state), self._pairs))

    def corrected(self, state: Array) -> Array:
        """W."""
        if not self._responses:
            return state
        weights = np.linalg.solve(self._capacitance, self._amounts(state))
        return state - sum(weight * response for weight, response in zip(weights, self._responses))

    def _amounts(self, state: Array) -> Array:
        return global_sum(self._comm, np.array([np.vdot(right, state) for _, right in self._pairs]))
