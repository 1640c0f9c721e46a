"""Lines along a 3D flow, from where it enters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pgradiv.mesh.search import CellFinder, basis_struct
from pgradiv.mesh.unstructured import Unstructured
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.compiled import Struct
from pgradiv.runtime.parallel import global_any, global_sum
from pgradiv.runtime.petsc import MPI

_USUAL_STEP = 0.2  # of the flow's length
_LONGEST = 2.5  # of the volume over the inlets' area, or of the domain's size
_MAX_STEPS = 1200
_SHORTEST_STEP = 1 / 16  # of the usual one: a line that needs less to stay in the fluid has reached its end
_STEP, _COUNT = 6, 7  # A line's columns are its point, its direction, its next step and its number of points.


def trace(solution: Solution, seeds: Array, path: float) -> Array:
    """Return the points and the speed there, as (step, line, column).

    `path` is a typical distance through the flow. Rank 0 gives the seeds. A line that has ended repeats its
    last point. In each round every rank moves the lines on through its own cells, and the furthest counts.
    """
    comm, longest = solution.space.comm, _LONGEST * max(path, solution.space.mesh.size)
    usual = max(min(_USUAL_STEP * solution.problem.length, longest / 100), longest / _MAX_STEPS)
    seeds, room = comm.bcast(seeds), int(longest / usual) + 1
    directions, speeds = _heading(solution, seeds)
    lines = np.c_[seeds, directions, np.where(speeds > 0, usual, 0), np.ones(len(seeds))]
    rows, follow = np.zeros((len(seeds), room, 4)), _follower(solution, usual)
    while (is_going := (lines[:, _STEP] > 0) & (lines[:, _COUNT] < room)).any():
        mine = lines.copy()
        follow(mine, rows)
        bids = (mine[:, _COUNT] * comm.size + comm.rank).astype(int)
        best = bids.copy()
        comm.Allreduce(MPI.IN_PLACE, best, MPI.MAX)
        for line in np.flatnonzero((bids < best) & (mine[:, _COUNT] > lines[:, _COUNT])):
            rows[line, int(lines[line, _COUNT]) :] = 0
        is_stuck = is_going & (best // comm.size == lines[:, _COUNT])
        lines = global_sum(comm, np.where((bids == best)[:, None], mine, 0))
        steps = lines[is_stuck, _STEP] / 3
        lines[is_stuck, _STEP] = steps * (steps >= _SHORTEST_STEP * usual)
    counts = lines[:, _COUNT].astype(int)
    rows = global_sum(comm, rows[:, : counts.max(initial=1)])
    rows[:, 0] = np.c_[seeds, speeds]
    return rows[np.arange(len(seeds)), np.minimum(np.arange(rows.shape[1])[:, None], counts - 1)]


def _heading(solution: Solution, points: Array) -> tuple[Array, Array]:
    velocity = solution.sample(solution.velocity, points)
    speeds = np.linalg.norm(velocity, axis=1)
    return velocity / speeds.clip(1e-300)[:, None], speeds


def _follower(solution: Solution, usual: float) -> Callable[[Array, Array], Any]:
    """Return what moves the lines on, and records them in the rows. Without a compiler it takes one step."""
    space, mesh = solution.space, solution.space.mesh
    finder = mesh.finder if isinstance(mesh, Unstructured) else CellFinder(mesh.blocks)
    if not global_any(space.comm, (code := finder.kernels()) is None):
        assert code is not None
        pairs = zip(mesh.blocks, map(np.ascontiguousarray, space.cell_nodes))
        elements = Struct(*(Struct(basis_struct(block.shape, space.degree), nodes) for block, nodes in pairs))
        field = *finder.for_kernels, elements, np.ascontiguousarray(space.halo.extend(solution.velocity))
        return lambda lines, rows: code.call("follow", *field, len(lines), lines, usual, rows.shape[1], rows)

    def step(lines: Array, rows: Array) -> None:
        """The midpoint rule. The last midpoint's direction finds the next, so it samples the flow once."""
        going = np.flatnonzero((lines[:, _STEP] > 0) & (lines[:, _COUNT] < rows.shape[1]))
        going = going[going % space.comm.size == space.comm.rank]
        points, directions, steps, counts = np.split(lines[going], [3, _STEP, _COUNT], axis=1)
        directions, speeds = _heading(solution, points + steps / 2 * directions)
        points, is_inside = points + steps * directions, speeds > 0
        lines[going[is_inside]] = np.c_[points, directions, np.minimum(1.5 * steps, usual), counts + 1][
            is_inside
        ]
        rows[going[is_inside], counts[is_inside, 0].astype(int)] = np.c_[points, speeds][is_inside]

    return step
