"""What the worker is asked for, and how it answers meanwhile."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, format_point

REQUEST, RESULT = "request.pickle", "result.msh"  # files in its working folder
# A stage that takes longer than this has stalled. Meshing takes under 0.1 ms for each unknown.
_PATIENCE, _PATIENCE_PER_UNKNOWN = 90.0, 5e-4  # seconds
FLUIDS = ("inside", "passages", "around")  # what the case key `fluid` may say
FLUID, PART, BODY = "fluid", "part", "body"  # the names of what those make
SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


@dataclass(frozen=True, eq=False)
class Port:
    """A plane through an opening of a part, and a point in that opening."""

    point: Array
    normal: Array  # of unit length, either way

    @staticmethod
    def in_order(ports: list["Port"], areas: list[float]) -> list[int]:
        """Sort them from the largest down, and equal ones by place. A file's facets must not change that."""
        span = np.ptp([port.point for port in ports], axis=0).max() or 1
        sizes = np.sort(areas)[::-1]
        ranks = np.cumsum(np.append(0, sizes[1:] < 0.98 * sizes[:-1]))[
            np.argsort(np.argsort(np.negative(areas)))
        ]
        return sorted(range(len(ports)), key=lambda i: (ranks[i], *(ports[i].point / span).round(2)))


@dataclass(frozen=True, eq=False)
class Rim:
    """A test of `where`. Its functions take the three coordinates in the scaled units."""

    is_zone: bool
    holds: Callable[..., Array]
    levels: Sequence[Callable[..., Array]]  # smooth ones, among whose zeros the test changes
    is_porous: bool = False


@dataclass
class Findings:
    """What the mesher tells of a geometry. It ends the mesh's file."""

    scale: float = 1.0
    is_around: bool = False  # whether the fluid is outside of the file's shape
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    openings: list[str] = field(default_factory=list)  # the groups that look like ends of passages
    kinds: dict[str, str] = field(default_factory=dict)  # of the boundaries, as in `MeshFile`
    pierced: dict[str, list[float]] = field(default_factory=dict)  # as in `Remarks`

    def warn_of_sheet(self, place: Array) -> None:
        self.warnings.append(
            f"a loose sheet in the fluid, near {format_point(self.scale * np.asarray(place))}, is left out. "
            "If it is a baffle, give it a thickness."
        )


@dataclass(frozen=True, eq=False)
class Request:
    """The case keys, with lengths in the file's own unit."""

    source: str
    degree: int = 2
    size: float = 1.0  # `mesh_size`
    cell_size: float | None = None
    layers: int | None = None
    layer_scale: float = 1.0  # multiplies the share of a passage that they may take
    extend: float = 0.0
    scale: float = 1.0
    solids: tuple[str, ...] = ()  # the names or numbers of the bodies that are not fluid
    most_unknowns: float = np.inf  # that the job's memory could hold
    sizes: Array | None = None  # of a mesh study, in place of the geometry's own
    facets: Array | None = None  # to be moved onto the geometry
    fluid: str | None = None
    domain: Array | None = None  # (lower or upper, direction)
    seeds: tuple[Array, ...] = ()
    ports: tuple[Port, ...] = ()
    rims: tuple[Rim, ...] = ()
    shape: tuple[tuple[str, float], ...] = ()  # values for a script's constants
    made: bytes | None = None  # a mesh of it, to be moved to each of the `others`
    others: "tuple[Request, ...]" = ()
    shifts: tuple[Array, ...] = ()  # from each periodic boundary to its partner

    @property
    def is_solid(self) -> bool:
        """Tell whether the file is a solid, and not the fluid."""
        return self.fluid in ("passages", "around")

    def scaled(self, point: Array) -> Array:
        """Put a place into the user's units, without the noise of rounding."""
        point = self.scale * np.asarray(point, dtype=float)
        return np.where(np.abs(point) > max(1e-6 * np.abs(point).max(), 1e-12 * self.scale), point, 0.0)

    def box_round(self, points: Array, rooms: tuple[float, float, float]) -> Array:
        """Return the `domain`, or one with so many of the body's widths upstream, downstream and aside."""
        low, high = points.reshape(-1, 3).min(axis=0), points.reshape(-1, 3).max(axis=0)
        width, (upstream, downstream, aside) = ((high - low) * [0.25, 1, 1]).max(), rooms
        usual = [
            low - width * np.array([upstream, aside, aside]),
            high + width * np.array([downstream, aside, aside]),
        ]
        return np.array(usual) if self.domain is None else self.domain

    def no_opening_at(self, port: Port) -> InputError:
        if not self.ports:
            return InputError(
                f"no flat cap fits the opening near {format_point(self.scaled(port.point))}, as its rim is "
                "more bent than its wall is thick. Add a short neck there, or give a model of the fluid "
                "itself."
            )
        return InputError(
            f"ports: the plane through {format_point(self.scaled(port.point))} cuts no opening round that "
            "point. Put it inside the passage, in the units that `scale` leads to, with the normal along the "
            "passage."
        )

    def leak_behind(self, port: Port) -> InputError:
        return InputError(
            f"ports: the passage at {format_point(self.scaled(port.point))} is still open to the outside. "
            "Give a port for each of its openings."
        )

    def nothing_in_domain(self) -> InputError:
        return InputError(
            "the body is not within the `domain`. Give that in the units that `scale` leads to."
        )

    def announce(self, stage: str, unknowns: float | None = 0) -> None:
        """Tell the waiting process what comes next, and how long it may take. None sets no limit."""
        limit = None if unknowns is None else _PATIENCE + _PATIENCE_PER_UNKNOWN * unknowns
        print(json.dumps({"stage": stage, "limit": limit}), flush=True)

    def lengths(self, least: float, greatest: float) -> str:
        return " to ".join(dict.fromkeys(f"{self.scale * length:.2g}" for length in (least, greatest)))

    def require_room(self, unknowns: float) -> None:
        if unknowns > self.most_unknowns:
            raise InputError(
                f"it would have about {unknowns:,.0f} unknowns, and the job's memory holds about "
                f"{self.most_unknowns:,.0f}. "
                f"Use larger cells{', degree 1' * (self.degree == 2)} or more nodes."
            )
