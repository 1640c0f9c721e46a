"""What a run would solve, and what it would need."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from pgradiv.equations.system import Equations
from pgradiv.errors import errors_in, format_point, toml_key
from pgradiv.fem.space import node_count_after
from pgradiv.jobs.job import Job
from pgradiv.linear.plan import Size, check_resources, choose, sizes_of, with_light
from pgradiv.memory import available_bytes
from pgradiv.mesh.base import Mesh
from pgradiv.output.log import Log
from pgradiv.parallel import extent_of, global_sum
from pgradiv.problems.problem import Problem


def check_mesh(mesh: Mesh, job: Job) -> dict[str, Any]:
    """What its file holds, which is what a faulty case needs to be mended."""
    remarks, boundaries = mesh.traits.remarks, _boundaries(mesh, mesh.listed_groups)
    labels = {name: f" (number {number})" for number, name in mesh.aliases.items()}
    sections = {
        "The mesh's boundary groups:": _lines(boundaries, labels) or ["none"],
        "Its groups of cells:": remarks.regions,
        "It also holds, unused:": remarks.unused,
    }
    lines = ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
    job.say(mesh.comm, "\n".join([*lines, *(f"Warning: {warning}" for warning in remarks.warnings)]))
    return {"cells": mesh.cell_count, "bounds": mesh.bounds.tolist(), "boundaries": boundaries} | _remarks(
        mesh
    )


def check(problem: Problem, job: Job, refine: int = 0) -> dict[str, Any]:
    """It raises what the run would. `refine` counts further refinements, which are not made."""
    with errors_in(problem.origin.case_file):
        equations = Equations(problem).checked()
    mesh, comm, log = problem.mesh, equations.comm, Log(equations, job.verbosity)
    log.header()
    is_enclosed, boundaries = bool(equations.is_closed.all()), _boundaries(mesh, problem.conditions)
    log.note(
        f"The domain spans {' to '.join(map(format_point, mesh.bounds))}" + ", and is enclosed" * is_enclosed
    )
    for name, condition in problem.conditions.items():
        boundaries[name]["type"] = type(condition).__name__.lower()
    labels = {name: f" ({boundary['type']})" for name, boundary in boundaries.items()}
    log.note("\n  ".join(["Conditions:", *_lines(boundaries, labels)]))

    sizes = chain(_refined_sizes(equations.coupled, refine), sizes_of(equations.coupled))
    plan = choose(problem, sizes, job.settings, many_solves=problem.time is not None)
    plan = with_light(plan, equations.coupled)
    unknowns, needed = plan.meshes[0].unknowns, plan.expected_bytes / 1e6
    available = available_bytes(comm) / 1e6
    log.note(
        f"Linear solver: {plan.description}.\n{unknowns:,} unknowns{' after refining' * (refine > 0)}. "
        f"Expected memory: about {needed:,.0f} MB and 100 MB for each rank, of {available:,.0f} MB here."
    )
    check_resources(comm, plan)
    log.note("The input is valid.")
    return {
        **{
            "cells": mesh.cell_count,
            "bounds": mesh.bounds.tolist(),
            "boundaries": boundaries,
            **_remarks(mesh),
        },
        **{"enclosed": is_enclosed, "notes": list(problem.origin.notes), "Re": problem.reynolds},
        **{
            "unknowns": unknowns,
            "linear_solver": plan.description,
            "memory_mb": needed,
            "available_mb": available,
        },
    }


def _remarks(mesh: Mesh) -> dict[str, list[str]]:
    remarks = mesh.traits.remarks
    return {"regions": [*remarks.regions], "unused": [*remarks.unused], "warnings": [*remarks.warnings]}


def _refined_sizes(equations: Equations, refine: int) -> Iterator[Size]:
    """Of the refinements, finest first, without making them."""
    space = equations.space
    node_count_after(space.mesh, space.degree, refine)  # refuses a bad number
    for times in range(refine, 0, -1):
        nodes = node_count_after(space.mesh, space.degree, times)
        spacing = (space.volume / nodes) ** (1 / space.dim)
        yield Size(equations.layout.size * nodes, space.dim, space.degree, spacing)


def _boundaries(mesh: Mesh, names: Iterable[str]) -> dict[str, dict[str, Any]]:
    corners = mesh.facet_corners()
    return {
        name: {
            "facets": global_sum(mesh.comm, int(mesh.groups[name].sum())),
            "bounds": extent_of(mesh.comm, corners[mesh.groups[name]].reshape(-1, mesh.dim)).tolist(),
        }
        for name in names
    }


def _lines(boundaries: dict[str, dict[str, Any]], labels: dict[str, str]) -> list[str]:
    def described(boundary: dict[str, Any]) -> str:
        if not boundary["facets"]:
            return "not on the flow's boundary"
        return f"{boundary['facets']:,} facets, from {' to '.join(map(format_point, boundary['bounds']))}"

    return [f"{toml_key(name)}{labels.get(name, '')}: {described(b)}" for name, b in boundaries.items()]
