"""Quantities over time that a stored run did not follow, found again from its snapshots."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.output.csv_files import file_name
from pgradiv.output.folder import SERIES, SNAPSHOTS
from pgradiv.output.hdf5 import NaturalOrder
from pgradiv.problem.formulas import Quantities
from pgradiv.results.readings import Readings
from pgradiv.results.reductions import Reductions, missing_over_time
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import on_root, shared_errors
from pgradiv.studies.cycles import whole_cycles
from pgradiv.studies.transfer import values_on

_FEWEST = 8  # snapshots in the averaged time
_LOOKS = 2001  # along the curve through them


def complete_from_snapshots(solution: Solution, folder: Path) -> list[str]:
    """Fill in the quantities that are newer than the averages. Return a warning if there are any."""
    asked, over_time = solution.problem.quantities, solution.over_time
    solution.from_snapshots = partial(_over_time, folder)
    if over_time is None or "averages" not in solution.more_results or not asked.named:
        return []
    means, missing = solution.more_results["averages"]["quantities"], missing_over_time(asked, over_time)
    new = [
        name
        for name, key in asked.named.items()
        if math.isnan(means[name]) and not asked.steps[key].is_averaged
    ]
    if not (missing or new):
        return []
    found = _over_time(folder, solution, asked)
    solution.add_over_time(found | dict(over_time.numbers))
    means |= {name: found[name][0] for name in new if name in found}
    names = " and ".join(dict.fromkeys([*(step.owner for step in missing), *new]))
    return [
        f"the run did not follow {names} in time. What is reported of that over time comes from the "
        "snapshots, "
        "which can miss a brief peak, and which have no forces or transfers. Give a later end to have it "
        "from every step."
    ]


def _over_time(folder: Path, solution: Solution, asked: Quantities) -> dict[str, list[float]]:
    """Return the mean, the least and the greatest of each quantity and of each formula that is timed."""
    from scipy.interpolate import CubicSpline  # which is slow to import

    time, path = solution.problem.time, folder / SERIES
    assert time is not None
    stop = whole_cycles(time, solution.time) * time.period if time.period else solution.time
    start = stop - time.period if time.period else time.average_from or 0.0
    text = on_root(solution.space.comm, lambda: path.read_text(encoding="utf-8") if path.is_file() else "")
    times = np.array(re.findall(r'<Time Value="([^"]+)"', text), dtype=float)
    slack = 1e-6 * (stop - start)
    chosen = np.flatnonzero((times > start - slack) & (times < stop + slack))
    if len(chosen) < _FEWEST:
        return {}
    rows = []
    for readings in _read(folder, solution, chosen, times[chosen]):
        reductions = Reductions(readings, asked)
        rows.append(reductions.named() | reductions.timed())
    series = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    moments = np.linspace(start, stop, _LOOKS)
    curves = {
        key: CubicSpline(times[chosen], own)(moments) for key, own in series.items() if np.isfinite(own).all()
    }
    return {
        key: [float((own[1:] + own[:-1]).mean() / 2), float(own.min()), float(own.max())]
        for key, own in curves.items()
    }


def _read(folder: Path, solution: Solution, numbers: Array, times: Array) -> Iterator[Readings]:
    equations, shown = solution.equations, solution.reporter.shown_spaces
    order, layout = NaturalOrder(*shown), equations.layout
    for number, time in zip(numbers, times):
        with shared_errors(equations.comm), h5py.File(folder / SNAPSHOTS / f"{number:06}.h5", "r") as file:
            names = ("velocity", "wall_shear_stress", *layout.scalars, "pressure")
            rows = np.column_stack([file[f"fields/{file_name(name)}"][order.rows] for name in names])
        parts = np.split(np.nan_to_num(order.from_slice(rows)), [shown[0].owned_count])
        parts = [values_on(part.space, space, own) for part, space, own in zip(equations.parts, shown, parts)]
        parameters = replace(equations.parameters, time=time)
        fluid, *solids = (
            Flow(np.c_[own[:, : layout.components], own[:, 6:]] - equations.offsets, parameters)
            for own in parts
        )
        readings = _Stored(solution.reporter, replace(fluid, solid=next(iter(solids), None)))
        readings.pressure, readings.wall_shear_stress = parts[0][:, 6 + len(layout.scalars)], parts[0][:, 3:6]
        yield readings


class _Stored(Readings):
    def of_boundary(self, operation: str, name: str, scalar: str | None) -> float:
        """A snapshot lacks the rate of change, which is a part of every force and flux."""
        return math.nan
