"""A scheduler's request to stop. The solver asks for it between iterations."""

import signal

_received: list[int] = []


def install() -> None:
    for number in (signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, lambda number, frame: _received.append(number))
        signal.siginterrupt(number, False)  # MPI and HDF5 do not all retry an interrupted call


def were_received() -> bool:
    """On this rank."""
    return bool(_received)
