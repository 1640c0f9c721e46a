"""A scheduler's request to stop. The solver asks for it between iterations."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pgradiv.runtime.errors import Interrupted

_NUMBERS = (signal.SIGTERM, signal.SIGUSR1)
_received: list[int] = []


def _note(number: int, frame: object) -> None:
    _received.append(number)


def install() -> None:
    for number in _NUMBERS:
        signal.signal(number, _note)
        signal.siginterrupt(number, False)  # MPI and HDF5 do not all retry an interrupted call


@contextmanager
def caught() -> Iterator[None]:
    """Catch the signals for a while. A user's script gets its own handlers back afterwards."""
    earlier = {number: signal.getsignal(number) for number in _NUMBERS}
    if _note in earlier.values() or threading.current_thread() is not threading.main_thread():
        yield
        return
    install()
    try:
        yield
    except Interrupted:
        _received.clear()  # the script knows now, and may resume
        raise
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def were_received() -> bool:
    """Tell whether this rank has received a signal."""
    return bool(_received)
