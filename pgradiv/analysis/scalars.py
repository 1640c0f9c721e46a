"""What each scalar brings through the boundaries."""

from pgradiv.analysis.boundary import Surfaces
from pgradiv.equations.flow import Flow
from pgradiv.equations.terms.reentry import Reentry
from pgradiv.equations.terms.transport import diffusivity, exchange
from pgradiv.fem.sides import Sides
from pgradiv.parallel import global_sum, shared_errors
from pgradiv.problems.conditions import Wall
from pgradiv.problems.scalars import Flux, Transfer, Value
from pgradiv.runtime import Array


def scalar_fluxes(
    surfaces: Surfaces, flow: Flow, reactions: Array, name: str, boundaries: list[str]
) -> dict[str, float]:
    """Outward, carried and diffused together. Where the value is given, the residual tells what diffuses."""
    equations, space = surfaces.equations, surfaces.space
    problem, field, groups = equations.problem, equations.layout.scalars[name], space.mesh.groups
    scalar, state = problem.scalars[name], space.halo.extend(flow.state)
    held = tuple(key for key, _ in scalar.conditions(Value))

    reentry = (term for term in equations.terms if isinstance(term, Reentry))
    held_back = [(key, load) for term in reentry for key, _, load in term.loads(name, equations.sample(flow))]

    def values(sides: Sides) -> Array:
        return sides.cells.values(sides.cells.gather(state[:, field]))

    def diffusing_in(sides: Sides) -> Array:
        slope = (sides.cells.gradients(sides.cells.gather(state[:, field])) * sides.normal).sum(axis=0)
        return diffusivity(problem, name, flow.parameters) * slope[None]

    def is_sealed(key: str) -> bool:
        is_wall = isinstance(problem.conditions.get(key), Wall)
        return is_wall and not isinstance(scalar.boundaries.get(key), Flux | Transfer)

    def total(key: str) -> float:
        patch = surfaces.patch(key, held)
        outward = -sum(part.sum() for _, part in patch.loads(reactions[:, field, None], diffusing_in))
        with shared_errors(space.comm):
            for sides in () if is_sealed(key) else patch.held + patch.free:
                density = (values(sides) + problem.derived.extents[name].offset) * sides.normal_component(
                    state
                )
                for other, _ in scalar.conditions(Flux | Transfer):
                    if (is_its := groups[other][sides.facets]).any():
                        its = Sides(sides.facets[is_its], sides.cells.subset(is_its))
                        given, transfer = exchange(problem, name, other, its, flow.parameters.time)
                        density[is_its] -= given - transfer * values(its)
                outward += (density * sides.cells.dx).sum()
        outward += sum(load.sum() for other, load in held_back if other == key)
        # A periodic pair has no reactions. Its two estimates are averaged, so that they cancel.
        for seam in (seam for seam in space.mesh.traits.seams if key in (seam.source, seam.image)):
            for side in (seam.source, seam.image):
                entering = sum((diffusing_in(s) * s.cells.dx).sum() for s in surfaces.patch(side, held).free)
                outward += entering / 2 * (-1 if side == key else 1)
        return float(global_sum(space.comm, outward))

    return {key: total(key) for key in boundaries}
