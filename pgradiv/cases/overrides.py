"""A case's `[parameters]`, and `--set`, which varies a case without editing it."""

from collections.abc import Iterable, Mapping
from typing import Any

from pgradiv.cases.toml_values import named_entries, number, tomllib
from pgradiv.problem.expressions import RESERVED, Expression, Names
from pgradiv.runtime.errors import InputError, errors_in, find_name, suggest


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Read assignments of the form KEY=VALUE.

    A value that is not TOML is text, so that the shell needs no second pair of quotes.
    """
    result = {}
    for assignment in assignments:
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not (key and equals and value):
            raise InputError(f"--set needs KEY=VALUE, such as viscosity=1e-3, not '{assignment}'.")
        try:
            result[key] = tomllib.loads(f"value = {value}")["value"]
        except (ValueError, RecursionError):
            result[key] = value
    return result


def apply_overrides(content: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    known = content.get(find_name("parameters", content) or "", {})
    for key, value in overrides.items():
        path = _path_of(key)
        if len(path) == 1 and isinstance(known, dict) and key in known and not find_name(key, content):
            path = ["parameters", key]
        if len(path) == 2 and path[0].lower() == "parameters" and not find_name(path[1], known):
            raise InputError(f"--set {key}: the case has no such parameter. {suggest(path[1], known)}")
        table = content
        for name in path[:-1]:
            table = table.setdefault(find_name(name, table) or name, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {key}: {name} is no table. Set it as a whole.")
        table[find_name(path[-1], table) or path[-1]] = value


def read_parameters(content: Any, dim: int, tables: Names) -> dict[str, Any]:
    """Each name with the text that stands for it. One may use those above it, and the tables."""
    parameters: dict[str, Any] = dict(tables)
    for name, value in named_entries(content, "parameters").items():
        with errors_in(f"parameters.{name}"):
            if name in RESERVED or not name.isidentifier():
                raise InputError("that name is taken, or is not a plain word. Choose another.")
            expression = (
                Expression(value, dim, parameters, has_time=True, has_fields=True)
                if isinstance(value, str)
                else None
            )
            is_constant = expression is None or not (expression.variables or expression.fields)
            parameters[name] = repr(number(value, parameters)) if is_constant else str(expression)
    return parameters


def plain_numbers(content: Any) -> dict[str, str]:
    """Return the parameters that a table may use."""
    entries = named_entries(content, "parameters").items()
    return {name: repr(value) for name, value in entries if type(value) in (int, float)}


def _path_of(key: str) -> list[str]:
    try:
        nested, path = tomllib.loads(f"{key} = 0"), []
    except ValueError:
        return key.split(".")
    while isinstance(nested, dict):
        ((name, nested),) = nested.items()
        path.append(name)
    return path
