"""Wall-clock seconds by phase."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

seconds: dict[str, float] = defaultdict(float)
# The parts of a run that -log_view lists. petsc.py registers them, as all ranks must do that in one order.
events: dict[str, Any] = dict.fromkeys(
    ("read", "mesh", "compilation", "assembly", "preconditioner", "factors", "krylov", "analysis")
    + ("balances", "stability", "estimate", "derivatives", "output", "plots")
)
_open_phases: list[str] = []
_started = time.perf_counter()


def restart() -> None:
    global _started
    seconds.clear()
    _started = time.perf_counter()


def report() -> dict[str, float]:
    total = time.perf_counter() - _started
    phases = {**seconds, "other": total - sum(seconds.values()), "total": total}
    return {name: round(value, 3) for name, value in phases.items()}


@contextmanager
def event(name: str) -> Iterator[None]:
    with events[name] or nullcontext():
        yield


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Charge the time to `name` alone: an enclosing phase does not count it again."""
    start = time.perf_counter()
    _open_phases.append(name)
    try:
        with events[name] or nullcontext():
            yield
    finally:
        elapsed = time.perf_counter() - start
        seconds[_open_phases.pop()] += elapsed
        if _open_phases:
            seconds[_open_phases[-1]] -= elapsed
