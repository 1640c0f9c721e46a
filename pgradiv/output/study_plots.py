"""The figures of a run in time, a spectrum and a mesh study. Rank 0 draws them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pgradiv.output.digits import notable
from pgradiv.output.figure import Figure, plain
from pgradiv.problem.units import Units
from pgradiv.results.kinds import Result
from pgradiv.runtime.arrays import Array
from pgradiv.studies.stability import Spectrum

_MAX_PANELS = 10
_CONSTANT, _ZERO = 1e-7, 1e-20  # a column that varies by less, relatively or absolutely, is not drawn
_START = 0.01  # of the run, which sets no axis, as an impulsive start's spike would flatten the rest


def history_figure(history: Mapping[str, Array], results: Sequence[Result], units: Units) -> Figure:
    """Give a panel to each result that varies. Those that the user asked for come first."""
    ranks = ("quantities", "forces", "torques", "probes", "scalars", "kinetic_energy", "fluxes")
    columns = {
        r: own
        for r in range(len(results))
        if (own := history.get(results[r].column)) is not None and np.isfinite(own).sum() > len(own) / 2
    }
    varying = [
        r
        for r, own in columns.items()
        if np.nanmax(own) - np.nanmin(own) > _CONSTANT * np.nanmax(np.abs(own)) > _ZERO
    ]
    chosen = sorted(varying, key=lambda r: [*ranks, results[r].place[0]].index(results[r].place[0]))[
        :_MAX_PANELS
    ] or [0]
    figure = Figure(figsize=(9, 1 + 1.4 * len(chosen)), layout="constrained")
    times = units.of("time")(history["time"])
    for axes, r in zip(figure.subplots(len(chosen), sharex=True, squeeze=False)[:, 0], chosen):
        unit = units.of(*results[r].measure)
        axes.plot(times, values := unit(columns[r]), linewidth=1)
        axes.set_title(plain(unit.titled(results[r].label)), loc="left", fontsize=9)
        later = values[(times > _START * times[-1]) & np.isfinite(values)]
        if np.ptp(later) > 0:
            axes.set_ylim(later.min() - 0.1 * np.ptp(later), later.max() + 0.1 * np.ptp(later))
    axes.set_xlabel(units.of("time").titled("t"))
    return figure


def spectrum_figure(spectrum: Spectrum) -> Figure:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes, values = figure.subplots(), spectrum.eigenvalues
    axes.axhline(0, color="k", linewidth=0.8)
    axes.axvspan(0, spectrum.frequency_range, color="0.93", label="searched")
    axes.scatter(values.imag, values.real, c=["C3" if value.real > 0 else "C0" for value in values], zorder=3)
    for number, value in enumerate(values, start=1):
        axes.annotate(str(number), (value.imag, value.real), (5, 5), textcoords="offset points")
    axes.set(xlabel="angular frequency", ylabel="growth rate")
    axes.legend()
    return figure


def study_figure(rows: Sequence[Mapping[str, Any]], units: Units) -> Figure:
    """Each number that is not 0, with its bars, against the unknowns."""
    names = notable(rows)[:_MAX_PANELS] or list(rows[-1]["values"])[:1]
    columns = min(len(names), 2)
    figure = Figure(figsize=(4.5 * columns, 0.6 + 2.6 * -(-len(names) // columns)), layout="constrained")
    for index, name in enumerate(names, start=1):
        axes = figure.add_subplot(-(-len(names) // columns), columns, index)
        listed = [r for r in rows if name in r["values"]]
        values, bars = (
            np.array([row[key][name] for row in listed], dtype=float) for key in ("values", "errors")
        )
        unit = units.of(*rows[-1].get("measures", {}).get(name, [""]))
        axes.errorbar(
            [row["unknowns"] for row in listed], unit(values), unit.scale * bars, fmt="o-", capsize=3
        )
        axes.set(xscale="log", xlabel="unknowns", ylabel=plain(unit.titled(name)))
    return figure


def sweep_figure(
    rows: Sequence[Mapping[str, Any]], varied: Sequence[str], drawn: Mapping[str, Sequence[Any]]
) -> Figure:
    """Draw each column against the number that varies most, with a line for each set of the other values.

    `drawn` has each column's title, and the factor and the shift to the unit that it is shown in.
    """
    numeric = [key for key in varied if all(isinstance(row[key], int | float) for row in rows)]
    across = max(numeric, key=lambda key: len({row[key] for row in rows}), default="name")
    lines: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        lines.setdefault(", ".join(f"{key} = {row[key]}" for key in varied if key != across), []).append(row)
    if across == "name" or len(lines) > min(_MAX_PANELS, len(rows) / 2):  # such as a cohort
        across, lines = "name", {"": list(rows)}
    names = list(drawn)[:_MAX_PANELS]
    columns = min(len(names), 2)
    figure = Figure(figsize=(4.8 * columns, 0.8 + 2.8 * -(-len(names) // columns)), layout="constrained")
    for index, name in enumerate(names, start=1):
        axes, (title, scale, shift) = (
            figure.add_subplot(-(-len(names) // columns), columns, index),
            drawn[name],
        )
        for label, own in lines.items():
            own = [row for row in own if row["converged"] and row.get(name) is not None]
            own = own if across == "name" else sorted(own, key=lambda row: row[across])
            values, bars = (np.array([row.get(key) for row in own], float) for key in (name, f"{name}_error"))
            places = [plain(row[across]) if across == "name" else row[across] for row in own]
            style = "o" if across == "name" else "o-"
            bars = scale * bars if np.isfinite(bars).any() else None
            axes.errorbar(places, scale * values + shift, bars, fmt=style, capsize=3, label=plain(label))
        axes.set(xlabel=plain(across) * (across != "name"), ylabel=plain(title))
        axes.tick_params(axis="x", labelrotation=45 * (across == "name"))
        if index == 1 and len(lines) > 1:
            axes.legend(fontsize=8)
    return figure


def design_figure(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> Figure:
    """Draw these columns from one solve to the next."""
    columns = columns[-_MAX_PANELS:]
    figure = Figure(figsize=(7, 1 + 1.3 * len(columns)), layout="constrained")
    for axes, name in zip(figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0], columns):
        axes.plot([row["solve"] for row in rows], np.array([row.get(name) for row in rows], float), "o-")
        axes.set_title(plain(name), loc="left", fontsize=9)
    axes.set_xlabel("solve")
    axes.xaxis.get_major_locator().set_params(integer=True)
    return figure
