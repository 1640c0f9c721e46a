"""Several Reynolds numbers, each started from the last that converged."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pgradiv.jobs.initial import Initial
from pgradiv.jobs.job import Job
from pgradiv.jobs.run import run
from pgradiv.output import xdmf
from pgradiv.output.csv_files import sweep_row, write_csv
from pgradiv.output.folder import DESCRIPTION, Folder
from pgradiv.output.sweep_table import SERIES, TABLE
from pgradiv.problem.problem import Problem
from pgradiv.runtime import timing
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.memory import release_memory
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.settings import require_distinct


def run_sweep(
    problem_at: Callable[[float], Problem], values: list[float], job: Job, initial: Initial = None
) -> list[dict[str, Any]]:
    """Returns the summaries. A flow that does not converge is marked in the table, and not in the series."""
    require_distinct(values)
    if not values or job.output is None:
        raise InputError("a sweep needs Reynolds numbers, and an output folder.")
    problem, summaries, members = problem_at(values[0]), [], list[tuple[float, Path]]()
    comm = problem.mesh.comm
    with job.folder(comm) as folder:
        assert folder is not None
        for index, reynolds in enumerate(values):
            problem, path = problem_at(reynolds) if index else problem, job.output / f"Re{reynolds:.12g}"
            summaries.append(run(problem, replace(job, output=path), initial).summary)
            if summaries[-1]["converged"]:
                initial = path if problem.time is None else initial  # a run in time has its own start
                members.append((reynolds, path / DESCRIPTION))
            _write_index(
                folder, [*map(sweep_row, summaries)], members, reynolds == values[-1], not job.resume
            )
            job.say(comm, "")
            release_memory(comm)
            timing.restart()
    files = f"{job.output / TABLE} and {job.output / SERIES}"
    job.say(comm, f"{len(members)} of {len(values)} values converged. See {files}")
    return summaries


def _write_index(
    folder: Folder, rows: list[dict], members: list[tuple[float, Path]], is_last: bool, may_shrink: bool
) -> None:
    """A resumed sweep leaves the files alone while it passes over what they already list."""

    def write(staging: Path) -> None:
        write_csv(staging / TABLE, rows)
        (staging / SERIES).write_text(xdmf.series(members), encoding="utf-8")
        if not may_shrink and all((folder.path / name).is_file() for name in (TABLE, SERIES)):
            old, new = ((place / TABLE).read_bytes() for place in (folder.path, staging))
            if old == new or (old.startswith(new) and not is_last):
                (staging / TABLE).unlink()
                (staging / SERIES).unlink()

    with folder.writing() as staging:
        on_root(folder.comm, lambda: write(staging))
