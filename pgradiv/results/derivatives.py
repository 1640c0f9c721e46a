"""The derivatives of a flow's results by its parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.problem.formulas import OVER_REGIONS
from pgradiv.problem.problem import Problem
from pgradiv.results.comparisons import followed_in_time
from pgradiv.results.goals import goal_of
from pgradiv.results.kinds import numbers_in, shaped_like
from pgradiv.results.nesting import Place
from pgradiv.results.readings import Readings
from pgradiv.results.reporter import Reporter, in_three_dimensions
from pgradiv.results.solution import Solution
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, SolverError, find_name, suggest
from pgradiv.runtime.memory import release_memory
from pgradiv.runtime.parallel import global_sum
from pgradiv.runtime.timing import phase
from pgradiv.setup.family import Family, Nearby
from pgradiv.solvers.progress import Observer
from pgradiv.studies.adjoint import adjoints
from pgradiv.studies.enrichment import carried
from pgradiv.studies.first_state import first_past
from pgradiv.studies.tangent import Tangent

Numbers = dict[Place, float]
# Shares of a parameter. The second spans many of the samples at which a threshold is tested, and the third
# is far above what the iteration of a time step leaves.
_STEP, _OVER_JUMPS, _IN_TIME = 1e-5, 0.03, 0.01
_RTOL = 1e-6
_ADJOINT_MISS = 1e-3  # of the largest change that a parameter makes


def require_derivable(family: Family, names: Sequence[str], of: Sequence[str]) -> list[str]:
    """Refuse what would fail after the solve. Return the quantities as the problem spells them."""
    problem = family.current
    assert problem is not None
    for name in names:
        family.number(name)
    for name in (name for name in of if not find_name(name, problem.quantities.named)):
        raise InputError(f"--of: there is no quantity '{name}'. {suggest(name, problem.quantities.named)}")
    if problem.time is not None and problem.time.averages_until_settled:
        raise InputError("the means of a free oscillation scatter too much for derivatives. Use --sweep.")
    return [find_name(name, problem.quantities.named) or "" for name in of]


@phase("derivatives")
def add_derivatives(
    solution: Solution, family: Family, nearby: Mapping[str, Nearby], of: Sequence[str], observer: Observer
) -> None:
    """Add them to the solution's results: of these quantities, or else of all results and of the fields."""
    find = _Steady if solution.past is None else _InTime
    found = find(solution, family, nearby, of, observer).derivatives()
    results = (
        {"quantities": {name: solution.results["quantities"][name] for name in of}}
        if of
        else solution.results
    )
    solution.more_results["derivatives"] = {name: _shaped(results, found[name]) for name in nearby}
    solution.more_results["derivatives_at"] = {name: family.number(name) for name in nearby}


def _shaped(results: Mapping[str, Any], numbers: Numbers) -> dict[str, Any]:
    shaped = shaped_like(results, numbers)
    if "averages" in results:
        means = {place[1:]: x for place, x in numbers.items() if place[0] == "averages"}
        shaped["averages"] = shaped_like(results["averages"], means)
    return shaped


def _numbers_of(results: Mapping[str, Any]) -> Numbers:
    means = {
        ("averages", *place): own.value for place, own in numbers_in(results.get("averages", {})).items()
    }
    return {place: own.value for place, own in numbers_in(results).items()} | means


def _slopes(ahead: Numbers, behind: Numbers, step: float) -> Numbers:
    return {place: (ahead[place] - x) / step for place, x in behind.items() if place in ahead}


class _Steady:
    def __init__(
        self,
        solution: Solution,
        family: Family,
        nearby: Mapping[str, Nearby],
        of: Sequence[str],
        observer: Observer,
    ) -> None:
        self._solution, self._nearby, self._of, self._observer = solution, nearby, of, observer
        self._sizes, asked = {name: family.size(name) for name in nearby}, solution.problem.quantities
        self._own = self._measured(solution.readings)
        self._jumping = [
            name
            for name in of or asked.named
            if any(
                s.operation in OVER_REGIONS and s.expression and s.expression.has_jumps
                for s in asked.steps_of(name)
            )
        ]

    def derivatives(self) -> dict[str, Numbers]:
        solution, outcome = self._solution, self._solution.outcome
        rough = [
            f"the derivatives of {name} are rough, as a test in it is sampled at points. A smooth step, such "
            "as tanh, gives exact ones."
            for name in self._jumping
        ]
        solution.more_results["warnings"] = [*dict.fromkeys([*solution.results["warnings"], *rough])]
        rtol = min(solution.settings.rtol or _RTOL, 100 * _RTOL)
        with Tangent(solution.equations, outcome.flow, outcome.plan, rtol, self._observer) as self._tangent:
            # One solve checks the adjoints, so they pay from three more parameters than quantities.
            pays = 0 < len(self._of) < len(self._nearby) - 2 and not self._jumping
            found = self._by_adjoints(rtol) if pays else None
            return found or {name: self._by_tangent(name) for name in self._nearby}

    def _by_tangent(self, name: str) -> Numbers:
        self._observer.note(f"Solving for the derivatives by {name}.")
        step = _STEP * self._sizes[name]
        other = Equations(self._nearby[name](step))
        flow, added = self._tangent.carried_to(other)
        rate = self._tangent.solve(-added / step)
        readings = _readings(other, self._tangent.changed(flow, step * rate))
        found = _slopes(self._measured(readings), self._own, step)
        if not self._of:
            self._add_fields(name, readings, step)
        if self._jumping:
            wide = _OVER_JUMPS * self._sizes[name]
            found |= _slopes(self._along(name, rate, wide), self._along(name, rate, -wide), 2 * wide)
        del other, readings
        release_memory(self._solution.space.comm)
        return found

    def _along(self, name: str, rate: Array, step: float) -> Numbers:
        other = Equations(self._nearby[name](step))
        flow = self._tangent.changed(self._tangent.carried_to(other)[0], step * rate)
        return self._measured(_readings(other, flow), self._jumping)

    def _by_adjoints(self, rtol: float) -> dict[str, Numbers] | None:
        """Return None if they miss the change that all parameters make together, which is solved for too."""
        solution, coupled = self._solution, self._solution.equations.coupled
        goals = [goal_of(solution, place) for place in self._own]
        if len(goals) < len(self._of) or not all(goals) or solution.equations.contacts:
            return None
        self._observer.note(f"Solving the adjoint equations of {', '.join(self._of)}.")
        places, count = coupled.layout.places_in(solution.equations.layout), solution.space.owned_count
        flow = Flow(solution.outcome.state[:, places], solution.outcome.flow.parameters)
        solved = adjoints(coupled, flow, solution.outcome.plan, filter(None, goals), rtol)
        weights = [coupled.constraints.project(z) for z in solved]

        def responses(added: Array) -> Array:
            own = added[:count, places]
            return -global_sum(coupled.comm, np.array([np.vdot(z, own) for z in weights]))

        found, mixed = {}, 0.0
        for sign, (name, size) in zip(np.resize([1, -0.7, 0.5], len(self._sizes)), self._sizes.items()):
            other = Equations(self._nearby[name](step := _STEP * size))
            moved, added = self._tangent.carried_to(other)
            direct = _slopes(self._measured(_readings(other, moved)), self._own, step)
            found[name] = {p: direct[p] + x for p, x in zip(self._own, (responses(added) / step).tolist())}
            mixed = mixed + sign * added
            del other, moved
            release_memory(coupled.comm)
        changed = self._tangent.changed(solution.outcome.flow, self._tangent.solve(-mixed))
        true = _slopes(
            self._measured(_readings(solution.equations, changed, solution.reporter)), self._own, 1
        )
        for place, foreseen in zip(self._own, responses(np.asarray(mixed))):
            largest = max(abs(found[name][place]) * _STEP * size for name, size in self._sizes.items())
            if not abs(true[place] - foreseen) <= _ADJOINT_MISS * largest:
                self._observer.note(
                    f"The adjoint of {place[1]} is too rough, so each parameter gets a solve."
                )
                return None
        return found

    def _measured(self, readings: Readings, only: Sequence[str] = ()) -> Numbers:
        if not (names := only or self._of):
            return _numbers_of(readings.results)
        named = readings.problem.quantities.named
        return _numbers_of({"quantities": {name: readings.reductions.value(named[name]) for name in names}})

    def _add_fields(self, name: str, readings: Readings, step: float) -> None:
        """They follow the nodes, so a shape's come with the nodes' own motion."""
        solution = self._solution

        def fields_of(own: Readings) -> Iterator[tuple[str, Array]]:
            yield from {"velocity": in_three_dimensions(own.velocity), "pressure": own.pressure}.items()
            yield "wall_shear_stress", in_three_dimensions(own.wall_shear_stress)
            yield from own.reporter.solved_scalars(own.flow).items()
            if readings.space is not solution.space:
                yield "position", in_three_dimensions(own.space.coordinates[: own.space.owned_count])

        for (field, ahead), (_, here) in zip(fields_of(readings), fields_of(solution.readings)):
            solution.more_fields[f"d_{field}_by_{name}"] = (ahead - here) / step
        for field, ahead in readings.reporter.solid_scalars(readings.flow).items():
            solution.solid_fields[f"d_{field}_by_{name}"] = (ahead - solution.solid_fields[field]) / step


def _readings(equations: Equations, flow: Flow, reporter: Reporter | None = None) -> Readings:
    return Readings(reporter or Reporter(equations), equations.with_lumped(flow), is_final=True)


class _InTime:
    """Two more runs for each parameter. They take the plain run's steps, so that their errors cancel."""

    def __init__(
        self,
        solution: Solution,
        family: Family,
        nearby: Mapping[str, Nearby],
        of: Sequence[str],
        observer: Observer,
    ) -> None:
        self._solution, self._family, self._nearby, self._observer = solution, family, nearby, observer

    def derivatives(self) -> dict[str, Numbers]:
        found = {}
        for name, nearby in self._nearby.items():
            self._observer.note(f"Running twice more, for the derivatives by {name}.")
            step = _IN_TIME * self._family.size(name)
            found[name] = _slopes(self._run(name, nearby(step)), self._run(name, nearby(-step)), 2 * step)
        return found

    def _run(self, name: str, problem: Problem) -> Numbers:
        plain = self._solution
        assert problem.time is not None
        _require_same_times(name, problem, plain.problem)
        times = tuple(plain.history["time"][:-1].tolist())
        problem = replace(problem, time=replace(problem.time, end=plain.time))
        other, guess = Equations(problem.with_derived(step_times=(*times, plain.time))), plain.first_guess
        if guess is not None:
            same: Any = [np.asarray] * len(other.parts)
            guess = replace(carried(plain.equations, guess, other, same), lumped_anchor=guess.lumped_anchor)
        past = first_past(other, plain.settings, self._observer.without_steps(), guess)
        solution = followed_in_time(other, past, plain.settings, self._observer)
        if not solution.converged:
            raise SolverError(f"the run with a slightly other {name} did not converge.")
        return _numbers_of(solution.readings.results | solution.more_results)


def _require_same_times(name: str, problem: Problem, plain: Problem) -> None:
    keys = ("end", "step", "period", "average_from")
    for key in (key for key in keys if getattr(problem.time, key) != getattr(plain.time, key)):
        raise InputError(f"{name} changes time.{key}, so no run with the same steps can give its derivative.")
