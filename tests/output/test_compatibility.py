"""What a release wrote must always open. Never write a sample in tests/data again: add one beside it."""

import shutil

import pytest
from support import DATA, contents, field, read_rows, run, summary

import pgradiv

FLOWS = {"step": "--problem step --Re 20 --h 1/2", "case": f"--case {DATA}/format1/case.toml --refine 1"}


@pytest.fixture(params=FLOWS)
def flow(request):
    shutil.copytree(DATA / "format1" / request.param, ".", dirs_exist_ok=True)
    return FLOWS[request.param]


def test_a_result_opens_and_counts_as_finished(flow):
    before = contents("result")
    assert len(field("result", "velocity")) == summary("result")["unknowns"] / 3
    assert "nothing to do" in run(f"{flow} --output result --resume").stdout and contents("result") == before


def test_a_result_is_read_node_for_node(flow):
    run(f"{flow} --initial result --nonlinear newton --output out", ranks=2)
    assert summary("out")["nonlinear_iterations"] == 1


def test_a_checkpoint_resumes(flow):
    assert "Resuming" in run(f"{flow} --output checkpoint --resume", ranks=2).stdout
    assert summary("checkpoint")["kinetic_energy"] == pytest.approx(
        summary("result")["kinetic_energy"], rel=1e-6
    )


def test_a_run_whose_gamma_counted_gravity_is_solved_again():
    shutil.copytree(DATA / "format1/gravity", ".", dirs_exist_ok=True)
    run("--case case.toml --output result --resume", ranks=2)
    run("--case case.toml --output fresh")
    assert field("result", "velocity") == pytest.approx(field("fresh", "velocity"), abs=1e-8)
    assert summary("result")["fluxes"]["xmax"] == pytest.approx(1 / 12)


def test_a_run_in_time_with_swirl_and_scalars_carries_on():
    shutil.copytree(DATA / "format2", ".", dirs_exist_ok=True)
    options = "--case case.toml --time-step 0.1 --end-time"
    assert "nothing to do" in run(f"{options} 0.3 --output result --resume").stdout
    run(f"{options} 0.5 --output result --resume", ranks=2)
    run(f"{options} 0.5 --output fresh")
    assert len(read_rows("result/history.csv")) == 5
    for name in ("velocity", "heat", "dye"):
        assert field("result", name) == pytest.approx(field("fresh", name), abs=1e-4)


def test_a_steady_checkpoint_with_scalars_resumes():
    shutil.copytree(DATA / "format2", ".", dirs_exist_ok=True)
    assert "Resuming" in run("--case case.toml --output checkpoint --resume").stdout
    assert summary("checkpoint")["converged"] and summary("checkpoint")["format_version"] == 2


def test_a_run_with_solids_outlets_and_averages_keeps_the_mesh_that_was_made_of_its_shape():
    shutil.copytree(DATA / "format2-shape", ".", dirs_exist_ok=True)
    stored, flow = summary("result"), pgradiv.load("result", pgradiv.load_case("case.toml"))
    assert flow.problem.mesh.cell_count == stored["cells"] and flow.time == 1
    assert flow.results["averages"]["fluxes"] == pytest.approx(stored["averages"]["fluxes"])
    assert flow.results["scalars"]["heat"]["zones"]["solid2"] == pytest.approx(
        stored["scalars"]["heat"]["zones"]["solid2"]
    )
    log = run("--case case.toml --output result --resume --end-time 2", ranks=2).stdout
    assert "a given value beside a solid" in log and "has changed" not in log
    assert summary("result")["cells"] == stored["cells"] and len(read_rows("result/history.csv")) == 8
