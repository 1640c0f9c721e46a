"""Writes docs/keys.md and docs/case.schema.json from the list of keys."""

import json
from pathlib import Path
from typing import Any

from markdown_table import markdown
from pgradiv.problem.keys import KEYS, REQUIRED, Key

DOCS = Path(__file__).parents[1] / "docs"
_NUMBER, _TEXT = {"type": ["number", "string"]}, {"type": ["string", "integer"]}


def _list_of(entry: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": entry}


# By a key's kind: how the manual says it, and what an editor accepts.
_KINDS: dict[str, tuple[str, dict[str, Any]]] = {
    "text": ("text", _TEXT),
    "word": ("", {"type": "string"}),
    "names": ("names", {"anyOf": [_TEXT, _list_of(_TEXT)]}),
    "boolean": ("true or false", {"type": "boolean"}),
    "number": ("number", _NUMBER),
    "integer": ("whole number", _TEXT),
    "integers": ("whole numbers", _list_of(_TEXT)),
    "point": ("point", _list_of(_NUMBER)),
    "direction": ("vector", _list_of(_NUMBER)),
    "points": ("point or points", _list_of({"anyOf": [_NUMBER, _list_of(_NUMBER)]})),
    "list_of_points": ("points", _list_of(_list_of(_NUMBER))),
    "datum": ("expression", _NUMBER),
    "of_fields": ("expression of the fields", _NUMBER),
    "of_time": ("expression of t", _NUMBER),
    "vector": ("expressions", _list_of(_NUMBER)),
    "start": ("word or expressions", {"anyOf": [{"enum": ["rest", "steady"]}, _list_of(_NUMBER)]}),
    "viscosity": ("number, expression of the scalars, or table", _NUMBER),
    "test": ("comparison", {"type": "string"}),
    "table": ("table", {"type": "object", "additionalProperties": {"anyOf": [_NUMBER, _list_of(_NUMBER)]}}),
    "list": ("list of tables", {}),
}
_INTRODUCTION = """\
# Every key

This page lists every key of a [case file](cases.md). A number may be written as an
[expression](cases.md#expressions) of the parameters. An "expression" may also use x, y, z and, where
it varies in time, t. NAME and SCALAR stand for your own names.

An editor that knows JSON Schema completes and checks a case by [case.schema.json](case.schema.json).
For Taplo, and for VS Code with Even Better TOML, start the case with the line
`#:schema PATH/docs/case.schema.json`. It checks the keys' names and types, in the spelling of this page.
It takes any unknown key of a boundary for a scalar, and leaves the values' ranges to `--check`.
"""


def page() -> str:
    parts = [_INTRODUCTION]
    for path, keys in KEYS.items():
        table = markdown(["Key", "Type", "Dimension", "Default", "Meaning"], map(_row, keys, keys.values()))
        title = "`[[ports]]`" if path == "ports" else f"`[{path}]`" if path else "The top level"
        parts.append(f"## {title}\n\n{table}")
    return "\n".join(parts)


def _row(name: str, key: Key) -> list[str]:
    kind = ", ".join(f'`"{choice}"`' for choice in key.choices) or _KINDS[key.kind][0]
    default = (
        "" if key.default is None else REQUIRED if key.default == REQUIRED else f"`{json.dumps(key.default)}`"
    )
    return [f"`{name}`", kind, key.dimension.replace("_", " "), default, key.help]


def schema() -> str:
    whole = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A pgradiv case", **_table("")}
    del whole["required"]  # A case that has only a mesh can be checked.
    return json.dumps(whole, indent=1, ensure_ascii=False) + "\n"


def _table(path: str) -> dict[str, Any]:
    keys, of_scalar = KEYS[path], f"{path}.SCALAR" in KEYS and _table(f"{path}.SCALAR")
    return {
        "type": "object",
        "properties": {name: _entry(f"{path}.{name}".lstrip("."), key) for name, key in keys.items()},
        "required": [name for name, key in keys.items() if key.default == REQUIRED],
        "additionalProperties": {"anyOf": [_NUMBER, of_scalar]} if path == "boundary.NAME" else of_scalar,
    }


def _entry(path: str, key: Key) -> dict[str, Any]:
    entry = {"enum": list(key.choices)} if key.choices else _KINDS[key.kind][1]
    if f"{path}.NAME" in KEYS:
        tables = {"type": "object", "additionalProperties": _table(f"{path}.NAME")}
        entry = tables if key.kind == "table" else {"anyOf": [entry, tables]}
    elif path in KEYS:
        table = _table(path)
        entry = {"table": table, "list": _list_of(table)}.get(key.kind, {"anyOf": [entry, table]})
    return {"description": key.help, **entry} | (
        {} if key.default in (None, REQUIRED) else {"default": key.default}
    )


if __name__ == "__main__":
    (DOCS / "keys.md").write_text(page(), encoding="utf-8")
    (DOCS / "case.schema.json").write_text(schema(), encoding="utf-8")
