"""Finding the best design, confirming it on a mesh of its own, and writing it."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pgradiv.jobs.initial import Initial
from pgradiv.jobs.job import Job
from pgradiv.jobs.run import Result, completed
from pgradiv.jobs.trials import Row, Trials
from pgradiv.jobs.watch import Watch
from pgradiv.output.csv_files import write_csv
from pgradiv.output.digits import with_bar
from pgradiv.output.folder import Folder
from pgradiv.output.summary import stored_summary
from pgradiv.problem.design import Design
from pgradiv.results.derivatives import require_derivable
from pgradiv.results.estimate import estimate
from pgradiv.results.solution import Solution
from pgradiv.results.vessel_model import VesselModel
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, Interrupted, SolverError, errors_in
from pgradiv.runtime.parallel import on_root
from pgradiv.setup.family import Family
from pgradiv.setup.quantities import with_quantities
from pgradiv.studies.search import Finished, Values, misses, search, worst_miss

TABLE, CASE, RECORD, PICTURE = "design.csv", "design.toml", "design.json", "design.png"
_AIM = 0.2  # of the tolerance, which leaves room for the error of the fresh mesh
_MAX_SOLVES = 30, 5  # in all, and more for each parameter
_MAX_CONFIRMATIONS, _MAX_FITS = 3, 8
_NUDGE = 1e-4  # of a parameter, for the slopes of the vessel's model
_AT_A_BOUND = 1e-6  # of the way between the two


def run_design(family: Family, design: Design, job: Job, initial: Initial = None) -> Result:
    family.spans = {name: high - low for name, (low, high) in design.vary.items()}
    start = {name: family.number(name) for name in design.vary}
    for name, (low, high) in design.vary.items():
        if not low <= start[name] <= high:
            raise InputError(
                f"design.vary.{name}: it starts at {start[name]:g}, which is not from {low:g} to {high:g}. "
                "Plain bounds are in SI."
            )
    problem = family.fresh(start, is_movable=True)
    require_derivable(family, [*start], ())
    family.more_quantities = design.formulas([*problem.quantities.named, *problem.quantities.formulas.names])
    with errors_in("design"):
        with_quantities(problem, family.more_quantities)
    with job.folder(problem.mesh.comm) as folder:
        watch = Watch(job.equations_of(problem), job, folder)
        mark = hashlib.sha256(
            repr([family.description(), design, problem.origin.identity["mesh"]]).encode()
        ).hexdigest()
        rows = _stored_rows(job, watch, mark)
        if rows and (summary := stored_summary(watch.comm, job.output)).get("design", {}).get(
            "solves"
        ) == len(rows):
            watch.note(f"{job.output} holds this design: nothing to do.")
            return Result(summary)
        watch.header()
        try:
            return _Optimisation(family, design, watch, rows, mark).run(start, initial)
        except Interrupted:
            watch.note(f"Stopped. {job.output} has the designs so far. Add --resume to go on from the best.")
            raise


def _stored_rows(job: Job, watch: Watch, mark: str) -> list[Row]:
    def read() -> dict[str, Any]:
        with suppress(OSError, ValueError):
            return json.loads(Path(job.output or "", RECORD).read_text(encoding="utf-8"))
        return {}

    record = on_root(watch.comm, read) if job.resume else {}
    is_other = (
        record.get("mark") != mark and job.resume and (record or stored_summary(watch.comm, job.output))
    )
    if is_other and not job.overwrite:
        raise InputError(f"cannot resume {job.output}, which is of another case or design. Add --overwrite.")
    return [] if is_other else record.get("rows", [])


class _Optimisation:
    def __init__(self, family: Family, design: Design, watch: Watch, rows: list[Row], mark: str) -> None:
        self._family, self._design, self._watch, self._mark = family, design, watch, mark
        self._trials = Trials(family, design, watch.job, watch, rows, self._after_solve)
        self._limit, self._aim = (
            len(rows) + _MAX_SOLVES[0] + _MAX_SOLVES[1] * len(design.vary),
            _AIM * design.tolerance,
        )
        self._ending = ""  # why the search was cut short

    def run(self, start: Values, initial: Initial) -> Result:
        trials, design = self._trials, self._design
        if trials.rows:
            trials.sizes = trials.first_sizes()
            start = self._values_of(trials.best(self._aim))
            self._watch.note(f"Resuming from the best of {len(trials.rows)} designs.")
        row = trials.solve(start, True, initial)
        for _ in range(_MAX_CONFIRMATIONS):
            self._search(self._values_of(row))
            best = trials.best(self._aim)
            row = (
                best
                if best is trials.rows[-1] and trials.is_on_own_mesh
                else trials.solve(self._values_of(best), True)
            )
            if row["status"] != "converged":
                raise SolverError(f"the best design, of solve {best['solve']}, {row['status']}")
            if self._miss(row) <= design.tolerance or self._miss(best) > design.tolerance:
                break
            for earlier in trials.rows[:-1]:
                earlier["superseded"] = True  # Their mesh had another error.
        assert trials.last is not None
        return self._written(trials.last, row)

    def _search(self, start: Values) -> None:
        trials, solution = self._trials, self._trials.last
        assert solution is not None
        if solution.past is not None:
            nearby = self._family.nearby([*start]).items()
            others = [beside(_NUDGE * self._family.size(name)) for name, beside in nearby]
            if VesselModel.suits(solution, others, trials.names):
                self._aim = self._design.tolerance
                return self._search_by_models(start)

        def counted(measure: Callable[[Values], Array]) -> Callable[[Values], Array]:
            def own(values: Values) -> Array:
                if len(trials.rows) >= self._limit:
                    self._ending = f"it had not settled after {len(trials.rows)} solves"
                    raise Finished
                try:
                    return measure(values)
                except (InputError, SolverError) as error:
                    if values == start:
                        raise
                    self._ending = str(error).rstrip(".")
                    raise Finished from None

            return own

        search(self._design, start, counted(trials.numbers), counted(trials.slopes), self._aim)

    def _search_by_models(self, values: Values) -> None:
        """Fit a model to each run, and run the design that is best for that model."""
        trials, design = self._trials, self._design
        self._watch.note("Only the outlets vary, so a model of the vessel foresees each run from the last.")
        for _ in range(_MAX_FITS):
            if trials.rows[-1]["status"] != "converged" or (
                not design.objective and self._miss(trials.rows[-1]) <= self._aim
            ):
                return
            assert trials.last is not None
            model, foreseen = VesselModel(trials.last), list[Row]()

            def measure(own: Values, model: VesselModel = model) -> Array:
                return model.quantities(self._family.conditions(own), trials.names) / trials.sizes

            def listed(own: Values, rows: list[Row] = foreseen) -> Array:
                rows.append(own | dict(zip(trials.names, (numbers := measure(own)) * trials.sizes)))
                return numbers

            def slopes(own: Values) -> Array:
                here, steps = (
                    measure(own),
                    {name: _NUDGE * (abs(x) or self._family.spans[name]) for name, x in own.items()},
                )
                return np.transpose(
                    [(measure(own | {name: own[name] + h}) - here) / h for name, h in steps.items()]
                )

            search(design, values, listed, slopes, 0.01 * self._aim)
            best = self._values_of(trials.best(0.01 * self._aim, foreseen))
            if all(abs(best[name] - x) <= 10 * _NUDGE * abs(x) for name, x in values.items()):
                return
            trials.solve(values := best)
        self._ending = f"it had not settled after {_MAX_FITS} models"

    def _values_of(self, row: Row) -> Values:
        return {name: row[name] for name in self._design.vary}

    def _miss(self, row: Row) -> float:
        return worst_miss(self._design, self._trials.scaled(row))

    def _after_solve(self) -> None:
        row, design = self._trials.rows[-1], self._design
        parts = [", ".join(f"{name} = {x:.6g}" for name, x in self._values_of(row).items())]
        if row["status"] != "converged":
            parts.append(row["status"])
        else:
            parts += [f"{design.objective} = {row[self._trials.names[0]]:.6g}"] * bool(design.objective)
            parts += [f"the requirements miss by {self._miss(row):.2%}"] * bool(design.requirements)
        self._watch.note(
            f"Solve {row['solve']}{', on a moved mesh' * (row.get('mesh') == 'moved')}: {'; '.join(parts)}"
        )
        if isinstance(folder := self._watch.folder, Folder):
            with folder.writing() as staging:
                on_root(folder.comm, lambda: self._write_rows(staging))

    def _write_rows(self, folder: Path) -> None:
        rows = self._trials.rows
        write_csv(folder / TABLE, [{key: x for key, x in row.items() if key != "superseded"} for row in rows])
        (folder / RECORD).write_text(json.dumps({"mark": self._mark, "rows": rows}), encoding="utf-8")

    def _written(self, solution: Solution, row: Row) -> Result:
        design, job, values = self._design, self._watch.job, self._values_of(row)
        watch = Watch(
            solution.equations, replace(job, estimate=False, family=self._family), self._watch.folder
        )
        if job.estimate or (design.objective and solution.past is None):
            estimate(solution, watch.without_steps())
        found: dict[str, Any] = {
            "parameters": values,
            "objective": None,
            "met": self._miss(row) <= design.tolerance,
        }
        found |= {"solves": len(self._trials.rows), "settled": not self._ending}
        solution.more_results["design"] = found | self._told(solution, row)
        if self._ending:
            solution.more_results["warnings"] = [
                f"the search was cut short: {self._ending}.",
                *solution.results["warnings"],
            ]
        text = job.output and self._family.text_at(values, job.output)

        def write_files(folder: Path) -> None:
            self._write_rows(folder)
            if text:
                (folder / CASE).write_text(text, encoding="utf-8")
            if job.plot:
                from pgradiv.output.study_plots import design_figure  # Matplotlib is slow to load

                design_figure(self._trials.rows, [*values, *self._trials.names]).savefig(
                    folder / PICTURE, dpi=120
                )

        solution.write_more = write_files
        return completed(watch, solution, self._family.nearby(job.derivatives) if job.derivatives else None)

    def _told(self, solution: Solution, row: Row) -> dict[str, Any]:
        """Return the objective's numbers, and the rows in which the log and the report tell of the design."""
        design, names, units, told = self._design, self._trials.names, solution.problem.units, []
        for name, (low, high) in design.vary.items():
            is_bound = min(row[name] - low, high - row[name]) <= _AT_A_BOUND * min(
                high - low, abs(row[name]) or high - low
            )
            told.append([f"best {name}", self._family.shown(name, row[name]) + ", at a bound" * is_bound])
        margins = names[bool(design.objective) :]
        for own, name, miss in zip(design.requirements, margins, misses(design, self._trials.scaled(row))):
            verdict = "holds" if abs(miss) <= design.tolerance else f"FAILS by {abs(miss):.2%}"
            told.append(
                [str(own), f"{verdict}: left less right is {units.of('quantity', name).text(row[name], 3)}"]
            )
        if not design.objective:
            return {"told": told}
        unit, first, value = units.of("quantity", names[0]), self._trials.rows[0][names[0]], row[names[0]]
        gain, bar = (
            (value - first) * (1 if design.maximize else -1),
            solution.results.get("errors", {}).get("quantities", {}).get(names[0]),
        )
        verdict = (
            "which has no error bar to be judged by"
            if bar is None
            else "which exceeds the error bar"
            if gain > bar
            else "which is within the error bar, so a finer mesh must confirm it"
            if gain > 0
            else "so the start was no worse"
            if self._miss(self._trials.rows[0]) <= design.tolerance
            else "as the requirements cost that"
        )
        told.append(
            [
                f"best {design.objective}",
                f"{with_bar(unit(value), bar and bar * unit.scale, unit.label)}, from {unit.text(first)}",
            ]
        )
        told.append(["gain", f"{unit.scale * gain:.4g} {unit.label}".strip() + f", {verdict}"])
        is_sure = None if bar is None else bool(gain > bar)
        return {"objective": value, "gain": gain, "error": bar, "gain_exceeds_error": is_sure, "told": told}
