"""The cell sizes that should bring the errors down to a target."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.fem.interpolation import between
from pgradiv.fem.space import Space
from pgradiv.mesh.shapes import PRISM
from pgradiv.results.checks.symptoms import worst_place
from pgradiv.results.kinds import numbers_in
from pgradiv.results.nesting import Place
from pgradiv.results.solution import Solution
from pgradiv.results.sources import own_sources
from pgradiv.runtime.parallel import Exchange, extent_of, global_sum
from pgradiv.runtime.petsc import Array, Comm
from pgradiv.studies.enrichment import Enriched

_AIM = 0.4  # of what is allowed, as a mesh that just misses is a whole solve lost
_AIM_AT_A_POINT = 0.1  # where the error scatters with the shape of a few cells, and small ones cost little
_MIN_REDUCTION, _MAX_REDUCTION = 0.5, 0.02  # of the error, from one mesh to the next
_FINEST = 0.25  # a cell's new size over its old
_FINEST_AT_A_POINT = {2: 0.1, 3: 0.2}  # by dimension
_FINEST_IN_SOLIDS = 0.7
_COARSEST = 1.4  # the same, where memory is short. Else no cell grows.
_ELSEWHERE = 0.3  # without an adjoint, the power of a point's reduction that the whole mesh gets
_GRADING = 0.25  # the most by which the size grows over a unit distance
_NEAR = 2.5  # cells from a point, within which its error counts as that of its own cells
_NEGLIGIBLE = 0.02  # an excess such as that of the velocity on a wall
_GRADED_LAYERS = 20  # of cells, over which a small size spreads
_SIMPLEX_SIZES = {2: 0.43, 3: 0.2}  # the mean of Gmsh's triangles and tetrahedra, at a cell size of 1


@dataclass
class _Demand:
    """An error that is `excess` times what is allowed, and made at the vertices in these shares."""

    excess: float
    shares: Array
    order: int  # of its convergence
    power: float = 1.0  # of the reduction that it asks for


def wanted_sizes(
    solution: Solution, best: Solution, enriched: Enriched, excess: Mapping[Place, float], most_growth: float
) -> tuple[Array, float]:
    """This rank's rows of a point and its size, and the factor by which the cells will multiply.

    `excess` has each number's bar over what is allowed. If that takes more than `most_growth`, each number
    gets the same budget of cells, so that one which is out of reach does not spoil the others.
    """
    comm, linear, dim = solution.space.comm, solution.space.linear, solution.space.dim
    graph, points, sizes = (
        linear.graph,
        linear.coordinates[: linear.owned_count],
        present_sizes(solution.space),
    )
    gaps = np.linalg.norm(linear.coordinates[graph.rows] - linear.coordinates[graph.columns], axis=1)
    points_of = {
        p: r.neighbours_in(solution.results).get("point") for p, r in numbers_in(solution.results).items()
    }
    centres = {p: at for p in excess if np.isfinite(excess[p]) and (at := points_of[p])}
    distances = {place: np.linalg.norm(points - centre, axis=1) for place, centre in centres.items()}
    demands = _demands(solution, best, enriched, excess, {p: d > _NEAR * sizes for p, d in distances.items()})

    at_points = {
        p: worst_place(comm, [(-distance, sizes[:, None])])[1][0]  # of the nearest vertex
        * np.clip((_AIM_AT_A_POINT / excess[p]) ** 0.5, _FINEST_AT_A_POINT[dim], 1)
        for p, distance in distances.items()
        if excess[p] > _NEGLIGIBLE
    }

    def wanted_with(budget: float) -> Array:
        wanted = sizes * np.min([_ratios(comm, demand, budget, dim) for demand in demands], axis=0)
        for place, size in at_points.items():
            wanted = np.minimum(wanted, size + _GRADING * (distances[place] - 2 * size).clip(0))
        wanted = linear.halo.extend(wanted)
        for _ in range(_GRADED_LAYERS):
            wanted = graph.least_around(wanted[graph.columns] + _GRADING * gaps)
        return wanted[: len(sizes)]

    for budget in (np.inf, *most_growth * 0.95 ** np.arange(40)):
        wanted = wanted_with(budget)
        if (growth := global_sum(comm, ((sizes / wanted) ** dim).sum()) / linear.node_count) <= most_growth:
            break
    # A point may be far from any vertex, so it gets rows of its own, out to where the sizes start to grow.
    star = 2 * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
    spots = [[*(centres[p] + size * step), size] for p, size in at_points.items() for step in star]
    table = np.vstack([np.column_stack([points, wanted]), *spots * (comm.rank == 0)])
    # Conduction is smooth, so a solid's cells shrink alike, and only for the numbers that a scalar enters.
    pressing = max((excess[place] for place in excess if reads_a_scalar(solution, place)), default=0)
    in_solids = np.clip((_AIM / max(pressing, _AIM)) ** (0.25 / solution.space.degree), _FINEST_IN_SOLIDS, 1)
    table = np.vstack([table, *(size_table(part.space, in_solids) for part in solution.equations.parts[1:])])
    table[:, dim] *= max(growth / most_growth, 1) ** (1 / dim)
    return table, growth if np.isinf(budget) else most_growth


def reads_a_scalar(solution: Solution, place: Place) -> bool:
    asked = solution.problem.quantities
    return bool(
        asked.scalars_of(str(place[1]), solution.scalars)
        if place[0] == "quantities"
        else set(place) & set(solution.scalars)
    )


def size_table(space: Space, factor: float) -> Array:
    """Return this rank's rows of a vertex and its present size, times a factor."""
    return np.c_[space.linear.coordinates[: space.linear.owned_count], factor * present_sizes(space)]


def for_the_mesher(comm: Comm, mine: Array) -> Array:
    """All ranks' rows on rank 0, which runs it and then reads its whole mesh. The others get none."""
    table, dim = Exchange(comm, np.zeros(len(mine), dtype=int)).send(mine), mine.shape[1] - 1
    if len(table) == 0:
        return table
    # Of two rows for one point, the smaller size holds.
    table = table[np.argsort(table[:, dim])]
    return table[np.unique(np.round(table[:, :dim] / (0.1 * table[0, dim])), axis=0, return_index=True)[1]]


def _demands(
    solution: Solution,
    best: Solution,
    enriched: Enriched,
    excess: Mapping[Place, float],
    is_far: Mapping[Place, Array],
) -> list[_Demand]:
    """`is_far` masks the vertices for each number at a point, whose own cells would drown the others."""
    space, to_vertices = solution.space, between(solution.space.linear, solution.space).transposed

    def shares_of(sources: Array) -> Array:
        """Sum them with their signs over each vertex's cells, in which much cancels."""
        return np.abs(to_vertices(sources))

    # A number that only just holds could fail on the next mesh, which is made anew.
    pressing = sorted((place for place in excess if excess[place] > _AIM), key=lambda place: -excess[place])
    own = own_sources(solution, best, enriched, [place for place in pressing if np.isfinite(excess[place])])
    demands = [
        _Demand(excess[place], shares_of(sources) * is_far[place], space.degree + 1)
        if place in is_far
        else _Demand(excess[place], shares_of(sources), 2 * space.degree)
        for place, sources in own.items()
    ]
    # For the others, the sources of the whole flow's error stand in.
    shares = shares_of(solution.more_fields["error"])
    for power, is_at_point in ((1.0, False), (_ELSEWHERE, True)):
        if others := [excess[p] for p in pressing if p not in own and (p in is_far) == is_at_point]:
            demands.append(_Demand(max(others), shares, 2 * space.degree, power))
    return demands


def _ratios(comm: Comm, demand: _Demand, budget: float, dim: int) -> Array:
    """Find new sizes over old, for the fewest cells, if an error goes like h^(order + dim).

    The cells multiply by `budget` at most.
    """
    coarsest = 1.0 if np.isinf(budget) else _COARSEST
    reduction = np.clip(_AIM / demand.excess, _MAX_REDUCTION, _MIN_REDUCTION) ** demand.power
    total, count = global_sum(comm, np.array([demand.shares.sum(), len(demand.shares)]))
    shares = demand.shares + 1e-6 * total / count + 1e-300
    low, high = np.log(extent_of(comm, shares[:, None])[:, 0]) + [-30, 30]
    for _ in range(30):
        ratios = (np.exp(middle := (low + high) / 2) / shares) ** (1 / (demand.order + dim))
        ratios = ratios.clip(_FINEST, coarsest)
        error, cells = global_sum(comm, np.array([shares @ ratios**demand.order, (ratios**-dim).sum()]))
        low, high = (middle, high) if error < reduction * total or cells > budget * count else (low, middle)
    return ratios


def present_sizes(space: Space) -> Array:
    """Find at each owned vertex the size that Gmsh would need, to make the cells round it."""
    linear = space.linear

    def sums(cells: Cells) -> Array:
        unit = _SIMPLEX_SIZES[cells.dim] if cells.shape.is_simplex else cells.shape.volume
        edges = (cells.planar_dx.sum(axis=1, keepdims=True) / unit) ** (1 / cells.dim)
        if cells.shape is PRISM:  # a wall layer's thickness follows from its triangles
            base = cells.geometry[:, :3]
            edges = np.linalg.norm(base - np.roll(base, 1, axis=1), axis=2).mean(axis=1, keepdims=True)
        edges = edges * np.ones(cells.nodes.shape)
        return np.array([edges, np.ones_like(edges)])

    total, count = linear.halo.reduce(linear.assemble(sums)).T
    return total / count
