"""What a run prints. Each line is flushed, so that it reads well in a batch log."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pgradiv.equations.system import Equations
from pgradiv.equations.terms.open_boundaries import dampable_outflows
from pgradiv.output.folder import DESCRIPTION
from pgradiv.output.rows import result_rows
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
        problem, space = self.final.problem, self.final.space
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
            f"ν (nu) = {problem.viscosity:.6g}, γ (gamma) = {problem.gamma:.6g}{sizes}\n"
            f"{elements} on {space.mesh.cell_count:,} cells{solids}: "
            f"{self.final.unknowns:,} unknowns, {ranks}"
            + "".join(f"\n{note}" for note in problem.origin.notes)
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
        rows = result_rows(summary, self.final.problem)
        rows += [
            (f"{row}, averaged", text)
            for row, text in result_rows(summary.get("averages", {}), self.final.problem)
        ]
        rows += _study_rows(summary) + _balance_rows(summary.get("balances", {}))
        width = max(len(label) for label, _ in rows)
        self.note("\n".join(f"  {label:{width}}  {value}" for label, value in rows))
        for remark in (
            *summary.get("error_notes", ()),
            *(f"Warning: {text}" for text in summary["warnings"]),
        ):
            self.note(remark)
        if folder is not None:
            self.note(f"Wrote {', '.join(summary['files'])} in {folder}")
            self.note(f"Open {folder / DESCRIPTION} in ParaView, with its XDMF Reader.")


def _balance_rows(balances: Mapping[str, Any]) -> list[tuple[str, str]]:
    shares = {key: balances[key]["imbalance"] for key in ("mass", "momentum") if key in balances}
    for name, accounts in balances.get("scalars", {}).items():
        shares[name] = max(account["imbalance"] for account in accounts.values())
    parts = (f"{name} {share:.0e}" if share else f"{name} 0" for name, share in shares.items())
    return [("balances are off by", ", ".join(parts))] * bool(shares)


def _study_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows: list[tuple[str, str]] = []
    if "time" in summary:
        frequency = summary["time"]["frequency"]
        rows.append(("frequency", "no settled oscillation" if frequency is None else f"{frequency:.6g}"))
    for number, (growth, omega) in enumerate(summary.get("eigenvalues", ()), start=1):
        rows.append((f"mode {number}", f"growth rate {growth:.6g}, angular frequency {omega:.6g}"))
    if "stability" in summary:
        search, found = summary["stability"], len(summary["eigenvalues"])
        verdict = "stable" if summary["stable"] else "unstable, so no experiment would show it"
        verdict = "neutral" if "critical" in summary else verdict
        rows.append(("the steady flow is", verdict))
        shortfall = f"; only {found} of {search['wanted']} modes converged" * (found < search["wanted"])
        rows.append(("searched", f"angular frequencies from 0 to {search['frequency_range']:.3g}{shortfall}"))
    if "critical" in summary:
        onset = summary["critical"]
        kind = f"oscillatory, at angular frequency {onset['omega']:.6g}" if onset["omega"] else "steady"
        rows.append(("onset", f"Re = {onset['Re']:.5g}, {kind}"))
    return rows
