"""Converting a problem's input to plain SI numbers, and choosing the units that its results are shown in."""

import ast
import math
import re
from collections.abc import Mapping
from typing import Any

from pgradiv.problem import unit_algebra as algebra
from pgradiv.problem.formulas import FIELDS, LOADS, OVER_TIME
from pgradiv.problem.unit_algebra import (
    Algebra,
    Typed,
    Unit,
    are_alike,
    described,
    in_si,
    label_of,
    unit_named,
)
from pgradiv.problem.units import OF_SCALARS, SI, Entry, Measure, Shown, Units, has_unit, is_unit_word
from pgradiv.runtime.errors import InputError, errors_in, find_name, suggest

# The dimensions whose unit in [display] also serves the quantities that are like them.
_FOR_QUANTITIES = ("pressure", "flow_rate", "force", "speed", "length", "time")


class Conversion:
    """`is_plane` is None until the mesh is known. Till then a flow rate may be per depth or not."""

    def __init__(self, entries: list[Entry], parameters: Mapping[str, Any], is_plane: bool | None) -> None:
        self._is_plane, self.notes, self.warnings = is_plane, list[str](), list[str]()
        self._given = {entry.path.lower(): entry.value for entry in entries}
        self._heats = {entry.scalar for entry in entries if entry.dimension == "conductivity"}
        self._scalars: dict[str, Unit] = {entry.scalar: None for entry in entries if entry.scalar}
        self._algebra, self._steps = Algebra(), dict[str, Typed]()
        self._read_parameters(parameters)
        for entry in entries:  # A scalar has the unit of its first value that has one.
            if (
                entry.dimension == "value"
                and isinstance(entry.value, str)
                and self._scalars[entry.scalar or ""] is None
            ):
                with errors_in(entry.path):
                    typed = self._algebra.typed(entry.value)
                own = [
                    unit for unit in typed.written if are_alike(unit, typed.unit) and "delta" not in str(unit)
                ]
                self._scalars[entry.scalar or ""] = next(iter(own), None)
        degrees = {
            unit for unit in self._scalars.values() if unit is not None and are_alike(unit, unit_named("K"))
        }
        if len(degrees) > 1:
            raise InputError(
                f"the scalars are in {' and '.join(sorted(map(label_of, degrees)))}. "
                "Give all temperatures one unit."
            )
        self._algebra = Algebra(next(iter(degrees), None))
        self._algebra.names |= self._scalars_typed(False)
        self.parameters = self._read_parameters(parameters)
        if "density" not in self._given:
            self.warnings.append(
                "the case has units but no density, so its pressures and forces are for 1 kg/m³."
            )

    def plain(self, entry: Entry) -> Any:
        """Return the entry's value without units."""
        with errors_in(entry.path):
            if entry.path.lower() == "scale" and self._is_bare_unit(entry.value):
                entry = entry._replace(value=f"1 {entry.value}")
            own = self._scalars.get(entry.scalar or "")
            typed = (
                self._algebra.typed(entry.value, whole=own if entry.dimension == "value" else None)
                if isinstance(entry.value, str) and self._mentions_unit(entry.value)
                else None
            )
            if typed is None or not typed.is_explicit:
                is_per_degree = "/{value}" in str(OF_SCALARS.get(entry.dimension or ""))
                if (
                    is_per_degree
                    and own is not None
                    and are_alike(own, unit_named("K"))
                    and algebra.size_of(own) != 1
                    and entry.value != 0
                ):
                    raise InputError(f"give it a unit, as {entry.scalar} is in {label_of(own)}.")
                return entry.value if typed is None else ast.unparse(typed.node)
            typed = typed if entry.dimension is None else self._fitted(typed, entry)
            value = None if entry.dimension is None else self._algebra.value_of(typed)
            return ast.unparse(typed.node) if value is None else algebra.rounded(value)

    def step(
        self, key: str, operation: str, text: str, place: str, detail: Any, is_surface: bool = False
    ) -> str:
        """Find the unit of one step of a quantity, and return its text without units."""
        known = {name: Algebra.named(unit, True) for name, unit in FIELDS.items()}
        known |= self._scalars_typed(True) | {"density": Algebra.named("kg/m^3", True)}
        known |= {name: Algebra.named("m", True) for name in "xyz"}
        if operation in LOADS or operation == "transfer":
            dimension = "transport" if detail else operation[:-2]
            self._steps[key] = Algebra.named(
                self._unit_of(dimension, detail)[0], True, math.nan if detail else 0.0
            )
            return text
        try:
            typed = self._algebra.typed(text, known | self._steps)
        except InputError as error:  # Its text has the steps' keys in place of what the user wrote.
            raise InputError(re.sub(r"'[^']*step_\d+_[^']*'", "the formula", str(error))) from None
        typed = typed._replace(unit=unit_named("1")) if typed.unit is None else typed
        typed = typed.to(
            in_si(typed.unit) if operation in ("integral", "flux") else self._own_unit(typed.unit)
        )
        power = 3 - bool(self._is_plane) - (is_surface or operation == "flux")
        over = {"integral": f"m^{power}", "flux": f"m^{power + 1}/s"}.get(operation)
        result = (
            typed
            if over is None
            else typed._replace(unit=in_si(typed.unit * unit_named(over)), level=typed.level and math.nan)
        )
        is_shear = (
            operation in ("", *OVER_TIME)
            and any(s.written and name in text for name, s in self._steps.items())
        ) or any(name in text.lower() for name in ("shear", "tawss"))
        self._steps[key] = result._replace(is_explicit=True, written=(unit_named("Pa"),) * is_shear)
        return ast.unparse(typed.node)

    def units(self, quantities: Mapping[str, str], display: Mapping[str, Any]) -> Units:
        """`quantities` has the step of each."""
        stored: dict[Measure, Unit] = {(name, None): self._unit_of(name, None)[0] for name in SI}
        for name, unit in self._scalars.items():
            stored |= {("value", name): unit} if unit is not None else {}
            if unit is not None or name in self._heats:
                transport = self._unit_of("transport", name)[0]
                stored["transport", name] = in_si(transport) if algebra.size_of(transport) == 1 else transport
        levels: dict[Measure, float] = {("value", name): 1.0 for name in self._scalars}
        for name, key in quantities.items():
            typed, degrees = self._steps[key], self._algebra.degrees
            levels["quantity", name] = level = typed.level if are_alike(typed.unit, unit_named("K")) else 0.0
            # One that may be a temperature or a difference reads right in degrees either way.
            is_in_degrees = degrees is not None and not abs(level) < 1e-9
            is_si = algebra.size_of(typed.unit) == 1
            stored["quantity", name] = (
                degrees if is_in_degrees else in_si(typed.unit) if is_si else typed.unit
            )
        choices: dict[str, list[Measure]] = {name: [(name, None)] for name in SI if name}
        choices["heat"] = [("transport", name) for name in self._heats if name]
        choices |= {name: [("value", name)] for name in self._scalars}
        choices |= {name: [("quantity", name), *choices.get(name, ())] for name in quantities}
        chosen: dict[Measure, Unit] = {}
        if self._is_bare_unit(scale := self._given.get("scale")):  # The user thinks in the file's unit.
            chosen["length", None] = unit_named(str(scale))
        for word, text in display.items():
            with errors_in(f"display.{word}"):
                if (choice := find_name(word, choices)) is None or not isinstance(text, str):
                    raise InputError(
                        f"give a unit for a dimension, a scalar or a quantity. {suggest(word, choices)}"
                    )
                unit = unit_named(text)
                suited = [m for m in choices[choice] if m in stored and are_alike(stored[m], unit)]
                if not suited:
                    own = next((described(stored[m]) for m in choices[choice] if m in stored), "no unit")
                    raise InputError(f"'{text}' has {described(unit)}, but {choice} has {own}.")
                chosen |= dict.fromkeys(suited, unit)
        for name, key in quantities.items():
            own, is_shear = stored["quantity", name], bool(self._steps[key].written)
            words = ["shear" if is_shear and word == "pressure" else word for word in _FOR_QUANTITIES]
            units = [chosen[word, None] for word in words if (word, None) in chosen]
            units += [unit for (_, scalar), unit in chosen.items() if scalar in self._scalars]
            units += [chosen["length", None] ** power for power in (2, 3) if ("length", None) in chosen]
            is_certain = levels["quantity", name] in (0, 1) and own.dimensionality
            alike = (unit for unit in units if is_certain and are_alike(unit, own))
            chosen.setdefault(("quantity", name), next(alike, own))
        shown = {}
        for measure, unit in stored.items():
            with errors_in(f"display.{measure[1]}"):
                shown[measure] = _shown(unit, chosen.get(measure, unit), levels.get(measure, 0.0))
        return Units(shown)

    def unit_of(self, parameter: str) -> str:
        """Return a parameter's unit in SI, or nothing if none is written in it."""
        typed = self._algebra.parameters[parameter]
        return label_of(in_si(typed.unit)) if typed.is_explicit and typed.written else ""

    def degree_of(self, parameter: str) -> float:
        """Return the kelvins in a degree of the scalars' unit if this is a temperature, and else 1."""
        typed, degrees = self._algebra.parameters.get(parameter), self._algebra.degrees
        return algebra.size_of(degrees) if typed and typed.level == 1 and degrees is not None else 1.0

    def _read_parameters(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        plain = dict(parameters)
        for name, value in parameters.items():
            with errors_in(f"parameters.{name}"):
                typed = (
                    self._algebra.typed(str(value))
                    if isinstance(value, str | int | float)
                    else Typed(ast.Constant(0))
                )
                typed = typed.to(in_si(typed.unit)) if typed.is_explicit else typed
                if (constant := self._algebra.value_of(typed)) is not None:
                    self._algebra.constants[name] = repr(constant)
                if typed.is_explicit:
                    plain[name] = ast.unparse(typed.node) if constant is None else algebra.rounded(constant)
                self._algebra.parameters[name] = typed
        return plain

    def _mentions_unit(self, text: str) -> bool:
        named = (name for name, typed in self._algebra.parameters.items() if typed.is_explicit)
        return has_unit(text) or any(name.lower() in text.lower() for name in named)

    def _is_bare_unit(self, value: Any) -> bool:
        return is_unit_word(value, self._algebra.parameters) and value.strip().lower() != "file"

    def _scalars_typed(self, is_explicit: bool) -> dict[str, Typed]:
        units = {name: self._value_unit(name) for name in self._scalars}
        kelvin = unit_named("K")
        return {name: Algebra.named(u, is_explicit, 1.0 * are_alike(u, kelvin)) for name, u in units.items()}

    def _own_unit(self, unit: Unit) -> Unit:
        """Return the unit of the scalar that has this dimension, or else SI's."""
        owns = [algebra.step_of(own) for own in self._scalars.values() if own is not None]
        alike = (own for own in owns if own.dimensionality and are_alike(own, unit))
        return unit if unit in owns else next(alike, in_si(unit))

    def _value_unit(self, scalar: str) -> Unit:
        own = self._scalars[scalar]
        return unit_named("K" if scalar in self._heats else "1") if own is None else own

    def _unit_of(self, dimension: str, scalar: str | None) -> list[Unit]:
        """List the units that a key may have. The first is the one that it is converted to."""
        if dimension == "consistency":
            power = self._algebra.value_of(self._algebra.typed(str(self._given.get("viscosity.n", 1)))) or 1
            return [unit_named(f"m^2*s^{power - 2}")]
        spellings = (OF_SCALARS if dimension in OF_SCALARS else SI)[dimension]
        spellings = (
            [spellings]
            if isinstance(spellings, str)
            else spellings
            if self._is_plane is None
            else [spellings[self._is_plane]]
        )
        value = f"({algebra.step_of(self._value_unit(scalar))})" if scalar else ""
        amount = "J" if scalar in self._heats else f"({value}*m^3)"
        return [unit_named(spelling.format(value=value, amount=amount)) for spelling in spellings]

    def _fitted(self, typed: Typed, entry: Entry) -> Typed:
        wanted = self._unit_of(entry.dimension or "", entry.scalar)
        if entry.dimension in ("viscosity", "consistency") and are_alike(
            typed.unit, wanted[0] * unit_named("kg/m^3")
        ):
            density = self._algebra.value_of(self._algebra.typed(str(self._given.get("density", 0))))
            if not density:
                raise InputError(f"'{entry.value}' is a dynamic viscosity, so the case needs a density.")
            return typed.to(wanted[0] * unit_named("kg/m^3")).times(1 / density)
        if not (suited := [unit for unit in wanted if are_alike(unit, typed.unit)]):
            fault = f"'{entry.value}' has {described(typed.unit)}, but the key needs {described(wanted[0])}."
            if entry.scalar and self._scalars[entry.scalar] is None and entry.scalar not in self._heats:
                fault += f" Give the values of {entry.scalar} a unit or, for heat, give it a conductivity."
            elif self._is_plane and not isinstance(SI.get(entry.dimension or "", ""), str):
                fault += " A plane flow has it per unit depth."
            if typed.is_sure:
                raise InputError(fault)
            self.warnings.append(
                f"{entry.path}: {fault} Its plain numbers are taken to make up for that, in SI."
            )
        return typed.to([*suited, *wanted][0])


def _shown(stored: Unit, shown: Unit, level: float) -> Shown:
    """A difference between temperatures is shown without the shift of their zero."""
    if "delta" in str(shown):
        level = 0.0
    elif abs(level) < 1e-9:
        shown = algebra.step_of(shown) if algebra.size_of(shown) != 1 else shown
    elif level != 1 and algebra.zero_of(stored) and not algebra.zero_of(shown):
        raise InputError(
            f"it could be a temperature or a difference, and {label_of(shown)} does not say which. "
            "Give degC or degF for the first, and delta_degC or delta_degF for the second."
        )
    shift = (algebra.zero_of(stored) - algebra.zero_of(shown)) * (not abs(level) < 1e-9)
    size = algebra.size_of(shown)
    return Shown(label_of(shown), algebra.size_of(stored) / size, shift / size, label_of(stored))
