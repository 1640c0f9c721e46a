"""Benchmark 2D-3 in DOLFINx, by incremental pressure correction with Taylor–Hood elements.

    peer_splitting.py MESH STEP END OUTPUT

Viscosity is Crank–Nicolson's, and the wind is extrapolated. The pressure's matrix is factored once.
"""

import dolfinx_solver  # noqa: F401  (petsc4py loads only after it)

# isort: split
import json
import sys
from pathlib import Path

import basix.ufl
import meshio
import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import FacetNormal, Measure, Mesh, TestFunction, TrialFunction, div, dot, dx, grad, inner

COMM, NU = MPI.COMM_WORLD, 1e-3


def read(path):
    file, mine = meshio.gmsh.read(path), slice(None if COMM.rank == 0 else 0)
    cells = file.cells_dict["triangle6"][mine, [0, 1, 2, 4, 5, 3]].astype(np.int64)
    element = Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    return mesh.create_mesh(COMM, cells=cells, x=file.points[mine, :2], e=element)


class Stage:
    """One of a step's three linear systems."""

    def __init__(self, left, right, conditions, method, preconditioner):
        self.left, self.right, self.conditions = fem.form(left), fem.form(right), conditions
        self.matrix, self.vector = (
            petsc.assemble_matrix(self.left, conditions),
            petsc.assemble_vector(self.right),
        )
        self.matrix.assemble()
        self.ksp = PETSc.KSP().create(COMM)
        self.ksp.setOperators(self.matrix)
        self.ksp.setType(method)
        self.ksp.getPC().setType(preconditioner)
        self.ksp.setInitialGuessNonzero(method != "preonly")
        self.ksp.setTolerances(rtol=1e-6)

    def assemble_again(self):
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.left, self.conditions)
        self.matrix.assemble()

    def solve(self, result):
        with self.vector.localForm() as local:
            local.set(0)
        petsc.assemble_vector(self.vector, self.right)
        if self.conditions:
            petsc.apply_lifting(self.vector, [self.left], [self.conditions])
        self.vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(self.vector, self.conditions)
        self.ksp.solve(self.vector, result.x.petsc_vec)
        result.x.scatter_forward()


def main(path, step, end, folder):
    domain = read(path)
    velocities, pressures = (fem.functionspace(domain, kind) for kind in (("P", 2, (2,)), ("P", 1)))
    given, guess, now, before = (fem.Function(velocities) for _ in range(4))
    pressure, increment, dt = fem.Function(pressures), fem.Function(pressures), fem.Constant(domain, step)
    given.interpolate(
        lambda x: np.array([np.isclose(x[0], 0) * 6 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[0]])
    )
    profile = given.x.array.copy()
    outlet = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 2.2))
    cylinder = mesh.locate_entities_boundary(domain, 1, lambda x: np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.06)
    others = np.setdiff1d(mesh.exterior_facet_indices(domain.topology), outlet)
    walls = [fem.dirichletbc(given, fem.locate_dofs_topological(velocities, 1, others))]
    level = [fem.dirichletbc(0.0, fem.locate_dofs_topological(pressures, 1, outlet), pressures)]

    u, v, p, q = (
        TrialFunction(velocities),
        TestFunction(velocities),
        TrialFunction(pressures),
        TestFunction(pressures),
    )

    def half(w):
        return 0.5 * (dot(grad(w) * (1.5 * now - 0.5 * before), v) + NU * inner(grad(w), grad(v)))

    load = dot(now, v) / dt - half(now) + pressure * div(v)
    momentum = Stage((dot(u, v) / dt + half(u)) * dx(degree=5), load * dx(degree=5), walls, "bcgs", "jacobi")
    poisson = Stage(
        dot(grad(p), grad(q)) * dx(degree=2),
        -div(guess) * q / dt * dx(degree=2),
        level,
        "preonly",
        "redundant",
    )
    projection = Stage(
        dot(u, v) * dx(degree=4), dot(guess - dt * grad(increment), v) * dx(degree=4), [], "cg", "jacobi"
    )
    ds = Measure(
        "ds",
        domain,
        subdomain_data=mesh.meshtags(domain, 1, np.sort(cylinder), 1),
        metadata={"quadrature_degree": 4},
    )
    normal = FacetNormal(domain)
    lift = fem.form(20 * (pressure * normal - NU * (grad(now) + grad(now).T) * normal)[1] * ds(1))

    peak, count = 0.0, round(end / step)
    for index in range(1, count + 1):
        given.x.array[:] = profile * np.sin(np.pi * index * step / 8)
        momentum.assemble_again()
        momentum.solve(guess)
        poisson.solve(increment)
        pressure.x.array[:] += increment.x.array
        before.x.array[:] = now.x.array
        projection.solve(now)
        peak = max(peak, COMM.allreduce(fem.assemble_scalar(lift)))
    unknowns = 2 * velocities.dofmap.index_map.size_global + pressures.dofmap.index_map.size_global
    if COMM.rank == 0:
        (folder / "summary.json").write_text(
            json.dumps({"unknowns": unknowns, "time": {"steps": count}, "peak_lift": peak})
        )


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), float(sys.argv[3]), Path(sys.argv[4]))
