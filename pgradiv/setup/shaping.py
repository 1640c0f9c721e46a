"""Meshing a surface or a CAD model again, so that its cells suit the problem's tests and periodic pairs."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pgradiv.mesh.base import Mesh
from pgradiv.meshing import CAD_MODELS, SURFACES
from pgradiv.meshing.request import Rim
from pgradiv.problem.conditions import Condition, Periodic
from pgradiv.problem.evaluation import evaluate_scalar
from pgradiv.problem.expressions import Expression
from pgradiv.problem.zones import Zone
from pgradiv.runtime.parallel import global_sum, shared_errors
from pgradiv.setup.matching import Boundaries


def shaped(mesh: Mesh, conditions: Mapping[Any, Condition], zones: Mapping[str, Zone]) -> Mesh:
    """Return the mesh itself if it suits them already, or if it is not ours to change."""
    source = mesh.source
    if source is None or source.kept or (suffix := source.path.suffix.lower()) not in SURFACES + CAD_MODELS:
        return mesh
    rims = (*_boundary_rims(mesh, conditions), *_zone_rims(zones))
    periodic = {key: condition for key, condition in conditions.items() if isinstance(condition, Periodic)}
    shifts = Boundaries(mesh, periodic, False).shifts() if periodic and suffix in CAD_MODELS else ()
    return replace(source, rims=rims, shifts=shifts).read(mesh.comm) if rims or shifts else mesh


def _zone_rims(zones: Mapping[str, Zone]) -> Iterator[Rim]:
    """The mesher is another process, so it can be given an expression, but no Python function."""
    for zone in zones.values():
        if isinstance(zone.where, Expression):
            yield Rim(True, zone.where, zone.where.levels(), (zone.drag, zone.inertial_drag) != (None, None))


def _boundary_rims(mesh: Mesh, conditions: Mapping[Any, Condition]) -> Iterator[Rim]:
    """One comparison that picks whole faces needs nothing. With more, a small patch may hide elsewhere."""
    faces = np.array([*mesh.groups.values()])
    for key, condition in conditions.items():
        if isinstance(where := condition.where, Expression):
            with shared_errors(mesh.comm):
                is_picked = evaluate_scalar(where, mesh.facet_centres().T, f"boundary.{key}.where") != 0
            picked, left = global_sum(
                mesh.comm, np.array([(faces & own).sum(axis=1) for own in (is_picked, ~is_picked)])
            )
            if not picked.any() or (picked * left).any() or len(where.levels()) > 1:
                yield Rim(False, where, where.levels())
