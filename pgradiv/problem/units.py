"""The dimensions of keys and results, and the units in which a problem's results are shown.

A case with any unit is in SI. Pint converts its input once, so nothing here needs that library.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pgradiv.runtime.errors import find_name

Measure = tuple[str, str | None]  # a dimension, and the scalar or the quantity that it belongs to

# The SI unit of each dimension. Where there are two, the second is for a plane flow, per unit of its depth.
SI = {
    "": "1",
    "length": "m",
    "time": "s",
    "speed": "m/s",
    "acceleration": "m/s^2",
    "rate": "1/s",
    "per_length": "1/m",
    "density": "kg/m^3",
    "viscosity": "m^2/s",
    "diffusivity": "m^2/s",
    "pressure": "Pa",
    "shear": "Pa",
    "flow_rate": ("m^3/s", "m^2/s"),
    "stream_function": ("m^3/s", "m^2/s"),
    "force": ("N", "N/m"),
    "torque": ("N*m", "N*m/m"),
    "energy": ("m^5/s^2", "m^4/s^2"),
    "resistance": ("Pa*s/m^3", "Pa*s/m^2"),
    "capacitance": ("m^3/Pa", "m^2/Pa"),
    "residence": "1/Pa",
}
# Those of a scalar. Its amount is heat if it has a conductivity, and else its value times a volume.
OF_SCALARS = {
    "value": "{value}",
    "source": "{amount}/m^3/s",
    "flux": "{amount}/m^2/s",
    "transport": ("{amount}/s", "{amount}/s/m"),
    "transfer": "{amount}/m^2/s/{value}",
    "conductivity": "{amount}/m/s/{value}",
    "capacity": "{amount}/m^3/{value}",
    "buoyancy": "m/s^2/{value}",
}
NUMBER_AND_UNIT = re.compile(
    r"\s*([-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+−]?\d+)?)(?![\d.]|[eE][-+−]?\d)\s*"
    r"((?!(?:and|or)\b)(?:[^\W\d_]|[°℃℉]|%\s*$|(?<=\s)1\s*/)[^\[\]]*)$"
)
BRACKETS = re.compile(r"\[([^\[\]]*)\]")


def has_unit(value: Any) -> bool:
    return isinstance(value, str) and bool(NUMBER_AND_UNIT.match(value) or BRACKETS.search(value))


class Shown(NamedTuple):
    """How a stored number is printed: as scale × number + offset, followed by the label."""

    label: str = ""
    scale: float = 1.0
    offset: float = 0.0
    stored: str = ""  # the unit of the number in the files

    def __call__(self, value: Any) -> Any:
        return self.scale * value + self.offset

    def text(self, value: float, digits: int = 6) -> str:
        return f"{self(value):.{digits}g} {self.label}".strip()

    def titled(self, name: str) -> str:
        return f"{name} ({self.label})" if self.label else name


@dataclass(frozen=True)
class Units:
    """It is empty for a problem without units."""

    shown: Mapping[Measure, Shown] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.shown)

    def of(self, dimension: str, owner: str | None = None) -> Shown:
        return self.shown.get((dimension, owner), Shown())

    def in_files(self) -> dict[str, Any]:
        """Return the summary's `units`."""
        units: dict[str, Any] = {"quantities": {}, "scalars": {}}
        for (dimension, owner), shown in self.shown.items():
            if dimension == "quantity":
                units["quantities"][owner] = shown.stored
            elif dimension:
                (units if owner is None else units["scalars"].setdefault(owner, {}))[dimension] = shown.stored
        return units


def is_unit_word(value: Any, parameters: Iterable[str]) -> bool:
    """Tell whether a `scale` is a unit alone, and no parameter."""
    return (
        isinstance(value, str) and value.strip().isalpha() and not find_name(value, [*parameters, "pi", "e"])
    )


class Entry(NamedTuple):
    """A value of the input, with all that its unit depends on."""

    path: str
    value: Any
    dimension: str | None  # None for a test
    scalar: str | None = None
