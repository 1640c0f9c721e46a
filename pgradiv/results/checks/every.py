"""The list of a run's checks of itself."""

from collections.abc import Callable
from typing import Any

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.results.checks.base import Check
from pgradiv.results.checks.flow import (
    Backflow,
    ClippedViscosity,
    Input,
    Repetition,
    Scatter,
    SingleCells,
    Symptoms,
)
from pgradiv.results.checks.latent import LatentHeat
from pgradiv.results.checks.resolution import FalseMixing, WallShear
from pgradiv.results.checks.scalars import OneSidedOvershoot, Overshoot, Undershoot
from pgradiv.results.readings import Readings
from pgradiv.runtime.petsc import ROUNDING
from pgradiv.runtime.timing import phase
from pgradiv.studies.bdf import Past

CHECKS: list[type[Check]] = [Input, Backflow, Overshoot, Undershoot, OneSidedOvershoot, SingleCells, Symptoms]
CHECKS += [ClippedViscosity, Repetition, Scatter, LatentHeat, WallShear, FalseMixing]
_SAMPLES = 10  # of the costly checks, over a run in time


class Checks:
    def __init__(
        self, equations: Equations, findings: dict[str, Any], readings_of: Callable[[Flow], Readings]
    ) -> None:
        self._time, self._findings, self._told = equations.problem.time, findings, set[str]()
        self._checks = [check(equations, findings, readings_of) for check in CHECKS]

    def start_from(self, past: Past) -> None:
        for check in self._checks:
            check.start_from(past)

    @phase("analysis")
    def after_step(self, flow: Flow, past: Past) -> list[str]:
        """Return the urgent warnings that are new. Their first word tells what they are about."""
        assert self._time is not None
        before = self._findings.get("due", 0)
        self._findings["due"] = due = int(_SAMPLES * past.time / self._time.span + ROUNDING)
        for check in self._checks:
            if due != before or not check.is_costly:
                check.look(flow, past)
        texts = (text for check in self._checks if check.is_urgent for text in check.warnings(flow, past))
        new = {text.split()[0]: text for text in texts if text.split()[0] not in self._told}
        self._told |= set(new)
        return list(new.values())

    @phase("analysis")
    def warnings(self, flow: Flow, past: Past | None = None) -> list[str]:
        """Return those of a steady flow, or of a whole run in time."""
        for check in self._checks if past is None else ():
            check.look(flow, None)
        return [text for check in self._checks for text in check.warnings(flow, past)]
