"""The velocity profile of an inlet that has only its flow rate."""

import numpy as np
import scipy.sparse

from pgradiv.errors import InputError
from pgradiv.fem.normals import flux_weights, node_normals, normal_products
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.parallel import global_sum, on_root
from pgradiv.problems.conditions import FlowRate, Velocity, Wall
from pgradiv.problems.problem import Problem
from pgradiv.runtime import Array

_FLAT = 1e-4  # of the spread of an inlet's normals: about a degree


def unit_inflow(problem: Problem, space: Space, name: str, condition: FlowRate) -> Array:
    """Local nodal velocities that carry a unit volume inwards, or none if the mesh is too coarse for that."""
    chosen, runs = space.mesh.groups[name], space.sides(space.mesh.groups[name])
    is_rim = space.nodes_on(problem.facets_with(Wall | Velocity, space.mesh))
    speeds = 1.0 * (space.nodes_on(chosen) & ~is_rim)
    if condition.profile == "developed":
        strengths = np.linalg.eigvalsh(normal_products(space, runs))
        if global_sum(space.comm, int((strengths[:, -2] > _FLAT * strengths[:, -1]).sum())):
            raise InputError(
                f'boundary.{name} is not flat, so it has no developed flow. Give it profile = "uniform".'
            )
        speeds = _developed(space, runs, is_rim)
    velocities = -speeds[:, None] * node_normals(space, runs)
    entering = -global_sum(space.comm, (velocities * flux_weights(space, runs))[: space.owned_count].sum())
    return velocities / entering if entering > 0 else velocities


def _developed(space: Space, runs: list[Sides], is_rim: Array) -> Array:
    """−Δw = 1 on the inlet, with w = 0 where it meets a wall. Rank 0 solves that, as it is only a surface."""
    index = space.numbering.global_index
    mine = [
        (index[s.nodes], is_rim[s.nodes], s.surface_gradients()[..., on], s.cells.dx, s.cells.basis[:, on])
        for s in runs
        for on in [s.cells.element.side_nodes]
    ]
    gathered = space.comm.gather(mine)
    nodes, values = on_root(space.comm, lambda: _solve([part for parts in gathered for part in parts]))
    place = np.searchsorted(nodes, index).clip(max=len(nodes) - 1)
    return np.where(nodes[place] == index, values[place], 0.0)


def _solve(parts: list[tuple[Array, ...]]) -> tuple[Array, Array]:
    from scipy.sparse.linalg import spsolve  # which is slow to import

    nodes = np.unique(np.concatenate([part[0].ravel() for part in parts]))
    count = len(nodes)
    is_free, load, stiffness = (
        np.ones(count, dtype=bool),
        np.zeros(count),
        scipy.sparse.csr_matrix((count, count)),
    )
    for theirs, is_rim, gradients, dx, basis in parts:
        places = np.searchsorted(nodes, theirs)
        is_free[places[is_rim]] = False
        load += np.bincount(places.ravel(), (dx @ basis).ravel(), count)
        matrices = np.einsum("afpi,afpj,fp->fij", gradients, gradients, dx)
        pairs = np.repeat(places, places.shape[1]), np.tile(places, places.shape[1]).ravel()
        stiffness += scipy.sparse.csr_matrix((matrices.ravel(), pairs), (count, count))
    values = 1.0 * is_free
    if is_free.any() and not is_free.all():  # between slip walls the developed flow is uniform
        values[is_free] = spsolve(stiffness[is_free][:, is_free].tocsc(), load[is_free])
    return nodes, values
