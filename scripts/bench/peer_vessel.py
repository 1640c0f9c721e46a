"""The vessel's heartbeat in DOLFINx, by incremental pressure correction with elements of degree 1.

    peer_vessel.py MESH STEP END OUTPUT

It is organised as blood-flow codes are. Viscosity is Crank–Nicolson's, and the wind is extrapolated. The
three components share one matrix, of which only the convection is assembled at each step. The pressure's
matrix is factored once, and the velocity's update is lumped. It starts from rest, and writes only its last
velocity.
"""

import dolfinx_solver  # noqa: F401  (petsc4py loads only after it)

# isort: split
import json
import sys
from pathlib import Path

import basix.ufl
import meshio
import numpy as np
import tomllib
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import Mesh, TestFunction, TrialFunction, as_vector, dot, dx, grad
from vessel import INLET_RADIUS

COMM = MPI.COMM_WORLD
CASE = tomllib.loads((Path(__file__).parent / "cases/vessel.toml").read_text())
RATE = compile(f"({CASE['boundary']['inlet']['flow_rate']})", "the flow rate", "eval")


def read(path):
    """The mesh, and the file's points on each boundary."""
    file, mine = meshio.gmsh.read(path), slice(None if COMM.rank == 0 else 0)
    element = Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    cells = file.cells_dict["tetra"][mine].astype(np.int64)
    tags, triangles = file.cell_data_dict["gmsh:physical"]["triangle"], file.cells_dict["triangle"]
    groups = {
        name: np.unique(triangles[tags == tag]) for name, (tag, dim) in file.field_data.items() if dim == 2
    }
    return mesh.create_mesh(COMM, cells=cells, x=file.points[mine], e=element), groups


def assembled(form, conditions=()):
    matrix = petsc.assemble_matrix(fem.form(form), list(conditions))
    matrix.assemble()
    return matrix


def solver(matrix, options):
    ksp, database = PETSc.KSP().create(COMM), PETSc.Options(prefix := f"{options['ksp_type']}_")
    for name, value in options.items():
        database[name] = value
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    return ksp


def main(path, step, end, folder):
    domain, groups = read(path)
    space = fem.functionspace(domain, ("P", 1))
    owned, origin = (
        space.dofmap.index_map.size_local,
        np.empty(len(space.tabulate_dof_coordinates()), dtype=int),
    )
    origin[space.dofmap.list] = np.asarray(domain.geometry.input_global_indices)[domain.geometry.dofmaps[0]]
    on = {name: np.isin(origin, points) for name, points in groups.items()}
    given = np.flatnonzero((on["wall"] | on["inlet"])[:owned]).astype(np.int32)
    outlets = np.flatnonzero(on["outlet1"] | on["outlet2"]).astype(np.int32)
    squares = (space.tabulate_dof_coordinates()[given, 1:] ** 2).sum(axis=1) / INLET_RADIUS**2
    profile = ~on["wall"][given] * 2 * (1 - squares) / (np.pi * INLET_RADIUS**2)

    u, v, wind = TrialFunction(space), TestFunction(space), [fem.Function(space) for _ in range(3)]
    mass, stiffness = assembled(u * v * dx), assembled(dot(grad(u), grad(v)) * dx)
    derivatives = [assembled(u.dx(a) * v * dx) for a in range(3)]
    fast = {"cffi_extra_compile_args": ["-O3", "-march=native", "-ffast-math"]}
    convection = fem.form(0.5 * dot(as_vector(wind), grad(u)) * v * dx, jit_options=fast)
    matrix, same = mass.copy(), PETSc.Mat.Structure.SAME_NONZERO_PATTERN
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    constant = mass.copy()
    constant.scale(1 / step)
    constant.axpy(CASE["viscosity"] / 2, stiffness, same)
    momentum = solver(
        matrix,
        {"ksp_type": "bcgs", "pc_type": "bjacobi", "ksp_rtol": 1e-5, "ksp_initial_guess_nonzero": True},
    )
    poisson = solver(
        assembled(dot(grad(u), grad(v)) * dx, [fem.dirichletbc(0.0, outlets, space)]),
        {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    )
    now, before, rights = ([mass.createVecLeft() for _ in range(3)] for _ in range(3))
    pressure, increment, work, lumped = (mass.createVecLeft() for _ in range(4))
    mass.getRowSum(lumped)
    update = step / lumped.array
    update[given] = 0

    for index in range(1, round(end / step) + 1):
        for part, new, old in zip(wind, now, before):
            part.x.array[:owned] = 1.5 * new.array - 0.5 * old.array
            part.x.scatter_forward()
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, convection)
        matrix.assemble()
        matrix.axpy(1, constant, same)
        rate = eval(RATE, {"cos": np.cos, "t": index * step, **CASE["parameters"]})
        for a, right in enumerate(rights):  # (2M/Δt − A) u − ∇p
            mass.mult(now[a], right)
            matrix.mult(now[a], work)
            right.axpby(-1, 2 / step, work)
            derivatives[a].mult(pressure, work)
            right.axpy(-1, work)
            right.array[given] = rate * profile * (a == 0)
        matrix.zeroRowsLocal(given)
        work.set(0)
        for a, right in enumerate(rights):
            before[a].axpby(2, -1, now[a])
            before[a], now[a] = now[a], before[a]
            momentum.solve(right, now[a])
            derivatives[a].multAdd(now[a], work, work)
        work.scale(-1 / step)
        work.array[outlets[outlets < owned]] = 0
        poisson.solve(work, increment)
        pressure.axpy(1, increment)
        for a in range(3):
            derivatives[a].mult(increment, work)
            now[a].array[:] -= update * work.array

    parts = COMM.gather(np.column_stack([origin[:owned], lumped.array, *(part.array for part in now)]))
    if COMM.rank == 0:
        rows = np.concatenate(parts)
        np.save(folder / "velocity.npy", rows[rows[:, 0].argsort(), 1:])  # after each node's volume
        summary = {"unknowns": 4 * len(rows), "time": {"steps": index}}
        summary["kinetic_energy"] = rows[:, 1] @ (rows[:, 2:] ** 2).sum(axis=1) / 2
        (folder / "summary.json").write_text(json.dumps(summary))


main(sys.argv[1], float(sys.argv[2]), float(sys.argv[3]), Path(sys.argv[4]))
