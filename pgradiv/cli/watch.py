"""Following a solve: its log, its checkpoints, and the signals that stop it."""

import argparse
import time
from itertools import islice

from pgradiv.cli import signals
from pgradiv.equations.system import Equations
from pgradiv.errors import InputError, Interrupted, SolverError
from pgradiv.output.folder import CHECKPOINT, DESCRIPTION, SOLUTION, SUMMARY, Folder
from pgradiv.output.log import Log
from pgradiv.output.results import write_checkpoint
from pgradiv.output.stored import StoredState, identity_of, state_datasets
from pgradiv.runtime import MPI
from pgradiv.studies.progress import Iterate, Step


class Watch(Log):
    """Prints each step, and keeps the last for a checkpoint."""

    def __init__(self, folder: Folder, equations: Equations, options: argparse.Namespace) -> None:
        super().__init__(equations, options.verbose)
        self.folder, self.options = folder, options
        self.latest: Iterate | None = None
        self.final_steps: list[Step] = []
        self.is_superseded = False  # whether the folder's state can only start the solve
        self._last_checkpoint = time.monotonic()

    def resume(self) -> StoredState | None:
        """With --overwrite too, what cannot be resumed is replaced."""
        folder, identity = self.folder, identity_of(self.final, self.options.settings)
        name = CHECKPOINT if folder.holds(CHECKPOINT) else SOLUTION if folder.holds(SOLUTION) else None
        if name is None:
            return None
        try:
            stored = StoredState(self.comm, folder.path / name)
            if stored.is_superseded(identity):
                self.note(
                    f"{stored.path} is from before gravity and inner walls were mended: solving on from it."
                )
                self.is_superseded = stored.level is not None
                return None
            if differences := stored.differences(identity):
                raise InputError(
                    f"cannot resume {stored.path}, which is of another problem: {'; '.join(differences)}. "
                    "Use the same options, or start from it with --initial and another --output."
                )
            self._take_up(stored)
        except InputError:
            if self.options.overwrite:
                return None
            raise
        return stored

    def is_complete(self) -> bool:
        return self.folder.holds(SUMMARY) and self.folder.holds(DESCRIPTION)

    def step(self, step: Step, iterate: Iterate) -> None:
        self.latest = iterate
        if iterate.equations is self.final:
            self.final_steps.append(step)
        if self.is_checkpoint_due():
            self.try_checkpoint()
        super().step(step, iterate)
        if self.should_stop():
            raise Interrupted

    def should_stop(self) -> bool:
        return self.comm.allreduce(signals.were_received(), MPI.LOR)

    def is_checkpoint_due(self) -> bool:
        return self.comm.bcast(time.monotonic() - self._last_checkpoint >= self.options.checkpoint_interval)

    def try_checkpoint(self, converged: bool = False) -> None:
        try:
            self.checkpoint(converged)
        except SolverError as error:
            self.note(f"Warning: no checkpoint, as we {error}")

    def checkpoint(self, converged: bool = False) -> None:
        self._last_checkpoint = time.monotonic()
        state = state_datasets(self.final, self.options.settings, self.latest, self.final_steps, converged)
        write_checkpoint(self.folder, self.final.problem, state)

    def _take_up(self, stored: StoredState) -> None:
        if stored.level is not None:
            equations = next(islice(self.final.levels(), stored.level, None))
            self.latest = Iterate(equations, equations.from_physical(stored.read(equations.space)), stored.nu)
        self.final_steps = list(stored.steps)
