"""Numbers with as many digits as their error bars support, and the tables of them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pgradiv.problem.problem import Problem

_MAX_COLUMNS = 6
_LEAST_BAR = 1e-12  # of a number. Less is rounding, whose digits say nothing.


def with_bar(value: float, bar: float | None, unit: str = "") -> str:
    return (
        f"{value:.3g} {unit}".strip() + " (no bar)"
        if bar is None
        else f"{_rounded(value, bar)} {unit}".strip()
    )


def _rounded(value: float, bar: float) -> str:
    """Round to the bar's first digit, or its second if the first is 1 or 2. The bar is rounded up."""
    if bar == 0:
        return f"{value:.10g} ± 0"
    bar = max(bar, _LEAST_BAR * abs(value))
    place = math.floor(math.log10(bar / 3))
    value, bar = round(value, -place) + 0.0, math.ceil(bar / 10.0**place) * 10.0**place
    if -7 < place <= 0:
        return f"{value:.{-place}f} ± {bar:.{-place}f}"
    digits = max(math.floor(math.log10(abs(value))) - place, 0) if value else 0
    return f"{value:.{digits}e} ± {bar:.2g}" if value else f"0 ± {bar:.2g}"


def meshes_in(results: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the rows of a mesh study, or those of the meshes that an estimate has compared."""
    return results.get("accuracy", {}).get("meshes") or results.get("meshes", [])


def notable(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """List the numbers of a mesh study that differ from 0."""
    last = next((row for row in rows if row.get("mesh") == "reported"), rows[-1])
    return [name for name, value in last["values"].items() if abs(value) > 2 * (last["errors"][name] or 0)]


def study_cells(rows: Sequence[Mapping[str, Any]], problem: Problem) -> list[list[str]]:
    """Return a header and a row for each mesh, with the numbers that are not 0."""
    names, measures = notable(rows)[:_MAX_COLUMNS], rows[-1].get("measures", {})
    units = {name: problem.units.of(*measures.get(name, [""])) for name in names}
    is_study, length = "error" in rows[-1], problem.units.of("length")
    table = [["error" if is_study else "mesh", "cells", "unknowns", length.titled("cell size")]]
    table[0] += [units[name].titled(name) for name in names]
    for row in rows:
        size = f"{length(row['cell_size']):.3g}" if "cell_size" in row else ""
        line = [
            percent(row["error"]) if is_study else row["mesh"],
            f"{row['cells']:,}",
            f"{row['unknowns']:,}",
            size,
        ]
        for name, unit in units.items():
            value, bar, change = (
                row["values"].get(name),
                row["errors"].get(name),
                _change(row, rows[-1], name),
            )
            text = (
                ""
                if value is None
                else f"{unit(value):.5g}"
                if bar is None
                else with_bar(unit(value), bar * unit.scale)
            )
            line.append(text + (f" ({100 * change:+.2g}%)" if change else ""))
        table.append(line)
    return table


def _change(row: Mapping[str, Any], last: Mapping[str, Any], name: str) -> float | None:
    """Return the relative difference from the finest mesh."""
    return (
        row["values"][name] / last["values"][name] - 1
        if name in row["values"] and last["values"].get(name)
        else None
    )


def study_table(rows: Sequence[Mapping[str, Any]], problem: Problem) -> str:
    table = study_cells(rows, problem)
    widths = [max(map(len, column)) for column in zip(*table)]
    return "\n".join(
        "  " + "  ".join(text.rjust(width) for text, width in zip(line, widths)) for line in table
    )


def percent(share: float | None) -> str:
    return "unknown" if share is None else f"{float(f'{100 * share:.2g}'):g}%"


def study_rows(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Flatten them for a CSV file."""
    return [
        {key: row[key] for key in ("cells", "unknowns", "error") if key in row}
        | {
            key: x
            for name, value in row["values"].items()
            for key, x in ((name, value), (f"{name}, error", row["errors"][name]))
        }
        | {key: row[key] for key in ("mesh", "cell_size") if key in row}
        | {f"{name}, change": _change(row, rows[-1], name) for name in row["values"]}
        for row in rows
    ]
