"""The drag's derivative by the cylinder's radius in DOLFINx, by an adjoint and UFL's shape calculus.

peer_shape.py MESH OUTPUT
"""

import dolfinx_solver  # noqa: F401  (petsc4py loads only after it)

# isort: split
import json
import sys
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from peer_splitting import COMM, NU, read
from ufl import div, dot, dx, grad, inner

_MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def main(path: str, folder: Path) -> None:
    domain = read(path)
    parts = (
        basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)),
        basix.ufl.element("Lagrange", "triangle", 1),
    )
    space = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    velocities = space.sub(0).collapse()[0]
    facets = mesh.locate_entities_boundary(
        domain, 1, lambda x: (x[0] < 2.2 - 1e-9) | (abs(x[1] - 0.205) > 0.2049)
    )
    given = fem.locate_dofs_topological((space.sub(0), velocities), 1, facets)

    def field(values):
        result = fem.Function(velocities)
        result.interpolate(values)
        return result

    def is_on_cylinder(x):
        return np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.0501

    def weak_form(test):
        (u, p), (v, q) = ufl.split(flow), ufl.split(test)
        terms = NU * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)
        return terms * dx(degree=5)

    flow, adjoint = fem.Function(space), fem.Function(space)
    residual = weak_form(ufl.TestFunction(space))
    inflow = field(lambda x: np.array([1.2 * x[1] * (0.41 - x[1]) / 0.41**2 * (x[0] < 1e-9), 0 * x[0]]))
    options = _MUMPS | {"snes_linesearch_type": "none", "snes_rtol": 1e-7}
    conditions = [fem.dirichletbc(inflow, given, space.sub(0))]
    petsc.NonlinearProblem(
        residual, flow, bcs=conditions, petsc_options=options, petsc_options_prefix="flow_"
    ).solve()

    # The drag is the residual, tested with a function that is (−1, 0) on the cylinder.
    conditions = [fem.dirichletbc(field(lambda x: np.outer([-1, 0], is_on_cylinder(x))), given, space.sub(0))]
    transposed, nothing = (
        ufl.adjoint(ufl.derivative(residual, flow)),
        ufl.ZeroBaseForm((ufl.TestFunction(space),)),
    )
    petsc.LinearProblem(
        transposed, nothing, bcs=conditions, u=adjoint, petsc_options=_MUMPS, petsc_options_prefix="adjoint_"
    ).solve()
    motion = field(lambda x: (x[:2] - 0.2) / 0.05 * np.interp(np.hypot(*x[:2] - 0.2), [0.05, 0.15], [1, 0]))
    slope = ufl.derivative(weak_form(adjoint), ufl.SpatialCoordinate(domain), motion)
    by_radius = {"quantities": {"drag": COMM.allreduce(fem.assemble_scalar(fem.form(slope)))}}
    if COMM.rank == 0:
        summary = {"unknowns": space.dofmap.index_map.size_global, "derivatives": {"radius": by_radius}}
        (folder / "summary.json").write_text(json.dumps(summary))


main(sys.argv[1], Path(sys.argv[2]))
