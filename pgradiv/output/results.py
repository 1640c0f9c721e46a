"""Writing a run's results and its checkpoints."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pgradiv import timing
from pgradiv.analysis.solution import Solution
from pgradiv.equations.system import Equations
from pgradiv.output import hdf5, tables, xdmf
from pgradiv.output.folder import CHECKPOINT, DESCRIPTION, SOLUTION, SUMMARY, Folder
from pgradiv.output.stored import state_datasets
from pgradiv.output.summary import summarize, to_json
from pgradiv.parallel import on_root
from pgradiv.settings import Settings
from pgradiv.studies.progress import Iterate, Step


@timing.phase("output")
def write_checkpoint(
    folder: Folder, final: Equations, settings: Settings, iterate: Iterate | None, steps: Sequence[Step]
) -> None:
    datasets = state_datasets(final, settings, iterate, steps, converged=False)
    with folder.writing() as staging:
        hdf5.write(folder.comm, staging / CHECKPOINT, datasets)


def write_results(
    folder: Folder, solution: Solution, plot: bool, options: Mapping[str, Any], history: Sequence[Step]
) -> dict[str, Any]:
    """Returns the summary. An unconverged run leaves a checkpoint too."""
    comm, space, equations, outcome = folder.comm, solution.space, solution.equations, solution.outcome
    fields = solution.fields
    with folder.writing(replaces_results=True) as staging:
        with timing.phase("output"):
            order = hdf5.NaturalOrder(space)
            iterate = Iterate(equations, outcome.state, outcome.flow.parameters.nu)
            state = state_datasets(equations, solution.settings, iterate, outcome.steps, outcome.converged)
            datasets = {
                "mesh/points": order.to_slice(np.pad(solution.coordinates, ((0, 0), (0, 3 - space.dim)))),
                "mesh/cells": xdmf.connectivity(space),
                **{f"fields/{name}": order.to_slice(values) for name, values in fields.items()},
            }
            description = xdmf.describe(
                space, SOLUTION, hdf5.write(comm, staging / SOLUTION, datasets | state), fields
            )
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
