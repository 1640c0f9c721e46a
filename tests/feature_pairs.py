"""What must hold for every random channel flow with two features.

As a script it checks the seeds from its first argument up to its second, and lists those that fail.
"""

import sys
import traceback
from copy import copy
from dataclasses import replace

import numpy as np
from channels import FORMS, PLAIN, Channel, Units

import pgradiv
from pgradiv import Time, Velocity


def solve(case, units=PLAIN, time=None, **keys):
    """Return the solution, and its velocity and scalar at fixed places. Those and `time` have plain units."""
    spans = {key: x and x * units.length / units.speed for key, x in (time or {}).items() if key != "flow"}
    problem = case.problem(units, time=time and Time(**time | spans), **keys)
    solution = pgradiv.solve(problem, **({} if time else {"rtol": 1e-9}))
    assert solution.converged
    faults = [text for text in solution.results["warnings"] if "tolerance does not explain" in text]
    assert faults == [] and {"mass", "momentum"} <= set(solution.results["balances"]), (time, faults)
    return solution, sampled(case, solution, units)


def sampled(case, solution, units=PLAIN):
    places = np.random.default_rng(0).uniform(0.05, 0.95, (30, case.dim)) * [2, 1, 1][: case.dim]
    places *= units.length
    values = [*solution.evaluate(places)[0].T / units.speed]
    values += [
        (solution.evaluate_scalar(name, places) - units.zero) / units.unit for name in solution.scalars
    ]
    return np.array(values)


def check(seed, features=None, degree=None):
    case, random = Channel.drawn(seed, features, degree), np.random.default_rng(seed + 1)
    steady, values = solve(case)
    size = np.abs(values).max()
    length, speed, density, unit = (10 ** random.uniform(-3, 3, 4)).tolist()
    zero = 0 if "reaction" in case else 300 * unit  # What reacts is kept positive, so its zero is no choice.
    units, resting = Units(length, speed, density, unit, zero), Velocity([0] * case.dim)
    assert np.abs(solve(case, units)[1] - values).max() < 1e-6 * size, "units"
    assert np.abs(solve(case, wall=resting)[1] - values).max() < 1e-6 * size, "a wall is a velocity of 0"
    for form in FORMS[1:]:
        assert np.abs(solve(case, form=form)[1] - values).max() < 1e-6 * size, f"a steady {form}"
    check_steady(case, steady)

    end = min(1.0, 3 / case.viscosity)
    briefly = {"end": end, "step": None if case.is_adaptive else end / 10}
    if "time" in case or "windkessel" in case:
        (plain, expected), *others = (
            solve(case, time={"end": end}, **keys) for keys in ({}, {"units": units}, {"wall": resting})
        )
        for other, found in others:
            assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max(), "units or walls, in time"
            assert abs(other.results["time"]["steps"] - plain.results["time"]["steps"]) <= 1, "steps"
        settled = solve(case, time={"end": 30 * case.slowest_time, "step": case.slowest_time})[1]
        solved = copy(steady)  # A run in time does not level its scalars to their bounds.
        solved.scalars = {
            name: steady.state[:, field] for name, field in steady.equations.layout.scalars.items()
        }
        assert np.abs(settled - sampled(case, solved)).max() < 1e-3 * size, (
            "a run in time ends at the steady flow"
        )
    if "frozen" in case:
        check_frozen(steady, solve(case, time=briefly | {"flow": "frozen"})[0])
    if "table" in case:
        check_forms(case, briefly)
    if "period" in case:
        check_period(case)


def check_steady(case, steady):
    warnings = " ".join(steady.results["warnings"])
    for name, field in steady.scalars.items():
        fluxes = steady.results["scalars"][name]["fluxes"]
        outer = np.array([flux for boundary, flux in fluxes.items() if boundary != "plate"])
        is_conserved = abs(outer.sum()) < 1e-6 * np.abs(outer).sum() + 1e-9 * case.diffusivity
        assert outer.sum() < 0 if "reaction" in case else is_conserved, "conservation"
        has_warned = "outside the range" in warnings or "keep it positive" in warnings
        assert (field.min() > -0.1 and field.max() < 1.1) or has_warned, "bounds"
    entering, fluxes = -steady.results["fluxes"]["xmin"], steady.results["fluxes"]
    place, share = (1.83, 0.7) if "share" in case else (1.13, 1)
    assert abs(flux_at(steady, place) / (share * entering) - 1) < 0.05 or "carries" in warnings, "flux"
    assert abs(fluxes.get("branch", 0) - (1 - share) * entering) < 1e-5 * entering, "share"

    if case.dim == 2:
        other = solve(replace(case, degree=3 - case.degree))[0]
        bars = [pgradiv.estimate(flow)["kinetic_energy"] for flow in (steady, other)]
        difference = abs(steady.results["kinetic_energy"] - other.results["kinetic_energy"])
        assert None in bars or difference <= sum(bars), "the degrees agree within their bars"


def check_frozen(steady, frozen):
    for key in ("forces", "fluxes", "mean_pressures"):
        there, here = (np.array([*flow.results[key].values()]) for flow in (steady, frozen))
        assert np.abs(here - there).max() < 1e-4 * np.abs(there).max() + 1e-9, f"a frozen flow's {key}"
    there, here = (np.array(flow.results.get("driving_force", [0])) for flow in (steady, frozen))
    assert np.abs(here - there).max() <= 1e-4 * np.abs(there).max(), "a frozen flow's driving force"


def check_forms(case, time):
    """A table's points and the data's changes may move adaptive steps, and so their errors."""
    for course, forms in [(None, FORMS), ("line", FORMS[1:])]:
        (first, expected), *others = (solve(case, time=time, form=form, course=course) for form in forms)
        tolerance = 3e-3 if case.is_adaptive else 1e-5
        for form, (other, found) in zip(forms[1:], others):
            assert np.abs(found - expected).max() < tolerance * np.abs(expected).max(), f"a {form}, {course}"
            there, here = (np.array([*flow.results["forces"].values()]) for flow in (first, other))
            assert np.abs(here - there).max() < 10 * tolerance * np.abs(there).max(), f"a {form}'s forces"


def check_period(case):
    period = case.slowest_time
    time = {"period": period, "step": None if case.is_adaptive else period / 20}
    flow = solve(case, time=time, form="table" if "table" in case else "expression", course="pulse")[0]
    means = flow.results["averages"]
    assert flow.results["time"]["repeats"], "it repeats"
    entering = -means["fluxes"]["xmin"]
    assert abs(sum(means["fluxes"].values())) < 1e-3 * entering, "the mean fluxes cancel"
    assert abs(entering - 1) < 1e-3 or "periodic" in case or "pressure" in case, "the mean rate"
    for name in flow.scalars if "reaction" not in case else ():
        outer = np.array([flux for key, flux in means["scalars"][name]["fluxes"].items() if key != "plate"])
        scale = np.abs(outer).sum() + case.diffusivity
        assert abs(outer.sum()) < 0.02 * scale, "a cycle that repeats stores nothing"


def flux_at(solution, x):
    dim = solution.space.dim
    across = np.array(np.meshgrid(*[(np.arange(60) + 0.5) / 60] * (dim - 1))).reshape(dim - 1, -1)
    speeds = solution.evaluate(np.column_stack([np.full(across.shape[1], x), *across]))[0][:, 0]
    return np.mean(speeds * (2 * np.pi * across[0] if solution.space.is_axisymmetric else 1))


if __name__ == "__main__":
    failures = 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check(seed)
        except Exception:
            failures += 1
            print(
                seed, Channel.drawn(seed), *traceback.format_exc().splitlines()[-4:], sep="\n    ", flush=True
            )
    sys.exit(f"{failures} seeds failed" if failures else 0)
