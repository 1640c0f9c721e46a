import gc
import weakref
from functools import cache

import meshes
import numpy as np
import pytest
from support import ROOT, needs_hypre, petsc_options, python, run, slow, summary

import pgradiv
from pgradiv.runtime import crossovers
from pgradiv.solvers import levels, presets

CHOICES = [
    {},
    {"solver": "fieldsplit"},
    {"solver": "direct"},
    {"solver": "multigrid"},
    {"velocity_solver": "multigrid"},
    {"velocity_solver": "triangular"},
    pytest.param({"velocity_solver": "hypre"}, marks=needs_hypre),
    {"schur": "pcd"},
    {"schur": "pcd-robin"},
    {"schur": lambda blocks: blocks.S_hat},
    {"nonlinear": "picard"},
    {"nonlinear": "newton"},
]


@cache
def tight(name, degree, h):
    return pgradiv.solve(pgradiv.builtin(name, Re=100, h=h, degree=degree), solver="direct", rtol=1e-12)


@pytest.mark.parametrize(
    "settings",
    CHOICES,
    ids=lambda settings: "-".join(f"{k}={getattr(v, '__name__', v)}" for k, v in settings.items()),
)
@pytest.mark.parametrize("flow", [("step", 2, "1/6"), ("cavity", 1, "1/21"), ("cavity3d", 1, "1/4")], ids=str)
def test_every_solver_is_within_the_default_tolerance(flow, settings):
    solution = pgradiv.solve(tight(*flow).problem, **settings)
    assert solution.converged and np.abs(solution.velocity - tight(*flow).velocity).max() < 1e-6


@pytest.mark.parametrize(
    ("name", "reynolds", "h"),
    [slow("cavity", 7500, "2/35"), slow("cavity", 10_000, "1/16"), slow("step", 1000, "1/7")],
)
def test_hard_flows_converge_from_rest(name, reynolds, h):
    solution = pgradiv.solve(pgradiv.builtin(name, Re=reynolds, h=h))
    assert solution.converged and solution.outcome.steps[-1].residual < 1e-7
    assert any("backflow" in warning for warning in solution.results["warnings"]) == (name == "step")


@pytest.mark.parametrize("settings", [{}, {"solver": "multigrid"}, {"schur": "pcd"}], ids=str)
def test_a_solve_leaves_nothing_behind(settings):
    equations = weakref.ref(pgradiv.solve(pgradiv.builtin("cavity", Re=10, h=1 / 4), **settings).equations)
    gc.collect()
    assert equations() is None


def test_iterations_stay_flat_under_refinement():
    mesh = pgradiv.read_mesh(meshes.write(meshes.lattice("triangle", 6)))
    boundaries = {"ymax": pgradiv.Velocity((1, 0)), "walls": pgradiv.Wall(lambda x, y: y < 1)}
    problems = [pgradiv.define(mesh, viscosity=0.01, boundaries=boundaries, refine=n) for n in range(4)]
    counts = [
        pgradiv.solve_oseen(problem, lambda x, y: (y - 0.5, 0.5 - x), rtol=1e-6).linear_iterations[0]
        for problem in problems
    ]
    assert max(counts) <= counts[0] + 3


def test_the_default_is_the_papers_preconditioner():
    view = run("--problem cavity --h 1/4 --Re 10 -ksp_view", ranks=2).stdout
    for expected in (
        "type: fgmres",
        "type: nest",
        "factorization UPPER",
        "from user provided matrix",
        "mumps",
    ):
        assert expected in view


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("-ksp_type gcr -fieldsplit_p_pc_type jacobi", "type: gcr"),
        ("-pc_fieldsplit_schur_fact_type full", "factorization FULL"),
        ("-ksp_type preonly -pc_type lu", "type: preonly"),
        ("-snes_rtol 1e-3 -snes_monitor -snes_converged_reason", "1 SNES Function norm"),
        pytest.param("-fieldsplit_u_pc_type hypre", "BoomerAMG", marks=needs_hypre),
    ],
)
def test_petsc_options_win(options, expected):
    assert expected in run(f"--problem cavity --h 1/4 --Re 10 {options} -ksp_view", ranks=2).stdout


@pytest.mark.parametrize(("solver", "prefix"), [("direct", ""), ("fieldsplit", "fieldsplit_u_")])
@pytest.mark.parametrize("ranks", [1, 2])
def test_mumps_short_of_workspace_is_retried(solver, prefix, ranks):
    options = f"--problem cavity --Re 100 --h 1/21 --degree 1 --solver {solver} --output out"
    assert "short of workspace" in run(f"{options} -{prefix}mat_mumps_icntl_14 -90", ranks).stdout
    assert summary("out")["kinetic_energy"] == pytest.approx(
        tight("cavity", 1, "1/21").results["kinetic_energy"], rel=1e-6
    )


def test_stalled_multigrid_falls_back(capfd):
    with petsc_options(mg_levels_ksp_max_it=0):
        solution = pgradiv.solve(tight("cavity", 1, "1/21").problem, solver="multigrid", verbose=True)
    assert solution.converged and "Multigrid stalled" in capfd.readouterr().out


@pytest.mark.parametrize("solver", ["--solver", "--velocity-solver"])
@pytest.mark.parametrize(
    "flow",
    [
        "--problem cavity3d --Re 50 --h 1/6 --degree 1",
        "--problem step --Re 150 --h 1/8",
        f"--case {ROOT}/runs/cylinder.toml",
    ],
)
@pytest.mark.slow
def test_multigrid_in_parallel(flow, solver):
    assert "stalled" not in run(f"{flow} {solver} multigrid --output parallel", ranks=3).stdout
    run(f"{flow} {solver} multigrid --output serial")
    parallel, serial = summary("parallel"), summary("serial")
    assert "multigrid" in parallel["linear_solver"]
    assert parallel["kinetic_energy"] == pytest.approx(serial["kinetic_energy"], rel=1e-6)
    assert np.mean(parallel["linear_iterations"]) <= 1.3 * np.mean(serial["linear_iterations"]) + 1


@pytest.mark.parametrize("option", ["pc_type", "fieldsplit_u_pc_type"])
def test_incomplete_factors_can_be_chosen(option):
    with petsc_options(**{option: "ilu"}):
        assert pgradiv.solve(pgradiv.builtin("cavity", Re=10, h=1 / 4, degree=1)).converged


def test_a_singular_matrix_raises():
    def nothing(blocks):
        blocks.S_hat.zeroEntries()
        return blocks.S_hat

    with pytest.raises(pgradiv.SolverError, match="singular"):
        pgradiv.solve_oseen(pgradiv.builtin("cavity", h=1 / 2), schur=nothing)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--problem step", "block triangular: MUMPS"),
        ("--problem cavity --h 1/40", "multigrid (2 levels) on all"),
        ("--problem cavity --h 1/40 --schur mass", "block triangular: MUMPS"),
        ("--problem cavity --h 1/40 -fieldsplit_p_pc_type jacobi", "block triangular: MUMPS"),
        (f"--case {ROOT}/runs/cylinder.toml --refine 3", "multigrid (4 levels) on all"),
    ],
)
def test_what_auto_picks(options, expected):
    assert f"Linear solver: {expected}" in run(f"{options} --check").stdout


ALGEBRAIC = """if True:
    import sys
    sys.path.insert(0, {tests!r})
    import meshes, pgradiv as p, pgradiv.runtime.crossovers as crossovers
    from pgradiv.runtime.parallel import global_max
    crossovers.AGGREGATES_FROM.update({{2: 300, 3: 400}})
    for kind, n, degree in {meshes}:
        # Thin cells on a tilted slip wall, in enclosed flow.
        tilted = lambda x: x + 0.2 * x[:, [1, 0, 2][: x.shape[1]]]
        mesh = meshes.read(kind, n, mapping=lambda x: tilted(x ** [1, 2, 1][: x.shape[1]]))
        sides = dict.fromkeys(meshes.SIDES[: 2 * mesh.dim], p.Wall())
        sides |= {{"ymin": p.Slip(), "ymax": p.Velocity([1, 0.2, 0][: mesh.dim])}}
        problem = p.define(mesh, viscosity=0.02, boundaries=sides, degree=degree)
        fast, exact = (p.solve(problem, solver=solver, rtol=1e-8) for solver in ("multigrid", "direct"))
        assert fast.converged and fast.outcome.plan.aggregations > 0, kind
        assert max(fast.linear_iterations) < 30
        assert global_max(mesh.comm, abs(fast.velocity - exact.velocity)) < 1e-7"""


@pytest.mark.parametrize(
    ("ranks", "cases"),
    [
        (None, [("triangle", 30, 1), ("quad", 16, 2), ("tetra", 5, 2), ("hexahedron", 8, 1)]),
        (3, [("mixed", 30, 1), ("hybrid", 7, 1), ("wedge", 5, 2)]),
    ],
)
def test_algebraic_levels_give_the_direct_solvers_flow(ranks, cases):
    python(ALGEBRAIC.format(tests=str(ROOT / "tests"), meshes=cases), ranks)


def test_an_unstable_wake_takes_few_steps():
    wake = ROOT / "scripts/bench/cases/wake.toml"
    solution = pgradiv.solve(pgradiv.load_case(wake, overrides={"mesh": "wake.geo", "mesh_size": 1.7}))
    assert solution.converged and len(solution.linear_iterations) <= 15
    drag, lift = solution.results["forces"]["cylinder"]
    assert abs(lift) < 0.01 * drag  # the symmetric flow, and not another branch


def test_auto_leaves_a_slow_multigrid(monkeypatch, capfd):
    monkeypatch.setitem(crossovers.MULTIGRID_FROM, 2, 1000)
    monkeypatch.setattr(presets, "SMOOTHING_STEPS", 1)
    monkeypatch.setattr(levels, "_DAMPING", 100)
    problem = tight("cavity", 1, "1/21").problem.with_origin(keeps_block_triangular=False)
    solution = pgradiv.solve(problem, verbose=True)
    assert "Multigrid is slow: changing to MUMPS" in capfd.readouterr().out
    assert np.abs(solution.velocity - tight("cavity", 1, "1/21").velocity).max() < 1e-6


def test_another_reynolds_numbers_flow_is_no_worse_a_start_than_none():
    slow, fast = (pgradiv.builtin("cavity", Re=reynolds, h=1 / 16) for reynolds in (400, 1000))
    unaided = pgradiv.solve(fast)
    assert len(pgradiv.solve(fast, initial=pgradiv.solve(slow)).linear_iterations) <= len(
        unaided.linear_iterations
    )
    assert len(pgradiv.solve(fast, initial=unaided).linear_iterations) == 1
