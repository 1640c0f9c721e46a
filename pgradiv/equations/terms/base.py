"""What a term of the weak form offers."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.materials import by_zone
from pgradiv.fem.space import Space
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.layout import Layout, fields_in
from pgradiv.runtime.parallel import global_max

# It takes a local state and whether to transpose, and gives this rank's share of the product.
FarCoupling = Callable[[Array, bool], Array]


class Block(NamedTuple):
    """factor × entries: how the equation of one field changes with the values of another."""

    equation: int
    field: int
    entries: Array
    factor: float = 1.0


class Multiplier(NamedTuple):
    """A lumped unknown that enforces a flux, as a driving force does. Its arrays are local states."""

    key: str
    load: Array  # this rank's share of what one unit of it adds to the residual
    test: Array | None = None  # the weights of the rows that it balances, if those are not the load itself


class Term:
    """A linear term gives only its linearisation, which times the state is its residual."""

    has_pressure = False  # Such terms make up B, Bᵀ and C, which do not depend on the state.

    def __init__(self, problem: Problem, space: Space, layout: Layout) -> None:
        self.problem, self.space, self.layout = problem, space, layout
        self.components = fields_in(layout.velocity)

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return True

    def linearisation(self, flow: Sample) -> Iterator[Block]:
        return iter(())

    def add_residual(self, flow: Sample, residual: Array) -> None:
        """`residual` is this rank's share, on its local nodes."""
        self.add_product(self.linearisation(flow), flow, residual)

    def add_product(self, blocks: Iterable[Block], flow: Sample, residual: Array) -> None:
        for equation, field, entries, factor in blocks:
            residual[:, equation] += factor * (self.space.graph.local_matrix(entries) @ flow.state[:, field])

    def far_couplings(self, flow: Sample) -> Iterator[FarCoupling]:
        """Yield the parts of the linearisation that only the Krylov method sees, and no preconditioner."""
        return iter(())

    def low_rank(self, flow: Sample) -> Iterator[tuple[Array, Array]]:
        """Pairs (l, r), for the part l rᵀ of the linearisation. Each is this rank's share of a local state.
        Unlike a far coupling it may be stiff, as the preconditioner allows for it."""
        return iter(())

    def lumped(self, flow: Sample) -> dict[str, float]:
        """Its unknowns that belong to no node, by name. It eliminates them from the equations itself, and in
        time it finds their past in `flow.lumped_anchor`."""
        return {}

    def multipliers(self) -> Iterator[Multiplier]:
        """Yield those of its lumped unknowns that `lumped` gives only as a large stiffness times an error."""
        return iter(())

    def mass(self, flow: Sample) -> Iterator[Block]:
        """What multiplies the time derivative."""
        return iter(())

    def resistance(self, flow: Sample) -> list[Array] | float:
        """What multiplies the velocity itself, for each run of cells. The Schur complement depends on it."""
        return 0.0

    def stiff_loads(self) -> Iterator[tuple[Array, float]]:
        """Each l of a low-rank part that is far stiffer than the fluid, with how many times."""
        return iter(())

    @cached_property
    def typical_drags(self) -> list[Array]:
        """d + c × the flow's speed, for each run of cells."""
        linear, inertial = (
            by_zone(self.space, self.problem.drags(key), key) for key in ("drag", "inertial_drag")
        )
        return [d + self.problem.speed * c for d, c in zip(linear, inertial)]

    @cached_property
    def greatest_drag(self) -> float:
        return global_max(self.space.comm, np.array([d.max(initial=0) for d in self.typical_drags]))
