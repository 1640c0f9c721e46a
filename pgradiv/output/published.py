"""Published velocities on the cavity's centre lines. centre_lines.csv names their sources.

The benchmark reads them between the runs that it launches, so importing this must not start MPI.
"""

import csv
from pathlib import Path

import numpy as np


def centre_line_data(dim: int, reynolds: float, component: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """By source: positions in [−1, 1], and the values of "u" or "v" there."""
    text = Path(__file__).with_name("centre_lines.csv").read_text(encoding="utf-8")
    points: dict[str, list[tuple[float, float]]] = {}
    for row in csv.DictReader(line for line in text.splitlines() if not line.startswith("#")):
        if (int(row["dim"]), float(row["Re"]), row["component"]) == (dim, reynolds, component):
            points.setdefault(row["source"], []).append((2 * float(row["position"]) - 1, float(row["value"])))
    return {source: tuple(np.transpose(pairs)) for source, pairs in points.items()}
