"""`--check`: what a run would solve, and what it would need."""

from collections.abc import Iterator
from itertools import chain

from pgradiv.cli.request import Request
from pgradiv.definition.variants import at_reynolds
from pgradiv.equations.system import Equations
from pgradiv.errors import errors_in, format_point, toml_key
from pgradiv.fem.space import node_count_after
from pgradiv.linear.plan import Size, check_resources, choose, sizes_of, with_light
from pgradiv.memory import available_bytes
from pgradiv.mesh.base import Mesh
from pgradiv.output.log import Log, say
from pgradiv.parallel import extent_of, global_sum


def check(request: Request) -> None:
    options, comm = request.options, request.comm
    reynolds = request.reynolds_numbers[-1]
    request.validate()
    built = 0
    if options.case is None:
        equations = request.equations(reynolds)
    else:
        # First, because they are what a faulty case needs to be mended.
        say(comm, "\n".join(["The mesh's boundary groups:", *(_groups(request.mesh) or ["  none"])]))
        remarks = request.mesh.traits.remarks
        for title, lines in (
            ("Its groups of cells:", remarks.regions),
            ("It also holds, unused:", remarks.unused),
        ):
            if lines:
                say(comm, "\n  ".join([title, *lines]))
        for warning in remarks.warnings:
            say(comm, f"Warning: {warning}")
        # An inlet one cell wide has no node of its own until then. Further refinements are only counted.
        built = min(options.refine, 1) if request.case.degree == 1 else 0
        problem = request.case.problem(request.mesh, built, options.gamma)
        with errors_in(options.case):
            equations = Equations(problem if reynolds is None else at_reynolds(problem, reynolds)).checked()
    problem, mesh = equations.problem, equations.space.mesh
    Log(equations).header()
    say(
        comm,
        f"The domain spans {' to '.join(map(format_point, mesh.bounds))}"
        + ", and is enclosed" * bool(equations.is_closed.all()),
    )
    kinds = {name: type(condition).__name__.lower() for name, condition in problem.conditions.items()}
    say(comm, "\n".join(["Conditions:", *_groups(mesh, kinds)]))

    sizes = chain(_refined_sizes(equations.coupled, options.refine - built), sizes_of(equations.coupled))
    plan = choose(problem, sizes, options.settings, many_solves=problem.time is not None)
    plan = with_light(plan, equations.coupled)
    unknowns, needed, available = plan.meshes[0].unknowns, plan.expected_bytes, available_bytes(comm)
    say(comm, f"Linear solver: {plan.description}.")
    refined = f" after {options.refine} refinement(s)" * (options.refine > 0)
    say(
        comm,
        f"{unknowns:,} unknowns{refined}. Expected memory: "
        f"about {needed / 1e6:,.0f} MB and 100 MB for each rank, "
        f"of {available / 1e6:,.0f} MB here.",
    )
    check_resources(comm, plan)
    say(comm, "The input is valid.")


def _refined_sizes(equations: Equations, refine: int) -> Iterator[Size]:
    """Of the refinements, finest first, without making them."""
    space = equations.space
    node_count_after(space.mesh, space.degree, refine)  # refuses a bad number
    for times in range(refine, 0, -1):
        nodes = node_count_after(space.mesh, space.degree, times)
        yield Size(
            equations.layout.size * nodes, space.dim, space.degree, (space.volume / nodes) ** (1 / space.dim)
        )


def _groups(mesh: Mesh, kinds: dict[str, str] | None = None) -> list[str]:
    corners, numbers, lines = mesh.facet_corners(), {name: n for n, name in mesh.aliases.items()}, []
    for name in kinds or mesh.listed_groups:
        chosen = mesh.groups[name]
        count = global_sum(mesh.comm, int(chosen.sum()))
        span = " to ".join(map(format_point, extent_of(mesh.comm, corners[chosen].reshape(-1, mesh.dim))))
        label = toml_key(name)
        label += f" ({kinds[name]})" if kinds else f" (number {numbers[name]})" if name in numbers else ""
        lines.append(
            f"  {label}: " + (f"{count:,} facets, from {span}" if count else "not on the flow's boundary")
        )
    return lines
