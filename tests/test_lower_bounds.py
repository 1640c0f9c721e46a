"""Whole jobs that use every dependency. CI runs them at the lower bounds, after `scripts/setup oldest`."""

import os
import re
from importlib import import_module

import pytest
from support import ROOT, run, summary

pytestmark = pytest.mark.skipif("PGRADIV_OLDEST" not in os.environ, reason="other tests cover later versions")


def test_the_installed_versions_are_the_lower_bounds():
    text = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    for name in (
        "gmsh",
        "h5py",
        "matplotlib",
        "meshio",
        "mpi4py",
        "numpy",
        "petsc4py",
        "scipy",
        "threadpoolctl",
    ):
        (bound,) = set(re.findall(rf'"{name}>=([\d.]+)', text))
        assert f"{import_module(name).__version__}.".startswith(f"{bound}."), name


def test_the_vessel_goes_from_its_scan_to_its_pictures():
    run(f"--case {ROOT}/runs/vessel.toml --set mesh_size=1.5 --plot --output out", ranks=2)
    assert summary("out")["balances"]["mass"]["imbalance"] < 1e-5 and "walls.png" in summary("out")["files"]


def test_the_cold_plate_takes_its_watts():
    run(f"--case {ROOT}/runs/cold-plate.toml --degree 1 --set mesh_size=2 --output out", ranks=2)
    assert summary("out")["scalars"]["temperature"]["fluxes"]["chip"] == pytest.approx(-30)


def test_a_geometry_steps_in_time_and_resumes():
    options = f"--case {ROOT}/runs/shedding.toml --set mesh_size=2 --output out --plot --end-time"
    run(f"{options} 0.02")
    run(f"{options} 0.04 --resume")
    assert summary("out")["time"]["end"] == pytest.approx(0.04)
