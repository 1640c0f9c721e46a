"""The fields, and their places in a state: an array with a row for each node. Light enough for `--help`."""

from dataclasses import dataclass

RADIAL, SWIRL = 1, 2  # an axisymmetric velocity's components, after the axial one


@dataclass(frozen=True)
class Layout:
    components: int  # of the velocity
    scalar_names: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return self.components + len(self.scalar_names) + 1

    @property
    def velocity(self) -> slice:
        return slice(0, self.components)

    @property
    def scalars(self) -> dict[str, int]:
        return {name: self.components + place for place, name in enumerate(self.scalar_names)}

    @property
    def pressure(self) -> int:
        return self.size - 1

    @property
    def carried(self) -> slice:
        """Return the fields that the flow carries, which are the unknowns of A_γ: all but the pressure."""
        return slice(0, self.pressure)

    @property
    def everything(self) -> slice:
        return slice(0, self.size)

    def places_in(self, wider: "Layout") -> list[int]:
        """List where its fields are in a layout with more scalars."""
        return [
            *fields_in(self.velocity),
            *(wider.scalars[name] for name in self.scalar_names),
            wider.pressure,
        ]


def fields_in(part: slice) -> range:
    return range(part.start, part.stop)
