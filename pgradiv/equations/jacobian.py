"""The exact derivative of the residual by the state, and its transpose.

It is a sparse matrix on the mesh's graph, plus a remote part that joins nodes which are no neighbours. The
lumped unknowns are eliminated from the residual, so they appear in that part.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array


class Remote:
    """The remote part: the sum of l rᵀ over `pairs` of owned states, and the far couplings.

    Like the sparse part it is transposed if the flow `is_adjoint`.
    """

    def __init__(self, equations: Equations, flow: Flow, keeps_given: bool = False) -> None:
        """The rows and the columns of given values are cleared, unless it `keeps_given`."""
        self._halo, self._is_adjoint = equations.space.halo, flow.is_adjoint
        self._project: Callable[[Array], Array] = np.asarray if keeps_given else equations.constraints.project
        terms = equations.terms_with("low_rank", "far_couplings")
        samples = [equations.sample(flow)] * len(terms) if terms else []
        self._far = [far for term, sample in zip(terms, samples) for far in term.far_couplings(sample)]
        self.pairs = [
            tuple(self._project(self._halo.reduce(side)) for side in pair[:: -1 if flow.is_adjoint else 1])
            for term, sample in zip(terms, samples)
            for pair in term.low_rank(sample)
        ]
        self.is_empty = not (self.pairs or self._far)

    def far(self, direction: Array) -> Array:
        if not self._far:
            return np.zeros_like(direction)
        local = self._halo.extend(self._project(direction.copy()))
        return self._project(self._halo.reduce(sum(far(local, self._is_adjoint) for far in self._far)))


class Jacobian:
    """The derivative of `full_residual`, or its transpose if the flow `is_adjoint`.

    The fluid and the solids have one each. They are coupled only by their `Junction`, which is linear.
    """

    def __init__(self, equations: Equations, flow: Flow) -> None:
        flow, self._space = replace(flow, newton=True, is_exact=True), equations.space
        self._entries = equations.linearisation(flow, False) | equations.linearisation(flow, True)
        self._remote = Remote(equations, flow, keeps_given=True)

    def __call__(self, direction: Array) -> Array:
        space, local = self._space, self._space.halo.extend(direction)
        share = np.zeros_like(local)
        for (row, column), entries in self._entries.items():
            share[:, row] += space.graph.local_matrix(entries) @ local[:, column]
        product = space.halo.reduce(share) + self._remote.far(direction)
        return product + sum(
            space.comm.allreduce(np.vdot(r, direction)) * left for left, r in self._remote.pairs
        )
