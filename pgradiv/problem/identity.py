"""Data as text, for telling whether a stored state belongs to a problem."""

import math
from collections.abc import Container, Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from pgradiv.problem.expressions import Expression
from pgradiv.problem.zones import Material, Zone

# Numbers that their place alone would not tell apart.
_NAMED = ("resistance", "share", "conductivity", "capacity")


def describe(value: Any) -> str:
    """Stored runs depend on these words."""
    if is_dataclass(value):
        given = ((key, part) for key, part in vars(value).items() if part is not None)
        parts = [
            f"{key} " * (key in _NAMED or isinstance(value, Zone | Material)) + describe(part)
            for key, part in given
        ]
        return " ".join([type(value).__name__.lower(), *parts])
    if isinstance(value, dict):
        return ", ".join(f"{key}: {describe(part)}" for key, part in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(describe, value))}]"
    if isinstance(value, Expression):
        return " with ".join([str(value), *(str(table) for table, _ in value.tables)])
    if value is None or isinstance(value, bool):
        return str(value)
    return "function" if callable(value) else str(value if isinstance(value, str) else float(value))


def differences(
    there: Mapping[str, Any], here: Mapping[str, Any], ignoring: Container[str] = ()
) -> dict[str, str]:
    """Return each key in which a stored identity differs from this one, with a phrase for how."""
    keys = [
        key
        for key in {**here, **there}
        if key not in ignoring and not _is_same(there.get(key), here.get(key))
    ]
    keys = ["problem"] if "problem" in keys else keys
    return {key: f"{key} is {there.get(key)} there and {here.get(key)} here" for key in keys}


def _is_same(left: Any, right: Any) -> bool:
    """Numbers computed from the mesh change in their last digits with the partition."""
    return (
        math.isclose(left, right, rel_tol=1e-11)
        if isinstance(left, float) and isinstance(right, float)
        else left == right
    )
