"""A mesh study. Each mesh's results replace the last one's in the folder, so it can stop at any time."""

from pathlib import Path

from pgradiv.jobs.initial import Initial, guess_from
from pgradiv.jobs.job import Job
from pgradiv.jobs.loading import as_fine_as
from pgradiv.jobs.run import Result
from pgradiv.jobs.steadiness import add_steadiness
from pgradiv.jobs.watch import Watch
from pgradiv.output.digits import percent, study_table
from pgradiv.output.folder import SOLUTION
from pgradiv.output.stored import stored_in
from pgradiv.output.summary import stored_identity, stored_summary
from pgradiv.problem.identity import differences
from pgradiv.problem.problem import Problem
from pgradiv.results.accuracy import refine_until
from pgradiv.runtime.errors import InputError, Interrupted


def run_to_accuracy(problem: Problem, target: float, job: Job, initial: Initial = None) -> Result:
    if problem.time is not None:
        raise InputError("the accuracy is that of a steady flow, so leave out the time.")
    equations, path, rows, ours = job.equations_of(problem), job.output, [], problem.origin.identity
    with job.folder(equations.comm) as folder:
        watch = Watch(equations, job, folder)
        if summary := stored_summary(equations.comm, path if job.resume else None):
            changing = ("refine", "h", "gamma", *["mesh"] * bool(problem.origin.remesh))  # from mesh to mesh
            found = differences(stored_identity(summary, ours), ours, changing)
            stored = None if found else stored_in(equations.comm, path or Path(), SOLUTION)
            found = found or (stored.other_data(as_fine_as(summary, problem)) if stored else {})
            if found and not job.overwrite:
                raise InputError(
                    f"cannot resume {path}, which is of another problem: {', '.join(found)} differ."
                )
            study = summary.get("accuracy", {})
            is_reached = study.get("reached") and study["meshes"][-1]["error"] <= target
            if not found and is_reached and stored and watch.has_same_report(stored):
                watch.note(f"{path} holds this flow, to that accuracy: nothing to do.")
                return Result(watch.shown_again(summary))
            if not found:
                rows, initial = study.get("meshes", [])[:-1], path
                equations = job.equations_of(as_fine_as(summary, problem))
                watch.note(f"Resuming from the mesh with {equations.unknowns:,} unknowns.")
        guess = guess_from(initial, equations)
        watch.header()
        try:
            for solution in refine_until(equations, target, job.settings, watch, guess and guess.state, rows):
                study = solution.results["accuracy"]
                if study["ending"] is not None and solution.converged:
                    add_steadiness(solution, watch)
                if summary := watch.write(solution, job.plot and study["ending"] is not None):
                    error = percent(study["meshes"][-1]["error"] if solution.converged else None)
                    seconds = summary["seconds"]["total"]
                    watch.note(
                        f"  {summary['unknowns']:,} unknowns: the error is {error}, after {seconds:.1f} s."
                    )
        except Interrupted:
            watch.note(f"Stopped by a signal. {path} has the last mesh's results. Add --resume to carry on.")
            raise
    missed = f"Did not reach {percent(target)}, as {study['ending']}. The best result is kept."
    watch.note(f"Reached {percent(target)}." if study["reached"] else missed)
    if study["meshes"]:
        watch.note(study_table(study["meshes"], problem) + "\n")
    if summary:
        watch.results(summary, path)
    return Result(summary, solution)
