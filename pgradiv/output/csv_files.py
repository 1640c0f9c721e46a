"""CSV files, and users' names as file names."""

import csv
import re
import zlib
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pgradiv.results.history import result_columns
from pgradiv.results.solution import Solution
from pgradiv.runtime.parallel import on_root


def file_name(name: str) -> str:
    """The name itself if it is plain. Otherwise what is plain in it, and a hash that keeps names apart."""
    plain = re.sub(r"[^A-Za-z0-9_.-]+", "_", name).strip(".")[:60]
    return plain if plain == name else f"{plain}-{zlib.crc32(name.encode()):08x}"


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Missing values and NaN are empty."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: value for key, value in row.items() if value == value} for row in rows)


def write_lines(solution: Solution, folder: Path) -> None:
    comm = solution.space.comm
    for name, line in solution.problem.report.lines.items():
        points = line.coordinates()
        velocity, pressure = solution.evaluate(points if comm.rank == 0 else [])
        distances = ((points - points[0]) ** 2).sum(axis=1) ** 0.5
        rows = [
            {"distance": s, **dict(zip("xyz", x)), **dict(zip("uvw", u)), "p": p}
            for s, x, u, p in zip(distances.tolist(), points.tolist(), velocity.tolist(), pressure.tolist())
        ]
        for scalar in solution.scalars:
            # A spreadsheet would take a name that starts with a sign for a formula.
            column = scalar if scalar[0].isalpha() else f"scalar_{scalar}"
            for row, value in zip(
                rows, solution.evaluate_scalar(scalar, points if comm.rank == 0 else []).tolist()
            ):
                row[column] = value
        on_root(comm, partial(write_csv, folder / f"line-{file_name(name)}.csv", rows))


def sweep_row(summary: Mapping[str, Any]) -> dict[str, Any]:
    row = {
        key: summary[key] for key in ("Re", "converged", "unknowns", "nonlinear_iterations", "kinetic_energy")
    }
    row["linear_iterations"] = sum(summary["linear_iterations"])
    leading = dict(zip(("growth_rate", "angular_frequency"), summary.get("eigenvalues", [()])[0]))
    leading |= {"frequency": summary["time"]["frequency"]} if "time" in summary else {}
    row |= _with_means(summary, "{}") | leading
    row |= _with_means(summary.get("errors", {"averages": summary.get("scatter", {})}), "{}_error")
    for name, slopes in summary.get("derivatives", {}).items():
        asked = {"quantities": slopes["quantities"]} if "quantities" in slopes else slopes
        row |= {f"d_{column}_by_{name}": slope for column, slope in result_columns(asked).items()}
    return row | {"seconds": summary["seconds"]["total"]}


def _with_means(nested: Mapping[str, Any], pattern: str) -> dict[str, float]:
    means = {f"mean_{column}": x for column, x in result_columns(nested.get("averages", {})).items()}
    own = result_columns(nested)
    return {pattern.format(column): x for column, x in (own | means | own).items()}
