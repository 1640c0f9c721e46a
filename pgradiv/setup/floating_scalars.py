"""Whether something fixes each steady scalar's level. Fluxes alone fix it only up to a constant."""

import numpy as np

from pgradiv.equations.materials import by_zone, facets_of, zone_weights
from pgradiv.fem.junction import junction_of
from pgradiv.fem.space import Space, space_on
from pgradiv.problem.evaluation import fields_of
from pgradiv.problem.problem import Problem
from pgradiv.problem.scalars import Flux
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError


def with_levels(problem: Problem) -> Problem:
    """Find the scalars that lack a level, as in a periodic cell. They keep a mean of 0.

    Elsewhere that is refused.
    """
    floating = []
    for name in filter(problem.starts_in_balance, problem.scalars):
        is_fixed = _fixed_pieces(problem, name)
        if problem.mesh.traits.seams and is_fixed.tolist() == [False] and name not in problem.acting_scalars:
            floating.append(name)
        elif problem.is_conjugate(name) and not is_fixed.all():
            raise InputError(
                f"scalar.{name} cannot leave a solid, or the fluid that it touches. If it is heated there is "
                "no steady state, and if not any constant could be added. Give a boundary of it a value or a "
                "transfer coefficient, or run it in time."
            )
        elif not is_fixed.all():
            raise InputError(
                f"scalar.{name} needs a value or a transfer coefficient on some boundary of each piece "
                "of fluid: without one any constant could be added to it."
            )
    return problem.with_derived(floating_scalars=tuple(floating))


def has_level(problem: Problem, name: str) -> bool:
    """Tell whether the scalar would have one steady state."""
    return bool(_fixed_pieces(problem, name).all())


def _fixed_pieces(problem: Problem, name: str) -> Array:
    """Tell for each connected piece that the scalar lives in whether its level is fixed."""
    spaces = [space_on(mesh, problem.degree) for mesh in problem.meshes]
    if not problem.is_conjugate(name):
        return spaces[0].pieces.sums(_fixing_nodes(problem, name, spaces[0])) > 0
    junction, links = junction_of(spaces), list[Array | None]()
    for is_solid, space in zip((False, True), spaces):
        living = by_zone(
            space, dict.fromkeys(dict(problem.material_data(name, "conduction", is_solid)), 1), name
        )
        links.append(
            space.graph.sum_cells(np.abs(cells.mass(one)) for cells, one in zip(space.cells, living))
        )
    entries = junction.summed_entries(links)
    pieces, graph = junction.pieces(entries > 0), junction.graph
    lives = pieces.sums(junction.nodes.halo.reduce(entries[graph.diagonal])) > 0
    return pieces.sums(junction.summed([_fixing_nodes(problem, name, space) for space in spaces]))[lives] > 0


def _fixing_nodes(problem: Problem, name: str, space: Space) -> Array:
    """Mark the owned nodes with a given value, or a flux or source that depends on the scalar."""
    mesh, conditions = space.mesh, problem.scalars[name].boundaries
    keys = (key for key, c in conditions.items() if not isinstance(c, Flux) or name in fields_of(c.flux))
    masks = (facets_of(problem, mesh, name, key) for key in keys)
    is_fixing = space.nodes_on(np.any([np.zeros(len(mesh.facets), dtype=bool), *masks], axis=0))
    sources = dict(problem.material_data(name, "source", mesh is problem.solid_mesh))
    reacting = [zone for zone, source in sources.items() if name in fields_of(source)]
    in_cells = bool(reacting) and zone_weights(space, reacting, filter(None, sources))[1]
    return 1.0 * (is_fixing[: space.owned_count] | in_cells)
