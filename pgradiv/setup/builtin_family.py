"""A built-in problem as a function of its options."""

from pathlib import Path
from typing import Any

from pgradiv.problem.catalogue import Specification, specify
from pgradiv.problem.problem import Problem, Time
from pgradiv.runtime.errors import InputError, suggest
from pgradiv.runtime.petsc import Comm
from pgradiv.setup.builtin import build
from pgradiv.setup.family import Family, Values


class BuiltinFamily(Family):
    def __init__(self, name: str, options: Values, time: Time | None, comm: Comm) -> None:
        super().__init__(Problem, options)
        self._name, self._time, self._comm = name, time, comm

    def checked(self, values: Values) -> dict[str, Any]:
        for key, value in values.items():
            if key not in self.start:
                raise InputError(f"a built-in problem has no option '{key}'. {suggest(key, self.start)}")
            if key != "h" and not isinstance(value, int | float):
                raise InputError(f"{key} needs a number, not {value!r}.")
        spec = self._specification({**self.start, **values})
        return {key: float(spec.h) if key == "h" else value for key, value in values.items()}

    def description(self) -> str:
        return repr([self._name, self.start, self._time])

    def on(self, comm: Comm) -> "BuiltinFamily":
        return BuiltinFamily(self._name, self.start, self._time, comm)

    def _specification(self, values: Values) -> Specification:
        given = {key: value for key, value in values.items() if value is not None and key != "Re"}
        return specify(self._name, values["Re"], **given)

    def _make(self, values: Values, kept: Path | None) -> Problem:
        return build(self._specification(values), self._comm, self._time)
