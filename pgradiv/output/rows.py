"""The results as rows of a label and a text, for people to read."""

import math
from collections.abc import Mapping
from itertools import groupby
from typing import Any

from pgradiv.output.digits import with_bar
from pgradiv.problem.problem import Problem
from pgradiv.results.kinds import Result, largest_by_measure, natural_size, results_in
from pgradiv.results.nesting import leaves
from pgradiv.runtime.errors import format_point
from pgradiv.runtime.petsc import ROUNDING


def result_rows(nested: Mapping[str, Any], problem: Problem) -> list[tuple[str, str]]:
    """Results with bars get a row each. Otherwise a vector's components share one, as do related numbers."""
    results, rows = results_in(nested), dict[str, list[str]]()
    largest = largest_by_measure(results)
    is_zero = {
        r.place: abs(r.value) <= ROUNDING * max(largest.get(r.measure, 0), natural_size(r, problem))
        for r in results
    }
    shown = [r for r in results if not r.kind.gate or not is_zero.get(r.gate, True)]
    if "errors" in nested:
        bars = leaves(nested["errors"])
        return [(r.label, with_bar(r.value, bars.get(r.place))) for r in shown if not math.isnan(r.value)]
    for _, group in groupby(shown, lambda r: r.place[: -1 if r.is_component else None]):
        parts = list(group)
        texts = [
            "none" if math.isnan(r.value) else "0" if is_zero[r.place] else f"{r.value:.8g}" for r in parts
        ]
        text = f"({', '.join(texts)})" if parts[0].is_component else texts[0]
        rows.setdefault(_row_of(parts[0], nested), []).append(
            f"{parts[0].kind.word.format_map(parts[0].names)} {text}".strip()
        )
    return [(row, ", ".join(texts)) for row, texts in rows.items()]


def _row_of(result: Result, nested: Mapping[str, Any]) -> str:
    beside = {
        key: format_point(x) if key == "point" else x for key, x in result.neighbours_in(nested).items()
    }
    return (result.kind.row or result.kind.label.removesuffix(", {axis}")).format_map(
        {**beside, **result.names}
    )
