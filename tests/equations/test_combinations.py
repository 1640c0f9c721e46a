"""Features together, each against its exact answer, and what a run says of itself."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support import DATA, refusal, run, summary

import pgradiv


def case(name, **overrides):
    return pgradiv.load_case(DATA / f"flows/{name}.toml", overrides=overrides)


def solved(name, **overrides):
    solution = pgradiv.solve(case(name, **overrides))
    assert solution.converged
    return solution


def warnings(solution):
    return " ".join(solution.results["warnings"])


@pytest.mark.parametrize("entering", [{}, {"boundary.xmax.c.entering": 0.25}], ids=["kept", "given"])
@pytest.mark.slow
def test_fluid_that_comes_back_keeps_a_scalar_bounded(entering):
    solution = solved("scalar-backflow", **{"time.end": 1, **entering})
    means = solution.history["scalar_c_mean_xmax"]
    assert means.min() > -0.05 and means.max() < 1.05 and "backflow at 'xmax'" in warnings(solution)
    assert ("c.entering" in warnings(solution)) == (not entering)
    turned, deepest = (np.interp(time, solution.history["time"], means) for time in (0.54, 0.85))
    assert deepest == pytest.approx(0.25 if entering else turned, abs=0.1)


def test_an_inlet_without_a_value_is_refused_in_time_too():
    assert "boundary.ymin.T] with entering" in refusal(f"--case {DATA}/flows/chimney-in-time.toml")


def test_a_chimney_takes_few_steps_on_any_mesh():
    entering = {"boundary.ymin.T": {"entering": 293}}
    coarse, fine = (
        pgradiv.solve(pgradiv.load_case(DATA / "flows/chimney-steady.toml", refine=times)) for times in (0, 1)
    )
    assert fine.converged and len(fine.linear_iterations) <= 8
    for other in (coarse, solved("chimney-steady", **entering)):
        assert other.results["fluxes"]["ymax"] == pytest.approx(fine.results["fluxes"]["ymax"], rel=0.002)
    assert coarse.evaluate([0.005, 0])[0] == pytest.approx(fine.evaluate([0.005, 0])[0], abs=0.003)


def test_a_given_initial_holds_with_a_steady_start_and_after_another_run():
    assert solved("scalar-initial").results["probes"][1]["dye"] == pytest.approx(0, abs=1e-3)
    keys = {"time.initial": "rest"}
    for other in (solved("scalar-initial", **{"scalar.dye.initial": 1}), solved("porous", drag=0)):
        solution = pgradiv.solve(case("scalar-initial", **keys), initial=other)
        assert solution.results["probes"][1]["dye"] == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_a_pulse_does_not_depend_on_its_units():
    plain, small = (solved("pulse", C=size) for size in (1, 1e-6))
    assert plain.results["time"]["steps"] == small.results["time"]["steps"]
    assert small.history["probe1_dye"] * 1e6 == pytest.approx(plain.history["probe1_dye"], abs=1e-5)
    assert plain.history["probe1_dye"].max() == pytest.approx(0.855, abs=0.005)


def test_a_brief_pulse_is_neither_missed_nor_crawled_through():
    smooth = solved("pulse", **{"boundary.xmin.dye.value": "exp(-((t - 1.5)/0.3)^2)"})
    assert smooth.results["time"]["steps"] < 450
    gust = solved(
        "pulse", **{"boundary.xmin.velocity": ["0.01 + exp(-((t - 27.7)/0.03)^2)", 0], "time.initial": "rest"}
    )
    assert gust.problem.speed > 0.9 and gust.history["flux_xmax"].max() == pytest.approx(1.01, abs=0.02)


@pytest.mark.parametrize("jet", [0, 1e-3])
def test_a_pressure_inlet_is_not_throttled(jet):
    solution = solved("pressure-inlet", **{"boundary.walls.velocity": [0, jet]})
    assert solution.results["fluxes"]["xmax"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_porous_plug_has_darcys_pressure_drop(degree):
    solution = solved("porous", degree=degree)
    assert solution.results["mean_pressures"]["xmin"] == pytest.approx(10_000, rel=1e-3)
    assert solution.results["probes"][0]["velocity"][0] == pytest.approx(0.01, rel=1e-3) and not warnings(
        solution
    )


def test_a_jump_inside_cells_gets_a_warning_and_no_bar():
    solution = solved("porous", drag="100*(0.02 < x < 0.02205)")
    assert "drag jumps inside a cell, near (0.02205" in warnings(solution)
    assert pgradiv.estimate(solution)["mean_pressures"]["xmin"] is None


@pytest.mark.parametrize(("name", "exact"), [("stratified", 0.005), ("swirl", 2)])
def test_a_mean_level_lets_the_pressure_vary_across_an_outlet(name, exact):
    assert 'level = "mean"' in warnings(solved(name))
    solution = solved(name, **{"boundary.xmax.level": "mean", "box.cells": [48, 16]})
    speeds = [probe["velocity"][0] for probe in solution.results["probes"]]
    assert speeds == pytest.approx([exact] * len(speeds), rel=2e-3) and not warnings(solution)


def test_a_mean_level_holds_in_parallel_and_in_time():
    options = f"--case {DATA}/flows/swirl.toml --set boundary.xmax.level=mean --refine 1 --output"
    run(f"{options} out --set time.initial=steady --end-time 1 --time-step 0.25", ranks=3)
    assert summary("out")["probes"][-1]["velocity"][0] == pytest.approx(2, rel=2e-3)


def test_a_flow_between_slip_circles_has_no_net_rotation():
    solution = solved("annulus")
    (x, y), (u, v) = solution.coordinates.T, solution.velocity.T
    assert abs(solution.space.node_volumes @ (x * v - y * u)) < 1e-4 * np.abs(solution.velocity).max()
    with pytest.raises(pgradiv.InputError, match="no steady flow"):
        solved("annulus", force=["-y", "x"])


def test_a_coarse_mesh_and_a_leaking_stabilization_are_told():
    assert "too coarse" in warnings(pgradiv.solve(pgradiv.builtin("cavity", Re=1000, h=1 / 2)))
    assert not warnings(pgradiv.solve(pgradiv.builtin("cavity", Re=100, h=1 / 8)))
    shaking = {
        "degree": 1,
        "drag": 0,
        "boundary.xmin.velocity": ["0.01*sin(1e4*t)", 0],
        "time": {"end": 2e-3},
    }
    assert "stabilization carries" in warnings(solved("porous", **shaking))


def test_a_passing_overshoot_is_told_after_a_resume():
    shutil.copy(DATA / "flows/pulse.toml", "case.toml")
    options = (
        "--case case.toml --set scalar.dye.diffusivity=1e-4 --time-step 0.2 --output out --resume --end-time"
    )
    assert "Warning: dye is" in run(f"{options} 10").stdout
    run(f"{options} 20", ranks=2)
    assert (
        "outside the range of its data" in summary("out")["warnings"][0] and Path("out/history.csv").exists()
    )
