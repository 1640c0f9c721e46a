"""From a case file to its mesh and its problem."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pgradiv.cases.fluid_keys import FLUID_KEYS, read_fluid_keys
from pgradiv.cases.overrides import apply_overrides, plain_numbers, read_parameters
from pgradiv.cases.reader import Reader
from pgradiv.cases.scalar_sections import read_scalars, read_zones
from pgradiv.cases.tables import read_tables
from pgradiv.cases.toml_values import Table, boolean, list_of, named_entries, read_toml, text
from pgradiv.cases.unused import unused_names
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.reading import Source, is_geometry
from pgradiv.meshing import CAD_MODELS, SCRIPTS, SURFACES
from pgradiv.problem.catalogue import require_discretization
from pgradiv.problem.expressions import field_names
from pgradiv.problem.problem import Problem
from pgradiv.runtime.errors import InputError, errors_in, find_name, require_positive
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import Comm, as_mpi_comm
from pgradiv.setup.define import box, define
from pgradiv.setup.variants import at_reynolds

_MESH_KEYS = ("mesh", "region", "facets", "scale", "mesh_size", "cell_size", "layers", "extend", *FLUID_KEYS)
_NUMBERS = ("density", "gamma", "speed", "length")
_KEYS = (
    *_MESH_KEYS,
    "box",
    "degree",
    "viscosity",
    *_NUMBERS,
    "force",
    "drag",
    "inertial_drag",
    "stabilization",
    "axisymmetric",
)
_MAX_LAYERS, _MAX_EXTENSION = 12, 100
_TABLES = ("parameters", "table", "boundary", "scalar", "zone", "time", "report")


def load_case(
    path: str | os.PathLike,
    *,
    Re: float | None = None,
    degree: int | None = None,
    refine: int = 0,
    gamma: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    verbose: bool = False,
    comm: Comm = None,
) -> Problem:
    """`degree` and `gamma` replace the file's, and `overrides` any of its keys, as `--set` does."""
    case = Case(Path(path), as_mpi_comm(comm), overrides or {}, degree)
    case.require_flow()
    problem = case.problem(case.mesh(progress=print_progress if verbose else None), refine, gamma)
    return problem if Re is None else at_reynolds(problem, Re)


def read_mesh(
    path: str | os.PathLike,
    *,
    region: str | int | None = None,
    facets: str | os.PathLike | None = None,
    scale: float = 1.0,
    degree: int = 2,
    mesh_size: float = 1.0,
    cell_size: float | None = None,
    layers: int | None = None,
    extend: float | None = None,
    solids: Sequence[str] = (),
    fluid: str | None = None,
    domain: Mapping[str, Sequence[float]] | None = None,
    seed: Sequence[Any] | None = None,
    ports: Sequence[Mapping[str, Sequence[float]]] | None = None,
    verbose: bool = False,
    comm: Comm = None,
) -> Mesh:
    """With the case keys of the same names. Those from `degree` to `ports` are for a geometry."""
    files = Path(path), None if region is None else str(region), None if facets is None else Path(facets)
    source = Source(
        *files,
        scale,
        degree,
        mesh_size,
        cell_size,
        layers,
        extend,
        tuple(map(str, [solids] if isinstance(solids, str) else solids)),
        **read_fluid_keys(dict(zip(FLUID_KEYS, (fluid, domain, seed, ports)))),
    )
    return _checked(
        replace(source, progress=print_progress if verbose else None), comm := as_mpi_comm(comm)
    ).read(comm)


def print_progress(line: str) -> None:
    with suppress(OSError):  # a closed pipe is no reason to stop
        print(f"Meshing: {line}", flush=True)


class Case:
    def __init__(
        self, path: Path, comm: Comm, overrides: Mapping[str, Any], degree: int | None = None
    ) -> None:
        self.path, self._comm = path, comm
        with errors_in(str(path)):
            content = on_root(comm, lambda: read_toml(path))
            apply_overrides(content, overrides)
            self._table = table = Table(content, "", (*_KEYS, *_TABLES))
            constants, find_file = (
                plain_numbers(table.raw("parameters")),
                partial(_find_file, path.parent, ""),
            )
            tables = on_root(comm, lambda: read_tables(table.raw("table"), constants, find_file))
            scalars = field_names(named_entries(table.raw("scalar"), "scalar"))
            self._parameters = read_parameters(table.raw("parameters"), 3, {**tables, **scalars})
            self._numbers = Reader(self._parameters)
            # Such a case can be checked, which tells what to write in the rest of it.
            self.has_only_mesh = "viscosity" not in table and "boundary" not in table
            if not self.has_only_mesh:
                table.required("viscosity", lambda value: value)
            in_file = table.optional("degree", self._numbers.integer)
            self.degree = next(value for value in (degree, in_file, 2) if value is not None)
            if ("mesh" in table) == ("box" in table):
                raise InputError('give either mesh = "FILE" or a [box] table.')
            self.has_time = "time" in table
            self.source = self._source() if "mesh" in table else None
            self._content = content

    def mesh(self, **changes: Any) -> Mesh:
        """`changes` are to its source."""
        with errors_in(str(self.path)):
            return self._box() if self.source is None else replace(self.source, **changes).read(self._comm)

    @property
    def mesh_keys(self) -> dict[str, Any]:
        return {key: self._table.raw(key) for key in (*_MESH_KEYS, "degree") if key in self._table}

    def require_flow(self) -> None:
        if self.has_only_mesh:
            raise InputError(
                f"{self.path}: viscosity is missing. Add it. --check prints a case to start from."
            )

    def problem(self, mesh: Mesh, refine: int = 0, gamma: float | None = None) -> Problem:
        table = self._table
        self.require_flow()
        with errors_in(str(self.path)):
            axisymmetric = bool(table.optional("axisymmetric", boolean))
            read = Reader(self._parameters, mesh.dim, axisymmetric, "time" in table)
            zones = read_zones(read, table.raw("zone"))
            read = replace(read, has_solids=any(zone.solid for zone in zones.values()))
            arguments = table.given(
                force=read.vector,
                drag=read.datum,
                inertial_drag=read.datum,
                stabilization=lambda value: text(value).lower(),
                viscosity=read.viscosity,
                **dict.fromkeys(_NUMBERS, read.number),
            )
            if gamma is not None:
                arguments["gamma"] = gamma
            scalars, boundaries = read_scalars(read, table.raw("scalar"), table.raw("boundary"))
            problem = define(
                mesh,
                boundaries=read.conditions(boundaries),
                scalars=scalars,
                zones=zones,
                degree=self.degree,
                refine=refine,
                report=read.report(table.raw("report")),
                name=self.path.stem,
                axisymmetric=axisymmetric,
                time=read.time(table.raw("time")) if "time" in table else None,
                **arguments,
            )
        problem = problem.with_origin(
            case_file=str(self.path), warnings=(*self._unused(), *problem.origin.warnings)
        )
        if self.source is None or not self.source.is_geometry:
            return problem

        def remesh(refine: int = 0, **changes: Any) -> Problem:
            return self.problem(self.mesh(**changes), refine, gamma)

        problem = problem.with_origin(geometry=self.source, remesh=remesh)
        # A resumed run takes the kept mesh, so the fingerprint would not show a changed mesh_size.
        return problem.with_identity(**self.source.settings)

    def _unused(self) -> Iterator[str]:
        is_script = self.source is not None and self.source.path.suffix.lower() in SCRIPTS
        for key in unused_names(self._content):
            is_misled = is_script and key.startswith("parameters")
            yield f"nothing uses {key}." + " A parameter does not reach the geometry's file." * is_misled

    def _source(self) -> Source:
        table = self._table
        names = table.given(mesh=text, facets=text)
        files = on_root(
            self._comm, lambda: {key: _find_file(self.path.parent, key, n) for key, n in names.items()}
        )
        lengths = dict.fromkeys(("scale", "mesh_size", "cell_size", "extend"), self._numbers.number)
        sizes = table.given(layers=self._numbers.integer, **lengths)
        region = table.optional("region", text)
        zones = read_zones(Reader(self._parameters, 3, has_time=True), table.raw("zone"))
        sizes |= read_fluid_keys(
            {key: table.raw(key) for key in FLUID_KEYS if key in table}, self._numbers.number
        )
        if files["mesh"].suffix.lower() in CAD_MODELS or sizes.get("fluid", "inside") != "inside":
            sizes["solids"] = tuple(name for name, zone in zones.items() if zone.solid and zone.where is None)
        return _checked(
            Source(files["mesh"], region, files.get("facets"), degree=self.degree, **sizes), self._comm
        )

    def _box(self) -> Mesh:
        table, read = self._table, self._numbers
        for key in (key for key in _MESH_KEYS if key != "scale"):
            if key in table:
                raise InputError(f"a box has no {key}. Leave that key out.")
        sizes = Table(table.raw("box"), "box", ("lower", "upper", "cells"))
        scale = table.optional("scale", read.number)
        require_positive("scale", scale := 1.0 if scale is None else scale)
        lower, upper = (
            [scale * x for x in sizes.required(key, list_of(read.number))] for key in ("lower", "upper")
        )
        return box(lower, upper, sizes.required("cells", list_of(read.integer)), comm=self._comm)


def _checked(source: Source, comm: Comm) -> Source:
    source = replace(source, is_geometry=on_root(comm, lambda: is_geometry(source.path)))
    require_positive("scale", source.scale)
    require_positive("mesh_size", source.mesh_size)
    require_discretization(source.degree, None)
    if source.mesh_size != 1 and not source.is_geometry:
        raise InputError(
            "mesh_size is for a Gmsh geometry, a surface or a CAD model. To refine a mesh, use --refine."
        )
    if source.facets is not None and source.is_geometry:
        raise InputError("facets is for a mesh file. A geometry has its own groups.")
    suffix = source.path.suffix.lower() if source.is_geometry else ""
    for key in ("cell_size", "layers", "fluid"):
        if key in source.settings and suffix not in SURFACES + CAD_MODELS:
            raise InputError(f"{key} is for a surface or a CAD model. Leave it out.")
    if source.extend and suffix not in SURFACES:
        raise InputError("extend is for a surface with open ends. Leave it out.")
    if source.cell_size is not None:
        require_positive("cell_size", source.cell_size)
    if source.layers not in (None, *range(_MAX_LAYERS + 1)):
        raise InputError(f"layers must be a whole number from 0 to {_MAX_LAYERS}, not {source.layers}.")
    if not 0 <= (source.extend or 0) <= _MAX_EXTENSION:
        raise InputError(f"extend must be from 0 to {_MAX_EXTENSION} diameters, not {source.extend}.")
    return source


def _find_file(folder: Path, key: str, name: str) -> Path:
    """Also by a name from Windows, in another letter case or with backslashes."""
    path = folder
    for part in Path(os.path.expanduser(name.replace("\\", "/"))).parts:
        if not os.path.exists(path / part) and os.path.isdir(path):
            part = find_name(part, os.listdir(path)) or part
        path /= part
    if not os.path.exists(path):
        raise InputError(
            f"{key}{': ' * bool(key)}there is no file {path}. Its name counts from the case file's folder."
        )
    return path
