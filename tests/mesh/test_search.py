"""Finding points and following lines, by the compiled kernels and without them."""

import sys

import meshes
import numpy as np
import pytest
from support import execute, slow

from pgradiv.mesh import search


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", meshes.KINDS)
def test_the_kernel_finds_the_points_that_numpy_does(kind, order, monkeypatch):
    mesh = meshes.read(kind, 3, order)
    points = np.random.default_rng(0).uniform(-0.1, 1.1, (400, mesh.dim))
    plain = mesh.locate(points)
    monkeypatch.setattr(search, "_COMPILED_FROM", 0)
    assert mesh.finder.kernels() is not None
    found = mesh.locate(points)
    assert (found.block == plain.block).all() and (found.cell == plain.cell).all()
    assert 100 < (found.block >= 0).sum() < 400
    for index, block in enumerate(mesh.blocks):
        here = found.block == index
        basis = block.shape.basis(block.geometry_degree, found.reference[here])
        assert np.einsum("pn,pna->pa", basis, block.points[found.cell[here]]) == pytest.approx(points[here])


@pytest.mark.parametrize(("ranks", "compiler"), [slow(3, {}), slow(2, {"PGRADIV_CC": ""})])
def test_lines_follow_a_helix_from_rank_to_rank(ranks, compiler):
    meshes.write(meshes.lattice("hybrid", 3))
    code = """if True:
        import numpy as np, pgradiv as p
        from pgradiv.results.streamlines import trace
        helix = {"all": p.Velocity(["0.5 - y", "x - 0.5", 0.1], rest=True)}
        flow = p.solve(p.define(p.read_mesh("mesh.msh"), viscosity=9, boundaries=helix))
        seeds = np.array([[0.8, 0.5, 0.2], [0.7, 0.5, 0.2], [2, 2, 2]])[: 3 * (flow.space.comm.rank == 0)]
        x, y, z, _ = trace(flow, seeds, 1.5)[:, :2].T
        turned = np.unwrap(np.arctan2(y - 0.5, x - 0.5))
        assert np.abs(np.hypot(x - 0.5, y - 0.5) - [[0.3], [0.2]]).max() < 0.01
        assert np.abs(z - 0.2 - 0.1 * turned).max() < 0.02 and (turned[:, -1] > 6).all()"""
    execute([sys.executable, "-c", code], ranks, env=compiler)
