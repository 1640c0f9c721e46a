"""The figures of `--plot`. All ranks sample the flow, and share the drawing."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from pgradiv.output.cycle_plots import cycle_figure, index_figure, indices_on_walls
from pgradiv.output.digits import meshes_in
from pgradiv.output.figure import Axes, Figure, colour_bar, plain, ruler_for
from pgradiv.output.published import centre_line_data
from pgradiv.output.study_plots import history_figure, spectrum_figure, study_figure
from pgradiv.problem.units import Shown
from pgradiv.results.kinds import results_in
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import shared_errors
from pgradiv.runtime.petsc import Comm
from pgradiv.solvers.progress import Step

_SAMPLES = 250_000
# The time that the dearest figures take to draw, and that of any other, over that of the walls.
_COSTS, _OTHER_FIGURE = {"regions": 1.6, "streamlines": 1.5, "indices": 1.3, "walls": 1, "solids": 0.8}, 0.5
_COMPRESSION = 3  # of 9. More takes twice as long, for a tenth of the bytes.
_FILLED_PLANE = 0.4  # the share of a 3D flow's middle plane that must be fluid, for it to be drawn
_MAIN_STREAM, _WEAKEST_EDDY = 0.01, 2e-5  # shares of the range of ψ, under which they get no streamlines


def write_plots(solution: Solution, history: Sequence[Step], folder: Path) -> None:
    problem = solution.problem
    title = f"{problem.name}, Re = {problem.reynolds:.6g}"
    title = plain(title) + ("" if solution.converged else " (not converged)")
    raster = sample_raster(solution)
    figures: dict[str, Callable[[], Figure]] = {
        "streamlines": partial(_flow_figure, raster),
        "convergence": partial(_convergence_figure, history),
    }
    scenes = {}
    if solution.space.dim == 3:
        from pgradiv.output.scene_plots import scene_figures

        if np.isfinite(raster.colours).mean() > _FILLED_PLANE:
            figures["plane"] = figures["streamlines"]
        figures |= (scenes := scene_figures(solution))
    if problem.quantities.regions:
        from pgradiv.output.region_plots import regions_figure, section_figures

        figures |= section_figures(solution) | {"regions": regions_figure(problem)}
    if solution.history:
        del figures["convergence"]
        figures["history"] = partial(
            history_figure, solution.history, results_in(solution.results), problem.units
        )
    if solution.averages:
        figures["cycle"] = partial(cycle_figure, problem, solution.history)
        if solution.space.dim == 2 and "osi" in solution.averages and (walls := indices_on_walls(solution)):
            figures["indices"] = partial(index_figure, walls, problem.units)
    if meshes := meshes_in(solution.results):
        figures["study"] = partial(study_figure, meshes, problem.units)
    if solution.spectrum is not None:
        figures["spectrum"] = partial(spectrum_figure, solution.spectrum)
    if problem.origin.identity["problem"] in ("cavity", "cavity3d"):
        figures["centrelines"] = partial(_centre_line_figure, solution, sample_centre_lines(solution))
    if "reattachment" in problem.origin.features:
        figures["wall-shear"] = partial(_shear_figure, solution, solution.results["reattachment"])

    mine = _dealt_out(solution.space.comm, figures)
    with shared_errors(solution.space.comm):
        for name, make in mine.items():
            figure = make()
            figure.suptitle(title)
            figure.savefig(
                folder / f"{name}.png",
                dpi=180 if name in scenes else 130,
                bbox_inches="tight",
                pil_kwargs={"compress_level": _COMPRESSION},
            )


def _dealt_out(comm: Comm, figures: Mapping[str, Callable[[], Figure]]) -> dict[str, Callable[[], Figure]]:
    """Return this rank's share of rank 0's figures. Only those of a 3D boundary are worth sending."""
    shares: list[dict[str, bytes]] = [{} for _ in range(comm.size)]
    loads = np.zeros(comm.size)
    loads[0] = _OTHER_FIGURE * len(set(figures) - set(_COSTS))
    for name in (name for name in _COSTS if name in figures and comm.rank == 0):
        rank, make = comm.size - 1 - int(loads[::-1].argmin()), figures[name]
        try:
            shares[rank] |= {name: pickle.dumps(make)} if rank else {}
        except (pickle.PicklingError, AttributeError):  # A region may hold a function of the user's.
            rank = 0
        loads[rank] += _COSTS[name]
    if comm.rank > 0:
        return {name: pickle.loads(packed) for name, packed in comm.scatter(None).items()}
    comm.scatter(shares)
    return {name: make for name, make in figures.items() if not any(name in share for share in shares)}


@dataclass
class Raster:
    """Fields on a grid over a 2D flow, or over the widest middle plane of a 3D one. NaN outside it."""

    axes: Sequence[int]
    lines: list[Array]
    label: str
    colours: Array  # the first scalar or, without one, the pressure
    flow: Array  # in 2D ψ; in 3D the two velocities in the plane
    wall_range: tuple[float, float]  # of ψ on the outer boundary
    ruler: Shown = Shown()  # which the lines are in

    @property
    def aspect(self) -> float:
        return np.ptp(self.lines[0]) / np.ptp(self.lines[1])


def sample_raster(solution: Solution) -> Raster:
    space = solution.space
    corners = np.vstack([mesh.bounds for mesh in solution.problem.meshes])
    low, high = corners.min(axis=0), corners.max(axis=0)
    size = high - low
    axes = sorted(np.argsort(-size * (1 - 1e-6 * np.arange(space.dim)))[:2])
    spacing = np.sqrt(size[axes].prod() / (_SAMPLES if space.dim == 2 else _SAMPLES / 8))
    lines = [np.linspace(low[a], high[a], int(np.clip(size[a] / spacing, 60, 4000))) for a in axes]
    points = np.tile((low + high) / 2, (len(lines[1]), len(lines[0]), 1))
    points[..., axes] = np.stack(np.meshgrid(*lines), axis=-1)
    flow, walls = solution.fields["velocity"][:, axes], np.zeros(1)
    if space.dim == 2:
        flow = solution.fields["streamfunction"]
        walls = np.cumsum(solution.readings.outline.flux[solution.readings.outline.outer_loops()[0]])
    label = next(iter(solution.scalars), "pressure")
    mine = np.array_split(points.reshape(-1, space.dim), space.comm.size)[space.comm.rank]
    values = solution.sample(np.column_stack([solution.fields[label], flow]), mine, unfolded=True)
    if label in solution.solid_fields:
        values[:, 0] = solution.evaluate_scalar(label, mine)
    values = np.concatenate(space.comm.allgather(values)).T.reshape(-1, *points.shape[:2])
    units = solution.problem.units
    unit, ruler = (
        units.of("value", label) if solution.scalars else units.of("pressure"),
        ruler_for(units, size.max()),
    )
    return Raster(
        axes,
        [ruler(line) for line in lines],
        unit.titled(label),
        unit(values[0]),
        values[1:],
        (walls.min(), walls.max()),
        ruler,
    )


def draw_flow(axes: Axes, raster: Raster, levels: Array | None = None) -> None:
    """Streamlines over the colours."""
    x, y = raster.lines
    labels = [raster.ruler.titled("xyz"[axis]) for axis in raster.axes]
    axes.set(xlabel=labels[0], ylabel=labels[1], facecolor="0.75")
    if np.isnan(raster.colours).all():
        return
    extent = (x[0], x[-1], y[0], y[-1])
    bar = axes.inset_axes((1.01, 0, 0.03 / max(1, raster.aspect) ** 0.5, 1))
    scale = colour_bar(axes, raster.label, raster.colours, cax=bar)
    axes.imshow(raster.colours, scale.cmap, scale.norm, origin="lower", extent=extent)
    if len(raster.flow) == 2:
        axes.streamplot(
            x, y, *np.ma.masked_invalid(raster.flow), color="w", linewidth=0.6, density=1.3, arrowsize=0.7
        )
    elif np.nanmax(raster.flow) > np.nanmin(raster.flow):
        levels = _streamline_levels(raster) if levels is None else levels
        axes.contour(x, y, raster.flow[0], levels, colors="w", linewidths=0.6, linestyles="solid")
    axes.set(xlim=extent[:2], ylim=extent[2:])


def _streamline_levels(raster: Raster) -> Array:
    """Even through the main stream, and some in the eddies on either side of it, however weak."""
    low, high = raster.wall_range
    depths = [low - np.nanmin(raster.flow), np.nanmax(raster.flow) - high]
    whole = high - low + sum(depths)
    levels = [np.linspace(low, high, 14)[1:-1]] if high - low > _MAIN_STREAM * whole else []
    for wall, sign, depth in zip((low, high), (-1, 1), depths):
        fractions = np.linspace(0.01, 0.98, 12) if depth > whole / 2 else np.array([0.02, 0.2, 0.5, 0.85])
        if depth > _WEAKEST_EDDY * whole:
            levels.append(wall + sign * depth * fractions)
    return np.unique(np.concatenate(levels))


def _flow_figure(raster: Raster) -> Figure:
    width = float(np.clip(5.5 * raster.aspect, 2, 13))
    figure = Figure(figsize=(width + 1.7, min(width / raster.aspect, 8) + 1.1), layout="constrained")
    draw_flow(figure.subplots(), raster)
    return figure


def _convergence_figure(history: Sequence[Step]) -> Figure:
    figure = Figure(figsize=(7.5, 5.5), layout="constrained")
    residuals, counts = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    for unknowns, numbered in groupby(enumerate(history, start=1), lambda pair: pair[1].unknowns):
        numbers, steps = zip(*numbered)
        values = [max(step.residual, 1e-300) for step in steps]
        colour = residuals.semilogy(numbers, values, label=f"{unknowns:,} unknowns")[0].get_color()
        for number, value, step in zip(numbers, values, steps):
            residuals.plot(
                number, value, "o", color=colour, markerfacecolor="w" if step.method == "Picard" else colour
            )
        counts.bar(numbers, [step.linear_iterations for step in steps], color=colour)
    residuals.set(ylabel="residual")
    counts.set(xlabel="nonlinear step (open: Picard, filled: Newton)", ylabel="linear iterations")
    for axis in (counts.xaxis, counts.yaxis):
        axis.get_major_locator().set_params(integer=True)
    if history:
        residuals.legend()
    return figure


def sample_centre_lines(solution: Solution) -> dict[str, tuple[Array, Array]]:
    """A cavity's u along x = 0 and v along y = 0, as (position, value)."""
    along, result = np.linspace(-1, 1, 401), {}
    for component, name in enumerate("uv"):
        points = np.zeros((len(along), solution.space.dim))
        points[:, 1 - component] = along
        result[name] = along, solution.evaluate(points)[0][:, component]
    return result


def draw_published(pair: Sequence[Axes], dim: int, reynolds: float) -> None:
    for axes, name in zip(pair, "uv"):
        for marker, (source, (position, value)) in zip("ox", centre_line_data(dim, reynolds, name).items()):
            axes.plot(position, value, f"k{marker}", markerfacecolor="none", label=source)
        axes.set(xlabel="y, along x = 0" if name == "u" else "x, along y = 0", ylabel=name)
        axes.grid(alpha=0.3)
    pair[0].legend()


def _centre_line_figure(solution: Solution, lines: dict[str, tuple[Array, Array]]) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    pair = figure.subplots(1, 2)
    for axes, line in zip(pair, lines.values()):
        axes.plot(*line, label="pgradiv")
    draw_published(pair, solution.space.dim, solution.problem.reynolds)
    return figure


def _shear_figure(solution: Solution, points: dict[str, float | None]) -> Figure:
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    axes, outline = figure.subplots(), solution.readings.outline
    # The upper wall's edges run against the flow.
    for name, sign in (("bottom", 1), ("top", -1)):
        edges = outline.chains(name)[0]
        stress = sign * solution.problem.viscosity * outline.shear[edges]
        axes.plot(outline.centres[edges, 0], stress, label=f"{name} wall")
    axes.axhline(0, color="k", linewidth=0.6)
    for name, x in points.items():
        if x is not None:
            axes.plot(x, 0, "ko")
            place = {"xytext": (0, 45 if name == "r2" else 28), "textcoords": "offset points", "ha": "center"}
            axes.annotate(f"{name} = {x:.2f}", (x, 0), arrowprops={"arrowstyle": "-", "lw": 0.6}, **place)
    axes.set(xlabel="x", ylabel="wall shear stress")
    axes.legend()
    return figure
