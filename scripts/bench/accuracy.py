"""Each side's distance from a published value."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.interpolate import CubicSpline

from bench.jobs import (
    ADAPTED,
    BY_RADIUS,
    CAVITY,
    COLD_PLATE,
    CURVED_COLD_PLATE,
    CURVED_ELBOW,
    CYLINDER,
    DRAWN_PLATE,
    ELBOW,
    FINE_SAC,
    FIRST_PICTURE,
    LARGE_ELBOW,
    PULSE,
    SAC,
    SCAN,
    SCANNED_BEATS,
    STEP,
    UNIFORM,
    UNPROVEN,
    Work,
)
from bench.meshes import VESSEL
from pgradiv.output.published import centre_line_data


def error_of(work: Work, summary: dict[str, Any], folder: Path) -> str | None:
    if "error_in_time" in summary:
        return f"error in time {summary['error_in_time']:.1%}"
    if work in (SAC, FINE_SAC):
        return f"the sac's shear {summary['quantities']['sac']:.4f} Pa"
    if work == BY_RADIUS:
        return f"slope {summary['derivatives']['radius']['quantities']['drag']:.6f}"
    if work in SCANNED_BEATS:
        means = summary["averages"]
        wall, pressure = means["walls"]["wall"], means["mean_pressures"]["end1"]
        return (
            f"TAWSS {wall['tawss']['mean']:.4f} Pa, OSI {wall['osi']['mean']:.5f}, pressure {pressure:.1f} Pa"
        )
    if work in (SCAN, FIRST_PICTURE):
        return f"wall shear {summary['walls']['wall']['mean']:.4f} Pa"
    if work.mesh and work.mesh.source == VESSEL and "kinetic_energy" in summary:
        return f"last kinetic energy {summary['kinetic_energy']:.4f}"
    if "critical" in summary:
        return f"onset at Re {summary['critical']['Re']:.3f}"
    if "eigenvalues" in summary:
        return "growth rates " + ", ".join(f"{growth:.5f}" for growth, _ in summary["eigenvalues"])
    if work == STEP:
        return f"r1 {summary['reattachment']['r1'] - 11.83:+.3f} from Erturk's"
    if work == PULSE:
        return f"peak lift {(summary.get('peak_lift') or _peak_lift(folder)) / 0.47795 - 1:+.2%} from John's"
    if work in (COLD_PLATE, CURVED_COLD_PLATE, DRAWN_PLATE):
        return f"hottest {summary['scalars']['temperature']['zones']['solid1']['max']:.2f} °C"
    if "temperature" in summary.get("scalars", ()):
        return f"Nu {summary['scalars']['temperature']['fluxes']['xmax'] / 8.8252 - 1:+.3%} from Le Quéré's"
    if work in (ADAPTED, UNIFORM, UNPROVEN):
        drop = summary["probes"][0]["pressure"] - summary["probes"][1]["pressure"]
        return f"Δp {drop / 0.11752016697 - 1:+.4%} from Nabh's"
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


def _peak_lift(folder: Path) -> float:
    history = np.genfromtxt(folder / "history.csv", delimiter=",", names=True)
    return 20 * CubicSpline(history["time"], history["force_cylinder_y"])(np.linspace(5, 6, 10_000)).max()


def _centre_lines(folder: Path) -> list[np.ndarray]:
    with h5py.File(folder / "solution.h5", "r") as file:
        points, velocity = file["mesh/points"][:], file["fields/velocity"][:]
    on = [np.abs(points[:, c]) < 1e-9 for c in (0, 1)]
    return [velocity[on[c], c][np.argsort(points[on[c], 1 - c])] for c in (0, 1)]
