"""Where a run in time stops: at its end, or once a cycle repeats the last one, or its means have settled."""

import math

from pgradiv.problem.problem import Time
from pgradiv.runtime.petsc import ROUNDING
from pgradiv.studies.bdf import Past

DEFAULT_SETTLED = 1e-3
_MAX_CYCLES = 30
# It gives up if the last so many changes are no better than this share of the best one before them.
_PATIENCE, _PROGRESS = 3, 0.8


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
    earlier, latest = past.cycle_changes[:-_PATIENCE], past.cycle_changes[-_PATIENCE:]
    is_stuck = bool(earlier) and min(latest) > _PROGRESS * min(earlier)
    is_over = repeats(time, past) or is_stuck or len(past.cycle_changes) + 1 >= _MAX_CYCLES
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
