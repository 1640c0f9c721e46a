"""Writing a run's results and its checkpoints."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pgradiv.output import csv_files as tables
from pgradiv.output import hdf5, xdmf
from pgradiv.output.digits import meshes_in, study_rows
from pgradiv.output.folder import (
    CHECKPOINT,
    DESCRIPTION,
    HISTORY,
    KEPT_MESH,
    SERIES,
    SNAPSHOTS,
    SOLUTION,
    SUMMARY,
    Folder,
)
from pgradiv.output.modes import write_modes
from pgradiv.output.report import write_report
from pgradiv.output.stored import past_datasets, state_datasets
from pgradiv.output.summary import summarize, to_json
from pgradiv.problem.problem import Problem
from pgradiv.results.solution import Solution
from pgradiv.runtime import timing
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import on_root
from pgradiv.solvers.progress import Iterate, Step


@timing.phase("output")
def write_checkpoint(folder: Folder, problem: Problem, state: Mapping[str, Array]) -> None:
    with folder.writing() as staging:
        hdf5.write(folder.comm, staging / CHECKPOINT, state)
        _keep_mesh(problem, staging)


def _keep_mesh(problem: Problem, staging: Path) -> None:
    content = problem.mesh.generated
    on_root(problem.mesh.comm, lambda: content and (staging / KEPT_MESH).write_bytes(content))


def _stored_state(solution: Solution, has_series: bool) -> dict[str, Array]:
    equations, outcome, settings = solution.equations, solution.outcome, solution.settings
    if solution.past is not None:
        past = replace(solution.past, snapshots=solution.past.snapshots * has_series)
        return past_datasets(equations, settings, past, outcome.converged)
    iterate = Iterate.of(equations, outcome.flow)
    return state_datasets(equations, settings, iterate, outcome.steps, outcome.converged)


def write_results(
    folder: Folder,
    solution: Solution,
    options: Mapping[str, Any],
    plot: bool,
    steps: Sequence[Step],
    has_series: bool,
    report: bool = False,
) -> dict[str, Any]:
    """Returns the summary. With `has_series`, a run in time has written its history and snapshots itself.
    A run that has not converged leaves a checkpoint too."""
    comm, outcome = folder.comm, solution.outcome
    fields = solution.reporter.with_solids(solution.fields, solution.solid_fields)
    state = _stored_state(solution, has_series)
    with folder.writing(replaces_results=True, keeps_series=has_series) as staging:
        with timing.phase("output"):
            drawing = xdmf.Drawing(solution.reporter.shown_spaces, list(solution.problem.zones))
            description = drawing.write(staging / SOLUTION, fields, state)
            if solution.spectrum is not None:
                write_modes(solution.equations, solution.spectrum, staging)
            if meshes := meshes_in(solution.results):
                on_root(comm, lambda: tables.write_csv(staging / "study.csv", study_rows(meshes)))
            if solution.history and not has_series:
                rows = [
                    dict(zip(solution.history, row))
                    for row in np.transpose([*solution.history.values()]).tolist()
                ]
                on_root(comm, lambda: tables.write_csv(staging / HISTORY, rows))
            _keep_mesh(solution.problem, staging)
            if not outcome.converged:
                hdf5.write(comm, staging / CHECKPOINT, state)
            tables.write_lines(solution, staging)
        if plot:
            from pgradiv.output.plots import write_plots  # Matplotlib is slow to load

            with timing.phase("plots"):
                write_plots(solution, steps, staging)
        summary = summarize(solution, options) | {"seconds": timing.report()}

        def finish() -> dict[str, Any]:
            (staging / DESCRIPTION).write_text(description, encoding="utf-8")
            if solution.write_more is not None:
                solution.write_more(staging)
            if report:
                write_report(solution.problem, summary, staging)
            summary["files"] = sorted(
                [*os.listdir(staging), SUMMARY, *[HISTORY, SERIES, SNAPSHOTS] * has_series]
            )
            (staging / SUMMARY).write_text(to_json(summary), encoding="utf-8")
            return summary

        return on_root(comm, finish)


def add_pictures(folder: Folder, solution: Solution, summary: dict[str, Any], report: bool) -> dict[str, Any]:
    """Draw a stored flow, and leave its other files as they are.

    Return the summary, which lists the new ones.
    """
    from pgradiv.output.plots import write_plots

    def finish(staging: Path) -> dict[str, Any]:
        if report:
            write_report(solution.problem, summary, staging, folder.path)
        summary["files"] = sorted({*summary["files"], *os.listdir(staging)})
        (staging / SUMMARY).write_text(to_json(summary), encoding="utf-8")
        return summary

    with folder.writing() as staging:
        write_plots(solution, solution.outcome.steps, staging)
        return on_root(folder.comm, lambda: finish(staging))
