"""A flow problem. The built-in problems, case files and the Python API all make this one object."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pgradiv.mesh.base import Mesh
from pgradiv.mesh.reading import Source
from pgradiv.problem.conditions import Condition
from pgradiv.problem.evaluation import Datum, Vector, fields_of
from pgradiv.problem.formulas import Quantities
from pgradiv.problem.rheology import Thinning
from pgradiv.problem.scalars import Extent, Flux, Scalar
from pgradiv.problem.units import Units
from pgradiv.problem.zones import Material, Zone
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import Layout

_USUAL_CYCLES = 3
_SPAN_OVER_START = 4  # about how long a run without an end goes on, over the time that its start takes
GOLDEN_RATIO = 0.6180339887  # its multiples, modulo 1, are spread evenly and never repeat


@dataclass(frozen=True)
class Line:
    """Evenly spaced samples from `start` to `end`."""

    start: Sequence[float]
    end: Sequence[float]
    points: int = 101

    def coordinates(self) -> Array:
        return np.linspace(self.start, self.end, self.points)


@dataclass(frozen=True)
class Report:
    """What to measure. Forces, fluxes, separation and torques name boundaries; None stands for all."""

    forces: Sequence[str] | None = None
    fluxes: Sequence[str] | None = None
    probes: Sequence[Sequence[float]] = ()
    lines: Mapping[str, Line] = field(default_factory=dict)
    separation: Sequence[str] = ()
    torques: Sequence[str] = ()
    origin: Sequence[float] | None = None  # of the torques

    @property
    def centre(self) -> Array:
        """Return the origin, in three dimensions."""
        return np.array([*(() if self.origin is None else self.origin), 0, 0, 0][:3], dtype=float)


@dataclass(frozen=True)
class Time:
    """A run in time. Without a `step`, steps adapt. Without an `end`, it goes on until it has settled."""

    end: float | None = None
    step: float | None = None
    initial: str | Vector = "rest"  # or "steady"
    write_every: float | None = None
    tolerance: float | None = None  # of adaptive steps
    period: float | None = None
    settled: float | None = None  # how closely a cycle must repeat the last one, or the averages be known
    average_from: float | None = None
    flow: str | None = None  # "frozen": the steady flow carries the scalars, which alone are stepped

    @property
    def span(self) -> float:
        """Return the time that steps and snapshots are measured against."""
        return self.period or self.end or _SPAN_OVER_START * (self.average_from or 0.0)

    @property
    def averages_until_settled(self) -> bool:
        return self.end is None and self.period is None

    @property
    def horizon(self) -> float:
        """Return the time up to which the data are searched for their sizes."""
        return self.end or _USUAL_CYCLES * self.span


@dataclass(frozen=True)
class Derived:
    """What is worked out from the user's input."""

    # The flow's own units, in which tolerances are measured.
    speed: float = 1.0
    length: float = 1.0
    reynolds: float = math.nan
    extents: Mapping[str, Extent] = field(default_factory=dict)  # of the scalars
    has_swirl: bool = False
    has_curved_slip: bool = False
    has_given_velocity: bool = True  # whether any given velocity is ever other than 0
    pulse_times: tuple[float, ...] = ()  # the peaks of the data that the usual sample times miss
    sharp_times: tuple[float, ...] = ()  # the peaks that are so brief that a time step might miss them
    has_periodic_data: bool = False  # whether all data repeat with the period from t = 0 on, with no ramp
    step_scale: float = 1.0  # multiplies the length of adaptive steps, in a run that is only compared
    step_times: tuple[float, ...] = ()  # those that another run's steps have reached, which this one repeats
    noise: float = 0.0  # of the noisiest table in time, over its largest value
    pressure_inlets: tuple[str, ...] = ()  # the outflows that a higher pressure drives the flow in through
    positive_scalars: tuple[str, ...] = ()  # those that their data keep at 0 or above
    floating_scalars: tuple[str, ...] = ()  # those that nothing gives a level, in a periodic cell
    solid_faces: tuple[str, ...] = ()  # the boundaries that lie on solids alone, and so are in no condition
    inlet_scales: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # mean speed and diameter
    inlets: tuple[str, ...] = ()  # the boundaries whose given velocity or flow rate ever brings fluid in
    suctions: tuple[str, ...] = ()  # the boundaries whose given velocity or flow rate draws fluid out
    # By scalar and zone: the zone whose capacity the flow carries there, unless that is the scalar's own.
    carriers: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    is_solid: bool = False  # whether this is the part of a problem that has no flow


@dataclass(frozen=True)
class Origin:
    """Where a problem comes from: how to recognise it, to describe it, and to make it again."""

    # Everything that fixes the discrete solution, for telling whether a stored state belongs to it.
    identity: Mapping[str, Any] = field(default_factory=dict)
    reynolds_definition: str = ""
    notes: tuple[str, ...] = ()  # for the log
    warnings: tuple[str, ...] = ()  # about its input, for the summary too
    refusals: tuple[str, ...] = ()  # why it must not be solved. What an earlier release stored still opens.
    case_text: str = ""
    case_file: str = ""  # which starts the message of any bad input
    # A built-in problem's boundary data are plain nodal values, as in the paper. A boundary's force there
    # takes all of the reaction at a node that it shares with another.
    is_built_in: bool = False
    keeps_block_triangular: bool = False  # whether `--solver auto` is the paper's P̂, however slow
    features: tuple[str, ...] = ()  # further results that suit it: "primary_vortex", "reattachment"
    geometry: Source | None = None  # that its mesh was made of
    remesh: "Callable[..., Problem] | None" = None  # takes `refine`, and changes to that source
    made_mesh: Mesh | None = None  # as it was made of that geometry, for this problem's tests
    uncut_mesh: Mesh | None = None  # before it was cut open along baffles


@dataclass(frozen=True)
class Problem:
    """Made by `builtin`, `define` or `load_case`. Every facet is in the group of exactly one condition."""

    name: str
    mesh: Mesh
    degree: int
    viscosity: float
    gamma: float
    conditions: Mapping[str, Condition]
    force: Vector | None = None  # per unit mass
    density: float = 1.0
    report: Report = Report()
    drag: Datum | None = None
    time: Time | None = None
    scalars: Mapping[str, Scalar] = field(default_factory=dict)
    thinning: Thinning | None = None  # multiplies the viscosity
    stabilization_gain: float = 1.0  # C is this many times the paper's s/(ν+γ), but at most s/ν
    inertial_drag: Datum | None = None
    zones: Mapping[str, Zone] = field(default_factory=dict)
    solid_mesh: Mesh | None = None  # of the solid zones. `mesh` is of the fluid alone.
    quantities: Quantities = Quantities()
    units: Units = Units()
    derived: Derived = Derived()
    origin: Origin = Origin()

    def with_derived(self, **changes: Any) -> "Problem":
        return replace(self, derived=replace(self.derived, **changes))

    def with_origin(self, **changes: Any) -> "Problem":
        return replace(self, origin=replace(self.origin, **changes))

    def with_identity(self, **changes: Any) -> "Problem":
        return self.with_origin(identity={**self.origin.identity, **changes})

    @property
    def speed(self) -> float:
        return self.derived.speed

    @property
    def length(self) -> float:
        return self.derived.length

    @property
    def reynolds(self) -> float:
        return self.derived.reynolds

    @property
    def layout(self) -> Layout:
        return Layout(self.mesh.dim + self.derived.has_swirl, tuple(self.scalars))

    @property
    def meshes(self) -> list[Mesh]:
        """List the fluid's mesh, and any solids'."""
        return [self.mesh] if self.solid_mesh is None else [self.mesh, self.solid_mesh]

    def with_meshes(self, change: Callable[[Mesh], Mesh]) -> "Problem":
        return replace(self, mesh=change(self.mesh), solid_mesh=self.solid_mesh and change(self.solid_mesh))

    @property
    def area(self) -> float:
        """Return a typical area, which scales forces and fluxes."""
        return self.length ** (2 if self.mesh.traits.is_axisymmetric else self.mesh.dim - 1)

    @property
    def starts_steady(self) -> bool:
        return self.time is not None and isinstance(self.time.initial, str) and self.time.initial == "steady"

    @property
    def is_frozen(self) -> bool:
        return self.time is not None and self.time.flow == "frozen"

    def drags(self, key: str) -> dict[str | None, Datum]:
        """Return the "drag" or the "inertial_drag", by zone. None is for the cells in no other."""
        data = {name: getattr(part, key) for name, part in [(None, self), *self.zones.items()]}
        return {
            name: datum for name, datum in data.items() if datum is not None and not self.derived.is_solid
        }

    @property
    def is_porous(self) -> bool:
        return bool(self.drags("drag") or self.drags("inertial_drag"))

    def material_data(
        self, name: str, key: str, in_solids: bool | None = None
    ) -> Iterator[tuple[str | None, Datum]]:
        """Yield a scalar's "conduction", "capacity", "source" or "initial" by zone. By default on `mesh`.

        The key "carried" gives the moving fluid's capacity, which in a porous zone is not the zone's.
        """
        scalar, in_solids = self.scalars[name], self.derived.is_solid if in_solids is None else in_solids
        if key == "carried":
            capacities = dict(self.material_data(name, "capacity", in_solids=False))
            carriers = [(None, None), *self.derived.carriers.get(name, {}).items()]
            yield from () if in_solids else ((zone, capacities[other]) for zone, other in carriers)
            return
        usual = scalar.unit if key == "capacity" else getattr(scalar, key)
        yield from () if in_solids else [(None, usual)]
        for zone_name, zone in self.zones.items():
            if zone.solid == in_solids and zone.holds(name):
                own = getattr(zone.scalars.get(name, Material()), key)
                if own is not None or (in_solids and key != "source"):
                    yield zone_name, usual if own is None else own

    def dependencies(self, name: str) -> set[str]:
        """Return the fields that are in a scalar's data."""
        keys, fluxes = ("conduction", "capacity", "source"), self.scalars[name].conditions(Flux)
        data = [d for key in keys for part in (False, True) for _, d in self.material_data(name, key, part)]
        return {other for datum in (*data, *(c.flux for _, c in fluxes)) for other in fields_of(datum)}

    def starts_in_balance(self, name: str) -> bool:
        """Tell whether a steady solve finds this scalar: as the result, or as the start of a run in time."""
        if self.time is None or (name in self.acting_scalars and (self.starts_steady or self.is_frozen)):
            return True
        return self.starts_steady and not self.scalars[name].has_initial

    def is_conjugate(self, name: str) -> bool:
        return self.solid_mesh is not None and any(z.solid and z.holds(name) for z in self.zones.values())

    def has_uniform_material(self, name: str) -> bool:
        data = [*self.material_data(name, "conduction"), *self.material_data(name, "capacity")]
        return len(data) == 2 and not self.derived.is_solid and not any(callable(datum) for _, datum in data)

    def is_plain(self, name: str) -> bool:
        """Tell whether a scalar's equation is linear, with one material and in the fluid alone."""
        return self.has_uniform_material(name) and not (self.dependencies(name) or self.is_conjugate(name))

    @property
    def acting_scalars(self) -> list[str]:
        """List the scalars that act on the flow, and all that they react with."""
        acting = {name for name, scalar in self.scalars.items() if scalar.is_buoyant}
        acting |= set(self.thinning.typical_fields if self.thinning else ())
        groups = (group for group in self.reacting_groups(list(self.scalars)) if acting & set(group))
        return [name for group in groups for name in group]

    def reacting_groups(self, names: list[str]) -> list[list[str]]:
        """These scalars, in groups that do not depend on each other."""
        groups: list[set[str]] = []
        for name in names:
            linked = ({name} | self.dependencies(name)) & set(names)
            groups = [
                *(g for g in groups if not g & linked),
                linked.union(*(g for g in groups if g & linked)),
            ]
        return [[name for name in names if name in group] for group in groups]

    @property
    def offset_force(self) -> Array:
        """Return the buoyancy of the scalars' offsets, which is uniform."""
        forces = (
            np.multiply(s.buoyancy, self.derived.extents[n].offset - s.reference)
            for n, s in self.scalars.items()
            if s.is_buoyant
        )
        return sum(forces, np.zeros(self.mesh.dim))

    @property
    def sample_times(self) -> Array:
        """Return the times at which data that vary in time are sampled.

        Uneven spacing keeps periodic data from aliasing.
        """
        if self.time is None:
            return np.zeros(1)
        shares = np.concatenate([[0, 0.5, 1], np.arange(1, 30) * GOLDEN_RATIO % 1])
        return np.concatenate([self.time.horizon * shares, self.derived.pulse_times])

    def few_times(self, count: int) -> Array:
        """Return the first few sample times and the pulses, for data that are costly to evaluate."""
        return np.concatenate([self.sample_times[:count], self.derived.pulse_times])

    def boundaries(self, kind: Any) -> Iterator[tuple[str, Any]]:
        """Return the names and conditions of this kind."""
        return ((name, c) for name, c in self.conditions.items() if isinstance(c, kind))

    def facets_with(self, kind: Any, mesh: Mesh) -> Array:
        """Mark the facets with this kind of condition, on the problem's mesh or a coarser one."""
        masks = [mesh.groups[name] for name, _ in self.boundaries(kind)]
        return np.any([np.zeros(len(mesh.facets), dtype=bool), *masks], axis=0)
