"""A sweep's table and its series for ParaView, from the row that each run leaves in its folder. Serial."""

import fcntl
import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from pgradiv.output import xdmf
from pgradiv.output.csv_files import sweep_row, write_csv
from pgradiv.output.folder import DESCRIPTION
from pgradiv.problem.problem import Problem
from pgradiv.problem.units import NUMBER_AND_UNIT
from pgradiv.results.kinds import largest_by_measure, results_in
from pgradiv.runtime.errors import SolverError

TABLE, SERIES, PICTURE, ROW = "sweep.csv", "sweep.xdmf", "sweep.png", "row.json"
_NOTABLE = 0.02  # of the largest number of its kind
Record = dict[str, Any]


def record_of(summary: Mapping[str, Any], problem: Problem) -> Record:
    """Return a run's row, and the columns that are worth a picture, each with its title and its unit."""
    time = summary.get("time", {})
    is_settled = problem.time is None or problem.time.end or time.get("repeats", time.get("settled"))
    status = (
        "did not converge" if not summary["converged"] else "converged" if is_settled else "did not settle"
    )
    row = {"converged": status == "converged", "status": status, "warnings": " | ".join(summary["warnings"])}
    prefix, results = ("mean_", summary["averages"]) if "averages" in summary else ("", summary)
    numbers = [result for result in results_in(results) if result.column and result.value == result.value]
    largest = largest_by_measure(numbers)
    shown = [r for r in numbers if r.place[0] == "quantities"] or [
        r for r in numbers if r.kind.is_judged and abs(r.value) > _NOTABLE * largest[r.measure]
    ]
    units = [problem.units.of(*result.measure) for result in shown]
    drawn = {prefix + r.column: (u.titled(r.label), u.scale, u(0.0)) for r, u in zip(shown, units)}
    asked = dict.fromkeys(summary.get("quantities", ()))
    return {"row": asked | sweep_row(summary) | row, "drawn": drawn, "is_steady": problem.time is None}


@dataclass
class SweepTable:
    folder: Path
    names: list[str]  # of the runs' folders
    values: list[dict[str, Any]]  # in SI
    given: Sequence[Mapping[str, Any]]  # the same, as the user wrote them
    marks: list[str]  # which tell a run's row from that of an earlier sweep with other input

    def enter(self, index: int, record: Record) -> None:
        with suppress(FileExistsError):
            (self.folder / self.names[index]).mkdir()
        text = json.dumps(record | {"mark": self.marks[index]})
        _replace(self.folder / self.names[index] / ROW, lambda path: path.write_text(text, encoding="utf-8"))
        self.write(False)

    def records(self) -> list[Record | None]:
        found: list[Record | None] = [None] * len(self.names)
        for index, name in enumerate(self.names):
            with suppress(OSError, ValueError, KeyError):
                record = json.loads((self.folder / name / ROW).read_text(encoding="utf-8"))
                found[index] = record if record["mark"] == self.marks[index] else None
        return found

    def write(self, plot: bool) -> list[dict[str, Any]]:
        """Return the table's rows. The lock keeps a slower job from writing an older table over this one."""
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            with suppress(OSError):  # a file system without locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            records = self.records()
            rows = [self._row(index, record) for index, record in enumerate(records)]
            _replace(self.folder / TABLE, lambda path: write_csv(path, rows))
            with suppress(OSError, SyntaxError):  # Another job may be replacing one of its members.
                series = xdmf.series(self._members(rows))
                _replace(self.folder / SERIES, lambda path: path.write_text(series, encoding="utf-8"))
            drawn = {key: own for record in records for key, own in (record or {}).get("drawn", {}).items()}
            if plot and drawn:
                from pgradiv.output.study_plots import sweep_figure  # Matplotlib is slow to load

                figure = sweep_figure(*self._in_given_units(rows), drawn)
                _replace(self.folder / PICTURE, lambda path: figure.savefig(path, format="png", dpi=120))
            return rows
        finally:
            os.close(descriptor)

    @property
    def varied(self) -> list[str]:
        keys = dict.fromkeys(key for values in self.values for key in values)
        return [key for key in keys if any(own.get(key) != self.values[0].get(key) for own in self.values)]

    def verdict(self, rows: list[dict[str, Any]]) -> str:
        lines = [
            f"  {row['name']}: {row['status']}"
            for row in rows
            if row["status"] not in ("converged", "waiting")
        ]
        done, waiting, warned = (
            sum(map(test, rows))
            for test in (
                lambda r: r["converged"],
                lambda r: r["status"] == "waiting",
                lambda r: bool(r.get("warnings")),
            )
        )
        more = f", {warned} with warnings" * bool(warned) + f", and {waiting} wait for other parts" * bool(
            waiting
        )
        files = f"{self.folder / TABLE} and {self.folder / SERIES}"
        return "\n".join([f"{done} of {len(rows)} runs converged{more}. See {files}", *lines])

    def _row(self, index: int, record: Record | None) -> dict[str, Any]:
        found = {"converged": False, "status": "waiting"} if record is None else record["row"]
        keys = {key: self.values[index].get(key) for values in self.values for key in values}
        start = {
            "name": self.names[index],
            **keys,
            "converged": found["converged"],
            "status": found["status"],
        }
        return start | {key: value for key, value in found.items() if key not in start}

    def _in_given_units(self, rows: list[dict[str, Any]]) -> tuple[list[dict[str, Any]], list[str]]:
        """Return the rows and the varied columns. A key with the same unit in all runs gets a new column."""
        titles = []
        for key in self.varied:
            texts = (str(own.get(key)).replace("[", "").replace("]", "") for own in self.given)
            found = [match for text in texts if (match := NUMBER_AND_UNIT.match(text.replace("−", "-")))]
            has_unit = len(found) == len(rows) and len({match[2] for match in found}) == 1
            titles.append(f"{key} ({found[0][2]})" if has_unit else key)
            if has_unit:
                rows = [row | {titles[-1]: float(match[1])} for row, match in zip(rows, found)]
        return rows, titles

    def _members(self, rows: list[dict[str, Any]]) -> list[tuple[float, Path]]:
        """The series' time is the one number that varies, or else the number of the run."""
        moments: list[Any] = [row[self.varied[0]] for row in rows] if len(self.varied) == 1 else [None]
        moments = moments if all(isinstance(x, Real) for x in moments) else [*range(1, len(rows) + 1)]
        return [
            (float(x), self.folder / row["name"] / DESCRIPTION)
            for x, row in zip(moments, rows)
            if row["converged"]
        ]


def _replace(path: Path, write: Callable[[Path], object]) -> None:
    temporary = path.with_name(f".{path.name}-{os.uname().nodename}-{os.getpid()}")
    try:
        write(temporary)
        os.replace(temporary, path)
    except OSError as error:
        temporary.unlink(missing_ok=True)
        raise SolverError(f"cannot write {path}: {error.strerror}.") from None
