"""Small meshes of the unit square or cube, with the sides numbered 1 to 6: xmin, xmax, ymin, ..."""

from itertools import permutations, product
from pathlib import Path

import meshio
import numpy as np

from pgradiv.mesh.shapes import SHAPES

SECOND_ORDER = {"triangle": "triangle6", "quad": "quad9", "tetra": "tetra10", "hexahedron": "hexahedron27"}
SECOND_ORDER |= {"wedge": "wedge18", "pyramid": "pyramid14"}
HYBRID = ("wedge", "pyramid", "hybrid")
SOLID = ("tetra", "hexahedron", *HYBRID)
KINDS = ("triangle", "quad", "mixed", *SOLID)
SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")

CHANNEL = """\
mesh = "{mesh}"
viscosity = 0.1

[boundary.{0}]
velocity = ["4*y*(1 - y)", 0]

[boundary.{1}]
type = "outflow"

[boundary.{2}]
type = "wall"

[boundary.{3}]
type = "wall"

[report]
forces = ["{2}"]
probes = [[0.25, 0.5]]
"""


def wavy(points):
    """Distorts the inside, and keeps the boundary where it is."""
    return points + 0.08 * np.sin(np.pi * points).prod(axis=1, keepdims=True) * np.cos(
        3 * points[:, ::-1] + 1
    )


def lattice(kind, n, order=1, mapping=wavy):
    """`kind` is a cell type, or "mixed". Half of the simplices are clockwise."""
    if kind in HYBRID:
        return hybrid(kind, n, order, mapping)
    dim = 3 if kind in SOLID else 2
    origins = np.array(list(product(range(n), repeat=dim)))
    box = SHAPES["quad" if dim == 2 else "hexahedron"]
    simplex = SHAPES["triangle" if dim == 2 else "tetra"]
    paths = np.array(
        [np.cumsum([[0] * dim, *np.eye(dim)[list(p)]], axis=0) for p in permutations(range(dim))]
    )
    is_split = (
        origins.sum(axis=1) % 2 == 0 if kind == "mixed" else np.full(len(origins), kind == simplex.name)
    )
    corners = {
        simplex: (origins[is_split, None, None] + paths).reshape(-1, dim + 1, dim),
        box: origins[~is_split, None] + box.nodes(1),
    }
    size = order * n + 1

    def numbers(places):
        return np.rint(order * places).astype(int) @ size ** np.arange(dim)[::-1]

    cells, tags = [], []
    for shape, places in corners.items():
        if len(places):
            cells.append(
                (
                    SECOND_ORDER[shape.name] if order == 2 else shape.name,
                    numbers(shape.basis(1, shape.nodes(order)) @ places),
                )
            )
            tags.append(np.full(len(places), 7))
            sides = places[:, np.array(shape.sides)].reshape(-1, len(shape.sides[0]), dim)
            on = np.array([(sides[:, :, axis] == end).all(axis=1) for axis in range(dim) for end in (0, n)])
            cells.append((shape.side_shape(0).name, numbers(sides[on.any(axis=0)])))
            tags.append(on.argmax(axis=0)[on.any(axis=0)] + 1)
    points = mapping(np.array(list(product(np.linspace(0, 1, size), repeat=dim))))
    names = {name: np.array([number, dim - 1]) for number, name in enumerate(SIDES[: 2 * dim], start=1)}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    return meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - dim))), cells, cell_data=data, field_data=names)


def hybrid(kind, n, order, mapping):
    """Columns of prisms, of pyramids, or in turn of hexahedra, prisms, and pyramids with tetrahedra."""
    cube = np.vstack([SHAPES["hexahedron"].nodes(1), [0.5, 0.5, 0.5]])
    cones = [[*side, 8] for side in SHAPES["hexahedron"].sides]
    prisms = {"wedge": [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]}
    both = {"pyramid": cones[:4], "tetra": [[0, 1, 2, 8], [0, 2, 3, 8], [4, 5, 6, 8], [4, 6, 7, 8]]}
    columns = {
        "wedge": [prisms],
        "pyramid": [{"pyramid": cones}],
        "hybrid": [both, prisms, {"hexahedron": [range(8)]}],
    }
    listed = {}  # by type, each element's nodes and its tag
    for origin in product(range(n), repeat=3):
        for name, cells in columns[kind][(origin[0] + origin[1]) % len(columns[kind])].items():
            shape = SHAPES[name]
            for corners in (cube[list(cell)] + origin for cell in cells):
                nodes = shape.basis(1, shape.nodes(order)) @ corners
                listed.setdefault(SECOND_ORDER[name] if order == 2 else name, []).append((nodes, 7))
                for index, side in enumerate(corners[list(side)] for side in shape.sides):
                    on = [(side[:, axis] == end).all() for axis in range(3) for end in (0, n)]
                    if any(on):
                        listed.setdefault(shape.side_shape(index).name, []).append((side, on.index(True) + 1))
    places = [np.rint(4 * np.array([nodes for nodes, _ in elements])) for elements in listed.values()]
    points, numbers = np.unique(
        np.concatenate([p.reshape(-1, 3) for p in places]), axis=0, return_inverse=True
    )
    parts = np.split(numbers.ravel(), np.cumsum([p.size // 3 for p in places])[:-1])
    cells = [(name, part.reshape(p.shape[:2])) for name, part, p in zip(listed, parts, places)]
    tags = [np.array([tag for _, tag in elements]) for elements in listed.values()]
    names = {name: np.array([number, 2]) for number, name in enumerate(SIDES, start=1)}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    return meshio.Mesh(mapping(points / (4 * n)), cells, cell_data=data, field_data=names)


def read(kind, n, order=1, mapping=wavy, comm=None):
    import pgradiv
    from pgradiv.runtime.parallel import on_root
    from pgradiv.runtime.petsc import as_mpi_comm

    return pgradiv.read_mesh(
        on_root(as_mpi_comm(comm), lambda: write(lattice(kind, n, order, mapping))), comm=comm
    )


def from_geometry(text, **options):
    import pgradiv

    Path("shape.geo").write_text(text, encoding="utf-8")
    return pgradiv.read_mesh("shape.geo", **options)


def write(mesh, name="mesh.msh", binary=False):
    meshio.gmsh.write(name, mesh, fmt_version="2.2", binary=binary)
    return name


def channel_case(mesh="mesh.msh", groups=SIDES[:4], name="case.toml"):
    """Poiseuille flow, which degree 2 holds exactly: the pressure is 0.8 (1 − x)."""
    Path(name).write_text(CHANNEL.format(*groups, mesh=mesh), encoding="utf-8")
    return name


def assert_poiseuille(problem):
    import pgradiv

    solution = pgradiv.solve(problem, solver="direct", rtol=1e-10)
    x, y = solution.coordinates.T
    assert np.abs(solution.velocity - np.transpose([4 * y * (1 - y), 0 * y])).max() < 1e-8
    assert np.abs(solution.pressure - 0.8 * (1 - x)).max() < 1e-8
    return solution
