"""PETSc's options see and steer the solver that runs by default, steady and in time."""

import re

import pytest
from support import refusal, run, slow, summary

STEADY = "--problem cavity --Re 100 --h 1/48"
IN_TIME = "--problem cavity3d --Re 100 --h 1/6 --end-time 0.03 --time-step 0.01"


def outcome(folder):
    return [summary(folder)[key] for key in ("linear_solver", "linear_iterations", "kinetic_energy")]


@pytest.mark.parametrize(("flow", "ranks"), [(STEADY, 2), slow(IN_TIME, 2), slow(STEADY, 1)])
def test_options_that_only_print_change_nothing_and_show_each_level(flow, ranks):
    run(f"{flow} --output plain", ranks)
    options = "-ksp_view -ksp_monitor -ksp_converged_reason -mg_levels_ksp_monitor -log_view"
    text = run(f"{flow} --output shown {options}", ranks).stdout
    assert outcome("shown") == outcome("plain") and "single precision" in outcome("plain")[0]
    levels = int(re.search(r"\((\d) levels", outcome("plain")[0])[1])
    for words in ("type: mg", f"levels={levels}", "blocks in single precision", "block ILU(1)", "block LU"):
        assert words in text
    for event in ("assembly", "factors", "krylov", "preconditioner", "output"):
        assert re.search(rf"^pgradiv_{event} +[1-9]", text, re.MULTILINE), event


@pytest.mark.parametrize(
    ("flow", "option", "words"),
    [
        (STEADY, "-mg_levels_ksp_max_it 5", "maximum iterations=5"),
        slow(STEADY, "-pc_mg_type multiplicative", "MULTIPLICATIVE"),
        slow(STEADY, "-mg_levels_fieldsplit_u_sub_pc_factor_levels 2", "block ILU(2)"),
        slow(IN_TIME, "-mg_levels_ksp_max_it 2", "maximum iterations=2"),
    ],
)
def test_options_that_tune_reach_the_compiled_solver(flow, option, words):
    run(f"{flow} --output plain")
    assert words in run(f"{flow} --output tuned {option} -ksp_view").stdout
    (solver, counts, energy), (same, fewer, tuned) = outcome("plain"), outcome("tuned")
    assert solver == same and sum(fewer) <= sum(counts) and 0 < abs(tuned / energy - 1) < 1e-3


def test_a_solver_that_needs_entries_gets_petscs_own_matrices():
    text = run(f"{STEADY} --output out -mg_coarse_pc_type redundant -ksp_view", ranks=2).stdout
    assert "type: redundant" in text and "type: nest" in text and summary("out")["converged"]


def test_a_check_prints_the_preset_with_the_users_values():
    text = run(f"{STEADY} --check -mg_levels_ksp_max_it 7").stdout
    assert "-pc_type mg" in text and "-mg_levels_ksp_max_it 7" in text and "If it stalls" in text


@pytest.mark.parametrize(
    "flow", [STEADY, slow(IN_TIME), slow("--problem cavity --h 1/8 --end-time 0.01 --time-step 0.005")]
)
def test_the_options_that_a_check_prints_can_be_given_back(flow):
    options = " ".join(re.findall(r"^  (-\w+ \S+)$", run(f"{flow} --check").stdout, re.MULTILINE))
    run(f"{flow} --output plain")
    run(f"{flow} --output given {options}")
    assert outcome("given")[:2] == outcome("plain")[:2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-pc_type ilu", "PETSc's ilu on all of K"),
        slow("-pc_type mg -pc_mg_levels 9", "multigrid (2 levels)"),
        slow("-fieldsplit_u_pc_type mg -fieldsplit_u_pc_mg_levels 9", "multigrid (2 levels) on the velocity"),
        slow("-fieldsplit_u_pc_type lu", "PETSc's lu on the velocity"),
    ],
)
def test_the_log_names_the_preconditioner_that_the_user_chose(options, words):
    assert words in run(f"--problem cavity --Re 10 --h 1/8 {options}").stdout


def test_our_factors_refuse_petscs_own_matrices():
    ours = "-pc_type python -pc_python_type pgradiv.solvers.kernels.factors.CompleteLU"
    assert "compiled" in refusal(f"--problem cavity --h 1/4 {ours}")
