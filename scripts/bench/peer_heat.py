"""The heated cavity at Ra = 1e6 in DOLFINx: Taylor–Hood and Q2, Newton with MUMPS, from coarse meshes.

peer_heat.py CELLS LEVELS OUTPUT
"""

import dolfinx_solver  # noqa: F401  (petsc4py loads only after it)

# isort: split
import json
import sys
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from peer_start import interpolate

COMM, PRANDTL = MPI.COMM_WORLD, 0.71


class Cavity:
    def __init__(self, n):
        self.domain = domain = mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
        kinds = ((2, (2,)), (1, ()), (2, ()))
        elements = [basix.ufl.element("Lagrange", domain.basix_cell(), k, shape=shape) for k, shape in kinds]
        self.space = space = fem.functionspace(domain, basix.ufl.mixed_element(elements))
        self.state, self.rayleigh = fem.Function(space), fem.Constant(domain, 1.0)
        (u, p, c), (v, q, d) = ufl.split(self.state), ufl.TestFunctions(space)
        momentum = PRANDTL * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(u) * u, v)
        momentum -= p * ufl.div(v) + self.rayleigh * PRANDTL * (c - 0.5) * v[1]
        heat = ufl.dot(ufl.grad(c), ufl.grad(d) + u * d)
        self.residual = (momentum - q * ufl.div(u) + heat) * ufl.dx(degree=5)

        def held(part, value, dim, where):
            domain.topology.create_connectivity(dim, 2)
            entities = mesh.locate_entities_boundary(domain, dim, where)
            return fem.dirichletbc(value, fem.locate_dofs_topological(part, dim, entities), part)

        conditions = [held(space.sub(0).sub(a), 0.0, 1, lambda x: x[0] > -1) for a in (0, 1)]
        conditions += [held(space.sub(2), 1 - s, 1, lambda x, s=s: np.isclose(x[0], s)) for s in (0.0, 1.0)]
        conditions.append(held(space.sub(1), 0.0, 0, lambda x: x[0] + x[1] < 1e-9))
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        options |= {
            "snes_linesearch_type": "bt",
            "snes_error_if_not_converged": True,
            "mat_mumps_icntl_14": 40,
        }
        self.problem = NonlinearProblem(
            self.residual, self.state, bcs=conditions, petsc_options_prefix=f"n{n}_", petsc_options=options
        )

    def solve(self, rayleigh, rtol):
        self.rayleigh.value = rayleigh
        self.problem.solver.setTolerances(rtol=rtol, atol=1e-13, stol=0)
        self.problem.solve()
        return self.problem.solver.getIterationNumber()

    def nusselt(self):
        weight = fem.Function(self.space)
        weight.sub(2).interpolate(lambda x: np.isclose(x[0], 0))
        return COMM.allreduce(fem.assemble_scalar(fem.form(ufl.action(self.residual, weight))))


def main(n, levels, folder):
    cavity = None
    for level in reversed(range(levels)):
        coarse, cavity = cavity, Cavity(n >> level)
        if coarse is not None:
            interpolate(coarse.state, cavity.state)
        for easier in (1e4, 1e5) if coarse is None else ():
            cavity.solve(easier, 1e-2)
        steps = cavity.solve(1e6, 1e-2 if level else 1e-6)
    with io.XDMFFile(COMM, folder / "solution.xdmf", "w") as file:
        file.write_mesh(cavity.domain)
    summary = {"unknowns": cavity.space.dofmap.index_map.size_global, "nonlinear_iterations": steps}
    summary["scalars"] = {"temperature": {"fluxes": {"xmax": cavity.nusselt()}}}
    if COMM.rank == 0:
        (folder / "summary.json").write_text(json.dumps(summary))


main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
