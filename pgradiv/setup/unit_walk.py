"""Visiting every value that may have a unit, in a case file's tables or in the arguments of `define`."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from pgradiv.problem import conditions, problem, rheology, scalars, zones
from pgradiv.problem.keys import KEYS
from pgradiv.problem.regions import Region
from pgradiv.problem.units import Entry, has_unit, is_unit_word
from pgradiv.runtime.errors import find_name

Visit = Callable[[Entry], Any]
_WITHOUT_UNITS = ("text", "word", "names", "boolean")
# Where Python's classes stand in the list of keys, and the fields that have other names there.
_PATTERNS: list[tuple[Any, str]] = [
    (conditions.Condition, "boundary.NAME"),
    (conditions.Windkessel, "boundary.NAME.windkessel"),
    (scalars.ScalarCondition, "boundary.NAME.SCALAR"),
    (scalars.Scalar, "scalar.NAME"),
    (zones.Zone, "zone.NAME"),
    (zones.Material, "zone.NAME.SCALAR"),
    (rheology.PowerLaw | rheology.CarreauYasuda, "viscosity"),
    (problem.Time, "time"),
    (problem.Report, "report"),
    (problem.Line, "report.lines.NAME"),
    (Region, "region.NAME"),
]
_RENAMED = {(conditions.Velocity, "value"): "velocity", (conditions.FlowRate, "rate"): "flow_rate"}
_TABLES = {"boundaries": "boundary", "scalars": "scalar", "zones": "zone", "regions": "region"}


def converted(
    walk: Callable[[Visit], dict[str, Any]],
    parameters: Mapping[str, Any],
    is_plane: bool | None,
    has_units: bool,
) -> tuple[dict[str, Any], Any]:
    """Return the input in plain SI, and its `Conversion`. That is None if the input has no unit."""
    entries: list[Entry] = []
    given = walk(lambda entry: entries.append(entry) or entry.value)  # type: ignore[func-returns-value]
    has_units |= any(
        entry.path.lower() == "scale" and is_unit_word(entry.value, parameters) for entry in entries
    )
    if not (has_units or any(map(has_unit, [*parameters.values(), *(entry.value for entry in entries)]))):
        return given, None
    from pgradiv.setup.conversion import Conversion  # Pint is slow to load

    conversion = Conversion(entries, parameters, is_plane)
    return walk(conversion.plain), conversion


def in_tables(
    content: Any, visit: Visit, names: list[str], pattern: str = "", path: str = "", scalar: str | None = None
) -> Any:
    """Replace each value of a case's table by what `visit` makes of it. `names` are the scalars'."""
    if isinstance(content, list):
        return [in_tables(part, visit, names, pattern, path, scalar) for part in content]
    if not isinstance(content, dict):
        return content
    result = {}
    for word, value in content.items():
        key, place = word.strip().lower(), f"{path}.{word}".lstrip(".")
        inner = f"{pattern}.{key}".lstrip(".")
        if (
            f"{pattern}.SCALAR" in KEYS
            and (own := find_name(word, names))
            and (isinstance(value, dict) or pattern.startswith("boundary"))
        ):
            is_table = isinstance(value, dict)
            value = (
                in_tables(value, visit, names, f"{pattern}.SCALAR", place, own)
                if is_table
                else visit(Entry(place, value, "value", own))
            )
        elif f"{inner}.NAME" in KEYS and isinstance(value, dict):
            value = {
                name: in_tables(
                    part, visit, names, f"{inner}.NAME", f"{place}.{name}", name if key == "scalar" else None
                )
                for name, part in value.items()
            }
        elif inner in KEYS and isinstance(value, dict | list):
            value = in_tables(value, visit, names, inner, place)
        else:
            value = _visited(value, visit, pattern, key, place, scalar)
        result[word] = value
    return result


def in_arguments(arguments: Mapping[str, Any], visit: Visit) -> dict[str, Any]:
    return {
        key: _in_object(value, visit, "", key, _TABLES.get(key, key), None)
        for key, value in arguments.items()
    }


def _in_object(value: Any, visit: Visit, pattern: str, key: str, path: str, scalar: str | None) -> Any:
    if isinstance(value, Mapping) and key in (*_TABLES, "lines"):
        return {
            name: _in_object(part, visit, "", "", f"{path}.{name}", str(name) if key == "scalars" else scalar)
            for name, part in value.items()
        }
    if own := next((own for kind, own in _PATTERNS if isinstance(value, kind) and is_dataclass(value)), None):
        keys = {part.name: _RENAMED.get((type(value), part.name), part.name) for part in fields(value)}  # type: ignore[arg-type]
        parts = {
            name: _in_object(getattr(value, name), visit, own, word, f"{path}.{word}", scalar)
            for name, word in keys.items()
        }
        return (
            replace(value, **parts)
            if any(part is not getattr(value, name) for name, part in parts.items())
            else value
        )
    return _visited(value, visit, pattern, key, path, scalar)


def _visited(value: Any, visit: Visit, pattern: str, key: str, path: str, scalar: str | None) -> Any:
    if (
        (known := KEYS[pattern].get(key)) is None
        or known.kind in (*_WITHOUT_UNITS, "table")
        or pattern == "table.NAME"
    ):
        return value
    if isinstance(value, list | tuple):
        parts = [_visited(part, visit, pattern, key, path, scalar) for part in value]
        return value if all(new is old for new, old in zip(parts, value)) else parts
    if not isinstance(value, str | int | float) or (known.kind == "start" and value in ("rest", "steady")):
        return value
    return visit(Entry(path, value, None if known.kind == "test" else known.dimension, scalar))
