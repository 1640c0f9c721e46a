"""The arguments of `define`, checked, and with their text made expressions."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pgradiv.problem.conditions import PROFILES, Condition, FlowRate, Outflow, Periodic, Velocity
from pgradiv.problem.evaluation import call, fields_of, parsed, varies_in_time, with_fields
from pgradiv.problem.expressions import Expression, field_names, table_key
from pgradiv.problem.problem import Problem, Time
from pgradiv.problem.tables import Table
from pgradiv.runtime.errors import InputError, errors_in, require_positive, suggest
from pgradiv.runtime.parallel import shared_errors
from pgradiv.setup.requirements import check_outflow, check_time

_SLIVER = 1e-3  # of a step


class Arguments:
    def __init__(
        self, dim: int, time: Time | None, tables: Mapping[str, Table] | None = None, scalars: Iterable = ()
    ) -> None:
        self._scalars = [name for name in scalars if isinstance(name, str)]
        self._dim, self.time, self.names = dim, time, dict[str, Any](field_names(self._scalars))
        for name, table in (tables or {}).items():
            with errors_in(f"table.{name}"):
                if not isinstance(table, Table):
                    raise InputError("it must be a Table.")
                self.names[table_key(name, self.names)] = table
        if time is not None:
            check_time(time)
            if time.period and time.step:  # so that each cycle has the same steps
                self.time = time = replace(
                    time, step=time.period / math.ceil(time.period / time.step - _SLIVER)
                )
            if not isinstance(time.initial, str):
                self.time = replace(time, initial=self.datum(time.initial, "time.initial"))

    def datum(
        self, value: Any, what: str, may_vary: bool = True, dim: int | None = None, of_fields: bool = False
    ) -> Any:
        has_time = may_vary and self.time is not None
        with errors_in(what):
            value = parsed(value, self._dim if dim is None else dim, has_time, self.names, of_fields)
        if of_fields:
            value = with_fields(value, [*"uvw", *self._scalars], self._dim)
        if varies_in_time(value) and not has_time:
            raise InputError(
                f"{what} depends on t, " + ("but the run is steady." if may_vary else "which it may not.")
            )
        return value

    def coefficient(self, value: Any, what: str) -> Any:
        """Check a material's coefficient. It is a number if it can be."""
        value = _as_number(self.datum(value, what, of_fields=True))
        if value is not None and not callable(value):
            require_positive(what, value)
        return value

    def viscosity(self, value: Any) -> Any:
        with errors_in("viscosity"):
            value = with_fields(_as_number(parsed(value, 0, False, self.names, True)), self._scalars, 1)
        for name in (name for name in fields_of(value) if name not in self._scalars):
            raise InputError(f"the viscosity may depend on scalars, but not on the velocity's {name}.")
        return value

    def test(self, value: Any, what: str) -> Any:
        where = self.datum(value, what, may_vary=False)
        if where is not None and not (callable(where) and getattr(where, "is_condition", True)):
            raise InputError(f'{what} is no comparison. Write one such as "x > 2.199".')
        return where

    def condition(self, key: Any, condition: Any) -> Condition:
        what = f"boundary.{key}"
        if not isinstance(condition, Condition):
            raise InputError(f"{what} must be a Wall, Velocity, FlowRate, Outflow, Slip or Periodic.")
        changes = {
            "where": self.test(condition.where, f"{what}.where"),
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
            changes["rate"] = self._rate(condition.rate, what)
        elif isinstance(condition, Periodic):
            changes["flow_rate"] = self._rate(condition.flow_rate, what)
        return replace(condition, **changes)

    def _rate(self, rate: Any, what: str) -> Any:
        if callable(rate) and not varies_in_time(rate) and not isinstance(rate, Expression | Table):
            raise InputError(f"{what}: a flow rate must be a number, or a function of one parameter named t.")
        return self.datum(rate, f"{what}.flow_rate", dim=0)

    def _points(self, near: Any, what: str) -> list[list[float]] | None:
        if near is None:
            return None
        with suppress(TypeError, ValueError):
            points = np.array(near, dtype=float, ndmin=2)
            if points.shape[1:] == (self._dim,) and np.isfinite(points).all():
                return points.tolist()
        raise InputError(f"{what} needs a point of {self._dim} coordinates, or a list of such points.")


def _as_number(value: Any) -> Any:
    is_constant = isinstance(value, Expression) and not (value.variables or value.fields)
    return float(value()) if is_constant else value


def has_swirl(problem: Problem) -> bool:
    """Tell whether any vector of an axisymmetric flow has a third component."""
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
