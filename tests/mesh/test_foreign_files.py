"""Meshes as other programs really write them, and what happens round a geometry."""

import os
import signal
from pathlib import Path

import meshes
import numpy as np
import pytest
from support import ROOT, TIMEOUT, command, launched, refusal, run, wait_until

import pgradiv
from pgradiv.fem import assembler
from pgradiv.fem.space import space_on
from pgradiv.runtime import memory, parallel
from pgradiv.runtime.petsc import MPI

FILES = ROOT / "tests/mesh/foreign"
SQUARE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};\n'


@pytest.mark.parametrize(
    "name",
    [
        *(
            "abaqus-fluid-elements/case",
            "abaqus-shell-edges/case",
            "dolfin-domains/case",
            "dolfin-facet-region/case",
        ),
        *("cgns/flat", "cgns/mixed", "cgns/sections", "cgns/v4", "exodus-sidesets-on-shells/case"),
        *("foam-concave-hex/case", "nearly-flat-inlet/case"),
    ],
)
def test_a_unit_duct_has_its_inlet_outlet_and_walls(name):
    solution = pgradiv.solve(pgradiv.load_case(FILES / f"{name}.toml"))
    assert solution.converged and solution.space.volume == pytest.approx(1, rel=0.01)
    assert list(solution.results["fluxes"].values()) == pytest.approx([-1, 1, 0], abs=1e-6)
    assert np.diff(list(solution.results["mean_pressures"].values())[:2]) < -10


@pytest.mark.slow
def test_a_snapped_mesh_with_concave_cells_keeps_its_volume():
    solution = pgradiv.solve(pgradiv.load_case(FILES / "snappy/case.toml"))
    fluxes = solution.results["fluxes"]
    assert solution.converged and fluxes["outlet"] == pytest.approx(-fluxes["inlet"])
    assert solution.results["forces"]["ball"][0] > 0 and "were cut up" in " ".join(
        solution.problem.origin.notes
    )


def test_abaqus_coordinates_are_read_or_refused_by_name():
    sector = pgradiv.read_mesh(FILES / "abaqus-coordinates/cylindrical.inp")
    assert space_on(sector, 1).volume == pytest.approx((4 - 1) * np.sin(np.pi / 6) / 2)
    assert pgradiv.read_mesh(FILES / "abaqus-coordinates/nset-first.inp").groups["bottom"].sum() == 1
    with pytest.raises(pgradiv.InputError, match=r"\*SYSTEM"):
        pgradiv.read_mesh(FILES / "abaqus-coordinates/system.inp")


def test_check_lists_each_group_once_as_it_can_be_pasted():
    result = run(f"--case {FILES}/med-family-numbers/case.toml --check", status=2)
    assert (
        "[boundary.-" not in result.stderr and "\n  -" not in result.stdout and "[boundary." in result.stderr
    )
    Path("case.toml").write_text(f'mesh = "{FILES}/fluent-names/m.msh"\nviscosity = 1\n')
    result = run("--case case.toml --check", status=2)
    assert '[boundary."inlet.1"], [boundary.outlet], [boundary."wall:008"]' in result.stderr
    assert "steel (number 3): 1 cells, declared solid" in result.stdout and "solved as fluid" in result.stdout
    with pytest.raises(pgradiv.InputError, match=r'\[boundary\."inlet\.1"\]'):
        pgradiv.load_case(FILES / "fluent-names/case.toml")


def test_check_ends_as_a_run_that_is_too_large_for_its_job_would():
    options, limit = f"--case {FILES}/polyhedra/case.toml --refine 2", {"SLURM_MEM_PER_NODE": "5000"}
    assert "degree 1" in refusal(f"{options} --solver direct --check", env=limit)


@pytest.mark.parametrize(
    "given", [{"SLURM_MEM_PER_NODE": "100"}, {"SLURM_MEM_PER_CPU": "25", "SLURM_CPUS_ON_NODE": "4"}]
)
def test_slurm_limits_the_memory(given, monkeypatch):
    monkeypatch.setattr(os, "environ", given)
    assert memory.available_bytes(MPI.COMM_WORLD) == 100 * 2**20


@pytest.mark.parametrize(
    ("module", "limit", "words"), [(parallel, "_MAX_ITEMS", "MPI"), (assembler, "_MAX_VALUES", "32-bit")]
)
def test_an_overflow_is_refused_before_it_happens(module, limit, words, monkeypatch):
    monkeypatch.setattr(module, limit, 50)
    with pytest.raises(pgradiv.InputError, match=words):
        pgradiv.solve(pgradiv.builtin("cavity", h=1 / 4))


def test_a_scaling_factor_leaves_the_bar_true():
    solution = pgradiv.solve(pgradiv.load_case(FILES / "scaling-factor/case.toml"))
    error = abs(solution.results["kinetic_energy"] - 15 * np.pi / 4)
    assert error < pgradiv.estimate(solution)["kinetic_energy"] < 5 * error


def test_a_geometry_finds_its_includes_and_touches_no_file():
    assert pgradiv.read_mesh(FILES / "include-beside-bom/bom.geo").groups["lid"].any()
    Path("mine.msh").write_text("mine")
    Path("part.geo").write_text(f'{SQUARE}Mesh 2; Save "mine.msh"; Save "{Path.cwd()}/mine.msh";')
    Path("shape.geo.opt").write_text("Mesh.MeshSizeMax = 0.01;")
    assert meshes.from_geometry('Include "part.geo";').cell_count < 1000
    Path("shape.geo").write_text(SQUARE)
    assert pgradiv.read_mesh("shape.geo").cell_count < 1000 and Path("mine.msh").read_text() == "mine"


def test_a_signal_ends_the_mesher_which_knows_nothing_of_mpi():
    Path("slow.geo").write_text(f"{SQUARE}Sleep 100;\n")
    Path("case.toml").write_text('mesh = "slow.geo"\nviscosity = 1\n')

    def workers():
        """They have the geometry's whole path among their arguments."""
        return [
            pid
            for pid in os.listdir("/proc")
            if str(Path("slow.geo").resolve()).encode() in content(pid, "cmdline")
        ]

    def content(pid, name):
        try:
            return Path("/proc", pid, name).read_bytes()
        except OSError:
            return b""

    with launched(command("--case case.toml"), ranks=2) as process:
        wait_until(workers)
        assert not any(name in content(workers()[0], "environ") for name in (b"OMPI_COMM", b"PMI_RANK"))
        process.send_signal(signal.SIGUSR1)
        assert process.wait(TIMEOUT) == 4 and not workers()
