"""Our own meshes in other programs' formats. Each function returns the file and its boundaries' names."""

from collections import defaultdict
from pathlib import Path

import h5py
import meshio
import numpy as np
from meshes import SIDES
from scipy.io import netcdf_file

from pgradiv.mesh.shapes import SHAPES

# The first corners of each side, from the formats' manuals, for the two cell types that these writers take.
EXODUS = {"quad": ["12", "23", "34", "41"], "hexahedron": ["1265", "2376", "3487", "1584", "1432", "5678"]}
ABAQUS = {"quad": ["12", "23", "34", "41"], "hexahedron": ["1234", "5876", "1562", "2673", "3784", "4851"]}


def parts(mesh):
    """The dimension, the cells by type, and the tag of each boundary facet by its set of nodes."""
    dim = max(block.dim for block in mesh.cells)
    tagged = zip(mesh.cells, mesh.cell_data["gmsh:physical"])
    tags = {
        frozenset(f): tag
        for block, ts in tagged
        if block.dim < dim
        for f, tag in zip(block.data.tolist(), ts)
    }
    return dim, {block.type: block.data for block in mesh.cells if block.dim == dim}, tags


def side_sets(mesh, table):
    dim, cells, tags = parts(mesh)
    ((kind, nodes),) = cells.items()
    sets = defaultdict(list)
    for number, cell in enumerate(nodes, start=1):
        for side, corners in enumerate(table[kind], start=1):
            sets[tags.get(frozenset(cell[int(c) - 1] for c in corners))].append((number, side))
    return dim, kind, nodes + 1, [np.array(sets[tag]) for tag in range(1, 2 * dim + 1)]


def faces_of(mesh):
    """Inner faces first, and then each boundary's: rows of corners, cells and tag."""
    _, cells, tags = parts(mesh)
    faces = {}
    for number, (kind, cell) in enumerate((kind, cell) for kind, nodes in cells.items() for cell in nodes):
        for corners in (cell[list(side)].tolist() for side in SHAPES[kind].sides):
            faces.setdefault(frozenset(corners), (corners, [], tags.get(frozenset(corners), 0)))[1].append(
                number
            )
    return sorted(faces.values(), key=lambda face: face[2])


def lines(rows, separator=" ", form="{}"):
    return "".join(separator.join(form.format(x) for x in row) + "\n" for row in rows)


def exodus(mesh, as_hdf5=False):
    dim, kind, nodes, sets = side_sets(mesh, EXODUS)
    names = np.array([list(name.ljust(8, "\0")) for name in SIDES[: 2 * dim]], dtype="S1")
    data = {"coord": mesh.points.T[:dim], "connect1": nodes, "eb_prop1": [7], "ss_names": names}
    data["ss_prop1"] = np.arange(1, 2 * dim + 1)
    for index, pairs in enumerate(sets, start=1):
        data |= {f"elem_ss{index}": pairs[:, 0], f"side_ss{index}": pairs[:, 1]}
    with h5py.File("mesh.exo", "w") if as_hdf5 else netcdf_file("mesh.exo", "w") as file:
        for name, values in ((name, np.asarray(values)) for name, values in data.items()):
            if as_hdf5:
                file[name] = values
                file[name].attrs["elem_type"] = kind.upper()
                continue
            for axis, size in enumerate(values.shape):
                file.createDimension(f"{name}{axis}", size)
            code = {"f": "d", "i": "i", "S": "c"}[values.dtype.kind]
            variable = file.createVariable(name, code, [f"{name}{axis}" for axis in range(values.ndim)])
            variable[:], variable.elem_type = values, kind.upper()
    return "mesh.exo", SIDES


def exodus_hdf5(mesh):
    return exodus(mesh, as_hdf5=True)


def abaqus(mesh):
    """The first boundary is a node set, and the others are surfaces."""
    dim, _, nodes, sets = side_sets(mesh, ABAQUS)
    text = "** a comment\n*Node\n" + lines(([i + 1, *x[:dim]] for i, x in enumerate(mesh.points)), ", ")
    text += f"*Element, type={'CPS4' if dim == 2 else 'C3D8R'}, elset=fluid\n"
    text += "".join(f"{i}, {cell[0]},\n{lines([cell[1:]], ', ')}" for i, cell in enumerate(nodes, start=1))
    text += "*Nset, nset=xmin\n" + lines([np.flatnonzero(mesh.points[:, 0] == 0) + 1], ", ")
    for name, pairs in zip(SIDES[1:], sets[1:]):
        text += f"*Elset, elset=_{name}, internal\n{lines([pairs[:, 0]], ', ')}"
        text += f"*Surface, type=ELEMENT, name={name}\n_{name}, S{pairs[0, 1]}\n"
    Path("mesh.inp").write_text(text)
    return "mesh.inp", SIDES


def foam(mesh, faces=None):
    faces, folder = faces or faces_of(mesh), Path("case/constant/polyMesh")
    tags = [tag for _, _, tag in faces]
    patches = [
        f"{name} {{ type patch; nFaces {tags.count(tag)}; startFace {tags.index(tag)}; }}"
        for tag, name in enumerate(SIDES, start=1)
    ]
    files = {
        "points": [f"({x} {y} {z})" for x, y, z in mesh.points],
        "faces": [f"{len(corners)}({' '.join(map(str, corners))})" for corners, _, _ in faces],
        "owner": [cells[0] for _, cells, _ in faces],
        "neighbour": [cells[1] for _, cells, _ in faces if len(cells) == 2],
        "boundary": patches,
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in files.items():
        (folder / name).write_text(
            f"FoamFile {{ format ascii; }}\n// * //\n{len(rows)}\n(\n{lines(zip(rows))})\n"
        )
    return "case", SIDES


def fluent(mesh):
    dim, faces, first = parts(mesh)[0], faces_of(mesh), 1
    text = (
        f'(0 "ours")\n(2 {dim})\n(10 (1 1 {len(mesh.points):x} 1 {dim})(\n{lines(mesh.points[:, :dim])}))\n'
    )
    for tag, name in enumerate(["inside", *SIDES[: 2 * dim]]):
        rows = [[len(f), *np.add(f, 1), *np.add([*cells, -1][:2], 1)] for f, cells, t in faces if t == tag]
        text += f"(13 ({tag + 10:x} {first:x} {first + len(rows) - 1:x} {3 if tag else 2} 0)(\n"
        text += f"{lines(rows, form='{:x}')}))\n(45 ({tag + 10} wall {name})())\n"
        first += len(rows)
    Path("fluent.msh").write_text(text)
    return "fluent.msh", SIDES


def freefem(mesh):
    dim, cells, tags = parts(mesh)
    (nodes,) = cells.values()
    text = lines([[len(mesh.points), len(nodes), len(tags)]]) + lines([*x[:dim], 0] for x in mesh.points)
    text += lines([*cell + 1, 0] for cell in nodes) + lines(
        [*np.add(list(f), 1), tag] for f, tag in tags.items()
    )
    Path("freefem.msh").write_text(text)
    return "freefem.msh", range(1, 7)


def comsol(mesh):
    text = f"4 Mesh # class\n2 # sdim\n{len(mesh.points)} # number of mesh vertices\n"
    text += "0 # lowest mesh vertex index\n"
    text += "# Mesh vertex coordinates\n" + lines(mesh.points[:, :2])
    for block, tags in zip(mesh.cells, mesh.cell_data["gmsh:physical"]):
        name, order = {"quad": ("quad", [0, 1, 3, 2]), "line": ("edg", [0, 1])}[block.type]
        text += f"{len(name)} {name} # type name\n{len(order)} # number of vertices per element\n"
        text += f"{len(tags)} # number of elements\n# Elements\n{lines(block.data[:, order])}"
        text += f"{len(tags)} # number of geometric entity indices\n"
        text += f"# Geometric entity indices\n{lines(zip(tags - 1))}"
    Path("mesh.mphtxt").write_text(text)
    return "mesh.mphtxt", range(1, 7)


def med(mesh):
    copy = meshio.Mesh(
        mesh.points, mesh.cells, cell_data={"cell_tags": [-t for t in mesh.cell_data["gmsh:physical"]]}
    )
    copy.cell_tags = {-tag: [name, "boundary"] for tag, name in enumerate(SIDES, start=1)}
    meshio.write("mesh.med", copy)
    return "mesh.med", SIDES


def through_gmsh(mesh, suffix):
    import gmsh

    meshio.gmsh.write("source.msh", mesh, "2.2", binary=False)
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open("source.msh")
    gmsh.write(f"mesh{suffix}")
    gmsh.finalize()
    return f"mesh{suffix}", SIDES


def unv(mesh):
    return through_gmsh(mesh, ".unv")


def cgns(mesh):
    return through_gmsh(mesh, ".cgns")


def dolfinx(mesh):
    """Two grids in one file, of which the second has the tags."""

    def item(values):
        return (
            f'<DataItem Dimensions="{" ".join(map(str, values.shape))}">{lines([values.ravel()])}</DataItem>'
        )

    (cells, facets), tags = mesh.cells, mesh.cell_data["gmsh:physical"][1]
    Path("mesh.xdmf").write_text(f"""<Xdmf><Domain>
        <Grid><Topology TopologyType="{cells.type}">{item(cells.data)}</Topology>
        <Geometry>{item(mesh.points)}</Geometry></Grid>
        <Grid><Topology TopologyType="PolyLine">{item(facets.data)}</Topology>
        <Attribute Center="Cell">{item(tags)}</Attribute></Grid></Domain></Xdmf>""")
    return "mesh.xdmf", range(1, 7)
