"""The figures of a 3D flow: its walls, and its streamlines."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from pgradiv.fem.interpolation import unfold
from pgradiv.meshing.surface import Surface, dot, unit
from pgradiv.output.cycle_plots import INDICES
from pgradiv.output.figure import Axes, Figure, Normalize, PolyCollection, ScalarMappable, plain
from pgradiv.output.scene import Shell, brightness, frame, paint, panels
from pgradiv.problem.conditions import Wall
from pgradiv.problem.problem import GOLDEN_RATIO
from pgradiv.results.solution import Solution
from pgradiv.results.streamlines import trace
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import extent_of

_LINES = 120
_LINE_WIDTH = 0.0018  # of the picture
_THROUGH = 1e-3  # of the flow's speed: a slower crossing of a boundary makes it no inlet


def scene_figures(solution: Solution) -> dict[str, Callable[[], Figure]]:
    """All ranks call this, and rank 0 the results."""
    problem, space, fields = solution.problem, solution.space.unfolded, solution.fields
    stress = np.linalg.norm(fields["wall_shear_stress"], axis=1)
    on_walls = {"pressure": fields["pressure"], "wall shear stress": stress}
    on_walls |= {name: fields[name] for name in solution.scalars}
    groups = {name: space.mesh.groups[name] for name in problem.conditions}
    indices = {label: fields[key] for key, label in INDICES.items() if key in solution.averages}
    shell = Shell.gathered(space, groups, on_walls | indices | {"velocity": fields["velocity"]})
    moving = solution.equations.constraints.moving_walls
    is_wall = np.array([isinstance(c, Wall) or name in moving for name, c in problem.conditions.items()])
    is_wall = is_wall[shell.surface.patches] | ~is_wall.any()
    seeds, path = _seeds(shell, problem.speed) if space.comm.rank == 0 else (np.zeros((0, 3)), 0.0)
    lines = trace(solution, seeds, space.comm.bcast(path))
    ranges = {label: (0, 0.5) if label == "OSI" else None for label in indices}
    figures = {"indices": partial(_wall_figure, shell, is_wall, ranges)} if indices else {}
    if conjugate := list(filter(problem.is_conjugate, problem.scalars)):
        solid = solution.equations.parts[1].space
        inside = {name: unfold(solid, solution.solid_fields[name]) for name in conjugate}
        body = Shell.gathered(solid.unfolded, {"solids": np.ones(len(solid.mesh.facets), dtype=bool)}, inside)
        is_shown = np.ones(len(body.surface), dtype=bool)
        # In full, as the hottest place is what one looks for.
        extents = {name: extent_of(space.comm, x[np.isfinite(x), None])[:, 0] for name, x in inside.items()}
        whole = {name: (low, high) if low < high else None for name, (low, high) in extents.items()}
        figures["solids"] = partial(_wall_figure, body, is_shown, whole, is_opaque=True)
    return figures | {
        "walls": partial(_wall_figure, shell, is_wall, dict.fromkeys(on_walls)),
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
    shell: Shell, is_wall: Array, ranges: Mapping[str, tuple[float, float] | None], is_opaque: bool = False
) -> Figure:
    """A casing is drawn without its front, so that what is inside shows."""
    whole = shell.seen()
    is_shown = (
        (whole.normals[:, 2] < 0) & is_wall
        if shell.has_bodies and not is_opaque
        else whole.normals[:, 2] > -0.2
    )
    surface, (grid, size) = whole.only(is_shown), panels(whole, len(ranges))
    figure = Figure(figsize=size, layout="constrained")
    for index, (name, limits) in enumerate(ranges.items(), start=1):
        axes, values = figure.add_subplot(*grid, index), shell.fields[name]
        scale = _colour_bar(axes, name, values[np.unique(whole.triangles[is_wall])], limits)
        colours = scale.to_rgba(values)[surface.triangles]
        colours[~is_wall[is_shown]] = 0.85
        paint(axes, surface, colours)
        frame(axes, whole, shell.view)
    return figure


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
    walls = whole.only(is_wall)
    corners = np.concatenate([walls.corners[:, [0, 1, 2, 2]], ribbons])
    colours = np.concatenate(
        [
            _glass(walls, shell.has_bodies),
            _colour_bar(axes, "speed", np.append(speeds, 0), None).to_rgba(speeds),
        ]
    )
    order = np.argsort(corners[..., 2].mean(axis=1))
    is_ribbon = order >= len(walls)  # smoothed edges would show the seams between translucent triangles
    patches = PolyCollection(
        corners[order, :, :2], facecolors=colours[order], linewidths=0, antialiaseds=is_ribbon
    )
    axes.add_collection(patches, autolim=False)
    frame(axes, whole, shell.view)
    return figure


def _glass(walls: Surface, has_bodies: bool) -> Array:
    """A colour for each triangle. It is denser where the wall is seen at a slant, which draws its outline."""
    slant, is_far = 1 - np.abs(walls.normals[:, 2]), walls.normals[:, 2] < 0
    opacity = np.where(is_far, 0.55, 0.04) if has_bodies else 0.1 + 0.35 * slant**2
    return np.c_[np.outer(brightness(walls).mean(axis=1), [0.78, 0.81, 0.85]), opacity]


def _colour_bar(axes: Axes, name: str, values: Array, limits: tuple[float, float] | None) -> ScalarMappable:
    """Its range leaves out a corner's peak, which would flatten the rest."""
    low, high = limits or np.nanpercentile(values, [0.5, 97 if name == "RRT" else 99.5])
    scale = ScalarMappable(Normalize(low, high if high > low else low + 1), "turbo")
    axes.figure.colorbar(scale, ax=axes, label=plain(name), shrink=0.8, aspect=15, pad=0.01)
    return scale
