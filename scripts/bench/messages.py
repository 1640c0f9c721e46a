"""Counts what a cycle and a time step communicate. scripts/count-messages runs it."""

import ctypes
import os

import pgradiv

pgradiv.box([0, 0], [1, 1], [1, 1])  # starts MPI

import numpy as np  # noqa: E402
from mpi4py import MPI  # noqa: E402

from pgradiv.solvers.solver import LinearSolver  # noqa: E402

COUNTER = ctypes.CDLL(os.environ["LD_PRELOAD"])
STEPS = (10, 30)


def counts() -> np.ndarray:
    collectives, sent = (ctypes.c_long * 2).in_dll(COUNTER, "counts")
    return np.array([collectives, sent + ctypes.c_long.in_dll(COUNTER, "started").value / 2])


def report(what: str, each: np.ndarray) -> None:
    mean = MPI.COMM_WORLD.allreduce(each) / MPI.COMM_WORLD.size
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"{what}: {mean[0]:.0f} collective operations, and {mean[1]:.0f} messages from a rank", flush=True
        )


def cube(**options: object) -> pgradiv.Problem:
    return pgradiv.builtin("cavity3d", Re=400, h=1 / 16, degree=1, **options)


def count_cycle() -> None:
    """With its Krylov iteration, in the last linear solve."""
    iterate, last = LinearSolver._iterate, []

    def counted(*arguments: object) -> int:
        before, iterations = counts(), iterate(*arguments)
        last[:] = (counts() - before) / iterations
        return iterations

    LinearSolver._iterate = counted
    solver = pgradiv.solve(cube()).outcome.plan.description
    LinearSolver._iterate = iterate
    report(f"A cycle of {solver}", np.array(last))


def count_step() -> None:
    """With its reports, as the difference of two runs."""
    totals = []
    for steps in STEPS:
        before = counts()
        pgradiv.solve(cube(time=pgradiv.Time(0.1 * steps, step=0.1)))
        totals.append(counts() - before)
    report("A time step", (totals[1] - totals[0]) / (STEPS[1] - STEPS[0]))


count_cycle()
count_step()
