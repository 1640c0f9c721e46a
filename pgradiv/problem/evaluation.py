"""Users' data: numbers, expressions and functions, evaluated at points."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pgradiv.problem.expressions import Expression, Names
from pgradiv.problem.tables import Table
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, format_point

# A number, or a function of the coordinate arrays x, y and, in 3D, z. With a parameter t, of the time too.
Datum = float | Callable[..., Any]
# One of those for each component, or one function that gives all components.
Vector = Sequence[Datum] | Callable[..., Any]


class OfFields:
    """A Python function that has parameters named after scalars, or after the velocity's u, v and w."""

    def __init__(self, function: Callable[..., Any], fields: tuple[str, ...]) -> None:
        self.function, self.fields = function, fields

    def __call__(self, *coordinates: Array, t: float = 0.0, fields: Mapping[str, Any] | None = None) -> Any:
        values = {name: (fields or {}).get(name, 1.0) for name in self.fields}
        return self.function(*coordinates, **values, **({"t": t} if varies_in_time(self.function) else {}))


def with_fields(value: Any, known: Iterable[str], leading: int) -> Any:
    """`leading` parameters come first, whatever their names."""
    if isinstance(value, Expression):
        return value
    with suppress(TypeError, ValueError):
        later = [*inspect.signature(value).parameters.values()][leading:]
        if fields := tuple(p.name for p in later if p.name in known and p.default is inspect.Parameter.empty):
            return OfFields(value, fields)
    return value


def fields_of(value: Any) -> tuple[str, ...]:
    """Return the scalars and components that a datum depends on."""
    return value.fields if isinstance(value, Expression | OfFields) else ()


def varies_in_time(value: Any) -> bool:
    if isinstance(value, OfFields):
        return varies_in_time(value.function)
    if isinstance(value, Expression):
        return "t" in value.variables
    if isinstance(value, list | tuple):
        return any(map(varies_in_time, value))
    with suppress(TypeError, ValueError, KeyError):
        return inspect.signature(value).parameters["t"].default is inspect.Parameter.empty
    return False


def varies_in_space(value: Any) -> bool:
    """Tell whether a datum depends on the place, as a Python function is taken to."""
    if isinstance(value, list | tuple):
        return any(map(varies_in_space, value))
    return bool(value.variables - {"t"}) if isinstance(value, Expression) else callable(value)


def call(value: Any, points: Array, time: float, fields: Mapping[str, Any] | None = None) -> Any:
    with np.errstate(all="ignore"):
        if fields_of(value):
            return value(*points, t=time, fields=fields)
        if not callable(value):
            return value
        return value(*points, t=time) if varies_in_time(value) else value(*points)


def evaluate_scalar(value: Datum, points: Array, what: str, time: float = 0.0) -> Array:
    """Evaluate a datum at points that are given as (direction, ...).

    A function is never called without points.
    """
    if 0 in points.shape[1:]:
        return np.zeros(points.shape[1:])
    result = call(value, points, time)
    try:
        values = np.broadcast_to(np.asarray(result, dtype=float), points.shape[1:])
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, or give one number for each point.") from None
    bad = ~np.isfinite(values)
    if bad.any():
        place = [format_point(points[:, bad][:, 0])] * bool(len(points)) + [
            f"t = {time:.6g}"
        ] * varies_in_time(value)
        raise InputError(
            f"{what} gives {values[bad][0]} at {' and '.join(place) or 'all times'}. "
            "Make it finite everywhere that it applies."
        )
    return values


def evaluate_vector(value: Vector, points: Array, what: str, time: float = 0.0, width: int = 0) -> Array:
    """Evaluate a vector as (component, ...).

    With a `width` above the dimension, the last is a swirl that may be left out.
    """
    dim, width = len(points), width or len(points)
    if 0 in points.shape[1:]:
        return np.zeros((width, *points.shape[1:]))
    components = call(value, points, time)
    if not hasattr(components, "__len__") or not dim <= len(components) <= width:
        raise InputError(f"{what} needs {dim} components, one for each direction of the mesh.")
    return np.array([evaluate_scalar(part, points, what, time) for part in [*components, 0][:width]])


def evaluate_at(value: Datum, what: str, time: float) -> float:
    """Evaluate a datum that has no place, such as a flow rate."""
    return float(evaluate_scalar(value, np.zeros((0, 1)), what, time)[0])


def evaluate_in_time(value: Datum, what: str, times: Array) -> Array:
    """Evaluate a datum that has no place at many times."""
    if isinstance(value, Expression) and np.isfinite(values := value(t=times)).all():  # all times at once
        return np.broadcast_to(values, times.shape).astype(float)
    return np.array([evaluate_at(value, what, time) for time in times.tolist()])


def parsed(value: Any, dim: int, has_time: bool, names: Names | None = None, has_fields: bool = False) -> Any:
    """Turn text, also in a list, into an expression. A table stands for its value at the time."""
    if isinstance(value, str):
        return Expression(value, dim, names, has_time, has_fields)
    if isinstance(value, Table):
        return Expression("table(t)", dim, {"table()": value}, has_time)
    if isinstance(value, list | tuple) and any(isinstance(part, str | Table) for part in value):
        return [parsed(part, dim, has_time, names) for part in value]
    return value
