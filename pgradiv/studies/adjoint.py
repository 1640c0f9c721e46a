"""How a number responds to a residual: z with Kᵀz = the number's derivative.

A force is the momentum residual, tested with a motion of the body. So its z is that motion on the body,
and has Kᵀz = 0 elsewhere.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.solvers.plan import Plan
from pgradiv.solvers.solver import LinearSolver

_RTOL = 1e-3  # z only weights the cells


def adjoints(
    equations: Equations, flow: Flow, plan: Plan, goals: Iterable[tuple[Array, Array]]
) -> Iterator[Array]:
    """A goal is two states: a motion and a derivative. Buoyancy is not allowed for."""
    flow, space = replace(flow, is_adjoint=True), equations.space
    blocks = equations.linearisation(flow, False) | equations.linearisation(flow, True)
    with LinearSolver(equations, plan, "estimate_") as linear:
        for motion, derivative in goals:
            local, product = space.halo.extend(motion), np.zeros((space.local_count, equations.layout.size))
            for (row, column), entries in blocks.items():
                product[:, row] += space.graph.local_matrix(entries) @ local[:, column]
            right_side = equations.solvable(derivative - space.halo.reduce(product))
            yield motion + equations.constraints.project(linear.solve(flow, right_side, _RTOL).solution)
