"""The errors that users are meant to see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input, raised on every rank. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """A solve or a write that cannot go on, raised on every rank."""


class Interrupted(Exception):
    """A signal asked the run to stop. Raised on every rank."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest known name, and then all of them."""
    by_lower = {name.lower(): name for name in known}
    if not by_lower:
        return "There are none."
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    guess = f"Did you mean '{by_lower[nearest[0]]}'? " if nearest else ""
    return f"{guess}Known: {', '.join(by_lower.values())}."


def format_point(point: Iterable[float]) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"
