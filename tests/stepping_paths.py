"""Forces each solver that `auto` can pick for a run in time onto a small flow. The tests run this under
mpiexec."""

import contextlib
import io
import os
import sys
from unittest.mock import patch

import meshes
import numpy as np

import pgradiv
from pgradiv import Outflow, Scalar, Time, Value, Velocity, Wall
from pgradiv.runtime import crossovers
from pgradiv.runtime.parallel import global_max
from pgradiv.solvers import light
from pgradiv.studies import step_control

SMALL = {2: 0, 3: 0}
NO_COMPILER = {"PGRADIV_CC": ""}


def limits(module, **values):
    return [patch.object(module, name, value) for name, value in values.items()]


def paths():
    """By name: words from the solver's description, and what forces it."""
    coarse = limits(crossovers, LIGHT_COARSEST={2: 30, 3: 30}, FACTORED_FOR_MANY=SMALL, MULTIGRID_FROM=SMALL)
    coarse += limits(crossovers, AGGREGATES_FROM={2: 100, 3: 100})
    plain = [patch.dict(os.environ, NO_COMPILER)]
    return {
        "light LU": ("LU on all of K, in single", []),
        "light MUMPS": (
            "LU on all of K, in single",
            limits(crossovers, LIGHT_OWN_FACTORS=SMALL, LIGHT_REPLICATED=SMALL),
        ),
        "light multigrid": ("with incomplete factors", coarse),
        "light multigrid on replicated LU": (
            "with incomplete factors",
            coarse + limits(crossovers, LIGHT_OWN_FACTORS=SMALL),
        ),
        "stalled light": (
            "stalled",
            coarse
            + [patch.object(light.LightPreconditioner, "__call__", lambda _, residual: 1 + 0 * residual)],
        ),
        "LU": ("LU on all of K.", plain),
        "MUMPS": ("MUMPS on all of K", plain + limits(crossovers, REPLICATED_FOR_MANY=SMALL)),
        "multigrid": ("levels", plain + coarse),
    }


def duct(kind, degree, initial):
    """Its cells are 30 times thinner on one wall than on the other. From rest, the inflow starts at once."""

    def thin(points):
        return np.column_stack([2 * points[:, 0], points[:, 1] ** 2.5, *points[:, 2:].T])

    mesh = meshes.read(kind, 6 // degree if kind in meshes.SOLID else 12 // degree, mapping=thin)
    inflow = ["4*y*(1 - y)*(1 + sin(20*t)/2)" + "*4*z*(1 - z)" * (mesh.dim == 3), 0, 0][: mesh.dim]
    boundaries = dict.fromkeys(meshes.SIDES[: 2 * mesh.dim], Wall()) | {
        "xmin": Velocity(inflow),
        "xmax": Outflow(),
    }
    dye = {"dye": Scalar(0.05, {"xmin": Value("y")}, initial="y")}
    return pgradiv.define(
        mesh,
        viscosity=0.01,
        degree=degree,
        boundaries=boundaries,
        scalars=dye,
        time=Time(0.15, initial=initial),
    )


def solved(problem, **settings):
    with contextlib.redirect_stdout(io.StringIO()) as log:
        solution = pgradiv.solve(problem, verbose=True, **settings)
    return solution, solution.space.comm.bcast(log.getvalue())


def check(kind, degree, initial, names):
    problem = duct(kind, int(degree), initial)
    reference, _ = solved(problem, solver="direct", rtol=1e-7)
    for name in names or paths():
        words, patches = paths()[name]
        if (name, kind, degree) == ("LU", "tetra", "2"):  # Its corner cells need pivoting.
            words = paths()["MUMPS"][0]
        with contextlib.ExitStack() as stack:
            for change in patches:
                stack.enter_context(change)
            solution, log = solved(problem)
        assert words in log and ("stalled" in log) == (name == "stalled light"), (name, log)
        steps = solution.results["time"]["steps"]
        assert solution.converged and steps <= 1.1 * reference.results["time"]["steps"], (name, steps)
        # The fallback's multigrid makes two solves in a step, and on thin tetrahedra of degree 2 each takes
        # as many cycles as a whole step does elsewhere.
        most = 2 * 7 if (name, kind, degree) == ("multigrid", "tetra", "2") else 7
        counts = solution.linear_iterations
        assert np.mean(counts) < most or name == "stalled light", (name, counts)
        errors = np.abs(solution.state - reference.state)
        assert global_max(problem.mesh.comm, errors) < 2e-3 * global_max(
            problem.mesh.comm, np.abs(reference.state)
        ), name


if __name__ == "__main__":
    if sys.argv[2] == "1":  # degree 2 needs the whole run, or the steps of its start would outweigh the rest
        step_control._MIN_STEPS = 10, 10
    check(*sys.argv[1:4], sys.argv[4:])
