"""Where errors are made, by plain node: the plain flow's residual in the richer space, times a weight."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from pgradiv.equations.terms.stokes import stabilization_weight
from pgradiv.fem.cells import Cells
from pgradiv.fem.interpolation import at_root_points, is_nested, onto_other_mesh
from pgradiv.fem.matrices import fluctuation_products
from pgradiv.results.goals import Goal, goal_of
from pgradiv.results.nesting import Place
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum
from pgradiv.studies.adjoint import adjoints
from pgradiv.studies.enrichment import Enriched

_MAX_ADJOINTS = 6
_COHERENT = 4  # the stabilization's errors have mostly one sign, so they count for more than ones that cancel


def flow_sources(enriched: Enriched) -> Array:
    """Find the sources of the whole flow's error, which is their weight too. They sum to 1."""
    equations = enriched.equations
    weighted = enriched.residual * enriched.change * equations.row_scales / equations.field_scales
    shares = enriched.from_plain.absolute().transposed(np.abs(weighted).sum(axis=1))
    return shares / (global_sum(equations.comm, shares.sum()) or 1)


def own_sources(
    solution: Solution, best: Solution, enriched: Enriched, places: Sequence[Place]
) -> dict[Place, Array]:
    """Find the signed sources for the first few of these numbers that have an adjoint.

    The weight is the part of the adjoint that the plain mesh cannot hold. The stabilization adds its own.
    """
    rich, from_plain = enriched.equations.coupled, enriched.from_plain
    pairs = ((place, _goal(solution, best, enriched, place)) for place in places if not rich.layout.scalars)
    goals = dict(islice(((place, goal) for place, goal in pairs if goal is not None), _MAX_ADJOINTS))
    if not goals:
        return {}
    to_plain: Callable[[Array], Array] = from_plain.inject
    if solution.space.degree == rich.space.degree and not is_nested(solution.space, rich.space):
        to_plain = onto_other_mesh(rich.space, solution.space)
    columns = rich.layout.places_in(enriched.equations.layout)
    flow = replace(enriched.outcome.flow, state=enriched.outcome.state[:, columns])
    found = {}
    for z, place in zip(adjoints(rich, flow, enriched.outcome.plan, goals.values()), goals):
        plain = to_plain(z)
        weighted = (enriched.residual[:, columns] * (z - from_plain(plain))).sum(axis=1)
        found[place] = from_plain.transposed(weighted) + _COHERENT * _stabilized(
            solution, plain[:, rich.layout.pressure]
        )
    return found


def _stabilized(solution: Solution, adjoint_pressure: Array) -> Array:
    """Return s(p, z)/(ν + γ), which the plain equations have and the true ones lack."""
    space, flow = solution.space, solution.outcome.flow
    p, z = map(space.halo.extend, (flow.state[:, solution.equations.layout.pressure], adjoint_pressure))

    def at_nodes(cells: Cells) -> Array:
        count = cells.nodes.shape[1]
        products = fluctuation_products(cells).reshape(-1, count, count)
        whole = np.einsum("ci,cij,cj->c", cells.gather(p), products, cells.gather(z))
        return np.repeat(whole[:, None] / count, count, axis=1)

    return stabilization_weight(solution.problem, flow.parameters) * space.halo.reduce(
        space.assemble(at_nodes)
    )


def _goal(solution: Solution, best: Solution, enriched: Enriched, place: Place) -> Goal | None:
    if place[0] == "probes" and place[2] in ("velocity", "pressure"):
        return 0 * enriched.equations.coupled.rest(), _mean_round_probe(solution, enriched, place)
    return goal_of(best, place)


def _mean_round_probe(solution: Solution, enriched: Enriched, place: Place) -> Array:
    """Return the derivative of the mean round a probe.

    The value at the point itself would have an adjoint that no mesh resolves.
    """
    rich = enriched.equations.coupled
    at_point = at_root_points(solution.space, solution.problem.report.probes[int(place[1])]).absolute()
    hat = enriched.from_plain.absolute()(at_point.transposed(np.ones(len(at_point.found))))
    derivative, field = 0 * rich.rest(), rich.layout.pressure if place[2] == "pressure" else int(place[3])
    derivative[:, field] = hat * rich.space.node_sections
    return derivative
