"""Accelerating Picard's iteration."""

import numpy as np

from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum

_DEPTH = 5
_ALIGNED = 0.5  # the cosine between two updates above which the flow is drifting
_STRETCH = 1.5  # 2 overshoots


class Anderson:
    """Where the updates oscillate, it mixes the last iterates so that the mixed update is smallest.

    Where they keep their direction, as while an eddy grows, mixing stalls. Then it takes a longer step.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._history: list[tuple[Array, Array]] = []  # each step's target and update

    def __call__(self, state: Array, update: Array) -> Array:
        equations, carried = self._equations, self._equations.layout.carried
        earlier, self._history = self._history, [*self._history, (state + update, update)][-_DEPTH:]
        if not earlier:
            return update
        rows = (
            np.array([update, *(other for _, other in earlier)])[:, :, carried]
            / equations.field_scales[carried]
        )
        rows = rows.reshape(len(rows), -1)
        gram = global_sum(equations.comm, rows @ rows.T)
        if gram[0, -1] > _ALIGNED * np.sqrt(gram[0, 0] * gram[-1, -1]):
            self._history = self._history[-1:]
            return _STRETCH * update
        differences = np.column_stack([np.ones(len(earlier)), -np.eye(len(earlier))])
        weights = np.linalg.lstsq(differences @ gram @ differences.T, differences @ gram[0], rcond=1e-10)[0]
        return update - sum(
            weight * (state + update - target) for weight, (target, _) in zip(weights, earlier)
        )
