"""Telling the user whether a steady flow is the real one."""

from typing import Any

from pgradiv.jobs.watch import Watch
from pgradiv.results.solution import Solution
from pgradiv.studies.steadiness import doubt_about, tested_steadiness, verdict_on

_GROWTH_TIMES = 8  # A small disturbance has grown to its full size after so many.


def add_steadiness(solution: Solution, watch: Watch) -> None:
    """Add the summary's `steadiness`, and any warning."""
    found = _found(solution, watch)
    solution.more_results["steadiness"] = {"tested": "stable" in found, **found}
    if found.get("stable", True) is not True and "critical" not in solution.more_results:
        solution.more_results["warnings"] = [_warning(solution, found), *solution.results["warnings"]]


def _found(solution: Solution, watch: Watch) -> dict[str, Any]:
    equations, outcome = solution.equations, solution.outcome
    if solution.spectrum is not None:
        return {"why": "its modes were asked for", **verdict_on(complex(solution.spectrum.eigenvalues[0]))}
    if solution.settings.paper or watch.job.stability == 0:
        return {"why": "the options leave the test out"}
    if (doubt := doubt_about(equations, outcome.flow, outcome.steps)) is None:
        return {"why": "neither its Reynolds number nor its iteration gives cause"}
    watch.note(f"Testing whether the flow would stay steady, as {doubt}.")
    return {"why": doubt, **tested_steadiness(equations, outcome.flow, solution.settings, watch)}


def _warning(solution: Solution, found: dict[str, Any]) -> str:
    if found["stable"] is None:
        return (
            "this steady flow may be unstable, or may amplify any noise greatly: a quick test could not "
            "tell. Add --stability to find out."
        )
    units, growth, frequency = solution.problem.units, found["growth_rate"], found["frequency"]
    rate, hertz = (" 1/s", " Hz") if units else ("", "")
    motion = f"oscillates with a frequency of {frequency:.3g}{hertz}" if frequency else "does not oscillate"
    return (
        f"this steady flow is unstable, so no experiment would show it. A disturbance has a growth rate of "
        f"{growth:.3g}{rate}, and {motion}. The real flow's means may be far from these numbers. To get "
        "them, "
        f"run it in time: --set time.initial=steady --set time.average_from={_GROWTH_TIMES / growth:.2g}"
    )
