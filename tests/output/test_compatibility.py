"""What a release wrote must always open. Never write a sample in tests/data again: add one beside it."""

import shutil

import pytest
from support import DATA, contents, field, read_rows, run, summary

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
