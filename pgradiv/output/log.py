"""What a run prints. Each line is flushed, so that it reads well in a batch log."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pgradiv.equations.system import Equations
from pgradiv.equations.terms.open_boundaries import dampable_outflows
from pgradiv.output.digits import study_table
from pgradiv.output.folder import DESCRIPTION
from pgradiv.output.rows import inlet_notes, rows_of
from pgradiv.problem.conditions import Outflow
from pgradiv.runtime.petsc import Comm
from pgradiv.solvers.progress import Iterate, Observer, Step


def say(comm: Comm, message: str) -> None:
    if comm.rank == 0:
        with suppress(OSError):  # a closed pipe or a full log is no reason to lose the flow
            print(message, flush=True)


class Log(Observer):
    """A line for each step on the final mesh. A start mesh gets one line in all, unless `verbosity` is 2."""

    def __init__(self, final: Equations, verbosity: int) -> None:
        self.comm, self.final, self._verbosity = final.comm, final, verbosity
        self.history: list[Step] = []
        self._started = time.perf_counter()

    def note(self, message: str) -> None:
        if self._verbosity:
            say(self.comm, message)

    def header(self) -> None:
        problem, space, units = self.final.problem, self.final.space, self.final.problem.units
        dynamic = f", μ (mu) = {1e3 * problem.density * problem.viscosity:.6g} mPa·s"
        letters = (
            {"wedge": "prism ", "pyramid": "pyramid "}.get(b.shape.name, "QP"[b.shape.is_simplex])
            for b in space.mesh.blocks
        )
        elements = " and ".join(f"{x}{space.degree}" + f"-{x}{space.degree}" * (len(x) == 1) for x in letters)
        ranks = f"{self.comm.size} rank{'s' * (self.comm.size > 1)}"
        solids = "".join(f" of fluid and {mesh.cell_count:,} of solids" for mesh in problem.meshes[1:])
        sizes = "".join(
            f", {key} = {problem.origin.identity[key]}"
            for key in ("h", "length")
            if problem.origin.identity.get(key)
        )
        self.note(
            f"pgradiv: {problem.name}, Re = {problem.reynolds:.6g} ({problem.origin.reynolds_definition})\n"
            f"ν (nu) = {units.of('viscosity').text(problem.viscosity)}{dynamic * bool(units)}, "
            f"γ (gamma) = {units.of('viscosity').text(problem.gamma)}{sizes}\n"
            f"{elements} on {space.mesh.cell_count:,} cells{solids}: "
            f"{self.final.unknowns:,} unknowns, {ranks}"
            + "".join(f"\n{note}" for note in (*inlet_notes(problem), *problem.origin.notes))
            + "".join(f"\nWarning: {text}" for text in problem.origin.warnings)
        )
        for name in dampable_outflows(problem):
            condition = (
                "" if dict(problem.boundaries(Outflow))[name].backflow else ", unless that serves as an inlet"
            )
            self.note(f"Backflow is damped at '{name}'{condition}.")

    def step(self, step: Step, iterate: Iterate) -> None:
        if not self.history:
            self.note("  unknowns  step  method   residual    update  linear   seconds")
        self.history.append(step)
        if self._verbosity > 1 or iterate.equations.space is self.final.space:
            number = sum(earlier.unknowns == step.unknowns for earlier in self.history)
            self._line(step, number, step.method, step.linear_iterations)

    def mesh_done(self, steps: list[Step], is_usable: bool) -> None:
        if steps and self._verbosity < 2:
            self._line(steps[-1], len(steps), "start", sum(step.linear_iterations for step in steps))
        if not is_usable:
            self.note("That mesh is too coarse for the flow: starting afresh on the next.")

    def _line(self, step: Step, number: int, method: str, linear_iterations: int) -> None:
        problem = self.final.problem
        easier = f"  at Re = {problem.reynolds * problem.viscosity / step.nu:.4g}"
        self.note(
            f"{step.unknowns:10,} {number:5}  {method:6} {step.residual:10.2e} {step.update:9.1e} "
            f"{linear_iterations:7} {time.perf_counter() - self._started:9.1f}"
            + easier
            * bool(step.nu != problem.viscosity)
        )

    def results(self, summary: Mapping[str, Any], folder: Path | None) -> None:
        rows = [row for rows in rows_of(summary, self.final.problem).values() for row in rows]
        width = max(len(label) for label, _ in rows)
        self.note("\n".join(f"  {label:{width}}  {value}" for label, value in rows))
        if meshes := summary.get("meshes"):
            self.note(study_table(meshes, self.final.problem))
        if "scatter" in summary and "errors" not in summary:
            self.note("Those bars are the means' statistical error alone. --estimate adds that of the mesh.")
        for remark in (
            *summary.get("error_notes", ()),
            *(f"Warning: {text}" for text in summary["warnings"]),
        ):
            self.note(remark)
        if folder is not None:
            self.note(f"Wrote {', '.join(summary['files'])} in {folder}")
            self.note(f"Open {folder / DESCRIPTION} in ParaView, with its XDMF Reader.")
