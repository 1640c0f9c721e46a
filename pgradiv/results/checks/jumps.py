"""Finding data that jump inside a cell or a facet, where the elements cannot follow them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pgradiv.fem.space import Space, space_on
from pgradiv.problem.evaluation import call, varies_in_space, varies_in_time
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_max, shared_errors
from pgradiv.setup.pulses import boundary_data, volume_data

# Samples are drawn this far in from the nodes, so that a jump on a cell's side is none inside it.
_INSIDE = 0.998
_SMALL = 0.01  # of the datum's largest size
_HALVINGS = 14  # of the way between two samples. A smooth datum has next to no difference left after them.


def jumps_inside_cells(problem: Problem, space: Space) -> Iterator[tuple[str, Array]]:
    """Return the key of each datum that has one, and a place."""
    for key, datum in volume_data(problem):
        if varies_in_space(datum):
            yield from _search(problem, key, datum, [cells.node_positions() for cells in space.cells])
    spaces = [space, *(space_on(mesh, space.degree) for mesh in problem.meshes[1:])]
    for key, name, datum in boundary_data(problem):
        if varies_in_space(datum):
            runs = (sides for part in spaces for sides in part.sides(part.mesh.groups[name]))
            yield from _search(problem, key, datum, [sides.node_positions() for sides in runs])


def _search(problem: Problem, key: str, datum: Any, runs: list[Array]) -> Iterator[tuple[str, Array]]:
    """`runs` are (direction, cell, node)."""
    comm, found = problem.mesh.comm, []
    centres = [points.mean(axis=2, keepdims=True) for points in runs if points.size]
    samples = [
        np.concatenate([c + _INSIDE * (p - c), c], axis=2)
        for p, c in zip((p for p in runs if p.size), centres)
    ]
    for time in problem.few_times(4) if varies_in_time(datum) else [0.0]:

        def evaluate(points: Array, time: float = time) -> Array:
            """A vector's components are summed with irrational weights, so that no jumps cancel."""
            value = call(datum, points, time)
            parts = value if isinstance(value, list | tuple) or np.ndim(value) == points.ndim else [value]
            mixed = sum(np.sqrt(2 + k) * call(part, points, time) for k, part in enumerate(parts))
            return np.nan_to_num(mixed + np.zeros(points.shape[1:]), posinf=0, neginf=0)

        with shared_errors(comm):
            values = [evaluate(points) for points in samples]
        least = _SMALL * global_max(comm, np.array([np.abs(part).max() for part in values]))
        with shared_errors(comm):
            found += [place for pair in zip(samples, values) for place in _located(evaluate, *pair, least)]
    if places := [place for theirs in comm.allgather(sorted(found)[:1]) for place in theirs]:
        yield key, np.array(min(places))


def _located(
    evaluate: Callable[[Array], Array], points: Array, values: Array, least: float
) -> list[list[float]]:
    """Follow the larger half of each cell's largest difference."""
    cells = np.flatnonzero(np.ptp(values, axis=1) > least)
    ends = [points[:, cells, pick(values[cells], axis=1)] for pick in (np.argmin, np.argmax)]
    low, high = values[cells].min(axis=1), values[cells].max(axis=1)
    for _ in range(_HALVINGS):
        if not len(low):
            break
        middle = (ends[0] + ends[1]) / 2
        between = evaluate(middle)
        is_below = np.abs(between - low) > np.abs(high - between)
        low, high = np.where(is_below, low, between), np.where(is_below, between, high)
        is_left = np.abs(high - low) > least
        ends = [
            np.where(is_below, ends[0], middle)[:, is_left],
            np.where(is_below, middle, ends[1])[:, is_left],
        ]
        low, high = low[is_left], high[is_left]
    return ends[0].T.tolist()
