"""The velocity profile of an inlet that has only its flow rate."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from pgradiv.equations.boundary.pulsation import Lag, flux_free_modes
from pgradiv.fem.normals import flux_weights, node_normals, normal_products
from pgradiv.fem.sides import Sides
from pgradiv.fem.space import Space
from pgradiv.problem.conditions import FlowRate, Velocity, Wall
from pgradiv.problem.evaluation import evaluate_in_time, varies_in_time
from pgradiv.problem.problem import Problem
from pgradiv.problem.rheology import Law
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import global_sum, on_root, shared_errors

_FLAT = 1e-4  # of the spread of an inlet's normals: about a degree
_NEARLY_FLAT = np.cos(np.radians(15))  # how far a facet may lean from the mean, as on a scanned vessel's cap
_MAX_PICARD_STEPS, _PROFILE_RTOL = 200, 1e-10  # for a viscosity law


@dataclass
class Profile:
    unit: Array  # local nodal velocities that carry a unit volume inwards, or 0 if the mesh is too coarse
    nodes: Array  # those of the inlet
    modes: Array  # (node among those, direction, mode), for a flow that lags its rate
    lag: Lag | None


def inflow_profile(problem: Problem, space: Space, name: str, condition: FlowRate) -> Profile:
    chosen, runs = space.mesh.groups[name], space.sides(space.mesh.groups[name])
    is_rim = space.nodes_on(problem.facets_with(Wall | Velocity, space.mesh))
    speeds = 1.0 * (space.nodes_on(chosen) & ~is_rim)
    nodes = np.flatnonzero(speeds)
    shapes, decay_rates = np.ones((len(nodes), 1)), np.zeros(0)
    if condition.profile != "uniform":
        if not _is_flat(space, runs):
            raise InputError(
                f'boundary.{name} is not flat, so it has no developed flow. Give it profile = "uniform".'
            )
        lags = condition.profile == "womersley" and varies_in_time(condition.rate)
        solved, shapes, decay_rates = _developed(
            space, runs, is_rim, _viscosity_of(problem, name, condition), lags
        )
        shapes = shapes[np.searchsorted(solved, space.numbering.global_index[nodes])]
    speeds[nodes], inward = shapes[:, 0], -node_normals(space, runs)
    velocities = speeds[:, None] * inward
    entering = -global_sum(space.comm, (velocities * flux_weights(space, runs))[: space.owned_count].sum())
    lag = None
    if len(decay_rates) and problem.time is not None:
        lag = Lag(condition.rate, f"boundary.{name}.flow_rate", problem.time, problem.viscosity * decay_rates)
    scale = 1 / entering if entering > 0 else 1
    return Profile(scale * velocities, nodes, scale * inward[nodes, :, None] * shapes[:, None, 1:], lag)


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
        rates = evaluate_in_time(condition.rate, f"boundary.{name}.flow_rate", problem.sample_times)
    return lambda shear: thinning(np.abs(rates).max() * shear)


def _developed(
    space: Space, runs: list[Sides], is_rim: Array, law: Law | None, lags: bool
) -> tuple[Array, ...]:
    """−div(ν∇w) = 1 on the inlet, with w = 0 where it meets a wall. Rank 0 solves that.

    Returns the global numbers of its nodes, w and any modes as columns, and the modes' eigenvalues.
    """
    index = space.numbering.global_index
    mine = [
        (index[s.nodes], is_rim[s.nodes], s.surface_gradients()[..., on], s.cells.dx, s.cells.basis[:, on])
        for s in runs
        for on in [s.cells.element.side_nodes]
    ]
    gathered = space.comm.gather(mine)
    return on_root(space.comm, lambda: _solve([part for parts in gathered for part in parts], law, lags))


def _solve(parts: list[tuple[Array, ...]], law: Law | None, lags: bool) -> tuple[Array, ...]:
    from scipy.sparse.linalg import spsolve  # which is slow to import

    nodes = np.unique(np.concatenate([part[0].ravel() for part in parts]))
    count, places = len(nodes), [np.searchsorted(nodes, part[0]) for part in parts]
    is_free, load = np.ones(count, dtype=bool), np.zeros(count)
    for theirs, (_, is_rim, _, dx, basis) in zip(places, parts):
        is_free[theirs[is_rim]] = False
        load += np.bincount(theirs.ravel(), (dx @ basis).ravel(), count)
    values, viscosities = 1.0 * is_free, [np.ones(part[3].shape) for part in parts]
    if is_free.all() or not is_free.any():  # between slip walls the developed flow is uniform
        return nodes, values[:, None], np.zeros(0)

    def assembled(by_part: Iterable[Array]) -> Any:
        total = scipy.sparse.csr_matrix((count, count))
        for theirs, matrices in zip(places, by_part):
            pairs = np.repeat(theirs, theirs.shape[1]), np.tile(theirs, theirs.shape[1]).ravel()
            total += scipy.sparse.csr_matrix((matrices.ravel(), pairs), (count, count))
        return total[is_free][:, is_free].tocsc()

    def stiffness(weights: Iterable[Array | float]) -> Any:
        return assembled(np.einsum("afpi,afpj,fp->fij", p[2], p[2], w * p[3]) for p, w in zip(parts, weights))

    for _ in range(_MAX_PICARD_STEPS):
        earlier = values.copy()
        values[is_free] = spsolve(stiffness(viscosities), load[is_free])
        values /= load @ values
        if law is None or np.abs(values - earlier).max() < _PROFILE_RTOL * values.max():
            break
        shears = (
            np.linalg.norm(np.einsum("afpi,fi->afp", p[2], values[i]), axis=0) for i, p in zip(places, parts)
        )
        # Without this under-relaxation it would oscillate for a thickening fluid.
        viscosities = [nu**0.3 * law(shear) ** 0.7 for nu, shear in zip(viscosities, shears)]
    if not lags:
        return nodes, values[:, None], np.zeros(0)
    mass = assembled(np.einsum("fp,pi,pj->fij", dx, basis, basis) for *_, dx, basis in parts)
    decay_rates, free_modes = flux_free_modes(
        stiffness([1.0] * len(parts)), mass, load[is_free], values[is_free]
    )
    modes = np.zeros((count, len(decay_rates)))
    modes[is_free] = free_modes
    return nodes, np.column_stack([values, modes]), decay_rates
