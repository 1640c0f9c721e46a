"""What a stored run was asked to report, and which of its numbers a changed `[report]` makes stale."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from pgradiv.output.csv_files import file_name
from pgradiv.problem.problem import Problem
from pgradiv.results.nesting import Place


def as_record(problem: Problem) -> dict[str, Any]:
    """Spell out the report.

    Earlier releases had no quantities, so their key is there only if there are any.
    """
    record = json.loads(json.dumps(asdict(problem.report), default=lambda part: np.asarray(part).tolist()))
    asked = problem.quantities
    quantities = {name: asked.steps[key].source for name, key in asked.named.items()}
    return record | ({"quantities": quantities} if quantities else {})


def stored_report(record: Mapping[str, Any], summary: Mapping[str, Any], asked: Problem) -> dict[str, Any]:
    """An earlier release did not record its report. What its summary does not show counts as unchanged."""
    if "report" in record:
        return record["report"]
    report = as_record(asked)
    report.pop("quantities", None)
    if not summary:
        return report
    report["probes"] = [probe["point"] for probe in summary["probes"]]
    for key in ("forces", "fluxes", "torques", "separation"):
        if not set(report[key] or ()) <= set(summary.get(key, ())):
            report[key] = list(summary.get(key, ()))
    files = summary.get("files", ())
    report["lines"] = {
        name: line for name, line in report["lines"].items() if f"line-{file_name(name)}.csv" in files
    }
    return report


def stale_places(there: Mapping[str, Any], asked: Problem) -> list[Place]:
    """List the starts of the places whose names stay, while their numbers now mean something else."""
    here = as_record(asked)
    moved = (i for i, (old, new) in enumerate(zip(there["probes"], here["probes"])) if old != new)
    places: list[Place] = [("probes", index) for index in moved]
    earlier = there.get("quantities", {})
    places += [
        ("quantities", name)
        for name, source in here.get("quantities", {}).items()
        if earlier.get(name, source) != source
    ]
    return places + [("torques",)] * (there["origin"] != here["origin"])
