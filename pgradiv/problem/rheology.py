"""Kinematic viscosities that depend on the shear rate sqrt(2 S:S)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.problem.evaluation import OfFields, fields_of
from pgradiv.problem.units import has_unit
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, require_positive

Law = Callable[[Any], Any]
TYPICAL_RATE = 4  # times speed over length, as on a channel's wall. The Reynolds number takes ν there.
_MIN_RATE = 1e-3  # times speed over length
WIDEST_RATIO = 1e6  # of a viscosity that depends on scalars to its typical value, either way
_STEP = 1e-5  # of the rate, for the law's slope


@dataclass(frozen=True)
class PowerLaw:
    """consistency × rate^(n − 1)"""

    consistency: float
    n: float

    def __post_init__(self) -> None:
        for key in () if _has_units(self) else ("consistency", "n"):
            require_positive(f"viscosity.{key}", getattr(self, key))

    def __call__(self, rate: Any) -> Any:
        return self.consistency * rate ** (self.n - 1)


@dataclass(frozen=True)
class CarreauYasuda:
    """infinite + (zero − infinite) (1 + (time × rate)^a)^((n − 1)/a)"""

    zero: float
    infinite: float
    time: float
    n: float
    a: float = 2.0

    def __post_init__(self) -> None:
        if _has_units(self):
            return
        for key in ("zero", "time", "n", "a"):
            require_positive(f"viscosity.{key}", getattr(self, key))
        if not 0 <= self.infinite <= self.zero:
            raise InputError(
                f"viscosity.infinite must lie between 0 and viscosity.zero, not {self.infinite}."
            )

    def __call__(self, rate: Any) -> Any:
        thinning = (1 + (self.time * rate) ** self.a) ** ((self.n - 1) / self.a)
        return self.infinite + (self.zero - self.infinite) * thinning


def _has_units(law: Any) -> bool:
    """Such a law is checked once `define` has converted it."""
    return any(map(has_unit, vars(law).values()))


def _values(law: Any, rate: Array, fields: Mapping[str, Any] | None) -> Array:
    """An expression is of scalars alone."""
    with np.errstate(all="ignore"):
        values = law(*[rate] * isinstance(law, OfFields), fields=fields) if fields_of(law) else law(rate)
    return np.asarray(values, dtype=float) + np.zeros(rate.shape)


def evaluate_law(law: Law, rate: Array, fields: Mapping[str, Any] | None = None) -> Array:
    if rate.size == 0:
        return rate
    values = _values(law, rate, fields)
    if values.min() > 0 and values.max() < np.inf:
        return values
    # At a rate beyond 1e100 it is the iteration that is lost, and not the law that is at fault.
    if (bad := ~((values > 0) & (values < np.inf)) & (rate < 1e100)).any():
        raise InputError(
            f"the viscosity is {values[bad][0]} at the shear rate {rate[bad][0]:.6g}. Keep it positive."
        )
    return values


@dataclass(frozen=True)
class Thinning:
    """A law over its typical value, so that a sweep or a continuation can scale it."""

    law: Law
    unit_rate: float  # speed over length
    typical_fields: Mapping[str, float] = field(default_factory=dict)  # of the scalars that it depends on

    @cached_property
    def typical(self) -> float:
        return float(
            evaluate_law(self.law, np.array([TYPICAL_RATE * self.unit_rate]), self.typical_fields)[0]
        )

    def __call__(self, rate: Array, fields: Mapping[str, Any] | None = None) -> Array:
        # A power law has no limit at rest, and a user's function may have none. Carreau's has.
        least = (1e-9 if isinstance(self.law, CarreauYasuda) else _MIN_RATE) * self.unit_rate
        rate = np.sqrt(rate * rate + least**2)
        if not self.typical_fields:
            return evaluate_law(self.law, rate) / self.typical
        # An iterate's scalars may be far outside the range that the law is meant for.
        values = _values(self.law, rate, fields or self.typical_fields) / self.typical
        return np.nan_to_num(values, nan=WIDEST_RATIO).clip(1 / WIDEST_RATIO, WIDEST_RATIO)

    def slope(self, rate: Array, fields: Mapping[str, Any] | None = None) -> Array:
        """Return the derivative, over the rate."""
        faster, slower = (self((1 + step) * rate, fields) for step in (_STEP, -_STEP))
        return (faster - slower) / (2 * _STEP * (rate**2).clip(1e-200))
