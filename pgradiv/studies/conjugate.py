"""A flow on which a scalar acts that also lives in solids, such as a temperature with buoyancy.

The flow is solved with given values on the contact. Then the scalar is solved over the fluid and the solids
together, in that flow, which gives the next values. That solve is exact for any ratio of conductivities.
"""

from collections.abc import Callable

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_max, global_sum
from pgradiv.solvers.nonlinear.anderson import least_mixture
from pgradiv.studies.passive import PassiveScalars

_DEPTH = 6  # the number of passes that Anderson's method mixes
_MAX_PASSES, _MAX_RETREATS = 60, 6


def settle_contact(
    equations: Equations,
    passive: PassiveScalars,
    solve: Callable[[Array, float], Array | None],
    flow: Flow,
    tolerance: float,
) -> Flow | None:
    """From this flow on. None if the values do not settle.

    `solve` finds the coupled fields from a guess. It is told the contact's last change, over the range.
    """
    fields = [equations.layout.scalars[name] for name in equations.contacts]
    nodes, comm = equations.contact_nodes, equations.comm
    values, history = flow.state[:, fields].copy(), list[tuple[Array, Array]]()
    change, retreats = 1.0, 0
    for _ in range(_MAX_PASSES):
        for name, own in zip(equations.contacts, values.T):
            equations.contacts[name].take(
                equations.space, own + equations.problem.derived.extents[name].offset
            )
        guess = equations.coupled.constraints.impose(flow.state[:, passive.places], flow.parameters.time)
        coupled = solve(guess, change)
        if coupled is None or (reached := passive.try_completed(flow, coupled)) is None:
            if not history or (retreats := retreats + 1) > _MAX_RETREATS:
                return None
            # Those values may drive a flow that is no longer steady, so go back towards the last ones.
            values[nodes] += 0.75 * (history[-1][0] - values[nodes])
            continue
        flow = reached
        sizes = equations.scalar_sizes(flow.state)[np.subtract(fields, equations.layout.components)]
        history = [*history[1 - _DEPTH :], (values[nodes], flow.state[nodes][:, fields] - values[nodes])]
        if (change := global_max(comm, np.abs(history[-1][1]) / sizes)) < tolerance:
            return flow
        misfits = np.array([(misfit / sizes).ravel() for _, misfit in history])
        shares = least_mixture(global_sum(comm, misfits @ misfits.T))
        values[nodes] = sum(share * (given + misfit) for share, (given, misfit) in zip(shares, history))
    return None
