from pathlib import Path

import numpy as np
import pytest
from support import ROOT, TIMEOUT, execute, launched, processes_in, read_rows, run, summary, wait_until

import pgradiv
from paper import theory
from paper.cells import Count, all_cells, is_late, speed_options
from paper.tables import matches
from pgradiv.equations.system import Equations
from pgradiv.runtime.petsc import PETSc
from pgradiv.studies.paper import stokes_scale

QUICK = [c for c in all_cells() if c.flow.h == "1/8" and (c.flow.Re != 800 if c.flow.gamma else c.work < 5e6)]


def count_of(iterations):
    return Count("converged", len(iterations), np.mean(iterations))


@pytest.mark.parametrize("cell", QUICK, ids=lambda cell: f"{cell.flow}-{cell.schur}")
def test_the_coarsest_rows_of_the_tables(cell):
    flow = cell.flow
    problem = pgradiv.builtin(flow.problem, Re=flow.Re, h=flow.h, degree=flow.degree, gamma=flow.gamma)
    solution = pgradiv.solve(problem, paper=True, schur=cell.schur)
    assert solution.converged and matches(cell, count_of(solution.linear_iterations))


@pytest.mark.parametrize("schur", ["mass", "pcd", "pcd-robin"])
@pytest.mark.slow
def test_counts_do_not_depend_on_the_ranks(schur):
    run(f"--problem step --Re 150 --h 1/8 --degree 1 --paper --schur {schur} --output out", ranks=2)
    serial = pgradiv.solve(pgradiv.builtin("step", Re=150, h=1 / 8, degree=1), paper=True, schur=schur)
    assert summary("out")["linear_iterations"] == serial.linear_iterations
    assert np.mean(serial.linear_iterations) == pytest.approx(
        {"mass": 27, "pcd": 22, "pcd-robin": 12}[schur], abs=1
    )


@pytest.mark.parametrize("schur", ["mass", "pcd"])
def test_the_speed_options_replace_mumps_and_keep_the_counts(schur):
    cell = next(cell for cell in all_cells() if cell.flow.gamma == 0 and cell.schur == schur)
    options = f"--problem step --Re 150 --h 1/4 --degree 1 --gamma 0 --paper --schur {schur} --output"
    run(f"{options} plain")
    log = run(f"{options} fast {speed_options(cell, 1)} -ksp_view").stdout
    assert "factorization: petsc" in log and "factorization: mumps" not in log
    counts = [summary(name)["linear_iterations"] for name in ("plain", "fast")]
    assert counts[1] == pytest.approx(counts[0], abs=1)


def test_grad_div_and_parallel_cells_get_no_speed_options():
    assert not any(speed_options(cell, 1 if cell.flow.gamma else 2) for cell in all_cells())


def test_the_scale_of_the_stopping_rule():
    equations = Equations(pgradiv.builtin("cavity", h=1 / 16, degree=1))
    assert stokes_scale(equations) == pytest.approx(7.803168, abs=1e-6)


def test_a_resumed_run_has_the_same_counts_and_no_second_stokes_solve():
    options = "--problem step --Re 150 --h 1/4 --degree 1 --paper -start_ksp_converged_reason --output"
    assert "Linear start_ solve" in run(f"{options} whole").stdout
    run(f"{options} parts --max-iterations 4", status=3)
    assert "Linear start_ solve" not in run(f"{options} parts --resume", ranks=2).stdout
    assert summary("parts")["linear_iterations"] == summary("whole")["linear_iterations"]


def test_converging_where_the_paper_does_not_is_a_difference():
    cell = next(cell for cell in all_cells() if cell.picard is None)
    assert matches(cell, Count("converged", 41, 268)) is False
    assert matches(cell, Count("not converged", 100, 268)) is True


def test_only_a_cell_that_cannot_end_in_time_is_given_up():
    cell = next(cell for cell in all_cells() if cell.picard == 80)

    def is_given_up_after(total):
        return next((n for n in range(80) if is_late(cell, 300, total * (n + 1) / 80, n)), None)

    assert is_given_up_after(299) is None
    assert is_given_up_after(310) is not None
    assert is_given_up_after(3000) == 0


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("nu", "gamma"), [(1, 0), (0.01, 0.1), (1e-3, 1)])
def test_the_proven_bounds(degree, nu, gamma):
    for h in (1 / 2, 1 / 4, 1 / 8):
        result = theory.compute(degree, degree * h, nu, gamma)
        assert np.abs(result.eigenvalues).max() <= 1 + 1e-9
        assert result.mu_p_over_k >= 0.5 - 1e-9 and result.mu_k_over_p > 0
        # One bound for every h, and so also the paper's c ν (ν + γ). Stokes flow tends to about 0.18.
        assert result.eigenvalues.real.min() > 0.15


def test_the_exact_schur_complement_takes_two_iterations():
    def exact(blocks):
        a, b, c = map(theory.dense, (blocks.A, blocks.B, blocks.C))
        inverse = np.linalg.pinv(b @ np.linalg.solve(a, b.T) + c, rcond=1e-12)
        return lambda given, result: result.setArray(inverse @ given.array_r)

    problem = pgradiv.builtin("cavity", Re=200, h=1 / 4, comm=PETSc.COMM_SELF)
    assert pgradiv.solve_oseen(problem, theory.rotation, schur=exact, rtol=1e-9).linear_iterations == [2]


def reproduce(options):
    return [ROOT / "scripts/reproduce-paper", "--only", "tables", "--output", "out", *options.split()]


@pytest.mark.slow
def test_the_script_takes_a_subset_and_resumes():
    script = reproduce("--h 1/8 --Re 1000 --degree 1 --gamma 0.1")
    execute([*script, "--schur", "mass"])
    execute(["rm", "-r", "out/runs"])
    execute(script)
    measured = [row for row in read_rows("out/iterations.csv") if row["status"] != "not run"]
    assert [(row["schur"], row["picard"], row["matches"]) for row in measured] == [
        ("mass", "8", "True"),
        ("pcd", "8", "True"),
    ]
    assert execute(["ls", "out/runs"]).stdout.count("mass") == 0


@pytest.mark.slow
def test_stopping_the_script_stops_its_run():
    with launched(reproduce("--h 1/8 --Re 800 --degree 2 --gamma 0.1 --schur mass")) as script:
        wait_until(lambda: any(Path("out/runs").glob("*/.pgradiv-lock")))
        script.terminate()
        errors = script.communicate(timeout=TIMEOUT)[1]
        wait_until(lambda: not processes_in(script.pid))
    assert "again to carry on" in errors and "Traceback" not in errors
    assert not any(Path("out/runs").glob("*/summary.json"))
