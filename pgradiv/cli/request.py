"""From the options to problems and folder names."""

import argparse
from functools import cached_property
from pathlib import Path

from pgradiv.cases.case import Case, print_progress
from pgradiv.cases.family import CaseFamily
from pgradiv.cases.overrides import parse_assignments
from pgradiv.jobs.ahead import work_ahead
from pgradiv.jobs.job import Job
from pgradiv.jobs.loading import kept_mesh
from pgradiv.mesh.base import Mesh
from pgradiv.output.csv_files import file_name
from pgradiv.problem.catalogue import Specification, specify
from pgradiv.problem.problem import Problem, Time
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.memory import require_least_memory
from pgradiv.runtime.petsc import Comm
from pgradiv.runtime.settings import CHOICES
from pgradiv.setup.builtin import build
from pgradiv.setup.builtin_family import BuiltinFamily
from pgradiv.setup.family import Family
from pgradiv.setup.variants import at_reynolds

_ONLY_ASKED = ("quantities.", "display.", "region.")
_STEADY_ONLY = ("stability", "critical", "paper", "accuracy")


class Request:
    def __init__(self, options: argparse.Namespace, comm: Comm) -> None:
        """It refuses what it can of a whole sweep, before any of it is meshed or solved."""
        self.options, self.comm = options, comm
        self.reynolds_numbers: list[float | None] = options.Re or [options.critical and options.critical[1]]
        has_time = options.end_time or (options.case and self.case.has_time)
        for name in (name for name in _STEADY_ONLY if has_time and getattr(options, name)):
            raise InputError(f"--{name} is for steady flows. Leave out either it or the time.")
        for spec in map(self._specification, self.reynolds_numbers) if options.case is None else ():
            require_least_memory(comm, spec.unknowns, len(spec.breaks), spec.degree)
        keys = (
            "settings",
            "overwrite",
            "resume",
            "plot",
            "report",
            "checkpoint_interval",
            "stability",
            "estimate",
            "derivatives",
            "of",
        )
        self.job = Job(
            output=self._output(),
            verbosity=1 + options.verbose,
            recorded={key: getattr(options, key) for key in ("case", "initial", "plot", "petsc", "command")},
            **{key: getattr(options, key) for key in keys},
        )
        self.solves = not options.check and (options.save_mesh is None or options.output is not None)
        if self.solves and not options.sweep:
            self.job.require_free_folder(comm)

    def problem(self, reynolds: float | None) -> Problem:
        options = self.options
        if options.case is None:
            time = Time(options.end_time, options.time_step) if options.end_time else None
            return build(self._specification(reynolds), self.comm, time)
        return self._case_problem if reynolds is None else at_reynolds(self._case_problem, reynolds)

    @cached_property
    def family(self) -> Family:
        options = self.options
        given = {"Re": self.reynolds_numbers[0], "refine": options.refine, "gamma": options.gamma}
        if options.case is not None:
            return CaseFamily(self.case, self.comm, given, print_progress)
        start = {key: getattr(options, key) for key in ("h", "gamma", "length", "stretch", "degree")}
        time = Time(options.end_time, options.time_step) if options.end_time else None
        return BuiltinFamily(
            options.problem, start | {"Re": self._specification(given["Re"]).reynolds}, time, self.comm
        )

    def movable_problem(self) -> Problem:
        """Make the problem so that its derivatives can follow."""
        kept = self.options.case and kept_mesh(self.case.source, self.job, self.comm)
        return self.family.fresh({}, kept, is_movable=True)

    @property
    def refinements(self) -> int:
        """Those that are made. --check only counts them, but for the one that gives a narrow inlet a node."""
        options = self.options
        return (
            min(options.refine, int(self.case.degree == 1))
            if not self.solves and options.case
            else options.refine
        )

    def _specification(self, reynolds: float | None) -> Specification:
        options = self.options
        degree = 2 if options.degree is None else options.degree
        stretch = 1 if options.stretch is None else options.stretch
        length = options.length
        if options.critical:  # one mesh for the whole search
            length = specify(options.problem, options.critical[1], length=length).length
        return specify(options.problem, reynolds, options.h, degree, options.gamma, length, stretch)

    def _output(self) -> Path:
        options, values = self.options, self.reynolds_numbers
        if options.output is not None:
            return Path(options.output)
        if options.case is None:
            spec = self._specification(values[0])
            size = f"h1_{spec.h.denominator}" if spec.h.numerator == 1 else f"h{float(spec.h):g}"
            parts = [spec.name, f"Re{spec.reynolds:g}", f"Q{spec.degree}", size]
        else:
            parts = [file_name(Path(options.case).stem), f"Re{values[0]:g}" if values[0] else ""]
            parts += [f"{name}{value}" for name in ("degree", "refine") if (value := getattr(options, name))]
            # What is only asked of a flow leaves the name alone, so that --resume finds that flow.
            changes = (text for text in options.set if not text.lower().startswith(_ONLY_ASKED))
            parts += [file_name(assignment.replace("=", "_")) for assignment in changes]
        if len(values) > 1 or options.critical:
            parts[1] = "critical" if options.critical else "sweep"
        swept = [text.partition("=")[0].strip() if "=" in text else Path(text).stem for text in options.sweep]
        parts[1] = "" if "Re" in swept else parts[1]
        parts += ["sweep", *map(file_name, swept)] if swept else ["design" * options.optimize]
        parts += ["time" * bool(options.end_time), "accuracy" * bool(options.accuracy)]
        parts += [
            f"{n}{value:g}"
            for n in ("gamma", "length", "stretch")
            if (value := getattr(options, n)) is not None
        ]
        # These add nothing to the name, so that a job script finds its folder again with or without them.
        plain = ("", "auto", "fieldsplit", "mass")
        parts += [value for name in CHOICES if (value := getattr(options, name)) not in plain]
        return Path("results", "-".join(filter(None, [*parts, "paper" * options.paper])))

    @cached_property
    def case(self) -> Case:
        options = self.options
        times = {"time.end": options.end_time, "time.step": options.time_step}
        overrides = parse_assignments(options.set) | {key: value for key, value in times.items() if value}
        return Case(Path(options.case), self.comm, overrides, options.degree)

    @cached_property
    def mesh(self) -> Mesh:
        kept = kept_mesh(self.case.source, self.job, self.comm)
        meanwhile = work_ahead(self.comm, self.case.source, self.job.plot) if self.solves else None
        return self.case.mesh(kept=kept, progress=print_progress, meanwhile=meanwhile)

    @cached_property
    def _case_problem(self) -> Problem:
        self.case.require_flow()
        return self.case.problem(self.mesh, self.refinements, self.options.gamma)
