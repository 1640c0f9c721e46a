"""A case's `[table.NAME]` tables."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pgradiv.cases import toml_values
from pgradiv.cases.toml_values import boolean, integer, list_of, named_entries, number, text
from pgradiv.problem.expressions import Names, table_key
from pgradiv.problem.tables import Table
from pgradiv.runtime.errors import errors_in

_KEYS = ("file", "points", "column", "periodic", "interpolation", "harmonics")


def read_tables(content: Any, constants: Names, find_file: Callable[[str], Path]) -> dict[str, Table]:
    """As names for expressions. Serial."""
    tables: dict[str, Table] = {}
    for name, entry in named_entries(content, "table").items():
        keys = toml_values.Table(entry, f"table.{name}", _KEYS).given(
            file=lambda value: find_file(text(value)),
            points=list_of(list_of(partial(number, parameters=constants))),
            column=text,
            periodic=boolean,
            interpolation=lambda value: text(value).lower(),
            harmonics=partial(integer, parameters=constants),
        )
        with errors_in(f"table.{name}"):
            tables[table_key(name, tables)] = Table(**keys)
    return tables
