import meshes
import numpy as np
import pytest

import pgradiv
from pgradiv.fem.interpolation import at_points
from pgradiv.fem.space import node_count_after, space_on
from pgradiv.mesh.shapes import invert

pytestmark = [
    pytest.mark.parametrize("kind", meshes.KINDS),
    pytest.mark.parametrize("order", [1, 2]),
]


def test_refining_keeps_the_domain_its_groups_and_the_orientation(kind, order):
    coarse = pgradiv.read_mesh(meshes.write(meshes.lattice(kind, 2, order)))
    fine = coarse.refined().refined()
    space = space_on(fine, 2)
    assert space.node_count == 17**fine.dim or kind in ("pyramid", "hybrid")
    assert node_count_after(coarse, 2, 2) == space.node_count
    assert space.volume == pytest.approx(1, abs=1e-9)
    for index, name in enumerate(meshes.SIDES[: 2 * fine.dim]):
        assert sum(sides.cells.dx.sum() for sides in space.sides(fine.groups[name])) == pytest.approx(1)
        assert np.allclose(fine.facet_corners()[fine.groups[name], :, index // 2], index % 2)
    for block in fine.blocks:
        gradients = block.shape.basis_gradients(order, block.shape.centre[None])[:, 0]
        assert (invert(np.einsum("rn,cna->arc", gradients, block.points))[1] > 0).all()


def test_points_are_found_in_distorted_cells(kind, order):
    space = space_on(pgradiv.read_mesh(meshes.write(meshes.lattice(kind, 3, order))), 2)
    points = np.random.default_rng(1).uniform(-0.2, 1.2, (400, space.dim))
    depth = np.minimum(points, 1 - points).min(axis=1)
    interpolation = at_points(space, points)
    assert interpolation.found[depth > 0].all() and not interpolation.found[depth < -0.01].any()
    np.testing.assert_allclose(interpolation(space.coordinates)[depth > 0], points[depth > 0], atol=1e-10)
