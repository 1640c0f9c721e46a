"""The paper's figures, from stored solutions."""

import json
from pathlib import Path

import h5py
import numpy as np

from paper.figures import GAMMAS, Flows
from pgradiv.output.plots import Figure, Raster, draw_flow, draw_published


def on_grid(folder: Path, field: str) -> tuple[list[np.ndarray], np.ndarray]:
    """A built-in problem's nodes lie on a grid. NaN where it has none."""
    with h5py.File(folder / "solution.h5", "r") as file:
        points, values = file["mesh/points"][:, :2], file[f"fields/{field}"][:]
    (x, column), (y, row) = (np.unique(axis.round(9), return_inverse=True) for axis in points.T)
    grid = np.full((len(y), len(x), *values.shape[1:]), np.nan)
    grid[row, column] = values
    return [x, y], grid


def label(folder: Path) -> str:
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    text = "Q{degree}, Re = {Re:g}, h = {h}, γ = {gamma:g}".format(**summary["options"])
    return text if summary["converged"] else f"{text} (not converged)"


def draw_all(folder: Path, flows: Flows) -> None:
    figures = {f"centre-lines-Q{degree}": centre_lines(flows, degree) for degree in (1, 2)}
    figures["cavity-streamlines"] = cavity_streamlines(flows)
    figures |= {f"step-Re{reynolds}": step(flows, reynolds) for reynolds in flows.steps}
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=90)


def centre_lines(flows: Flows, degree: int) -> Figure:
    figure = Figure(figsize=(11, 8), layout="constrained")
    for pair, reynolds in zip(figure.subplots(2, 2), (1000, 5000)):
        for gamma, style in zip(GAMMAS, ("-", "--")):
            folder = flows.folder_of(flows.cavities[degree, reynolds], gamma)
            (x, y), velocity = on_grid(folder, "velocity")
            pair[0].plot(y, velocity[:, len(x) // 2, 0], style, label=label(folder))
            pair[1].plot(x, velocity[len(y) // 2, :, 1], style)
        draw_published(pair, 2, reynolds)
    return figure


def cavity_streamlines(flows: Flows) -> Figure:
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    for axes, gamma in zip(figure.subplots(1, 2), GAMMAS):
        folder = flows.folder_of(flows.cavities[2, 5000], gamma)
        lines, psi = on_grid(folder, "streamfunction")
        for extreme, colour, count in ((psi.min(), "C0", 14), (psi.max(), "C3", 8)):
            levels = extreme * 0.95 * np.geomspace(1e-3, 1, count)
            if extreme != 0:
                axes.contour(*lines, psi, np.sort(levels), colors=colour, linewidths=0.7, linestyles="solid")
        axes.set(title=label(folder), aspect="equal")
    return figure


def step(flows: Flows, reynolds: int) -> Figure:
    figure = Figure(figsize=(12, 7.5 if reynolds <= 150 else 3.4), layout="constrained")
    for axes, gamma in zip(figure.subplots(2), GAMMAS):
        folder = flows.folder_of(flows.steps[reynolds], gamma)
        (lines, psi), (_, pressure) = on_grid(folder, "streamfunction"), on_grid(folder, "pressure")
        draw_flow(axes, Raster((0, 1), lines, "pressure", pressure, psi[None], (psi[0, -1], psi[-1, -1])))
        axes.set_title(label(folder))
    return figure
