"""Case files. docs/cases.md has the format."""

import os
from pathlib import Path
from typing import Any

from pgradiv.errors import InputError, errors_in, find_name, suggest
from pgradiv.mesh.base import Mesh
from pgradiv.parallel import on_root
from pgradiv.problems.custom import box, define
from pgradiv.problems.expressions import Expression
from pgradiv.problems.problem import Condition, Line, Outflow, Problem, Report, Scalar, Slip, Velocity, Wall
from pgradiv.problems.table import Table, integer, list_of, named_entries, number, read_toml, text
from pgradiv.runtime import Comm, as_mpi_comm

_KEYS = [
    "mesh",
    "box",
    "region",
    "degree",
    "viscosity",
    "density",
    "force",
    "gamma",
    "speed",
    "length",
    "stabilization",
    "boundary",
    "report",
]
_TYPES = {"wall": Wall, "velocity": Velocity, "outflow": Outflow, "slip": Slip, "symmetry": Slip}


def load_case(
    path: str | os.PathLike,
    *,
    degree: int | None = None,
    refine: int = 0,
    gamma: float | None = None,
    comm: Comm = None,
) -> Problem:
    """`degree` and `gamma` replace the file's."""
    return Case(Path(path), as_mpi_comm(comm)).problem(degree, refine, gamma)


def read_mesh(path: str | os.PathLike, *, region: str | int | None = None, comm: Comm = None) -> Mesh:
    """`region` is the name or number of the group of cells that holds the fluid."""
    from pgradiv.mesh.distribution import load  # meshio is slow to import

    return load(as_mpi_comm(comm), Path(path), None if region is None else str(region))


class Case:
    def __init__(self, path: Path, comm: Comm) -> None:
        self.path = path
        with errors_in(str(path)):
            self._table = Table(on_root(comm, lambda: read_toml(path)), "", _KEYS)
            self._table.required("viscosity", number)
            self.mesh = self._mesh(comm)

    def problem(self, degree: int | None = None, refine: int = 0, gamma: float | None = None) -> Problem:
        table = self._table
        with errors_in(str(self.path)):
            arguments = table.given(
                degree=integer,
                force=self._vector,
                stabilization=lambda value: text(value).lower(),
                **dict.fromkeys(("viscosity", "density", "gamma", "speed", "length"), number),
            )
            arguments |= {
                key: value for key, value in (("degree", degree), ("gamma", gamma)) if value is not None
            }
            entries = named_entries(table.raw("boundary"), "boundary")
            boundaries = {name: self._condition(entry, f"boundary.{name}") for name, entry in entries.items()}
            report = _report(table.raw("report"))
            return define(
                self.mesh,
                boundaries=boundaries,
                refine=refine,
                report=report,
                name=self.path.stem,
                **arguments,
            )

    def _mesh(self, comm: Comm) -> Mesh:
        table = self._table
        if ("mesh" in table) == ("box" in table):
            raise InputError('give either mesh = "FILE" or a [box] table.')
        if "mesh" in table:
            name = table.required("mesh", text)
            file = on_root(comm, lambda: _find_file(self.path.parent, name))
            return read_mesh(file, region=table.optional("region", text), comm=comm)
        if "region" in table:
            raise InputError("a box has no region. Leave that key out.")
        sizes = Table(table.raw("box"), "box", ("lower", "upper", "cells"))
        lower, upper = (sizes.required(key, list_of(number)) for key in ("lower", "upper"))
        return box(lower, upper, sizes.required("cells", list_of(integer)), comm=comm)

    def _condition(self, entry: Any, path: str) -> Condition:
        table = Table(entry, path, ("type", "velocity", "pressure", "where"))
        implied = "velocity" if "velocity" in table else "outflow" if "pressure" in table else None
        kind = table.optional("type", lambda value: text(value).lower()) or implied
        if kind is None:
            raise InputError(
                f'{path} has no condition. Give it a velocity, or type = "wall", "outflow" or "slip".'
            )
        if kind not in _TYPES:
            raise InputError(f"{path}.type: there is no type '{kind}'. {suggest(kind, _TYPES)}")
        for key, owner in (("velocity", "velocity"), ("pressure", "outflow")):
            if key in table and kind != owner:
                raise InputError(f"{path}.{key} does not go with the type '{kind}'. Leave one of them out.")
        values = [table.required("velocity", self._vector)] if kind == "velocity" else []
        return _TYPES[kind](*values, **table.given(pressure=self._scalar, where=self._test))

    def _scalar(self, value: Any) -> Scalar:
        return Expression(value, self.mesh.dim) if isinstance(value, str) else number(value)

    def _vector(self, value: Any) -> list[Scalar]:
        components, dim = list_of(self._scalar)(value), self.mesh.dim
        if len(components) == dim + 1 == 3 and components[2] == 0:
            components.pop()
        if len(components) != dim:
            raise InputError(
                f"the mesh is {dim}D, so give a list of {dim} components, not {len(components)}."
            )
        return components

    def _test(self, value: Any) -> Expression:
        expression = Expression(text(value), self.mesh.dim)
        if not expression.is_condition:
            raise InputError(f"'{value}' is no comparison. Write one such as \"x > 2.199\".")
        return expression


def _report(entry: Any) -> Report:
    table = Table(entry, "report", ("forces", "fluxes", "probes", "lines", "separation"))
    lines = {}
    for name, content in named_entries(table.raw("lines"), "report.lines").items():
        line = Table(content, f"report.lines.{name}", ("start", "end", "points"))
        start, end = (line.required(key, list_of(number)) for key in ("start", "end"))
        lines[name] = Line(start, end, **line.given(points=integer))
    names = list_of(text)
    return Report(
        lines=lines,
        **table.given(forces=names, fluxes=names, separation=names, probes=list_of(list_of(number))),
    )


def _find_file(folder: Path, name: str) -> Path:
    """Also by a name from Windows, in another letter case or with backslashes."""
    path = folder
    for part in Path(os.path.expanduser(name.replace("\\", "/"))).parts:
        if not os.path.exists(path / part) and os.path.isdir(path):
            part = find_name(part, os.listdir(path)) or part
        path /= part
    if not os.path.isfile(path):
        raise InputError(f"mesh: there is no file {path}. Its name counts from the case file's folder.")
    return path
