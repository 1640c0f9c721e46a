"""Where a run in time starts and stops. Without an end, it runs until a cycle repeats or its means settle."""

import math

from pgradiv.problem.problem import Problem, Time
from pgradiv.runtime.petsc import ROUNDING
from pgradiv.studies.bdf import Past

DEFAULT_SETTLED = 1e-3
# It gives up if the last so many changes are no better than this share of the best one before them.
# The second counts hold once a drift has been skipped, as that unsettles a few cycles.
_PATIENCE, _PROGRESS = (3, 15), 0.8
_MAX_CYCLES = 30, 60
_LEAD_IN = 0.3  # of a cycle, in which most flows forget their start


def seeks_periodic_flow(problem: Problem) -> bool:
    """Tell whether only the flow that repeats is wanted, so that the way there is ours to choose.

    A scalar's way there may be what the user wants to see, as in a washout.
    """
    time = problem.time
    return time is not None and time.end is None and problem.derived.has_periodic_data and not problem.scalars


def first_time(problem: Problem) -> float:
    """Return when a run from rest or from a steady flow starts. A part of a cycle may lead in to the rest."""
    time, repeated = problem.time, problem.derived.step_times
    if time is None or time.period is None or not isinstance(time.initial, str):
        return 0.0
    start = (1 - _LEAD_IN) * time.period
    start = time.step * math.floor(start / time.step) if time.step else start
    return start if (repeated[0] > start if repeated else seeks_periodic_flow(problem)) else 0.0


def is_leading_in(problem: Problem, past: Past) -> bool:
    """The averages start where a lead-in ends."""
    return 0 < first_time(problem) <= past.time < past.averaging.get("start", 0)


def lead_in_left(problem: Problem, past: Past) -> float:
    """Return 1 at the start of a lead-in, and 0 from its middle on."""
    start, stop = first_time(problem), past.averaging.get("start", 0)
    return max(1 - 2 * (past.time - start) / (stop - start), 0) if is_leading_in(problem, past) else 0.0


def whole_cycles(time: Time, now: float) -> int:
    return math.floor(now / time.period + ROUNDING) if time.period else 0


def next_stop(time: Time, now: float) -> float:
    """The time that a step must end on."""
    end = time.end or math.inf
    cycle_end = (whole_cycles(time, now) + 1) * time.period if time.period else math.inf
    return cycle_end if cycle_end < (1 - ROUNDING) * end else end


def is_at_cycle_end(time: Time, now: float) -> bool:
    return time.period is not None and abs(now / time.period - whole_cycles(time, now)) < ROUNDING


def repeats(time: Time, past: Past) -> bool:
    return bool(past.cycle_changes) and past.cycle_changes[-1] <= (time.settled or DEFAULT_SETTLED)


def has_ended(time: Time, past: Past) -> bool:
    if time.end is not None:
        return past.time >= time.end
    if time.period is None:
        return past.averaging.get("settling", {}).get("ended") == [time.settled]
    first_skip = past.averaging.get("first_skip", 0)  # The changes before it did not count the drift.
    patience, most_cycles = _PATIENCE[first_skip > 0], _MAX_CYCLES[first_skip > 0]
    earlier, latest = past.cycle_changes[first_skip:-patience], past.cycle_changes[-patience:]
    is_stuck = bool(earlier) and min(latest) > _PROGRESS * min(earlier)
    is_over = repeats(time, past) or is_stuck or len(past.cycle_changes) + 1 >= most_cycles
    return is_over and is_at_cycle_end(time, past.time)


def repeated_step(time: Time, past: Past) -> float | None:
    """To the next time on which a step of the last cycle ended.

    With other steps two cycles would differ by the error in time. The first cycle's are those of the start.
    """
    if time.period is None or whole_cycles(time, past.time) < 2:
        return None
    earlier = past.time - time.period
    step = next((t - earlier for t in past.cycle_times if t > earlier + ROUNDING * time.period), math.inf)
    return step if step < time.period / 10 else None  # A run that began within that cycle has no such step.
