import numpy as np
import pytest
from support import DATA, ROOT, read_rows, slow

import pgradiv
from paper.gamma import centre_line_error

DISCRETE = [
    row if int(row["unknowns"]) < 12_000 else slow(row)
    for row in read_rows(DATA / "discrete_solutions.csv")
    if int(row["unknowns"]) < 50_000
]


@pytest.mark.parametrize("row", DISCRETE, ids=lambda row: "-".join(list(row.values())[:4]))
def test_the_default_matches_an_independent_code(row):
    solution = pgradiv.solve(
        pgradiv.builtin(row["problem"], Re=float(row["Re"]), h=row["h"], degree=int(row["degree"]))
    )
    assert solution.converged and solution.equations.unknowns == int(row["unknowns"])
    assert solution.results["kinetic_energy"] == pytest.approx(float(row["kinetic_energy"]), rel=1e-6)
    for name, x in solution.results.get("reattachment", {}).items():
        assert x == (pytest.approx(float(row[name]), abs=0.02) if row[name] else None)


def test_ifiss_cavity():
    reference = np.loadtxt(DATA / "ifiss_cavity.csv", delimiter=",", skiprows=2)
    solution = pgradiv.solve(pgradiv.builtin("cavity", Re=100, h=1 / 16, degree=1, gamma=0))
    velocity, pressure = solution.evaluate(reference[:, :2])
    assert np.abs(np.column_stack([velocity, pressure - pressure.mean()]) - reference[:, 2:]).max() < 1e-6


def test_botella_and_peyret():
    solution = pgradiv.solve(pgradiv.builtin("cavity", Re=1000, h=1 / 32), solver="multigrid")
    assert centre_line_error(solution) < 0.0015
    # Theirs is ψ = −0.1189366 at (0.5308, 0.5652) in the unit square.
    assert solution.results["primary_vortex"] == pytest.approx(
        {"psi": -0.2378732, "x": 0.0616, "y": 0.1304}, abs=1e-3
    )


def test_the_cylinder_benchmark():
    """Schäfer and Turek's 2D-1, with Nabh's (1998) values."""
    solution = pgradiv.solve(pgradiv.load_case(ROOT / "runs" / "cylinder.toml"))
    (drag, lift), (front, back) = solution.results["forces"]["cylinder"], solution.results["probes"]
    assert solution.equations.unknowns < 30_000
    assert 500 * drag == pytest.approx(5.57953523384, rel=5e-4)
    assert 500 * lift == pytest.approx(0.010618948146, rel=1e-2)
    assert front["pressure"] - back["pressure"] == pytest.approx(0.11752016697, rel=5e-3)
