"""`--check`: what a run would solve, and what it would need."""

from pathlib import Path

from pgradiv.cli.request import Request
from pgradiv.errors import errors_in, format_point
from pgradiv.memory import available_bytes, expected_bytes
from pgradiv.mesh.base import Mesh
from pgradiv.output.log import Log
from pgradiv.parallel import extent_of, global_sum
from pgradiv.problems.case import Case
from pgradiv.problems.custom import at_reynolds, unknowns_after
from pgradiv.solvers.equations import Equations
from pgradiv.solvers.plan import check_back_ends, decided


def check(request: Request) -> None:
    options, comm, log = request.options, request.comm, Log(request.comm)
    reynolds = request.reynolds_numbers[-1]
    check_back_ends(options.settings)
    if options.case is None:
        request.validate()
        equations = request.equations(reynolds)
    else:
        case = Case(Path(options.case), comm)
        # First, because they are what a faulty case needs to be mended.
        log.note("\n".join(["The mesh's boundary groups:", *(_groups(case.mesh) or ["  none"])]))
        problem = case.problem(options.degree, 0, options.gamma)
        with errors_in(options.case):
            equations = Equations(problem if reynolds is None else at_reynolds(problem, reynolds))
    problem, mesh = equations.problem, equations.space.mesh
    log.header(equations)
    log.note(
        f"The domain spans {' to '.join(map(format_point, mesh.bounds))}"
        + ", and is enclosed" * problem.is_enclosed
    )
    kinds = {name: type(condition).__name__.lower() for name, condition in problem.conditions.items()}
    log.note("\n".join(["Conditions:", *_groups(mesh, kinds)]))

    unknowns, available = unknowns_after(mesh, problem.degree, options.refine), available_bytes(comm)
    size = (unknowns, mesh.dim, problem.degree)
    needed = expected_bytes(decided(options.settings, *size, available), *size)
    refined = f" after {options.refine} refinement(s)" * (options.refine > 0)
    log.note(
        f"{unknowns:,} unknowns{refined}. Expected memory: "
        f"about {needed / 1e6:,.0f} MB and 100 MB for each rank, "
        f"of {available / 1e6:,.0f} MB here.\nThe input is valid."
    )


def _groups(mesh: Mesh, kinds: dict[str, str] | None = None) -> list[str]:
    corners, numbers, lines = mesh.facet_corners(), {name: n for n, name in mesh.aliases.items()}, []
    for name in kinds or mesh.groups:
        chosen = mesh.groups[name]
        count = global_sum(mesh.comm, int(chosen.sum()))
        span = " to ".join(map(format_point, extent_of(mesh.comm, corners[chosen].reshape(-1, mesh.dim))))
        label = (
            f"{name} ({kinds[name]})"
            if kinds
            else f"{name} (number {numbers[name]})"
            if name in numbers
            else name
        )
        lines.append(
            f"  {label}: " + (f"{count:,} facets, from {span}" if count else "not on the flow's boundary")
        )
    return lines
