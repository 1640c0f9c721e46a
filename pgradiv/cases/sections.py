"""Turning a case's tables into the arguments of `define`."""

from dataclasses import fields
from typing import Any

from pgradiv.cases.reader import Section
from pgradiv.cases.toml_values import named_entries
from pgradiv.problem.conditions import (
    LUMPED_KEYS,
    Condition,
    FlowRate,
    Outflow,
    Periodic,
    Slip,
    SolidFace,
    Velocity,
    Wall,
    Windkessel,
)
from pgradiv.problem.keys import BOUNDARY_TYPES, KEYS, MESH_KEYS
from pgradiv.problem.problem import Line, Report, Time
from pgradiv.problem.regions import Region
from pgradiv.problem.rheology import CarreauYasuda, PowerLaw
from pgradiv.problem.scalars import Entering, Flux, Scalar, ScalarCondition, Transfer, Value
from pgradiv.problem.zones import Material, Zone
from pgradiv.runtime.errors import InputError, find_name, suggest, toml_key
from pgradiv.setup.matching import NO_CONDITION
from pgradiv.setup.scalar_setup import require_free_name

_CONDITIONS = {
    "wall": Wall,
    "velocity": Velocity,
    "flow_rate": FlowRate,
    "outflow": Outflow,
    "periodic": Periodic,
}
_CONDITION_KEYS = tuple(dict.fromkeys(key for keys in BOUNDARY_TYPES.values() for key in keys))
_SCALAR_CONDITIONS = {
    tuple(part.name for part in fields(kind)): kind for kind in (Value, Flux, Transfer, Entering)
}
_READ_APART = (*MESH_KEYS, "degree", "viscosity", "axisymmetric")


def read_flow(case: Section) -> dict[str, Any]:
    """Return the arguments that do not concern the mesh."""
    zones, report = read_zones(case), case.table("report")
    scalars, boundaries = _scalars_and_boundaries(case)
    partners = {table["with"]: name for name, table in boundaries.items() if "with" in table}
    has_solids = any(zone.solid for zone in zones.values())
    regions = case.tables("region") if isinstance(case.raw("region"), dict) else {}
    plain = [name for name, key in KEYS[""].items() if key.kind != "table" and name not in _READ_APART]
    lines = {name: Line(**line) for name, line in report.tables("lines").items()}
    return case.given(*plain) | {
        "viscosity": _law(case.table("viscosity"))
        if isinstance(case.raw("viscosity"), dict)
        else case["viscosity"],
        "boundaries": {
            name: _condition(
                table, f"boundary.{name}", partners.get(find_name(name, partners) or ""), has_solids
            )
            for name, table in boundaries.items()
        },
        "scalars": scalars,
        "zones": zones,
        "regions": {name: Region(**table) for name, table in regions.items()},
        "display": named_entries(case.raw("display"), "display"),
        "report": Report(lines=lines, **report.given(*(key for key in report if key != "lines"))),
        "time": Time(**case.table("time")) if "time" in case else None,
    }


def read_zones(case: Section) -> dict[str, Zone]:
    zones = {}
    for name, entry in named_entries(case.raw("zone"), "zone").items():
        entries = named_entries(entry, path := f"zone.{name}")
        materials = {
            word: Material(**Section(case.read, value, "zone.NAME.SCALAR", f"{path}.{word}"))
            for word, value in entries.items()
            if isinstance(value, dict)
        }
        own = {key: value for key, value in entries.items() if key not in materials}
        for word in (word for word in own if word.strip().lower() not in KEYS["zone.NAME"]):
            if find_name(word, named_entries(case.raw("scalar"), "scalar")):
                raise InputError(f"{path}.{word} must be a table, as in {word} = {{ diffusivity = … }}.")
        zones[name] = Zone(scalars=materials, **Section(case.read, own, "zone.NAME", path))
    return zones


def _law(table: Section) -> PowerLaw | CarreauYasuda:
    if (name := table["law"]) not in (names := KEYS["viscosity"]["law"].choices):
        raise InputError(f"viscosity: there is no law '{name}'. {suggest(name, names)}")
    law = PowerLaw if name == "power" else CarreauYasuda
    keys = [part.name for part in fields(law)]
    for key in (key for key in table if key not in ("law", *keys)):
        raise InputError(f"viscosity.{key} does not go with the law '{name}'. Leave it out.")
    return law(**{key: table[key] for key in keys if key in table or key != "a"})


def _condition(table: Section, path: str, partner: str | None, has_solids: bool) -> Condition:
    """`partner` is the boundary that names this one as its periodic image."""
    implied = next((kind for kind, keys in BOUNDARY_TYPES.items() if keys and keys[0] in table), None)
    implied = "periodic" if "with" in table else implied
    implied = implied or ("outflow" if any(key in table for key in LUMPED_KEYS) else None)
    kind, place = table.get("type") or implied, table.given("where", "near", "rest")
    given = [key for key in _CONDITION_KEYS if key in table]
    if partner and kind in (None, "periodic") and not given:
        return Periodic(partner, **place)
    if kind is None:
        if given or not has_solids:
            raise InputError(f"{path} has no condition. {NO_CONDITION}")
        return SolidFace(**place)
    if kind not in BOUNDARY_TYPES:
        meant = "wall" if kind.startswith("no") and kind.endswith("slip") else kind
        raise InputError(f"{path}.type: there is no type '{kind}'. {suggest(meant, BOUNDARY_TYPES)}")
    if kind == "axis" and not table.read.is_axisymmetric:
        raise InputError(f"{path} is an axis, so add axisymmetric = true.")
    kind = "flow_rate" if kind == "velocity" and implied == "flow_rate" else kind
    for key in (key for key in given if key not in BOUNDARY_TYPES[kind]):
        raise InputError(f"{path}.{key} does not go with the type '{kind}'. Leave one of them out.")
    required = BOUNDARY_TYPES[kind][: kind != "outflow"]
    if "windkessel" in table:
        place["windkessel"] = Windkessel(**table.table("windkessel"))
    optional = table.given(*(key for key in given if key not in (*required, "windkessel")))
    return _CONDITIONS.get(kind, Slip)(*(table[key] for key in required), **optional, **place)


def _scalars_and_boundaries(case: Section) -> tuple[dict[str, Scalar], dict[str, Section]]:
    """Take the scalars' conditions out of the boundaries' tables."""
    conditions: dict[str, dict[str, ScalarCondition]] = {}
    for name in named_entries(case.raw("scalar"), "scalar"):
        require_free_name(name, conditions)
        conditions[name] = {}
    boundaries, known = {}, KEYS["boundary.NAME"]
    for key, entry in named_entries(case.raw("boundary"), "boundary").items():
        remaining = dict(named_entries(entry, path := f"boundary.{key}"))
        for word, value in entry.items():
            if (scalar := find_name(word, conditions)) is not None:
                _require_unambiguous(entry, word, path)
                given = value if isinstance(remaining.pop(word), dict) else {"value": value}
                data = dict(Section(case.read, given, "boundary.NAME.SCALAR", f"{path}.{word}"))
                if tuple(data) not in _SCALAR_CONDITIONS:
                    raise InputError(
                        f"{path}.{word} needs one of value, flux and entering, or both transfer and ambient."
                    )
                conditions[scalar][key] = _SCALAR_CONDITIONS[tuple(data)](**data)
            elif isinstance(value, dict) and word.strip().lower() not in known:
                advice = suggest(word, conditions)
                if any(part.strip().lower() in known for part in value):
                    quoted = toml_key(f"{key}.{word}")
                    advice = f"A boundary's name with a dot in it needs quotes: [boundary.{quoted}]."
                raise InputError(f"{path}.{word}: there is no scalar '{word}'. {advice}")
        boundaries[key] = Section(case.read, remaining, "boundary.NAME", path)
    tables = case.tables("scalar").items()
    return {name: Scalar(boundaries=conditions[name], **table) for name, table in tables}, boundaries


def _require_unambiguous(entry: dict[str, Any], word: str, path: str) -> None:
    """A scalar may be named like a boundary's key. A plain value under that name could mean either."""
    plain, others = word.strip().lower(), {key.strip().lower(): x for key, x in entry.items() if key != word}
    implied = "inlet" if others.keys() & {"velocity", "flow_rate", "with"} else "outflow"
    is_outflow = str(others.get("type", implied)).strip().lower() == "outflow"
    if plain in ("resistance", "share") and is_outflow and not isinstance(entry[word], dict):
        raise InputError(
            f"{path}.{word} is ambiguous: it is an outflow's key, and the name of a scalar too. "
            f"Rename the scalar or, for its value, write {word}.value."
        )
