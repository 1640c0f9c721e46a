"""What is asked of a run, beside its problem."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pgradiv.equations.system import Equations
from pgradiv.output.folder import CHECKPOINT, SOLUTION, Folder
from pgradiv.output.log import say
from pgradiv.output.stored import stored_in
from pgradiv.problem.problem import Problem
from pgradiv.runtime import signals
from pgradiv.runtime.errors import InputError, errors_in
from pgradiv.runtime.petsc import Comm
from pgradiv.runtime.settings import Settings, require_mode_count
from pgradiv.setup.family import Family
from pgradiv.solvers.plan import check_back_ends, check_resources, plan_for
from pgradiv.studies.stability import load_slepc
from pgradiv.studies.step_control import require_feasible_steps


@dataclass(frozen=True, kw_only=True)
class Job:
    """The command's options of the same names. Without an `output`, nothing is written."""

    settings: Settings = Settings()
    output: Path | None = None
    overwrite: bool = False
    resume: bool = False
    plot: bool = False
    report: bool = False
    checkpoint_interval: float = 600
    stability: int | None = None
    estimate: bool = False
    family: Family | None = None  # of which the problem is the current one, if it is to be varied
    derivatives: tuple[str, ...] = ()
    of: tuple[str, ...] = ()
    is_stoppable: bool = False  # by a signal, though it has no folder
    verbosity: int = 0  # 0 prints nothing, 1 the command's log, and 2 a line for every step too
    recorded: Mapping[str, Any] = field(default_factory=dict)  # among the summary's options

    def __post_init__(self) -> None:
        check_back_ends(self.settings)
        object.__setattr__(self, "plot", self.plot or self.report)
        if self.output is None and (self.resume or self.plot):
            raise InputError("resume, plot and report need an output folder.")
        if self.stability not in (None, 0):
            require_mode_count(self.stability)
            load_slepc()

    def say(self, comm: Comm, message: str) -> None:
        if self.verbosity:
            say(comm, message)

    def warn(self, comm: Comm, message: str) -> None:
        """Print it in the log or, in a script that has no log, as a Python warning."""
        if self.verbosity:
            say(comm, f"Warning: {message}")
        elif comm.rank == 0:
            warnings.warn(message, stacklevel=2)

    def require_free_folder(self, comm: Comm) -> None:
        """Refuse now what `folder` would refuse, before any time goes into a mesh."""
        if self.output is not None:
            with Folder(comm, self.output, self.overwrite or self.resume):
                pass

    def require_sound(self, problem: Problem) -> None:
        """A run that an earlier release has stored goes on all the same, with the reason as a warning."""
        for reason in problem.origin.refusals:
            if not (
                self.resume
                and self.output
                and stored_in(problem.mesh.comm, self.output, SOLUTION, CHECKPOINT)
            ):
                raise InputError(reason)

    @contextmanager
    def folder(self, comm: Comm) -> Iterator[Folder | None]:
        """While it is held, a scheduler's signal asks the run to stop."""
        if self.output is None:
            yield None
        else:
            with signals.caught(), Folder(comm, self.output, self.overwrite or self.resume) as folder:
                yield folder

    def equations_of(self, problem: Problem) -> Equations:
        """It refuses what could only fail later."""
        if problem.time is not None and self.stability:
            raise InputError("modes are for steady flows. Leave out either them or the time.")
        with errors_in(problem.origin.case_file):
            require_feasible_steps(problem)
            self.require_sound(problem)
            equations = Equations(problem).checked()
        check_resources(equations.comm, plan_for(equations.coupled, self.settings))
        return equations
