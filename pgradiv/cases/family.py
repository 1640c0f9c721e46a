"""A case file as a function of its parameters and keys."""

import json
import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from numbers import Real
from pathlib import Path
from typing import Any

from pgradiv.cases.case import Case
from pgradiv.cases.mesh_keys import as_in_a_file, find_file
from pgradiv.cases.overrides import value_at
from pgradiv.cases.toml_values import named_entries
from pgradiv.mesh.reading import Source
from pgradiv.problem.conditions import Condition
from pgradiv.problem.design import Design
from pgradiv.problem.problem import Problem
from pgradiv.problem.units import NUMBER_AND_UNIT, has_unit
from pgradiv.runtime.errors import InputError, errors_in, require_positive, toml_key
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import Comm
from pgradiv.setup.family import Family, Values
from pgradiv.setup.variants import at_reynolds

_OPTIONS = (
    "Re",
    "refine",
    "gamma",
)  # which the command gives beside the case, unless it has such a parameter
_UNLIKELY = 200  # the factor between two values of one parameter, from which a unit seems to be missing


class CaseFamily(Family):
    """Its values are what `--set` takes. A number is in SI."""

    def __init__(
        self, case: Case, comm: Comm, options: Values, progress: Callable[[str], None] | None = None
    ) -> None:
        super().__init__(Problem, {})
        self.case, self._comm, self._progress = case, comm, progress
        self._options = {key: value for key, value in options.items() if value is not None}
        self._own = [key for key in _OPTIONS if value_at(case.written, f"parameters.{key}") is None]
        self._scales: dict[str, tuple[float, float]] = {}

    def number(self, name: str) -> float:
        if name == "Re" and name in self._own and self.current is not None:
            return self.current.reynolds
        return self._case_at(self.values).number(name)

    def checked(self, values: Values) -> dict[str, Any]:
        case, listed = self._case_at(values), dict(values)
        case.require_flow()
        for name, value in values.items():
            if name in self._own:
                if not isinstance(value, Real) or (name == "refine" and value not in range(21)):
                    raise InputError(f"{name} needs a {'whole ' * (name == 'refine')}number, not {value!r}.")
                require_positive(name, float(value) + (name != "Re"))
            else:
                self._require_unit(name, value)
                with suppress(InputError):
                    listed[name] = value if isinstance(value, Real) else case.number(name)
        with errors_in(str(case.path)):
            try:
                arguments = case.flow_arguments(3)
            except InputError as error:  # Only the mesh will tell which dimension is right.
                try:
                    arguments = case.flow_arguments(2)
                except InputError as other:
                    raise (other if "the mesh is 3D" in str(error) or "m³" in str(error) else error) from None
            for key in ("viscosity", "density"):
                if isinstance(arguments.get(key), float):
                    require_positive(key, arguments[key])
        return listed

    def conditions(self, values: Values) -> Mapping[str, Condition]:
        assert self.current is not None
        return self._case_at({**self.values, **values}).flow_arguments(self.current.mesh.dim)["boundaries"]

    def description(self) -> str:
        return repr([self.case.written, self._options, self.case.degree])

    def on(self, comm: Comm) -> "CaseFamily":
        return CaseFamily(self.case.at({}, comm), comm, self._options, self._progress)

    def source_at(self, values: Values) -> Source | None:
        return self._case_at(values).source

    def as_written(self, name: str, value: Any) -> Any:
        """Spell a number in the unit that the case has for it, so that its dimension stays known.

        A temperature in another unit is converted too, or it would change the unit of the results.
        """
        given = NUMBER_AND_UNIT.match(value) if has_unit(value) else None
        if given and (unit := self.case.unit_of(name)):
            from pgradiv.problem.unit_algebra import as_temperature_in  # Pint is slow to load

            if (degrees := as_temperature_in(float(given[1].replace("−", "-")), given[2], unit)) is not None:
                return f"{degrees:.12g} [{unit}]"
        if not isinstance(value, Real) or not (unit := self.case.unit_of(name)):
            return as_in_a_file(value)
        if name not in self._scales:
            one, two = (self.case.at({name: f"{x} [{unit}]"}).number(name) for x in (1, 2))
            self._scales[name] = 2 * one - two, two - one
        zero, size = self._scales[name]
        return f"{(float(value) - zero * (abs(zero) > 1e-9 * size)) / size:.14g} [{unit}]"

    def shown(self, name: str, value: float) -> str:
        number, _, unit = str(self.as_written(name, value)).partition(" ")
        return f"{float(number):.6g} {unit.strip('[]')}".strip()

    def design(self) -> Design:
        """Read [design]. A bound may have a unit, as its parameter may."""
        table = self.case.design
        with errors_in(str(self.case.path)):
            vary, keys = {}, table.given("minimize", "maximize", "require", "tolerance")
            for name, bounds in named_entries(table.raw("vary"), "design.vary").items():
                with errors_in(f"design.vary.{name}"):
                    self.case.number(name)
                    vary[name] = [
                        self._bound(name, bound) for bound in (bounds if isinstance(bounds, list) else ())
                    ]
            return Design(vary, **keys)

    def _bound(self, name: str, bound: Any) -> float:
        if has_unit(bound):
            return self._case_at({name: bound}).number(name)
        return self.case.design.read.number(bound)

    def text_at(self, values: Values, folder: Path) -> str:
        """Write the case with these values, for a file in another folder."""
        case = self._case_at(values)
        content = deepcopy(case.written)
        tables = [table for key, own in content.items() if key.lower() == "table" for table in own.values()]

        def repoint() -> dict[str, Any]:
            for table in (content, *tables):
                for key in (key for key in table if key.lower() in ("mesh", "facets", "file")):
                    path = find_file(case.path.parent, table[key])
                    table[key] = os.path.relpath(path.resolve(), folder.resolve())
            return content

        return _as_toml(on_root(self._comm, repoint), [])

    def _case_at(self, values: Values) -> Case:
        keys = {name: self.as_written(name, value) for name, value in values.items() if name not in self._own}
        return self.case.at(keys) if keys else self.case

    def _make(self, values: Values, kept: Path | None) -> Problem:
        case = self._case_at(values)
        options = self._options | {key: value for key, value in values.items() if key in self._own}
        case.require_flow()
        mesh = case.mesh(kept=kept, progress=self._progress)
        problem = case.problem(mesh, int(options.get("refine", 0)), options.get("gamma"))
        return at_reynolds(problem, options["Re"]) if "Re" in options else problem

    def _geometry_at(self, values: Values) -> Source | None:
        """The case tells without making a problem."""
        ours, theirs = self.source_at(values), self.source_at(self.values)
        keys = ("shape", "domain", "seed", "ports")
        return ours if ours and any(getattr(ours, k) != getattr(theirs, k) for k in keys) else None

    def _require_unit(self, name: str, value: Any) -> None:
        """Plain numbers are in SI, which is easily forgotten beside a value in ml/s."""
        if isinstance(value, Real) and value and (unit := self.case.unit_of(name)):
            usual, meant = self.case.number(name), self.case.at({name: f"{value} [{unit}]"}).number(name)
            is_far = abs(math.log(abs(float(value) / (usual or float(value))))) > math.log(_UNLIKELY)
            if is_far and not math.isclose(meant, float(value)):
                raise InputError(
                    f"{name} = {value} would be in SI, where the case has {usual:.4g}. Give its unit, as in "
                    f"'{value} {unit}'."
                )


def _as_toml(content: Mapping[str, Any], path: list[str]) -> str:
    def value_of(value: Any) -> str:
        if isinstance(value, dict):
            return f"{{ {', '.join(f'{toml_key(key)} = {value_of(own)}' for key, own in value.items())} }}"
        if isinstance(value, list):
            return f"[{', '.join(map(value_of, value))}]"
        return json.dumps(value, ensure_ascii=False)

    tables = {key: own for key, own in content.items() if isinstance(own, dict) and len(path) < 2}
    lines = "".join(
        f"{toml_key(key)} = {value_of(own)}\n" for key, own in content.items() if key not in tables
    )
    title = f"\n[{'.'.join(map(toml_key, path))}]\n" if path and (lines or not tables) else ""
    return title + lines + "".join(_as_toml(own, [*path, key]) for key, own in tables.items())
