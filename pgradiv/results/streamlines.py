"""Lines along a 3D flow, from where it enters."""

import numpy as np

from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array

_STEP = 0.2  # of the flow's length
_LONGEST = 2.5  # of the volume over the inlets' area, or of the domain's size
_MAX_STEPS = 1200
_SHORTEST_STEP = 1 / 16  # of the usual one: a line that needs less to stay in the fluid has reached its end


def trace(solution: Solution, seeds: Array, path: float) -> Array:
    """Return the points and the speed there, as (step, line, column).

    `path` is a typical distance through the flow. Rank 0 gives the seeds, and the others none. A line that
    has ended repeats its last point.
    """
    comm, longest = solution.space.comm, _LONGEST * max(path, solution.space.mesh.size)
    usual = max(min(_STEP * solution.problem.length, longest / 100), longest / _MAX_STEPS)

    def heading(points: Array) -> tuple[Array, Array]:
        velocity = solution.sample(solution.velocity, points)
        speeds = np.linalg.norm(velocity, axis=1)
        return velocity / speeds.clip(1e-300)[:, None], speeds

    points, (directions, speeds) = seeds.copy(), heading(seeds)
    steps, rows = np.where(speeds > 0, usual, 0), [np.c_[seeds, speeds]]
    for _ in range(int(longest / usual)):
        going = np.flatnonzero(steps >= _SHORTEST_STEP * usual)
        if not comm.bcast(len(going)):
            break
        # The midpoint rule. The last midpoint's direction finds the next, so a step samples the flow once.
        middle, found = heading(points[going] + steps[going, None] / 2 * directions[going])
        is_inside = found > 0
        moved = going[is_inside]
        points[moved] += steps[moved, None] * middle[is_inside]
        directions[moved], speeds[moved] = middle[is_inside], found[is_inside]
        steps[going] = np.where(is_inside, np.minimum(1.5 * steps[going], usual), steps[going] / 3)
        rows.append(np.c_[points, speeds])
    return np.array(rows)
