"""A problem as a function of its parameters, which sweeps, derivatives and designs all vary."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from pgradiv.mesh.base import Mesh
from pgradiv.mesh.motion import MovableMesh
from pgradiv.mesh.reading import STAND_IN, Source
from pgradiv.meshing.request import Request
from pgradiv.problem.conditions import Condition
from pgradiv.problem.identity import describe
from pgradiv.problem.problem import Problem
from pgradiv.runtime.errors import InputError, errors_in, suggest
from pgradiv.runtime.parallel import global_any, on_root
from pgradiv.runtime.petsc import Array, Comm
from pgradiv.setup.likeness import MODEL, has_same_cells, is_distorted
from pgradiv.setup.quantities import with_quantities

Values = Mapping[str, Any]
Nearby = Callable[[float], Problem]  # takes a small change of one parameter
_SHAPE_STEP = 1e-3  # of a parameter. Much smaller ones drown in the noise of OpenCASCADE's fillets.
_LEAP = 100  # A node that moves by so many times that share of the mesh's size has changed its face.


class _OtherGeometry(Exception):
    """It leaves the function that makes a problem, once that has told which geometry it wants."""

    def __init__(self, source: Source) -> None:
        self.source = source


class Family:
    """It keeps the last problem that it made, whose mesh serves the next ones."""

    def __init__(self, function: Callable[..., Problem], values: Values) -> None:
        self._function, self.start = function, dict(values)
        self.values, self.spans = dict(values), dict[str, float]()  # A span is the size of a value of 0.
        self.more_quantities: Mapping[str, str] = {}
        self.current: Problem | None = None
        self._read: dict[str, tuple[Source, Mesh]] = {}  # what the current problem has read, by description
        self._movable: MovableMesh | None = None
        self._unmoved: list[Mesh] = []
        self._moves: Array | None = None  # from the movable mesh to the current one

    @property
    def has_moved(self) -> bool:
        return self._moves is not None

    def number(self, name: str) -> float:
        """Return a parameter's present value."""
        if not isinstance(value := self.values.get(name), Real) or isinstance(value, bool):
            raise InputError(f"'{name}' is no parameter with a number. {suggest(name, self.values)}")
        return float(value)

    def size(self, name: str) -> float:
        """Return the size against which a parameter's changes are measured."""
        return max(abs(self.number(name)), 0.1 * self.spans.get(name, 0)) or 1.0

    def checked(self, values: Values) -> dict[str, Any]:
        """Refuse what can be seen to be wrong without a mesh. Return the values as a table lists them."""
        return dict(values)

    def conditions(self, values: Values) -> Mapping[str, Condition]:
        return self._made({**self.values, **values}, self._same_or_stop).conditions

    def description(self) -> str:
        """Return a text that changes with the family, as far as can be told."""
        return repr(self.start)

    def shown(self, name: str, value: float) -> str:
        return f"{value:.6g}"

    def text_at(self, values: Values, folder: Path) -> str | None:
        """Write the case with these values, if it has a file."""
        return None

    def on(self, comm: Comm) -> "Family":
        """Return the family for a share of the ranks."""
        return Family(partial(self._function, comm=comm), self.start)

    def fresh(self, values: Values, kept: Path | None = None, is_movable: bool = False) -> Problem:
        """Make the problem, on a mesh of its own geometry. `kept` is one that was made of that before."""
        read, known = dict[str, tuple[Source, Mesh]](), self._read if self._moves is None else {}

        def same_or_new(source: Source, comm: Comm) -> Mesh:
            there = known.get(key := on_root(comm, source.description))
            is_same = there is not None and there[0].scale == source.scale and kept is None
            read[key] = source, there[1] if there and is_same else source.read_afresh(comm)
            return read[key][1]

        self.current = self._made(values := {**self.start, **values}, same_or_new, kept)
        self.values, self._read, self._moves, self._unmoved = values, read, None, self.current.meshes
        self._movable = MovableMesh(*[*read.values()][-1]) if read and is_movable else None
        return self.current

    def moved(self, values: Values) -> Problem | None:
        """Make the problem on the last fresh mesh, with moved nodes. None if that would be a poor mesh."""
        values = {**self.values, **values}
        try:
            problem = self._made(values, self._same_or_stop)
        except _OtherGeometry as other:
            source, movable = other.source, self._require_movable()
            if (moves := movable.moves_to([movable.set_aside(source)])[0]) is None:
                return None
            if is_distorted(mesh := movable.moved(moves, source.scale), movable.mesh):
                return None
            problem = self._made(values, lambda *_: mesh)
            if not all(map(has_same_cells, problem.meshes, self._unmoved)):
                return None
            self._read, self._moves = {on_root(mesh.comm, source.description): (source, mesh)}, moves
        self.current, self.values = problem, values
        return problem

    def nearby(self, names: Sequence[str]) -> dict[str, Nearby]:
        """For each parameter, give the problems beside the current one, on the same cells."""
        geometries, moves = dict[str, Request](), dict[str, Array]()
        for name in names:
            with errors_in(f"the derivative by {name}"):
                source = self._geometry_at({**self.values, name: self.number(name) + self._shape_step(name)})
                geometries |= {} if source is None else {name: self._require_movable().set_aside(source)}
        with errors_in(f"the derivative by {' and '.join(geometries)}"):
            found = self._require_movable().moves_to([*geometries.values()]) if geometries else []
        for name, own in zip(geometries, found):
            moves[name] = self._rate(name, own)
        return {name: partial(self._beside, name, moves.get(name)) for name in names}

    def _make(self, values: Values, kept: Path | None) -> Problem:
        if not isinstance(problem := self._function(**values), Problem):
            raise InputError(f"the function of the parameters must return a Problem, not {problem!r}.")
        return problem

    def _geometry_at(self, values: Values) -> Source | None:
        """Return the geometry that these values ask for, unless it is the current one."""
        try:
            if self._movable is not None and self._movable.source.is_geometry:
                self._made(values, self._same_or_stop)
        except _OtherGeometry as other:
            return other.source
        return None

    def _shape_step(self, name: str) -> float:
        movable, is_known = self._movable, self.number(name) or name in self.spans
        width = 1.0 if is_known or movable is None else min(0.1 * movable.mesh.size / movable.source.scale, 1)
        return _SHAPE_STEP * self.size(name) * width

    def _rate(self, name: str, moves: Array | None) -> Array:
        """Return the nodes' moves for a unit change of a parameter."""
        movable, step = self._require_movable(), self._shape_step(name)
        reach = _LEAP * _SHAPE_STEP * movable.mesh.size / movable.source.scale
        change = None if moves is None else moves - (0 if self._moves is None else self._moves)
        if change is None or global_any(movable.mesh.comm, np.abs(change).max(initial=0) > reach):
            raise InputError(
                f"the geometry's topology changes with {name}, between {self.number(name):.6g} and "
                f"{self.number(name) + step:.6g}: it gains or loses a face or an edge, as where two equal "
                "radii meet. There is no derivative there. Start from a slightly other value."
            )
        return change / step

    def _beside(self, name: str, rate: Array | None, change: float) -> Problem:
        def moved(source: Source, comm: Comm) -> Mesh:
            moves = (
                self._moves if rate is None else change * rate + (0 if self._moves is None else self._moves)
            )
            try:
                return self._same_or_stop(source, comm, rate is not None)
            except _OtherGeometry:
                return self._require_movable().moved(moves, source.scale)

        assert self.current is not None
        with errors_in(f"the derivative by {name}"):
            problem = self._made({**self.values, name: self.number(name) + change}, moved)
            _require_smooth(problem, self.current, rate is not None)
        return problem

    def _same_or_stop(self, source: Source, comm: Comm, has_moved: bool = False) -> Mesh:
        known = None if has_moved else self._read.get(on_root(comm, source.description))
        if known is None and not source.is_geometry:
            return source.read_afresh(comm)
        if known is None or (known[0].scale != source.scale and self._movable is None):
            raise _OtherGeometry(source)
        is_same = known[0].scale == source.scale
        return known[1] if is_same else self._require_movable().moved(self._moves, source.scale)

    def _require_movable(self) -> MovableMesh:
        assert self._movable is not None
        return self._movable

    def _made(
        self, values: Values, read: Callable[[Source, Comm], Mesh], kept: Path | None = None
    ) -> Problem:
        with _varying(read, self.current):
            return with_quantities(self._make(values, kept), self.more_quantities)


@contextmanager
def _varying(read: Callable[[Source, Comm], Mesh], model: Problem | None) -> Iterator[None]:
    tokens = STAND_IN.set(read), MODEL.set(model)
    try:
        yield
    finally:
        STAND_IN.reset(tokens[0])
        MODEL.reset(tokens[1])


def _require_smooth(problem: Problem, base: Problem, is_shape: bool) -> None:
    """Refuse a change that the mesh cannot follow, as the derivative would miss it in silence."""
    if problem.layout != base.layout or not all(map(has_same_cells, problem.meshes, base.meshes)):
        raise InputError("it changes the mesh's cells, their groups or the unknowns, and not only the nodes.")
    is_moved = problem.mesh is not base.mesh
    for kind, ours, theirs in (
        ("zone", problem.zones, base.zones),
        ("boundary", problem.conditions, base.conditions),
    ):
        for name, own in ours.items():  # type: ignore[attr-defined]
            has_changed = describe(own.where) != describe(theirs[name].where)  # type: ignore[index]
            if own.where is not None and (
                is_shape if kind == "zone" and is_moved else has_changed and not is_moved
            ):
                raise InputError(
                    f"{kind}.{name}.where picks whole cells or facets, whose rim cannot follow it. Draw that "
                    f"{kind} in a Gmsh geometry, and vary it there by [shape]."
                )
