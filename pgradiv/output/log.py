"""What a run prints. Each line is flushed, so that it reads well in a batch log."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pgradiv.equations.system import Equations
from pgradiv.equations.terms.open_boundaries import dampable_outflows
from pgradiv.output.digits import estimate_rows
from pgradiv.output.folder import DESCRIPTION
from pgradiv.problem.conditions import Outflow
from pgradiv.runtime.errors import format_point
from pgradiv.runtime.petsc import ROUNDING, Comm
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
        self._flux_unit = final.problem.speed * final.problem.area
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
        rows = (estimate_rows(summary) if "errors" in summary else self._plain_rows(summary)) + _study_rows(
            summary
        )
        rows += _balance_rows(summary.get("balances", {}))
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

    def _plain_rows(self, summary: Mapping[str, Any]) -> list[tuple[str, str]]:
        rows = [("kinetic energy", f"{summary['kinetic_energy']:.9g}")]
        for key in ("reattachment", "primary_vortex"):
            if key in summary:
                values = (
                    f"{name} = {'none' if x is None else f'{x:.6g}'}" for name, x in summary[key].items()
                )
                rows.append((key.replace("_", " "), ", ".join(values)))
        rows += [(f"force on {name}", format_point(force)) for name, force in summary["forces"].items()]
        rows += [(f"torque on {name}", format_point(torque)) for name, torque in summary["torques"].items()]
        rows += [("driving force", format_point(summary[key])) for key in ["driving_force"] if key in summary]
        largest = max(map(abs, summary["fluxes"].values()), default=0)
        crossed = [
            name
            for name, x in summary["fluxes"].items()
            if abs(x) > max(ROUNDING * largest, 1e-12 * self._flux_unit)
        ]
        rows += [(f"flux out of {name}", f"{summary['fluxes'][name]:.6g}") for name in crossed]
        rows += [(f"mean pressure on {name}", f"{summary['mean_pressures'][name]:.8g}") for name in crossed]
        for probe in summary["probes"]:
            text = f"velocity {format_point(probe['velocity'])}, pressure {probe['pressure']:.8g}"
            text += "".join(f", {name} {probe[name]:.6g}" for name in summary.get("scalars", ()))
            rows.append((f"at {format_point(probe['point'])}", text))
        for name, crossings in summary.get("separation", {}).items():
            rows += [(f"{c['kind']} on {name}", format_point(c["point"])) for c in crossings]
        for name, parts in summary.get("scalars", {}).items():
            by_flow = {key: f", weighted by the flow {x:.6g}" for key, x in parts["flow_means"].items()}
            most = max(map(abs, parts["fluxes"].values()))
            rows += [
                (
                    f"{name} on {key}",
                    f"outward flux {flux:.6g}, mean {parts['means'][key]:.6g}" + by_flow.get(key, ""),
                )
                for key, flux in parts["fluxes"].items()
                if abs(flux) > ROUNDING * most
            ]
            rows += [
                (f"{name} in {key}", "mean {mean:.6g}, from {min:.6g} to {max:.6g}".format(**zone))
                for key, zone in parts.get("zones", {}).items()
            ]
        return rows


def _balance_rows(balances: Mapping[str, Any]) -> list[tuple[str, str]]:
    shares = {key: balances[key]["imbalance"] for key in ("mass", "momentum") if key in balances}
    for name, accounts in balances.get("scalars", {}).items():
        shares[name] = max(account["imbalance"] for account in accounts.values())
    parts = (f"{name} {share:.0e}" if share else f"{name} 0" for name, share in shares.items())
    return [("balances are off by", ", ".join(parts))] * bool(shares)


def _average_rows(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    means = summary["averages"]
    largest = max(map(abs, [*means["fluxes"].values(), *summary["fluxes"].values()]), default=0)
    for name, flux in means["fluxes"].items():
        if max(abs(flux), abs(summary["fluxes"].get(name, 0))) > ROUNDING * largest:
            yield f"averages on {name}", f"flux out {flux:.6g}, pressure {means['mean_pressures'][name]:.6g}"
    for name, wall in means["walls"].items():
        parts = (
            f"{key.upper()} {wall[key]['mean']:.4g}, at most {wall[key]['max']:.4g}"
            for key in ("tawss", "osi")
            if key in wall
        )
        yield f"averages on {name}", "; ".join(parts)


def _study_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows: list[tuple[str, str]] = []
    if "time" in summary:
        frequency = summary["time"]["frequency"]
        if "averages" in summary:
            rows += _average_rows(summary)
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
