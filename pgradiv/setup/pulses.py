"""Finding the pulses in data that vary in time, which a few sample times would miss."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from pgradiv.equations.materials import zone_weights
from pgradiv.fem.space import Space, space_on
from pgradiv.problem.conditions import FlowRate, Outflow, Periodic, Velocity
from pgradiv.problem.evaluation import call, varies_in_time
from pgradiv.problem.expressions import Expression
from pgradiv.problem.problem import GOLDEN_RATIO, Problem
from pgradiv.problem.tables import Table
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import gather_everywhere, global_sum, shared_errors
from pgradiv.runtime.petsc import ROUNDING, Array

_TIMES, _POINTS = 2001, 200  # at which each datum is searched
_MISSED = 0.2  # a peak that is this share of the datum's size beyond all samples
_MIN_SAMPLES = 8  # of the problem's sample times: no scale is taken from fewer
_BRIEF = 40  # of those times: a peak that falls to half within so many is no wider than the longest step
_STANDS_OUT, _BEYOND_NOISE = 0.05, 6  # a table's peak: of its range, and in deviations of its noise
_NOTABLE_NOISE = 1e-3
_LATE_CYCLE, _UNLIKE = 5, 0.01  # where two periods of the data are compared, and by how much they may differ
_ALIKE = 1e-4  # Data that differ by less count as exactly periodic.


def with_pulses(problem: Problem) -> Problem:
    if problem.time is None:
        return problem
    # With a period, one that is clear of any start stands for all.
    span, noise, missed, sharp = problem.time.span, [0.0], set(), set()
    times = np.linspace(problem.time.horizon - span, problem.time.horizon, _TIMES)
    for datum, points in _varying_data(problem):
        for part in datum if isinstance(datum, list | tuple) else [datum]:
            for table, arguments in part.tables_in_time(times) if isinstance(part, Expression) else ():
                noise.append(table.noise)
                peaks = _brief_peaks(table, times, arguments)
                sharp.update(peaks)
                missed.update(peaks[:1])
        with shared_errors(problem.mesh.comm):
            dense, usual = (_extremes(datum, points, at) for at in (times, problem.sample_times))
        count = len(usual[0]) if _sets_speed(problem, datum) else _MIN_SAMPLES
        for curve, sampled in zip(dense, usual[:, :count]):
            peak = int(curve.argmax())
            height = curve[peak] - np.median(curve)
            if curve[peak] - sampled.max() > _MISSED * (
                np.abs(dense).max() if count > _MIN_SAMPLES else height
            ):
                missed.add(float(times[peak]))
            is_high = curve > curve[peak] - height / 2
            rises, falls = (np.flatnonzero(np.diff(1 * is_high) == sign) for sign in (1, -1))
            for rise, fall in zip(rises, falls[falls > rises[0]] if len(rises) else ()):
                if fall - rise <= _BRIEF:
                    sharp.add(float(times[rise + 1 + curve[rise + 1 : fall + 1].argmax()]))
    sharp = {time % span for time in sharp} if problem.time.period else sharp
    return problem.with_derived(
        pulse_times=tuple(sorted(missed)),
        sharp_times=tuple(sorted(sharp)),
        noise=max(noise),
        has_periodic_data=_data_repeat(problem, 0, (1, 2, _LATE_CYCLE), _ALIKE),
    )


def _data_repeat(problem: Problem, cycle: int, later: tuple[int, ...], tolerance: float) -> bool:
    """Tell whether the data of this cycle come again so many periods `later`."""
    if problem.time is None or (period := problem.time.period) is None:
        return False
    times = period * (cycle + np.arange(1, 50) * GOLDEN_RATIO % 1)
    for datum, points in _varying_data(problem):
        with shared_errors(problem.mesh.comm):
            one, *others = (_extremes(datum, points, times + count * period) for count in (0, *later))
        if np.abs(others - one).max() > tolerance * np.ptp(one, axis=1).max() + ROUNDING * np.abs(one).max():
            return False
    return True


def _brief_peaks(table: Table, times: Array, arguments: Array) -> list[float]:
    """Return the times of its points that stand out from the curve round them, the highest first."""
    window = np.lib.stride_tricks.sliding_window_view(
        np.pad(table(arguments), _BRIEF, "edge"), 2 * _BRIEF + 1
    )
    least = max(_STANDS_OUT * np.ptp(table.values), _BEYOND_NOISE * table.noise * np.abs(table.values).max())
    trend, found = np.median(window, axis=1), list[tuple[float, float]]()
    for run in np.split(
        np.arange(len(times)), np.flatnonzero(np.diff(arguments) <= 0) + 1
    ):  # as of t % period
        if len(run) > 1 and np.ptp(arguments[run]) < _TIMES * table.span:
            knots = table.knots_between(*arguments[run[[0, -1]]])
            moments = np.interp(knots, arguments[run], times[run])
            heights = np.abs(table(knots) - np.interp(moments, times, trend))
            is_peak = (
                (heights > least) & (np.diff(heights, prepend=0) > 0) & (np.diff(heights, append=0) <= 0)
            )
            found += zip(heights[is_peak].tolist(), moments[is_peak].tolist())
    return [moment for _, moment in sorted(found, reverse=True)]


def notes_on_data(problem: Problem) -> Iterator[str]:
    time = problem.time
    if time is not None and problem.derived.noise > _NOTABLE_NOISE:
        yield (
            f"A table scatters by {100 * problem.derived.noise:.2g}%, which the steps do not follow and the "
            "pressure magnifies. `harmonics` smooths a periodic table."
        )
    if time is not None and time.period and not _data_repeat(problem, _LATE_CYCLE, (1,), _UNLIKE):
        yield f"Warning: the data do not repeat after {time.period:.6g}. Check time.period."


def require_periodic_tables(problem: Problem) -> None:
    """Beyond its last point a table keeps its last value. With a period, that is most likely an oversight.

    It is meant where the table is a ramp that starts other data, or where its datum goes on varying.
    """
    time = problem.time
    if time is None or time.period is None:
        return
    late = time.period * (_LATE_CYCLE + np.arange(1, 50) * GOLDEN_RATIO % 1)
    stalled, varies = list[tuple[Table, float]](), False
    for datum, points in _varying_data(problem):
        with shared_errors(problem.mesh.comm):
            extremes = _extremes(datum, points, late)
        if np.ptp(extremes, axis=1).max() > ROUNDING * np.abs(extremes).max():
            varies = True
            continue
        for part in datum if isinstance(datum, list | tuple) else [datum]:
            times = np.linspace(0, time.horizon, _TIMES)
            for table, arguments in part.tables_in_time(times) if isinstance(part, Expression) else ():
                is_beyond = arguments > table.arguments[-1] + _UNLIKE * table.span
                if is_beyond.any() and not (table.periodic or table.may_end):
                    stalled.append((table, table.arguments[-1]))
    for table, last in stalled:
        if not (varies and len(set(np.sign(np.diff(table.values))) - {0}) <= 1):
            raise InputError(
                f"time.period is given, but a table ends at {last:.6g}, and the data then stop varying. "
                "Give that table periodic = true or, if it is meant to keep its last value, periodic = false."
            )


def _sets_speed(problem: Problem, datum: Any) -> bool:
    return any(datum is part for _, c in problem.boundaries(Velocity | FlowRate) for part in vars(c).values())


def boundary_data(problem: Problem) -> Iterator[tuple[str, str, Any]]:
    """Yield the key, the boundary and the value of each datum that may vary along a boundary."""
    for name, condition in problem.boundaries(Velocity):
        yield f"boundary.{name}.velocity", name, condition.value
    for name, condition in problem.boundaries(Outflow):
        yield f"boundary.{name}.pressure", name, condition.pressure
    for scalar, given in problem.scalars.items():
        for name, condition in given.boundaries.items():
            for part in fields(condition):
                yield f"boundary.{name}.{scalar}", name, getattr(condition, part.name)


def volume_data(problem: Problem) -> Iterator[tuple[str, Any]]:
    yield from (("force", problem.force), ("drag", problem.drag), ("inertial_drag", problem.inertial_drag))
    yield from ((f"scalar.{name}.source", scalar.source) for name, scalar in problem.scalars.items())
    yield from ((f"scalar.{name}.{s.conduction_key}", s.conduction) for name, s in problem.scalars.items())


def _varying_data(problem: Problem) -> Iterator[tuple[Any, Array]]:
    """Each with some of its points, as (direction, point). All ranks get the same ones."""
    spaces = [space_on(mesh, problem.degree) for mesh in problem.meshes]
    for _, condition in problem.boundaries(FlowRate | Periodic):
        if varies_in_time(rate := condition.rate if isinstance(condition, FlowRate) else condition.flow_rate):
            yield rate, np.zeros((0, 1))
    for _, name, datum in boundary_data(problem):
        if varies_in_time(datum):
            yield datum, np.hstack([_some_of(s, s.nodes_on(s.mesh.groups[name])) for s in spaces])
    for _, datum in volume_data(problem):
        if varies_in_time(datum):
            yield datum, _some_of(spaces[0], np.ones(spaces[0].local_count, dtype=bool))
    for name, zone in problem.zones.items():
        data = (datum for material in zone.scalars.values() for datum in vars(material).values())
        for datum in filter(varies_in_time, data):
            yield datum, _some_of(spaces[zone.solid], zone_weights(spaces[zone.solid], [name])[1])


def _some_of(space: Space, is_chosen: Array) -> Array:
    is_chosen = is_chosen[: space.owned_count]
    natural = space.numbering.natural_index[: space.owned_count]
    share = _POINTS / max(global_sum(space.comm, int(is_chosen.sum())), 1)
    is_chosen &= natural * GOLDEN_RATIO % 1 <= share  # evenly spread, and the same on any partition
    return gather_everywhere(space.comm, space.coordinates[: space.owned_count][is_chosen]).T


def _extremes(datum: Any, points: Array, times: Array) -> Array:
    """Return as (2, time) the greatest value of any component, and minus the least."""
    if isinstance(datum, list | tuple):
        return np.max([_extremes(part, points, times) for part in datum if varies_in_time(part)], axis=0)
    if isinstance(datum, Expression):  # which takes all times at once
        values = np.broadcast_to(datum(*points, t=times[:, None]), (len(times), points.shape[1]))
    else:
        values = np.array([_flat(call(datum, points, time), points.shape[1]) for time in times])
    values = np.nan_to_num(values.astype(float), posinf=0, neginf=0)  # the run reports those where they count
    return np.array([values.max(axis=1, initial=-1e300), -values.min(axis=1, initial=1e300)])


def _flat(value: Any, count: int) -> Array:
    parts = value if isinstance(value, list | tuple) or np.ndim(value) > 1 else [value]
    return np.concatenate([np.resize(part, count) for part in parts])
