"""The parts of a domain over which quantities are measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pgradiv.problem.conditions import Where

FLUID = "fluid"  # the region that has all of the fluid


@dataclass(frozen=True, kw_only=True, eq=False)
class Region:
    """A cross-section if it has a `point`, a part of a `boundary`, or else a part of the volume."""

    point: Sequence[Any] | None = None
    normal: Sequence[float] | None = None
    boundary: str | Sequence[str] | None = None
    zone: str | None = None
    where: Where = None
    beyond: Any = None  # the name of a cross-section. A problem holds that region itself here.

    @property
    def is_section(self) -> bool:
        return self.point is not None

    @property
    def is_surface(self) -> bool:
        return self.is_section or self.boundary is not None
