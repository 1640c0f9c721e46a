import sys

import feature_pairs
import invariants
import meshes
import numpy as np
import pytest
from support import ROOT, execute

import pgradiv


@pytest.mark.parametrize("seed", range(16))
def test_random_cases(seed):
    invariants.check(seed)


@pytest.mark.parametrize(
    "seed", [1, 50, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 145, 6))]
)
@pytest.mark.slow
def test_random_pairs_of_features(seed):
    feature_pairs.check(seed)


def test_random_cases_on_three_ranks():
    execute([sys.executable, ROOT / "tests/invariants.py", "18", "23"], ranks=3)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("force", [(0, 0, -9.81), ("-x*z^2", 0, "-z*x^2 - 9.81")], ids=["gravity", "cubic"])
def test_still_water_stays_still(degree, force):
    mesh = meshes.read("hybrid", 3, order=2)
    boundaries = {"tank": pgradiv.Wall("x == x")}
    problem = pgradiv.define(
        mesh, viscosity=1e-6, density=1000, degree=degree, boundaries=boundaries, force=force
    )
    solution = pgradiv.solve(problem)
    x, _, z = solution.coordinates.T
    exact = -9810 * z - 500 * (x * z) ** 2 * (force[0] != 0)
    assert solution.converged and not solution.velocity.any() and problem.reynolds == pytest.approx(1)
    assert np.ptp(solution.pressure - exact) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "other"), [(108, "law"), (177, "drag")])
def test_tetrahedra_in_corners_put_no_noise_into_short_steps(seed, other):
    feature_pairs.check(seed, ("time", other), degree=2)
