"""How far the cells and facets that `where` picks by their centres are from what the test describes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pgradiv.fem.cells import Cells
from pgradiv.fem.space import space_on
from pgradiv.mesh.base import Mesh
from pgradiv.mesh.parts import CONTACT
from pgradiv.meshing.surface import SHARP, connected, dot
from pgradiv.problem.conditions import Condition, Slip, Wall
from pgradiv.problem.evaluation import evaluate_scalar
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import format_point
from pgradiv.runtime.parallel import gather_everywhere, global_sum, offsets_of, shared_errors

_NOTED, _WARNED = 0.003, 0.02  # the error of a volume or an area
_SAMPLES, _MOST_SAMPLES = 400, 2_000_000  # in each cell, and in all that one rank looks at closely
_INSIDE = 0.98  # Samples keep so far within their cells, as a test may end just short of a side.
_STEPS = 24  # along a way from one cell's centre to a side
_IRRATIONALS = 1.2207440846 ** -np.arange(1, 4)  # Their multiples spread evenly (Roberts's sequence).
_SUBSTANTIAL = 0.02  # of the cells: a part that a zone cuts off must have so many


@dataclass
class Picking:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)

    def compare(self, key: str, measure: str, picked: float, true: float) -> bool:
        error = picked / true - 1 if true else 0.0
        amount = f"{float(f'{100 * abs(error):.2g}'):g}% {'more' if error > 0 else 'less'} {measure}"
        text = f"{key}.where picks {amount} than the test describes"
        if abs(error) > _WARNED:
            self.warnings.append(
                f"{text}, {picked:.4g} for {true:.4g}. Give it cell sides on its rim, or smaller cells."
            )
        elif abs(error) > _NOTED:
            self.notes.append(f"{text}.")
        return abs(error) > _NOTED


def picking_of(problem: Problem, whole: Mesh, conditions: Mapping[str, Condition]) -> Picking:
    """`whole` has the fluid and the solids together."""
    picking = Picking()
    for name, zone in problem.zones.items():
        test = _Test(zone.where, f"zone.{name}", problem)
        blocks = zone.solid or zone.drag is not None or zone.inertial_drag is not None
        is_off = zone.where is not None and picking.compare(test.key, "volume", *test.volumes(whole))
        if is_off and blocks and (place := test.gap(whole)) is not None:
            picking.refusals.append(
                f"{test.key}.where closes the passage, but the cells that it picks leave it open near "
                f"{format_point(place)}. Give the mesh cell sides on the zone's faces, or thinner cells."
            )
    for name, condition in conditions.items():
        has_data = any(name in scalar.boundaries for scalar in problem.scalars.values())
        if condition.where is not None and (has_data or not isinstance(condition, Wall | Slip)):
            test = _Test(condition.where, f"boundary.{name}", problem)
            picking.compare(test.key, "area", *np.sum([test.areas(mesh) for mesh in problem.meshes], axis=0))
    return picking


@dataclass
class _Test:
    where: Any
    key: str
    problem: Problem

    def volumes(self, mesh: Mesh) -> Array:
        """Return the volume of the picked cells, and that of the test."""
        with shared_errors(mesh.comm):
            sums = [self._summed(cells) for cells in space_on(mesh, self.problem.degree).cells]
        return global_sum(mesh.comm, np.sum([np.zeros(2), *sums], axis=0))

    def areas(self, mesh: Mesh) -> Array:
        """A test such as x < 0.01 means the face at x = 0, so only facets that continue the picked ones
        count."""
        from scipy.spatial import cKDTree  # which is slow to import

        centres, is_outer = (
            mesh.facet_centres(),
            ~mesh.groups.get(CONTACT, np.zeros(len(mesh.facets), dtype=bool)),
        )
        runs, normals = space_on(mesh, self.problem.degree).sides(is_outer), np.zeros(centres.shape)
        for sides in runs:
            normals[sides.facets] = sides.normal.mean(axis=2).T
        with shared_errors(mesh.comm):
            is_picked = self._holds(centres) & is_outer
        places, picked_normals = (gather_everywhere(mesh.comm, own[is_picked]) for own in (centres, normals))
        if len(places) == 0:
            return np.zeros(2)
        is_smooth = dot(picked_normals[cKDTree(places).query(centres)[1]], normals) > SHARP
        with shared_errors(mesh.comm):
            sums = [self._summed(s.cells, is_smooth[s.facets]) for s in runs]
        return global_sum(mesh.comm, np.sum([np.zeros(2), *sums], axis=0))

    def gap(self, mesh: Mesh) -> list[float] | None:
        """Find a place where cells that are not picked join two parts that the test keeps apart.

        Each such cell is linked to its sides. The test blocks a link if it holds somewhere along it.
        """
        sides, cells, places, first = (
            [np.zeros((0, 4), dtype=int)],
            [np.arange(0)],
            [np.zeros((0, mesh.dim))],
            0,
        )
        is_blocked = [np.zeros(0, dtype=bool)]
        with shared_errors(mesh.comm):
            for block in mesh.blocks:
                own = np.flatnonzero(~self._holds(block.centres))
                centres = block.centres[own]
                for corners in block.shape.sides:
                    vertices = np.sort(block.vertices[np.ix_(own, corners)], axis=1)
                    ends = block.points[np.ix_(own, corners)].mean(axis=1)
                    ways = (centres + share * (ends - centres) for share in np.linspace(0, 1, _STEPS))
                    is_blocked.append(np.any([*map(self._holds, ways)], axis=0))
                    sides.append(np.pad(vertices, ((0, 0), (0, 4 - len(corners))), constant_values=-1))
                    cells, places = [*cells, first + np.arange(len(own))], [*places, ends]
                first += len(own)
        links, blocked = (np.concatenate(sides), np.concatenate(cells)), np.concatenate(is_blocked)
        if _part_count(mesh, *links, ~blocked) <= _part_count(mesh, *links, np.ones_like(blocked)):
            return None
        _, side_of, counts = np.unique(links[0], axis=0, return_inverse=True, return_counts=True)
        leaks = np.concatenate(places)[blocked & (counts[side_of.ravel()] > 1)]
        return min(gather_everywhere(mesh.comm, leaks).tolist(), default=mesh.bounds.mean(axis=0).tolist())

    def _holds(self, points: Array) -> Array:
        rows = points.reshape(-1, points.shape[-1])
        return (evaluate_scalar(self.where, rows.T, f"{self.key}.where") != 0).reshape(points.shape[:-1])

    def _summed(self, cells: Cells, chosen: Array | slice = slice(None)) -> Array:
        """Return the measure of the cells or sides whose centres pass the test, and that of the
        test in them."""
        shape, geometry = cells.shape, cells.geometry[chosen]
        side = cells.element.side
        own = shape if side is None else shape.side_shape(side)
        corners = list(range(len(shape.corners)) if side is None else shape.sides[side])

        def at(references: Array, rows: Array | slice = slice(None)) -> Array:
            within = own.basis(1, references) @ np.array(shape.corners)[corners]
            return shape.basis(1 if geometry.shape[1] == len(shape.corners) else 2, within) @ geometry[rows]

        is_picked = self._holds(geometry[:, corners].mean(axis=1))
        rays = (
            own.centre + share * (np.array(own.corners) - own.centre) for share in np.linspace(0, _INSIDE, 8)
        )
        is_mixed = np.any([(self._holds(at(ray)) != is_picked[:, None]).any(axis=1) for ray in rays], axis=0)
        count = np.clip(_MOST_SAMPLES // (is_mixed.sum() + 1), 20, _SAMPLES)
        spread = (0.5 + np.outer(np.arange(int(count / own.volume)), _IRRATIONALS[: own.dim])) % 1
        points = at(spread if own.dim == 1 else spread[own.distance_outside(spread) <= 0], is_mixed)
        is_revolved, shares = self.problem.mesh.traits.is_axisymmetric, is_picked.astype(float)
        weights = points[..., 1] if is_revolved else np.ones(points.shape[:2])
        shares[is_mixed] = (self._holds(points) * weights).sum(axis=1) / weights.sum(axis=1).clip(1e-300)
        measures = (cells.planar_dx * (2 * np.pi * cells.positions()[1] if is_revolved else 1)).sum(axis=1)[
            chosen
        ]
        return np.array([measures @ is_picked, measures @ shares])


def _part_count(mesh: Mesh, sides: Array, cells: Array, is_linked: Array) -> int:
    """Count the substantial parts that cells make, which are linked to the sides with these vertices."""
    count = int(cells.max(initial=-1)) + 1
    distinct, side_of, sharing = np.unique(sides, axis=0, return_inverse=True, return_counts=True)
    labels = connected(np.c_[cells, count + side_of.ravel()][is_linked], count + len(distinct))
    offsets = offsets_of(mesh.comm, int(labels.max(initial=-1)) + 1)
    # Only a side that one cell has here can be another rank's too.
    loose = gather_everywhere(
        mesh.comm, np.c_[distinct, offsets[mesh.comm.rank] + labels[count:]][sharing == 1]
    )
    sizes = gather_everywhere(
        mesh.comm, np.bincount(labels[:count], minlength=int(labels.max(initial=-1)) + 1)
    )
    _, first, same = np.unique(loose[:, :4], axis=0, return_index=True, return_inverse=True)
    whole = np.bincount(connected(np.c_[loose[:, 4], loose[first[same.ravel()], 4]], offsets[-1]), sizes)
    return int((whole > _SUBSTANTIAL * whole.sum()).sum())
