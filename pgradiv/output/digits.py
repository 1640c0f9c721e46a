"""Numbers with as many digits as their error bars support, and the tables of them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_MAX_COLUMNS = 6


def with_bar(value: float, bar: float | None) -> str:
    """To the bar's first digit, or its second if the first is 1 or 2. The bar is rounded up."""
    if bar is None:
        return f"{value:.3g} (no bar)"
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


def study_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """A row for each mesh, with the numbers that are not 0."""
    names = notable(rows)[:_MAX_COLUMNS]
    table = [["cells", "unknowns", "error", *names]]
    for row in rows:
        numbers = (
            with_bar(row["values"][name], row["errors"][name]) if name in row["values"] else ""
            for name in names
        )
        table.append([f"{row['cells']:,}", f"{row['unknowns']:,}", percent(row["error"]), *numbers])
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
