"""`--doctor`: the installation, and a flow whose answer is known."""

import os
from importlib import metadata

import h5py
import numpy as np
import threadpoolctl

from pgradiv import api
from pgradiv.equations.system import Equations
from pgradiv.output.log import say
from pgradiv.output.summary import versions
from pgradiv.problem.conditions import Wall
from pgradiv.problem.problem import Time
from pgradiv.problem.scalars import Scalar
from pgradiv.runtime.compiled import why_no_kernels
from pgradiv.runtime.errors import SolverError
from pgradiv.runtime.memory import available_bytes
from pgradiv.runtime.parallel import global_max
from pgradiv.runtime.petsc import MPI, Comm, PETSc
from pgradiv.setup.define import box, define
from pgradiv.solvers.kernels.blocks import block_kernels


def _kernels(comm: Comm) -> str:
    """Build a kernel of each C file, as a compiler may fail on only one of them."""
    sides = {"walls": Wall(rest=True)}
    problem = define(
        box((0, 0), (1, 1), (2, 2), comm=comm),
        viscosity=1,
        boundaries=sides,
        scalars={"c": Scalar(1)},
        time=Time(1),
    )
    if Equations(problem).fused is not None and block_kernels(comm, 1) is not None:
        return "yes"
    return f"no, as {why_no_kernels(comm)}. Runs in time take several times as long."


def doctor(comm: Comm) -> None:
    blas = [library for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"]
    threads = ", ".join(sorted({f"{library['num_threads']} ({library['internal_api']})" for library in blas}))
    facts = {
        **versions(),
        **{name: metadata.version(name) for name in ("meshio", "scipy", "matplotlib")},
        "MPI ranks": f"{comm.size} on {len(set(comm.allgather(MPI.Get_processor_name())))} node(s)",
        "memory": f"{available_bytes(comm) / 1e9:.1f} GB",
        "PETSc indices": f"{8 * np.dtype(PETSc.IntType).itemsize} bits",
        "BLAS threads": threads
        or f"no optimised BLAS found, so MUMPS may crawl ({os.environ['OMP_NUM_THREADS']} asked for)",
        "MUMPS": "yes" if PETSc.Sys.hasExternalPackage("mumps") else "no, and pgradiv needs it",
        "hypre": "yes"
        if PETSc.Sys.hasExternalPackage("hypre")
        else "no, so --velocity-solver hypre is unavailable",
        "C kernels": _kernels(comm),
        "parallel HDF5": "yes" if h5py.get_config().mpi else "no, so ranks write in turn",
    }
    say(comm, "\n".join(f"{name:14} {value}" for name, value in facts.items()))

    solution = api.solve(api.builtin("channel", h=0.5, Re=10, comm=comm), rtol=1e-10)
    error = global_max(comm, np.abs(solution.velocity[:, 0] - (1 - solution.coordinates[:, 1] ** 2)))
    if not (solution.converged and error < 1e-8):
        raise SolverError(
            f"a tiny solve of Poiseuille flow is off by {error:.1e}: this installation is broken."
        )
    say(comm, f"{'tiny solve':14} ok: Poiseuille flow to {error:.0e}")
