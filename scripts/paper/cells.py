"""The cells of the iteration tables, and what has been measured for them."""

import csv
import json
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from paper.flows import Flow, Runner
from pgradiv.problem.catalogue import specify

TABLE = "iterations.csv"
TOO_SLOW = "over the time limit"
_START_SECONDS = 10


@dataclass(frozen=True)
class Cell:
    flow: Flow
    schur: str
    picard: int | None  # the paper's counts: None where it did not converge
    gmres: int | None

    @property
    def work(self) -> float:
        """About proportional to the time. A factorisation costs as much as 15 iterations."""
        flow, gmres = self.flow, self.gmres or 400
        unknowns = specify(flow.problem, flow.Re, flow.h, flow.degree).unknowns
        return unknowns * (self.picard or 100) * (15 + gmres * (1 + gmres / 200))


@dataclass(frozen=True)
class Count:
    status: str  # "converged", "not converged" or TOO_SLOW
    picard: int | None = None
    gmres: float | None = None


def all_cells() -> list[Cell]:
    lines = Path(__file__).with_name("published.csv").read_text().splitlines()[1:]
    return [_cell(row, "") for row in csv.DictReader(lines)]


def _cell(row: dict[str, str], prefix: str) -> Cell:
    flow = Flow(row["problem"], int(row["Re"]), row["h"], int(row["degree"]), float(row["gamma"]))
    return Cell(
        flow,
        row["schur"],
        *(int(row[prefix + key]) if row[prefix + key] else None for key in ("picard", "gmres")),
    )


def is_late(cell: Cell, time_limit: float, seconds: float, steps: int) -> bool:
    """Also when the steps so far show that the rest cannot be done in time."""
    share = min(1, (steps + 1) / (cell.picard or 100))
    allowance = 1.5 - share / 2  # the first steps can be the slowest
    return seconds > min(time_limit, _START_SECONDS + allowance * share * time_limit)


def speed_options(cell: Cell, ranks: int) -> str:
    """PETSc options for the same exact solves in less time, which only γ = 0 on one rank allows."""
    if cell.flow.gamma or ranks > 1:
        return ""
    # Without grad-div the velocity's components are uncoupled.
    options = ["-fieldsplit_u_pc_type fieldsplit", "-fieldsplit_u_pc_fieldsplit_type additive"]
    components = ["u_fieldsplit_0", "u_fieldsplit_1"]
    options += [f"-fieldsplit_{name}_pc_type lu" for name in components]
    # Each factor is applied hundreds of times, which PETSc's serial LU does faster than MUMPS.
    for name in components + (["p"] if cell.schur == "mass" else ["p_pcd_ap", "p_pcd_mass"]):
        factor = f"-fieldsplit_{name}_pc_factor"
        options += [f"{factor}_mat_solver_type petsc", f"{factor}_mat_ordering_type nd"]
    return " ".join([*options, "-ksp_gmres_modifiedgramschmidt"])


def measure(cell: Cell, runner: Runner, time_limit: float) -> Count:
    deadline = partial(is_late, cell, time_limit) if cell.flow.gamma == 0 else None
    options = f"--paper --schur {cell.schur} {speed_options(cell, runner.ranks)}"
    summary = runner.run(cell.flow, f"{cell.schur}-n{runner.ranks}", options, deadline)
    if summary is None:
        return Count(TOO_SLOW)
    counts = summary["linear_iterations"]
    return Count(
        "converged" if summary["converged"] else "not converged",
        len(counts),
        round(sum(counts) / len(counts), 1),
    )


class Record:
    """Counts by cell and number of ranks: those in the folder's table, and a file for each newer one.

    Several jobs may add to it at once.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "runs"
        self.counts: dict[tuple[Cell, int], Count] = {}
        rows = (
            list(csv.DictReader((folder / TABLE).read_text().splitlines()))
            if (folder / TABLE).exists()
            else []
        )
        for row in rows + [json.loads(path.read_text()) for path in self._folder.glob("*.json")]:
            if row["ranks"]:
                numbers = (int(row["picard"]), float(row["gmres"])) if row["picard"] else ()
                self.counts[_cell(row, "paper_"), int(row["ranks"])] = Count(row["status"], *numbers)

    def add(self, cell: Cell, ranks: int, count: Count) -> None:
        self.counts[cell, ranks] = count
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / f"{cell.flow}-{cell.schur}-n{ranks}.json"
        path.with_suffix(".part").write_text(json.dumps(as_row(cell, ranks, count)))
        os.replace(path.with_suffix(".part"), path)

    def of(self, cell: Cell) -> dict[int, Count]:
        return {
            ranks: count
            for (other, ranks), count in sorted(self.counts.items(), key=lambda item: item[0][1])
            if other == cell
        }


def as_row(cell: Cell, ranks: int | None, count: Count) -> dict[str, object]:
    return {
        **vars(cell.flow),
        "schur": cell.schur,
        "paper_picard": cell.picard,
        "paper_gmres": cell.gmres,
        "ranks": ranks,
        **vars(count),
    }
