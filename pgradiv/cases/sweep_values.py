"""The runs of a sweep: from lists and ranges of values, or from a table with a row for each."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pgradiv.cases.overrides import parse_value
from pgradiv.cases.toml_values import read_text
from pgradiv.problem.units import NUMBER_AND_UNIT
from pgradiv.runtime.errors import InputError, errors_in

Row = dict[str, Any]
LABEL = "name"  # A table's column of this title names the runs, and sets nothing.
_MOST_RUNS = 100_000
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"({_NUMBER})\s*:\s*({_NUMBER})\s*:\s*(\d+)\s*(.*)")
_TITLE = re.compile(r"(.*?)\s*[\[(]([^\[\]]*)[\])]")  # with a unit in brackets
_FILES = ("mesh", "facets", "file")


def grid_of(axes: Sequence[Sequence[Row]]) -> list[Row]:
    """Combine each row of each axis with all others. The last axis varies fastest."""
    names = [name for axis in axes for name in dict.fromkeys(key for row in axis for key in row)]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{name} is swept twice. Give all its values at once.")
    if not 0 < (count := math.prod(map(len, axes))) <= _MOST_RUNS or not names:
        raise InputError(
            f"a sweep needs from 1 to {_MOST_RUNS:,} runs, and this one has {count * bool(names):,}."
        )
    return [{key: value for row in rows for key, value in row.items()} for rows in product(*axes)]


def axis_of(text: str) -> list[Row]:
    """Read what follows --sweep. Only one rank calls this."""
    name, equals, values = (part.strip() for part in text.partition("="))
    if not equals or Path(text).is_file():
        return read_rows(Path(text))
    with errors_in(f"--sweep {text}"):
        return [{name: value} for value in _values_in(values)]


def _values_in(text: str) -> list[Any]:
    """A unit after the last number serves all."""
    if match := _RANGE.fullmatch(text):
        if not 2 <= int(match[3]) <= _MOST_RUNS:
            raise InputError("the third number of a range counts its values, so give 2 or more.")
        numbers = np.linspace(float(match[1]), float(match[2]), int(match[3]))
        return [_value_of(f"{number:.12g}", match[4]) for number in numbers]
    words, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        words[-1:] = [words[-1], ""] if letter == "," and not depth else [words[-1] + letter]
    if not all(word.strip() for word in words) or re.fullmatch(rf"{_NUMBER}(:.*)+", text):
        raise InputError("give values such as 1,2,5, or a range such as 1:5:9, which has 9 from 1 to 5.")
    last = NUMBER_AND_UNIT.match(words[-1]) or re.fullmatch(rf"\s*({_NUMBER})\s*(\[.*\])\s*", words[-1])
    return [_value_of(word.strip(), last[2] if last else "") for word in words]


def _value_of(word: str, unit: str) -> Any:
    if not re.fullmatch(_NUMBER, word):
        return parse_value(word.lower() if word.lower() in ("true", "false") else word)
    if unit := unit.strip().strip("[]"):
        return f"{word} {unit}" if NUMBER_AND_UNIT.match(f"{word} {unit}") else f"{word} [{unit}]"
    return int(word) if re.fullmatch(r"[-+]?\d+", word) else float(word)


def read_rows(path: Path) -> list[Row]:
    """An empty cell keeps the case's own value. A file's name counts from the table's folder."""
    with errors_in(str(path)):
        text = unicodedata.normalize("NFC", read_text(path)).replace("−", "-").replace("\xa0", " ")
        if "\0" in text or text.startswith("PK"):
            raise InputError("it is a spreadsheet's own file. Save it as CSV.")
        lines = [
            line for line in text.splitlines() if line.strip(" \t,;") and not line.lstrip().startswith("#")
        ]
        lines = lines[bool(lines) and lines[0].lower().startswith("sep=") :]
        if len(lines) < 2:
            raise InputError("it needs a line of keys or parameters, and under that a line for each run.")
        delimiter = max(",;\t|", key=lines[0].count)
        try:
            titles, *cells = (
                [cell.strip() for cell in row]
                for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            )
        except csv.Error as error:
            raise InputError(f"it is no table: {error}.") from None
        keys = [
            (match[1], match[2]) if (match := _TITLE.fullmatch(title)) else (title, "") for title in titles
        ]
        for key in (key for key, _ in keys if key and [other for other, _ in keys].count(key) > 1):
            raise InputError(f"it has two columns for {key}. Keep one.")
        return [_row_of(keys, row, number, path, delimiter) for number, row in enumerate(cells, start=1)]


def _row_of(keys: list[tuple[str, str]], cells: list[str], number: int, path: Path, delimiter: str) -> Row:
    # R and pandas start each row with its number, under no title.
    is_stray = (cell and not key for (key, _), cell in zip([*keys, *[("", "")] * len(cells)][1:], cells[1:]))
    if any(is_stray) or len(cells) < len([*filter(any, keys)]):
        raise InputError(
            f"row {number} has {len(cells)} cells, under {sum(bool(key) for key, _ in keys)} titles. The "
            "first line must name every column, and a comma in a cell needs quotes round it."
        )
    row: Row = {}
    for (key, unit), cell in zip(keys, cells):
        if key.lower() == LABEL:
            row |= {LABEL: cell} if cell else {}
        elif key and cell and key.lower().rpartition(".")[2] in _FILES:
            beside = path.parent / cell.replace("\\", "/")
            row[key] = str(beside.resolve()) if beside.exists() else cell
        elif key and cell:
            if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) and delimiter != ";":
                raise InputError(
                    f"row {number}: the comma in {cell} could mark decimals or thousands. Use a point."
                )
            row[key] = _value_of(re.sub(r"^([-+]?\d+),(\d+)(?![\d,.])", r"\1.\2", cell), unit)
    return row


def rows_from(over: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]) -> list[Row]:
    """Take a script's grid of values by name, or its rows."""
    if isinstance(over, Mapping):
        return grid_of([[{name: _plain(value)} for value in values] for name, values in over.items()])
    return grid_of([[{name: _plain(value) for name, value in row.items()} for row in over]])


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else str(value) if isinstance(value, Path) else value
