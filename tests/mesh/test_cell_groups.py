from pathlib import Path

from support import python

SHAPE = """SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.4;
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1}; Coherence; Recombine Surface{2};
Physical Surface("left") = {1}; Physical Surface("all") = {1, 2};
Physical Curve("middle") = Curve In BoundingBox{0.9, -1, -1, 1.1, 2, 1};
"""
CODE = """if True:
    import pgradiv
    read = pgradiv.read_mesh("shape.geo")
    walls = {"middle": pgradiv.Wall(), "all": pgradiv.Wall("x == x")}
    cut = pgradiv.define(read, viscosity=1, boundaries=walls)
    for mesh in (read, cut.mesh, cut.mesh.refined_by(2), cut.mesh.refined().coarser()):
        for block, left, whole in zip(mesh.blocks, mesh.cells_in("left"), mesh.cells_in("all")):
            assert whole.all() and (left == (block.points[..., 0].mean(axis=1) < 1)).all()
    assert all(mask.all() for mask in pgradiv.read_mesh("shape.geo", region="left").cells_in("all"))
    print("kept")"""


def test_groups_of_cells_survive_partitioning_cutting_and_refinement():
    Path("shape.geo").write_text(SHAPE)
    assert python(CODE, ranks=3).stdout.count("kept") == 3
