"""What a release wrote must always open. Never write tests/data/format1 again: add format2 beside it."""

import shutil

import pytest
from support import DATA, contents, field, run, summary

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
