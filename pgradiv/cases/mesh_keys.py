"""The keys that say which mesh a case has, or how its shape is meshed."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pgradiv.cases.reader import Section
from pgradiv.cases.toml_values import list_of
from pgradiv.mesh.reading import Source, is_geometry
from pgradiv.mesh.saved import header_of, is_saved
from pgradiv.meshing import CAD_MODELS, SURFACES
from pgradiv.meshing.cad_units import metres_of
from pgradiv.meshing.request import FLUIDS
from pgradiv.problem.catalogue import require_discretization
from pgradiv.runtime.errors import InputError, errors_in, find_name, require_positive, suggest
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import Comm

_MAX_LAYERS, _MAX_EXTENSION = 12, 100
_SUITS = {"domain": "around", "seed": "passages", "ports": "passages"}


def read_source(case: Section, comm: Comm, path: Path, facets: Path | None, degree: int) -> Source:
    keys = case.given("mesh_size", "cell_size", "layers", "extend", "fluid", "seed")
    keys["region"] = case.get(
        "cells" if "cells" in case or isinstance(case.raw("region"), dict) else "region"
    )
    is_own = str(case.raw("scale")).strip().lower() == "file" and "file" not in case.read.parameters
    if is_saved(path) and (is_own or "scale" not in case):
        with errors_in(f"the mesh {path}"):
            keys["scale"] = on_root(comm, lambda: header_of(path)["made_with"]["scale"])
    else:
        keys["scale"] = on_root(comm, lambda: metres_of(path)) if is_own else case.get("scale", 1.0)
    if keys["scale"] is None:
        raise InputError(f'scale: {path.name} declares no unit. Give it, as in scale = "mm".')
    source = Source(path, facets=facets, degree=degree, **keys, **_box_and_ports(case))
    source = replace(source, is_geometry=on_root(comm, lambda: is_geometry(path)))
    require_positive("scale", source.scale)
    require_positive("mesh_size", source.mesh_size)
    require_discretization(degree, None)
    if source.fluid not in (None, *FLUIDS):
        raise InputError(f"fluid: there is no fluid '{source.fluid}'. {suggest(source.fluid or '', FLUIDS)}")
    for key in (key for key, fluid in _SUITS.items() if key in case and source.fluid != fluid):
        raise InputError(f'{key} is for fluid = "{_SUITS[key]}". Add that, or leave it out.')
    if source.seed and source.ports:
        raise InputError("ports already say which passage is meant. Leave out seed.")
    for key in _SUITS:
        if any(
            len(p) != 3 for part in getattr(source, key) or () for p in (part if key == "ports" else [part])
        ):
            raise InputError(f"{key}: give a point as a list of 3 numbers.")
    if source.domain and not np.less(*source.domain).all():
        raise InputError("domain: each coordinate of upper must be above that of lower.")
    if is_saved(path):  # Reading it compares these keys with those that it was made with.
        return source
    if source.mesh_size != 1 and not source.is_geometry:
        raise InputError(
            "mesh_size is for a Gmsh geometry, a surface or a CAD model. To refine a mesh, use --refine."
        )
    if source.facets is not None and source.is_geometry:
        raise InputError("facets is for a mesh file. A geometry has its own groups.")
    suffix = path.suffix.lower() if source.is_geometry else ""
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


def _box_and_ports(case: Section) -> dict[str, Any]:
    keys: dict[str, Any] = {"domain": [*case.table("domain").values()]} if "domain" in case else {}
    if "ports" in case:
        keys["ports"] = list_of(lambda port: [*Section(case.read, port, "ports").values()])(case.raw("ports"))
        if len(keys["ports"]) < 2 or not all(any(normal) for _, normal in keys["ports"]):
            raise InputError("ports: give two or more, each with a normal that is not 0.")
    return keys


def as_in_a_file(value: Any) -> Any:
    """Turn Python's tuples and arrays into the lists that a case file has."""
    if isinstance(value, Mapping):
        return {key: as_in_a_file(part) for key, part in value.items() if part is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [*map(as_in_a_file, value)] if isinstance(value, list | tuple) else value


def find_file(folder: Path, name: str) -> Path:
    """Find a file also by a name from Windows, in another letter case or with backslashes."""
    path = folder
    for part in Path(os.path.expanduser(name.replace("\\", "/"))).parts:
        if not os.path.exists(path / part) and os.path.isdir(path):
            part = find_name(part, os.listdir(path)) or part
        path /= part
    if not os.path.exists(path):
        raise InputError(f"there is no file {path}. Its name counts from the case file's folder.")
    return path
