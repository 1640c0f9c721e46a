"""The user's quantities: formulas of reductions over regions, as a list of steps."""

import keyword
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pgradiv.problem.expressions import LONGEST, RESERVED, Expression, Names, field_names
from pgradiv.problem.identity import describe
from pgradiv.problem.regions import Region
from pgradiv.problem.units import BRACKETS
from pgradiv.runtime.errors import InputError, errors_in, find_name, suggest

# By each reduction, what it takes.
OVER_REGIONS = dict.fromkeys(("mean", "integral", "flow_mean", "flux", "maximum", "minimum"), "f, region")
OVER_REGIONS["percentile"] = "f, region, percent"
LOADS = {f"{kind}_{axis}": "boundary" for kind in ("force", "torque") for axis in "xyz"}
OVER_TIME = dict.fromkeys(("time_mean", "time_max", "time_min"), "formula")
REDUCTIONS = OVER_REGIONS | LOADS | OVER_TIME | {"transfer": "scalar, boundary"}
# By each field, its unit. x, y, z and t are those of any expression.
OF_THE_FLOW = dict.fromkeys(("u", "v", "w", "speed"), "m/s") | {"pressure": "Pa", "dissipation": "W/m^3"}
OF_THE_FLOW |= dict.fromkeys(("shear_rate", "vorticity"), "1/s")
AVERAGED = {"tawss": "Pa", "osi": "1", "rrt": "1/Pa"}
ON_WALLS = {"shear": "Pa"} | AVERAGED
FIELDS = OF_THE_FLOW | ON_WALLS
_WORD = re.compile(r"(?<![\w.])([^\W\d]\w*)(\s*\()?")
_STEP = "step_{}_"
# A quantity has a column of its name in the CSV files, beside these.
_COLUMNS = ("time", "Re", "converged", "unknowns", "nonlinear_iterations", "linear_iterations", "seconds")
_COLUMNS += ("kinetic_energy", "growth_rate", "angular_frequency", "frequency")  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class Step:
    """A formula of earlier steps, or a reduction of one. Its expression's fields are steps and fields."""

    operation: str  # a reduction's name, or "" for a formula
    source: str  # which says all that its value depends on
    owner: str  # the quantity that first needed it
    expression: Expression | None = None
    place: str = ""  # the name of its region
    detail: Any = None  # the percent of a percentile, or the scalar of a transfer
    is_averaged: bool = False  # Then it has a value only over a time, and none at a moment.


@dataclass(frozen=True)
class Quantities:
    steps: Mapping[str, Step] = field(default_factory=dict)  # in an order in which they can be computed
    named: Mapping[str, str] = field(default_factory=dict)  # the step of each quantity
    regions: Mapping[str, Region] = field(default_factory=dict)  # those that the user has defined
    places: Mapping[str, Region] = field(default_factory=dict)  # the region of each step that has one
    formulas: "Formulas" = field(default_factory=lambda: Formulas())  # as they were written

    def steps_of(self, name: str) -> list[Step]:
        """List the steps that a quantity needs."""
        keys = [self.named[name]]
        for key in keys:
            expression = self.steps[key].expression
            keys += [other for other in (expression.fields if expression else ()) if other in self.steps]
        return [self.steps[key] for key in dict.fromkeys(keys)]

    def scalars_of(self, name: str, scalars: Iterable[str]) -> list[str]:
        """List those of the scalars that a quantity reads."""
        steps = self.steps_of(name)
        read = {field for step in steps if step.expression for field in step.expression.fields}
        return [
            scalar for scalar in scalars if scalar in read or any(step.detail == scalar for step in steps)
        ]


class Formulas(dict[str, Any]):
    """A case's quantities, with what they need of the rest of the case: its `names`, and its units."""

    names: Names = {}
    conversion: Any = None
    display: Mapping[str, str] = {}


# It takes a step's key, its operation, its text, its place and its detail. It returns plain arithmetic.
Convert = Callable[[str, str, str, str, Any], str]


class Parser:
    def __init__(
        self,
        formulas: Mapping[str, Any],
        names: Names,
        scalars: Iterable[str],
        dim: int,
        regions: Mapping[str, Region],
        convert: Convert | None = None,
    ) -> None:
        self._formulas, self._names, self._scalars, self._dim = formulas, names, list(scalars), dim
        self._regions = regions
        self._convert, self._open = convert, list[str]()
        self.steps: dict[str, Step] = {}
        self.named: dict[str, str] = {}
        for name in formulas:
            others = [*self._parameters, *(other for other in formulas if other != name)]
            if (
                not (isinstance(name, str) and name.isidentifier())
                or keyword.iskeyword(name)
                or name.lower() in RESERVED
                or find_name(name, others)
                or name in _COLUMNS
            ):
                raise InputError(
                    f"quantities.{name}: that name is taken, or is not a plain word. Choose another."
                )
        for name in formulas:
            self._quantity(name)
        self.named = {name: self.named[name] for name in formulas}

    @property
    def _parameters(self) -> list[str]:
        return [name for name in self._names if not name.endswith("()")]

    def _quantity(self, name: str) -> str:
        if name in self._open:
            raise InputError(f"it depends on itself, by way of {' and '.join(self._open)}.")
        if name not in self.named:
            self._open.append(name)
            with errors_in(f"quantities.{name}"):
                if (
                    isinstance(text := self._formulas[name], bool)
                    or not isinstance(text, str | int | float)
                    or len(str(text)) > LONGEST
                ):
                    raise InputError(
                        f'give a formula in quotes, such as "mean(pressure, inlet)", '
                        f"of up to {LONGEST} characters."
                    )
                self.named[name] = self._step("", str(text))
            self._open.pop()
        return self.named[name]

    def _step(self, operation: str, text: str = "", place: str = "", detail: Any = None) -> str:
        has_fields = operation in OVER_REGIONS
        plain, key = self._with_steps(text, has_fields), None
        if self._convert is not None:
            plain = self._convert(key := _STEP.format(len(self.steps)), operation, plain, place, detail)
        fields = [
            *self.steps,
            *(
                [*self._scalars, *(f for f in FIELDS if not find_name(f, self._scalars))]
                if has_fields
                else ()
            ),
        ]
        names = {
            name: value
            for name, value in self._names.items()
            if not name.startswith("field_") or not name.endswith("()")
        }
        names |= {name: own for name, own in field_names(fields).items() if own in fields}
        expression = Expression(plain, self._dim * has_fields, names, True, True, text) if text else None
        used = [self.steps[name] for name in (expression.fields if expression else ()) if name in self.steps]
        words = re.sub(
            r"field_(step_\d+_)", lambda match: f"({self.steps[match[1]].source})", str(expression or "")
        )
        source = f"{operation}({words}, {self._described(place)}, {detail})" if operation else words
        is_averaged = any(step.is_averaged for step in used)
        is_averaged |= expression is not None and any(
            f in AVERAGED and f not in self._scalars for f in expression.fields
        )
        if is_averaged and operation in OVER_TIME:
            raise InputError(
                f"{operation} gets something that is an average over time already. For the variance of q, "
                "write "
                "time_mean(q^2) - time_mean(q)^2."
            )
        if key is None:
            same = (key for key, step in self.steps.items() if step.source == source)
            key = next(same, _STEP.format(len(self.steps)))
        self.steps.setdefault(
            key,
            Step(
                operation,
                source,
                self._open[-1],
                expression,
                place,
                detail,
                is_averaged or operation in OVER_TIME,
            ),
        )
        return key

    def _described(self, place: str) -> str:
        """Spell out a region, so that a stored result is not taken for that of a changed one."""
        if (name := find_name(place, self._regions)) is None:
            return place.lower()
        region = self._regions[name]
        keys = [f"{key} {describe(value)}" for key, value in vars(region).items() if value is not None]
        section = find_name(str(region.beyond), (n for n, other in self._regions.items() if other.is_section))
        return " ".join(keys) + (f" at {self._described(section)}" if section and region.beyond else "")

    def _with_steps(self, text: str, has_fields: bool) -> str:
        """Put the key of a step in place of each reduction and each other quantity."""
        done, units = "", BRACKETS.sub(lambda match: " " * len(match[0]), text)
        while match := _WORD.search(units):
            word, stop = match[1], match.end(1)
            own = word
            is_field = find_name(word, [*FIELDS, *self._scalars]) is not None
            if match[2] and word.lower() in REDUCTIONS:
                arguments, stop = _arguments(text, match.end())
                own = self._reduction(word.lower(), arguments)
            elif match[2]:
                if word.lower() not in (*RESERVED, "floor", "erf") and f"{word.lower()}()" not in self._names:
                    raise InputError(f"there is no function '{word}'. {suggest(word, REDUCTIONS)}")
            elif word in self._parameters:
                if has_fields and word in (*FIELDS, *self._scalars):
                    raise InputError(f"'{word}' is both a field and a parameter. Rename the parameter.")
            elif word == "r" and has_fields and word not in (*self._formulas, *self._scalars):
                raise InputError(
                    "there is no field r. The radius is y round an axis, or such as hypot(y, z)."
                )
            elif (name := find_name(word, self._formulas)) and not (is_field and has_fields):
                own = self._quantity(name)
            elif is_field and not has_fields and not find_name(word, self._parameters):
                raise InputError(
                    f"the field {word} varies from place to place. Reduce it, as in mean({word}, REGION) "
                    f"or maximum({word}, REGION)."
                )
            done, text, units = done + text[: match.start()] + own, text[stop:], units[stop:]
        return done + text

    def _reduction(self, name: str, arguments: list[str]) -> str:
        if len(arguments) != len(REDUCTIONS[name].split(",")) or not all(arguments):
            raise InputError(f"write {name}({REDUCTIONS[name]}).")
        first, *others = (part.strip("'\"") for part in arguments)
        if name in LOADS:
            return self._step(name, place=first)
        if name == "transfer":
            if (scalar := find_name(first, self._scalars)) is None:
                raise InputError(f"there is no scalar '{first}'. {suggest(first, self._scalars)}")
            return self._step(name, place=others[0], detail=scalar)
        percent = float(Expression(others[1], 0, self._names)()) if name == "percentile" else None
        if percent is not None and not 0 <= percent <= 100:
            raise InputError(f"a percentile is from 0 to 100, not {percent:g}.")
        return self._step(name, arguments[0], others[0] if others else "", percent)


def _arguments(text: str, start: int) -> tuple[list[str], int]:
    """Split a call's arguments, from just after its bracket. Also return where the call ends."""
    depth, ends = 1, [start - 1]
    for match in re.compile(r"'[^']*'|\"[^\"]*\"|[(),]").finditer(text, start):
        depth += (match[0] == "(") - (match[0] == ")")
        ends += [match.start()] * (depth == 0 or (depth == 1 and match[0] == ","))
        if depth == 0:
            return [text[first + 1 : stop].strip() for first, stop in zip(ends, ends[1:])], match.end()
    raise InputError("a bracket is not closed.")
