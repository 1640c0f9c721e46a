"""Parts of the domain with materials of their own."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pgradiv.problem.conditions import Where
from pgradiv.problem.evaluation import Datum


@dataclass(frozen=True, kw_only=True)
class Material:
    """What a zone has in place of a scalar's own data."""

    diffusivity: Datum | None = None
    conductivity: Datum | None = None
    capacity: Datum | None = None
    source: Datum | None = None
    initial: Datum | None = None

    @property
    def conduction(self) -> Datum | None:
        return self.diffusivity if self.conductivity is None else self.conductivity


@dataclass(frozen=True, kw_only=True)
class Zone:
    """A group of the mesh's cells or, with `where`, the cells whose centres pass that test."""

    solid: bool = False
    where: Where = None
    drag: Datum | None = None
    inertial_drag: Datum | None = None  # a force of −inertial_drag × |u| u per unit mass
    scalars: Mapping[str, Material] = field(default_factory=dict)

    def holds(self, scalar: str) -> bool:
        """Tell whether the scalar lives in it."""
        return not self.solid or self.scalars.get(scalar, Material()).conduction is not None
