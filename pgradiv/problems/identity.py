"""Data as text, for telling whether a stored state belongs to a problem."""

from dataclasses import is_dataclass
from typing import Any

import numpy as np

from pgradiv.problems.expressions import Expression


def describe(value: Any) -> str:
    """Stored runs depend on these words."""
    if is_dataclass(value):
        parts = [describe(part) for part in vars(value).values() if part is not None]
        return " ".join([type(value).__name__.lower(), *parts])
    if isinstance(value, dict):
        return ", ".join(f"{key}: {describe(part)}" for key, part in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(describe, value))}]"
    if value is None or isinstance(value, Expression | bool):
        return str(value)
    return "function" if callable(value) else str(value if isinstance(value, str) else float(value))
