"""Periods, averages and the wall's indices."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from support import field, refusal, run, summary

import pgradiv
from pgradiv import FlowRate, Outflow, Time, Velocity, Wall
from validation.vessels import womersley_pipe, womersley_solution

CASE = """box = {lower = [0, 0], upper = [2, 1], cells = [4, 6]}
viscosity = 0.2
boundary.xmin = {flow_rate = "0.5 + sin(2*pi*t)", profile = "womersley", dye = "1 + cos(2*pi*t)"}
boundary.xmax = {windkessel = {proximal = 10, capacitance = 0.01, distal = 200}, dye.entering = 0}
boundary.walls = {type = "wall", rest = true}
scalar.dye.diffusivity = 1
report.probes = [[1, 0.5]]
"""


def test_womersleys_pipe_has_its_pressures_and_indices():
    flow = womersley_pipe(pgradiv.box((0, 0), (3, 0.3), (3, 16)), axisymmetric=True)
    outlet, drop, _ = womersley_solution(np.array(flow.time))
    pressures, wall = flow.results["mean_pressures"], flow.results["averages"]["walls"]["wall"]
    assert (outlet, drop) == pytest.approx((3273.807, 311.4992))
    assert (pressures["outlet"], pressures["inlet"] - pressures["outlet"]) == pytest.approx(
        (outlet, drop), rel=2e-3
    )
    assert wall["tawss"]["mean"] == pytest.approx(4.790189, rel=2e-3) and flow.results["time"]["cycles"] <= 4
    assert wall["osi"]["max"] == pytest.approx(0.066842, abs=2e-3)
    assert flow.averages["rrt"].max() == pytest.approx(0.240974, rel=2e-3)


def test_a_womersley_inlet_of_any_shape_has_the_developed_flow_for_any_history():
    """Then the flow does not change along a rectangular duct."""
    rate = pgradiv.Table([[0, 0], [0.1, 1], [0.25, -0.4], [0.3, 0]])
    boundaries = {
        "xmin": FlowRate(rate, "womersley"),
        "xmax": Outflow(backflow=False),
        "walls": Wall(rest=True),
    }
    problem = pgradiv.define(
        pgradiv.box((0, 0, 0), (1, 1, 0.6), (2, 4, 3)), viscosity=0.05, boundaries=boundaries, time=Time(0.35)
    )
    near, far = pgradiv.solve(problem).evaluate([[x, 0.2, 0.15] for x in (0, 1)])[0][:, 0]
    assert abs(near) > 0.01 and near == pytest.approx(far, rel=0.02)


def test_averages_are_of_the_schemes_order_and_start_within_a_step():
    def error(step):
        boundaries = {"all": Velocity(["y*exp(t)", 0], rest=True)}
        time = Time(1, step, initial=["y", 0], average_from=0.33)
        problem = pgradiv.define(
            pgradiv.box((0, 0), (1, 1), (2, 2)), viscosity=1, boundaries=boundaries, time=time
        )
        return pgradiv.solve(problem).averages["mean_velocity"][:, 0].max() - (np.e - np.exp(0.33)) / 0.67

    assert abs(error(0.05)) < 1e-6 and error(0.05) / error(0.025) == pytest.approx(16, rel=0.2)


@pytest.mark.slow
def test_a_periodic_run_resumes_to_the_same_averages_and_draws_them():
    Path("case.toml").write_text(CASE + "time = {period = 1, step = 0.0501}")
    whole = pgradiv.solve(pgradiv.load_case("case.toml"))
    run("--case case.toml --output out --end-time 1.65", ranks=2)
    assert "first cycle" in summary("out")["warnings"][-1]
    assert "differs from the one before" in run("--case case.toml --output out --resume --plot").stdout
    results, loaded = summary("out"), pgradiv.load("out", pgradiv.load_case("case.toml"))
    assert (
        results["time"]["cycles"] == whole.results["time"]["cycles"]
        and results["time"]["cycle_change"] < 1e-3
    )
    assert results["averages"]["fluxes"]["xmax"] == pytest.approx(0.5) and results["averages"]["probes"][0][
        "point"
    ] == [1, 0.5]
    assert results["averages"]["mean_pressures"]["xmax"] == pytest.approx(105, rel=0.01)
    for name in ("osi", "tawss", "mean_dye", "mean_pressure"):
        assert np.sort(field("out", name)) == pytest.approx(np.sort(whole.averages[name]), rel=1e-3, abs=1e-4)
        assert loaded.averages[name] == pytest.approx(whole.averages[name], rel=1e-3, abs=1e-4)
    assert {"cycle.png", "indices.png"} <= set(results["files"])
    assert "nothing to do" in run("--case case.toml --output out --resume").stdout


def test_snapshots_between_steps_have_the_wall_shear_and_the_outlets_pressure():
    Path("case.toml").write_text(CASE + "time = {end = 0.6, write_every = 0.3}")
    run("--case case.toml --output out")
    exact = pgradiv.solve(pgradiv.load_case("case.toml", overrides={"time.end": 0.3}))
    with h5py.File("out/series/000001.h5") as file:
        for name in ("wall_shear_stress", "pressure"):
            assert np.abs(file[f"fields/{name}"][:]).max() == pytest.approx(
                np.abs(getattr(exact, name)).max(), rel=5e-3
            )


def test_a_flow_that_never_repeats_ends_with_a_word_and_its_averages():
    Path("case.toml").write_text(CASE + "time = {period = 0.77, step = 0.11}")
    printed = run("--case case.toml --output out", status=3).stdout
    assert "data do not repeat" in printed and "the flow does not repeat" in printed
    assert summary("out")["time"]["cycles"] <= 10 and "averages" in summary("out")


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ("step = 1", "end is missing"),
        ("end = 1, period = 2", "first period"),
        ("end = 1, average_from = 1", "average_from"),
        ("end = 1, settled = 0.1", "needs a period"),
    ],
)
def test_times_that_make_no_sense_are_refused(time, message):
    Path("case.toml").write_text(CASE + f"time = {{{time}}}")
    assert message in refusal("--case case.toml")
