"""A case's `[scalar.NAME]` tables, and what the boundaries' and the zones' tables say of those scalars."""

from typing import Any

from pgradiv.cases.reader import BOUNDARY_KEYS, Reader
from pgradiv.cases.toml_values import Table, boolean, list_of, named_entries
from pgradiv.problem.scalars import Entering, Flux, Scalar, ScalarCondition, Transfer, Value
from pgradiv.problem.zones import Material, Zone
from pgradiv.runtime.errors import InputError, find_name, suggest, toml_key
from pgradiv.setup.scalar_setup import require_free_name

_KINDS: dict[tuple[str, ...], Any] = {
    ("value",): Value,
    ("flux",): Flux,
    ("transfer", "ambient"): Transfer,
    ("entering",): Entering,
}
_MATERIAL_KEYS = ("diffusivity", "conductivity", "capacity", "source", "initial")
_ZONE_KEYS = ("solid", "where", "drag", "inertial_drag")


def read_scalars(read: Reader, content: Any, boundaries: Any) -> tuple[dict[str, Scalar], dict[str, Any]]:
    """Also returns the boundaries' tables, with what is left in them."""
    conditions: dict[str, dict[str, ScalarCondition]] = {}
    for name in named_entries(content, "scalar"):
        require_free_name(name, conditions)
        conditions[name] = {}
    remaining = {}
    for key, entry in named_entries(boundaries, "boundary").items():
        remaining[key] = dict(named_entries(entry, f"boundary.{key}"))
        for word, value in entry.items():
            if (scalar := find_name(word, conditions)) is not None:
                _require_unambiguous(entry, word, f"boundary.{key}")
                conditions[scalar][key] = _condition(read, remaining[key].pop(word), f"boundary.{key}.{word}")
            elif isinstance(value, dict) and word.strip().lower() not in BOUNDARY_KEYS:
                advice = suggest(word, conditions)
                if any(part.strip().lower() in BOUNDARY_KEYS for part in value):
                    quoted = toml_key(f"{key}.{word}")
                    advice = f"A boundary's name with a dot in it needs quotes: [boundary.{quoted}]."
                raise InputError(f"boundary.{key}.{word}: there is no scalar '{word}'. {advice}")

    def direction(value: Any) -> list[float]:
        numbers = list_of(read.number)(value)
        return numbers[:2] if read.dim == 2 and numbers[2:] == [0] else numbers

    scalars = {}
    for name, entry in content.items():
        table = Table(entry, f"scalar.{name}", (*_MATERIAL_KEYS, "buoyancy", "reference"))
        if "conductivity" not in table:
            table.required("diffusivity", read.of_fields)
        data = table.given(
            **_converters(read) | {"capacity": read.number}, buoyancy=direction, reference=read.number
        )
        scalars[name] = Scalar(boundaries=conditions[name], **data)
    return scalars, remaining


def read_zones(read: Reader, content: Any) -> dict[str, Zone]:
    zones = {}
    for name, entry in named_entries(content, "zone").items():
        entries = named_entries(entry, path := f"zone.{name}")
        materials = {
            word: Material(**Table(value, f"{path}.{word}", _MATERIAL_KEYS).given(**_converters(read)))
            for word, value in entries.items()
            if isinstance(value, dict)
        }
        table = Table(
            {key: value for key, value in entries.items() if key not in materials}, path, _ZONE_KEYS
        )
        data = table.given(solid=boolean, where=read.test, drag=read.datum, inertial_drag=read.datum)
        zones[name] = Zone(scalars=materials, **data)
    return zones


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


def _converters(read: Reader) -> dict[str, Any]:
    return dict.fromkeys(_MATERIAL_KEYS, read.of_fields) | {"initial": read.datum}


def _condition(read: Reader, entry: Any, path: str) -> ScalarCondition:
    if not isinstance(entry, dict):  # short for its value
        entry = {"value": entry}
    keys = [key for kind in _KINDS for key in kind]
    data = Table(entry, path, keys).given(**dict.fromkeys(keys, read.datum) | {"flux": read.of_fields})
    if tuple(data) not in _KINDS:
        raise InputError(f"{path} needs one of value, flux and entering, or both transfer and ambient.")
    return _KINDS[tuple(data)](**data)
