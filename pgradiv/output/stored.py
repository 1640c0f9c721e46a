"""A solver's state on disk: checkpoint.h5, and a part of solution.h5. See docs/output.md."""

import json
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.fem.space import Space
from pgradiv.output.hdf5 import NaturalOrder
from pgradiv.output.stored_report import as_record
from pgradiv.problem.problem import Problem
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.layout import Layout
from pgradiv.runtime.parallel import checksum, on_root, shared_errors
from pgradiv.runtime.petsc import Array, Comm
from pgradiv.runtime.settings import Settings
from pgradiv.setup.fingerprints import changed_fingerprints, fingerprints, ranges_in
from pgradiv.solvers.coarser import coarsenings
from pgradiv.solvers.progress import Iterate, Step
from pgradiv.studies.bdf import Past

# Format 2 has scalars, swirl, and the earlier states of a run in time. A file without those is format 1.
FORMAT_VERSION = 2
_AVERAGING, _SOLID = "averaging/", "solid/"
# A run in time can do without these.
OPTIONAL_KEYS = (
    "order",
    "volumes",
    "findings",
    "lumped",
    "snapshots",
    "cycle_times",
    "cycle_changes",
    "averaging",
)


def format_of(problem: Problem) -> int:
    return 1 if problem.time is None and problem.layout == Layout(problem.mesh.dim) else 2


def state_datasets(
    final: Equations, settings: Settings, iterate: Iterate | None, steps: Sequence[Step], converged: bool
) -> dict[str, Array]:
    """Without an iterate, they record that the run has yet to start."""
    record = {
        "converged": converged,
        "level": None,
        "nu": final.parameters.nu,
        "steps": [asdict(step) for step in steps],
    }
    if iterate is None:
        return _datasets(
            final, settings, final, {"state": np.zeros((0, final.layout.size))}, record, is_nodal=False
        )
    equations = iterate.equations
    record["level"] = next(
        i for i, other in enumerate(coarsenings(final.coupled)) if other.space is equations.space
    )
    states = {"state": equations.physical(Flow(iterate.state, final.parameters))}
    if iterate.solid is not None:
        states[f"{_SOLID}state"] = iterate.solid + final.offsets
    if converged and equations.outlets is not None:  # A run in time may start its Windkessels from these.
        record["lumped"] = [equations.lumped(Flow(iterate.state, final.parameters))]
    return _datasets(final, settings, equations, states, record | {"nu": iterate.nu})


def past_datasets(equations: Equations, settings: Settings, past: Past, converged: bool) -> dict[str, Array]:
    """Of a run in time. The earlier states are as the solver holds them: less the hydrostatic pressure."""
    latest = Flow(
        past.states[0], replace(equations.parameters, time=past.time), lumped=(past.lumped or [{}])[0]
    )
    states = {
        "state": equations.physical(latest),
        **{f"past/{i}": state for i, state in enumerate(past.states)},
        **{f"{_SOLID}state": state + equations.offsets for state in past.solids[:1]},
        **{f"{_SOLID}past/{i}": state for i, state in enumerate(past.solids)},
        **{f"{_AVERAGING}{name}": array for name, array in past.arrays.items()},
        **({} if past.frozen is None else {"frozen": past.frozen}),
    }
    assert equations.problem.time is not None
    progress = {key: getattr(past, key) for key in ("times", "step_count", "next_step")} | {
        "efforts": past.step_costs
    }
    offsets = {name: extent.offset for name, extent in equations.problem.derived.extents.items()}
    record = {"converged": converged, "level": 0, "nu": equations.parameters.nu, "steps": []}
    more = {
        "past": progress,
        **{key: getattr(past, key) for key in OPTIONAL_KEYS},
        "end": equations.problem.time.end,
        "scalar_levels": offsets,
    }
    return _datasets(equations, settings, equations, states, record | more)


def _datasets(
    final: Equations,
    settings: Settings,
    equations: Equations,
    states: dict[str, Array],
    record: dict[str, Any],
    is_nodal: bool = True,
) -> dict[str, Array]:
    comm, order_of = final.comm, cache(NaturalOrder)
    orders = {name: order_of(*_spaces_of(name, equations)) for name in states}
    rows = {name: orders[name].to_slice(state) if is_nodal else state for name, state in states.items()}
    checksums = {name: checksum(comm, part, orders[name].rows.start) for name, part in rows.items()}
    problem, until = final.problem, record["past"]["times"][0] if "past" in record else 0.0
    ranges = ranges_in(
        problem, equations.layout, [states[key] for key in ("state", f"{_SOLID}state") if key in states]
    )
    record = record | {
        "fingerprints": {"until": until, "ranges": ranges, "sums": fingerprints(problem, until, ranges)},
        "report": as_record(problem),
        "format_version": format_of(final.problem),
        "identity": identity_of(final, settings),
        "checksum": checksums.pop("state"),
        "checksums": checksums,
        "scalars": equations.layout.scalar_names,
        "is_hydrostatic": True,
    }
    text = json.dumps(record).encode()
    signed = text + zlib.crc32(text).to_bytes(4, "little") if comm.rank == 0 else b""
    return rows | {"record": np.frombuffer(signed, dtype=np.uint8)}


def _spaces_of(dataset: str, equations: Equations) -> list[Space]:
    """Those whose nodes are its rows."""
    if not dataset.startswith((_AVERAGING, _SOLID)):
        return [equations.space]
    return [part.space for part in equations.parts[dataset.startswith(_SOLID) :]]


def identity_of(equations: Equations, settings: Settings) -> dict[str, Any]:
    return json.loads(json.dumps({**equations.problem.origin.identity, "paper": settings.paper}))


class StoredState:
    def __init__(self, comm: Comm, path: Path) -> None:
        self.comm, self.path = comm, path
        self.record = record = on_root(comm, self._read_record)
        self.identity: dict[str, Any] = record["identity"]
        self.converged: bool = record["converged"]
        # How many times coarser than the problem's its mesh is. None if there is no state yet.
        self.coarsenings: int | None = record["level"]
        self.nu: float = record["nu"]
        self.steps = [Step(**step) for step in record["steps"]]

    def other_data(self, problem: Problem) -> dict[str, str]:
        """Compare what the identity cannot spell out. Return each key that differs, with a phrase for it."""
        if (stored := self.record.get("fingerprints")) is None:
            return {}
        keys = changed_fingerprints(stored["sums"], fingerprints(problem, stored["until"], stored["ranges"]))
        return {
            key: f"{key} differs"
            if key.startswith("the place")
            else f"the function for {key} gives other values"
            for key in keys
        }

    def read(self, space: Space) -> Array:
        return self._read("state", [space])

    def read_solid(self, space: Space) -> Array | None:
        """With the scalars' real values. None if it has none."""
        return (
            self._read(name, [space])
            if (name := f"{_SOLID}state") in self.record.get("checksums", ())
            else None
        )

    def _read(self, name: str, spaces: list[Space]) -> Array:
        order = NaturalOrder(*spaces)
        with shared_errors(self.comm), self._opened() as file:
            if file[name].ndim != 2 or len(file[name]) != order.count:
                raise self._damaged("its state does not fit its mesh")
            rows = file[name][order.rows].astype(float)
        expected = self.record["checksum"] if name == "state" else self.record["checksums"][name]
        if checksum(self.comm, rows, order.rows.start) != expected:
            raise self._damaged("its state fails its checksum")
        return order.from_slice(rows)

    def layout_of(self, state: Array) -> Layout:
        names = tuple(self.record.get("scalars", ()))
        return Layout(state.shape[1] - Layout(0, names).size, names)

    def read_iterate(self, final: Equations) -> Iterate | None:
        """Of a steady flow. Before its last step it lacks the scalars that do not act on the flow."""
        if self.coarsenings is None:
            return None
        equations = next(islice(coarsenings(final.coupled), self.coarsenings, None))
        state = self.read(equations.space)
        if self.coarsenings == 0 and self.layout_of(state) == final.layout:
            equations = final
        solid = self.read_solid(final.solid.space) if final.solid and equations is final else None
        return Iterate(
            equations,
            equations.from_physical(state, keeps_boundary_values=self.converged),
            self.nu,
            None if solid is None else solid - final.offsets,
        )

    def read_past(self, equations: Equations) -> Past:
        progress = dict(self.record["past"])
        progress["step_costs"] = progress.pop("efforts")

        def read(name: str) -> Array:
            return self._read(name, _spaces_of(name, equations))

        states = [read(f"past/{i}") for i in range(len(progress["times"]))]
        solids = [read(f"{_SOLID}past/{i}") for i in range(len(states)) if equations.solid]
        names = (name for name in self.record["checksums"] if name.startswith(_AVERAGING))
        arrays = {name.removeprefix(_AVERAGING): read(name) for name in names}
        frozen = [read("frozen")] if "frozen" in self.record["checksums"] else []
        for name, field in equations.layout.scalars.items():  # a later end may have changed their offsets
            shift = self.record["scalar_levels"][name] - equations.problem.derived.extents[name].offset
            for key, array in [*enumerate(states + solids + frozen), *arrays.items()]:
                length = progress["times"][0] - self.record["averaging"]["start"] if key == "sums" else 1
                array[:, field] += length * shift * (key != "rise")
        later = {key: self.record[key] for key in OPTIONAL_KEYS if key in self.record}
        return Past(
            states=states, solids=solids, frozen=next(iter(frozen), None), arrays=arrays, **progress, **later
        )

    def _read_record(self) -> dict[str, Any]:
        with self._opened() as file:
            signed = file["record"][:].tobytes()
        if zlib.crc32(signed[:-4]).to_bytes(4, "little") != signed[-4:]:
            raise self._damaged("its record fails its checksum")
        record = json.loads(signed[:-4])
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {record['format_version']}, and this pgradiv reads up to "
                f"{FORMAT_VERSION}. Use a newer pgradiv."
            )
        return record

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        try:
            with h5py.File(self.path, "r") as file:
                yield file
        except InputError:
            raise
        except PermissionError:
            raise InputError(f"there is no permission to read {self.path}.") from None
        except (OSError, KeyError, ValueError, RuntimeError, TypeError):
            raise self._damaged("HDF5 cannot read it") from None

    def _damaged(self, how: str) -> InputError:
        return InputError(
            f"{self.path} is damaged: {how}. Restore it from a copy, or start again with --overwrite."
        )


def stored_in(comm: Comm, folder: Path, *names: str) -> StoredState | None:
    """The first of these files that the folder has."""
    path = on_root(comm, lambda: next((folder / name for name in names if (folder / name).is_file()), None))
    return None if path is None else StoredState(comm, path)
