"""The errors that users are meant to see."""

import difflib
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input, raised on every rank. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """A solve or a write that cannot go on, raised on every rank."""


class Interrupted(Exception):
    """A signal, or a script's `on_step`, asked the run to stop. Raised on every rank."""


def is_shared(error: BaseException) -> bool:
    """Tell whether every rank has raised it."""
    return isinstance(error, InputError | SolverError | Interrupted) or hasattr(error, "is_on_every_rank")


@contextmanager
def errors_in(place: str) -> Iterator[None]:
    """Start the message of any bad input with the file or key that it is in."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from None


def require_positive(what: str, value: float) -> None:
    if not 1e-100 < value < 1e100:
        raise InputError(f"{what} must be a positive, finite number, not {value}.")


def find_name(word: str, known: Iterable[str]) -> str | None:
    """Find the word itself, or the only name that differs from it in case or outer spaces."""
    alike = {name for name in known if name.strip().casefold() == word.strip().casefold()}
    return word if word in alike else alike.pop() if len(alike) == 1 else None


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence offering the nearest known name, and then all of them."""
    by_lower = {name.lower(): name for name in known}
    if not by_lower:
        return "There are none."
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    guess = f"Did you mean '{by_lower[nearest[0]]}'? " if nearest else ""
    return f"{guess}Known: {', '.join(by_lower.values())}."


def toml_key(name: str) -> str:
    """Spell a name as a case file must."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def format_point(point: Iterable[float]) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"
