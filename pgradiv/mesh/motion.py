"""The same mesh with its nodes moved: to another scale, or onto a similar geometry."""

import tempfile
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from pgradiv.mesh.base import Mesh
from pgradiv.mesh.reading import Source
from pgradiv.meshing import SURFACES
from pgradiv.meshing.request import Request
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.parallel import Exchange, on_root, shared_errors
from pgradiv.runtime.petsc import Array

_SAME_NODE = 1e-9  # of the mesh's size


def with_points(mesh: Mesh, points_of: Callable[[Mesh], list[Array]], growth: float = 1.0) -> Mesh:
    """Copy a mesh as it was read, with other points in each block. Its lengths have all had the `growth`."""
    result = copy(mesh)
    for name in ("local_bounds", "bounds", "rank_bounds", "finder"):
        vars(result).pop(name, None)
    result.blocks = [replace(block, points=points) for block, points in zip(mesh.blocks, points_of(mesh))]
    result.traits = replace(mesh.traits, obstacle_size=growth * mesh.traits.obstacle_size)
    result.spaces, result.source, result.made_with = {}, None, {}
    result.move = partial(with_points, points_of=points_of, growth=growth)
    return result


class MovableMesh:
    """A mesh with the geometry that it was made of.

    Moves are in the file's unit, and only rank 0 has them.
    """

    def __init__(self, source: Source, mesh: Mesh) -> None:
        self.source, self.mesh, self._comm = source, mesh, mesh.comm
        self._folder = tempfile.TemporaryDirectory() if mesh.comm.rank == 0 else None
        self._nodes = np.zeros((0, mesh.dim))
        self._places: WeakKeyDictionary[Mesh, list[tuple[Exchange, Array, Array]]] = WeakKeyDictionary()
        self._own = self.set_aside(source) if source.is_geometry else None

    def set_aside(self, source: Source) -> Request:
        """Keep a geometry as it is now, to move the mesh to it later."""
        from pgradiv.meshing.driver import set_aside

        folder = Path(self._folder.name if self._folder else "")
        return on_root(self._comm, lambda: set_aside(source.request(), folder))

    def moves_to(self, geometries: Sequence[Request]) -> list[Array | None]:
        """None stands for a geometry with another topology."""
        from pgradiv.meshing.driver import follow

        if self._own is None or self.source.path.suffix.lower() in SURFACES:
            raise InputError("a mesh follows only a Gmsh geometry or a CAD model, which have faces.")
        if self.source.rims:
            raise InputError(
                "`where` has cut this mesh, and those cuts cannot follow a shape. Draw them in it."
            )
        rows = np.zeros((1 + len(geometries), 0, 3))
        with shared_errors(self._comm):
            if self._comm.rank == 0:
                rows = follow(replace(self._own, made=self.mesh.generated, others=tuple(geometries)))
        self._nodes, *moves = rows[:, :, : self.mesh.dim]
        are_sound = self._comm.bcast([bool(np.isfinite(own).all()) for own in moves])
        return [own if is_sound else None for own, is_sound in zip(moves, are_sound)]

    def moved(self, moves: Array | None, scale: float) -> Mesh:
        """Return the mesh with these moves, if any, at this scale."""
        growth = scale / self.source.scale

        def points_of(mesh: Mesh) -> list[Array]:
            if moves is None:
                return [growth * block.points for block in mesh.blocks]
            result = []
            for block, (exchange, nodes, is_found) in zip(mesh.blocks, self._located(mesh)):
                own = exchange.reply(moves[nodes]).reshape(block.points.shape)
                # The reader adds the nodes at the centres of a prism's sides, so those follow its corners.
                straight = replace(block, points=own[:, : len(block.shape.corners)])
                own = np.where(is_found, own, straight.node_points(block.geometry_degree))
                result.append(growth * block.points + scale * own)
            return result

        return with_points(self.mesh, points_of, growth)

    def _located(self, mesh: Mesh) -> list[tuple[Exchange, Array, Array]]:
        """By block: the way to rank 0, each point's node there, and here a mask of those that are nodes."""
        from scipy.spatial import cKDTree  # which is slow to import

        if mesh in self._places:
            return self._places[mesh]
        tree, found, reach = cKDTree(self.source.scale * self._nodes), [], _SAME_NODE * mesh.size
        for block in mesh.blocks:
            points = block.points.reshape(-1, mesh.dim)
            exchange = Exchange(self._comm, np.zeros(len(points), dtype=int))
            gaps, nodes = tree.query(exchange.send(points))
            is_found = exchange.reply(gaps).reshape(*block.points.shape[:2], 1) < reach
            is_found[:, : len(block.shape.corners)] = True
            found.append((exchange, nodes, is_found))
        self._places[mesh] = found
        return found
