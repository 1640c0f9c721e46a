"""The frequency of an oscillation that has settled."""

from collections.abc import Iterable

import numpy as np

from pgradiv.runtime.arrays import Array

_PERIODS = 3  # the last so many must be alike
_PERIOD_SPREAD, _AMPLITUDE_SPREAD = 0.01, 0.05
_FAINT = 1e-4  # of a signal's unit: less is the solver's noise
_ALIKE = 1.1  # the factor within which two periods are the same
_LATE = 0.7  # of the run: the signal from here on gives its mean
_MINOR = 0.02  # of the strongest signal


def settled_frequency(times: Array, signals: Iterable[Array]) -> float | None:
    """Each signal is over its own unit. The lowest frequency counts, as drag swings twice as fast as lift."""
    found = [result for signal in signals if (result := _oscillation(times, signal)) is not None]
    strongest = max((amplitude for _, amplitude in found), default=0)
    found = [
        (frequency, amplitude)
        for frequency, amplitude in found
        if amplitude > max(_FAINT, _MINOR * strongest)
    ]
    if not found:
        return None
    lowest = min(frequency for frequency, _ in found)
    return max((pair for pair in found if pair[0] < _ALIKE * lowest), key=lambda pair: pair[1])[0]


def _oscillation(times: Array, signal: Array) -> tuple[float, float] | None:
    late = signal[times >= _LATE * times[-1]]
    centred = signal - (late.min() + late.max()) / 2
    rising = np.flatnonzero((centred[:-1] < 0) & (centred[1:] >= 0))[-_PERIODS - 1 :]
    if len(rising) <= _PERIODS:
        return None
    crossings = times[rising] + np.diff(times)[rising] * centred[rising] / (
        centred[rising] - centred[rising + 1]
    )
    periods = np.diff(crossings)
    amplitudes = np.array([np.ptp(signal[first:last]) for first, last in zip(rising, rising[1:])])
    is_alike = (
        np.ptp(periods) < _PERIOD_SPREAD * periods.mean()
        and np.ptp(amplitudes) < _AMPLITUDE_SPREAD * amplitudes.mean()
    )
    is_going = times[-1] - crossings[-1] < _ALIKE * periods.mean()
    return (float(1 / periods.mean()), float(amplitudes.mean())) if is_alike and is_going else None
