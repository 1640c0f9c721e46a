from pathlib import Path

import meshes
import numpy as np
import pytest
from support import ROOT, field, python, run, summary

from pgradiv.mesh.grid import process_layout


def assert_same_on(options, rank_counts):
    for ranks in (1, *rank_counts):
        run(f"{options} --rtol 1e-10 --output on{ranks}", ranks if ranks > 1 else None)
        assert summary(f"on{ranks}")["ranks"] == ranks
    serial = summary("on1")
    for folder in (f"on{ranks}" for ranks in rank_counts):
        for name in ("mesh/points", "velocity", "pressure", "vorticity"):
            np.testing.assert_allclose(field(folder, name), field("on1", name), atol=1e-7)
        if field("on1", "vorticity").ndim == 1:
            np.testing.assert_allclose(
                field(folder, "streamfunction"), field("on1", "streamfunction"), atol=1e-7
            )
        for name, force in serial["forces"].items():
            assert summary(folder)["forces"][name] == pytest.approx(force, abs=1e-7)
        for key in ("kinetic_energy", "fluxes", "reattachment", "primary_vortex"):
            assert summary(folder).get(key) == pytest.approx(
                serial.get(key), abs=1e-4 if key == "primary_vortex" else 1e-7
            )


@pytest.mark.parametrize(
    "options",
    [
        "step --Re 50 --h 1/3",
        "cavity --Re 50 --h 1/21 --degree 1",
        "cavity --Re 1 --h 1",
        "step --Re 10 --h 1 --length 1",
    ],
)
def test_built_in_flows_on_one_to_four_ranks(options):
    assert_same_on(f"--problem {options}", (2, 3, 4) if options.endswith("1/3") else (4,))


@pytest.mark.parametrize(
    ("kind", "cells"), [("triangle", 1), ("quad", 3), ("mixed", 4), ("tetra", 2), ("hybrid", 2)]
)
def test_mesh_files_on_one_and_three_ranks(kind, cells):
    meshes.write(meshes.lattice(kind, cells, order=2))
    text = meshes.CHANNEL.format(*meshes.SIDES, mesh="mesh.msh").replace("4*y*", "9*y*y*")
    if kind in meshes.SOLID:
        text = (
            text.replace(", 0]", ", 0, 0]").replace("0.5]]", "0.5, 0.5]]")
            + '[boundary.ends]\ntype = "slip"\nwhere = "z*(1 - z) < 1e-9"'
        )
    Path("case.toml").write_text(text)
    assert_same_on("--case case.toml --refine 1", (3,))


def test_a_large_mesh_is_cut_into_compact_parts():
    meshes.write(meshes.lattice("mixed", 12, mapping=lambda points: points * [6, 1]))
    code = """if True:
        import numpy, pgradiv.mesh.partition
        pgradiv.mesh.partition._LARGEST_GRAPH = 0
        mesh = pgradiv.read_mesh("mesh.msh")
        print(mesh.cell_count == 216 and numpy.ptp(mesh.local_bounds[:, 0]) <= 3)"""
    assert python(code, ranks=3).stdout.count("True") == 3


@pytest.mark.slow
def test_a_channel_is_cut_across_though_its_cells_crowd_round_a_cylinder():
    code = f"""if True:
        import numpy, pgradiv
        keys = dict(mesh="cylinder.geo", mesh_size=0.7)
        mesh = pgradiv.load_case("{ROOT}/runs/cylinder.toml", overrides=keys).mesh
        print(mesh.cell_count > 5000 and numpy.ptp(mesh.local_bounds[:, 1]) > 0.4)"""
    assert python(code, ranks=2).stdout.count("True") == 2


@pytest.mark.slow
def test_an_error_on_one_rank_ends_all():
    code = """if True:
        import pgradiv.cli, pgradiv.equations.system as module
        def residual(self, state, original=module.Equations.residual):
            return 1 / 0 if self.comm.rank == 1 else original(self, state)
        module.Equations.residual = residual
        raise SystemExit(pgradiv.cli.main(["--problem", "cavity", "--h", "1/4"]))"""
    assert "ZeroDivisionError" in python(code, ranks=3, status=1).stderr


@pytest.mark.parametrize(
    "call", ["cli.main('--problem cavity --h 1/8'.split())", "solve(pgradiv.builtin('cavity', h=1/8))"]
)
@pytest.mark.slow
def test_an_error_on_one_rank_after_a_factorisation_ends_all(call):
    code = f"""if True:
        import itertools, pgradiv.cli, pgradiv.equations.system as module
        calls, original = itertools.count(), module.Equations.linearisation
        def linearisation(self, *given):
            if next(calls) == 4 and self.comm.rank == 1:
                raise MemoryError
            return original(self, *given)
        module.Equations.linearisation = linearisation
        pgradiv.{call}"""
    assert "emory" in python(code, ranks=2, status=1).stderr


def test_an_error_in_a_callback_reaches_every_rank():
    code = """if True:
        import pgradiv as p
        from pgradiv.runtime.petsc import MPI
        def define(inflow):
            ends = {"xmin": p.Velocity(inflow), "xmax": p.Outflow(), "rest": p.Wall("0 < x < 4")}
            return p.define(p.box((0, 0), (4, 1), (16, 4)), viscosity=0.1, boundaries=ends)
        problem = define(lambda x, y: (y * (1 - y) + 0 * y.max(), 0))  # which fails without points
        lookup = lambda *given: {0: lambda a, b: a.copy(b)}[MPI.COMM_WORLD.rank]
        for work in (
            lambda: define(lambda x, y: {}[1]),
            lambda: p.solve(problem, schur=lookup),
            lambda: p.solve(problem, schur=lambda blocks: lambda a, b: lookup()(a, b)),
        ):
            try:
                work()
            except KeyError:
                print("caught")
        print(p.solve(problem).converged)"""
    printed = python(code, ranks=2).stdout
    assert (printed.count("caught"), printed.count("True")) == (6, 2)


def test_a_few_cells_refined_are_shared_evenly():
    meshes.channel_case(meshes.write(meshes.lattice("triangle", 1)))
    code = """if True:
        import pgradiv
        problem = pgradiv.load_case("case.toml", refine=4)
        solution = pgradiv.solve(problem, solver="multigrid")
        assert abs(solution.results["probes"][0]["pressure"] - 0.6) < 1e-6
        assert len(problem.mesh.blocks[0]) < 1.25 * 512 / 3"""
    python(code, ranks=3)


@pytest.mark.parametrize("counts", [(4, 4), (1600, 128), (288, 288, 288), (10, 7, 3)])
def test_layouts_up_to_a_hundred_thousand_ranks(counts):
    for ranks in (1, 7, 1024, 1031, 65_537, 99_991, 100_000):
        layout = process_layout(ranks, np.array(counts))
        assert (np.array(layout) <= counts).all()
        assert 0.7 * min(ranks, np.prod(counts)) <= np.prod(layout) <= ranks


def test_ranks_may_free_petsc_objects_at_different_times():
    code = """if True:
        import pgradiv
        from pgradiv.runtime.petsc import MPI, PETSc
        comm = MPI.COMM_WORLD.Dup()
        problem = pgradiv.builtin("channel", h=0.5, comm=comm)
        lingering = PETSc.Vec().create(comm)
        if comm.rank == 0:
            lingering.destroy()
        print(pgradiv.solve(problem).converged)
        lingering.destroy()
        comm.Free()"""
    assert python(code, ranks=2).stdout.count("True") == 2


def test_the_api_on_split_communicators():
    code = """if True:
        import pgradiv
        from pgradiv.runtime.petsc import MPI
        group = MPI.COMM_WORLD.rank % 2
        problem = pgradiv.builtin("channel", Re=10 + group, h=0.5, comm=MPI.COMM_WORLD.Split(group))
        solution = pgradiv.solve(problem)
        assert abs(solution.evaluate([0, 0])[1][0] - 32 / 3 / (10 + group)) < 1e-5
        pgradiv.save(solution, f"out{group}")"""
    python(code, ranks=3)
    assert (summary("out0")["ranks"], summary("out1")["ranks"]) == (2, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["--problem step --Re 400 --h 1/8", f"--case {ROOT}/runs/periodic-cell.toml"]
)
def test_small_start_meshes_are_solved_on_one_of_many_ranks(case):
    code = f"""if True:
        import pgradiv.cli, pgradiv.studies.start as start
        def alone(*given, original=start.solved_on_one_rank):
            print("alone", flush=True)
            return original(*given)
        start.solved_on_one_rank = alone
        raise SystemExit(pgradiv.cli.main("{case} --output many".split()))"""
    assert python(code, ranks=5).stdout.count("alone") >= 5
    run(f"{case} --output one")
    assert summary("many")["nonlinear_iterations"] == summary("one")["nonlinear_iterations"]
    assert field("many", "velocity") == pytest.approx(field("one", "velocity"), abs=1e-5)
