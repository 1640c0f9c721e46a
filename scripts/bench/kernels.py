"""Each kernel's share of the machine's measured peak, in a heartbeat at degree 2. Run it under mpiexec."""

import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pgradiv

COMM = pgradiv.box([0, 0], [1, 1], [1, 1]).comm  # This starts MPI, and keeps BLAS to one thread.

import numpy as np  # noqa: E402

from pgradiv.runtime.compiled import Kernels  # noqa: E402

_CASE = Path(__file__).parents[2] / "runs/heartbeat.toml"


def peak(work: Callable[[], Any], amount: float) -> float:
    """Return the best rate of a few tries, with all ranks at work."""
    times = []
    for _ in range(5):
        COMM.Barrier()
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return amount / min(times)


def work_of(name: str, arguments: tuple) -> tuple[float, float]:
    """Return the bytes that a kernel must move, and its arithmetic operations. One of them limits it."""
    members = getattr(arguments[0], "members", ())
    if name == "multiply":
        return arguments[2].nbytes + arguments[3].nbytes, 0
    if name in ("solve_lower", "solve_upper"):
        return sum(part.nbytes for part in members[4 + (name == "solve_upper") :: 2]), 0
    if name == "solve_short":
        return sum(part.nbytes for part in (*members[4:6], arguments[1])) + sum(
            p.nbytes for p in members[6:]
        ) / 2, 0
    if name == "factor":
        return sum(part.nbytes for part in (*members[4:], arguments[4])), 0
    if name in ("add_residual", "add_jacobian"):
        (points, nodes), cells = members[-2].shape, members[0] * members[2].shape[-1]
        # At a point: 7 values, 9 slopes and their tests for each node, or 28 products for each pair.
        products = 29 * nodes + 80 if name == "add_residual" else 28 * nodes**2
        return 0, 2 * products * points * cells
    return 0, 0


def main() -> None:
    stream, square = np.ones(50_000_000), np.ones((1500, 1500))
    peaks = peak(lambda: stream @ stream, stream.nbytes), peak(lambda: square @ square, 2 * len(square) ** 3)
    totals, call = defaultdict(lambda: np.zeros(3)), Kernels.call

    def timed(code: Kernels, name: str, *arguments: Any) -> int:
        started, result = time.perf_counter(), call(code, name, *arguments)
        totals[name] += time.perf_counter() - started, *work_of(name, arguments)
        return result

    Kernels.call = timed
    steps = {"end": 0.12, "step": 0.003, "initial": "steady"}
    pgradiv.solve(pgradiv.load_case(_CASE, overrides={"time": steps, "quantities": {}, "display": {}}))
    if COMM.rank == 0:
        print(f"A rank's peaks: {peaks[0] / 1e9:.1f} GB/s in a sum, and {peaks[1] / 1e9:.0f} Gflop/s in BLAS")
        for name, (seconds, *amounts) in sorted(totals.items(), key=lambda pair: -pair[1][0]):
            shares = zip(np.divide(amounts, peaks) / seconds, ("the bandwidth", "the arithmetic peak"))
            print(
                f"{name}: {seconds:.2f} s", *(f"at {share:.0%} of {what}" for share, what in shares if share)
            )


main()
