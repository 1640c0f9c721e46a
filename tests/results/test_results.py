import meshes
import numpy as np
import pytest
from support import python

import pgradiv


@pytest.mark.parametrize("kind", ["triangle", "quad", "mixed"])
def test_everything_reported_about_poiseuille_flow(kind):
    solution = meshes.assert_poiseuille(
        pgradiv.load_case(meshes.channel_case(meshes.write(meshes.lattice(kind, 3))))
    )
    y, results = solution.coordinates[:, 1], solution.results
    assert np.abs(solution.fields["vorticity"] - (8 * y - 4)).max() < 1e-7
    assert np.abs(solution.fields["streamfunction"] - (2 * y**2 - 4 * y**3 / 3)).max() < 2e-3
    assert results["kinetic_energy"] == pytest.approx(4 / 15)
    assert results["forces"] == {"ymin": pytest.approx([0.4, -0.4])}
    assert results["fluxes"] == pytest.approx({"xmin": -2 / 3, "xmax": 2 / 3, "ymin": 0, "ymax": 0})
    assert results["probes"] == [
        {"point": [0.25, 0.5], "velocity": pytest.approx([1, 0], abs=1e-8), "pressure": pytest.approx(0.6)}
    ]


def test_vorticity_and_hydrostatic_pressure_in_3d():
    spin = pgradiv.Velocity(lambda x, y, z: (2 * z - 3 * y, 3 * x - z, y - 2 * x), where=lambda x, y, z: True)
    problem = pgradiv.define(
        pgradiv.box((0, 0, 0), (1, 1, 1), (2, 2, 2)), viscosity=1, density=3, boundaries={"all": spin}
    )
    solution = pgradiv.solve_oseen(problem, force=(0, 0, -10), solver="direct")
    assert np.abs(solution.fields["vorticity"] - [2, 4, 6]).max() < 1e-7
    assert np.abs(solution.pressure - 30 * (0.5 - solution.coordinates[:, 2])).max() < 1e-7
    assert solution.results["forces"]["all"] == pytest.approx([0, 0, -30], abs=1e-7)


def test_separation_is_where_the_shear_changes_sign():
    """ψ = y² (0.37 − x) is a Stokes flow that leaves the wall y = 0 at x = 0.37."""
    flow = pgradiv.Velocity(lambda x, y: (2 * y * (0.37 - x), y**2), where=lambda x, y: y > 0)
    report = pgradiv.Report(separation=["ymin"])
    problem = pgradiv.define(
        pgradiv.box((0, 0), (1, 1), (5, 5)),
        viscosity=1,
        boundaries={"ymin": pgradiv.Wall(), "rest": flow},
        report=report,
    )
    assert pgradiv.solve_oseen(problem).results["separation"] == {
        "ymin": [{"point": pytest.approx([0.37, 0]), "kind": "separation"}]
    }


def test_points_outside_give_nan():
    solution = pgradiv.solve_oseen(pgradiv.builtin("step", Re=1, h=1 / 2))
    velocity, pressure = solution.evaluate([[-1, 0.5], [-0.5, -0.5], [9, 0]])
    assert (
        velocity[0] == pytest.approx([1, 0]) and np.isnan(velocity[1:]).all() and np.isnan(pressure[1:]).all()
    )


def test_two_levels_give_the_channels_stream_function():
    python(
        """if True:
        import numpy as np, pgradiv, pgradiv.fem.scalar as scalar
        scalar._TWO_LEVELS_FROM = 0
        flow = pgradiv.solve(pgradiv.builtin("channel", h=1 / 8, stretch=30), rtol=1e-10)
        psi = flow.sample(flow.fields["streamfunction"], [[1.3, -1], [1.3, 0], [2.9, 1]])
        assert np.abs(psi - [0, 2 / 3, 4 / 3]).max() < 1e-7, psi""",
        ranks=3,
    )
