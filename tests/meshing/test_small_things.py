"""A mesh that we make keeps its file's small things, or says what it has lost."""

import numpy as np
import pytest
import small_things
import surfaces
from support import slow
from surfaces import cad

import pgradiv
from pgradiv import Outflow, Slip, Velocity, Wall

PIN = "occ.cut([(3, occ.addBox(-10, -10, 0, 20, 20, 10))], [(3, occ.addCylinder(0, 0, 0, 0, 0, {}, 0.15))])"


@pytest.mark.parametrize("seed", [3, *map(slow, (0, 6, 10, 16, 17))])
@pytest.mark.slow
def test_seeded_shapes_keep_their_areas(seed):
    assert all(line.endswith("%. ") for line in small_things.check(seed))  # which is without a warning


@pytest.mark.slow
def test_a_long_pin_keeps_its_area_and_the_floor_stays_flat():
    found = pgradiv.check(pgradiv.read_mesh(cad("pin.stl", PIN.format(10))))["boundaries"]
    assert found["face7"]["area"] == pytest.approx(3 * np.pi, rel=0.003)
    assert found["face1"]["normal"] == [0, 0, -1]


@pytest.mark.slow
def test_a_throat_of_a_two_hundredth_has_sampsons_and_poiseuilles_drop():
    sizes = (-11, 10, 5), (-1, 2, 0.025), (1, 10, 5)
    pipes = f"[(3, occ.addCylinder(x, 0, 0, n, 0, 0, r)) for x, n, r in {sizes}]"
    mesh = pgradiv.read_mesh(cad("throat.step", f"a, *b = {pipes}; occ.fuse([a], b)"))
    sides = {
        "in": pgradiv.FlowRate(1e-4, near=(-11, 0, 0)),
        "out": Outflow(near=(11, 0, 0)),
        "w": Wall(rest=True),
    }
    drop = pgradiv.solve(pgradiv.define(mesh, viscosity=1, boundaries=sides)).results["mean_pressures"]["in"]
    assert drop == pytest.approx(1e-4 / 0.025**3 * (3 + 8 * 2 / (np.pi * 0.025)), rel=0.01)


@pytest.mark.parametrize(("name", "fluid"), [slow("ball.step", "around"), slow("tunnel.stl", None)])
def test_a_sphere_in_a_stream_has_its_drag(name, fluid):
    ball = "[(3, occ.addSphere(0, 0, 0, 0.5))]"
    path = cad(
        name, ball if fluid else f"occ.cut([(3, occ.addBox(-8, -8, -8, 24, 16, 16))], {ball})", around=80
    )
    sides = {"in": Velocity([1, 0, 0], near=(-8, 0, 0)), "out": Outflow(near=(16, 0, 0))}
    sides |= {"ball": Wall(near=(0, 0, 0.5)), "sides": Slip(rest=True)}
    results = pgradiv.solve(
        pgradiv.define(pgradiv.read_mesh(path, fluid=fluid), viscosity=0.01, boundaries=sides)
    ).results
    assert 8 / np.pi * np.array(results["forces"]["ball"]) == pytest.approx([1.089, 0, 0], abs=0.01)
    assert results["warnings"] == []


def test_what_coarse_cells_lose_is_named_with_its_place():
    mesh = pgradiv.read_mesh(surfaces.write("tube.stl", *surfaces.tube()), degree=1, mesh_size=5, layers=0)
    (warning, *_) = pgradiv.check(mesh)["warnings"]
    assert "'end1' has" in warning and "less area, near (" in warning and "'wall'" in warning


def test_a_pin_that_the_memory_cannot_resolve_is_named(monkeypatch):
    monkeypatch.setattr("pgradiv.mesh.reading.most_unknowns", lambda *_: 150_000)
    warnings = pgradiv.check(pgradiv.read_mesh(cad("pin.step", PIN.format(10)), layers=0))["warnings"]
    assert "the part of radius 0.15 near (" in warnings[0]


def test_a_small_body_stays_whichever_way_the_triangles_face_and_a_loose_sheet_is_named():
    (outer, shell), (inner, body) = surfaces.closed(*surfaces.tube()), surfaces.closed(*surfaces.tube())
    sheet = np.array([[2, 0, 0], [2, 0.1, 0], [2, 0, 0.1]])
    shell = np.where(np.arange(len(shell))[:, None] % 2, shell, shell[:, ::-1])
    points = np.vstack([outer, 0.05 * inner + [1, 0, 0], sheet])
    triangles = np.vstack([shell, body + len(outer), [len(points) - 3 + np.arange(3)]])
    found = pgradiv.check(
        pgradiv.read_mesh(surfaces.write("a.stl", points, triangles), mesh_size=2.5, layers=0)
    )
    assert found["boundaries"]["face4"]["area"] == pytest.approx(0.05**2 * 3 * np.pi, rel=0.02)
    assert "a loose sheet in the fluid, near (2, " in found["warnings"][0]
