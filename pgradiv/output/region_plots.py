"""The figures of the user's regions: where they lie, and the flow through each cross-section."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pgradiv.fem.quadrature import AT_NODES
from pgradiv.fem.space import space_on
from pgradiv.meshing.surface import Surface
from pgradiv.output.boundary_plot import TAG_COLOURS, name_tag
from pgradiv.output.csv_files import file_name
from pgradiv.output.figure import (
    UNIFORM,
    Axes,
    Figure,
    LineCollection,
    PolyCollection,
    Triangulation,
    colour_bar,
    plain,
    ruler_for,
)
from pgradiv.output.scene import SPLITS, Shell, frame, glass, panels, turned_to
from pgradiv.problem.problem import Problem
from pgradiv.problem.regions import Region
from pgradiv.problem.units import Units
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import gather_everywhere, gather_on_root
from pgradiv.setup.domains import domain_of
from pgradiv.setup.quantities import spaces_of

_DOTS = 6000  # that stand for a volume, at most
_ARROWS = 15  # across a section
_SECONDARY = 0.01  # of the speed through a section: a slower flow within it gets no arrows


def points_of(problem: Problem, region: Region) -> Array:
    """Return the centres of a region's pieces on rank 0, and none on the others."""
    runs = (run for space in spaces_of(problem, region) for run in domain_of(space, region).runs())
    centres = [np.zeros((0, problem.mesh.dim)), *(run.cells.positions().mean(axis=2).T for run in runs)]
    return gather_on_root(problem.mesh.comm, np.vstack(centres))


def regions_figure(problem: Problem) -> Callable[[], Figure]:
    """All ranks call this, and rank 0 the result."""
    mesh, regions = problem.mesh, problem.quantities.regions
    shapes = {
        name: _simplices_of(problem, region)
        if region.is_surface or mesh.dim == 2
        else points_of(problem, region)
        for name, region in regions.items()
    }
    if mesh.dim == 2:
        outline = gather_everywhere(mesh.comm, np.vstack([part.facet_corners() for part in problem.meshes]))
        return partial(_plane_regions, outline, shapes, regions, problem.units)
    space = space_on(mesh, problem.degree).unfolded
    shell = Shell.gathered(space, {"all": np.ones(len(mesh.facets), dtype=bool)}, {}, problem.units)
    return partial(_solid_regions, shell, shapes, regions)


def section_figures(solution: Solution) -> dict[str, Callable[[], Figure]]:
    """All ranks call this, and rank 0 the results."""
    problem, reductions, figures = (
        solution.problem,
        solution.readings.reductions,
        dict[str, Callable[[], Figure]](),
    )
    dim, units, names = problem.mesh.dim, problem.units, ["pressure", *solution.scalars]
    shown = {
        units.of("speed").titled("velocity through it"): units.of("speed"),
        units.of("pressure").titled("pressure"): units.of("pressure"),
    }
    shown |= {units.of("value", name).titled(name): units.of("value", name) for name in solution.scalars}
    for name, region in (
        (name, region) for name, region in problem.quantities.regions.items() if region.is_section
    ):
        reductions.fetch(fetched := [*"uvw"[:dim], *names], is_extreme=True)
        runs = domain_of(solution.space, region).runs(AT_NODES)
        parts = [
            [*run.cells.positions(), *(reductions.field_on(key, run, is_extreme=True) for key in fetched)]
            for run in runs
        ]
        rows = np.concatenate([np.zeros((dim + len(fetched), 0, 3 * dim - 3)), *parts], axis=1).transpose(
            1, 2, 0
        )
        points, velocity, others = np.split(gather_on_root(problem.mesh.comm, rows), [dim, 2 * dim], axis=2)
        normal = np.array(region.normal)
        fields = {
            label: unit(own)
            for (label, unit), own in zip(shown.items(), [velocity @ normal, *np.moveaxis(others, 2, 0)])
        }
        figures[f"section-{file_name(name)}"] = partial(
            _section_figure if dim == 3 else _profile_figure, name, points, velocity, normal, fields, units
        )
    return figures


def _simplices_of(problem: Problem, region: Region) -> Array:
    """Return (simplex, corner, direction) on rank 0, for a surface or for an area in the plane."""
    count, parts = problem.mesh.dim + (not region.is_surface), []
    for run in (
        run for space in spaces_of(problem, region) for run in domain_of(space, region).runs(AT_NODES)
    ):
        nodes = run.cells.positions().transpose(1, 2, 0)
        parts += [nodes[:, split] for split in ([[0, 2], [2, 1]] if count == 2 else SPLITS[nodes.shape[1]])]
    return gather_on_root(problem.mesh.comm, np.vstack([np.zeros((0, count, problem.mesh.dim)), *parts]))


def _plane_regions(
    outline: Array, shapes: Mapping[str, Array], regions: Mapping[str, Region], units: Units
) -> Figure:
    width, height = np.ptp(outline, axis=(0, 1))
    figure = Figure(figsize=(10, 1.5 + min(9 * height / width, 6)), layout="constrained")
    ruler = ruler_for(units, max(width, height))
    axes = figure.subplots()
    axes.add_collection(LineCollection(ruler(outline), colors="0.5", linewidths=1))
    for index, (name, shape) in enumerate(shapes.items()):
        colour, shape = TAG_COLOURS[index % len(TAG_COLOURS)], ruler(shape)
        lines = LineCollection(shape, colors=[0.8 * colour], linewidths=4, zorder=3)
        axes.add_collection(
            lines
            if regions[name].is_surface
            else PolyCollection(shape, facecolors=[colour], linewidths=0, antialiaseds=False)
        )
        _name(axes, name, shape, regions[name], np.eye(2), colour, 0.05 * np.ptp(ruler(outline)))
    axes.set(aspect=1, xlabel=ruler.titled("x"), ylabel=ruler.titled("y"))
    axes.autoscale()
    return figure


def _solid_regions(shell: Shell, shapes: Mapping[str, Array], regions: Mapping[str, Region]) -> Figure:
    """A section that one view shows from its edge is clear in the other."""
    grid, size = panels(shell.seen(), 2)
    figure = Figure(figsize=size, layout="constrained")
    for pane, view in enumerate(
        (shell.view, turned_to(shell.view, np.array([0.5, 0.5, 0.5**0.5]) @ shell.view)), start=1
    ):
        axes, whole = (
            figure.add_subplot(*grid, pane),
            replace(shell.surface, points=shell.surface.points @ view.T),
        )
        corners, colours = [whole.corners], [glass(whole, shell.has_bodies)]
        for index, (name, shape) in enumerate(shapes.items()):
            colour, shape = TAG_COLOURS[index % len(TAG_COLOURS)], shape @ view.T
            if regions[name].is_surface:
                piece = Surface(
                    shape.reshape(-1, 3),
                    np.arange(3 * len(shape)).reshape(-1, 3),
                    np.zeros(len(shape), int),
                    ("",),
                )
                corners.append(shape + [0, 0, 1e-3 * whole.size])
                colours.append(
                    np.c_[
                        np.outer(0.6 + 0.4 * np.abs(piece.normals[:, 2]), colour), np.full(len(shape), 0.85)
                    ]
                )
            else:
                axes.scatter(
                    *shape[:: len(shape) // _DOTS + 1, :2].T, s=2, color=0.8 * colour, linewidths=0, zorder=2
                )
            _name(axes, name, shape[..., :2], regions[name], view[:2], colour, 0.08 * whole.size)
        order = np.argsort(np.vstack(corners)[..., 2].mean(axis=1))
        patches = PolyCollection(
            np.vstack(corners)[order, :, :2],
            facecolors=np.vstack(colours)[order],
            linewidths=0,
            antialiaseds=False,
        )
        axes.add_collection(patches, autolim=False)
        frame(axes, whole, view, shell.units)
    return figure


def _name(
    axes: Axes, name: str, shape: Array, region: Region, view: Array, colour: Array, length: float
) -> None:
    """Put the name at its top, and an arrow along a section's normal."""
    points = shape.reshape(-1, 2)
    name_tag(axes, name, points[points[:, 1].argmax()], colour)
    if region.is_section:
        centre = points.mean(axis=0)
        axes.annotate("", centre + length * view @ region.normal, centre, arrowprops={"arrowstyle": "->"})


def _section_figure(
    name: str, points: Array, velocity: Array, normal: Array, fields: Mapping[str, Array], units: Units
) -> Figure:
    """It is seen from downstream. The arrows are the flow within its plane."""
    from scipy.spatial import cKDTree

    right = np.eye(3)[np.abs(normal).argmin()]
    right = (right - (right @ normal) * normal) / np.linalg.norm(np.cross(right, normal))
    axis = np.array([right, np.cross(normal, right)])
    flat, swirl = points.reshape(-1, 3) @ axis.T, velocity.reshape(-1, 3) @ axis.T
    triangles = (6 * np.arange(len(points))[:, None, None] + np.array(SPLITS[6])).reshape(-1, 3)
    low, size = flat.min(axis=0), np.ptp(flat, axis=0)
    is_wide = size[0] > 2.5 * size[1]
    inches = (9, 1 + len(fields) * (0.8 + 7 * size[1] / size[0])) if is_wide else (4.8 * len(fields), 4.6)
    figure = Figure(figsize=inches, layout="constrained")
    for index, (label, values) in enumerate(fields.items(), start=1):
        axes = figure.add_subplot(*(len(fields), 1)[:: 1 if is_wide else -1], index)
        scale = colour_bar(axes, label, values, (values.min(), values.max()))
        axes.tripcolor(
            Triangulation(*flat.T, triangles),
            values.ravel(),
            shading="gouraud",
            cmap=scale.cmap,
            norm=scale.norm,
        )
        fastest, title = np.linalg.norm(swirl, axis=1).max(), name
        if index == 1 and fastest > _SECONDARY * np.abs(velocity @ normal).max():
            spacing = size.max() / _ARROWS
            grid = np.stack(
                np.meshgrid(*(np.arange(a + spacing / 2, a + b, spacing) for a, b in zip(low, size))), axis=-1
            )
            gaps, nearest = cKDTree(flat).query(grid.reshape(-1, 2))
            own = nearest[gaps < spacing / 2]
            axes.quiver(
                *flat[own].T,
                *(spacing / fastest * swirl[own]).T,
                color="w",
                angles="xy",
                scale_units="xy",
                scale=0.9,
                pivot="mid",
            )
            title += f", with arrows up to {units.of('speed').text(fastest, 2)}"
        outline = Surface(np.c_[flat, np.zeros(len(flat))], triangles, np.zeros(len(triangles), int), ("",))
        frame(axes, outline, np.vstack([axis, normal]), units)
        axes.set_title(plain(title), fontsize=10)
    return figure


def _profile_figure(
    name: str, points: Array, velocity: Array, normal: Array, fields: Mapping[str, Array], units: Units
) -> Figure:
    along = normal[::-1] * [-1, 1]
    along, ruler = along * np.sign(along[np.abs(along).argmax()]), ruler_for(units, np.ptp(points))
    places = ruler(points @ along).ravel()
    order, is_axis = np.argsort(places), np.abs(along).max() > 1 - 1e-6
    figure = Figure(figsize=(4.2 * len(fields), 3.8), layout="constrained")
    for axes, (label, values) in zip(figure.subplots(1, len(fields)), fields.items()):
        axes.plot(places[order] - places.min() * (not is_axis), values.ravel()[order])
        axes.set(xlabel=ruler.titled("xy"[along.argmax()] if is_axis else "distance"), ylabel=plain(label))
        axes.set_title(plain(name), fontsize=10)
        axes.grid(alpha=0.3)
        axes.ticklabel_format(axis="y", useOffset=False)
        if np.ptp(values) < UNIFORM * (size := np.abs(values).max()):
            axes.set_ylim(values.mean() - 0.1 * size, values.mean() + 0.1 * size)
    return figure
