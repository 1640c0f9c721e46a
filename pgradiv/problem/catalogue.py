"""The built-in problems' names, defaults and sizes. Light enough for `--help`."""

import math
from dataclasses import dataclass
from fractions import Fraction

from pgradiv.runtime.errors import InputError, require_positive, suggest
from pgradiv.runtime.layout import Layout

PAPER_GAMMA = 0.1


@dataclass(frozen=True)
class Entry:
    reynolds: float
    h: Fraction
    viscosity_times_reynolds: float
    reynolds_definition: str
    length: float | None = None


_LID = "lid speed × side / ν = 2/ν"
CATALOGUE = {
    "cavity": Entry(1000, Fraction(1, 32), 2, _LID),
    "step": Entry(800, Fraction(1, 16), 4 / 3, "mean inflow speed × outlet height / ν = 4/(3ν)"),
    "channel": Entry(100, Fraction(1, 8), 4 / 3, "mean speed × height / ν = 4/(3ν)", length=4),
    "kovasznay": Entry(40, Fraction(1, 16), 1, "1/ν"),
    "cavity3d": Entry(400, Fraction(1, 8), 2, _LID),
}


@dataclass(frozen=True)
class Specification:
    """A built-in problem with every default filled in."""

    name: str
    reynolds: float
    h: Fraction
    degree: int
    gamma: float
    length: float | None
    stretch: float

    @property
    def breaks(self) -> list[list[float]]:
        """Return the coordinates along each axis that must be grid lines."""
        outlet = self.length or 0.0
        by_name: dict[str, list[list[float]]] = {
            "cavity": [[-1.0, 1]] * 2,
            "cavity3d": [[-1.0, 1]] * 3,
            "step": [[-1.0, 0, outlet], [-1, 0, 1]],
            "channel": [[0.0, outlet], [-1, 1]],
            "kovasznay": [[-0.5, 1], [-0.5, 1.5]],
        }
        return by_name[self.name]

    def cells_between(self, start: float, stop: float) -> int:
        cells = Fraction(stop - start) / self.h
        if round(cells) < 1 or abs(cells - round(cells)) > 1e-5 * min(round(cells), 1000):
            raise InputError(
                f"h = {self.h} does not fit the {self.name}: it must divide the length {stop - start:g} "
                f"from {start:g} to {stop:g}. Try h = 1/{max(2, 2 * round(1 / self.h / 2))}"
                + (", or another length." if stop == self.length else ".")
            )
        return round(cells)

    @property
    def unknowns(self) -> int:
        counts = [[self.cells_between(*ends) for ends in zip(axis, axis[1:])] for axis in self.breaks]
        nodes = math.prod(self.degree * sum(axis) + 1 for axis in counts)
        if self.name == "step":
            nodes -= (self.degree * counts[0][0]) ** 2
        return Layout(len(counts)).size * nodes


def specify(
    name: str,
    reynolds: float | None = None,
    h: Fraction | float | str | None = None,
    degree: int = 2,
    gamma: float | None = None,
    length: float | None = None,
    stretch: float = 1.0,
) -> Specification:
    if name not in CATALOGUE:
        raise InputError(f"there is no problem '{name}'. {suggest(name, CATALOGUE)}")
    entry = CATALOGUE[name]
    reynolds = entry.reynolds if reynolds is None else reynolds
    gamma = PAPER_GAMMA if gamma is None else gamma
    require_positive("Re", reynolds)
    require_discretization(degree, gamma)
    if not 1 <= stretch <= 1e4:
        raise InputError(f"the stretch must be between 1 (uniform) and 10000, not {stretch}.")
    if length is not None:
        if name not in ("step", "channel"):
            raise InputError(f"only the step and the channel have a length to set, not the {name}.")
        require_positive("the length", length)
    else:
        length = (5 if reynolds <= 150 else 24) if name == "step" else entry.length
    size = entry.h if h is None else parse_cell_size(h)
    result = Specification(name, float(reynolds), size, degree, float(gamma), length, float(stretch))
    if result.unknowns > 2**60:
        raise InputError("that mesh is far beyond any memory. Choose a larger h.")
    return result


def parse_cell_size(h: Fraction | float | str) -> Fraction:
    try:
        numerator, slash, denominator = str(h).partition("/")
        value = float(numerator) / (float(denominator) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"h must be a fraction such as 1/32 or a decimal, not '{h}'.") from None
    require_positive("h", value)
    simple = Fraction(value).limit_denominator(10_000)
    return simple if math.isclose(simple, value, rel_tol=1e-6) else Fraction(value)


def require_discretization(degree: int, gamma: float | None) -> None:
    if degree not in (1, 2):
        raise InputError(f"the degree must be 1 or 2, not {degree}.")
    if gamma is not None and not 0 <= gamma < math.inf:
        raise InputError(f"gamma must be a finite number, 0 or more, not {gamma}.")
