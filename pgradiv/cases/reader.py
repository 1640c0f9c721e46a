"""Reading a case file's tables by the list of keys."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pgradiv.cases import toml_values
from pgradiv.cases.toml_values import list_of, named_entries
from pgradiv.problem.evaluation import Datum
from pgradiv.problem.expressions import Expression, Names
from pgradiv.problem.keys import KEYS, REQUIRED
from pgradiv.runtime.errors import InputError, errors_in, suggest


@dataclass(frozen=True)
class Reader:
    """Each method converts the keys of the kind that it is named after."""

    parameters: Names
    dim: int = 0
    is_axisymmetric: bool = False
    has_time: bool = False

    text, boolean = staticmethod(toml_values.text), staticmethod(toml_values.boolean)

    def word(self, value: Any) -> str:
        return self.text(value).lower()

    def names(self, value: Any) -> list[str]:
        return list_of(self.text)(value)

    def number(self, value: Any) -> float:
        return toml_values.number(value, self.parameters)

    def integer(self, value: Any) -> int:
        return toml_values.integer(value, self.parameters)

    def integers(self, value: Any) -> list[int]:
        return list_of(self.integer)(value)

    def point(self, value: Any) -> list[float]:
        return list_of(self.number)(value)

    def list_of_points(self, value: Any) -> list[list[float]]:
        return list_of(self.point)(value)

    def points(self, value: Any) -> list[list[float]]:
        is_several = isinstance(value, list) and value and isinstance(value[0], list)
        return self.list_of_points(value if is_several else [value])

    def direction(self, value: Any) -> list[float]:
        numbers = self.point(value)
        return numbers[:2] if self.dim == 2 and numbers[2:] == [0] else numbers

    def datum(self, value: Any, has_fields: bool = False) -> Datum:
        if isinstance(value, str):
            return Expression(value, self.dim, self.parameters, self.has_time, has_fields)
        return self.number(value)

    def of_fields(self, value: Any) -> Datum:
        return self.datum(value, has_fields=True)

    def of_time(self, value: Any) -> Datum:
        return Reader(self.parameters, has_time=self.has_time).datum(value)

    def vector(self, value: Any) -> list[Datum]:
        components, dim = list_of(self.datum)(value), self.dim
        if len(components) == dim + 1 == 3 and components[2] == 0:
            components.pop()
        if len(components) != dim and not (self.is_axisymmetric and len(components) == 3):
            raise InputError(
                f"the mesh is {dim}D, so give a list of {dim} components, not {len(components)}."
            )
        return components

    def start(self, value: Any) -> str | list[Datum]:
        return self.vector(value) if isinstance(value, list) else self.word(value)

    def viscosity(self, value: Any) -> Datum:
        law = Reader(self.parameters).of_fields(value)
        return law if isinstance(law, Expression) and law.fields else self.number(value)

    def test(self, value: Any) -> Expression:
        expression = Expression(self.text(value), self.dim, self.parameters)
        if not expression.is_condition:
            raise InputError(f"'{value}' is no comparison. Write one such as \"x > 2.199\".")
        return expression


class Section(Mapping[str, Any]):
    """A table of a case, whose values are converted as they are asked for. Errors give a key's whole path.

    `pattern` is the table's path in `KEYS`, and `path` the same with the user's names.
    """

    def __init__(self, read: Reader, content: Any, pattern: str = "", path: str | None = None) -> None:
        path = pattern if path is None else path
        self.read, self._keys, self._pattern, self._prefix = read, KEYS[pattern], pattern, path and f"{path}."
        self._values: dict[str, Any] = {}
        for key, value in named_entries(content, path).items():
            if (plain := key.strip().lower()) not in self._keys:
                advice = "Move it above the first table." if plain in KEYS[""] else suggest(key, self._keys)
                raise InputError(f"unknown key '{self._prefix}{key}'. {advice}")
            if plain in self._values:
                raise InputError(f"{self._prefix}{plain} is given twice. Keep one.")
            self._values[plain] = value

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise InputError(f"{self._prefix}{key} is missing. Add it.")
        with errors_in(self._prefix + key):
            return getattr(self.read, self._keys[key].kind)(self._values[key])

    def __contains__(self, key: object) -> bool:
        return key in self._values

    def __iter__(self) -> Iterator[str]:
        """List the keys that are given, and those that should have been."""
        return (key for key, entry in self._keys.items() if key in self or entry.default == REQUIRED)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def given(self, *keys: str) -> dict[str, Any]:
        return {key: self[key] for key in keys if key in self}

    def get(self, key: str, default: Any = None) -> Any:
        return self.given(key).get(key, default)

    def raw(self, key: str) -> Any:
        return self._values.get(key, {})

    def table(self, key: str) -> "Section":
        return Section(self.read, self.raw(key), f"{self._pattern}.{key}".lstrip("."), self._prefix + key)

    def tables(self, key: str) -> dict[str, "Section"]:
        """Return the tables under this key, by the names that the user has given them."""
        pattern, path = f"{self._pattern}.{key}.NAME".lstrip("."), self._prefix + key
        entries = named_entries(self.raw(key), path).items()
        return {name: Section(self.read, entry, pattern, f"{path}.{name}") for name, entry in entries}
