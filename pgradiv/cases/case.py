"""From a case file to its mesh and its problem."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pgradiv.cases.mesh_keys import as_in_a_file, find_file, read_source
from pgradiv.cases.overrides import (
    apply_overrides,
    path_of,
    plain_numbers,
    read_parameters,
    value_at,
    with_shape_as_parameters,
)
from pgradiv.cases.reader import Reader, Section
from pgradiv.cases.sections import read_flow, read_zones
from pgradiv.cases.toml_values import named_entries, parse_toml, read_text
from pgradiv.cases.unused import unused_names
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.reading import Source
from pgradiv.mesh.saved import is_saved
from pgradiv.meshing import CAD_MODELS, SCRIPTS
from pgradiv.meshing.geo_script import require_constants
from pgradiv.problem.expressions import field_names, table_key
from pgradiv.problem.formulas import Formulas
from pgradiv.problem.keys import MESH_KEYS
from pgradiv.problem.problem import Problem
from pgradiv.problem.tables import Table
from pgradiv.problem.units import BRACKETS, NUMBER_AND_UNIT, has_unit
from pgradiv.runtime.errors import InputError, errors_in, find_name, require_positive, suggest
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import Comm, as_mpi_comm
from pgradiv.setup.define import box, define
from pgradiv.setup.unit_walk import converted, in_tables
from pgradiv.setup.variants import at_reynolds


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
    scale: float | str = 1.0,
    degree: int = 2,
    mesh_size: float = 1.0,
    cell_size: float | str | None = None,
    layers: int | None = None,
    extend: float | None = None,
    solids: Sequence[str] = (),
    shape: Mapping[str, float] | None = None,
    fluid: str | None = None,
    domain: Mapping[str, Sequence[float]] | None = None,
    seed: Sequence[Any] | None = None,
    ports: Sequence[Mapping[str, Sequence[float]]] | None = None,
    verbose: bool = False,
    comm: Comm = None,
) -> Mesh:
    """The arguments are the case keys of the same names. `degree` to `ports` are for a geometry."""
    keys = {key: value for key, value in locals().items() if key in MESH_KEYS and key != "facets"}
    keys, conversion = converted(partial(in_tables, as_in_a_file(keys), names=[]), {}, None, False)
    table, comm = Section(Reader({}), keys), as_mpi_comm(comm)
    source = read_source(table, comm, Path(path), None if facets is None else Path(facets), degree)
    names = tuple(map(str, [solids] if isinstance(solids, str) else solids))
    constants = tuple((name, float(value)) for name, value in (shape or {}).items())
    if constants and source.path.suffix.lower() not in SCRIPTS:
        raise InputError("shape sets the constants of a .geo file. Leave it out.")
    on_root(comm, lambda: constants and require_constants(source.path, [*dict(constants)]))  # type: ignore[func-returns-value]
    return replace(
        source,
        shape=constants,
        solids=names,
        has_units=conversion is not None,
        progress=print_progress if verbose else None,
    ).read(comm)


def print_progress(line: str) -> None:
    with suppress(OSError):  # a closed pipe is no reason to stop
        print(f"Meshing: {line}", flush=True)


class Case:
    def __init__(
        self, path: Path, comm: Comm, overrides: Mapping[str, Any], degree: int | None = None
    ) -> None:
        self.path, self._comm, self._overrides, self._given_degree = path, comm, overrides, degree
        with errors_in(str(path)):
            self._text = on_root(comm, lambda: read_text(path))
            self.written = parse_toml(self._text)
            apply_overrides(self.written, overrides)
            self._content, self._shape = with_shape_as_parameters(self.written)
            content, conversion = self._in_si(None)
            self._plain, self._conversion = content, conversion
            table = Section(Reader({}), content)
            parameters = table.raw("parameters") if conversion is None else conversion.parameters
            tables = on_root(comm, lambda: self._read_tables(plain_numbers(parameters)))
            scalars = field_names(named_entries(table.raw("scalar"), "scalar"))
            self._names = read_parameters(parameters, 3, {**tables, **scalars})
            self._table = table = Section(Reader(self._names, 3, has_time=True), content)
            # Such a case can be checked, which tells what to write in the rest of it.
            self.has_only_mesh = "viscosity" not in table and "boundary" not in table
            if not self.has_only_mesh and "viscosity" not in table:
                raise InputError("viscosity is missing. Add it.")
            self.degree = table.get("degree", 2) if degree is None else degree
            if ("mesh" in table) == ("box" in table):
                raise InputError('give either mesh = "FILE" or a [box] table.')
            self.has_time = "time" in table
            self.source = self._source() if "mesh" in table else None
            if self._shape and (self.source is None or not self.source.shape):
                raise InputError("[shape] sets the constants of a .geo file. For others, use [parameters].")
            if self.source is not None and is_saved(self.source.path):
                self.source.require_as_saved(self._comm)

    def at(self, values: Mapping[str, Any], comm: Comm = None) -> "Case":
        """Return the same case with other values of some parameters or keys."""
        degree = None if "degree" in values else self._given_degree
        return Case(self.path, comm or self._comm, {**self._overrides, **values}, degree)

    def number(self, name: str) -> float:
        """Return the value of a parameter or a key, in SI. A temperature is in the scalars' unit."""
        if (given := value_at(self._content, name)) is None:
            known = [key for key in self._names if not key.endswith("()")]
            raise InputError(f"the case has no parameter or key '{name}'. {suggest(name, known)}")
        is_parameter = path_of(self._content, name)[0].lower() == "parameters"
        key = find_name(path_of(self._content, name)[-1], self._names) or ""
        degree = self._conversion.degree_of(key) if is_parameter and self._conversion else 1
        try:
            plain = self._names[key] if is_parameter else value_at(self._plain, name)
            return self._table.read.number(plain) / degree
        except InputError:
            raise InputError(
                f"{name} is {given!r}, and no single number. Put a parameter into it, and name that."
            ) from None

    def unit_of(self, name: str) -> str:
        """Return the unit that a parameter or a key is written in, if any."""
        text = value_at(self._content, name)
        match = NUMBER_AND_UNIT.match(text) if has_unit(text) else None
        return match[2].strip() if match else "".join(BRACKETS.findall(text)[-1:]) if has_unit(text) else ""

    def flow_arguments(self, dim: int) -> dict[str, Any]:
        """Read what `define` takes beside the mesh."""
        axisymmetric = self._table.get("axisymmetric", False)
        content, conversion = self._in_si(dim == 2 and not axisymmetric)
        table = Section(Reader(self._names, dim, axisymmetric, self.has_time), content)
        formulas = Formulas(named_entries(table.raw("quantities"), "quantities"))
        formulas.names, formulas.conversion = self._names, conversion
        return {**read_flow(table), "quantities": formulas, "axisymmetric": axisymmetric}

    @property
    def design(self) -> Section:
        return self._table.table("design")

    def mesh(self, **changes: Any) -> Mesh:
        """Make or read the mesh, with these `changes` to its source."""
        with errors_in(str(self.path)):
            return self._box() if self.source is None else replace(self.source, **changes).read(self._comm)

    @property
    def mesh_keys(self) -> dict[str, Any]:
        written = Section(Reader({}), self._content)
        keys = {key: written.raw(key) for key in (*MESH_KEYS, "degree") if key in written}
        return {key: value for key, value in keys.items() if key != "region" or not isinstance(value, dict)}

    def require_flow(self) -> None:
        if self.has_only_mesh:
            raise InputError(
                f"{self.path}: viscosity is missing. Add it. --check prints a case to start from."
            )

    def problem(self, mesh: Mesh, refine: int = 0, gamma: float | None = None) -> Problem:
        self.require_flow()
        with errors_in(str(self.path)):
            arguments = self.flow_arguments(mesh.dim)
            arguments |= {} if gamma is None else {"gamma": gamma}
            problem = define(mesh, degree=self.degree, refine=refine, name=self.path.stem, **arguments)
        problem = problem.with_origin(
            case_file=str(self.path),
            case_text=self._text,
            warnings=(*self._unused(), *problem.origin.warnings),
        )
        if self.source is None or not self.source.is_geometry:
            return problem.with_identity(**mesh.made_with.get("meshing", {}))

        def remesh(refine: int = 0, **changes: Any) -> Problem:
            return self.problem(self.mesh(**changes), refine, gamma)

        problem = problem.with_origin(geometry=self.source, remesh=remesh)
        # A resumed run takes the kept mesh, so the fingerprint would not show a changed mesh_size.
        return problem.with_identity(**self.source.settings)

    def _in_si(self, is_plane: bool | None) -> tuple[dict[str, Any], Any]:
        """Return the tables without units, and their conversion if they had any."""
        table = Section(Reader({}), self._content)
        parameters, formulas, scalars = (
            named_entries(table.raw(key), key) for key in ("parameters", "quantities", "scalar")
        )
        has_units = "display" in table or any(map(has_unit, formulas.values()))
        return converted(
            partial(in_tables, self._content, names=list(scalars)), parameters, is_plane, has_units
        )

    def _unused(self) -> Iterator[str]:
        is_script = self.source is not None and self.source.path.suffix.lower() in SCRIPTS
        for key in (key for key in unused_names(self._content) if key.partition(".")[2] not in self._shape):
            is_misled = is_script and key.startswith("parameters")
            yield (
                f"nothing uses {key}." + " To set a constant of the geometry, put it in [shape]." * is_misled
            )

    def _read_tables(self, constants: Mapping[str, str]) -> dict[str, Table]:
        """Read the measured data, as names for expressions. Only one rank calls this."""
        tables: dict[str, Table] = {}
        for name, section in Section(Reader(constants), self._content).tables("table").items():
            keys: dict[str, Any] = dict(section) | self._files(section, "file", prefix=f"table.{name}.")
            with errors_in(f"table.{name}"):
                tables[table_key(name, tables)] = Table(**keys)
        return tables

    def _files(self, section: Section, *keys: str, prefix: str = "") -> dict[str, Path]:
        files = {}
        for key, name in section.given(*keys).items():
            with errors_in(prefix + key):
                files[key] = find_file(self.path.parent, name)
        return files

    def _source(self) -> Source:
        files = on_root(self._comm, lambda: self._files(self._table, "mesh", "facets"))
        source = read_source(self._table, self._comm, files["mesh"], files.get("facets"), self.degree)
        is_script = source.path.suffix.lower() in SCRIPTS
        if self._shape and is_script:
            on_root(self._comm, lambda: require_constants(source.path, self._shape))
        if self._shape and (is_script or is_saved(source.path)):
            return replace(source, shape=tuple((name, self._constant(name, source)) for name in self._shape))
        if source.path.suffix.lower() not in CAD_MODELS and source.fluid in (None, "inside"):
            return source
        zones = read_zones(self._table).items()
        return replace(
            source, solids=tuple(name for name, zone in zones if zone.solid and zone.where is None)
        )

    def _constant(self, name: str, source: Source) -> float:
        """A length with a unit reaches the script in the file's own unit."""
        value, unit = self.number(f"parameters.{name}"), self._conversion and self._conversion.unit_of(name)
        if unit and unit != "m":
            raise InputError(f"shape.{name}: only a length may have a unit. Give what the geometry expects.")
        return float(f"{value / source.scale:.14g}") if unit else value

    def _box(self) -> Mesh:
        if "scale" in self._table and Section(Reader({}), self._content).raw("box") != self._table.raw("box"):
            raise InputError("the box's corners have units, so leave out the scale.")
        for key in (key for key in self.mesh_keys if key not in ("scale", "degree")):
            raise InputError(f"a box has no {key}. Leave that key out.")
        sizes, scale = self._table.table("box"), self._table.get("scale", 1.0)
        require_positive("scale", scale)
        lower, upper = ([scale * x for x in sizes[key]] for key in ("lower", "upper"))
        return box(lower, upper, sizes["cells"], comm=self._comm)
