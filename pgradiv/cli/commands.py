"""From the options to the library's jobs."""

import argparse
from dataclasses import replace
from pathlib import Path

from pgradiv.cases.family import CaseFamily
from pgradiv.cases.sweep_values import axis_of, grid_of
from pgradiv.cli.launch import Status
from pgradiv.cli.request import Request
from pgradiv.jobs.accuracy import run_to_accuracy
from pgradiv.jobs.check import check, check_mesh
from pgradiv.jobs.design import run_design
from pgradiv.jobs.reynolds_sweep import run_sweep
from pgradiv.jobs.run import run, run_to_onset
from pgradiv.jobs.sweep import checked_table, run_rows
from pgradiv.mesh import saved
from pgradiv.output.log import say
from pgradiv.runtime.errors import Interrupted
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import MPI


def dispatch(options: argparse.Namespace) -> Status:
    # Not the world itself, on which a failed rank waits for the others while they may be at work.
    comm = MPI.COMM_WORLD.Dup()
    if options.doctor:
        from pgradiv.cli.doctor import doctor

        doctor(comm)
        return Status.SUCCESS
    try:
        return Status.SUCCESS if _succeeds(Request(options, comm)) else Status.NOT_CONVERGED
    except Interrupted as stop:
        if stop.args:
            say(comm, str(stop))
        return Status.STOPPED


def _succeeds(request: Request) -> bool:
    options, job, values = request.options, request.job, request.reynolds_numbers
    if options.save_mesh is not None:
        _save_mesh(request, Path(options.save_mesh))
        if not request.solves and not options.check:
            return True
    initial = None if options.initial is None else Path(options.initial)
    rows = on_root(request.comm, lambda: grid_of([*map(axis_of, options.sweep)])) if options.sweep else []
    design = request.family.design() if options.optimize and isinstance(request.family, CaseFamily) else None
    if options.check:
        if rows:
            job.say(
                request.comm,
                f"The sweep's {len(checked_table(request.family, rows, job).names)} runs have valid keys.",
            )
        if options.case is not None and request.case.has_only_mesh:
            return bool(check_mesh(request.mesh, job, request.case.mesh_keys))
        if options.case is not None:
            check_mesh(request.mesh, job)
        return bool(check(request.problem(values[-1]), job, options.refine - request.refinements))
    if rows:
        table = run_rows(
            request.family, rows, job, request.comm, initial, options.jobs, options.part or (1, 1)
        )
        return all(row["converged"] for row in table)
    if design is not None:
        found = run_design(request.family, design, job, initial).summary["design"]
        return found["met"] and found["settled"]
    if options.accuracy:
        summary = run_to_accuracy(request.problem(values[0]), options.accuracy, job, initial).summary
        return summary["accuracy"]["reached"]
    if options.critical:
        low, high = options.critical
        return run_to_onset(request.problem, low, high, job).summary["converged"]
    if len(values) > 1:
        return all(summary["converged"] for summary in run_sweep(request.problem, options.Re, job, initial))
    problem = request.movable_problem() if job.derivatives else request.problem(values[0])
    summary = run(problem, replace(job, family=request.family) if job.derivatives else job, initial).summary
    if problem.time is None or problem.time.end is not None:
        return summary["converged"]
    return summary["converged"] and summary["time"]["repeats" if problem.time.period else "settled"]


def _save_mesh(request: Request, path: Path) -> None:
    options = request.options
    on_root(request.comm, lambda: saved.require_free(path, options.overwrite))
    mesh = request.mesh
    if mesh.source is not None and not request.case.has_only_mesh:  # Its `where` tests may shape it.
        mesh = request.problem(None).origin.made_mesh or mesh
    saved.write(mesh, path, options.overwrite)
    say(
        request.comm,
        f'Wrote {mesh.cell_count:,} cells to {path}. Use it with mesh = "{path.name}".'
        + " It is not refined, so give --refine to each run." * bool(options.refine),
    )
