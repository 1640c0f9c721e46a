import gc
import signal
from pathlib import Path

import meshes
import numpy as np
import pytest
from support import TIMEOUT, command, contents, field, launched, read_rows, refusal, run, summary, wait_until
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import pgradiv
from pgradiv import FlowRate, Outflow, Report, Scalar, Slip, Time, Value, Velocity
from pgradiv.results.frequency import settled_frequency
from pgradiv.runtime import crossovers

PULSING = """
box = {lower = [0, 0], upper = [2, 1], cells = [4, 3]}
viscosity = 0.05
boundary.xmin.flow_rate = "1 - cos(2*pi*t)"
boundary.xmax.type = "outflow"
boundary.walls = {type = "wall", where = "0 < x < 2"}
time = {end = 5, step = 0.025, write_every = 0.5}
"""


def swinging(time, **keys):
    """u = (y², 0) cos 3t and c = x sin t."""

    def exact(x, y, t):
        return y**2 * np.cos(3 * t), 0

    source = "x*cos(t) + y^2*cos(3*t)*sin(t)"
    return pgradiv.define(
        pgradiv.box((0, 0), (1, 1), (8, 8)),
        viscosity=0.1,
        boundaries={"all": Velocity(exact, where="x == x")},
        force=["-3*y^2*sin(3*t) - 0.2*cos(3*t)", 0],
        scalars={"c": Scalar(0.1, {"all": Value("x*sin(t)")}, source=source)},
        time=Time(1, initial=["y^2", 0], **time),
        **keys,
    )


def errors_of(solution):
    x, y = solution.coordinates.T
    assert solution.converged and solution.time == 1
    return np.abs([solution.velocity[:, 0] - y**2 * np.cos(3), solution.scalars["c"] - x * np.sin(1)]).max(
        axis=1
    )


def shear_wave(time):
    """u = sin(πy) decays by itself, whatever the mesh's own error is."""
    boundaries = {"xmin": pgradiv.Periodic("xmax"), "walls": pgradiv.Wall("y*(1 - y) == 0")}
    keys = {"time": Time(1, initial=["sin(pi*y)", 0], **time)}
    return pgradiv.solve(
        pgradiv.define(pgradiv.box((0, 0), (1, 1), (1, 64)), viscosity=0.2, boundaries=boundaries, **keys)
    )


def decay_error(solution):
    return np.abs(
        solution.velocity[:, 0] - np.sin(np.pi * solution.coordinates[:, 1]) * np.exp(-0.2 * np.pi**2)
    ).max()


def test_fixed_steps_are_of_second_order():
    coarse, fine = (errors_of(pgradiv.solve(swinging({"step": step}))) for step in (0.05, 0.025))
    assert np.log2(coarse / fine).min() > 1.85
    assert np.log2(decay_error(shear_wave({"step": 0.05})) / decay_error(shear_wave({"step": 0.025}))) > 1.85


def test_adaptive_steps_keep_to_their_tolerance():
    solution = shear_wave({})
    assert decay_error(solution) < 1e-5 and solution.results["time"]["steps"] < 150


@pytest.mark.parametrize("step", [1e-6, 0.1])
def test_forces_have_the_inertia_and_the_pressure_no_wiggles(step):
    boundaries = {"xmin": FlowRate(lambda t: 3 * t), "xmax": Outflow(), "sides": Slip("0 < x < 1")}
    problem = pgradiv.define(
        meshes.read("triangle", 4),
        viscosity=0.01,
        density=2,
        boundaries=boundaries,
        time=Time(4 * step, step),
    )
    solution = pgradiv.solve(problem)
    assert solution.pressure_raw == pytest.approx(6 * (1 - solution.coordinates[:, 0]), abs=1e-4)
    assert solution.history["force_xmin_x"] == pytest.approx([-6] * 4, rel=1e-3)


@pytest.mark.parametrize("solver", ["fieldsplit", "auto"])
@pytest.mark.parametrize("name", ["cavity", "step"])
def test_iterations_stay_flat_in_the_time_step(name, solver, monkeypatch):
    for limit in ("FACTORED_FOR_MANY", "MULTIGRID_FROM"):  # so that these meshes count as large
        monkeypatch.setattr(crossovers, limit, {2: 0})

    def count(step, solver):
        problem = pgradiv.builtin(
            name, Re=10, h=1 / 8 if name == "cavity" else 1 / 4, time=Time(3 * step, step)
        )
        return pgradiv.solve(problem, solver=solver).linear_iterations[1]

    counts = [count(step, solver) for step in (1e-4, 1e-2)]
    assert max(counts) <= 1.5 * max(count(step, "fieldsplit") for step in (1, 1e4))


def test_long_steps_find_the_steady_flow():
    steady, stepped = (
        pgradiv.solve(pgradiv.builtin("cavity", h=1 / 4, time=time)) for time in (None, Time(6e9, 1e9))
    )
    assert stepped.converged and np.abs(steady.velocity - stepped.velocity).max() < 1e-5


def test_a_jump_in_the_data_is_crossed():
    boundaries = {"xmin": FlowRate("1 + (t > 0.5)"), "xmax": Outflow(), "sides": Slip("0 < x < 1")}
    keys = {"time": Time(1, initial="steady"), "report": Report(fluxes=["xmax"])}
    history = pgradiv.solve(
        pgradiv.define(pgradiv.box((0, 0), (1, 1), (2, 2)), viscosity=1, boundaries=boundaries, **keys)
    ).history
    assert history["time"][-1] == 1 and history["flux_xmax"] == pytest.approx(1 + (history["time"] > 0.5))


def test_only_a_settled_oscillation_has_a_frequency():
    t = np.linspace(0, 30, 3001)
    lift, drag = np.sin(2 * t), 3 + 0.1 * np.cos(4 * t)
    assert settled_frequency(t, [drag, lift]) == pytest.approx(1 / np.pi, rel=1e-5)
    for unsettled in (lift * np.exp(-0.05 * t), lift * np.exp(0.05 * t), 1e-9 * lift, t, lift * (t < 20)):
        assert settled_frequency(t, [unsettled]) is None


@pytest.mark.slow
def test_a_stopped_run_loses_and_doubles_nothing():
    Path("case.toml").write_text(PULSING)
    run("--case case.toml --output whole")
    options = "--case case.toml --output out --resume"

    def rows():
        return len(read_rows("out/history.csv")) if Path("out/history.csv").exists() else 0

    with launched(command(f"{options} --end-time 400")) as process:
        wait_until(lambda: rows() > 5)
        process.send_signal(signal.SIGUSR1)
        assert process.wait(TIMEOUT) == 4
    stopped = rows()
    with launched(command(f"{options} --end-time 400")):  # killed, with rows beyond its checkpoint
        wait_until(lambda: rows() > stopped + 25)
    assert "left" in run(f"{options} --end-time 4", ranks=3).stdout
    run(f"{options} --plot", ranks=2)
    ours, whole = (np.loadtxt(f"{name}/history.csv", delimiter=",", skiprows=1) for name in ("out", "whole"))
    assert ours.shape == whole.shape and np.abs(ours - whole).max() < 2e-3
    assert summary("out")["time"] == {"end": 5, "steps": 200, "frequency": pytest.approx(1, rel=1e-3)}
    assert sorted(path.name for path in Path("out").iterdir()) == summary("out")["files"]

    reader = vtkXdmfReader()
    reader.SetFileName("out/series.xdmf")
    reader.UpdateTimeStep(5)
    last = vtk_to_numpy(reader.GetOutputDataObject(0).GetPointData().GetArray("velocity"))
    assert (
        np.allclose(last, field("out", "velocity"))
        and Path("out/series.xdmf").read_text().count("<Time") == 11
    )
    before = contents("out")
    assert "nothing to do" in run(options).stdout and contents("out") == before
    run("--problem cavity --h 1/2 --Re 1 --output out --overwrite")
    assert sorted(contents("out")) == ["solution.h5", "solution.xdmf", "summary.json"]


def test_time_is_refused_where_it_has_no_meaning():
    Path("case.toml").write_text(PULSING.partition("time =")[0])
    assert "needs a run in time" in refusal("--case case.toml")
    assert "for steady flows" in refusal("--case case.toml --end-time 1 --stability")


def test_a_step_leaves_no_arrays_for_the_garbage_collector():
    """It runs so seldom that a large run's memory would grow by a fifth."""
    counts = []

    def count(solution):
        counts.append(sum(type(thing).__name__ in ("Readings", "Flow") for thing in gc.get_objects()))

    gc.disable()
    try:
        pgradiv.solve(
            swinging({"step": 0.05, "average_from": 0}, quantities={"swing": "time_mean(mean(c, all))"}),
            on_step=count,
        )
    finally:
        gc.enable()
    assert len(counts) == 20 and counts[-1] <= counts[9]
