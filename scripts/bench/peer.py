"""The same flows in DOLFINx: Taylor–Hood on the same mesh, Newton with MUMPS, and steps in Re.

    peer.py PROBLEM RE CELLS_A_UNIT LEVELS START_RTOL OUTPUT

START_RTOL is for the flows that only start another solve.
With LEVELS above 1 it takes the steps in Re on a coarser mesh, and interpolates upwards as pgradiv does.
"""

import dolfinx_solver  # noqa: F401  (petsc4py loads only after it)

# isort: split
import json
import sys
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, io, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from peer_start import interpolate

COMM = MPI.COMM_WORLD
NU_TIMES_RE = {"step": 4 / 3, "cavity": 2}
STEPS_IN_RE = {"step": (200, 400, 600), "cavity": (100, 400, 1000, 2500)}
INFLOW = {
    "step": lambda x: np.isclose(x[0], -1) * 4 * x[1] * (1 - x[1]),
    "cavity": lambda x: np.isclose(x[1], 1) * (np.abs(x[0]) < 1 - 1e-9),
}


def make_mesh(name, n):
    if name == "cavity":
        return mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [2 * n, 2 * n], mesh.CellType.quadrilateral)
    i, j = (index.ravel() for index in np.indices((25 * n, 2 * n)))
    first = (i * (2 * n + 1) + j)[(i >= n) | (j >= n)]
    used, cells = np.unique(first[:, None] + [0, 2 * n + 1, 1, 2 * n + 2], return_inverse=True)
    points, cells = np.transpose(np.divmod(used, 2 * n + 1)) / n - 1, cells.reshape(-1, 4)
    mine = slice(None if COMM.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    return mesh.create_mesh(COMM, cells=cells[mine].astype(np.int64), x=points[mine], e=element)


class Flow:
    def __init__(self, name, n):
        self.name, self.domain = name, make_mesh(name, n)
        domain, cell = self.domain, self.domain.basix_cell()
        elements = [
            basix.ufl.element("Lagrange", cell, 2, shape=(2,)),
            basix.ufl.element("Lagrange", cell, 1),
        ]
        self.space = space = fem.functionspace(domain, basix.ufl.mixed_element(elements))
        self.state, self.nu = fem.Function(space), fem.Constant(domain, 1.0)
        (u, p), (v, q) = ufl.split(self.state), ufl.TestFunctions(space)
        terms = (
            self.nu * ufl.inner(ufl.grad(u), ufl.grad(v))
            + ufl.inner(ufl.grad(u) * u, v)
            - p * ufl.div(v)
            - q * ufl.div(u)
        )
        self.residual = terms * ufl.dx(degree=5)  # the same quadrature as ours

        self.velocities = space.sub(0).collapse()[0]
        given = fem.Function(self.velocities)
        given.interpolate(lambda x: np.array([INFLOW[name](x), 0 * x[0]]))
        domain.topology.create_connectivity(1, 2)
        outlet = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > 24 - 1e-9)
        facets = np.setdiff1d(mesh.exterior_facet_indices(domain.topology), outlet)
        conditions = [
            fem.dirichletbc(
                given, fem.locate_dofs_topological((space.sub(0), self.velocities), 1, facets), space.sub(0)
            )
        ]
        if name == "cavity":
            corner = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] + x[1] < -2 + 1e-9)
            domain.topology.create_connectivity(0, 2)
            conditions.append(
                fem.dirichletbc(0.0, fem.locate_dofs_topological(space.sub(1), 0, corner), space.sub(1))
            )
        options = {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "snes_linesearch_type": "bt",
        }
        options |= {"snes_error_if_not_converged": True, "mat_mumps_icntl_14": 40}
        self.problem = NonlinearProblem(
            self.residual, self.state, bcs=conditions, petsc_options_prefix=f"n{n}_", petsc_options=options
        )

    def solve(self, reynolds, rtol):
        self.nu.value = NU_TIMES_RE[self.name] / reynolds
        self.problem.solver.setTolerances(rtol=rtol, atol=1e-13, stol=0)
        self.problem.solve()
        return self.problem.solver.getIterationNumber()

    def velocity_at(self, points):
        points = np.pad(points, ((0, 0), (0, 1)))
        near = geometry.compute_collisions_points(geometry.bb_tree(self.domain, 2), points)
        holding = geometry.compute_colliding_cells(self.domain, near, points)
        here = np.diff(holding.offsets) > 0
        values = np.full((len(points), 2), np.nan)
        values[here] = (
            self.state.sub(0).collapse().eval(points[here], holding.array[holding.offsets[:-1][here]])
        )
        return np.fmax.reduce(COMM.allgather(values))

    def write(self, folder):
        with io.XDMFFile(COMM, folder / "solution.xdmf", "w") as file:
            file.write_mesh(self.domain)
            for part, shape in enumerate([(2,), ()]):  # XDMF takes only the mesh's own degree
                field = fem.Function(
                    fem.functionspace(self.domain, ("Lagrange", 1, shape)),
                    name="up"[part],
                )
                field.interpolate(self.state.sub(part))
                file.write_function(field)


def main(name, reynolds, n, levels, start_rtol, folder):
    flow, easier = None, [value for value in STEPS_IN_RE[name] if value < reynolds]
    for level in reversed(range(levels)):
        coarse, flow = flow, Flow(name, n >> level)
        if coarse is not None:
            interpolate(coarse.state, flow.state)
        steps = sum(flow.solve(value, start_rtol) for value in easier if coarse is None)
        steps += flow.solve(reynolds, start_rtol if level else 1e-6)
    flow.write(folder)
    summary = {"unknowns": flow.space.dofmap.index_map.size_global, "nonlinear_iterations": steps}
    if name == "step":
        x = np.linspace(1, 15, 1401)
        u = flow.velocity_at(np.transpose([x, 0 * x - 1 + 1e-5]))[:, 0]
        last = np.flatnonzero(u < 0)[-1]
        summary["reattachment"] = {"r1": np.interp(0, u[last : last + 2], x[last : last + 2])}
    else:
        along = np.linspace(-1, 1, 257)
        summary["centre_lines"] = [
            flow.velocity_at(np.outer(along, [c, 1 - c]))[:, c].tolist() for c in (0, 1)
        ]
    if COMM.rank == 0:
        (folder / "summary.json").write_text(json.dumps(summary))


main(
    sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]), float(sys.argv[5]), Path(sys.argv[6])
)
