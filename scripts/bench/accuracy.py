"""Each side's distance from a published value."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bench.jobs import CAVITY, CURVED_ELBOW, CYLINDER, ELBOW, LARGE_ELBOW, STEP, Work
from pgradiv.output.published import centre_line_data


def error_of(work: Work, summary: dict[str, Any], folder: Path) -> str | None:
    if work == STEP:
        return f"r1 {summary['reattachment']['r1'] - 11.83:+.3f} from Erturk's"
    if work == CYLINDER:
        return f"drag {500 * summary['forces']['cylinder'][0] / 5.57953523384 - 1:+.4%} from Nabh's"
    if work in (ELBOW, LARGE_ELBOW, CURVED_ELBOW):
        return f"inlet pressure {summary['probes'][0]['pressure']:.4f} Pa"
    if work != CAVITY:
        return None
    lines = summary.get("centre_lines") or _centre_lines(folder)
    misses: list[float] = []
    for component, line in zip("uv", lines):
        positions, values = centre_line_data(2, 5000, component)["Ghia et al. 1982"]
        nodes = np.round(128 * (positions + 1)).astype(int)  # Ghia's stations are nodes of this mesh
        misses.extend(np.asarray(line)[nodes] - values)
    return f"velocity {np.abs(misses).max():.3f} from Ghia's"


def _centre_lines(folder: Path) -> list[np.ndarray]:
    with h5py.File(folder / "solution.h5", "r") as file:
        points, velocity = file["mesh/points"][:], file["fields/velocity"][:]
    on = [np.abs(points[:, c]) < 1e-9 for c in (0, 1)]
    return [velocity[on[c], c][np.argsort(points[on[c], 1 - c])] for c in (0, 1)]
