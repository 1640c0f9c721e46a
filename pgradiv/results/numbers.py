"""The results as a flat list of numbers, each with its place, its kind and its name."""

import math
from collections.abc import Mapping
from typing import Any

Place = tuple[str | int, ...]  # the keys and indices that lead to a number in the results
ESTIMATED = (
    *("kinetic_energy", "forces", "torques", "fluxes", "mean_pressures", "probes"),
    *("separation", "reattachment", "primary_vortex", "scalars", "driving_force"),
)
_LABELS = {
    "forces": "force on",
    "torques": "torque on",
    "fluxes": "flux out of",
    "mean_pressures": "mean pressure on",
}
_ON_BOUNDARIES = {"fluxes": "outward flux", "means": "mean", "flow_means": "flow-weighted mean"}


def leaves(value: Any, place: Place = ()) -> dict[Place, float]:
    """All numbers in nested results."""
    if isinstance(value, Mapping | list):
        parts = value.items() if isinstance(value, Mapping) else enumerate(value)
        return {inner: x for key, part in parts for inner, x in leaves(part, (*place, key)).items()}
    return {place: value} if isinstance(value, float) else {}


def with_leaves(value: Any, numbers: Mapping[Place, float], place: Place = ()) -> Any:
    """The same nesting, with these numbers."""
    if isinstance(value, Mapping):
        return {key: with_leaves(part, numbers, (*place, key)) for key, part in value.items()}
    if isinstance(value, list):
        return [with_leaves(part, numbers, (*place, index)) for index, part in enumerate(value)]
    return numbers.get(place, value)


def numbers_in(results: Mapping[str, Any]) -> dict[Place, float]:
    numbers = leaves({key: results[key] for key in ESTIMATED if key in results})
    return {
        place: value
        for place, value in numbers.items()
        if place[:3:2] != ("probes", "point") and not math.isnan(value)
    }


def shaped_like(results: Mapping[str, Any], numbers: Mapping[Place, float | None]) -> dict[str, Any]:
    """With None for what has no number."""

    def rebuilt(value: Any, place: Place) -> Any:
        if isinstance(value, Mapping):
            kept = (
                key
                for key in value
                if (place[0], key) not in (("probes", "point"), ("separation", "kind")) or len(place) == 1
            )
            return {key: rebuilt(value[key], (*place, key)) for key in kept}
        if isinstance(value, list):
            return [rebuilt(part, (*place, index)) for index, part in enumerate(value)]
        return numbers.get(place)

    return {key: rebuilt(results[key], (key,)) for key in ESTIMATED if key in results}


def kind_of(place: Place) -> str:
    """Numbers of one kind have one unit."""
    match place:
        case ("probes", _, "velocity" | "pressure" as kind, *_):
            return str(kind)
        case ("probes", _, name) | ("scalars", name, "means" | "flow_means" | "zones", *_):
            return f"value of {name}"
        case ("scalars", name, *_):
            return f"flux of {name}"
        case ("mean_pressures", _):
            return "pressure"
        case ("separation" | "reattachment", *_) | ("primary_vortex", "x" | "y"):
            return "position"
    return str(place[0])


def label_of(place: Place) -> str:
    match place:
        case ("probes", int(index), "velocity", int(axis)):
            return f"probe {index + 1}, {'uvw'[axis]}"
        case ("probes", int(index), name):
            return f"probe {index + 1}, {name}"
        case ("separation", name, int(index), _, int(axis)):
            return f"crossing {index + 1} on {name}, {'xyz'[axis]}"
        case ("scalars", name, "zones", zone, key):
            return f"{key} of {name} in {zone}"
        case ("scalars", name, str(kind), boundary):
            return f"{_ON_BOUNDARIES[kind]} of {name} on {boundary}"
        case ("driving_force", int(axis)):
            return f"driving force, {'xyz'[axis]}"
        case (str(key), name, *axes) if key in _LABELS:
            return f"{_LABELS[key]} {name}" + "".join(f", {'xyz'[int(axis)]}" for axis in axes)
    return " ".join(map(str, place)).replace("_", " ")
