"""What a run would solve, and what it would need."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.space import node_count_after
from pgradiv.jobs.job import Job
from pgradiv.mesh.base import Groups, Mesh
from pgradiv.mesh.remarks import part_warnings
from pgradiv.output.folder import BOUNDARIES, REGIONS, Folder
from pgradiv.output.log import Log
from pgradiv.output.starter import boundary_lines, starter_case
from pgradiv.problem.problem import Problem
from pgradiv.problem.units import Units
from pgradiv.results.survey import survey, unnamed_patches
from pgradiv.runtime.errors import errors_in, format_point
from pgradiv.runtime.memory import available_bytes
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc_options import given, tuning
from pgradiv.solvers.multigrid import level_count
from pgradiv.solvers.plan import (
    Plan,
    Size,
    check_resources,
    choose,
    fallbacks,
    sizes_of,
    with_kernels,
    with_light,
)
from pgradiv.solvers.presets import options_for
from pgradiv.studies.step_control import require_feasible_steps


def check_mesh(mesh: Mesh, job: Job, keys: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """What its file holds, which is what a faulty case needs to be mended.

    With the `keys` of a case that has only a mesh, it also prints a case to start from.
    """
    remarks, patches = mesh.traits.remarks, unnamed_patches(mesh)
    boundaries, unnamed = survey(mesh, mesh.listed_groups), survey(mesh, patches)
    labels = {name: f" (number {n})" for n, name in mesh.aliases.items() if name != f"face{n}"}
    sections = {
        "The mesh's boundary groups:": boundary_lines(boundaries, labels) or ["none"],
        "Its patches between sharp edges, which `near` can pick:": boundary_lines(unnamed, {}),
        "Its groups of cells:": remarks.regions,
        "It also holds, unused:": remarks.unused,
    }
    lines = ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
    warnings = [*remarks.warnings, *part_warnings(mesh, remarks.openings)]
    shown = remarks.warnings if keys is None else warnings  # A whole case says itself where its openings are.
    job.say(mesh.comm, "\n".join([*lines, *(f"Warning: {warning}" for warning in shown)]))
    telling = {name: boundary for name, boundary in boundaries.items() if not patches or len(boundaries) > 1}
    case = starter_case(keys or {}, telling | unnamed, unnamed, remarks.openings, remarks.kinds)
    if keys is not None:
        job.say(
            mesh.comm,
            "\n".join([*remarks.notes, f"{mesh.cell_count:,} cells. A case to start from:\n", case]),
        )
    if job.plot:
        _draw(mesh, mesh.listed_groups | patches, remarks.openings, job, None)
    found = {"boundaries": boundaries, "patches": unnamed, "case": case, "warnings": warnings}
    return {
        "cells": mesh.cell_count,
        "bounds": mesh.bounds.tolist(),
        **_remarks(mesh),
        **found,
        "notes": [*remarks.notes],
    }


def check(problem: Problem, job: Job, refine: int = 0) -> dict[str, Any]:
    """It raises what the run would. `refine` counts further refinements, which are not made."""
    with errors_in(problem.origin.case_file):
        require_feasible_steps(problem)
        job.require_sound(problem)
        equations = Equations(problem).checked()
    mesh, comm, log = problem.mesh, equations.comm, Log(equations, job.verbosity)
    log.header()
    groups = {name: mesh.groups[name] for name in problem.conditions}
    is_enclosed, boundaries = bool(equations.is_closed.all()), survey(mesh, groups)
    log.note(
        f"The domain spans {' to '.join(map(format_point, mesh.bounds))}" + ", and is enclosed" * is_enclosed
    )
    for name, condition in problem.conditions.items():
        boundaries[name]["type"] = type(condition).__name__.lower()
    for solid in problem.meshes[1:]:
        faces = survey(solid, {name: solid.groups[name] for name in problem.derived.solid_faces})
        boundaries |= {name: face | {"type": "solid"} for name, face in faces.items()}
    labels = {name: f" ({boundary['type']})" for name, boundary in boundaries.items()}
    log.note("\n  ".join(["Conditions:", *boundary_lines(boundaries, labels)]))
    if job.plot:
        _draw(mesh, groups, [], job, problem)

    sizes = chain(_refined_sizes(equations.coupled, refine), sizes_of(equations.coupled))
    plan = choose(problem, sizes, job.settings, many_solves=problem.time is not None)
    plan = (with_kernels if problem.time is None else with_light)(plan, equations.coupled)
    unknowns, needed = plan.meshes[0].unknowns, plan.expected_bytes / 1e6
    available = available_bytes(comm) / 1e6
    log.note(
        f"Linear solver: {plan.description}.\n{unknowns:,} unknowns{' after refining' * (refine > 0)}. "
        f"Expected memory: about {needed:,.0f} MB and 100 MB for each rank, of {available:,.0f} MB here."
    )
    check_resources(comm, plan)
    log.note(_solver_options(plan, equations.coupled))
    log.note("The input is valid.")
    return {
        **{
            "cells": mesh.cell_count,
            "bounds": mesh.bounds.tolist(),
            "boundaries": boundaries,
            **_remarks(mesh),
        },
        "warnings": [*problem.origin.warnings, *mesh.traits.remarks.warnings],
        **{"enclosed": is_enclosed, "notes": list(problem.origin.notes), "Re": problem.reynolds},
        **{
            "unknowns": unknowns,
            "linear_solver": plan.description,
            "memory_mb": needed,
            "available_mb": available,
        },
    }


def _solver_options(plan: Plan, equations: Equations) -> str:
    """List the plan's preset as it would run, with the user's values, and then its fallbacks."""
    flow = Flow(equations.rest(), equations.parameters)
    if equations.problem.time is not None:
        flow = Flow(flow.state, replace(flow.parameters, mass_shift=1.0), anchor=flow.state)
    ours = options_for(plan, equations, flow)
    options = (
        ours
        | {name: given(name) for name in tuning("ksp_", "pc_", "mg_", "fieldsplit_", "mat_")}
        | level_count(ours)
    )
    lines = ["The solver's PETSc options:", *(f"  -{name} {value}" for name, value in options.items())]
    return "\n".join(
        lines
        + [
            f"If it stalls, in double precision: {safer.description}."
            for safer in fallbacks(plan, equations.comm)
        ]
    )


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


def _draw(mesh: Mesh, groups: Groups, first: Sequence[str], job: Job, problem: Problem | None) -> None:
    """Draw the boundaries and any regions, beside whatever the folder holds."""
    from pgradiv.output.boundary_plot import write_boundary_plot  # Matplotlib is slow to load
    from pgradiv.output.region_plots import regions_figure

    assert job.output is not None
    with Folder(mesh.comm, job.output, may_be_taken=True) as folder, folder.writing() as staging:
        write_boundary_plot(mesh, groups, first, problem.units if problem else Units(), staging / BOUNDARIES)
        if problem is not None and (has_regions := bool(problem.quantities.regions)):
            figure = regions_figure(problem)
            on_root(mesh.comm, lambda: figure().savefig(staging / REGIONS, dpi=130))
    job.say(
        mesh.comm,
        f"Wrote {job.output / BOUNDARIES}" + f" and {REGIONS}" * (problem is not None and has_regions),
    )
