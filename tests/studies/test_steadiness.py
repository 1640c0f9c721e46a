"""Whether a steady flow is the real one, and the means of one that is not."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, refusal, run, summary

import pgradiv
from pgradiv.results import settling
from pgradiv.solvers.nonlinear.iteration import Iteration
from pgradiv.solvers.nonlinear.pseudo_time import through_pseudo_time
from pgradiv.solvers.plan import plan_for
from pgradiv.solvers.progress import Observer
from pgradiv.solvers.solver import LinearSolver

CYLINDER = f"--case {ROOT}/runs/cylinder.toml --set report.separation=[]"
LAYER = """box = { lower = [0, 0], upper = [2.016, 1], cells = [8, 5] }
viscosity = 1
parameters.Ra = 1800
scalar.heat = { diffusivity = 1, buoyancy = [0, "Ra"] }
boundary.xmin = { type = "periodic", with = "xmax" }
boundary.ymin = { type = "wall", heat = 1 }
boundary.ymax = { type = "wall", heat = 0 }
"""


def test_a_wake_is_called_unstable_with_its_leading_mode():
    flow = pgradiv.solve(pgradiv.load_case(ROOT / "runs/cylinder.toml", Re=100))
    found, (warning,) = flow.results["steadiness"], flow.results["warnings"]
    (mode,) = pgradiv.stability(flow, 1).eigenvalues
    assert found["growth_rate"] + 2j * np.pi * found["frequency"] == pytest.approx(mode, abs=0.01 * mode.real)
    assert "unstable" in warning and f"{mode.real:.3g}" in warning and "time.average_from" in warning


@pytest.mark.parametrize(
    ("options", "expected"),
    [("", {"tested": False}), ("--Re 60", {"stable": True}), ("--Re 100 --stability 0", {"tested": False})],
)
def test_the_summary_says_whether_it_was_tested(options, expected):
    run(f"{CYLINDER} {options} --output out")
    assert expected.items() <= summary("out")["steadiness"].items() and summary("out")["warnings"] == []


@pytest.mark.parametrize(("rayleigh", "is_stable"), [(1600, True), (1800, False)])
def test_a_layer_heated_from_below_turns_over_at_rayleighs_number(rayleigh, is_stable):
    """That is 1707.76."""
    Path("case.toml").write_text(LAYER)
    flow = pgradiv.solve(pgradiv.load_case("case.toml", overrides={"Ra": rayleigh}))
    assert flow.results["steadiness"]["stable"] is is_stable


def test_steps_in_pseudo_time_reach_newtons_flow():
    flow = pgradiv.solve(pgradiv.builtin("cavity", Re=1000, h="1/8"), rtol=1e-9)
    equations, rest = (
        flow.equations,
        type(flow.outcome.flow)(flow.equations.rest(), flow.equations.parameters),
    )
    with LinearSolver(equations, plan_for(equations, flow.settings)) as linear:
        attempt = through_pseudo_time(iteration := Iteration(linear, Observer(), 40), rest, 1e-9)
    assert attempt.converged and iteration.steps[0].method == "pseudo"
    assert np.abs(attempt.state[:, :2] - flow.velocity).max() < 1e-8


@pytest.mark.slow
def test_a_mesh_that_is_too_large_to_factor_gives_the_duct_its_modes():
    """A stream along a square duct decays at ν π² (m² + n²)."""
    Path("case.toml").write_text(
        "box = { lower = [0, 0, 0], upper = [0.5, 1, 1], cells = [5, 14, 14] }\nviscosity = 1\n"
        'boundary.xmin = { type = "periodic", with = "xmax" }\nboundary.walls = { type = "wall", rest = true '
        "}\n"
    )
    log = run("--case case.toml --stability 2 --output out", ranks=2).stdout
    exact = -(np.pi**2) * np.array([[2, 0], [5, 0]])
    assert np.array(summary("out")["eigenvalues"]) == pytest.approx(exact, abs=5e-3) and "stalled" not in log


@pytest.mark.slow
def test_the_run_that_the_warning_names_gives_the_means():
    """The mean drag of the benchmark 2D-2 is 3.196, midway between FeatFlow's least and greatest."""
    options = f"--case {ROOT}/runs/cylinder.toml --set report.separation=[] --Re 150 --output out"
    named = re.search(r"run it in time: (.*)", run(options).stdout)[1]
    log = run(f"{options} {named} --overwrite", ranks=2).stdout
    found = summary("out")
    (drag, lift), (of_drag, of_lift) = (found[key]["forces"]["cylinder"] for key in ("averages", "scatter"))
    assert found["time"]["settled"] and 500 * drag == pytest.approx(3.196, rel=0.01)
    assert 0 < of_drag < 0.02 * drag and abs(lift) < of_lift + 0.01 * drag and "statistical error" in log


def stirred(signal, **time):
    """A lid drives the flow. The quantity's true mean is known."""
    Path("case.toml").write_text(
        "box = { lower = [0, 0], upper = [1, 1], cells = [2, 2] }\nviscosity = 1\n"
        'boundary.ymax.velocity = ["sin(pi*x)", 0]\nboundary.walls = { type = "wall", rest = true }\n'
        f'quantities.signal = "{signal}"\ntime = {{ average_from = 3, step = 0.25 }}\n'
    )
    return "--case case.toml --output out --resume " + " ".join(
        f"--set time.{k}={x}" for k, x in time.items()
    )


@pytest.mark.slow
def test_the_statistical_error_holds_and_a_resumed_run_tightens_it():
    ends = []
    for settled in (0.05, 0.02):
        run(stirred("2 + sin(1.3*t) + 0.5*sin(0.41*t)", settled=settled))
        mean, error = (summary("out")[key]["quantities"]["signal"] for key in ("averages", "scatter"))
        assert abs(mean - 2) < error <= settled * 3
        ends.append(summary("out")["time"]["end"])
    assert ends[1] > ends[0]


def test_means_that_do_not_settle_end_with_a_word(monkeypatch):
    monkeypatch.setattr(settling, "_LONGEST", 60)
    monkeypatch.setattr(settling, "_PATIENCE", 1)
    assert "have not settled" in run(stirred("1 + exp(t/5)*sin(3*t)"), status=3).stdout
    assert "let the start die away" in refusal(stirred("1", average_from=0.1) + " --overwrite")
