"""Solving with K = K₀ + L Rᵀ, of which the preconditioner knows only the sparse part K₀."""

from collections.abc import Callable

import numpy as np

from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import Array, Comm


class LowRank:
    """Woodbury's identity: K⁻¹ = W K₀⁻¹, with W = 1 − Z (1 + RᵀZ)⁻¹ Rᵀ and Z = K₀⁻¹ L. A rough Z serves."""

    def __init__(self, comm: Comm, pairs: list[tuple[Array, Array]]) -> None:
        self._comm, self._pairs, self.responses = comm, pairs, list[Array]()

    def prepare(self, solve: Callable[[Array], Array]) -> "LowRank":
        """`solve` applies about K₀⁻¹."""
        return self.with_responses([solve(left.copy()) for left, _ in self._pairs])

    def with_responses(self, responses: list[Array]) -> "LowRank":
        self.responses = responses
        self._capacitance = np.eye(len(self._pairs)) + np.transpose([*map(self._amounts, self.responses)])
        return self

    def times(self, state: Array) -> Array:
        """L Rᵀ."""
        return sum(amount * left for amount, (left, _) in zip(self._amounts(state), self._pairs))

    def corrected(self, state: Array) -> Array:
        """W."""
        if not self.responses:
            return state
        weights = np.linalg.solve(self._capacitance, self._amounts(state))
        return state - sum(weight * response for weight, response in zip(weights, self.responses))

    def split(self, right_side: Array) -> tuple[Array, Array, Array]:
        """The right side as L β and a rest. Returns that rest, Z β, and the load L α that Z β comes to.

        W Z β = Z α answers L β. Where R is large, α is far smaller than β, and gives the solution's size.
        """
        lefts = np.array([left.ravel() for left, _ in self._pairs])
        products = global_sum(self._comm, np.vstack([lefts, right_side.ravel()]) @ lefts.T)
        beta = np.linalg.lstsq(products[: len(lefts)], products[len(lefts)], rcond=None)[0]
        rest, load = (
            np.reshape(part @ lefts, right_side.shape)
            for part in (beta, np.linalg.solve(self._capacitance, beta))
        )
        return right_side - rest, np.tensordot(beta, self.responses, axes=1), load

    def solve(self, apply: Callable[[Array], Array], right_side: Array) -> Array:
        """With the `apply` that gave Z. That may be in single precision, so it does not get the large L β."""
        if not self.responses:
            return apply(right_side)
        rest, response, _ = self.split(right_side)
        return self.corrected(apply(rest) + response)

    def _amounts(self, state: Array) -> Array:
        return global_sum(self._comm, np.array([np.vdot(right, state) for _, right in self._pairs]))
