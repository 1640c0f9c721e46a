import shutil
from pathlib import Path

import meshes
import meshio
import numpy as np
import pytest
from support import read_rows, run, summary
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import pgradiv
from pgradiv.mesh.shapes import SHAPES

VTK_TYPES = {"triangle": (5, 22), "quad": (9, 28), "tetra": (10, 24), "hexahedron": (12, 29)}
VTK_TYPES |= {"pyramid": (14, 27)}


def read_with_vtk(path, time=None):
    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.Update() if time is None else reader.UpdateTimeStep(time)
    return reader.GetOutputDataObject(0)


def total(grid, measure):
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid)
    sizes.Update()
    return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(measure)).sum()


def point_field(grid, name):
    return vtk_to_numpy(grid.GetPointData().GetArray(name))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", meshes.KINDS)
def test_every_cell_type_reads_back_after_a_move(kind, degree):
    mesh = pgradiv.read_mesh(meshes.write(meshes.lattice(kind, 2, mapping=lambda points: points)))
    shear = pgradiv.Velocity(lambda *x: (x[1], 0, 0)[: len(x)], where=lambda *x: True)
    pgradiv.save(
        pgradiv.solve(pgradiv.define(mesh, viscosity=1, degree=degree, boundaries={"all": shear}), rtol=1e-9),
        "first",
    )
    shutil.move("first", "moved")

    grid = read_with_vtk("moved/solution.xdmf")
    points = vtk_to_numpy(grid.GetPoints().GetData())
    assert np.abs(point_field(grid, "velocity") - points[:, 1:2] * [1, 0, 0]).max() < 1e-6
    shown = ["tetra"] if kind in ("wedge", "hybrid") else [block.shape.name for block in mesh.blocks]
    types = {VTK_TYPES[name][degree - 1] for name in shown}
    assert {grid.GetCellType(i) for i in range(grid.GetNumberOfCells())} == types
    for index in range(grid.GetNumberOfCells()):  # each node is where VTK expects it
        cell = grid.GetCell(index)
        nodes = vtk_to_numpy(cell.GetPoints().GetData())
        reference = np.c_[np.reshape(cell.GetParametricCoords(), (-1, 3)), np.ones(len(nodes))]
        if cell.GetCellType() in VTK_TYPES["pyramid"]:  # VTK's reference cell for it is a collapsed cube
            reference[:, :3] = SHAPES["pyramid"].nodes(degree)[: len(nodes)]
        assert np.allclose(reference @ np.linalg.lstsq(reference, nodes, rcond=None)[0], nodes)
    assert total(grid, "Area" if mesh.dim == 2 else "Volume") == pytest.approx(1)
    if mesh.dim == 3:  # a face that two cells cut differently would count too
        surface = vtkGeometryFilter()
        surface.SetInputData(grid)
        surface.Update()
        assert total(surface.GetOutput(), "Area") == pytest.approx(6)
    if degree == 1 or kind not in ("mixed", "pyramid"):  # which meshio cannot read
        assert np.array_equal(
            meshio.read("moved/solution.xdmf").point_data["velocity"], point_field(grid, "velocity")
        )


def test_the_step_has_no_masked_nodes_and_all_its_fields():
    result = run("--problem step --Re 100 --h 1/4 --plot", ranks=3)
    folder = Path("results/step-Re100-Q2-h1_4")
    assert str(folder / "solution.xdmf") in result.stdout and "2,307 unknowns, 3 ranks" in result.stdout
    mesh = meshio.read(folder / "solution.xdmf")
    assert set(mesh.point_data) == {
        *["velocity", "pressure", "pressure_raw", "vorticity", "streamfunction", "wall_shear_stress"]
    }
    assert len(np.unique(mesh.cells_dict["quad9"])) == len(mesh.points) == summary(folder)["unknowns"] / 3
    assert not (mesh.points[:, :2] < 0).all(axis=1).any()
    assert sorted(path.name for path in folder.iterdir()) == summary(folder)["files"]
    assert {path.stem for path in folder.glob("*.png")} == {"streamlines", "convergence", "wall-shear"}


def test_a_sweep_is_one_series_and_one_table():
    run("--problem cavity --h 1/4 --Re 20 10 40.5 --output first", ranks=2)
    shutil.move("first", "out")
    for row, name in zip(read_rows("out/sweep.csv"), ("Re20", "Re10", "Re40.5"), strict=True):
        assert float(row["kinetic_energy"]) == summary(f"out/{name}")["kinetic_energy"]
        member = read_with_vtk(f"out/{name}/solution.xdmf")
        assert np.array_equal(
            point_field(read_with_vtk("out/sweep.xdmf", float(row["Re"])), "pressure"),
            point_field(member, "pressure"),
        )


def test_users_names_stay_text():
    name = '../<a & "b">, =$x$'
    boundaries = {name: pgradiv.Velocity((1, 0), where=lambda x, y: True)}
    report = pgradiv.Report(lines={name: pgradiv.Line((0, 0.5), (2, 0.5), 3)})
    problem = pgradiv.define(
        pgradiv.box((0, 0), (1, 1), (2, 2)), viscosity=1, boundaries=boundaries, report=report, name="$\\bad$"
    )
    pgradiv.save(pgradiv.solve(problem), "out", plot=True)
    assert list(summary("out")["forces"]) == [name] and [path.name for path in Path().iterdir()] == ["out"]
    (table,) = Path("out").glob("line-*.csv")
    assert [row["u"] and round(float(row["u"]), 6) for row in read_rows(table)] == [1, 1, ""]
