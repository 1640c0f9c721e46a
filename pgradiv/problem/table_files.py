"""Reading two columns of numbers from a text file, as people save it."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from pgradiv.runtime.errors import InputError, suggest
from pgradiv.runtime.text import decode

_LARGEST_FILE = 100_000_000  # bytes
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d+|\.)?|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?])(#|%|!|//)+")  # but for a spreadsheet's error
_NO_TITLE = re.compile(
    r"(?i)|[-+]?(nan|inf\w*|n/?a)|#.*|\S*\s*[-+]?[\d.,]+"
)  # a first field that is damaged data
_UNIT = re.compile(r"\s*[(\[].*?[)\]]")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ROW_NUMBERS = re.compile(r"(?i)|unnamed: ?0|index|idx|row|id|no\.?|nr\.?|#")
_TIME = re.compile(r"(?i)t|(flow.?)?time([ _].*)?")
_MOST_LINES = 1_000_000
_DELIMITERS = (";", "\t", ",", " ")  # the last stands for any run of blanks
Row = tuple[int, list[str]]  # a line's number, and its fields


def read_columns(path: Path, column: str | int | None) -> tuple[list[int], list[tuple[float, float]]]:
    """Return the numbers of the lines, and on each the argument with the chosen column."""
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}. Check the path.") from None
    if len(data) > _LARGEST_FILE or data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("it is a spreadsheet's own file, or over 100 MB. Save the two columns as CSV.")
    if max(map(data.count, (b"\n", b"\r"))) > _MOST_LINES:
        raise InputError(f"it has over {_MOST_LINES:,} lines, far more than a run can follow. Thin it out.")
    lines = list(
        enumerate(unicodedata.normalize("NFKC", decode(data)).replace("−", "-").split("\n"), start=1)
    )
    delimiter = _delimiter([line for _, line in lines])
    rows = [
        (n, fields) for n, line in lines if not _COMMENT.match(line) and (fields := _split(line, delimiter))
    ]
    first = next((i for i, (_, fields) in enumerate(rows) if _is_data(fields, len(rows[-1][1]))), len(rows))
    rows = rows[first:]
    if rows and rows[-1][1][0] and rows[0][1] == ["", *map(str, range(len(rows[0][1]) - 1))]:
        rows = rows[1:]  # pandas numbers the columns that have no names.
    if len(rows) < 2:
        raise InputError("it needs at least two lines with two numbers each.")
    if _is_simvascular_header(rows, path):
        rows = rows[1:]
    headers = [
        _split(_UNIT.sub("", _COMMENT.sub("", line)), delimiter) for n, line in lines if n < rows[0][0]
    ]
    count, is_quoted = len(rows[0][1]), lines[rows[0][0] - 1][1].lstrip().startswith('"')
    may_be_short = is_quoted or delimiter != ","  # or else a decimal comma could make the further field
    if headers and len(headers[-1]) == count - 1 and _counts_rows(rows, [""]) and may_be_short:
        headers[-1].insert(0, "")  # R gives the column of its rows' numbers no title.
    _require_one_form(rows, headers, delimiter)
    header, first = next((header for header in reversed(headers) if len(header) == count), []), 0
    while (rest := [(n, fields[first:]) for n, fields in rows]) and (
        _counts_rows(rest, header[first:]) or not any(fields[0] for _, fields in rest)
    ):
        first += 1
    is_numbered = [fields[0] for _, fields in rows] == [*map(str, range(len(rows)))]
    if column is None and not header and is_numbered and _counts_rows(rows, [""]) and _rises(rows, 1):
        raise InputError(
            "it is ambiguous, as its first column may only number the rows. Give it a header, or a `column`."
        )
    index = _index_of(first + 2 if column is None else column, headers, count)
    pairs = [*_pairs(rows, first, index)]
    for place in (first, index):
        _require_no_thousands(rows, place, delimiter)
    return [number for number, _ in rows], pairs


def _split(line: str, delimiter: str) -> list[str]:
    line = re.split(r"\s#", line)[0]
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        fields = [
            field.strip()
            for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def _is_data(fields: list[str], usual_count: int) -> bool:
    """Tell data from a title, which has no second number, nor as many fields as the data."""
    starts_as_data, has_value = _is_number(fields[0]), any(map(_is_number, fields[1:]))
    if len(fields) == usual_count > 1:
        return starts_as_data or (has_value and bool(_NO_TITLE.fullmatch(fields[0])))
    return starts_as_data and has_value


def _delimiter(lines: list[str]) -> str:
    """Pick the delimiter after which the most lines have begun with a number."""

    def count(delimiter: str) -> int:
        rows = (_split(line, delimiter) for line in lines[:: len(lines) // 500 + 1])
        return sum(
            len(own) > 1 and _is_number(own[0]) for own in ([*filter(None, fields)] for fields in rows)
        )

    best = max(map(count, _DELIMITERS))
    tied = [delimiter for delimiter in _DELIMITERS if count(delimiter) == best]
    # In "0,5 1,5" the commas are decimal, which the second field tells.
    return max(tied, key=lambda each: sum(all(map(_is_number, _split(line, each))) for line in lines[-50:]))


def _is_simvascular_header(rows: list[Row], path: Path) -> bool:
    """It counts the rows that follow, and the harmonics."""
    first, second = rows[0][1], rows[1][1]
    is_counts = len(first) == 2 and all(map(str.isdecimal, first)) and int(first[0]) == len(rows) - 1
    is_sorted = is_counts and _is_number(second[0]) and _value(second[0]) > int(first[0])
    return is_counts and len(rows) > 2 and (path.suffix.lower() == ".flow" or not is_sorted)


def _require_one_form(rows: list[Row], headers: list[list[str]], delimiter: str) -> None:
    """Refuse rows of several forms, whose commas could mean two things."""
    (first, model), marks = rows[0], dict[str, int]()
    for number, fields in rows:
        if len(fields) != len(model):
            raise InputError(
                f"line {number} has {len(fields)} field{'s' * (len(fields) > 1)}, and line {first} has "
                f"{len(model)}. Give each line of data the same columns."
            )
        marks |= {mark: number for field in filter(_is_number, fields) for mark in ".," if mark in field}
        if len(marks) > 1:
            raise InputError(
                f"line {number} is ambiguous, as the file has both decimal points and commas. Use one."
            )
    named = next((len(header) for header in reversed(headers) if len(header) > 1), len(model))
    if delimiter == "," and not marks and named < len(model):
        raise InputError(
            f"line {first} is ambiguous: it has more fields than the header, as if some commas were decimal. "
            "Separate the columns by semicolons."
        )


def _counts_rows(rows: list[Row], header: list[str]) -> bool:
    """Tell whether the first column only numbers the rows, as pandas and R write it, and the second rises."""
    if len(rows[0][1]) < 3 or not header or not all(fields[0].isdecimal() for _, fields in rows):
        return False
    is_titled = _ROW_NUMBERS.fullmatch(header[0]) or (
        len(header) > 1 and _TIME.fullmatch(header[1]) and not _TIME.fullmatch(header[0])
    )
    if not is_titled or not all(len(fields) > 1 and _is_number(fields[1]) for _, fields in rows):
        return False
    numbers = [int(fields[0]) for _, fields in rows]
    # Rows that are numbered in turn have their argument next. If that does not rise, the table says so.
    is_in_turn = numbers == [*range(numbers[0], numbers[0] + len(rows))]
    return is_in_turn or _rises(rows, 1)


def _rises(rows: list[Row], place: int) -> bool:
    values = [_value(fields[place]) for _, fields in rows]
    return values == sorted(set(values))


def _require_no_thousands(rows: list[Row], place: int, delimiter: str) -> None:
    """Refuse a column in which the only marks could part thousands, as in 310, "1,250" and 840."""
    marked = [
        field for _, fields in rows for field in fields if _is_number(field) and re.search("[.,]", field)
    ]
    column = [(number, fields[place]) for number, fields in rows]
    grouped = [(number, field) for number, field in column if _GROUPED.fullmatch(field)]
    whole = [field for _, field in column if field.lstrip("+-").isdecimal()]
    if not grouped or not all(map(_GROUPED.fullmatch, marked)) or any(abs(int(x)) >= 1000 for x in whole):
        return
    number, field = grouped[0]
    # A program that writes 2 for 2.000 would write 1.25 for 1.250.
    is_padded = any(other.endswith("0") for _, other in grouped)
    if "," in field or (whole and (delimiter == ";" or is_padded)):
        raise InputError(
            f"line {number} is ambiguous: {field} could mean {re.sub('[.,]', '', field)} or "
            f"{_value(field):g}. Save it without marks between the thousands, or with another number of "
            "decimals."
        )


def _index_of(column: str | int, headers: list[list[str]], count: int) -> int:
    if isinstance(column, str):
        wanted = _UNIT.sub("", column).strip().casefold()
        headers = [header for header in headers if 1 < len(header) <= count]
        found = {i for header in headers for i, name in enumerate(header) if name.casefold() == wanted}
        if len(found) == 1:
            return found.pop()
        if found or not column.strip().isdecimal():
            known = suggest(column, [name for header in headers for name in header if name])
            raise InputError(
                f"it has {'several columns' if found else 'no column'} named '{column}'. {known}"
            )
    number = int(column)
    if not 1 <= number <= count:
        raise InputError(f"it has {count} columns, counted from 1, and so no column {number}.")
    return number - 1


def _pairs(rows: list[Row], first: int, index: int) -> Iterator[tuple[float, float]]:
    for number, fields in rows:
        for field in (fields[first], fields[index]):
            if not (_is_number(field) and math.isfinite(_value(field))):
                raise InputError(f"line {number} has {field[:30]!r} in place of a number. Mend or remove it.")
        yield _value(fields[first]), _value(fields[index])


def _value(field: str) -> float:
    return float(field.replace(",", ".").lower().replace("d", "e"))
