"""Results as the columns of a table, for a sweep or a run in time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pgradiv.results.frequency import settled_frequency
from pgradiv.results.numbers import Place
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.studies.bdf import Past
from pgradiv.studies.cycles import repeats, whole_cycles

FLOW_MEAN = "flow_mean"  # in the names of columns that an older run's history lacks
_PROBE_KEYS = ("point", "velocity", "pressure")


def result_columns(results: Mapping[str, Any]) -> dict[str, Any]:
    """A user's name never starts a column's, so that no spreadsheet takes it for a formula."""
    row = dict(results.get("reattachment", {}))
    row |= {f"vortex_{key}": value for key, value in results.get("primary_vortex", {}).items()}
    for name, force in results["forces"].items():
        row |= {f"force_{name}_{axis}": value for axis, value in zip("xyz", force)}
    row |= {f"flux_{name}": value for name, value in results["fluxes"].items()}
    for number, probe in enumerate(results["probes"], start=1):
        row |= {f"probe{number}_{axis}": value for axis, value in zip("uvw", probe["velocity"])}
        row[f"probe{number}_p"] = probe["pressure"]
        row |= {f"probe{number}_{name}": value for name, value in probe.items() if name not in _PROBE_KEYS}
    for name, torque in results.get("torques", {}).items():
        row |= {f"torque_{name}_{axis}": value for axis, value in zip("xyz", torque)}
    row |= {f"mean_pressure_{name}": value for name, value in results.get("mean_pressures", {}).items()}
    for scalar, parts in results.get("scalars", {}).items():
        for kind, prefix in (("fluxes", "flux"), ("means", "mean"), ("flow_means", FLOW_MEAN)):
            row |= {f"scalar_{scalar}_{prefix}_{name}": value for name, value in parts.get(kind, {}).items()}
        for name, zone in parts.get("zones", {}).items():
            row |= {f"scalar_{scalar}_zone_{name}_{key}": value for key, value in zone.items()}
    return row | {
        f"driving_force_{axis}": value for axis, value in zip("xyz", results.get("driving_force", ()))
    }


def history_row(time: float, results: Mapping[str, Any]) -> dict[str, float]:
    return {"time": time, "kinetic_energy": results["kinetic_energy"], **result_columns(results)}


def with_changed_report(
    history: Mapping[str, Array], row: Mapping[str, float], stale: list[Place]
) -> dict[str, Array]:
    """Fit a history to a new last `row`. New columns are NaN before it, and stale ones get another name."""
    starts = tuple(f"probe{int(place[1]) + 1}_" if place[0] == "probes" else "torque_" for place in stale)
    columns: dict[str, Array] = {}
    for name, values in history.items():
        while name in columns or name.startswith(starts) or (name in history and history[name] is not values):
            name = f"earlier_{name}"
        columns[name] = values
    blank = np.full(len(history["time"]) - 1, np.nan)
    return columns | {name: np.append(blank, value) for name, value in row.items() if name not in columns}


def time_results(problem: Problem, history: Mapping[str, Array], past: Past) -> dict[str, Any]:
    assert problem.time is not None
    if past.step_count == 0:
        return {"end": 0.0, "steps": 0, "frequency": None}
    stress = problem.density * problem.speed * (problem.speed + problem.viscosity / problem.length)
    units = {"force_": stress * problem.area, "flux_": problem.speed * problem.area, "mean_pressure_": stress}
    signals = [
        values / unit
        for name, values in history.items()
        for start, unit in units.items()
        if name.startswith(start)
    ]
    signals += [
        values / problem.speed
        for name, values in history.items()
        if name.startswith("probe") and name[-2:] in ("_u", "_v", "_w")
    ]
    frequency = settled_frequency(
        history["time"], [signal for signal in signals if np.isfinite(signal).all()]
    )
    results = {"end": float(history["time"][-1]), "steps": past.step_count, "frequency": frequency}
    if problem.time.period is None:
        return results
    change = past.cycle_changes[-1] if past.cycle_changes else None
    cycles = whole_cycles(problem.time, past.time)
    return results | {"cycles": cycles, "cycle_change": change, "repeats": repeats(problem.time, past)}
