"""Following the units through an expression, and rewriting it as plain arithmetic. It loads Pint."""

import ast
import math
import re
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import pint

from pgradiv.problem.expressions import RESERVED, Expression, parse_arithmetic, respelled
from pgradiv.problem.units import BRACKETS, NUMBER_AND_UNIT
from pgradiv.runtime.errors import InputError, find_name

Unit = Any
_SAME_UNIT = ("abs", "min", "max", "hypot", "floor")  # the functions whose result has their arguments' unit
_UNIT_SPELLINGS = {"℃": "degC", "℉": "degF", "° ": "°", "º": "°", "−": "-", "⋅": "*", "×": "*"}
# Pint lacks these, or reads them as cups or as centifermis.
_TRADE_NAMES = {"cp": "cP", "lpm": "(l/min)", "gpm": "(gal/min)", "gph": "(gal/hour)", "cfm": "(ft^3/min)"}
_TRADE_NAMES |= {"lbm": "lb", "psia": "psi"}
_NAMED = ("Pa", "N", "W", "J", "Pa*s", "W/m", "N/m", "W/m^2", "W/m^3", "Pa/m", "K/W", "K*m/W", "W/K", "1/Pa")
_NAMED += ("W/m^2/K", "W/m/K", "Pa*s/m^3", "Pa*s/m^2", "m^3/Pa")  # type: ignore[assignment]


@cache
def registry() -> Any:
    units: Any = pint.UnitRegistry(on_redefinition="ignore")
    units.define("cycle_per_minute = 1 / minute = bpm")
    return units


@cache
def unit_named(text: str) -> Unit:
    plain = text.strip()
    for spelling, usual in _UNIT_SPELLINGS.items():
        plain = plain.replace(spelling, usual)
    plain = re.sub(r"[A-Za-z]+", lambda word: _TRADE_NAMES.get(word[0].lower(), word[0]), plain)
    plain = re.sub(r"(?<=[A-Za-z])(-?[23])(?![\w.])", r"^\1", plain)  # as in m3/s
    # Pint would read "W/m K" as watts per metre, times kelvins.
    if re.search(r"/\s*[^\s/*()]+\s+[^\W\d]", plain):
        raise InputError(f"the unit '{text}' is ambiguous. Put brackets round all that is below its line.")
    try:
        return registry().parse_units(plain or "1")
    except Exception:  # Pint raises many kinds, among them those of Python's own tokenizer.
        raise InputError(
            f"'{text.strip()}' is no unit. Write one such as mm, ml/min, mPa*s or degC, in that letter case. "
            "A product of a number and a name needs a *."
        ) from None


@cache
def zero_of(unit: Unit) -> float:
    """Return the SI value of its 0, as 273.15 for degrees Celsius."""
    return float(registry().Quantity(0.0, unit).to_base_units().magnitude)


@cache
def step_of(unit: Unit) -> Unit:
    """Return the unit of a difference between two values."""
    return (registry().Quantity(1.0, unit) - registry().Quantity(0.0, unit)).units


@cache
def size_of(unit: Unit) -> float:
    return float(registry().Quantity(1.0, step_of(unit)).to_base_units().magnitude)


@cache
def in_si(unit: Unit) -> Unit:
    named = (unit_named(name) for name in _NAMED)
    base = registry().Quantity(1.0, step_of(unit)).to_base_units().units
    return next((other for other in named if are_alike(other, unit)), base)


@cache
def are_alike(one: Unit, other: Unit) -> bool:
    """Compare the dimensions, whose powers need not be whole numbers."""
    return all(abs(power) < 1e-9 for power in (step_of(one) / step_of(other)).dimensionality.values())


def as_temperature_in(number: float, given: str, wanted: str) -> float | None:
    """Convert between two scales of temperature. Return None if either unit is something else."""
    units = [unit_named(given), unit_named(wanted)]
    if not all(are_alike(unit, unit_named("K")) and "delta" not in str(unit) for unit in units):
        return None
    return (number * size_of(units[0]) + zero_of(units[0]) - zero_of(units[1])) / size_of(units[1])


def label_of(unit: Unit) -> str:
    return f"{unit:~P}".replace("⋅", "·")


def described(unit: Unit) -> str:
    return f"{unit.dimensionality} ({label_of(in_si(unit))})" if unit.dimensionality else "no dimension"


class Typed(NamedTuple):
    """A part of an expression, whose values are in `unit`. A plain number has none, and counts as SI."""

    node: ast.expr
    unit: Unit = None
    is_explicit: bool = False  # Whether the user has written a unit in it, so that it must be checked.
    is_sure: bool = True  # It is not if a plain number is a factor, as that might have any dimension.
    # How it moves with the 0 of the temperature's scale: 1 for a temperature, 0 for a difference, or NaN.
    level: float = 0.0
    written: tuple[Unit, ...] = ()

    def times(self, factor: float) -> "Typed":
        is_one = math.isclose(factor, 1, rel_tol=1e-14)
        return (
            self
            if is_one
            else self._replace(node=ast.BinOp(self.node, ast.Mult(), ast.Constant(rounded(factor))))
        )

    def to(self, unit: Unit) -> "Typed":
        return self.times((1 if self.unit is None else size_of(self.unit)) / size_of(unit))._replace(
            unit=unit
        )


def rounded(value: float) -> float:
    """Drop a conversion's last digit, so that 3.5 cP is the number 0.0035."""
    return float(f"{value:.15g}")


class Algebra:
    """`degrees` is the unit of the case's temperature. All temperatures count from its 0."""

    def __init__(self, degrees: Unit = None) -> None:
        self.degrees, self.constants = degrees, dict[str, str]()
        self.names = {
            name: self.named(unit)
            for names, unit in (("xyz", "m"), ("t", "s"), ("uvw", "m/s"))
            for name in names
        }
        self.parameters: dict[str, Typed] = {}

    @staticmethod
    def named(unit: Unit, is_explicit: bool = False, level: float = 0.0) -> Typed:
        unit = unit_named(unit) if isinstance(unit, str) else unit
        return Typed(ast.Constant(0), step_of(unit), is_explicit, level=level)

    def typed(self, text: str, more: Mapping[str, Typed] | None = None, whole: Unit = None) -> Typed:
        """A temperature that makes up all of the text is counted from the 0 of the unit `whole`."""
        if literal := NUMBER_AND_UNIT.match(text):
            text = f"{literal[1]} [{literal[2]}]"
        self._units, self._more, self._text = [*map(unit_named, BRACKETS.findall(text))], more or {}, text
        numbers = iter(range(len(self._units)))
        marked = respelled(BRACKETS.sub(lambda _: f"[{next(numbers)}]", text))
        # A unit at the very end belongs to all before it, unless that has units of its own or is a test.
        if last := re.search(r"\[(\d+)\]\s*$", marked):
            tree = parse_arithmetic(marked[: last.start()], text)
            is_sum = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub)
            before, last_term = self._infer(tree), self._infer(vars(tree)["right"] if is_sum else tree)
            has_own = any(part.is_explicit and part.unit.dimensionality for part in (before, last_term))
            if not isinstance(tree, ast.Compare | ast.BoolOp) and not has_own:
                return self._with_unit(before, self._units[int(last[1])], whole)
        return self._infer(parse_arithmetic(marked, text))

    def value_of(self, part: Typed) -> float | None:
        """Return None unless it is a constant."""
        try:
            return float(Expression(ast.unparse(part.node), 0, self.constants)())
        except InputError:
            return None

    def _with_unit(self, part: Typed, unit: Unit, whole: Unit = None) -> Typed:
        if part.is_explicit and part.unit.dimensionality:
            raise InputError(
                f"in '{self._text}', [{label_of(unit)}] follows something that has a unit already. Put it "
                "after a plain number. A result's own unit is chosen in [display]."
            )
        part = part.to(unit_named("1")) if part.is_explicit else part
        shift, own = 0.0, self.degrees if whole is None else whole
        if own is not None and are_alike(unit, own) and "delta" not in str(unit):
            shift = (zero_of(unit) - zero_of(own)) / size_of(unit)
            if shift and not zero_of(unit) and whole is None:
                raise InputError(
                    f"{label_of(unit)} could be a temperature or a difference, as this "
                    f"case has {label_of(own)}. Write the first in that unit, and the second in delta_degC."
                )
        node = ast.BinOp(part.node, ast.Add(), ast.Constant(rounded(shift))) if shift else part.node
        is_temperature = own is not None and are_alike(unit, own) and "delta" not in str(unit)
        level = (1.0 if zero_of(unit) or shift else math.nan) if is_temperature else 0.0
        return Typed(node, step_of(unit), True, True, level, (*part.written, unit)).to(in_si(unit))

    def _infer(self, node: ast.expr) -> Typed:
        match node:
            case ast.Name(id=name):
                for known in (self.parameters, self._more, self.names):
                    is_ours = name.lower() in RESERVED and name not in known
                    if (found := find_name(name.lower() if is_ours else name, known)) and (
                        not is_ours or found.islower()
                    ):
                        return known[found]._replace(node=node)
            case ast.Subscript(slice=ast.Constant(value=int(index))):
                return self._with_unit(self._infer(node.value), self._units[index])
            case ast.UnaryOp(op=ast.USub(), operand=ast.Subscript() as inner):  # −5 °C is not minus 5 °C.
                return self._infer(ast.Subscript(ast.UnaryOp(ast.USub(), inner.value), inner.slice))
            case ast.UnaryOp():
                part = self._infer(node.operand)
                return part._replace(
                    node=ast.UnaryOp(node.op, part.node),
                    level=-part.level if isinstance(node.op, ast.USub) else part.level,
                )
            case ast.BinOp():
                return self._binary(node, self._infer(node.left), self._infer(node.right))
            case ast.BoolOp():
                parts = [*map(self._infer, node.values)]
                return _joined(ast.BoolOp(node.op, [part.node for part in parts]), parts, unit_named("1"))
            case ast.Compare():
                parts = self._alike([*map(self._infer, (node.left, *node.comparators))])
                return _joined(
                    ast.Compare(parts[0].node, node.ops, [p.node for p in parts[1:]]), parts, unit_named("1")
                )
            case ast.Call(func=ast.Name(id=name), args=[_, *_], keywords=[]):
                return self._call(name, [*map(self._infer, node.args)])
        return Typed(node)

    def _binary(self, node: ast.BinOp, left: Typed, right: Typed) -> Typed:
        def made(unit: Unit, **more: Any) -> Typed:
            return _joined(ast.BinOp(left.node, node.op, right.node), [left, right], unit)._replace(**more)

        if isinstance(node.op, ast.Pow):
            right = self._pure(right)
            if (power := self.value_of(right)) is None or left.unit is None:
                left = self._pure(left)
                return made(None if left.unit is right.unit is None else unit_named("1"))
            return made(left.unit**power, level=left.level and math.nan)
        if isinstance(node.op, ast.Mult | ast.Div):
            power, one = 1 if isinstance(node.op, ast.Mult) else -1, unit_named("1")
            if left.unit is right.unit is None:
                return made(None)
            level = math.nan if left.level or right.level else 0.0
            if left.level and right.unit is None:
                level = left.level * (self.value_of(right) or math.nan) ** power
            elif right.level and left.unit is None and power > 0:
                level = right.level * (self.value_of(left) or math.nan)
            is_sure = left.is_sure and right.is_sure and left.unit is not None and right.unit is not None
            return made(
                (one if left.unit is None else left.unit)
                * (one if right.unit is None else right.unit) ** power,
                level=level,
                is_sure=is_sure,
            )
        level = left.level + right.level * (1 if isinstance(node.op, ast.Add) else -1)
        if level and (plain := next((part for part in (left, right) if part.unit is None), None)):
            # A plain number beside a temperature may be another one, or a difference, or make it kelvins.
            level = 0.0 if self.degrees and self.value_of(plain) == zero_of(self.degrees) else math.nan
        left, right = self._alike([left, right])
        return made(left.unit, level=level)

    def _call(self, name: str, parts: list[Typed]) -> Typed:
        word = name.lower()
        if word in ("sqrt", "pow") and len(parts) == 1 + (word == "pow"):
            unit = self._binary(
                ast.BinOp(parts[0].node, ast.Pow(), parts[0].node),
                parts[0],
                [*parts, Typed(ast.Constant(0.5))][1],
            ).unit
        elif word in (*_SAME_UNIT, "atan2", "arctan2", "sign"):
            parts = self._alike(parts)
            unit = parts[0].unit if word in _SAME_UNIT else unit_named("1")
        else:  # A table's argument is in SI, and may have any dimension.
            parts = [
                self._pure(p) if word in RESERVED else p.to(in_si(p.unit)) if p.is_explicit else p
                for p in parts
            ]
            unit = unit_named("1") if word in RESERVED and parts[0].unit is not None else None
        whole = _joined(ast.Call(ast.Name(name), [part.node for part in parts], []), parts, unit)
        is_kept = word in (*_SAME_UNIT, "sqrt", "pow")
        return whole._replace(
            level=parts[0].level * is_kept,
            is_sure=whole.is_sure or not is_kept,
            is_explicit=whole.is_explicit and unit is not None,
        )

    def _pure(self, part: Typed) -> Typed:
        if part.is_explicit and part.is_sure and not are_alike(part.unit, unit_named("1")):
            raise InputError(
                f"in '{self._text}', a function or a power needs a pure number, not {described(part.unit)}."
            )
        return part.to(unit_named("1")) if part.is_explicit else part

    def _alike(self, parts: list[Typed]) -> list[Typed]:
        """Bring the terms of a sum or a comparison to one unit. A plain number takes that of the others."""
        known = sorted((part for part in parts if part.unit is not None), key=lambda part: not part.is_sure)
        if not any(part.is_explicit for part in known):
            is_sure = all(are_alike(part.unit, known[0].unit) for part in known) and len(known) == len(parts)
            return [
                part._replace(unit=known[0].unit if known else None, is_sure=part.is_sure and is_sure)
                for part in parts
            ]
        for part in known[1:]:
            if part.is_sure and not are_alike(part.unit, known[0].unit):
                raise InputError(
                    f"'{self._text}' adds or compares {described(known[0].unit)} and {described(part.unit)}."
                )
        unit = known[0].unit
        return [
            (part if part.unit is None else part.to(unit))._replace(unit=unit, is_sure=known[0].is_sure)
            for part in parts
        ]


def _joined(node: ast.expr, parts: list[Typed], unit: Unit) -> Typed:
    is_explicit, written = any(p.is_explicit for p in parts), tuple(u for p in parts for u in p.written)
    is_sure = isinstance(node, ast.Compare | ast.BoolOp) or all(part.is_sure for part in parts)
    return Typed(node, unit, is_explicit, is_sure, 0.0, written)
