"""The figures of a run with averages: its openings over the last cycle, and the indices along 2D walls."""

from collections.abc import Mapping

import numpy as np

from pgradiv.output.figure import Figure, plain
from pgradiv.problem.conditions import Wall
from pgradiv.problem.problem import Problem
from pgradiv.problem.units import Units
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import gather_everywhere

INDICES = {
    "tawss": ("TAWSS", "shear"),
    "osi": ("OSI", ""),
    "rrt": ("RRT", "residence"),
}  # with their dimensions


def cycle_figure(problem: Problem, history: Mapping[str, Array]) -> Figure:
    assert problem.time is not None
    times = history["time"]
    is_shown = times >= (
        times[-1] - problem.time.period if problem.time.period else problem.time.average_from
    )
    clock, rate, stress = map(problem.units.of, ("time", "flow_rate", "pressure"))
    figure, times = Figure(figsize=(8, 6), layout="constrained"), clock(times)
    flows, pressures = figure.subplots(2, sharex=True)
    for name in (name for name, condition in problem.conditions.items() if condition.is_open):
        pressure = stress(history[f"mean_pressure_{name}"][is_shown])
        colour = pressures.plot(times[is_shown], pressure, label=plain(name))[0].get_color()
        if (flux := history.get(f"flux_{name}")) is not None:
            sign = -1 if flux[is_shown].sum() < 0 else 1
            flows.plot(
                times[is_shown],
                sign * rate(flux[is_shown]),
                color=colour,
                label=f"{plain(name)}, {'in' if sign < 0 else 'out'}",
            )
    flows.set(ylabel=rate.titled("flow rate"))
    pressures.set(xlabel=clock.titled("t"), ylabel=stress.titled("mean pressure"))
    for axes in (axes for axes in (flows, pressures) if axes.lines):
        axes.legend()
        axes.grid(alpha=0.3)
    return figure


def indices_on_walls(solution: Solution) -> dict[str, Array]:
    """Of a 2D flow, by wall: rows of a point and the indices there."""
    space = solution.space
    rows = np.column_stack(
        [solution.coordinates, *(solution.averages.get(key, 0 * solution.pressure) for key in INDICES)]
    )
    return {
        name: gather_everywhere(space.comm, rows[space.nodes_on(space.mesh.groups[name])[: len(rows)]])
        for name, _ in solution.problem.boundaries(Wall)
    }


def index_figure(walls: Mapping[str, Array], units: Units) -> Figure:
    figure = Figure(figsize=(8, 7), layout="constrained")
    along = int(np.ptp(np.concatenate([*walls.values()])[:, :2], axis=0).argmax())
    for column, (axes, (label, dimension)) in enumerate(
        zip(figure.subplots(len(INDICES), sharex=True), INDICES.values()), start=2
    ):
        for name, rows in walls.items():
            axes.plot(
                units.of("length")(rows[:, along]),
                units.of(dimension)(rows[:, column]),
                ".",
                markersize=3,
                label=plain(name),
            )
        axes.update_datalim([(axes.dataLim.x0, 0)] * (label != "RRT"))  # for a margin above uniform values
        axes.autoscale_view()
        axes.set(
            ylabel=units.of(dimension).titled(label),
            **({"yscale": "log"} if label == "RRT" else {"ylim": (0, None)}),
        )
    axes.set(xlabel=units.of("length").titled("xy"[along]))
    axes.legend()
    return figure
