"""Solving with K = K₀ + L Rᵀ, of which the preconditioner knows only the sparse part K₀."""

from collections.abc import Callable

import numpy as np

from pgradiv.equations.jacobian import Remote
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.petsc import Array, Comm, Mat, PETSc, Vec
from pgradiv.solvers.levels import MeshLevel
from pgradiv.solvers.operators import Operator


class LowRank:
    """Woodbury's identity: K⁻¹ = W K₀⁻¹, with W = 1 − Z (1 + RᵀZ)⁻¹ Rᵀ and Z = K₀⁻¹ L. A rough Z serves."""

    def __init__(self, comm: Comm, pairs: list[tuple[Array, Array]]) -> None:
        self._comm, self._pairs, self.responses = comm, pairs, list[Array]()
        # L and R mostly belong to a boundary, so only the entries that some pair uses take part in products.
        self._used = np.flatnonzero(np.any([part.ravel() != 0 for pair in pairs for part in pair], axis=0))
        self._lefts, self._rights = (
            np.reshape([pair[side].ravel()[self._used] for pair in pairs], (len(pairs), len(self._used)))
            for side in (0, 1)
        )

    def prepare(self, solve: Callable[[Array], Array]) -> "LowRank":
        """`solve` applies about K₀⁻¹."""
        return self.with_responses([solve(left.copy()) for left, _ in self._pairs])

    def with_responses(self, responses: list[Array]) -> "LowRank":
        self.responses, self._stacked = responses, np.array(responses)
        self._capacitance = np.eye(len(self._pairs)) + np.transpose([*map(self._amounts, self.responses)])
        return self

    def times(self, state: Array) -> Array:
        """Multiply by L Rᵀ."""
        return self._load(self._amounts(state), state.shape) if self._pairs else 0

    def corrected(self, state: Array) -> Array:
        """Apply the Woodbury correction W."""
        if not self.responses:
            return state
        return state - self._response(np.linalg.solve(self._capacitance, self._amounts(state)))

    def split(self, right_side: Array) -> tuple[Array, Array, Array]:
        """Split the right side into L β and a rest.

        Returns that rest, Z β, and the load L α that Z β comes to. W Z β = Z α answers L β. Where R is large,
        α is far smaller than β, and gives the solution's size.
        """
        rest, beta = self._without_loads(right_side)
        return rest, self._response(beta), self._load(np.linalg.solve(self._capacitance, beta), rest.shape)

    def solve(self, apply: Callable[[Array], Array], right_side: Array) -> Array:
        """Solve with the `apply` that gave Z.

        That may be in single precision, so it does not get the large L β.
        """
        if not self.responses:
            return apply(right_side)
        rest, beta = self._without_loads(right_side)
        state = apply(rest)
        return state + self._response(np.linalg.solve(self._capacitance, beta - self._amounts(state)))

    def _without_loads(self, right_side: Array) -> tuple[Array, Array]:
        rest, lefts = np.array(right_side, order="C"), self._lefts
        products = global_sum(self._comm, np.vstack([lefts, rest.ravel()[self._used]]) @ lefts.T)
        beta = np.linalg.lstsq(products[: len(lefts)], products[len(lefts)], rcond=None)[0]
        rest.ravel()[self._used] -= beta @ lefts
        return rest, beta

    def _load(self, weights: Array, shape: tuple[int, ...]) -> Array:
        load = np.zeros(shape)
        load.ravel()[self._used] = weights @ self._lefts
        return load

    def _response(self, weights: Array) -> Array:
        return np.tensordot(weights, self._stacked, axes=1)

    def _amounts(self, state: Array) -> Array:
        return global_sum(self._comm, self._rights @ state.ravel()[self._used])


class WholeMatrix:
    """The Jacobian times W, as a Mat that can only multiply.

    It adds the far couplings and the low-rank part, which the sparse operator lacks. W then turns the
    Krylov method's solution into the real one.
    """

    def __init__(self, operator: Operator, level: MeshLevel) -> None:
        self._operator, self._level, self.low_rank = operator, level, LowRank(level.graph.comm, [])
        self.matrix = (
            PETSc.Mat().createPython(operator.matrix.getSizes(), self, comm=level.graph.comm).setUp()
        )

    def update(self, remote: Remote, solve: Callable[[Array], Array], is_new: bool) -> None:
        """Follow a new linearisation. Z is kept for as long as the preconditioner is."""
        comm, kept, self._remote = self._level.graph.comm, self.low_rank.responses, remote
        self.low_rank = LowRank(comm, [])  # so that `solve` finds this matrix without the low-rank part
        new = LowRank(comm, remote.pairs)
        is_stale = is_new or len(kept) != len(remote.pairs)
        self.low_rank = new.prepare(solve) if is_stale else new.with_responses(kept)

    def beyond_sparse(self, state: Array) -> Array:
        return self._remote.far(state) + self.low_rank.times(state)

    def mult(self, matrix: Mat, given: Vec, product: Vec) -> None:
        operator, level = self._operator, self._level
        state = self.low_rank.corrected(operator.read(given) * level.field_scales)
        with operator.vectors() as (corrected, _):
            operator.write(corrected, state / level.field_scales)
            operator.matrix.mult(corrected, product)
        operator.write(product, operator.read(product) + self.beyond_sparse(state) * level.row_scales)
