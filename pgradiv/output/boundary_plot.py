"""The figure of `--check --plot`: the geometry, with each boundary's name on it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from pgradiv.fem.space import space_on
from pgradiv.mesh.base import Mesh
from pgradiv.meshing.surface import Surface
from pgradiv.output.figure import Axes, Figure, LineCollection, colormaps, plain
from pgradiv.output.scene import Shell, frame, is_visible, paint, panels
from pgradiv.problem.units import Units
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import gather_everywhere, on_root

TAG_COLOURS = np.array(colormaps["Set3"].colors)[[0, 3, 4, 5, 6, 2, 7, 9, 1, 10, 11]]
_MAX_LABELS = 40  # in one view
_TRIED = 25  # places on a boundary, for one where its name is not hidden


def write_boundary_plot(
    mesh: Mesh, groups: Mapping[str, Array], first: Sequence[str], units: Units, path: Path
) -> None:
    """The names in `first` are drawn even where there are too many."""
    sizes = {name: mesh.comm.allreduce(int(mask.sum())) for name, mask in groups.items()}
    groups = {name: groups[name] for name in sorted(sizes, key=lambda name: -sizes[name]) if sizes[name]}
    if mesh.dim == 2:
        lines = {
            name: gather_everywhere(mesh.comm, mesh.facet_corners()[mask]) for name, mask in groups.items()
        }
        on_root(mesh.comm, lambda: _outline_figure(lines).savefig(path, dpi=130))
    else:
        shell = Shell.gathered(space_on(mesh, mesh.blocks[0].geometry_degree).unfolded, groups, {}, units)
        on_root(mesh.comm, lambda: _shell_figure(shell, first).savefig(path, dpi=130))


def _outline_figure(lines: Mapping[str, Array]) -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplots()
    for index, (name, segments) in enumerate(lines.items()):
        colour, centres = TAG_COLOURS[index % len(TAG_COLOURS)], segments.mean(axis=1)
        axes.add_collection(LineCollection(segments, colors=[0.8 * colour], linewidths=3))
        name_tag(axes, name, centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()], colour)
    axes.set(aspect=1, xlabel="x", ylabel="y")
    axes.autoscale()
    return figure


def _shell_figure(shell: Shell, first: Sequence[str]) -> Figure:
    """From the front and from behind and, if it is a casing, also opened."""
    views = [
        (shell.seen(), 1),
        (shell.seen(from_behind=True), 1),
        *[(shell.seen(), -1)] * int(shell.has_bodies),
    ]
    grid, size = panels(views[0][0], len(views))
    figure, labelled = Figure(figsize=size, layout="constrained"), set()
    for index, (whole, side) in enumerate(views, start=1):
        axes, surface = figure.add_subplot(*grid, index), whole.only(side * whole.normals[:, 2] > 0)
        paint(axes, surface, np.repeat(TAG_COLOURS[surface.patches % len(TAG_COLOURS), None], 3, axis=1))
        frame(axes, whole, shell.view * ([[-1], [1], [-1]] if index == 2 else 1), shell.units)
        axes.set_title(("from the front", "from behind", "opened")[index - 1], fontsize=10)
        places: list[Array] = []
        for patch in sorted(range(len(whole.names)), key=lambda patch: whole.names[patch] not in first):
            place = _visible_place(surface, patch) if len(places) < _MAX_LABELS else None
            if (
                place is None
                and index == len(views)
                and patch not in labelled
                and len(whole.names) < _MAX_LABELS
            ):
                place = whole.centres[whole.patches == patch].mean(axis=0)[:2]  # it is hidden in every view
            is_crowded = place is not None and any(
                (np.abs(place - p) < whole.size * np.array([0.09, 0.03])).all() for p in places
            )
            if place is not None and not (
                is_crowded and (patch in labelled or len(whole.names) > _MAX_LABELS)
            ):
                name_tag(axes, whole.names[patch], place, TAG_COLOURS[patch % len(TAG_COLOURS)])
                places.append(place)
                labelled.add(patch)
    return figure


def _visible_place(surface: Surface, patch: int) -> Array | None:
    own = surface.centres[surface.patches == patch]
    if len(own) == 0:
        return None
    own = own[np.argsort(np.linalg.norm(own - own.mean(axis=0), axis=1))][:: len(own) // _TRIED + 1]
    return next((point[:2] for point in own if is_visible(surface, point[None])[0]), None)


def name_tag(axes: Axes, name: str, place: Array, colour: Array) -> None:
    box = {"boxstyle": "round,pad=0.2", "facecolor": colour, "edgecolor": "0.3", "linewidth": 0.5}
    axes.text(*place, plain(name), fontsize=9, ha="center", va="center", bbox=box)
