"""What an earlier run left in its folder: its solution, and the mesh that it made of a geometry."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from pgradiv.equations.system import Equations
from pgradiv.jobs.job import Job
from pgradiv.jobs.snapshots import complete_from_snapshots
from pgradiv.mesh.reading import Source
from pgradiv.output import migrations
from pgradiv.output.folder import CHECKPOINT, HISTORY, KEPT_MESH, SOLUTION
from pgradiv.output.series import read_history
from pgradiv.output.stored import StoredState, stored_in
from pgradiv.output.stored_report import as_record, stale_places, stored_report
from pgradiv.output.summary import stored_summary
from pgradiv.problem.identity import differences
from pgradiv.problem.problem import Problem
from pgradiv.results.averages import change_averaged_report, sampled_results
from pgradiv.results.history import with_changed_report
from pgradiv.results.readings import Readings
from pgradiv.results.solution import Solution
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import ROUNDING, Comm
from pgradiv.runtime.settings import Settings
from pgradiv.setup.variants import at_reynolds, refined, with_viscosity
from pgradiv.solvers.coarser import carried_up
from pgradiv.solvers.plan import plan_for
from pgradiv.studies.evolution import last_flow, steps_of
from pgradiv.studies.steady import Outcome

# The results that the state alone does not give.
_FROM_SUMMARY = ["warnings", "balances", "time", "errors", "error_notes", "meshes", "accuracy"]
_FROM_SUMMARY += [
    "eigenvalues",
    "stable",
    "stability",
    "critical",
    "steadiness",
    "derivatives",
    "derivatives_at",
    "design",
]


def load(folder: Path, problem: Problem) -> Solution:
    """The folder's latest state, which has not converged if its run was stopped."""
    comm = problem.mesh.comm
    stored = stored_in(comm, folder, CHECKPOINT, SOLUTION)
    if stored is None or stored.coarsenings is None:
        raise InputError(f"{folder} holds no solution. Give the output folder of an earlier run.")
    summary = stored_summary(comm, folder if stored.path.name == SOLUTION else None)
    problem = on_kept_mesh(problem, folder / KEPT_MESH)
    if (source := problem.origin.geometry) is not None:
        source = replace(source, kept=folder / KEPT_MESH)
        if on_root(problem.mesh.comm, lambda: (folder / KEPT_MESH).is_file() and source.is_outdated()):
            Job().warn(problem.mesh.comm, source.outdated)
    if "critical" in summary:
        problem = at_reynolds(problem, summary["Re"])
    if "accuracy" in summary:
        problem = as_fine_as(summary, problem)
    excused = ("paper", *migrations.excused_keys(stored, problem, only_reading=True))
    if found := differences(stored.identity, problem.origin.identity, excused) or stored.other_data(problem):
        raise InputError(f"{folder} holds another problem: {'; '.join(found.values())}.")
    equations = Equations(replace(problem, gamma=stored.identity["gamma"]))
    there = stored_report(stored.record, summary, problem)
    solution = _steady(stored, equations) if problem.time is None else _in_time(stored, equations, there)
    stale = (
        ()
        if there == as_record(problem) or problem.origin.is_built_in
        else ("errors", "error_notes", "meshes", "derivatives", "derivatives_at")
    )
    solution.more_results |= {
        key: summary[key] for key in _FROM_SUMMARY if key in summary and key not in stale
    }
    for warning in complete_from_snapshots(solution, folder):
        if warning not in solution.results["warnings"]:
            solution.more_results["warnings"] = [*solution.results["warnings"], warning]
    return solution


def _steady(stored: StoredState, equations: Equations) -> Solution:
    iterate, state = stored.read_iterate(equations), equations.rest()
    assert iterate is not None
    target = equations if iterate.equations is equations else equations.coupled
    state[:, target.layout.places_in(equations.layout)] = carried_up(iterate.state, iterate.equations, target)
    flow = replace(iterate.as_flow(), state=state)
    return Solution(
        equations, Outcome(flow, stored.converged, stored.steps, plan_for(equations, Settings())), Settings()
    )


def _in_time(stored: StoredState, equations: Equations, report: dict[str, Any]) -> Solution:
    past, plan = stored.read_past(equations), plan_for(equations, Settings())
    outcome = Outcome(last_flow(equations, past), stored.converged, steps_of(equations, past), plan)
    solution = Solution(equations, outcome, Settings())
    history = on_root(equations.comm, lambda: read_history(stored.path.parent / HISTORY, past.step_count))
    if past.step_count:
        readings, stale = Readings(solution.reporter, outcome.flow), stale_places(report, equations.problem)
        change_averaged_report(past, sampled_results(readings), stale)
        if report != as_record(equations.problem):
            history = with_changed_report(history, readings.results, stale)
    solution.add_past(past, history)
    return solution


def as_fine_as(summary: dict[str, Any], problem: Problem) -> Problem:
    """On the mesh that a mesh study had reached, and with that study's viscosity."""
    while problem.mesh.cell_count < summary["cells"]:
        problem = refined(problem)
    is_same_flow = problem.origin.remesh is not None and abs(problem.reynolds / summary["Re"] - 1) < ROUNDING
    return with_viscosity(problem, summary["nu"], summary["Re"]) if is_same_flow else problem


def kept_mesh(geometry: Source | None, job: Job, comm: Comm) -> Path | None:
    """The mesh that a resumed run takes, in place of meshing its geometry again."""
    if geometry is None or not geometry.is_geometry or not job.resume or (folder := job.output) is None:
        return None
    places = (KEPT_MESH, f"Re*/{KEPT_MESH}")
    kept = on_root(
        comm, lambda: next((path for place in places for path in sorted(folder.glob(place))), None)
    )
    if on_root(comm, replace(geometry, kept=kept).is_outdated):
        if job.overwrite:
            return None
        advice = "Add --overwrite to mesh it again."
        job.warn(comm, f"{geometry.path} has changed, but --resume goes on with {kept}. {advice}")
    return kept


def on_kept_mesh(problem: Problem, kept: Path | None) -> Problem:
    """The problem itself, unless its geometry was meshed differently there."""
    mesh, remesh = problem.mesh, problem.origin.remesh
    if kept is None or remesh is None:
        return problem
    is_other = on_root(mesh.comm, lambda: kept.is_file() and kept.read_bytes() != mesh.generated)
    return remesh(kept=kept, refine=problem.origin.identity["refine"]) if is_other else problem
