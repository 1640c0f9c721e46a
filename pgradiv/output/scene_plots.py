"""The figures of a 3D flow: its walls, and its streamlines."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pgradiv.fem.interpolation import unfold
from pgradiv.meshing.surface import Surface, dot, unit
from pgradiv.output.cycle_plots import INDICES
from pgradiv.output.figure import Figure, PolyCollection, colour_bar
from pgradiv.output.region_plots import points_of
from pgradiv.output.scene import Shell, frame, glass, is_visible, paint, panels, turned_to
from pgradiv.problem.conditions import Wall
from pgradiv.problem.problem import GOLDEN_RATIO
from pgradiv.results.solution import Solution
from pgradiv.results.streamlines import trace
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import extent_of

_LINES = 120
_LINE_WIDTH = 0.0018  # of the picture
_LOOKS = 30  # of the places of interest, to tell whether a view hides them
_THROUGH = 1e-3  # of the flow's speed: a slower crossing of a boundary makes it no inlet


def scene_figures(solution: Solution) -> dict[str, Callable[[], Figure]]:
    """All ranks call this, and rank 0 the results."""
    problem, space, fields = solution.problem, solution.space.unfolded, solution.fields
    stress = np.linalg.norm(fields["wall_shear_stress"], axis=1)
    units = problem.units

    def shown(name: str, values: Array, *measure: Any) -> dict[str, Array]:
        return {units.of(*measure).titled(name): units.of(*measure)(values)}

    on_walls = shown("pressure", fields["pressure"], "pressure") | shown("wall shear stress", stress, "shear")
    for name in solution.scalars:
        on_walls |= shown(name, fields[name], "value", name)
    groups = {name: space.mesh.groups[name] for name in problem.conditions}
    indices: dict[str, Array] = {}
    for key in (key for key in INDICES if key in solution.averages):
        indices |= shown(INDICES[key][0], fields[key], INDICES[key][1])
    shell = Shell.gathered(space, groups, on_walls | indices | {"velocity": fields["velocity"]}, units)
    watched = [points_of(problem, r) for r in problem.quantities.regions.values() if r.boundary is not None]
    moving = solution.equations.constraints.moving_walls
    is_wall = np.array([isinstance(c, Wall) or name in moving for name, c in problem.conditions.items()])
    is_wall = is_wall[shell.surface.patches] | ~is_wall.any()
    seeds, path = _seeds(shell, problem.speed) if space.comm.rank == 0 else (np.zeros((0, 3)), 0.0)
    lines = trace(solution, seeds, space.comm.bcast(path))
    ranges = {label: (0, 0.5) if label == "OSI" else None for label in indices}
    figures = {"indices": partial(_wall_figure, shell, is_wall, ranges, watched)} if indices else {}
    if conjugate := list(filter(problem.is_conjugate, problem.scalars)):
        solid = solution.equations.parts[1].space
        inside: dict[str, Array] = {}
        for name in conjugate:
            inside |= shown(name, unfold(solid, solution.solid_fields[name]), "value", name)
        body = Shell.gathered(
            solid.unfolded, {"solids": np.ones(len(solid.mesh.facets), dtype=bool)}, inside, units
        )
        is_shown = np.ones(len(body.surface), dtype=bool)
        # In full, as the hottest place is what one looks for.
        extents = {name: extent_of(space.comm, x[np.isfinite(x), None])[:, 0] for name, x in inside.items()}
        whole = {name: (low, high) if low < high else None for name, (low, high) in extents.items()}
        figures["solids"] = partial(_wall_figure, body, is_shown, whole, [], is_opaque=True)
    return figures | {
        "walls": partial(_wall_figure, shell, is_wall, dict.fromkeys(on_walls), watched),
        "streamlines": partial(_streamline_figure, shell, is_wall, lines),
    }


def _seeds(shell: Shell, speed: float) -> tuple[Array, float]:
    """Spread so that each line stands for the same flux, and a typical length of a path."""
    surface = shell.surface
    entering = -dot(shell.fields["velocity"][surface.triangles].mean(axis=1), surface.normals)
    is_inlet = np.abs(surface.sums(entering * surface.areas)) > _THROUGH * speed * surface.sums(surface.areas)
    weights = entering.clip(0) * surface.areas * is_inlet[surface.patches]
    if not weights.any():  # enclosed: anywhere in its box. Those outside the fluid make no line.
        shares = np.outer(np.arange(1, _LINES // 2), GOLDEN_RATIO ** np.array([0.3, 0.7, 1])) % 1
        return surface.points.min(axis=0) + (0.05 + 0.9 * shares) * np.ptp(
            surface.points, axis=0
        ), 2 * surface.size
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(_LINES) + 0.5) / _LINES * weights.sum())
    shares = np.random.default_rng(0).dirichlet(np.ones(3), _LINES)
    depths = 0.1 * np.sqrt(surface.areas[chosen, None]) * surface.normals[chosen]
    seeds = np.einsum("lc,lca->la", shares, surface.corners[chosen]) - depths
    return seeds, surface.volumes.sum() / surface.areas[weights > 0].sum()


def _wall_figure(
    shell: Shell,
    is_wall: Array,
    ranges: Mapping[str, tuple[float, float] | None],
    watched: list[Array],
    is_opaque: bool = False,
) -> Figure:
    """A casing is drawn without its front.

    A field gets a second view if the first hides what matters in it.
    """
    is_opened, panes = shell.has_bodies and not is_opaque, list[tuple[str, Array]]()
    walls = shell.surface.only(is_wall)
    for name in ranges:
        means = np.nan_to_num(shell.fields[name][shell.surface.triangles[is_wall]].mean(axis=1), nan=-np.inf)
        peaks = [walls.centres[np.argsort(means)[-_LOOKS:]]] * (not name.startswith("pressure"))
        panes += [(name, view) for view in _views_of(shell, is_wall, is_opened, watched + peaks)]
    grid, size = panels(shell.seen(), len(panes))
    figure = Figure(figsize=size, layout="constrained")
    for index, (name, view) in enumerate(panes, start=1):
        axes, values = figure.add_subplot(*grid, index), shell.fields[name]
        whole, is_shown = _seen_from(shell, view, is_wall, is_opened)
        on_walls = values[np.unique(whole.triangles[is_wall])]
        # The residence time has no bound where the flow stands still.
        limits = (0, np.nanpercentile(on_walls, 97)) if name.startswith("RRT") else ranges[name]
        colours = colour_bar(axes, name, on_walls, limits).to_rgba(values)[whole.triangles[is_shown]]
        colours[~is_wall[is_shown]] = 0.85
        paint(axes, whole.only(is_shown), colours)
        frame(axes, whole, view, shell.units)
    return figure


def _seen_from(shell: Shell, view: Array, is_wall: Array, is_opened: bool) -> tuple[Surface, Array]:
    whole = replace(shell.surface, points=shell.surface.points @ view.T)
    return whole, (whole.normals[:, 2] < 0) & is_wall if is_opened else whole.normals[:, 2] > -0.2


def _views_of(shell: Shell, is_wall: Array, is_opened: bool, places: list[Array]) -> list[Array]:
    """Add the view that shows most of the worst hidden place, unless the usual one shows half of each."""
    from scipy.spatial import cKDTree

    tree = cKDTree(shell.surface.centres)

    def share_seen(view: Array, points: Array) -> float:
        whole, is_shown = _seen_from(shell, view, is_wall, is_opened)
        own = tree.query(points[:: len(points) // _LOOKS + 1])[1]
        is_facing = is_shown[own] & (np.abs(whole.normals[own, 2]) > 0.2)
        return float((is_facing & is_visible(whole.only(is_shown), whole.centres[own])).mean())

    least, worst = min(
        ((share_seen(shell.view, points), k) for k, points in enumerate(places)), default=(1, 0)
    )
    if least >= 0.5:
        return [shell.view]
    facing = shell.surface.normals[tree.query(places[worst])[1]].sum(axis=0) * (-1) ** is_opened
    directions = [-shell.view[2], unit(unit(facing) + 0.3 * shell.view[0] + 0.3 * shell.view[1])]
    return [
        shell.view,
        max((turned_to(shell.view, d) for d in directions), key=lambda view: share_seen(view, places[worst])),
    ]


def _streamline_figure(shell: Shell, is_wall: Array, lines: Array) -> Figure:
    whole = shell.seen()
    figure = Figure(figsize=panels(whole, 1)[1], layout="constrained")
    axes, points = figure.subplots(), lines[..., :3] @ shell.view.T
    is_step = np.linalg.norm(np.diff(points, axis=0), axis=2) > 0
    starts, ends, speeds = points[:-1][is_step], points[1:][is_step], lines[1:, :, 3][is_step]
    half = (
        _LINE_WIDTH / 2 * np.ptp(whole.points[:, :2], axis=0).max() * unit(np.cross(ends - starts, [0, 0, 1]))
    )
    ribbons = np.stack([starts - half, ends - half, ends + half, starts + half], axis=1)
    walls, speed = whole.only(is_wall), shell.units.of("speed")
    corners = np.concatenate([walls.corners[:, [0, 1, 2, 2]], ribbons])
    colours = np.concatenate(
        [
            glass(walls, shell.has_bodies),
            colour_bar(axes, speed.titled("speed"), np.append(speed(speeds), 0)).to_rgba(speed(speeds)),
        ]
    )
    order = np.argsort(corners[..., 2].mean(axis=1))
    is_ribbon = order >= len(walls)  # smoothed edges would show the seams between translucent triangles
    patches = PolyCollection(
        corners[order, :, :2], facecolors=colours[order], linewidths=0, antialiaseds=is_ribbon
    )
    axes.add_collection(patches, autolim=False)
    frame(axes, whole, shell.view, shell.units)
    return figure
