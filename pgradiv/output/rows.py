"""The results as rows of a label and a text, for people to read."""

import math
from collections.abc import Mapping
from itertools import groupby
from typing import Any

from pgradiv.output.digits import with_bar
from pgradiv.output.summary import inlet_numbers
from pgradiv.problem.problem import Problem
from pgradiv.results.kinds import Result, largest_by_measure, natural_size, results_in
from pgradiv.results.nesting import leaves
from pgradiv.runtime.errors import format_point
from pgradiv.runtime.petsc import ROUNDING

Rows = list[tuple[str, str]]
_NOTABLE = 0.02  # of the largest number of its kind
_NO_SLOPE = (
    3e-5  # A smaller relative change of a result, over the parameter's, is the differences' own error.
)


def rows_of(summary: Mapping[str, Any], problem: Problem) -> dict[str, Rows]:
    """Return the rows by their heading. What the user asked for comes first."""
    asked, means, errors = problem.quantities, summary.get("averages", {}), summary.get("errors")
    moments = [name for name, key in asked.named.items() if not asked.steps[key].is_averaged]

    def rows(nested: Mapping[str, Any], bars: Any, are_quantities: bool, ending: str = "") -> Rows:
        chosen = {key: value for key, value in nested.items() if (key == "quantities") == are_quantities}
        return [(row + ending, text) for row, text in _result_rows(chosen, bars, problem)]

    mean_errors = errors.get("averages") if errors else summary.get("scatter")
    averaged = {name: x for name, x in means.get("quantities", {}).items() if name in moments}
    present = summary.get("quantities", {})
    if "scatter" in summary:  # The moment at which such a run ends means nothing.
        averaged, present = means.get("quantities", {}), {}
    instant = {} if "scatter" in summary else summary
    return {
        "Quantities": rows({"quantities": present}, errors, True)
        + rows({"quantities": averaged}, mean_errors, True, ", averaged"),
        "Results": rows(instant, errors, False)
        + rows(means, mean_errors, False, ", averaged")
        + _study_rows(summary, problem),
        "Derivatives": _derivative_rows(summary, problem),
        "Design": [(label, text) for label, text in summary.get("design", {}).get("told", ())],
        "Balances": _balance_rows(summary.get("balances", {})),
    }


def inlet_notes(problem: Problem) -> list[str]:
    speed, length = problem.units.of("speed"), problem.units.of("length")
    return [
        f"The inlet '{name}' has Re = {inlet['Re']:.4g}{' at its peak' * (problem.time is not None)}: a mean "
        "speed of "
        f"{speed.text(inlet['speed'], 4)}, and a hydraulic diameter of "
        f"{length.text(inlet['hydraulic_diameter'], 4)}."
        for name, inlet in inlet_numbers(problem).items()
    ]


def _result_rows(nested: Mapping[str, Any], errors: Any, problem: Problem) -> Rows:
    """Results with bars get a row each. Otherwise a vector's components share one, as do related numbers."""
    results, rows = results_in(nested), dict[str, list[str]]()
    largest, places = largest_by_measure(results), {result.place for result in results}
    is_zero = {
        r.place: abs(r.value) <= ROUNDING * max(largest.get(r.measure, 0), natural_size(r, problem))
        for r in results
    }
    # The heat that passes says more than a flux that counts from the 0 of the temperature's scale.
    shown = [r for r in results if not (r.kind.gate and is_zero.get(r.gate, True))]
    shown = [
        r for r in shown if r.place[2:3] != ("fluxes",) or (*r.place[:2], "heat", r.place[3]) not in places
    ]
    bars = leaves(errors or {})
    for _, group in groupby(shown, lambda r: r.place[: -1 if r.is_component and not errors else None]):
        parts = list(group)
        first, unit = parts[0], problem.units.of(*parts[0].measure)
        if errors and not math.isnan(first.value):
            bar = bars.get(first.place)
            rows[first.label] = [
                with_bar(unit(first.value * (not is_zero[first.place])), bar and bar * unit.scale, unit.label)
            ]
        elif not errors:
            digits = 8 if first.kind.dimension in ("energy", "pressure") and not problem.units else 6
            texts = [
                "none" if math.isnan(r.value) else f"{unit(0.0 if is_zero[r.place] else r.value):.{digits}g}"
                for r in parts
            ]
            text = f"({', '.join(texts)})" if first.is_component else texts[0]
            words = first.kind.word.format_map(first.names), text, unit.label * (text != "none")
            rows.setdefault(_row_of(first, nested), []).append(" ".join(filter(None, words)))
    return [(row, ", ".join(texts)) for row, texts in rows.items()]


def _row_of(result: Result, nested: Mapping[str, Any]) -> str:
    beside = {
        key: format_point(x) if key == "point" else x for key, x in result.neighbours_in(nested).items()
    }
    return (result.kind.row or result.kind.label.removesuffix(", {axis}")).format_map(
        {**beside, **result.names}
    )


def _derivative_rows(summary: Mapping[str, Any], problem: Problem) -> Rows:
    """Show those of the quantities, or else of the larger results.

    Each is per unit of its parameter, in SI.
    """
    rows: Rows = []
    for key, ending in (("", ""), ("averages", ", averaged")):
        own = summary.get(key, {}) if key else summary
        results = [result for result in results_in(own) if not math.isnan(result.value)]
        largest = largest_by_measure(results)
        shown = [r for r in results if r.place[0] == "quantities"] or [
            r for r in results if r.kind.is_judged and abs(r.value) > _NOTABLE * largest[r.measure]
        ]
        for name, nested in summary.get("derivatives", {}).items():
            slopes, value = leaves(nested.get(key, {}) if key else nested), summary["derivatives_at"][name]
            for result in (result for result in shown if slopes.get(result.place) is not None):
                slope, unit = slopes[result.place], problem.units.of(*result.measure)
                is_zero = abs(slope) * (abs(value) or 1) < _NO_SLOPE * abs(result.value)
                text = "0" if is_zero else f"{slope:.5g}" + " in SI" * bool(problem.units)
                if value and not is_zero:
                    text += (
                        f": {0.01 * value * slope * unit.scale:+.4g} {unit.label}".rstrip()
                        + f" for 1% more {name}"
                    )
                rows.append((f"{result.label}{ending}, by {name}", text))
    return rows


def _balance_rows(balances: Mapping[str, Any]) -> Rows:
    shares = {key: balances[key]["imbalance"] for key in ("mass", "momentum") if key in balances}
    for name, accounts in balances.get("scalars", {}).items():
        shares[name] = max(account["imbalance"] for account in accounts.values())
    parts = (f"{name} {share:.0e}" if share else f"{name} 0" for name, share in shares.items())
    return [("balances are off by", ", ".join(parts))] * bool(shares)


def _study_rows(summary: Mapping[str, Any], problem: Problem) -> Rows:
    rows: Rows = []
    hertz, rate = " Hz" * bool(problem.units), " 1/s" * bool(problem.units)
    bars = leaves(summary.get("errors", {}))

    def shown(value: float, *place: str | int) -> str:
        return with_bar(value, bars[place]) if place in bars else f"{value:.6g}"

    if "time" in summary and "cycles" not in summary["time"]:
        frequency = summary["time"]["frequency"]
        text = (
            "no settled oscillation" if frequency is None else shown(frequency, "time", "frequency") + hertz
        )
        rows.append(("frequency", text))
    for index, value in enumerate(summary.get("eigenvalues", ())):
        growth, omega = (shown(part, "eigenvalues", index, k) + rate for k, part in enumerate(value))
        rows.append((f"mode {index + 1}", f"growth rate {growth}, angular frequency {omega}"))
    if "stability" in summary:
        search, found = summary["stability"], len(summary["eigenvalues"])
        verdict = "stable" if summary["stable"] else "unstable, so no experiment would show it"
        verdict = "neutral" if "critical" in summary else verdict
        rows.append(("the steady flow is", verdict))
        shortfall = f"; only {found} of {search['wanted']} modes converged" * (found < search["wanted"])
        rows.append(("searched", f"angular frequencies from 0 to {search['frequency_range']:.3g}{shortfall}"))
    elif summary.get("steadiness", {}).get("stable"):
        rows.append(("the steady flow is", "stable, by a quick test"))
    if "critical" in summary:
        onset = summary["critical"]
        kind = f"oscillatory, at angular frequency {onset['omega']:.6g}" if onset["omega"] else "steady"
        rows.append(("onset", f"Re = {onset['Re']:.5g}, {kind}"))
    return rows
