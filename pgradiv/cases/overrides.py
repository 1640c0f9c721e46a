"""A case's `[parameters]`, and `--set`, which varies a case without editing it."""

from collections.abc import Iterable, Mapping
from typing import Any

from pgradiv.cases.toml_values import named_entries, number, tomllib
from pgradiv.problem.expressions import RESERVED, Expression, Names
from pgradiv.runtime.errors import InputError, errors_in, find_name, suggest

_PARAMETERS = ("parameters", "shape")


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Read assignments of the form KEY=VALUE.

    A value that is not TOML is text, so that the shell needs no second pair of quotes.
    """
    result = {}
    for assignment in assignments:
        key, equals, value = (part.strip() for part in assignment.partition("="))
        if not (key and equals and value):
            raise InputError(f"--set needs KEY=VALUE, such as viscosity=1e-3, not '{assignment}'.")
        result[key] = parse_value(value)
    return result


def parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def with_shape_as_parameters(content: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the case with one table of parameters, in the file's order, and the names of the shape's."""
    tables = {key: named_entries(own, key) for key, own in content.items() if key.lower() in _PARAMETERS}
    shape = [name for key, own in tables.items() if key.lower() == "shape" for name in own]
    names = [name for own in tables.values() for name in own]
    for name in (name for name in shape if names.count(name) > 1):
        raise InputError(f"{name} is in both [shape] and [parameters]. Keep one.")
    rest = {key: value for key, value in content.items() if key not in tables}
    merged = {name: value for own in tables.values() for name, value in own.items()}
    return (rest | {"parameters": merged} if find_name("shape", tables) else content), shape


def path_of(content: Mapping[str, Any], key: str) -> list[str]:
    """Return the tables and the name that a key stands for. A parameter needs no table before its name."""
    path = _parts_of(key)
    for table in (
        name for name in content if name.lower() in _PARAMETERS and isinstance(content[name], dict)
    ):
        is_bare = len(path) == 1 and (key.lower() in ("shape", "design") or not find_name(key, content))
        if path[-1] in content[table] and (is_bare or (len(path) == 2 and path[0].lower() in _PARAMETERS)):
            return [table, path[-1]]
    return path


def value_at(content: Any, key: str) -> Any:
    """Return what a case gives for a key, or None."""
    for name in path_of(content, key):
        content = content.get(find_name(name, content) or "") if isinstance(content, dict) else None
    return content


def apply_overrides(content: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    for key, value in overrides.items():
        path = path_of(content, key)
        known = content.get(find_name(path[0], content) or "", {})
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


def _parts_of(key: str) -> list[str]:
    try:
        nested, path = tomllib.loads(f"{key} = 0"), []
    except ValueError:
        return key.split(".")
    while isinstance(nested, dict):
        ((name, nested),) = nested.items()
        path.append(name)
    return path
