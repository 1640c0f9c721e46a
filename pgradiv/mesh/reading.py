"""From a file's name to a mesh on all ranks."""

import hashlib
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pgradiv.mesh.base import Mesh
from pgradiv.mesh.distribution import load
from pgradiv.mesh.formats import explained, read_file
from pgradiv.mesh.formats.content import MeshFile
from pgradiv.runtime import Array, Comm


@dataclass(frozen=True, eq=False)
class Source:
    """The case keys of the same names."""

    path: Path
    region: str | None = None
    facets: Path | None = None
    scale: float = 1.0
    # The rest is for a Gmsh geometry.
    degree: int = 2
    mesh_size: float = 1.0
    sizes: Array | None = None  # rows of a point and the cell size there, in the scaled units
    kept: Path | None = None  # a mesh that was made of it before

    @property
    def is_geometry(self) -> bool:
        return self.path.suffix.lower() == ".geo"

    def signature(self) -> bytes:
        """It ends the mesh that is made of a geometry, in a section that readers pass over."""
        digest = hashlib.sha256(self.path.read_bytes()).hexdigest()[:16]
        facts = f"geometry {digest}, degree {self.degree}, mesh_size {self.mesh_size}"
        return f"$Comments\npgradiv: {facts}\n$EndComments\n".encode()

    def is_outdated(self) -> bool:
        """Whether the geometry, or how it is meshed, has changed since the kept mesh was made."""
        return self.kept is not None and not self.kept.read_bytes().endswith(self.signature())

    def read(self, comm: Comm) -> Mesh:
        generated = []

        def content() -> MeshFile:
            if self.is_geometry and os.path.isfile(self.path):
                from pgradiv.mesh.formats import gmsh  # meshio is slow to import

                with explained():
                    generated.append(self._generate() if self.kept is None else self.kept.read_bytes())
                    file = gmsh.parse(generated[0])
            else:
                file = read_file(self.path, self.facets)
            return file if self.scale == 1 else replace(file, points=self.scale * file.points.astype(float))

        mesh = load(comm, content, str(self.kept or self.path), self.region)
        mesh.generated = generated[0] if generated else None
        if self.is_geometry:
            mesh.traits = replace(mesh.traits, nearest_on_geometry=self._nearest)
        return mesh

    def _nearest(self, facets: Array) -> Array:
        from pgradiv.mesh.formats.mesher import project

        moves = project(self.path, facets / self.scale) - facets / self.scale
        moves[np.abs(moves) <= 1e-14 * np.abs(facets / self.scale)] = 0  # the rounding of a change of units
        return facets + self.scale * moves

    def _generate(self) -> bytes:
        from pgradiv.mesh.formats.mesher import generate

        sizes = None if self.sizes is None else self.sizes / self.scale
        return generate(self.path, self.degree, self.mesh_size, sizes) + self.signature()
