"""The one list of results. The log, the CSV files, the averages, the bars and the mesh studies loop over it.

Each key of `KINDS` is a key of summary.json, and the method of `Readings` that measures it.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

from pgradiv.problem.problem import Problem
from pgradiv.results.nesting import Place, leaves

_INDICES = {"axis": "xyz", "component": "uvw"}


class Kind(NamedTuple):
    """Some numbers under one key. Their texts are templates of the names in the `pattern` of their places."""

    pattern: str
    dimension: str
    label: str
    column: str  # It never starts with a user's name, which a spreadsheet might take for a formula.
    row: str = ""  # of the log, which other numbers may share. By default it is the label.
    word: str = ""  # which stands before the number in that row
    gate: str = ""  # The log leaves it out if the number at this place is 0.
    asked_by: str = (
        ""  # the key of [report] that names it for --accuracy, or "any" if it exists only if asked
    )
    is_judged: bool = True  # by --accuracy, if nothing is named
    feels_jumps: bool = False  # It has no limit where the given velocity or value jumps.
    is_peak: bool = False  # It may have no limit as the mesh is refined.


_FLUX, _AT = "fluxes/{boundary}", "at {point}"


def _on_walls(key: str, name: str, column: str, dimension: str = "shear") -> list[Kind]:
    row = f"{name} on {{boundary}}"
    mean = Kind(
        f"{{boundary}}/{key}mean", dimension, f"mean {row}", f"{column}_{{boundary}}_mean", row, "mean"
    )
    most = Kind(
        f"{{boundary}}/{key}max", dimension, f"greatest {row}", f"{column}_{{boundary}}_max", row, "at most"
    )
    return [mean._replace(feels_jumps=True), most._replace(is_judged=False, is_peak=True)]


def _of_scalars(key: str, dimension: str, label: str, column: str, **more: Any) -> Kind:
    names = f"{label} of {{scalar}} on {{boundary}}", f"scalar_{{scalar}}_{column}_{{boundary}}"
    in_log = "{scalar} on {boundary}", label, "scalars/{scalar}/fluxes/{boundary}"
    return Kind(f"{{scalar}}/{key}/{{boundary}}", dimension, *names, *in_log, **more)


KINDS: dict[str, list[Kind]] = {
    "kinetic_energy": [Kind("", "energy", "kinetic energy", "kinetic_energy")],
    "reattachment": [Kind("{r}", "length", "reattachment {r}", "{r}", "reattachment", "{r} =", "", "any")],
    "primary_vortex": [
        Kind(
            key, dimension, f"primary vortex {key}", f"vortex_{key}", "primary vortex", f"{key} =", "", "any"
        )
        for key, dimension in (("psi", "stream_function"), ("x", "length"), ("y", "length"))
    ],
    "forces": [
        Kind(
            "{boundary}/{axis}",
            "force",
            "force on {boundary}, {axis}",
            "force_{boundary}_{axis}",
            asked_by="forces",
            feels_jumps=True,
        )
    ],
    "fluxes": [
        Kind(
            "{boundary}",
            "flow_rate",
            "flux out of {boundary}",
            "flux_{boundary}",
            gate=_FLUX,
            asked_by="fluxes",
        )
    ],
    "probes": [
        Kind(
            f"{{number}}/{key}",
            dimension,
            f"probe {{number}}, {name}",
            f"probe{{number}}_{short}",
            _AT,
            word,
            "",
            "any",
        )
        for key, dimension, name, short, word in (
            ("velocity/{component}", "speed", "{component}", "{component}", "velocity"),
            ("pressure", "pressure", "pressure", "p", "pressure"),
            ("{scalar}", "value", "{scalar}", "{scalar}", "{scalar}"),
        )
    ],
    "torques": [
        Kind(
            "{boundary}/{axis}",
            "torque",
            "torque on {boundary}, {axis}",
            "torque_{boundary}_{axis}",
            asked_by="any",
            feels_jumps=True,
        )
    ],
    "mean_pressures": [
        Kind(
            "{boundary}",
            "pressure",
            "mean pressure on {boundary}",
            "mean_pressure_{boundary}",
            gate=_FLUX,
            feels_jumps=True,
        )
    ],
    "separation": [
        Kind(
            "{boundary}/{number}/point/{axis}",
            "length",
            "crossing {number} on {boundary}, {axis}",
            "",
            "{kind} {number} on {boundary}",
            asked_by="any",
        )
    ],
    "scalars": [
        _of_scalars("fluxes", "transport", "outward flux", "flux", asked_by="fluxes", feels_jumps=True),
        _of_scalars("heat", "transport", "heat out", "heat", feels_jumps=True, is_judged=False),
        _of_scalars("means", "value", "mean", "mean"),
        _of_scalars("flow_means", "value", "flow-weighted mean", "flow_mean", is_judged=False),
        Kind(
            "{scalar}/zones/{zone}/{key}",
            "value",
            "{key} of {scalar} in {zone}",
            "scalar_{scalar}_zone_{zone}_{key}",
            "{scalar} in {zone}",
            "{key}",
        ),
    ],
    "driving_force": [Kind("{axis}", "acceleration", "driving force, {axis}", "driving_force_{axis}")],
    "walls": [
        *_on_walls("", "wall shear stress", "shear"),
        *_on_walls("tawss/", "TAWSS", "tawss"),
        *_on_walls("osi/", "OSI", "osi", ""),
    ],
    "quantities": [Kind("{name}", "quantity", "{name}", "{name}", asked_by="any")],
}


class Result(NamedTuple):
    """One number, which is NaN if it does not exist."""

    place: Place
    value: float
    kind: Kind
    names: Mapping[str, Any]  # what the kind's templates are filled with

    @property
    def label(self) -> str:
        return self.kind.label.format_map(self.names)

    @property
    def column(self) -> str:
        return self.kind.column.format_map(self.names)

    @property
    def gate(self) -> Place:
        return tuple(part.format_map(self.names) for part in self.kind.gate.split("/"))

    @property
    def is_component(self) -> bool:
        return not self.names.keys().isdisjoint(_INDICES)

    @property
    def measure(self) -> tuple[str, str | None]:
        """Numbers with the same measure have the same unit, and can be compared."""
        return self.kind.dimension, self.names.get("scalar") or self.names.get("name")

    def neighbours_in(self, nested: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the entry of a list that it belongs to, such as its probe, or else nothing."""
        for part in self.place if "number" in self.names else ():
            nested = nested[part]  # type: ignore[index]
            if isinstance(part, int):
                return nested
        return {}


def results_in(nested: Mapping[str, Any]) -> list[Result]:
    numbers = leaves({key: nested[key] for key in KINDS if key in nested}).items()
    return [
        Result(place, math.nan if x is None else x, *found)
        for place, x in numbers
        if (found := _matched(place))
    ]


def numbers_in(nested: Mapping[str, Any]) -> dict[Place, Result]:
    """Return the results that exist, by their places."""
    return {result.place: result for result in results_in(nested) if not math.isnan(result.value)}


def shaped_like(nested: Mapping[str, Any], numbers: Mapping[Place, float | None]) -> dict[str, Any]:
    """Nest other numbers as these results are, with None for each one that is missing."""

    def rebuilt(value: Any, place: Place) -> Any:
        if isinstance(value, Mapping):
            parts = (
                (key, part, leaves(part, (*place, key)))
                for key, part in value.items()
                if not isinstance(part, str)
            )
            return {
                key: rebuilt(part, (*place, key))
                for key, part, own in parts
                if not own or any(map(_matched, own))
            }
        if isinstance(value, list):
            return [rebuilt(part, (*place, index)) for index, part in enumerate(value)]
        return numbers.get(place)

    return rebuilt({key: nested[key] for key in KINDS if key in nested}, ())


def largest_by_measure(results: Iterable[Result]) -> dict[tuple[str, str | None], float]:
    return {
        r.measure: abs(r.value)
        for r in sorted((r for r in results if not math.isnan(r.value)), key=lambda r: abs(r.value))
    }


def natural_size(result: Result, problem: Problem) -> float:
    """Return a small size that the flow's own scales give such a number, for where all of them are near 0."""
    shear = problem.density * problem.speed * problem.viscosity / problem.length
    sizes = {"pressure": shear, "shear": shear, "force": shear * problem.area, "speed": 1e-3 * problem.speed}
    sizes |= {"torque": shear * problem.area * problem.length, "flow_rate": problem.speed * problem.area / 10}
    sizes[""] = 0.01  # of an index
    if (name := result.names.get("scalar")) is not None:
        extent = problem.derived.extents[name]
        conducted = problem.scalars[name].unit * extent.diffusivity * extent.size / problem.length
        sizes |= {"value": 1e-3 * extent.size, "transport": conducted * problem.area / 10}
    return sizes.get(result.kind.dimension, 1e-300)


@cache
def _matched(place: Place) -> tuple[Kind, dict[str, Any]] | None:
    for kind in KINDS[str(place[0])]:
        pairs = list(zip(pattern := kind.pattern.split("/") if kind.pattern else [], place[1:]))
        if len(pattern) == len(place) - 1 and all(ours[0] == "{" or ours == part for ours, part in pairs):
            names: dict[str, Any] = {ours[1:-1]: part for ours, part in pairs if ours[0] == "{"}
            names |= {key: _INDICES[key][names[key]] for key in _INDICES if key in names}
            return kind, names | ({"number": names["number"] + 1} if "number" in names else {})
    return None
