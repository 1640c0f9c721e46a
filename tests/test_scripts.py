"""The validation and the benchmark must fail when they should."""

import json
import math
from pathlib import Path

import pytest
from support import ROOT

from bench import measure, report
from bench.jobs import CYLINDER, SOLVERS, Job
from validation import page


@pytest.fixture
def results():
    return json.loads((ROOT / "docs/validation/results.json").read_text())


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_bars_of_the_wrong_size_fail(results, factor):
    assert page.failures(results) == []
    for row in results["bars_where_fixed"]:
        row["bar"] *= factor
    assert page.failures(results) == ["bars_where_fixed"]


@pytest.mark.parametrize(
    ("check", "quantity", "error"),
    [
        ("accuracy_in_2d", "lift", 2e-4),
        ("accuracy_in_3d", "Δp", 2e-3),
        ("open_cavity", "growth rate 4", -0.32),
    ],
)
def test_a_number_that_is_off_fails(results, check, quantity, error):
    (row,) = (row for row in results[check] if row["quantity"] == quantity)
    row["ours"] = row["reference"] * (1 + error)
    assert page.failures(results) == [check]


def test_a_rival_that_crashes_is_not_beaten():
    rival = Job(CYLINDER, "direct", 1)
    assert math.isnan(measure._seconds(rival, ["false"], Path.cwd(), limit=30))
    assert math.isinf(measure._seconds(rival, ["sleep", "30"], Path.cwd(), limit=0.3))
    timed = {"wall": 1.0, "unknowns": 1, "error": None}
    timings = {Job(CYLINDER, solver).name: timed for solver in SOLVERS}
    assert "missed" not in report.write(Path.cwd(), timings)
    timings[Job(CYLINDER, "direct").name] = {"wall": 0.0, "failed": True}
    assert "**missed**" in report.write(Path.cwd(), timings)
