"""The statistical error of means over a flow that oscillates by itself, and when that is small enough.

The means so far are noted from time to time. Their differences give the means of batches, whose
scatter tells how far the whole mean may be from that of an endless run.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pgradiv.problem.problem import Problem
from pgradiv.results.kinds import Result, largest_by_measure, natural_size, numbers_in, shaped_like
from pgradiv.runtime.arrays import Array
from pgradiv.studies.bdf import Past

DEFAULT_SCATTER = 0.02
_BATCHES, _STUDENT = 8, 2.2  # A batch is an eighth of the window, and they overlap. The factor gives 95%.
_OVER_SHIFT = 1.2  # the least error, over how far the later half's mean is from the whole's
_FIRST_MARKS, _MOST_MARKS = 32, 64  # in the shortest window, and before every other one is dropped
_SHORTEST, _LONGEST = 40, 400  # windows, in length over speed
_PATIENCE = 40  # A window may also be this many times as long as the start.
_GROWING = 1.3  # a swing over that of the window's first half
_FAINT = 1e-3  # of a number's size: a smaller swing is the solver's noise
_SMALL = 0.02  # of the largest number of its kind: the least size that a number is judged against


class Settling:
    """All that it knows is kept in the past, and so survives a checkpoint."""

    def __init__(self, problem: Problem, past: Past) -> None:
        assert problem.time is not None
        self._problem, self._time, self._past = problem, problem.time, past
        self._start, passing = past.averaging["start"], problem.length / problem.speed
        self._shortest = _SHORTEST * passing
        self._longest = max(_LONGEST * passing, _PATIENCE * (problem.time.average_from or 0))
        fresh = {"interval": self._shortest / _FIRST_MARKS, "marks": [], "ranges": {}}
        self._kept: dict[str, Any] = past.averaging.setdefault("settling", fresh)

    @property
    def is_due(self) -> bool:
        last = self._kept["marks"][-1]["time"] if self._kept["marks"] else self._start
        return self._past.time >= last + self._kept["interval"]

    def see(self, results: Mapping[str, Any]) -> None:
        """Note the range of each number."""
        ranges = self._kept["ranges"]
        for result in numbers_in(results).values() if self._past.time > self._start else ():
            low, high = ranges.get(result.label, [result.value] * 2)
            ranges[result.label] = [min(low, result.value), max(high, result.value)]

    def mark(self, means: Mapping[str, Any]) -> None:
        kept, numbers, window = self._kept, numbers_in(means).values(), self._past.time - self._start
        swings = {label: high - low for label, (low, high) in kept["ranges"].items()}
        values = {result.label: result.value for result in numbers}
        kept["marks"].append({"time": self._past.time, "means": values, "swings": swings})
        if len(kept["marks"]) > _MOST_MARKS:
            kept["marks"], kept["interval"] = kept["marks"][::2], 2 * kept["interval"]
        shares = self._shares(list(numbers)) if window >= self._shortest else {"": np.inf}
        kept["worst"], share = max(shares.items(), key=lambda pair: pair[1], default=("", 0.0))
        kept["share"] = float(share) if np.isfinite(share) else None
        kept["is_settled"] = bool(share <= (self._time.settled or DEFAULT_SCATTER))
        if kept["is_settled"] or window > self._longest:
            kept["ended"] = [self._time.settled]

    def errors(self, means: Mapping[str, Any]) -> dict[str, Any]:
        """Return the half widths at 95%, shaped like the means."""
        return shaped_like(means, {place: self._error(r.label) for place, r in numbers_in(means).items()})

    def _error(self, label: str) -> float | None:
        marks = [mark for mark in self._kept["marks"] if label in mark["means"]]
        if len(marks) < _BATCHES:
            return None
        windows: Array = np.array([0, *(mark["time"] - self._start for mark in marks)])
        sums = windows * [0, *(mark["means"][label] for mark in marks)]
        size = round(len(marks) / _BATCHES)
        batches = (sums[size:] - sums[:-size]) / (windows[size:] - windows[:-size])
        variance = np.mean((batches - sums[-1] / windows[-1]) ** 2) * size / (len(marks) - size)
        # What is left of the start lies in the first batch alone, where the scatter understates it.
        half = len(marks) // 2
        later = (sums[-1] - sums[half]) / (windows[-1] - windows[half])
        return float(max(_STUDENT * np.sqrt(variance), _OVER_SHIFT * abs(later - sums[-1] / windows[-1])))

    def _shares(self, numbers: list[Result]) -> dict[str, float]:
        """Return each judged number's error over its size. It is infinite while its swing still grows."""
        largest, marks, shares = largest_by_measure(numbers), self._kept["marks"], {}
        asked = [result for result in numbers if result.kind.dimension == "quantity"]
        for result in asked or (result for result in numbers if result.kind.is_judged):
            earlier, swing = (marks[k]["swings"].get(result.label, 0) for k in (len(marks) // 2, -1))
            least = _SMALL * max(largest[result.measure], natural_size(result, self._problem))
            size, error = max(abs(result.value), swing, least), self._error(result.label)
            is_open = error is None or swing > max(_GROWING * earlier, _FAINT * size)
            shares[result.label] = np.inf if is_open else (error or 0) / size
        return shares


def has_settled(past: Past) -> bool:
    return past.averaging.get("settling", {}).get("is_settled", False)
