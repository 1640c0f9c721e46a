"""What a run's check of itself offers."""

from collections.abc import Callable, Iterator
from typing import Any

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.results.readings import Readings
from pgradiv.studies.bdf import Past


class Check:
    """`findings` hold what all checks have seen so far, as plain data that a checkpoint can keep."""

    is_costly = False  # Then it looks only a few times in a run.
    is_urgent = False  # Then a run in time prints its warning at once.

    def __init__(
        self, equations: Equations, findings: dict[str, Any], readings_of: Callable[[Flow], Readings]
    ) -> None:
        self._readings_of = readings_of
        self._equations, self._problem, self._findings = equations, equations.problem, findings

    def start_from(self, past: Past) -> None:
        """Note the state that a run in time starts or resumes from."""

    def look(self, flow: Flow, past: Past | None) -> None:
        """Look at a steady flow, which has no past, or at the flow after a time step."""

    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        raise NotImplementedError

    def _when(self, time: float) -> str:
        return "" if self._problem.time is None else f" at t = {time:.4g}"
