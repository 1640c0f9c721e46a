"""Each inlet's own speed and length, which give the Reynolds number that an engineer would quote."""

import numpy as np

from pgradiv.fem.space import Space
from pgradiv.problem.conditions import Wall
from pgradiv.problem.problem import Problem
from pgradiv.runtime.parallel import gather_everywhere


def inlet_scales(problem: Problem, space: Space, inflows: dict[str, float]) -> dict[str, tuple[float, float]]:
    """Return the mean speed and the hydraulic diameter of each inlet that has a wall round it."""
    scales, is_on_wall = {}, space.nodes_on(problem.facets_with(Wall, space.mesh))
    for name, inflow in inflows.items():
        area, rim = (
            space.area(space.mesh.groups[name]),
            _wetted_rim(space, space.mesh.groups[name], is_on_wall),
        )
        if rim > 0 and inflow > 0:
            scales[name] = inflow / area, 4 * area / rim
    return scales


def _wetted_rim(space: Space, facets: np.ndarray, is_on_wall: np.ndarray) -> float:
    """A part of the rim belongs to one of the inlet's facets only, and has all of its nodes on a wall."""
    rows = [np.zeros((0, 3))]
    for sides in space.sides(facets):
        count = len(sides.cells.shape.sides[sides.cells.element.side or 0])
        for corner in range(count):
            middle = [count + corner] if space.degree == 2 else []
            path = sides.nodes[:, [corner] if space.dim == 2 else [corner, *middle, (corner + 1) % count]]
            points = space.coordinates[path[is_on_wall[path].all(axis=1)]]
            lengths = np.linalg.norm(np.diff(points, axis=1), axis=2).sum(axis=1)
            if space.dim == 2:
                lengths = 2 * np.pi * points[:, 0, 1] if space.is_axisymmetric else np.ones(len(points))
            elif middle:  # Two chords fall short of an arc by a third of what they gain on one.
                lengths += (lengths - np.linalg.norm(points[:, 2] - points[:, 0], axis=1)) / 3
            ends = space.numbering.global_index[path[is_on_wall[path].all(axis=1)][:, [0, -1]]]
            rows.append(np.column_stack([np.sort(ends, axis=1), lengths]))
    parts = gather_everywhere(space.comm, np.vstack(rows))
    _, first, counts = np.unique(parts[:, :2], axis=0, return_index=True, return_counts=True)
    return float(parts[first[counts == 1], 2].sum())
