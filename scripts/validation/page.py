"""docs/validation.md and its figures."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from markdown_table import markdown
from pgradiv.output.figure import Figure
from validation import (
    bars,
    boundaries,
    designs,
    geometries,
    materials,
    more_bars,
    solids,
    steady,
    transport,
    unsteady,
    vessels,
)

SECTIONS = {
    "Steady flow": (steady.cavities, steady.cylinders),
    "Meshes and boundaries": (
        boundaries.ducts,
        boundaries.periodic_arrays,
        boundaries.couette,
        boundaries.nozzle,
    ),
    "Surfaces and CAD models": (geometries.pipes_and_branches, solids.spheres, solids.manifolds),
    "Time and stability": (
        *(unsteady.shedding, unsteady.pulse, unsteady.pulse_in_3d, unsteady.taylor_green, unsteady.beltrami),
        *(unsteady.eigenvalues, unsteady.cylinder_onset),
        *(unsteady.growth, unsteady.lid_onset, unsteady.open_cavity),
    ),
    "Blood flow": (vessels.womersley, vessels.womersley_in_3d, vessels.branches),
    "Heat, species and viscosity laws": (
        *(transport.heated_cavity, transport.graetz, transport.convection_onset),
        *(transport.power_laws, transport.mixing),
    ),
    "Solids, zones and reactions": (
        *(
            materials.heated_plates,
            materials.sudden_contact,
            materials.air_beside_copper,
            materials.cold_plate,
        ),
        *(materials.plug_flow_reactions, materials.reacting_wall, materials.taylor_aris),
        *(materials.porous_plug, materials.hot_couette),
    ),
    "Derivatives and designs": (
        designs.sphere_in_a_sphere,
        designs.spheroid,
        designs.splitter,
        designs.tuning,
    ),
    "A requested accuracy": (steady.accuracy_in_2d, steady.accuracy_in_3d),
}
BARS = {
    "Flows on which the safety factor was fixed": (bars.bars_where_fixed,),
    "The others": (bars.bars_in_2d, bars.bars_in_3d, more_bars.bars_of_modes),
    "Shapes that are meshed again": (more_bars.bars_on_shapes, more_bars.bars_in_a_stream),
    "In time": (more_bars.bars_in_time, more_bars.bars_of_shedding, more_bars.bars_in_time_in_3d),
}
CHECKS = {check.__name__: check for checks in (SECTIONS | BARS).values() for check in checks}
CHECKS |= {"stabilizations": steady.stabilizations, "estimators": bars.estimators}

_MIN_HELD, _WIDEST_BAR = 0.9, 5  # the share of bars that must hold, and the median bar over the error

# Hariharan et al. 2011, doi:10.17917/C78G69, public domain. Derived from its five data sets:
# the position on the axis in mm, and the mean and standard deviation of the speed in mm/s.
_MEASURED = (
    (-88, -64, -48, -42, -20, -8, 0, 8, 16, 24, 32, 40, 48, 60, 80),
    (87.1, 87.8, 199.5, 378.6, 680.4, 733.3, 728.0, 725.7, 703.2, 667.1, 637.8, 624.6, 614.6, 536.7, 459.1),
    (4.0, 1.8, 20.6, 1.9, 22.8, 30.2, 21.6, 19.1, 22.3, 11.1, 11.0, 13.6, 15.2, 56.5, 41.0),
)
_INTRODUCTION = """# Validation

`scripts/validate` writes this page, and `--again` recomputes it. Each flow is defined in
`scripts/validation/`, and solved with the default settings and degree 2 unless its name says otherwise.
Published values are as later works quote them. A difference in **bold** is outside its tolerance.
A flow that raises [a warning](troubleshooting.md#warnings) fails too, but for three that must: Poiseuille's
flow at Re 10,000 and the open cavity are unstable, and the quick test of stability cannot tell for the
nozzle's long jet.

The tests add what has no table: convergence rates on every cell type and in time, an independent code's
kinetic energies, and the invariance under units, rigid motions, pressure offsets and gradient forces.
[The paper's tables](paper.md) have their own page.
"""
_DUE_WARNINGS = {
    "Plane Poiseuille flow, Re 10,000": "is unstable",
    "Open cavity, Re 7500": "is unstable",
    "FDA nozzle, Re 500, prism layers": "could not tell",
}
_NOZZLE = """
![The speed on the nozzle's axis](validation/nozzle.png)

The measurements are derived from the FDA's public-domain data (Hariharan et al. 2011, doi:10.17917/C78G69):
the mean and deviation of five data sets. At the inlet they are 5% under the given flow rate's peak, so this
is a loose test.
"""
_STABILIZATION = """
## The pressure's stabilization

The errors of [each choice](cases.md#pressure) on the two steady cylinders.

"""
_BARS = """
## Error bars

Each pair is one quantity on one mesh, with an exact or published value. Both degrees and coarse to fine
meshes are among them. A pair for which [`--estimate`](accuracy.md) gives no bar is left out of the last two
columns. The factors for other meshes were fixed on an aneurysm, which is not among these. Only the one for
degree 1, and the share for what a periodic flow keeps of its start, were chosen with these pairs in view.
The check fails if under 90% of a set's bars hold, or if the median bar is over 5 times the error.

{table}
![Each bar against its true error](validation/bars.png)

These are three ways to estimate the errors of the drag and the lift on the two steady cylinders, as
shares of the true errors. `--estimate` takes the first, as one solve serves all numbers. The second takes a
solve for each.

{ways}"""


def write(folder: Path, results: dict[str, list[dict[str, Any]]]) -> list[str]:
    """Returns the checks that missed or did not run."""

    def rows_of(checks: tuple) -> list[dict[str, Any]]:
        return [row for check in checks for row in results.get(check.__name__, ())]

    text = _INTRODUCTION
    header = ["Flow", "Unknowns", "Quantity", "Ours", "Reference", "Difference", "Tolerance", "Source"]
    for title, checks in SECTIONS.items():
        text += f"\n## {title}\n\n{markdown(header, map(_cells, rows_of(checks)))}"
        if boundaries.nozzle in checks and "nozzle" in results:
            _draw_nozzle(folder / "validation/nozzle.png", *results["nozzle"][0]["axis"])
            text += _NOZZLE
    header = ["Case", "Degree", "Unknowns", "Stabilization", "Drag", "Lift", "Δp, raw", "Δp, projected"]
    text += _STABILIZATION + markdown(header, (row["cells"] for row in results.get("stabilizations", ())))
    groups = {title: rows for title, checks in BARS.items() if (rows := rows_of(checks))}
    groups["All"] = every = [row for rows in groups.values() for row in rows]
    header = ["Flows", "Pairs", "In 3D", "With a bar", "Bar holds the error", "Median bar over error"]
    table = markdown(header, (_coverage(*group) for group in groups.items()))
    header = ["Way", "Pairs", "Within a factor of 1.5", "Least", "Greatest"]
    text += _BARS.format(table=table, ways=markdown(header, _ways(results.get("estimators", []))))
    _draw_bars(folder / "validation/bars.png", every)
    (folder / "validation.md").write_text(text, encoding="utf-8")
    return failures(results)


def _warns_wrongly(row: dict[str, Any]) -> bool:
    warnings, due = row.get("warnings", []), _DUE_WARNINGS.get(row.get("flow", ""))
    return bool(warnings) if due is None else len(warnings) != 1 or due not in warnings[0]


def failures(results: dict[str, list[dict[str, Any]]]) -> list[str]:
    """The checks that missed, that warned wrongly, or that did not run."""
    sets = {check.__name__: [own.__name__ for own in checks] for checks in BARS.values() for check in checks}
    return [
        name
        for name in CHECKS
        if name not in results
        or any(_misses(row) or _warns_wrongly(row) for row in results[name])
        or (name in sets and _bars_miss([row for own in sets[name] for row in results.get(own, ())]))
    ]


def _bar_ratios(rows: list[dict[str, Any]]) -> list[float]:
    return [row["bar"] / max(row["error"], 1e-300) for row in rows if row["bar"] is not None]


def _bars_miss(rows: list[dict[str, Any]]) -> bool:
    """A pair without a bar counts as one whose bar does not hold."""
    ratios = _bar_ratios(rows)
    return sum(ratio >= 1 for ratio in ratios) < _MIN_HELD * len(rows) or median(ratios) > _WIDEST_BAR


def _difference(row: dict[str, Any]) -> float:
    return row["ours"] / row["reference"] - 1 if row["reference"] else row["ours"]


def _misses(row: dict[str, Any]) -> bool:
    return "tolerance" in row and not abs(_difference(row)) <= row["tolerance"]


def _cells(row: dict[str, Any]) -> list[str]:
    if row["reference"]:
        values = [f"{row['ours']:.6g}", f"{row['reference']:.6g}"]
        difference, tolerance = f"{_difference(row):+.3%}", f"{100 * row['tolerance']:g}%"
    else:
        values, difference, tolerance = ["", ""], f"{row['ours']:.2g}", f"{row['tolerance']:g}"
    difference = f"**{difference}**" if _misses(row) else difference
    return [
        row["flow"],
        f"{row['unknowns']:,}",
        row["quantity"],
        *values,
        difference,
        tolerance,
        row["source"],
    ]


def _coverage(title: str, rows: list[dict[str, Any]]) -> list[Any]:
    ratios = _bar_ratios(rows)
    held, names = sum(ratio >= 1 for ratio in ratios), "; ".join(dict.fromkeys(row["flow"] for row in rows))
    return [
        title if title == "All" else f"{title}: {names}",
        len(rows),
        sum(row.get("dim") == 3 for row in rows),
        len(ratios),
        f"{held} ({held / len(ratios):.0%})",
        f"{median(ratios):.1f}",
    ]


def _ways(rows: list[dict[str, Any]]) -> Iterator[list[Any]]:
    for way in dict.fromkeys(row["way"] for row in rows):
        ratios = [ratio for row in rows if row["way"] == way for ratio in row["ratios"]]
        near = sum(1 / 1.5 <= ratio <= 1.5 for ratio in ratios)
        yield [way, len(ratios), near, f"{min(ratios):.2f}", f"{max(ratios):.2f}"]


def _draw_nozzle(path: Path, stations: list[float], flat: list[float], solid: list[float]) -> None:
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="from the expansion (mm)", ylabel="speed on the axis (mm/s)")
    axes.errorbar(*_MEASURED, fmt="ko", markersize=3, label="measured")
    for speeds, style, label in ((flat, "-", "axisymmetric"), (solid, "--", "3D, prism layers")):
        axes.plot(1e3 * np.array(stations), 1e3 * np.array(speeds), style, label=label)
    axes.legend()
    figure.savefig(path, dpi=110)


def _draw_bars(path: Path, rows: list[dict[str, Any]]) -> None:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.add_subplot(
        xlabel="true error, relative", ylabel="bar, relative", xscale="log", yscale="log"
    )
    for name in dict.fromkeys(row["flow"] for row in rows):
        points = [(row["error"], row["bar"]) for row in rows if row["flow"] == name and row["bar"]]
        axes.plot(*zip(*points), "o", markersize=4, label=name)
    axes.plot([1e-7, 1], [1e-7, 1], "k-", linewidth=0.8, label="bar = error")
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=110)
