"""The figures of a run in time, a spectrum and a mesh study. Rank 0 draws them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pgradiv.output.digits import notable
from pgradiv.output.figure import Figure, plain
from pgradiv.runtime.arrays import Array
from pgradiv.studies.stability import Spectrum

_MAX_PANELS = 10
_CONSTANT, _ZERO = 1e-7, 1e-20  # a column that varies by less, relatively or absolutely, is not drawn
_START = 0.01  # of the run, which sets no axis, as an impulsive start's spike would flatten the rest


def history_figure(history: Mapping[str, Array]) -> Figure:
    """A panel for each column that varies. Those that the report names come first."""
    varying = [
        name
        for name, values in history.items()
        if name != "time" and np.ptp(values) > _CONSTANT * np.abs(values).max() > _ZERO
    ]
    order = ("force", "torque", "probe", "scalar", "kinetic", "flux", "mean")
    names = sorted(varying, key=lambda name: [*map(name.startswith, order), True].index(True))[
        :_MAX_PANELS
    ] or ["kinetic_energy"]
    figure = Figure(figsize=(9, 1 + 1.4 * len(names)), layout="constrained")
    times = history["time"]
    for axes, name in zip(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], names):
        axes.plot(times, history[name], linewidth=1)
        axes.set_title(plain(name), loc="left", fontsize=9)
        later = history[name][times > _START * times[-1]]
        if np.ptp(later) > 0:
            axes.set_ylim(later.min() - 0.1 * np.ptp(later), later.max() + 0.1 * np.ptp(later))
    axes.set_xlabel("t")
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


def study_figure(rows: Sequence[Mapping[str, Any]]) -> Figure:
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
        axes.errorbar([row["unknowns"] for row in listed], values, bars, fmt="o-", capsize=3)
        axes.set(xscale="log", xlabel="unknowns", ylabel=plain(name))
    return figure
