"""How long a run in time still has to go."""

import time

_MIN_STEPS = 10  # of about the same length, before their pace means something
_ALIKE = 4  # the factor within which steps count as that


class Forecast:
    """It measures the pace since the steps' length last changed much, so a cautious start does not count."""

    def __init__(self, end: float) -> None:
        self._end, self._first_step, self._count = end, 0.0, 0

    def seconds_left(self, reached: float, step: float) -> int | None:
        """Call it after every step."""
        now = time.monotonic()
        if not self._first_step / _ALIKE < step < self._first_step * _ALIKE:
            self._since, self._from, self._first_step, self._count = now, reached, step, 0
        self._count += 1
        if self._count <= _MIN_STEPS:
            return None
        return round((now - self._since) * (self._end - reached) / (reached - self._from))
