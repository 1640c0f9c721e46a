"""Wall-clock seconds by phase."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

seconds: dict[str, float] = defaultdict(float)
_open_phases: list[str] = []


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Charge the time to `name` alone: an enclosing phase does not count it again."""
    start = time.perf_counter()
    _open_phases.append(name)
    try:
        yield
    finally:
        elapsed = time.perf_counter() - start
        seconds[_open_phases.pop()] += elapsed
        if _open_phases:
            seconds[_open_phases[-1]] -= elapsed
