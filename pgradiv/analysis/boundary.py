"""Forces on boundaries and flow through them."""

from collections.abc import Iterable

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.space import Sides, Space
from pgradiv.parallel import global_sum
from pgradiv.problems.problem import Outflow
from pgradiv.runtime import Array


def forces(equations: Equations, flow: Flow, names: Iterable[str]) -> dict[str, Array]:
    """The force of the fluid on each boundary, for density 1.

    It is minus the residual summed over the boundary's nodes, which converges faster than the
    integral of the traction. Where a node is shared, the neighbour's integral is taken off.
    """
    space, groups = equations.space, equations.space.mesh.groups
    reactions, local = equations.reactions(flow)[:, equations.layout.velocity], space.halo.extend(flow.state)
    is_outflow = equations.problem.facets_with(Outflow, space.mesh)

    def traction_against(weight: Array, chosen: Array) -> Array:
        total = np.zeros(space.dim)
        for sides in space.sides(chosen):
            cells, gathered = sides.cells, sides.cells.gather(local)
            pressure = cells.values(gathered[-1])
            gradient = cells.gradients(gathered[:-1])
            stress = flow.parameters.nu * gradient + np.eye(space.dim)[:, :, None, None] * (
                flow.parameters.gamma * np.trace(gradient) - pressure
            )
            traction = (stress * sides.normal[:, None]).sum(axis=0)
            total += (traction * cells.values(cells.gather(weight)) * cells.dx).sum(axis=(1, 2))
        return total

    result = {}
    for name in names:
        on = space.nodes_on(groups[name] & ~is_outflow)
        neighbours = on[space.facet_nodes].any(axis=1) & ~groups[name] & ~is_outflow
        share = traction_against(1.0 * on, neighbours) - reactions[on[: space.owned_count]].sum(axis=0)
        share -= traction_against(np.ones(len(on)), groups[name] & is_outflow)  # which has no reactions
        result[name] = global_sum(space.comm, share)
    return result


def flow_through(space: Space, local_velocity: Array, chosen: Array) -> tuple[float, float]:
    """The volume that leaves through these facets, and the volume that enters."""

    def both_ways(sides: Sides) -> Array:
        flux = sides.normal_component(local_velocity) * sides.cells.dx
        return np.array([flux.clip(min=0).sum(), -flux.clip(max=0).sum()])

    leaving, entering = global_sum(space.comm, sum(map(both_ways, space.sides(chosen)), np.zeros(2)))
    return float(leaving), float(entering)
