"""Results are nested as summary.json has them. These functions reach the numbers in them."""

from collections.abc import Mapping
from typing import Any

Place = tuple[str | int, ...]  # the keys and indices that lead to a number


def leaves(value: Any, place: Place = ()) -> dict[Place, Any]:
    """Return all numbers by their places, and None where one does not exist."""
    if isinstance(value, dict | list):
        parts = value.items() if isinstance(value, dict) else enumerate(value)
        return {inner: x for key, part in parts for inner, x in leaves(part, (*place, key)).items()}
    return {place: value} if value is None or isinstance(value, float) else {}


def with_leaves(value: Any, numbers: Mapping[Place, Any], place: Place = ()) -> Any:
    """Return the same nesting, with these numbers in it."""
    if isinstance(value, Mapping):
        return {key: with_leaves(part, numbers, (*place, key)) for key, part in value.items()}
    if isinstance(value, list):
        return [with_leaves(part, numbers, (*place, index)) for index, part in enumerate(value)]
    return numbers.get(place, value)
