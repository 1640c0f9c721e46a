"""Optimisations whose answers are known."""

import csv
from pathlib import Path

import numpy as np
import pytest
from channels import SHAPED_CASE, SHAPED_CHANNEL
from support import read_rows, run, summary

import pgradiv
from pgradiv.runtime.errors import Interrupted

CASE = SHAPED_CASE + "[design]\n"


def optimised(design, options="", **how):
    Path("channel.geo").write_text(SHAPED_CHANNEL)
    Path("case.toml").write_text(CASE + design)
    return run(f"--case case.toml --optimize --output out {options}", **how)


def rows():
    with open("out/design.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_least_cost_is_confirmed_on_a_fresh_mesh_and_its_case_runs():
    log = optimised('vary.height = [0.5, 3]\nminimize = "drop + height"', "--report").stdout
    found = summary("out")["design"]
    assert found["parameters"]["height"] == pytest.approx(7.2**0.25, rel=5e-3) and found["met"]
    assert (
        found["gain_exceeds_error"]
        and "exceeds the error bar" in log
        and found["solves"] == len(rows()) <= 10
    )
    assert [row["mesh"] for row in rows()][:: len(rows()) - 1] == ["fresh"] * 2 and rows()[1][
        "mesh"
    ] == "moved"
    assert "best height" in Path("out/report.html").read_text() and Path("out/design.png").exists()
    assert "nothing to do" in run("--case case.toml --optimize --output out --resume").stdout
    run("--case out/design.toml --output again")
    assert summary("again")["quantities"]["drop"] == pytest.approx(
        summary("out")["quantities"]["drop"], rel=1e-6
    )


@pytest.mark.slow
def test_the_most_flow_under_a_limit_meshes_again_on_two_ranks():
    design = (
        'vary = { height = [0.5, 4], Q = [0.1, 100] }\nmaximize = "Q"\nrequire = ["drop <= 0.3", "0 <= '
        'height <= 3"]'
    )
    optimised(design, ranks=2)
    assert summary("out")["design"]["parameters"] == pytest.approx(
        {"height": 3, "Q": 0.3 * 27 / 2.4}, rel=5e-3
    )
    assert "fresh" in [row["mesh"] for row in rows()[1:-1]]


def test_what_cannot_be_met_ends_with_the_nearest_design():
    log = optimised('vary.Q = [0.5, 2]\nrequire = "drop == 10"', status=3).stdout
    found = summary("out")["design"]
    assert (
        not found["met"] and found["parameters"] == {"Q": 2} and "FAILS by 52" in log and "at a bound" in log
    )


def test_a_stopped_search_goes_on_from_its_best():
    calls = []

    def channel(Q):
        if len(calls) == 5 and not calls.append(Q):
            raise Interrupted
        calls.append(Q)
        boundaries = {
            "xmin": pgradiv.FlowRate(Q),
            "xmax": pgradiv.Outflow(),
            "walls": pgradiv.Wall(rest=True),
        }
        return pgradiv.define(pgradiv.box((0, 0), (2, 1), (4, 4)), viscosity=0.1, boundaries=boundaries)

    design = pgradiv.Design({"Q": (0.5, 9)}, require=["mean(pressure, xmin)^2 == 144"])
    with pytest.raises(Interrupted):
        pgradiv.optimize(channel, design, start={"Q": 1}, output="out")
    before = rows()
    found = pgradiv.optimize(channel, design, start={"Q": 1}, output="out", resume=True).results["design"]
    assert found["parameters"]["Q"] == pytest.approx(5, rel=1e-3)
    assert len(before) > 1 and rows()[: len(before)] == before and rows()[len(before)]["Q"] != "1"


@pytest.mark.slow
def test_windkessels_are_tuned_in_a_few_runs():
    Path("case.toml").write_text("""box = { lower = [0, 0], upper = [2, 1], cells = [8, 4] }
viscosity = 0.05
parameters = { R1 = 10, R2 = 10, tau = 0.3 }
time.period = 1
boundary.xmin.flow_rate = "1 + 0.5*sin(2*pi*t)"
boundary.xmax.windkessel = { proximal = "R1/10", distal = "R1", capacitance = "tau/R1" }
boundary.ymax.windkessel = { proximal = "R2/10", distal = "R2", capacitance = "tau/R2" }
boundary.ymin.type = "wall"
[design]
vary = { R1 = [5, 500], R2 = [5, 500], tau = [0.05, 3] }
require = ["time_max(mean(pressure, xmin)) == 120", "time_min(mean(pressure, xmin)) == 80",
    "time_mean(flux(1, xmax)) == 0.7"]
""")
    assert "model of the vessel" in run("--case case.toml --optimize --output out").stdout
    assert summary("out")["design"]["solves"] <= 4
    run("--case out/design.toml --output again")
    history = np.genfromtxt("again/history.csv", delimiter=",", names=True)
    pressures = history["mean_pressure_xmin"][history["time"] > history["time"][-1] - 1]
    assert [pressures.max(), pressures.min()] == pytest.approx([120, 80], rel=0.01)
    assert summary("again")["averages"]["fluxes"]["xmax"] == pytest.approx(0.7, rel=0.01)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ("", "design.vary is missing"),
        ("vary.Q = [0.5, 2]", "give minimize, maximize or require"),
        ('vary.P = [0.5, 2]\nminimize = "drop"', "no parameter or key 'P'"),
        ('vary.Q = [2, 0.5]\nminimize = "drop"', "a lower bound"),
        ('vary.Q = [2, 3]\nminimize = "drop"', "it starts at 1"),
        ('vary.Q = [0.5, 2]\nrequire = "drop"', "is no comparison"),
        ('vary.Q = [0.5, 2]\nminimize = "dorp"', "dorp"),
    ],
)
def test_a_bad_design_is_refused_before_any_solve(design, message):
    done = optimised(design, status=2)
    assert message in done.stderr and "Solve 1" not in done.stdout


HEATED = """viscosity = "1 mm^2/s"
density = "1 g/cm^3"
box = { lower = [0, 0], upper = ["2 mm", "1 mm"], cells = [2, 2] }
parameters = { Tin = "20 degC", Q = "1 mm^2/s" }
scalar.T.diffusivity = "1 mm^2/s"
boundary.xmin = { flow_rate = "Q", T = "Tin" }
boundary.xmax.type = "outflow"
boundary.walls = { type = "wall", rest = true }
quantities.out = "mean(T, xmax)"
quantities.cost = "mean(pressure, xmin)/1 [Pa] + mean(pressure, xmin)/2 [Pa]"
"""


def test_temperatures_in_other_units_keep_their_zero():
    Path("case.toml").write_text(
        HEATED + '[design]\nvary.Tin = ["32 degF", "300 K"]\nrequire = ["out == 35 [degC]"]'
    )
    run("--case case.toml --optimize --output design", status=3)
    assert summary("design")["design"]["parameters"]["Tin"] == pytest.approx(26.85)
    assert summary("design")["quantities"] == pytest.approx(
        summary("design")["quantities"] | {"out": 26.85, "cost": 1.5 * 0.024}
    )
    run("--case case.toml --sweep 'Tin=68,86 degF' --output sweep")
    assert [
        float(row[key]) for row in read_rows("sweep/sweep.csv") for key in ("Tin", "out")
    ] == pytest.approx([20, 20, 30, 30])
    run("--case case.toml --set 'Tin=68 degF' --derivatives Tin --output slopes")
    assert summary("slopes")["derivatives_at"]["Tin"] == pytest.approx(68)
    assert summary("slopes")["derivatives"]["Tin"]["quantities"]["out"] == pytest.approx(1)


def test_an_impossible_requirement_does_not_hide_a_possible_one():
    design = "[design]\nvary = { Tin = [10, 30], Q = [5e-7, 2e-6] }\n"
    design += 'require = ["cost < 0.001", "out == 21 [degC]"]'
    Path("case.toml").write_text(HEATED + design)
    run("--case case.toml --optimize --output design", status=3)
    found = summary("design")["design"]
    assert found["parameters"] == pytest.approx({"Tin": 21, "Q": 5e-7}, rel=1e-3) and found["solves"] < 10
