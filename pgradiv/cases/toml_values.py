"""TOML as people type it: any letter case, and numbers in quotes."""

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pgradiv.problem.expressions import Expression, Names
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.text import decode

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Value = TypeVar("Value")
_LARGEST_FILE = 1_000_000  # bytes


def read_text(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}. Check the path.") from None
    if len(data) > _LARGEST_FILE:
        raise InputError("it is over 1 MB, and so no case file. Give the TOML file that names the mesh.")
    return decode(data)


def parse_toml(text: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # A word processor's quotes and minus signs, and Windows paths.
            return tomllib.loads(text.translate(str.maketrans("“”„‘’−\\", '"""\'\'-/')))
    except (ValueError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(
            f"it is not valid TOML: {reason}. Put text and expressions in quotes, "
            'as also a name with signs in it, like [boundary."wall:1"]. Write numbers as 0.5 or 1e-3.'
        ) from None


def named_entries(content: Any, path: str) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise InputError(f"{path} must be a table. Start it with the line [{path}].")
    return content


def number(value: Any, parameters: Names | None = None) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"{_shown(value)} is not a number. Write one such as 0.5.")
    result = float(Expression(value, 0, parameters)()) if isinstance(value, str) else value
    if not abs(result) < 1e300:
        raise InputError(f"{_shown(value)} is not finite (NaN or infinite). Write a number such as 0.5.")
    return float(result)


def integer(value: Any, parameters: Names | None = None) -> int:
    result = number(value, parameters)
    if result != math.floor(result):
        raise InputError(f"{_shown(value)} is not a whole number. Write one such as 2.")
    return int(result)


def text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | str) or "\0" in str(value):
        raise InputError(f"{_shown(value)} is not a name. Write one in quotes.")
    return str(value).strip()


def boolean(value: Any) -> bool:
    if str(value).strip().lower() not in ("true", "false"):
        raise InputError(f"{_shown(value)} is neither true nor false. Write one of those.")
    return str(value).strip().lower() == "true"


def list_of(convert: Callable[[Any], Value]) -> Callable[[Any], list[Value]]:
    """A lone value counts as a list of one."""
    return lambda values: [convert(value) for value in (values if isinstance(values, list) else [values])]


def _shown(value: Any) -> str:
    return "a list" if isinstance(value, list) else "a table" if isinstance(value, dict) else repr(value)[:40]
