"""From the options to problems and folder names."""

import argparse
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pgradiv.cases.case import Case
from pgradiv.cases.overrides import parse_assignments
from pgradiv.definition.builtin import build
from pgradiv.definition.variants import at_reynolds
from pgradiv.equations.system import Equations
from pgradiv.errors import InputError, errors_in
from pgradiv.linear.plan import check_back_ends, check_resources, plan_for
from pgradiv.memory import require_least_memory
from pgradiv.mesh.base import Mesh
from pgradiv.output.folder import KEPT_MESH
from pgradiv.output.log import say
from pgradiv.output.tables import file_name
from pgradiv.parallel import on_root
from pgradiv.problems.catalogue import Specification, specify
from pgradiv.problems.problem import Problem, Time
from pgradiv.runtime import Comm
from pgradiv.settings import CHOICES
from pgradiv.studies.stability import load_slepc
from pgradiv.timing import phase


class Request:
    def __init__(self, options: argparse.Namespace, comm: Comm) -> None:
        self.options, self.comm = options, comm
        self.reynolds_numbers: list[float | None] = options.Re or [
            options.critical[1] if options.critical else None
        ]

    @property
    def recorded(self) -> dict[str, Any]:
        """For the summary, beside the problem and the settings."""
        return {key: getattr(self.options, key) for key in ("case", "initial", "plot", "petsc", "command")}

    def validate(self) -> None:
        """All of a sweep, before any of it is solved."""
        options = self.options
        check_back_ends(options.settings)
        if options.stability or options.critical:
            load_slepc()
        steady_only = [
            name
            for name in ("stability", "critical", "paper", "estimate", "accuracy")
            if getattr(options, name)
        ]
        if steady_only and (options.end_time or (options.case and self.case.has_time)):
            raise InputError(f"--{steady_only[0]} is for steady flows. Leave out either it or the time.")
        for spec in map(self.specification, self.reynolds_numbers) if self.options.case is None else ():
            require_least_memory(self.comm, spec.unknowns, len(spec.breaks), spec.degree)

    def specification(self, reynolds: float | None) -> Specification:
        options = self.options
        degree, stretch = (
            default if x is None else x for x, default in ((options.degree, 2), (options.stretch, 1))
        )
        length = options.length
        if options.critical:  # one mesh for the whole search
            length = specify(options.problem, options.critical[1], length=length).length
        return specify(options.problem, reynolds, options.h, degree, options.gamma, length, stretch)

    def equations(self, reynolds: float | None) -> Equations:
        equations = self._equations(reynolds)
        check_resources(self.comm, plan_for(equations.coupled, self.options.settings))
        return equations

    @phase("mesh")
    def _equations(self, reynolds: float | None) -> Equations:
        if self.options.case is None:
            time = Time(self.options.end_time, self.options.time_step) if self.options.end_time else None
            return Equations(build(self.specification(reynolds), self.comm, time))
        problem = self._case_problem
        with errors_in(self.options.case):
            return Equations(problem if reynolds is None else at_reynolds(problem, reynolds)).checked()

    @cached_property
    def output(self) -> Path:
        options, values = self.options, self.reynolds_numbers
        if options.output is not None:
            return Path(options.output)
        if options.case is None:
            spec = self.specification(values[0])
            size = f"h1_{spec.h.denominator}" if spec.h.numerator == 1 else f"h{float(spec.h):g}"
            parts = [spec.name, f"Re{spec.reynolds:g}", f"Q{spec.degree}", size]
        else:
            parts = [file_name(Path(options.case).stem), f"Re{values[0]:g}" if values[0] else ""]
            parts += [f"{name}{value}" for name in ("degree", "refine") if (value := getattr(options, name))]
            parts += [file_name(assignment.replace("=", "_")) for assignment in options.set]
        if len(values) > 1 or options.critical:
            parts[1] = "critical" if options.critical else "sweep"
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
        """The case's, as it is read. A resumed run takes the one that was made of its geometry."""
        source, options = self.case.source, self.options
        if source is None or not source.is_geometry or not options.resume:
            return self.case.mesh()
        places = (KEPT_MESH, f"Re*/{KEPT_MESH}")
        kept = on_root(
            self.comm, lambda: next((p for place in places for p in sorted(self.output.glob(place))), None)
        )
        if on_root(self.comm, replace(source, kept=kept).is_outdated):
            if options.overwrite:
                return self.case.mesh()
            say(
                self.comm,
                f"Warning: {source.path} has changed, but --resume goes on with {kept}. "
                "Add --overwrite to mesh it again.",
            )
        return self.case.mesh(kept=kept)

    @cached_property
    def _case_problem(self) -> Problem:
        return self.case.problem(self.mesh, self.options.refine, self.options.gamma)
