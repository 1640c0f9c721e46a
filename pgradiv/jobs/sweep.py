"""A sweep over any values. Each run has a folder, and leaves its row of the table there.

So several jobs can work on one sweep at once, and each writes the table from the rows that exist.
"""

import hashlib
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pgradiv.cases.sweep_values import LABEL, Row
from pgradiv.jobs.initial import Initial
from pgradiv.jobs.job import Job
from pgradiv.jobs.loading import load
from pgradiv.jobs.neighbours import nearest, start_from
from pgradiv.jobs.run import run
from pgradiv.output.csv_files import file_name
from pgradiv.output.folder import KEPT_MESH
from pgradiv.output.sweep_table import ROW, Record, SweepTable, record_of
from pgradiv.results.solution import Solution
from pgradiv.runtime import signals, timing
from pgradiv.runtime.errors import InputError, Interrupted, SolverError, errors_in
from pgradiv.runtime.memory import release_memory
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import Comm
from pgradiv.setup.family import Family


def run_rows(
    family: Family,
    rows: Sequence[Row],
    job: Job,
    comm: Comm,
    initial: Initial = None,
    jobs: int = 1,
    part: tuple[int, int] = (1, 1),
) -> list[dict[str, Any]]:
    """Return the rows of the table for this part of the sweep."""
    if job.output is None:
        raise InputError("a sweep needs an output folder.")
    if not 1 <= part[0] <= part[1]:
        raise InputError(f"--part {part[0]}/{part[1]}: the parts count from 1 to their number.")
    if not 1 <= jobs <= comm.size:
        raise InputError(f"--jobs must be from 1 to the number of ranks, which is {comm.size}, not {jobs}.")
    table = checked_table(family, rows, job)
    mine = np.array_split(np.arange(len(rows)), part[1])[part[0] - 1]
    on_root(comm, partial(_require_free, table, mine, job, part[1] == 1))
    group = comm.rank * jobs // comm.size
    own_comm = comm.Split(group) if jobs > 1 else comm
    runner = _Runner(family.on(own_comm) if jobs > 1 else family, rows, table, job, own_comm, jobs > 1)
    with signals.caught():
        try:
            for index in np.array_split(mine, jobs)[group].tolist():
                runner.run(index, initial)
            is_stopped = False
        except Interrupted:
            is_stopped = True
        is_stopped = comm.allreduce(int(is_stopped))
        written = on_root(comm, partial(table.write, job.plot and not is_stopped))
        if is_stopped:
            raise Interrupted(f"Stopped. Add --resume to carry on with the sweep in {job.output}.")
    job.say(comm, table.verdict(written))
    return [written[index] for index in mine]


def checked_table(family: Family, rows: Sequence[Row], job: Job) -> SweepTable:
    """Refuse any bad row before the first solve."""
    listed, names = [], list[str]()
    for number, row in enumerate(rows, start=1):
        values = {key: value for key, value in row.items() if key != LABEL}
        with errors_in(f"run {number} of the sweep, with {_spelled(row, ' = ', ', ')}"):
            listed.append(family.checked(values))
        names.append(file_name(str(row.get(LABEL) or _spelled(values, "_", "-") or f"run{number}")))
    if len({name.lower() for name in names}) < len(names):
        name = next(name for name in names if [other.lower() for other in names].count(name.lower()) > 1)
        if rows.count(row := rows[names.index(name)]) > 1 or LABEL in row:
            raise InputError(f"the sweep has the run {name} twice. Keep one.")
        names = [f"{number}-{name}" for number, name in enumerate(names, start=1)]
    marks = [hashlib.sha256(repr([family.description(), row]).encode()).hexdigest()[:16] for row in listed]
    return SweepTable(job.output or Path(), names, listed, rows, marks)


def _spelled(row: Mapping[str, Any], equals: str, comma: str) -> str:
    def word(value: Any) -> str:
        if isinstance(value, str) and os.path.isabs(value):
            return Path(value).stem
        text = f"{value:.12g}" if isinstance(value, float) else str(value)
        return text if " " in equals else text.replace(" ", "").replace("/", "_").replace("+", "")

    return comma.join(f"{key}{equals}{word(value)}" for key, value in row.items())


def _require_free(table: SweepTable, mine: Sequence[int], job: Job, is_whole: bool) -> None:
    """Another part may have begun already, so a part minds only its own runs' folders."""
    for path in [table.folder] if is_whole else [table.folder / table.names[index] for index in mine]:
        if not (job.overwrite or job.resume) and path.is_dir() and any(path.iterdir()):
            raise InputError(
                f"the output folder {path} is not empty. Add --resume to carry on, --overwrite to replace "
                "its results, or choose another --output."
            )
    try:
        table.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to the output folder {table.folder}: {error.strerror}.") from None
    for index in () if job.resume else mine:
        (table.folder / table.names[index] / ROW).unlink(missing_ok=True)


class _Runner:
    def __init__(
        self, family: Family, rows: Sequence[Row], table: SweepTable, job: Job, comm: Comm, is_quiet: bool
    ) -> None:
        self._family, self._table, self._job, self._comm, self._is_quiet = family, table, job, comm, is_quiet
        self._rows = [{key: value for key, value in row.items() if key != LABEL} for row in rows]
        self._last: tuple[int, Solution] | None = None

    def run(self, index: int, initial: Initial) -> None:
        table, job, comm = self._table, self._job, self._comm
        path, title = (
            table.folder / table.names[index],
            f"Run {index + 1} of {len(self._rows)}, {table.names[index]}",
        )
        job.say(comm, f"{title}:" + " started." * self._is_quiet)
        own = replace(job, output=path, family=self._family, verbosity=job.verbosity * (not self._is_quiet))
        try:
            # The folder may hold the mark of an earlier failure.
            record = self._solved(index, replace(own, overwrite=job.overwrite or not job.resume), initial)
        except (InputError, SolverError) as error:
            record = {"row": {"converged": False, "status": f"failed: {error}"}}
        if self._is_quiet or record["row"]["status"] != "converged":
            job.say(comm, f"{title}: {record['row']['status']}")
        on_root(comm, partial(table.enter, index, record))
        own.say(comm, "")
        release_memory(comm)
        timing.restart()

    def _solved(self, index: int, job: Job, initial: Initial) -> Record:
        neighbour = self._neighbour(index)
        problem = self._family.fresh(self._rows[index], self._kept(index, job.resume), bool(job.derivatives))
        if neighbour is not None and problem.time is None:  # A run in time has its own start.
            initial = partial(start_from, neighbour)
        summary, solution = run(problem, job, initial)
        if summary["converged"] and solution is not None and problem.time is None:
            self._last = index, solution
        return record_of(summary, problem)

    def _neighbour(self, index: int) -> Solution | None:
        table = self._table
        records = on_root(self._comm, table.records)
        if (records[index] or {}).get("row", {}).get("converged"):
            return None
        done = [
            i
            for i, record in enumerate(records)
            if record and record["row"]["converged"] and record["is_steady"]
        ]
        done.sort(key=lambda other: self._last is not None and other == self._last[0])
        if (best := nearest(table.values, index, done)) is None:
            return None
        if self._last is not None and self._last[0] == best:
            return self._last[1]
        with suppress(InputError):
            return load(
                table.folder / table.names[best], self._family.fresh(self._rows[best], self._kept(best, True))
            )
        return None

    def _kept(self, index: int, is_wanted: bool) -> Path | None:
        """Return the mesh that a run has made of its geometry, unless it is to be replaced."""
        path = self._table.folder / self._table.names[index] / KEPT_MESH
        is_usable = is_wanted and not self._job.overwrite and on_root(self._comm, path.is_file)
        return path if is_usable else None
