"""The cell sizes that should bring the errors down to a target."""

from collections.abc import Mapping

import numpy as np

from pgradiv.analysis.numbers import Place
from pgradiv.analysis.solution import Solution
from pgradiv.fem.cells import Cells
from pgradiv.fem.interpolation import between
from pgradiv.fem.space import space_on
from pgradiv.parallel import gather_everywhere
from pgradiv.runtime import Array

_AIM = 0.4  # of what is allowed, as a mesh that just misses is a whole solve lost
_LEAST_REDUCTION, _MOST_REDUCTION = 0.5, 0.02  # of the error, from one mesh to the next
_RATIOS = (0.25, 1.2)  # of a cell's new size to its old
_FINEST_AT_A_POINT = 0.1  # the same at a probe, where small cells cost little
_ELSEWHERE = 0.3  # the power of a point's reduction that the whole mesh gets
_GRADING = 0.25  # the most by which the size grows over a unit distance
_NEIGHBOURS = 16
_SIMPLEX_SIZES = {2: np.sqrt(3) / 4, 3: np.sqrt(2) / 12}  # with edges of length 1


def wanted_sizes(
    solution: Solution, excess: Mapping[Place, float], most_growth: float
) -> tuple[Array, float]:
    """Rows of a vertex and its size, and the factor by which the cells will multiply.

    `excess` has each number's bar over what is allowed.
    """
    from scipy.spatial import cKDTree  # which is slow to import

    space, linear, dim = solution.space, space_on(solution.space.mesh, 1), solution.space.dim
    shares = between(linear, space).transposed(solution.more_fields["error"])
    points, sizes, shares = (
        gather_everywhere(space.comm, part)
        for part in (linear.coordinates[: linear.owned_count], _present_sizes(solution), shares)
    )
    order, tree = 2 * space.degree, cKDTree(points)

    def reduction(place: Place) -> float:
        return float(np.clip(_AIM / excess[place], _MOST_REDUCTION, _LEAST_REDUCTION))

    missed = [place for place, ratio in excess.items() if ratio > 1]
    is_local = {
        place: place[0] in ("probes", "separation") and np.isfinite(excess[place]) for place in missed
    }
    # A point's error is partly made elsewhere, so the whole mesh improves for it too, but less.
    whole = min(reduction(place) ** (_ELSEWHERE if is_local[place] else 1) for place in missed)
    wanted = sizes * _equidistributed(shares + 1e-6 * shares.mean() + 1e-300, whole, order, dim)
    for place in filter(is_local.get, missed):
        centre = (
            solution.problem.report.probes[int(place[1])]
            if place[0] == "probes"
            else solution.results["separation"][place[1]][place[2]]["point"]
        )
        size = sizes[tree.query(centre)[1]] * max((_AIM / excess[place]) ** 0.5, _FINEST_AT_A_POINT)
        wanted = np.minimum(
            wanted, size + _GRADING * (np.linalg.norm(points - centre, axis=1) - 2 * size).clip(0)
        )
    distances, nearest = tree.query(points, min(_NEIGHBOURS, len(points)))
    for _ in range(10):
        wanted = (wanted[nearest] + _GRADING * distances).min(axis=1)
    growth = float(((sizes / wanted) ** dim).mean())
    return np.column_stack([points, wanted * max(growth / most_growth, 1) ** (1 / dim)]), min(
        growth, most_growth
    )


def _equidistributed(shares: Array, reduction: float, order: int, dim: int) -> Array:
    """New sizes over old, for the fewest cells, if a cell's error goes like h^(order + dim)."""
    low, high = np.log([shares.min(), shares.max()]) + [-30, 3]
    for _ in range(50):
        ratios = (np.exp(middle := (low + high) / 2) / shares) ** (1 / (order + dim))
        ratios = ratios.clip(*_RATIOS)
        low, high = (middle, high) if shares @ ratios**order < reduction * shares.sum() else (low, middle)
    return ratios


def _present_sizes(solution: Solution) -> Array:
    """At each owned vertex, the mean edge of the cells round it, were they regular."""
    linear = space_on(solution.space.mesh, 1)

    def sums(cells: Cells) -> Array:
        unit = _SIMPLEX_SIZES[cells.dim] if cells.shape.is_simplex else cells.shape.volume
        edges = (cells.planar_dx.sum(axis=1, keepdims=True) / unit) ** (1 / cells.dim) * np.ones(
            cells.nodes.shape
        )
        return np.array([edges, np.ones_like(edges)])

    total, count = linear.halo.reduce(linear.assemble(sums)).T
    return total / count
