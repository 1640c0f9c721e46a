"""`--accuracy`: each mesh's results replace the last one's in the folder, so a run can stop at any time."""

from pathlib import Path
from typing import Any

from pgradiv.analysis.accuracy import refine_until
from pgradiv.cli.initial import read_guess
from pgradiv.cli.request import Request
from pgradiv.cli.watch import Watch
from pgradiv.definition.variants import refined
from pgradiv.equations.system import Equations
from pgradiv.errors import InputError, Interrupted
from pgradiv.output.digits import percent, study_table
from pgradiv.output.folder import SUMMARY, Folder
from pgradiv.output.results import write_results
from pgradiv.output.stored import is_same_value, state_datasets
from pgradiv.output.summary import read_summary
from pgradiv.studies.progress import Iterate

_CHANGING = ("mesh", "refine", "h", "gamma")  # from one mesh to the next


def run_study(request: Request, initial: Path | None) -> bool:
    """Whether the accuracy was reached."""
    options, path, rows = request.options, request.output, []
    equations = request.equations(request.reynolds_numbers[0])
    with Folder(request.comm, path, options.overwrite or options.resume) as folder:
        watch = Watch(folder, equations, options)
        if options.resume and folder.holds(SUMMARY):
            summary = read_summary(request.comm, path / SUMMARY)
            if _is_of(summary, equations, options.overwrite, path):
                study = summary.get("accuracy", {})
                if study.get("reached") and study["meshes"][-1]["error"] <= options.accuracy:
                    watch.note(f"{path} holds this flow, to that accuracy: nothing to do.")
                    return True
                rows, initial, equations = study.get("meshes", [])[:-1], path, _as_fine_as(summary, equations)
                watch.note(f"Resuming from the mesh with {equations.unknowns:,} unknowns.")
        guess = None if initial is None else read_guess(request, equations, initial)
        watch.header()
        try:
            for solution in refine_until(equations, options.accuracy, options.settings, watch, guess, rows):
                outcome, study = solution.outcome, solution.results["accuracy"]
                iterate = Iterate(solution.equations, outcome.state, outcome.flow.parameters.nu)
                state = state_datasets(
                    solution.equations, options.settings, iterate, outcome.steps, outcome.converged
                )
                plot = options.plot and study["ending"] is not None
                summary = write_results(folder, solution, state, plot, request.recorded, outcome.steps)
                error = percent(study["meshes"][-1]["error"]) if outcome.converged else "unknown"
                watch.note(
                    f"  {summary['unknowns']:,} unknowns: the error is {error}, "
                    f"after {summary['seconds']['total']:.1f} s."
                )
                del solution, iterate, state, outcome
        except Interrupted:
            watch.note(f"Stopped by a signal. {path} has the last mesh's results. Add --resume to carry on.")
            raise
    target = percent(options.accuracy)
    watch.note(
        f"Reached {target}."
        if study["reached"]
        else f"Did not reach {target}, as {study['ending']}. The best result is kept."
    )
    if study["meshes"]:
        watch.note(study_table(study["meshes"]) + "\n")
    watch.results(summary)
    watch.files(summary, path)
    return study["reached"]


def _is_of(summary: dict[str, Any], equations: Equations, may_differ: bool, path: Path) -> bool:
    there, here = summary["options"], equations.problem.origin.identity
    ignored = _CHANGING[equations.problem.origin.remesh is None :]
    differing = [
        key for key, value in here.items() if key not in ignored and not is_same_value(there.get(key), value)
    ]
    if differing and not may_differ:
        raise InputError(f"cannot resume {path}, which is of another problem: {', '.join(differing)} differ.")
    return not differing


def _as_fine_as(summary: dict[str, Any], equations: Equations) -> Equations:
    problem = equations.problem
    while problem.mesh.cell_count < summary["cells"]:
        problem = refined(problem)
    return Equations(problem)
