"""The keys that say what the fluid is: a file's inside, the passages through it, or a box round it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pgradiv.cases.toml_values import Table, list_of, number, text
from pgradiv.meshing.request import FLUIDS
from pgradiv.runtime.errors import InputError, errors_in, suggest

FLUID_KEYS = ("fluid", "domain", "seed", "ports")
_SUITS = {"domain": "around", "seed": "passages", "ports": "passages"}


def read_fluid_keys(given: Mapping[str, Any], to_number: Callable[[Any], float] = number) -> dict[str, Any]:
    """Return those that are given, checked, as a `Source` takes them."""

    def point(value: Any) -> list[float]:
        if len(coordinates := list_of(to_number)(value)) != 3:
            raise InputError("give a point as a list of 3 numbers.")
        return coordinates

    def pair(content: Any, *keys: str) -> list[list[float]]:
        if not isinstance(content, dict):
            raise InputError(f"write {{ {keys[0]} = […], {keys[1]} = […] }}.")
        return [Table(content, "", keys).required(key, point) for key in keys]

    def domain(content: Any) -> list[list[float]]:
        if not np.less(*(corners := pair(content, "lower", "upper"))).all():
            raise InputError("each coordinate of upper must be above that of lower.")
        return corners

    def ports(content: Any) -> list[list[list[float]]]:
        planes = list_of(lambda entry: pair(entry, "point", "normal"))(content)
        if len(planes) < 2 or not all(any(normal) for _, normal in planes):
            raise InputError("give two or more, each with a normal that is not 0.")
        return planes

    def seed(content: Any) -> list[list[float]]:
        is_several = isinstance(content, list) and content and isinstance(content[0], list)
        return [*map(point, content if is_several else [content])]

    def fluid(word: Any) -> str:
        if (word := text(word).lower()) not in FLUIDS:
            raise InputError(f"'{word}' is not known. {suggest(word, FLUIDS)}")
        return word

    result: dict[str, Any] = {}
    for key, convert in zip(FLUID_KEYS, (fluid, domain, seed, ports)):
        if given.get(key) is not None:
            with errors_in(key):
                result[key] = convert(_plain(given[key]))
            if key != "fluid" and result.get("fluid") != _SUITS[key]:
                raise InputError(f'{key} is for fluid = "{_SUITS[key]}". Add that, or leave it out.')
    if "seed" in result and "ports" in result:
        raise InputError("ports already say which passage is meant. Leave out seed.")
    return result


def _plain(value: Any) -> Any:
    """Turn Python's tuples and arrays into the lists that a case file has."""
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [*map(_plain, value)] if isinstance(value, list | tuple) else value
