"""Flows that are easy to get wrong in a way that breaks a conservation law. Their cases are in data/books."""

from pathlib import Path

import numpy as np
import pytest
from support import DATA, read_rows, refusal, run, slow, summary

import pgradiv

BOOKS = DATA / "books"


def solved(name, **overrides):
    solution = pgradiv.solve(pgradiv.load_case(BOOKS / f"{name}.toml", overrides=overrides))
    assert solution.converged and "tolerance does not explain" not in str(solution.results["warnings"])
    return solution


@pytest.mark.parametrize(("mesh", "error"), [("duct3.msh", 0.025), ("duct4.msh", 0.01)])
def test_a_corner_cell_with_no_free_velocity_has_its_neighbours_pressure(mesh, error):
    flow = solved("corner-cell-pressure", mesh=mesh)
    exact = 28.454 * 0.1 * 2  # A square duct's gradient is 28.454 ν Q/a⁴.
    assert flow.results["mean_pressures"]["in"] == pytest.approx(exact, rel=error)
    assert np.abs(flow.pressure).max() < 1.5 * exact


@pytest.mark.parametrize("options", ["--solver direct", slow("--solver fieldsplit"), slow("--end-time 0.1")])
def test_corner_cells_give_the_same_pressure_on_three_ranks(options):
    for ranks in (None, 3):
        run(f"--case {BOOKS}/corner-cell-pressure.toml {options} --output {ranks}", ranks)
    assert summary("3")["mean_pressures"] == pytest.approx(summary("None")["mean_pressures"], abs=2e-3)


@pytest.mark.parametrize("degrees", [5, slow(30), slow(60)])
def test_nothing_leaves_a_wedge_through_its_planes_of_symmetry(degrees):
    Path("wedge.geo").write_text((BOOKS / "wedge.geo").read_text().replace("Pi/36", f"{degrees}*Pi/180"))
    rate = f"{degrees}*pi/360"
    overrides = {"mesh": str(Path("wedge.geo").resolve()), "boundary.in.flow_rate": rate}
    results = solved("wedge-symmetry-leaks", **overrides).results
    assert abs(results["fluxes"]["sides"]) < 1e-8 * results["fluxes"]["out"]
    assert results["mean_pressures"]["in"] == pytest.approx(8, rel=5e-3)  # Hagen and Poiseuille's 8 ν L U/R²


def test_each_fluid_carries_its_own_capacity():
    heat = solved("zone-capacity-not-carried").results["scalars"]["temperature"]
    # These come from an independent computation by finite volumes.
    assert heat["flow_means"]["oil_out"] == pytest.approx(59.17, abs=0.05)
    assert heat["flow_means"]["water_out"] == pytest.approx(64.07, abs=0.05)
    assert heat["fluxes"]["oil_in"] + heat["fluxes"]["oil_out"] == pytest.approx(666, abs=1)


def test_a_driving_force_is_womersleys_with_adaptive_steps():
    results = solved("periodic-rate-adaptive").results
    half_width = 0.5 * np.sqrt(1j * np.pi / 0.1)  # in units of the oscillating layer's thickness
    force = 1.2 + (2j * np.pi / (1 - np.tanh(half_width) / half_width)).imag
    assert results["driving_force"][0] == pytest.approx(force, rel=2e-3)
    assert results["forces"]["walls"][0] == pytest.approx(force - 2 * np.pi, rel=5e-3)


def test_a_frozen_flow_keeps_its_driving_force():
    results = solved("periodic-rate-frozen").results
    assert [results["driving_force"][0], results["forces"]["walls"][0]] == pytest.approx([1.2, 1.2], rel=1e-5)


def test_a_frozen_flow_keeps_the_forces_of_its_shared_outlets():
    Path("steady.toml").write_text((BOOKS / "share-frozen.toml").read_text().partition("[time]")[0])
    steady, frozen = pgradiv.solve(pgradiv.load_case("steady.toml")), solved("share-frozen")
    assert frozen.history["force_w_y"] == pytest.approx(steady.results["forces"]["w"][1], rel=1e-5)
    assert frozen.results["mean_pressures"] == pytest.approx(steady.results["mean_pressures"], rel=1e-5)


@pytest.mark.parametrize("rate", [-0.5, "-0.5*(1 + 0.001*sin(t))"])
def test_a_share_counts_a_suction_however_it_is_written(rate):
    results = solved("share-with-suction", **{"boundary.b.flow_rate": rate}).results
    assert results["fluxes"]["a"] == pytest.approx(0.3, rel=1e-4)


@pytest.mark.slow
def test_a_cycle_repeats_only_once_the_copper_gives_off_its_heat():
    results = solved("cycle-stops-early").results
    Path("steady.toml").write_text((BOOKS / "cycle-stops-early.toml").read_text().partition("[time]")[0])
    steady = pgradiv.solve(pgradiv.load_case("steady.toml", overrides={"boundary.in.flow_rate": 5e-5}))
    rises = [own["scalars"]["T"]["zones"]["copper"]["mean"] - 20 for own in (results, steady.results)]
    assert results["time"]["repeats"] and rises[0] == pytest.approx(rises[1], rel=0.05)
    assert results["averages"]["scalars"]["T"]["fluxes"]["copper"] == pytest.approx(-80, rel=0.02)


def test_a_table_that_ends_within_a_period_must_say_whether_it_repeats():
    assert "periodic = true" in refusal(f"--case {BOOKS}/table-not-periodic.toml")
    wall = solved("table-not-periodic", **{"table.q.periodic": True}).results["averages"]["walls"]["w"]
    assert [wall["tawss"]["mean"], wall["osi"]["mean"]] == pytest.approx([1.384, 0.247], abs=2e-3)
    wall = solved("table-not-periodic", **{"table.q.periodic": False}).results["averages"]["walls"]["w"]
    assert wall["tawss"]["mean"] == pytest.approx(6 * 0.2 * 0.2, rel=0.01)


def test_forchheimers_drag_alone_holds_a_periodic_flow():
    assert solved("forchheimer-periodic").velocity[:, 0] == pytest.approx(0.5, rel=1e-5)


def test_a_turned_periodic_pair_is_refused_as_such():
    assert "turned by 90°" in refusal(f"--case {BOOKS}/sector-advice-misleads.toml")


def test_a_run_that_starts_from_another_inherits_its_windkessel():
    case = f"--case {BOOKS}/initial-drops-windkessel.toml"
    run(f"{case} --output first")
    run(f"{case} --initial first --output second")
    run(f"{case} --end-time 2 --output first --resume")
    pressures = [summary(folder)["mean_pressures"]["xmax"] for folder in ("first", "second")]
    assert pressures == pytest.approx([3568, 3568], abs=2)
    assert float(read_rows("second/history.csv")[0]["mean_pressure_xmax"]) == pytest.approx(2878, abs=10)


@pytest.mark.parametrize("degree", [1, 2])
def test_an_inlets_value_holds_on_its_rim_beside_a_hot_solid(degree):
    copper = pgradiv.Material(conductivity=400, capacity=3.4e6, source=2e7)
    heat = pgradiv.Scalar(None, {"in": pgradiv.Value(20)}, conductivity=0.6, capacity=4.18e6)
    problem = pgradiv.define(
        pgradiv.box([0, 0], [0.01, 0.003], [60 // degree, 48 // degree]),
        viscosity=1e-6,
        degree=degree,
        boundaries={
            "in": pgradiv.FlowRate(5e-5, where="x < 1e-9 and y < 0.001"),
            "out": pgradiv.Outflow(where="x > 0.00999 and y < 0.001"),
            "ymin": pgradiv.Wall(),
        },
        scalars={"T": heat},
        zones={"copper": pgradiv.Zone(solid=True, where="y > 0.001", scalars={"T": copper})},
    )
    flow = pgradiv.solve(problem)
    results, water = flow.results["scalars"]["T"], flow.scalars["T"]
    assert results["means"]["in"] == pytest.approx(20, abs=1e-9)
    assert water.min() > 20 - 0.01 * np.ptp(water)
    assert results["flow_means"]["out"] == pytest.approx(20 + 400 / (4.18e6 * 5e-5), abs=0.02)


@pytest.mark.parametrize("is_folder", [True, False])
def test_a_steady_run_leaves_its_windkessel_charged_too(is_folder):
    Path("steady.toml").write_text(
        (BOOKS / "initial-drops-windkessel.toml").read_text().partition("[time]")[0]
    )
    steady = pgradiv.solve(
        pgradiv.load_case("steady.toml", overrides={"boundary.xmin.flow_rate": 1}), output="a"
    )
    later = pgradiv.load_case(
        BOOKS / "initial-drops-windkessel.toml", overrides={"boundary.xmin.flow_rate": 2}
    )
    pressure = pgradiv.solve(later, initial="a" if is_folder else steady).results["mean_pressures"]["xmax"]
    assert pressure == pytest.approx(1333 + 2 * 1600 - 1500 * np.exp(-1 / 1.5), rel=1e-3)


@pytest.mark.parametrize("degree", [1, 2])
def test_two_inlets_side_by_side_each_deliver_their_own_value(degree):
    inlets = {
        "a": pgradiv.Velocity([1, 0], "x == 0 and y < 0.5"),
        "b": pgradiv.Velocity([1, 0], "x == 0 and y > 0.5"),
    }
    problem = pgradiv.define(
        pgradiv.box([0, 0], [2, 1], [8, 8]),
        viscosity=0.1,
        degree=degree,
        boundaries=inlets | {"xmax": pgradiv.Outflow(), "walls": pgradiv.Slip(rest=True)},
        scalars={"c": pgradiv.Scalar(1e-3, {"a": pgradiv.Value(0), "b": pgradiv.Value(1)})},
    )
    assert pgradiv.solve(problem).results["scalars"]["c"]["flow_means"]["xmax"] == pytest.approx(
        0.5, abs=1e-6
    )
