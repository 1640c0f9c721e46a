"""Results as the columns of a table, for a sweep or a run in time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pgradiv.problem.problem import Problem
from pgradiv.results.frequency import settled_frequency
from pgradiv.results.kinds import results_in
from pgradiv.results.nesting import Place
from pgradiv.results.settling import has_settled
from pgradiv.runtime.arrays import Array
from pgradiv.studies.bdf import Past
from pgradiv.studies.cycles import repeats, whole_cycles

_SIGNALS = ("force", "flow_rate", "pressure", "speed")  # the dimensions in which an oscillation is looked for


def result_columns(results: Mapping[str, Any]) -> dict[str, float]:
    """A quantity keeps its name. A result whose column that is moves aside."""
    asked = results.get("quantities", ())
    return {
        f"{column}_built_in" if column in asked and result.place[0] != "quantities" else column: result.value
        for result in results_in(results)
        if (column := result.column)
    }


def with_changed_report(
    history: Mapping[str, Array], results: Mapping[str, Any], stale: list[Place]
) -> dict[str, Array]:
    """Fit a history to new last results. New columns are NaN before them, and stale ones get another name."""
    row = result_columns(results)
    taken = {r.column for r in results_in(results) if any(r.place[: len(start)] == start for start in stale)}
    columns: dict[str, Array] = {}
    for name, values in history.items():
        while name in columns or name in taken or (name in history and history[name] is not values):
            name = f"earlier_{name}"
        columns[name] = values
    blank = np.full(len(history["time"]) - 1, np.nan)
    return columns | {name: np.append(blank, value) for name, value in row.items() if name not in columns}


def time_results(
    problem: Problem, last: Mapping[str, Any], history: Mapping[str, Array], past: Past
) -> dict[str, Any]:
    assert problem.time is not None
    if past.step_count == 0:
        return {"end": 0.0, "steps": 0, "frequency": None}
    stress = problem.density * problem.speed * (problem.speed + problem.viscosity / problem.length)
    units = dict(zip(_SIGNALS, (stress * problem.area, problem.speed * problem.area, stress, problem.speed)))
    followed = (r for r in results_in(last) if r.kind.dimension in units and r.column in history)
    signals = [history[result.column] / units[result.kind.dimension] for result in followed]
    frequency = settled_frequency(
        history["time"], [signal for signal in signals if np.isfinite(signal).all()]
    )
    results = {"end": float(history["time"][-1]), "steps": past.step_count, "frequency": frequency}
    if problem.time.period is None:
        return results | ({"settled": has_settled(past)} if problem.time.end is None else {})
    change = past.cycle_changes[-1] if past.cycle_changes else None
    cycles = whole_cycles(problem.time, past.time)
    return results | {"cycles": cycles, "cycle_change": change, "repeats": repeats(problem.time, past)}
