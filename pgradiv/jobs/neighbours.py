"""Starting one run of a study from another, which has other values and perhaps another mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.jobs.initial import guess_from
from pgradiv.results.solution import Solution
from pgradiv.setup.likeness import has_same_cells
from pgradiv.studies.enrichment import carried

_OVERLAP = 0.3  # Meshes whose boxes differ by more than this share of their size are of unrelated shapes.


def nearest(rows: Sequence[Mapping[str, Any]], index: int, among: Sequence[int]) -> int | None:
    """Measure each number against its range. Any other difference counts as twice that."""

    def distances(key: str) -> np.ndarray:
        values = [rows[other].get(key) for other in (index, *among)]
        if all(isinstance(value, Real) for value in values):
            spread = np.ptp([float(row[key]) for row in rows if isinstance(row.get(key), Real)])
            return np.abs(np.array(values[1:], dtype=float) - values[0]) / (spread or 1)
        return 2.0 * np.array([value != values[0] for value in values[1:]])

    keys = dict.fromkeys(key for row in rows for key in row)
    # Of equal ones take the latest, which is still in memory.
    return (
        among[-1 - int(np.argmin(sum(map(distances, keys), np.zeros(len(among)))[::-1]))] if among else None
    )


def start_from(neighbour: Solution, equations: Equations) -> Flow | None:
    """Return a first guess, or None if that flow is of too different a problem."""
    theirs, ours = neighbour.problem, equations.problem
    if theirs.mesh.dim != ours.mesh.dim or len(theirs.meshes) != len(ours.meshes):
        return None
    if np.abs(theirs.mesh.bounds - ours.mesh.bounds).max() > _OVERLAP * ours.mesh.size and not (
        has_same_cells(theirs.mesh, ours.mesh)
    ):
        return None
    is_alike = theirs.layout == ours.layout and theirs.degree == ours.degree and ours.time is None
    if is_alike and all(map(has_same_cells, theirs.meshes, ours.meshes)):
        same: Any = [np.asarray] * len(ours.meshes)
        guess = carried(neighbour.equations, neighbour.outcome.flow, equations, same)
    elif (guess := guess_from(neighbour, equations)) is None or ours.time is not None:  # type: ignore[assignment]
        return guess
    # Another inflow changes the flow's size at once, and its pattern only slowly.
    layout, state = equations.layout, guess.state.copy()
    ratio = ours.speed / theirs.speed if ours.derived.has_given_velocity else 1.0
    state[:, layout.velocity] *= ratio
    state[:, layout.pressure] *= ratio
    return replace(guess, state=equations.constraints.impose(state))
