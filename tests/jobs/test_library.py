"""A script can do all that the command does."""

import os
import signal
from pathlib import Path

import meshes
import numpy as np
import pytest
from support import DATA, contents, field, python, read_rows, run, summary

import pgradiv

CAVITY = {"name": "cavity", "Re": 100, "h": "1/4"}


def dyed(end=0.6):
    return pgradiv.load_case(DATA / "format2/case.toml", overrides={"time.end": end, "time.step": 0.1})


def test_a_run_in_time_is_interrupted_resumed_and_loaded():
    def signal_at_third_step(flow):
        if flow.time == pytest.approx(0.3):
            os.kill(os.getpid(), signal.SIGUSR1)

    handler, whole = signal.getsignal(signal.SIGTERM), pgradiv.solve(dyed(), rtol=1e-9)
    with pytest.raises(pgradiv.Interrupted):
        pgradiv.solve(dyed(), output="out", resume=True, rtol=1e-9, on_step=signal_at_third_step)
    assert signal.getsignal(signal.SIGTERM) is handler
    stopped = pgradiv.load("out", dyed())
    assert not stopped.converged and stopped.history["time"] == pytest.approx([0.1, 0.2, 0.3])

    resumed = pgradiv.solve(dyed(), output="out", resume=True, rtol=1e-9)
    before = contents("out")
    for solution in (resumed, pgradiv.load("out", dyed()), pgradiv.solve(dyed(), output="out", resume=True)):
        assert solution.converged and solution.velocity == pytest.approx(whole.velocity, abs=1e-7)
        assert solution.scalars["dye"] == pytest.approx(whole.scalars["dye"], abs=1e-4)
        assert solution.results["forces"]["ymax"] == pytest.approx(resumed.results["forces"]["ymax"])
        assert solution.history["kinetic_energy"] == pytest.approx(whole.history["kinetic_energy"], rel=1e-4)
    assert contents("out") == before and len(list(Path("out/series").glob("0*.h5"))) == 7


def test_the_command_resumes_what_a_script_stopped_on_other_ranks():
    code = f"""if True:
        import pgradiv
        def stop(flow):
            raise pgradiv.Interrupted
        times = {{"time.end": 0.3, "time.step": 0.1}}
        problem = pgradiv.load_case("{DATA}/format2/case.toml", overrides=times)
        try:
            pgradiv.solve(problem, output="out", on_step=stop)
        except pgradiv.Interrupted:
            print(pgradiv.load("out", problem).time)"""
    assert python(code, ranks=2).stdout.count("0.1") == 2
    options = f"--case {DATA}/format2/case.toml --end-time 0.3 --time-step 0.1 --output out --resume"
    assert "at t = 0.1" in run(options).stdout and len(read_rows("out/history.csv")) == 3


def test_a_steady_flow_with_its_bars_and_modes(capsys):
    solved = pgradiv.solve(pgradiv.builtin(**CAVITY), output="out", estimate=True, stability=1)
    assert capsys.readouterr().out == "" and "modes.xdmf" in summary("out")["files"]
    assert "nothing to do" in run("--problem cavity --Re 100 --h 1/4 --output out --resume --estimate").stdout
    loaded = pgradiv.load("out", pgradiv.builtin(**CAVITY))
    assert np.array_equal(loaded.velocity, solved.velocity)
    assert all(
        loaded.results[key] == solved.results[key] for key in ("errors", "eigenvalues", "kinetic_energy")
    )
    assert len(pgradiv.solve(pgradiv.builtin(**CAVITY), initial="out").linear_iterations) == 1
    with pytest.raises(pgradiv.InputError, match="Re is 100.0 there and 50.0 here"):
        pgradiv.load("out", pgradiv.builtin(**CAVITY | {"Re": 50}))
    with pytest.raises(pgradiv.InputError, match="not empty"):
        pgradiv.solve(pgradiv.builtin(**CAVITY), output="out")


@pytest.mark.parametrize("folder", ["format1/step/result", "format1/step/checkpoint", "format2/result"])
def test_every_released_format_loads(folder):
    problem = pgradiv.builtin("step", Re=20, h="1/2") if "step" in folder else dyed(0.3)
    solution = pgradiv.load(DATA / folder, problem)
    assert solution.converged == folder.endswith("result") and np.abs(solution.velocity).max() > 0.5
    if solution.converged:
        assert solution.results["kinetic_energy"] == pytest.approx(summary(DATA / folder)["kinetic_energy"])


def test_a_sweep_is_the_commands():
    summaries = pgradiv.sweep(pgradiv.builtin("kovasznay", h="1/4"), [10, 20], output="ours")
    run("--problem kovasznay --h 1/4 --Re 10 20 --output theirs")
    assert [s["Re"] for s in summaries] == [10, 20] and len(read_rows("ours/sweep.csv")) == 2
    assert field("ours/Re20", "velocity") == pytest.approx(field("theirs/Re20", "velocity"))


def test_a_mesh_study_loads_on_the_mesh_that_it_made():
    groups = 'Physical Curve("rim") = {1}; Physical Surface(1) = {1};\n'
    Path("shape.geo").write_text(
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.5;' + groups
    )
    Path("case.toml").write_text(
        'mesh = "shape.geo"\nviscosity = 1\nboundary.rim.velocity = ["-y^3", "x*y^2"]'
    )
    problem = pgradiv.load_case("case.toml", Re=3, overrides={"report.probes": [[0.3, 0.4]]})
    best = pgradiv.solve_to(problem, 0.02, output="out")
    loaded = pgradiv.load("out", problem)
    assert len(loaded.velocity) == len(best.velocity) > pgradiv.check(problem)["unknowns"] / 3
    (ours,), (theirs,) = loaded.results["probes"], best.results["probes"]
    assert ours["velocity"] == theirs["velocity"] and loaded.problem.reynolds == 3
    assert ours["pressure"] == pytest.approx(theirs["pressure"], rel=1e-14)  # loading removes its mean again


def test_check_gives_data():
    facts = pgradiv.check(pgradiv.load_case(meshes.channel_case(meshes.write(meshes.lattice("quad", 4)))))
    assert (facts["unknowns"], facts["enclosed"], facts["regions"]) == (243, False, ["7: 16 cells"])
    assert facts["boundaries"]["xmax"].items() >= {"type": "outflow", "facets": 4}.items()
    assert list(pgradiv.check(pgradiv.read_mesh("mesh.msh"))["boundaries"]) == list(meshes.SIDES[:4])
