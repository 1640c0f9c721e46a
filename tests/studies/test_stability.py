from pathlib import Path

import meshio
import numpy as np
import pytest
from support import python, read_rows, run, summary

import pgradiv
from pgradiv import Periodic, Scalar, Time, Value, Wall
from pgradiv.runtime.settings import Settings
from pgradiv.solvers.progress import Observer
from pgradiv.studies.stability import followed


def poiseuille(cells=(6, 32), **keys):
    mesh = pgradiv.box((0, -1), (2 * np.pi, 1), cells)
    boundaries = {"xmin": Periodic("xmax"), "walls": Wall("y^2 == 1")}
    return pgradiv.define(mesh, viscosity=1e-4, force=(2e-4, 0), boundaries=boundaries, **keys)


def heated_from_below(rayleigh, **keys):
    """Half a wavelength, with ν = κ = 1."""
    plates = {"ymin": Value(1), "ymax": Value(0)}
    return pgradiv.define(
        pgradiv.box((0, 0), (np.pi / 3.1163, 1), (6, 6)),
        viscosity=1,
        boundaries={"ymin": Wall(), "ymax": Wall(), "sides": pgradiv.Slip("0 < y < 1")},
        scalars={
            "T": Scalar(1, plates, initial="1 - y + 1e-5*cos(3.1163*x)*sin(pi*y)", buoyancy=(0, rayleigh))
        },
        **keys,
    )


def test_the_stokes_eigenvalues_of_the_square():
    Path("case.toml").write_text(
        "box = {lower = [0, 0], upper = [1, 1], cells = [10, 10]}\nviscosity = 1\n"
        'boundary.all = {type = "wall", where = "x == x"}'
    )
    assert "searched" in run("--case case.toml --stability --plot --output out", ranks=2).stdout
    exact = [[-52.344691, 0], [-92.124394, 0], [-92.124394, 0], [-128.209584, 0]]
    assert summary("out")["stable"] and np.allclose(summary("out")["eigenvalues"], exact, rtol=1e-3, atol=0)
    modes = meshio.read("out/modes.xdmf").point_data
    assert (
        np.abs(modes["mode4_velocity_real"]).max() == pytest.approx(1) and Path("out/spectrum.png").exists()
    )


def test_plane_poiseuille_flow_has_its_travelling_wave():
    """Orszag (1971): 0.00374 + 0.2375i."""
    spectrum = pgradiv.stability(pgradiv.solve(poiseuille((10, 64))), 2)
    wave, mean = spectrum.eigenvalues
    assert not spectrum.stable and wave.real == pytest.approx(0.00373967, rel=0.05)
    assert wave.imag == pytest.approx(0.23752649, rel=1e-3)
    assert mean == pytest.approx(-1e-4 * np.pi**2 / 4, rel=1e-4) and max(spectrum.residuals) < 1e-6


def test_the_onset_of_convection():
    onset = pgradiv.critical(problem := heated_from_below(2000), 0.5 * problem.reynolds, 2 * problem.reynolds)
    assert onset.results["critical"]["omega"] == 0
    assert 2000 / onset.problem.viscosity == pytest.approx(1707.762, rel=2e-3)
    with pytest.raises(pgradiv.InputError, match="unstable at Re = .* already"):
        pgradiv.critical(problem, problem.reynolds, 2 * problem.reynolds)


def test_a_small_disturbance_grows_at_its_eigenvalue():
    (growth,) = pgradiv.stability(pgradiv.solve(heated_from_below(2500)), 1).eigenvalues
    history = pgradiv.solve(heated_from_below(2500, time=Time(0.8))).history
    late = history["time"] > 0.4
    slope = np.polyfit(history["time"][late], np.log(history["kinetic_energy"][late]), 1)[0]
    assert slope / 2 == pytest.approx(growth.real, rel=2e-3)


def test_a_sweep_gains_the_leading_eigenvalue():
    options = "--problem cavity --h 1/2 --Re 10 20 --output out --resume"
    run(options)
    run(f"{options} --stability 1")
    for row in read_rows("out/sweep.csv"):
        assert [float(row["growth_rate"]), float(row["angular_frequency"])] == summary(
            f"out/Re{row['Re'][:2]}"
        )["eigenvalues"][0]


def test_without_slepc_only_stability_is_refused():
    code = """if True:
        import sys, pgradiv.cli
        sys.modules["slepc4py"] = None
        assert pgradiv.cli.main("--problem channel --h 1".split()) == 0
        raise SystemExit(pgradiv.cli.main("--problem channel --h 1 --stability".split()))"""
    assert "scripts/setup slepc" in python(code, status=2).stderr


def test_following_one_mode_finds_what_a_search_does():
    boundaries = {"xmin": Periodic("xmax"), "walls": Wall("y^2 == 1")}
    mesh, settings = pgradiv.box((0, -1), (2 * np.pi, 1), (8, 48)), Settings()
    near, far = (
        pgradiv.solve(pgradiv.define(mesh, viscosity=nu, force=(2 * nu, 0), boundaries=boundaries))
        for nu in (1e-4, 1.2e-4)
    )
    known, searched = (pgradiv.stability(flow, 1) for flow in (near, far))
    found = followed(far.equations, far.outcome.flow, known, settings, Observer())
    assert found.eigenvalues == pytest.approx(searched.eigenvalues, abs=1e-7)
