"""From a case file's values and tables to the arguments of `define`."""

from dataclasses import dataclass, fields
from typing import Any

from pgradiv.cases.toml_values import Table, boolean, integer, list_of, named_entries, number, text
from pgradiv.problem.conditions import (
    LUMPED_KEYS,
    Condition,
    FlowRate,
    Outflow,
    Periodic,
    Slip,
    SolidFace,
    Velocity,
    Wall,
    Windkessel,
)
from pgradiv.problem.evaluation import Datum
from pgradiv.problem.expressions import Expression, Names
from pgradiv.problem.problem import Line, Report, Time
from pgradiv.problem.rheology import CarreauYasuda, Law, PowerLaw
from pgradiv.runtime.errors import InputError, find_name, suggest
from pgradiv.setup.matching import NO_CONDITION

# Each type of boundary, with its keys. The first key implies the type.
_TYPES: dict[str, tuple[type, tuple[str, ...]]] = {
    "wall": (Wall, ()),
    "velocity": (Velocity, ("velocity",)),
    "flow_rate": (FlowRate, ("flow_rate", "profile")),
    "outflow": (Outflow, ("pressure", "backflow", "level", "resistance", "windkessel", "share")),
    "slip": (Slip, ()),
    "symmetry": (Slip, ()),
    "axis": (Slip, ()),
    "periodic": (Periodic, ("with", "flow_rate")),
}
_LAWS: dict[str, Any] = {"power": PowerLaw, "carreau-yasuda": CarreauYasuda, "carreau": CarreauYasuda}
_COMMON_KEYS = ("type", "where", "near", "rest")
_CONDITION_KEYS = tuple(dict.fromkeys(key for _, keys in _TYPES.values() for key in keys))
BOUNDARY_KEYS = (*_COMMON_KEYS, *_CONDITION_KEYS)


@dataclass(frozen=True)
class Reader:
    parameters: Names
    dim: int = 0
    is_axisymmetric: bool = False
    has_time: bool = False
    has_solids: bool = False

    def number(self, value: Any) -> float:
        return number(value, self.parameters)

    def integer(self, value: Any) -> int:
        return integer(value, self.parameters)

    def of_fields(self, value: Any) -> Datum:
        """A datum that may depend on the solution."""
        return self.datum(value, has_fields=True)

    def datum(self, value: Any, has_fields: bool = False) -> Datum:
        return (
            Expression(value, self.dim, self.parameters, self.has_time, has_fields)
            if isinstance(value, str)
            else number(value)
        )

    def vector(self, value: Any) -> list[Datum]:
        components, dim = list_of(self.datum)(value), self.dim
        if len(components) == dim + 1 == 3 and components[2] == 0:
            components.pop()
        if len(components) != dim and not (self.is_axisymmetric and len(components) == 3):
            raise InputError(
                f"the mesh is {dim}D, so give a list of {dim} components, not {len(components)}."
            )
        return components

    def viscosity(self, value: Any) -> float | Law:
        if isinstance(value, str) and (law := Expression(value, 0, self.parameters, has_fields=True)).fields:
            return law
        if not isinstance(value, dict):
            return self.number(value)
        name = text(value.get(find_name("law", value), "")).lower()
        if name not in _LAWS:
            raise InputError(f"there is no law '{name}'. {suggest(name, _LAWS)}")
        keys = [part.name for part in fields(_LAWS[name])]
        table = Table(value, "", ("law", *keys))
        return _LAWS[name](
            **{key: table.required(key, self.number) for key in keys if key in table or key != "a"}
        )

    def conditions(self, content: Any) -> dict[str, Condition]:
        entries = named_entries(content, "boundary")
        tables = {name: Table(entry, f"boundary.{name}", BOUNDARY_KEYS) for name, entry in entries.items()}
        partners = {own.required("with", text): name for name, own in tables.items() if "with" in own}
        return {
            name: self._condition(table, f"boundary.{name}", partners.get(find_name(name, partners) or ""))
            for name, table in tables.items()
        }

    def report(self, content: Any) -> Report:
        table = Table(
            content, "report", ("forces", "fluxes", "probes", "lines", "separation", "torques", "origin")
        )
        lines, point, names = {}, list_of(self.number), list_of(text)
        for name, entry in named_entries(table.raw("lines"), "report.lines").items():
            line = Table(entry, f"report.lines.{name}", ("start", "end", "points"))
            start, end = (line.required(key, point) for key in ("start", "end"))
            lines[name] = Line(start, end, **line.given(points=self.integer))
        boundaries = table.given(forces=names, fluxes=names, separation=names, torques=names)
        return Report(lines=lines, **boundaries, **table.given(probes=list_of(point), origin=point))

    def time(self, content: Any) -> Time:
        table = Table(content, "time", [part.name for part in fields(Time)])
        keys = ("end", "step", "write_every", "tolerance", "period", "settled", "average_from")
        numbers = table.given(**dict.fromkeys(keys, self.number))
        initial = table.given(
            initial=lambda value: self.vector(value) if isinstance(value, list) else text(value).lower()
        )
        return Time(**numbers, **initial, **table.given(flow=lambda value: text(value).lower()))

    def _condition(self, table: Table, path: str, partner: str | None) -> Condition:
        """`partner` is the boundary that names this one as its periodic image."""
        implied = next((kind for kind, (_, keys) in _TYPES.items() if keys and keys[0] in table), None)
        implied = "periodic" if "with" in table else implied
        implied = implied or ("outflow" if any(key in table for key in LUMPED_KEYS) else None)
        kind = table.optional("type", lambda value: text(value).lower()) or implied
        place = table.given(where=self.test, near=self._points, rest=boolean)
        if partner and kind in (None, "periodic") and not any(key in table for key in _CONDITION_KEYS):
            return Periodic(partner, **place)
        if kind is None:
            if not self.has_solids or any(key in table for key in _CONDITION_KEYS):
                raise InputError(f"{path} has no condition. {NO_CONDITION}")
            return SolidFace(**place)
        if kind not in _TYPES:
            raise InputError(f"{path}.type: there is no type '{kind}'. {suggest(kind, _TYPES)}")
        if kind == "axis" and not self.is_axisymmetric:
            raise InputError(f"{path} is an axis, so add axisymmetric = true.")
        kind = "flow_rate" if kind == "velocity" and implied == "flow_rate" else kind
        make, keys = _TYPES[kind]
        for key in _CONDITION_KEYS:
            if key in table and key not in keys:
                raise InputError(f"{path}.{key} does not go with the type '{kind}'. Leave one of them out.")
        required: dict[str, Any] = {
            "velocity": self.vector,
            "flow_rate": Reader(self.parameters, 0, False, self.has_time).datum,
        }
        if make is Periodic:
            return Periodic(
                table.required("with", text), **place, **table.given(flow_rate=required["flow_rate"])
            )
        return make(
            *(table.required(key, required[key]) for key in keys if key in required),
            **table.given(
                pressure=self.datum,
                backflow=boolean,
                resistance=self.number,
                share=self.number,
                windkessel=self._windkessel,
                **dict.fromkeys(("profile", "level"), lambda value: text(value).lower()),
            ),
            **place,
        )

    def _windkessel(self, content: Any) -> Windkessel:
        keys = [part.name for part in fields(Windkessel)]
        if not isinstance(content, dict):
            raise InputError(f"give it as {{ {', '.join(f'{key} = …' for key in keys)} }}.")
        table = Table(content, "", keys)
        return Windkessel(*(table.required(key, self.number) for key in keys))

    def _points(self, value: Any) -> list[list[float]]:
        is_one = not (isinstance(value, list) and value and isinstance(value[0], list))
        return list_of(list_of(self.number))([value] if is_one else value)

    def test(self, value: Any) -> Expression:
        expression = Expression(text(value), self.dim, self.parameters)
        if not expression.is_condition:
            raise InputError(f"'{value}' is no comparison. Write one such as \"x > 2.199\".")
        return expression
