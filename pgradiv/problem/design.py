"""What an optimisation varies, and to what end."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from pgradiv.problem.units import NUMBER_AND_UNIT
from pgradiv.runtime.errors import InputError, find_name

_SIGNS = {"<=": 1, "<": 1, "≤": 1, ">=": -1, ">": -1, "≥": -1, "==": 0, "=": 0}
_BRACKET_OR_SIGN = re.compile(r"[()\[\]]|<=|>=|==|!=|[<>=≤≥]")


class Requirement(NamedTuple):
    """`sign` × (left − right) must not be positive. With a sign of 0 the two must be equal."""

    left: str
    right: str
    sign: int

    def __str__(self) -> str:
        return f"{self.left} {('==', '<=', '>=')[self.sign]} {self.right}"


@dataclass(frozen=True)
class Design:
    """The keys of [design]."""

    vary: Mapping[str, Sequence[float]]
    minimize: str | None = None
    maximize: str | None = None
    require: Sequence[str] = ()
    tolerance: float = 0.005

    def __post_init__(self) -> None:
        if not self.vary:
            raise InputError(
                "design.vary is missing. Give it parameters and their bounds: { width = [0.5, 2] }."
            )
        for name, bounds in self.vary.items():
            if len(bounds) != 2 or not -1e100 < bounds[0] < bounds[1] < 1e100:
                raise InputError(f"design.vary.{name}: give a lower bound, and then a greater upper one.")
        if self.minimize and self.maximize:
            raise InputError("design: give minimize or maximize, and not both.")
        if not (self.objective or self.requirements):
            raise InputError("design: give minimize, maximize or require.")
        if not 1e-8 <= self.tolerance < 1:
            raise InputError(f"design.tolerance must be a share such as 0.005, not {self.tolerance:g}.")

    @property
    def objective(self) -> str | None:
        return self.minimize or self.maximize

    @property
    def requirements(self) -> list[Requirement]:
        texts = [self.require] if isinstance(self.require, str) else self.require
        return [requirement for text in texts for requirement in _requirements_in(text)]

    def formulas(self, taken: Iterable[str]) -> dict[str, str]:
        """Name the objective, if any, and then each requirement's left side less its right one."""
        formulas = {"objective": self.objective} if self.objective else {}
        formulas |= {
            f"margin{n}": f"({r.left}) - ({r.right})" for n, r in enumerate(self.requirements, start=1)
        }
        ending, names = "", list(taken)
        while any(find_name(name + ending, names) for name in formulas):
            ending += "_"
        return {name + ending: formula for name, formula in formulas.items()}


def _requirements_in(text: str) -> list[Requirement]:
    depth, signs = 0, []
    for match in _BRACKET_OR_SIGN.finditer(text):
        depth += (match[0] in "([") - (match[0] in ")]")
        signs += [match] * (depth == 0 and match[0] not in ")]")
    ends = [0, *(end for match in signs for end in match.span()), len(text)]
    sides = [_as_formula(text[first:stop].strip()) for first, stop in zip(ends[::2], ends[1::2])]
    if not signs or not all(sides) or any(match[0] not in _SIGNS for match in signs):
        raise InputError(f"design.require: '{text}' is no comparison. Write one such as \"peak <= 60\".")
    return [Requirement(*pair, _SIGNS[match[0]]) for pair, match in zip(pairwise(sides), signs)]


def _as_formula(side: str) -> str:
    match = NUMBER_AND_UNIT.match(side)
    return f"{match[1]} [{match[2].strip()}]" if match else side
