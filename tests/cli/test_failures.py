import os
from pathlib import Path

import meshes
import pytest
from support import contents, python, refusal, run, slow, summary

from pgradiv.runtime.petsc import PETSc


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--problem"),
        ("--problem stpe", "Did you mean 'step'"),
        ("--problem step --Re -1e3", "Re must be a positive"),
        ("--problem step --Re 100 nan", "Re must be a positive"),
        ("--problem step -Re 100", "two dashes"),
        ("--problem step --degre 1", "Did you mean '--degree'"),
        ("--problem step --degree 3", "1 or 2"),
        ("--problem step --h 0.3", "does not fit"),
        ("--problem step --h 1/0", "fraction"),
        ("--problem cavity3d --h 1/4096", "GB of memory"),
        ("--problem step --solver direct --schur pcd", "fieldsplit"),
        ("--problem step --initial nowhere", "holds no solution"),
        ("--problem step --output /dev/null/out", "cannot write"),
        ("--problem step -options_file nowhere", "no options file"),
        ("--case nowhere.toml", "nowhere.toml: cannot read"),
    ],
)
@pytest.mark.parametrize("ranks", [None, slow(2)])
def test_bad_options(options, message, ranks):
    assert message in refusal(options, ranks)
    assert os.listdir() == []


def test_an_unknown_petsc_type():
    assert "nonsense" in refusal("--problem cavity --h 1/4 -ksp_type nonsense", ranks=2)


@pytest.mark.parametrize("change", [("mesh.msh", "case.toml"), ("4*y", "log(0.1 - y)"), ("0.25,", "7,")])
def test_a_bad_case_on_three_ranks(change):
    path = Path(meshes.channel_case(meshes.write(meshes.lattice("triangle", 4))))
    path.write_text(path.read_text().replace(*change))
    assert "case.toml: " in refusal("--case case.toml", ranks=3)


def test_a_taken_folder():
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    assert "--overwrite" in refusal("--problem cavity --h 1/4 --output out")
    assert contents("out") == {"notes.txt": b"mine"}


@pytest.mark.parametrize(
    ("patch", "message"),
    [
        ("Sys=Mock(hasExternalPackage=lambda name: name != 'hypre')", "without hypre"),
        ("ScalarType=complex", "complex numbers"),
    ],
)
def test_an_unsuitable_petsc(patch, message):
    code = f"""if True:
        from unittest.mock import Mock
        import pgradiv.cli, pgradiv.runtime.petsc
        vars(pgradiv.runtime.petsc.PETSc).update({patch})
        raise SystemExit(pgradiv.cli.main("--problem step --velocity-solver hypre".split()))"""
    assert message in python(code, status=2).stderr


def test_a_launcher_from_another_mpi():
    assert "rank 0 of 1" in refusal("--problem step", env={"SLURM_STEP_NUM_TASKS": "4"})


def test_an_unconverged_run_keeps_its_iterate_and_resumes():
    options = "--problem cavity --h 1/8 --nonlinear picard --output out"
    result = run(f"{options} --max-iterations 2 --plot", ranks=2, status=3)
    assert "Did not converge" in result.stdout and "Try --resume" in result.stdout
    assert (summary("out")["converged"], summary("out")["nonlinear_iterations"]) == (False, 2)
    run(f"{options} --resume --nonlinear auto")
    assert summary("out")["kinetic_energy"] == pytest.approx(0.1815754718, rel=1e-6)
    assert sorted(contents("out")) == ["solution.h5", "solution.xdmf", "summary.json"]


def test_a_diverging_run_is_unconverged_too():
    run(
        "--problem step --h 1/2 --Re 1e5 --nonlinear newton --solver direct --max-iterations 20 --output out",
        status=3,
    )
    assert not summary("out")["converged"]


def test_help_loads_nothing_heavy():
    code = """if True:
        import sys, pgradiv.cli
        try: pgradiv.cli.main(["--help"])
        finally: assert not {"numpy", "mpi4py"} & set(sys.modules)"""
    text = python(code).stdout
    assert "div u = 0" in text and "examples:" in text


def test_check_reports_without_solving():
    meshes.channel_case(meshes.write(meshes.lattice("quad", 4)))
    result = run("--case case.toml --check --refine 9", ranks=2, status=2, env={"SLURM_MEM_PER_NODE": "9000"})
    assert "GB of memory" in result.stderr and "is valid" in run("--case case.toml --check").stdout
    text = result.stdout
    assert "xmax (number 2): 4 facets, from (1, 0) to (1, 1)" in text
    assert f"{3 * 4097**2:,} unknowns" in text and "memory" in text and not Path("results").exists()


def test_doctor():
    text = run("--doctor", ranks=2).stdout
    facts = {line[:14].strip(): line[15:] for line in text.splitlines()}
    assert facts["petsc"] == ".".join(map(str, PETSc.Sys.getVersion()))
    assert (facts["MPI ranks"], facts["MUMPS"]) == ("2 on 1 node(s)", "yes")
    assert facts["hypre"].startswith("yes" if PETSc.Sys.hasExternalPackage("hypre") else "no")
    assert facts["BLAS threads"].startswith(("1 (", "no optimised"))
    assert float(facts["tiny solve"].split()[-1]) < 1e-8


@pytest.mark.slow
def test_doctor_finds_a_broken_installation():
    code = """if True:
        import pgradiv.cli, pgradiv.fem.cells as module
        module.Cells.convection = lambda *given, original=module.Cells.convection: original(*given)[:, ::-1]
        raise SystemExit(pgradiv.cli.main(["--doctor"]))"""
    assert "tiny solve" not in python(code, status=1).stdout


def test_small_updates_alone_are_not_convergence():
    options = (
        "--problem cavity --h 1/16 --Re 1000 --nonlinear picard -ksp_max_it 2 -fieldsplit_u_pc_type bjacobi"
    )
    assert "Did not converge" in run(f"{options} --max-iterations 60", status=3).stdout


@pytest.mark.parametrize("fault", ["solution.Solution._own_results", "fields.vorticity_moments"])
def test_a_failed_analysis_keeps_the_flow(fault):
    options = "--problem cavity --h 1/8 --Re 1000 --output out --resume"
    code = f"""if True:
        import pgradiv.cli
        from pgradiv.results import fields, solution
        {fault} = None
        raise SystemExit(pgradiv.cli.main("{options}".split()))"""
    python(code, status=1)
    assert list(contents("out")) == ["checkpoint.h5"]
    assert "Newton" not in run(options, ranks=2).stdout
    assert summary("out")["converged"] and summary("out")["kinetic_energy"] == pytest.approx(0.1815754718)
