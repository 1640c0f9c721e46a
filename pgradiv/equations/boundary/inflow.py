"""The velocity profile of an inlet that has only its flow rate."""

import numpy as np
import scipy.sparse

from pgradiv.errors import InputError
from pgradiv.fem.normals import flux_weights, node_normals, normal_products
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.parallel import global_sum, on_root, shared_errors
from pgradiv.problems.conditions import FlowRate, Velocity, Wall
from pgradiv.problems.evaluation import evaluate_scalar
from pgradiv.problems.problem import Problem
from pgradiv.problems.rheology import Law
from pgradiv.runtime import Array

_FLAT = 1e-4  # of the spread of an inlet's normals: about a degree
_NEARLY_FLAT = np.cos(np.radians(15))  # how far a facet may lean from the mean, as on a scanned vessel's cap
_MAX_PICARD_STEPS, _PROFILE_RTOL = 200, 1e-10  # for a viscosity law


def unit_inflow(problem: Problem, space: Space, name: str, condition: FlowRate) -> Array:
    """Local nodal velocities that carry a unit volume inwards, or none if the mesh is too coarse for that."""
    chosen, runs = space.mesh.groups[name], space.sides(space.mesh.groups[name])
    is_rim = space.nodes_on(problem.facets_with(Wall | Velocity, space.mesh))
    speeds = 1.0 * (space.nodes_on(chosen) & ~is_rim)
    if condition.profile == "developed":
        if not _is_flat(space, runs):
            raise InputError(
                f'boundary.{name} is not flat, so it has no developed flow. Give it profile = "uniform".'
            )
        speeds = _developed(space, runs, is_rim, _viscosity_of(problem, name, condition))
    velocities = -speeds[:, None] * node_normals(space, runs)
    entering = -global_sum(space.comm, (velocities * flux_weights(space, runs))[: space.owned_count].sum())
    return velocities / entering if entering > 0 else velocities


def _is_flat(space: Space, runs: list[Sides]) -> bool:
    """Whether it is flat round every node, as several separate inlets may be, or nearly flat as a whole."""
    strengths = np.linalg.eigvalsh(normal_products(space, runs))
    if not global_sum(space.comm, int((strengths[:, -2] > _FLAT * strengths[:, -1]).sum())):
        return True
    mean = global_sum(
        space.comm, sum(((s.normal * s.cells.dx).sum(axis=(1, 2)) for s in runs), np.zeros(space.dim))
    )
    leaning = sum(
        (np.tensordot(mean, s.normal, 1) <= _NEARLY_FLAT * np.linalg.norm(mean)).sum() for s in runs
    )
    return not global_sum(space.comm, int(leaning))


def _viscosity_of(problem: Problem, name: str, condition: FlowRate) -> Law | None:
    """By the shear rate of a unit flow rate. In time the profile is that of the largest rate."""
    if (thinning := problem.thinning) is None:
        return None
    with shared_errors(problem.mesh.comm):
        rates = [
            evaluate_scalar(condition.rate, np.zeros((0, 1)), f"boundary.{name}.flow_rate", t)
            for t in problem.sample_times
        ]
    return lambda shear: thinning(np.abs(rates).max() * shear)


def _developed(space: Space, runs: list[Sides], is_rim: Array, law: Law | None) -> Array:
    """−div(ν∇w) = 1 on the inlet, with w = 0 where it meets a wall. Rank 0 solves that."""
    index = space.numbering.global_index
    mine = [
        (index[s.nodes], is_rim[s.nodes], s.surface_gradients()[..., on], s.cells.dx, s.cells.basis[:, on])
        for s in runs
        for on in [s.cells.element.side_nodes]
    ]
    gathered = space.comm.gather(mine)
    nodes, values = on_root(space.comm, lambda: _solve([part for parts in gathered for part in parts], law))
    place = np.searchsorted(nodes, index).clip(max=len(nodes) - 1)
    return np.where(nodes[place] == index, values[place], 0.0)


def _solve(parts: list[tuple[Array, ...]], law: Law | None) -> tuple[Array, Array]:
    from scipy.sparse.linalg import spsolve  # which is slow to import

    nodes = np.unique(np.concatenate([part[0].ravel() for part in parts]))
    count, places = len(nodes), [np.searchsorted(nodes, part[0]) for part in parts]
    is_free, load = np.ones(count, dtype=bool), np.zeros(count)
    for theirs, (_, is_rim, _, dx, basis) in zip(places, parts):
        is_free[theirs[is_rim]] = False
        load += np.bincount(theirs.ravel(), (dx @ basis).ravel(), count)
    values, viscosities = 1.0 * is_free, [np.ones(part[3].shape) for part in parts]
    if is_free.all() or not is_free.any():  # between slip walls the developed flow is uniform
        return nodes, values
    for _ in range(_MAX_PICARD_STEPS):
        stiffness = scipy.sparse.csr_matrix((count, count))
        for theirs, (_, _, gradients, dx, _), nu in zip(places, parts, viscosities):
            matrices = np.einsum("afpi,afpj,fp->fij", gradients, gradients, nu * dx)
            pairs = np.repeat(theirs, theirs.shape[1]), np.tile(theirs, theirs.shape[1]).ravel()
            stiffness += scipy.sparse.csr_matrix((matrices.ravel(), pairs), (count, count))
        earlier = values.copy()
        values[is_free] = spsolve(stiffness[is_free][:, is_free].tocsc(), load[is_free])
        values /= load @ values
        if law is None or np.abs(values - earlier).max() < _PROFILE_RTOL * values.max():
            break
        shears = (
            np.linalg.norm(np.einsum("afpi,fi->afp", p[2], values[i]), axis=0) for i, p in zip(places, parts)
        )
        # Without this under-relaxation it would oscillate for a thickening fluid.
        viscosities = [nu**0.3 * law(shear) ** 0.7 for nu, shear in zip(viscosities, shears)]
    return nodes, values
