"""Writing a run's results and its checkpoints."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pgradiv import timing
from pgradiv.analysis.solution import Solution, in_three_dimensions
from pgradiv.fem.space import Space
from pgradiv.output import hdf5, tables, xdmf
from pgradiv.output.folder import CHECKPOINT, DESCRIPTION, KEPT_MESH, SOLUTION, SUMMARY, Folder
from pgradiv.output.stored import state_datasets
from pgradiv.output.summary import summarize, to_json
from pgradiv.parallel import on_root
from pgradiv.problems.problem import Problem
from pgradiv.runtime import Array
from pgradiv.studies.progress import Iterate, Step


@timing.phase("output")
def write_checkpoint(folder: Folder, problem: Problem, state: Mapping[str, Array]) -> None:
    with folder.writing() as staging:
        hdf5.write(folder.comm, staging / CHECKPOINT, state)
        _keep_mesh(problem, staging)


def write_fields(space: Space, path: Path, fields: Mapping[str, Array], more: Mapping[str, Array]) -> str:
    """The mesh and these fields on it, with `more` datasets. Returns the XDMF text that describes them."""
    order = hdf5.NaturalOrder(space)
    datasets = {
        "mesh/points": order.to_slice(in_three_dimensions(space.coordinates[: space.owned_count])),
        "mesh/cells": xdmf.connectivity(space),
        **{f"fields/{name}": order.to_slice(values) for name, values in fields.items()},
    }
    return xdmf.describe(space, path.name, hdf5.write(space.comm, path, {**datasets, **more}), fields)


def _keep_mesh(problem: Problem, staging: Path) -> None:
    content = problem.mesh.generated
    on_root(problem.mesh.comm, lambda: content and (staging / KEPT_MESH).write_bytes(content))


def write_results(
    folder: Folder, solution: Solution, plot: bool, options: Mapping[str, Any], history: Sequence[Step]
) -> dict[str, Any]:
    """Returns the summary. An unconverged run leaves a checkpoint too."""
    comm, space, equations, outcome = folder.comm, solution.space, solution.equations, solution.outcome
    fields = solution.fields
    with folder.writing(replaces_results=True) as staging:
        with timing.phase("output"):
            iterate = Iterate(equations, outcome.state, outcome.flow.parameters.nu)
            state = state_datasets(equations, solution.settings, iterate, outcome.steps, outcome.converged)
            description = write_fields(space.unfolded, staging / SOLUTION, fields, state)
            _keep_mesh(solution.problem, staging)
            if not outcome.converged:
                hdf5.write(comm, staging / CHECKPOINT, state)
            tables.write_lines(solution, staging)
        if plot:
            from pgradiv.output.plots import write_plots  # Matplotlib is slow to load

            with timing.phase("plots"):
                write_plots(solution, history, staging)
        summary = summarize(solution, options) | {"seconds": timing.report()}

        def finish() -> dict[str, Any]:
            (staging / DESCRIPTION).write_text(description, encoding="utf-8")
            summary["files"] = sorted([*os.listdir(staging), SUMMARY])
            (staging / SUMMARY).write_text(to_json(summary), encoding="utf-8")
            return summary

        return on_root(comm, finish)
