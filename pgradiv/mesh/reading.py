"""From a file's name to a mesh on all ranks."""

import hashlib
import os
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pgradiv.mesh import saved
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.distribution import load
from pgradiv.mesh.formats import explained, read_file
from pgradiv.mesh.formats.content import MeshFile
from pgradiv.meshing import CAD_MODELS, SCRIPTS, SURFACES
from pgradiv.meshing.geo_script import named_files
from pgradiv.meshing.request import Port, Request, Rim
from pgradiv.meshing.store import kept_or_made, start_making
from pgradiv.runtime.errors import InputError, errors_in
from pgradiv.runtime.memory import most_unknowns
from pgradiv.runtime.parallel import on_root
from pgradiv.runtime.petsc import Array, Comm
from pgradiv.runtime.timing import phase

# While a study varies a problem, this gives the mesh in place of `Source.read`. So a user's function of the
# parameters can read its geometry as always, and get the study's mesh with moved nodes.
STAND_IN: "ContextVar[Callable[[Source, Comm], Mesh] | None]" = ContextVar("stand_in", default=None)


@dataclass(frozen=True, eq=False)
class Source:
    """The case keys of the same names."""

    path: Path
    region: str | None = None
    facets: Path | None = None
    scale: float = 1.0
    # The rest is for a geometry: a Gmsh script, a surface or a CAD model.
    degree: int = 2
    mesh_size: float = 1.0
    cell_size: float | None = None
    layers: int | None = None
    extend: float | None = None
    solids: tuple[str, ...] = ()  # a CAD model's that are not fluid, which get larger cells
    fluid: str | None = None
    domain: list | None = None  # its lower and its upper corner
    seed: list | None = None  # points
    ports: list | None = None  # pairs of a point and a normal
    shape: tuple[tuple[str, float], ...] = ()  # values for a script's constants
    rims: tuple[Rim, ...] = ()  # the problem's tests, which get cell sides
    shifts: tuple[Array, ...] = ()  # of the problem's periodic pairs
    is_geometry: bool = False
    has_units: bool = False
    sizes: Array | None = None  # rows of a point and the cell size there, in the scaled units
    coarsening: float = 1.0  # For a comparison: the factor that `mesh_size` has had, and the layers get.
    kept: Path | None = None  # a mesh that was made of it before
    progress: Callable[[str], None] | None = None  # gets a line now and then while it is meshed
    meanwhile: Callable[[], Any] | None = None  # other work for that time, which may be called twice

    @property
    def settings(self) -> dict[str, Any]:
        """How it is meshed. Stored runs depend on these, so a key that is not given is left out."""
        given = {key: getattr(self, key) for key in ("mesh_size", "cell_size", "layers", "extend")}
        given |= {"fluid": self.fluid} if self.fluid != "inside" else {}
        given |= {key: getattr(self, key) and str(getattr(self, key)) for key in ("domain", "seed", "ports")}
        given["shape"] = " and ".join(f"{name} = {value!r}" for name, value in self.shape) or None
        return {key: value for key, value in given.items() if value is not None}

    def description(self) -> str:
        """Spell out all that its mesh depends on, but for the scale. Serial."""
        apart = ("scale", "rims", "progress", "meanwhile", "kept")
        keys = [repr(getattr(self, key.name)) for key in fields(self) if key.name not in apart]
        files = [path.stat() for path in (self.path, self.facets) if path and not self.is_geometry]
        content = self.signature() if self.is_geometry else [(s.st_size, s.st_mtime_ns) for s in files]
        return repr([keys, [str(rim.holds) for rim in self.rims], content])

    def signature(self, with_named_files: bool = True) -> bytes:
        """It ends the mesh that is made of a geometry, in a section that readers pass over."""
        is_script = with_named_files and self.path.suffix.lower() in SCRIPTS
        paths = [self.path, *(named_files(self.path) if is_script else ())]
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]
        facts = {"geometry": digest, "degree": self.degree, **self.settings}
        facts |= {"solids": " and ".join(self.solids)} if self.solids else {}
        return (
            f"$Comments\npgradiv: {', '.join(f'{k} {v}' for k, v in facts.items())}\n$EndComments\n".encode()
        )

    @property
    def outdated(self) -> str:
        return f"{self.path} has changed, but these results are on its earlier mesh, {self.kept}."

    def is_outdated(self) -> bool:
        """Whether the geometry, or how it is meshed, has changed since the kept mesh was made."""
        signatures = self.signature(), self.signature(with_named_files=False)  # Earlier releases wrote that.
        return self.kept is not None and not self.kept.read_bytes().endswith(signatures)

    def read(self, comm: Comm) -> Mesh:
        return (STAND_IN.get() or Source.read_afresh)(self, comm)

    def read_afresh(self, comm: Comm) -> Mesh:
        if saved.is_saved(self.path):
            return self._read_saved(comm)
        generated, room = [], most_unknowns(comm, 3, self.degree) if self.is_geometry else 0

        def content() -> MeshFile:
            if self.is_geometry:
                from pgradiv.mesh.formats import gmsh  # meshio is slow to import

                made = self._generate(room) if self.kept is None else None  # where progress may print
                if self.meanwhile is not None:
                    self.meanwhile()
                with explained():
                    generated.append(made or Path(self.kept or "").read_bytes())
                    file = gmsh.parse(generated[0])
                file.warnings += [self.outdated] * self.is_outdated()
            else:
                file = read_file(self.path, self.facets)
            return file if self.scale == 1 else replace(file, points=self.scale * file.points.astype(float))

        mesh = load(comm, content, str(self.kept or self.path), self.region, self.meanwhile)
        mesh.generated = generated[0] if generated else None
        mesh.traits = replace(mesh.traits, has_units=self.has_units)
        meshing = self.settings if self.is_geometry else {}
        mesh.made_with = {"scale": self.scale, "region": self.region, "meshing": meshing}
        mesh.made_with |= {"degree": self.degree} if self.is_geometry else {}
        if self.is_geometry:
            mesh.traits, mesh.source = replace(mesh.traits, nearest_on_geometry=self._nearest), self
        return mesh

    def _read_saved(self, comm: Comm) -> Mesh:
        self.require_as_saved(comm)
        mesh = saved.read(comm, self.path)
        mesh.traits = replace(mesh.traits, has_units=self.has_units or mesh.traits.has_units)
        return mesh

    def require_as_saved(self, comm: Comm) -> None:
        """The case may keep the keys that a saved mesh was made with, so that only its name need change."""
        with errors_in(f"the mesh {self.path}"):
            kept = on_root(comm, lambda: saved.header_of(self.path)["made_with"])
        made = {"mesh_size": 1.0, "scale": kept["scale"], "cells": kept["region"]} | kept["meshing"]
        given = self.settings | {"scale": self.scale, "cells": self.region}
        if self.degree > kept.get(
            "degree", self.degree
        ):  # Its cells are straight, which would lose the shape.
            made["degree"], given["degree"] = kept["degree"], self.degree

        def spelled(key: str, value: Any) -> str:
            return f"[shape] {value}" if key == "shape" else f"{key} = {value}"

        for key, value in given.items():
            if value not in (made.get(key), None) and (key, value) != ("mesh_size", 1):
                then = f"without {key}" if made.get(key) is None else f"with {spelled(key, made[key])}"
                raise InputError(
                    f"the mesh {self.path} was saved {then}, and cannot take {spelled(key, value)}. "
                    "Keep to that, or save the mesh again from its source."
                )

    def start_meshing(self, comm: Comm) -> None:
        """Begin the mesh that a later `read` will give, in the background."""
        from pgradiv.meshing.driver import generate

        request = self._request_within(most_unknowns(comm, 3, self.degree))
        if comm.rank == 0:
            start_making(request, partial(generate, request))

    def request(self, **more: Any) -> Request:
        cell_size, extend = self.cell_size and self.cell_size / self.scale, self.extend or 0.0
        return Request(
            str(self.path),
            self.degree,
            self.mesh_size,
            cell_size,
            self.layers,
            min(self.mesh_size / self.coarsening, 1.0) * self.coarsening,
            extend,
            self.scale,
            self.solids,
            fluid=self.fluid,
            domain=None if self.domain is None else np.divide(self.domain, self.scale),
            seeds=tuple(np.divide(self.seed or [], self.scale)),
            ports=tuple(Port(np.divide(p, self.scale), n / np.linalg.norm(n)) for p, n in self.ports or ()),
            shape=self.shape,
            rims=self.rims,
            shifts=tuple(shift / self.scale for shift in self.shifts),
            **more,
        )

    def _nearest(self, facets: Array) -> Array:
        from pgradiv.meshing.driver import project

        moves = project(self.request(facets=facets / self.scale)) - facets / self.scale
        moves[np.abs(moves) <= 1e-14 * np.abs(facets / self.scale)] = 0  # the rounding of a change of units
        return facets + self.scale * moves

    def _generate(self, room: float) -> bytes:
        from pgradiv.meshing.driver import generate

        if not os.access(self.path, os.R_OK):
            raise InputError("there is no permission to read it.")
        request = self._request_within(room)
        with phase("mesh"):
            return (
                kept_or_made(request, partial(generate, request, self.progress, self.meanwhile))
                + self.signature()
            )

    def _request_within(self, room: float) -> Request:
        return self.request(sizes=None if self.sizes is None else self.sizes / self.scale, most_unknowns=room)


def is_geometry(path: Path) -> bool:
    """Whether the file has yet to be meshed. Serial."""
    if (suffix := path.suffix.lower()) in SURFACES and path.is_file():
        from pgradiv.meshing.surface_files import is_plane_mesh

        return not is_plane_mesh(path)
    return suffix in SCRIPTS + CAD_MODELS and path.is_file()
