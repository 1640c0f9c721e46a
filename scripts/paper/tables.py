"""CSV and Markdown, with our numbers beside the paper's."""

from collections.abc import Iterable
from itertools import groupby
from pathlib import Path
from typing import Any

from markdown_table import markdown
from paper.cells import TABLE, Cell, Count, Record, all_cells, as_row
from pgradiv.output.csv_files import write_csv

_LEGEND = """\
Each entry is Picard steps (mean GMRES iterations): the paper's, then ours. A dash is no convergence within
100 steps. Where the counts on 1 and 2 ranks differ, both are given; † marks a cell with γ = 0.1
that ran on one number of ranks only. **Bold** is outside the tolerance: for γ = 0.1 that is 1 step and
3 iterations, and for γ = 0 it is 10%, where the paper needs under 400.
A count against the paper's dash is bold too.
"""


def matches(cell: Cell, count: Count) -> bool | None:
    """None where there is nothing to compare."""
    if count.picard is None or count.gmres is None or cell.gmres == 400:
        return None
    if cell.picard is None or cell.gmres is None:
        return count.status != "converged"
    steps, iterations = (1, 3) if cell.flow.gamma else (max(1, 0.1 * cell.picard), 0.1 * cell.gmres)
    is_near = abs(count.picard - cell.picard) <= steps and abs(count.gmres - cell.gmres) <= iterations
    return count.status == "converged" and is_near


def write_iterations(folder: Path, record: Record) -> None:
    cells = all_cells()
    rows = [
        as_row(cell, ranks, count) | {"matches": matches(cell, count)}
        for cell in cells
        for ranks, count in (record.of(cell) or {None: Count("not run")}).items()
    ]
    write_csv(folder / TABLE, rows)
    text = _LEGEND
    for (problem, reynolds), table in groupby(cells, lambda cell: (cell.flow.problem, cell.flow.Re)):
        lines = [
            [h, schur, *(_entry(cell, record.of(cell).values()) for cell in line)]
            for (h, schur), line in groupby(table, lambda cell: (cell.flow.h, cell.schur))
        ]
        header = ["h", "Schur", *(f"Q{degree}, γ = {gamma}" for degree in (1, 2) for gamma in (0.1, 0))]
        text += f"\n**{problem.capitalize()}, Re = {reynolds}**\n\n{markdown(header, lines)}"
    (folder / "iterations.md").write_text(text, encoding="utf-8")


def _entry(cell: Cell, counts: Iterable[Count]) -> str:
    ours = []
    for count in (count for count in counts if count.gmres is not None):
        text = f"{count.picard} ({count.gmres:.0f})" if count.status == "converged" else "–"
        ours.append(f"**{text}**" if matches(cell, count) is False else text)
    theirs = f"{cell.picard} ({cell.gmres})" if cell.picard else "–"
    mark = "†" * (len(ours) == 1 and cell.flow.gamma > 0)
    return f"{theirs} → {', '.join(dict.fromkeys(ours)) or 'not run'}{mark}"


def write_reattachment(folder: Path, rows: list[dict[str, Any]]) -> None:
    def points(row: dict[str, Any], source: str) -> str:
        return ", ".join(f"{row[key]:.2f}" for i in "123" if (key := f"{source}_r{i}") in row) or "–"

    write_csv(folder / "reattachment.csv", rows)
    header = ["Re", "elements", "γ", "the paper", "ours, by its stopping rule", "ours, converged"]
    lines = [
        [
            row["Re"],
            f"Q{row['degree']}",
            f"{row['gamma']:g}",
            *(points(row, s) for s in ("paper", "stopped", "converged")),
        ]
        for row in rows
    ]
    (folder / "reattachment.md").write_text(markdown(header, lines), encoding="utf-8")
