"""Measured data as a function of one argument."""

import hashlib
import os
from collections.abc import Callable
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pgradiv.problem.table_files import read_columns
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, errors_in, suggest

_INTERPOLATIONS = ("cubic", "linear")
_CLOSES = 0.05  # of its range: a periodic table whose ends differ by less gets their mean at both
_FOURIER_SAMPLES = 4096
_FEWEST_FOR_NOISE = 100  # with fewer points, noise cannot be told from the signal


class Table:
    """From `points`, which are pairs of an argument and a value, or from a `file`."""

    def __init__(
        self,
        points: ArrayLike | None = None,
        *,
        file: str | os.PathLike | None = None,
        column: str | int | None = None,
        periodic: bool | None = None,
        interpolation: str = "cubic",
        harmonics: int | None = None,
    ) -> None:
        if (points is None) == (file is None) or (column is not None and file is None):
            raise InputError("a table needs either a file, with its column, or points.")
        with errors_in("" if file is None else str(file)):
            lines, points = (None, points) if file is None else read_columns(Path(file), column)
            self.arguments, self.values = _checked(points, lines)
        # SimVascular's waveforms are one heartbeat.
        self.periodic = str(file).lower().endswith(".flow") if periodic is None else bool(periodic)
        self.may_end = periodic is not None  # whether the user has said if it repeats
        self.interpolation, self.harmonics, self.span = (
            interpolation,
            harmonics,
            float(np.ptp(self.arguments)),
        )
        if interpolation not in _INTERPOLATIONS:
            raise InputError(
                f"there is no interpolation '{interpolation}'. {suggest(interpolation, _INTERPOLATIONS)}"
            )
        if harmonics is not None and not self.periodic:
            raise InputError("harmonics are for a periodic table. Add periodic = true.")
        if harmonics is not None and not (
            isinstance(harmonics, Integral) and 0 <= 2 * harmonics < len(self.values)
        ):
            raise InputError(f"harmonics must be a whole number under half of its {len(self.values)} points.")
        if self.periodic and abs(self.values[-1] - self.values[0]) <= _CLOSES * np.ptp(self.values):
            self.values[[0, -1]] = self.values[[0, -1]].mean()

    def __call__(self, argument: ArrayLike) -> Any:
        first, last = self.arguments[[0, -1]]
        argument = np.asarray(argument, dtype=float)
        inside = first + (argument - first) % self.span if self.periodic else argument.clip(first, last)
        return self._curve(inside)[()]

    def __str__(self) -> str:
        """Stored runs depend on it."""
        digest = hashlib.sha256(np.array([self.arguments, self.values], dtype="<f8")).hexdigest()[:12]
        kind = self.interpolation if self.harmonics is None else f"{self.harmonics} harmonics"
        return f"{'periodic ' * self.periodic}table {digest}, {kind}"

    def knots_between(self, low: float, high: float) -> Array:
        """Return the arguments at which it has a point, also in its repeats."""
        if self.harmonics is not None:
            return np.zeros(0)
        first, last = np.floor((np.array([low, high]) - self.arguments[0]) / self.span) * self.periodic
        knots = (self.arguments + self.span * np.arange(first, last + 1)[:, None]).ravel()
        return knots[(low <= knots) & (knots <= high)]

    @cached_property
    def noise(self) -> float:
        """Return the scatter of its points about a smooth curve, over its largest value."""
        x, y = self.arguments, self.values
        if self.harmonics is not None or len(y) < _FEWEST_FOR_NOISE or not y.any():
            return 0.0
        # Each point against the cubic through the two on either side of it.
        near_x, near_y = (np.array([part[i : len(y) - 4 + i] for i in (0, 1, 3, 4)]) for part in (x, y))
        weights = np.array(
            [
                np.prod([(x[2:-2] - near_x[j]) / (near_x[i] - near_x[j]) for j in range(4) if j != i], axis=0)
                for i in range(4)
            ]
        )
        misses = (y[2:-2] - (weights * near_y).sum(axis=0)) / np.sqrt(1 + (weights**2).sum(axis=0))
        return float(1.48 * np.median(np.abs(misses)) / np.abs(y).max())  # a normal distribution's deviation

    @cached_property
    def _curve(self) -> Callable[[Array], Array]:
        x, y = self.arguments, self.values
        if self.harmonics is not None:
            return self._fourier_series(self.harmonics)
        if self.interpolation == "linear":
            return lambda argument: np.asarray(np.interp(argument, x, y))
        from scipy.interpolate import PchipInterpolator  # which is slow to import

        if self.periodic and y[0] == y[-1]:
            x, y = np.r_[x[-2] - self.span, x, x[1] + self.span], np.r_[y[-2], y, y[1]]
        return PchipInterpolator(x, y)

    def _fourier_series(self, count: int) -> Callable[[Array], Array]:
        x, y = self.arguments, self.values
        if np.ptp(np.diff(x)) > 1e-3 * np.diff(x).mean():  # the transform needs even spacing
            y = np.interp(np.linspace(x[0], x[-1], max(_FOURIER_SAMPLES, len(x)) + 1), x, y)
        y = np.r_[(y[0] + y[-1]) / 2, y[1:-1]]
        orders = np.arange(count + 1)
        amplitudes = (
            np.fft.rfft(y)[: count + 1] / len(y) * np.where((orders == 0) | (2 * orders == len(y)), 1, 2)
        )
        return lambda argument: (
            np.polyval(amplitudes[::-1], np.exp(2j * np.pi * (argument - x[0]) / self.span)).real
        )


def _checked(points: Any, lines: list[int] | None) -> Array:
    try:
        rows = np.array(points, dtype=float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.shape[1:] != (2,) or len(rows) < 2 or not np.isfinite(rows).all():
        raise InputError("a table needs two or more points, each of two finite numbers.")
    for index in np.flatnonzero(np.diff(rows[:, 0]) <= 0)[:1] + 1:
        place = f"point {index + 1}" if lines is None else f"line {lines[index]}"
        raise InputError(
            f"{place} has {rows[index, 0]:.10g} after {rows[index - 1, 0]:.10g}. The first column must rise: "
            "sort it, and remove any repeats."
        )
    return rows.T.copy()
