"""The arguments of `define`, checked, and with their text made expressions."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pgradiv.definition.requirements import check_outflow, check_time
from pgradiv.errors import InputError, errors_in, suggest
from pgradiv.parallel import shared_errors
from pgradiv.problems.conditions import PROFILES, Condition, FlowRate, Outflow, Velocity
from pgradiv.problems.evaluation import call, parsed, varies_in_time
from pgradiv.problems.expressions import Expression, table_key
from pgradiv.problems.problem import Problem, Time
from pgradiv.problems.tables import Table

_SLIVER = 1e-3  # of a step


class Arguments:
    def __init__(self, dim: int, time: Time | None, tables: Mapping[str, Table] | None = None) -> None:
        self._dim, self.time, self._names = dim, time, dict[str, Table]()
        for name, table in (tables or {}).items():
            with errors_in(f"table.{name}"):
                if not isinstance(table, Table):
                    raise InputError("it must be a Table.")
                self._names[table_key(name, self._names)] = table
        if time is not None:
            check_time(time)
            if time.period and time.step:  # so that each cycle has the same steps
                self.time = time = replace(
                    time, step=time.period / math.ceil(time.period / time.step - _SLIVER)
                )
            if not isinstance(time.initial, str):
                self.time = replace(time, initial=self.datum(time.initial, "time.initial"))

    def datum(self, value: Any, what: str, may_vary: bool = True, dim: int | None = None) -> Any:
        has_time = may_vary and self.time is not None
        with errors_in(what):
            value = parsed(value, self._dim if dim is None else dim, has_time, self._names)
        if varies_in_time(value) and not has_time:
            raise InputError(
                f"{what} depends on t, " + ("but the run is steady." if may_vary else "which it may not.")
            )
        return value

    def condition(self, key: Any, condition: Any) -> Condition:
        what = f"boundary.{key}"
        if not isinstance(condition, Condition):
            raise InputError(f"{what} must be a Wall, Velocity, FlowRate, Outflow, Slip or Periodic.")
        where = self.datum(condition.where, f"{what}.where", may_vary=False)
        if where is not None and not (callable(where) and getattr(where, "is_condition", True)):
            raise InputError(f'{what}.where is no comparison. Write one such as "x > 2.199".')
        changes = {
            "where": where,
            "near": self._points(condition.near, f"{what}.near"),
            "rest": condition.rest or None,
        }
        if sum(value is not None for value in changes.values()) > 1:
            raise InputError(f"{what} has more than one of where, near and rest. Keep one.")
        if isinstance(condition, Velocity):
            changes["value"] = self.datum(condition.value, f"{what}.velocity")
        elif isinstance(condition, Outflow):
            changes["pressure"] = self.datum(condition.pressure, f"{what}.pressure")
            check_outflow(condition, what)
        elif isinstance(condition, FlowRate):
            if condition.profile not in PROFILES:
                profile = str(condition.profile)
                raise InputError(
                    f"{what}.profile: there is no profile '{profile}'. {suggest(profile, PROFILES)}"
                )
            rate = condition.rate
            if callable(rate) and not varies_in_time(rate) and not isinstance(rate, Expression | Table):
                raise InputError(
                    f"{what}: a flow rate must be a number, or a function of one parameter named t."
                )
            changes["rate"] = self.datum(rate, f"{what}.flow_rate", dim=0)
        return replace(condition, **changes)

    def _points(self, near: Any, what: str) -> list[list[float]] | None:
        if near is None:
            return None
        with suppress(TypeError, ValueError):
            points = np.array(near, dtype=float, ndmin=2)
            if points.shape[1:] == (self._dim,) and np.isfinite(points).all():
                return points.tolist()
        raise InputError(f"{what} needs a point of {self._dim} coordinates, or a list of such points.")


def has_swirl(problem: Problem) -> bool:
    """Whether any vector of an axisymmetric flow has a third component."""
    mesh = problem.mesh
    if not mesh.traits.is_axisymmetric:
        return False
    vectors = [problem.force, *(condition.value for _, condition in problem.boundaries(Velocity))]
    vectors += (
        [problem.time.initial]
        if problem.time is not None and not isinstance(problem.time.initial, str)
        else []
    )
    with shared_errors(mesh.comm):
        samples = [call(vector, mesh.bounds.mean(axis=0)[:, None], 0.0) for vector in vectors]
    return any(isinstance(sample, list | tuple | np.ndarray) and len(sample) == 3 for sample in samples)
