"""Numbers with as many digits as their error bars support, and the tables of them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pgradiv.problem.problem import Problem

_MAX_COLUMNS = 6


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
    place = math.floor(math.log10(bar / 3))
    value, bar = round(value, -place) + 0.0, math.ceil(bar / 10.0**place) * 10.0**place
    if -7 < place <= 0:
        return f"{value:.{-place}f} ± {bar:.{-place}f}"
    digits = max(math.floor(math.log10(abs(value))) - place, 0) if value else 0
    return f"{value:.{digits}e} ± {bar:.2g}" if value else f"0 ± {bar:.2g}"


def notable(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The numbers of a mesh study that differ from 0."""
    return [
        name for name, value in rows[-1]["values"].items() if abs(value) > 2 * (rows[-1]["errors"][name] or 0)
    ]


def study_cells(rows: Sequence[Mapping[str, Any]], problem: Problem) -> list[list[str]]:
    """Return a header and a row for each mesh, with the numbers that are not 0."""
    names, measures = notable(rows)[:_MAX_COLUMNS], rows[-1].get("measures", {})
    units = {name: problem.units.of(*measures.get(name, [""])) for name in names}
    table = [["cells", "unknowns", "error", *(units[name].titled(name) for name in names)]]
    for row in rows:
        pairs = ((units[name], row["values"].get(name), row["errors"].get(name)) for name in names)
        numbers = ("" if x is None else with_bar(unit(x), bar and bar * unit.scale) for unit, x, bar in pairs)
        table.append([f"{row['cells']:,}", f"{row['unknowns']:,}", percent(row["error"]), *numbers])
    return table


def study_table(rows: Sequence[Mapping[str, Any]], problem: Problem) -> str:
    table = study_cells(rows, problem)
    widths = [max(map(len, column)) for column in zip(*table)]
    return "\n".join(
        "  " + "  ".join(text.rjust(width) for text, width in zip(line, widths)) for line in table
    )


def percent(share: float | None) -> str:
    return "unknown" if share is None else f"{float(f'{100 * share:.2g}'):g}%"


def study_rows(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """For a CSV file."""
    return [
        {key: row[key] for key in ("cells", "unknowns", "error")}
        | {
            key: value
            for name in row["values"]
            for key, value in ((name, row["values"][name]), (f"{name}, error", row["errors"][name]))
        }
        for row in rows
    ]
