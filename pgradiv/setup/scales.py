"""A flow's own speed and length, which make γ and the tolerances independent of the units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pgradiv.equations.boundary.hydrostatics import Hydrostatics, load_varies
from pgradiv.equations.boundary.velocities import GivenVelocities
from pgradiv.fem.space import Space
from pgradiv.problem.conditions import Outflow, Periodic
from pgradiv.problem.evaluation import evaluate_in_time, evaluate_vector, fields_of
from pgradiv.problem.problem import Problem
from pgradiv.problem.rheology import Law, Thinning
from pgradiv.runtime.parallel import global_max, shared_errors
from pgradiv.setup.extents import with_extents

_PEAK_OVER_MEAN = 2  # of the speed in a pipe
_BUOYANT_SHARE = 0.2  # of a free fall's speed, which is what a heated cavity reaches


def typical_length(problem: Problem, space: Space) -> float:
    """Take twice the volume over the surface, as a channel's height, or an obstacle's width."""
    surface = space.area(~problem.facets_with(Periodic, space.mesh))
    periods = [np.linalg.norm(seam.shift) for seam in space.mesh.traits.seams]
    height = 2 * space.volume / surface if surface else min(periods)
    return float(min(height, space.mesh.traits.obstacle_size))


def with_scales(
    problem: Problem, space: Space, law: Law | None, speed: float | None, length: float | None
) -> Problem:
    """Give the problem its speed, its length, its scalars' extents and its law's typical value."""
    problem = problem.with_derived(length=length or typical_length(problem, space))
    problem = with_extents(problem)
    typical = {name: problem.derived.extents[name].offset for name in fields_of(law)}

    def viscosity_at(speed: float) -> float:
        return problem.viscosity if law is None else Thinning(law, speed / problem.length, typical).typical

    given_speed, initial_speed = _given_speeds(problem, space)
    speed = speed or _typical_speed(
        problem, space, viscosity_at, max(given_speed, initial_speed, _periodic_speed(problem, space))
    )
    thinning = None if law is None else Thinning(law, speed / problem.length, typical)
    extents = {
        name: replace(extent, size=extent.size or abs(extent.offset) or 1.0)
        for name, extent in problem.derived.extents.items()
    }
    problem = replace(problem, viscosity=viscosity_at(speed), thinning=thinning)
    problem = problem.with_derived(speed=speed, extents=extents, has_given_velocity=given_speed > 0)
    return problem.with_derived(pressure_inlets=_pressure_inlets(problem, space))


def _typical_speed(
    problem: Problem, space: Space, viscosity_at: Callable[[float], float], given: float
) -> float:
    """Take the largest given speed, or else what the force and the pressures would drive."""
    length, size = problem.length, space.mesh.size

    def driven_by(push: float) -> float:
        """Viscosity limits the speed as in a channel, and inertia as in a free fall."""
        speed = np.sqrt(2 * push * size)
        for _ in range(200 if push else 0):  # damped, for a law's sake
            target = min(push * length**2 / (8 * viscosity_at(speed)), np.sqrt(2 * push * size))
            if viscosity_at(target) == viscosity_at(speed):
                return float(target)
            speed = speed**0.6 * target**0.4
        return float(speed)

    lifts = (
        np.linalg.norm(s.buoyancy) * problem.derived.extents[n].size
        for n, s in problem.scalars.items()
        if s.is_buoyant
    )
    buoyant = _BUOYANT_SHARE * driven_by(sum(lifts))
    if given > 0:
        return max(given, buoyant)
    times = problem.few_times(12) if load_varies(problem) else [0.0]
    known = [Hydrostatics(problem, space, time) for time in times]
    driven = driven_by(max(_push(part, space, size) for part in known))
    for name, outflow in problem.boundaries(Outflow):
        if resistance := sum(outflow.resistances) / problem.density:  # which takes most of the pressure
            drop = max(abs(part.outflow_means[name][1]) for part in known)
            limit = _PEAK_OVER_MEAN * drop / (resistance * space.area(space.mesh.groups[name]))
            driven = max(driven, min(driven_by(drop / size), limit))
    return max(driven, buoyant) or viscosity_at(length) / length


def _given_speeds(problem: Problem, space: Space) -> tuple[float, float]:
    """Return the largest speeds on the boundary and at the start."""
    velocities = GivenVelocities(problem, space)
    times = problem.sample_times if velocities.varies else [0.0]
    speeds = [np.linalg.norm(velocities.nodal(time), axis=1).max(initial=0) for time in times]
    start = np.zeros((1, 0))
    if problem.time is not None and not isinstance(initial := problem.time.initial, str):
        with shared_errors(space.comm):
            start = evaluate_vector(
                initial, space.coordinates.T, "time.initial", 0, problem.layout.components
            )
    return global_max(space.comm, np.array(speeds)), global_max(space.comm, np.linalg.norm(start, axis=0))


def _periodic_speed(problem: Problem, space: Space) -> float:
    speeds = [0.0]
    for name, condition in problem.boundaries(Periodic):
        if condition.flow_rate is not None:
            rates = evaluate_in_time(condition.flow_rate, f"boundary.{name}.flow_rate", problem.sample_times)
            speeds.append(_PEAK_OVER_MEAN * np.abs(rates).max() / space.area(space.mesh.groups[name]))
    return float(max(speeds))


def _pressure_inlets(problem: Problem, space: Space) -> tuple[str, ...]:
    """They matter only for shares. Where no velocity drives the flow, the highest pressure does."""
    names = [name for name, outflow in problem.boundaries(Outflow) if outflow.share is None]
    if problem.derived.has_given_velocity or len(names) in (0, len([*problem.boundaries(Outflow)])):
        return ()
    known = [Hydrostatics(problem, space, time).outflow_means for time in problem.few_times(8)]
    means = {name: np.mean([part[name][1] for part in known]) for name in names}
    return tuple(name for name in names if means[name] == max(means.values()))


def _push(known: Hydrostatics, space: Space, size: float) -> float:
    """Return the force per unit mass that no pressure balances."""
    force = max((np.linalg.norm(force, axis=0).max(initial=0) for force in known.forces), default=0)
    drop = max((excess.max() for excess in known.plain_excesses), default=0)
    return global_max(space.comm, np.array(force)) + global_max(space.comm, np.array(drop)) / size
