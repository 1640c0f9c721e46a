"""The flows behind the paper's figures and its table of reattachment points."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from paper.flows import Flow, Runner

GAMMAS = (0.0, 0.1)
# r1, r2 and r3 of the paper's Table 4, by Re, degree and γ.
_PUBLISHED = {
    (150, 1, 0.1): (4.22,),
    (150, 1, 0.0): (4.00,),
    (150, 2, 0.1): (4.25,),
    (150, 2, 0.0): (4.25,),
    (800, 1, 0.1): (11.50, 9.41, 20.22),
    (800, 1, 0.0): (12.09, 9.88, 20.22),
    (800, 2, 0.1): (11.00, 8.72, 20.20),
    (800, 2, 0.0): (11.02, 8.73, 20.20),
}


class Flows:
    """The quick mode has cells four times as large."""

    def __init__(self, runner: Runner, quick: bool) -> None:
        self._runner, self._coarsening = runner, 4 if quick else 1
        self._limit = " --max-iterations 30" * quick
        self.cavities = {
            (degree, reynolds): self._flow(
                "cavity", reynolds, 128 if (degree, reynolds) == (1, 5000) else 64, degree
            )
            for degree in (1, 2)
            for reynolds in (1000, 5000)
        }
        self.steps = {reynolds: self._flow("step", reynolds, 32, 2) for reynolds in (150, 800)}

    def solve_for_figures(self) -> None:
        for flow in (*self.cavities.values(), *self.steps.values()):
            for gamma in GAMMAS:
                self._solve(replace(flow, gamma=gamma), "converged")

    def folder_of(self, flow: Flow, gamma: float) -> Path:
        return self._runner.path(replace(flow, gamma=gamma), "converged")

    def reattachment(self) -> list[dict[str, Any]]:
        rows = []
        for (reynolds, degree, gamma), published in _PUBLISHED.items():
            flow = replace(self._flow("step", reynolds, 32, degree), gamma=gamma)
            row = {**vars(flow), **{f"paper_r{i}": value for i, value in enumerate(published, start=1)}}
            for label in ("stopped", "converged"):
                summary = self._solve(flow, label)
                points = summary["reattachment"] if summary["converged"] else {}
                row |= {f"{label}_{name}": round(x, 3) for name, x in points.items() if x is not None}
            rows.append(row)
        return rows

    def _flow(self, problem: str, reynolds: int, cells: int, degree: int) -> Flow:
        return Flow(problem, reynolds, str(Fraction(self._coarsening, cells)), degree, 0.1)

    def _solve(self, flow: Flow, label: str) -> dict[str, Any]:
        """A direct solver gives the same Picard iterates as P̂, and sooner when γ = 0."""
        print(f"{flow}, {label} ...", flush=True)
        summary = self._runner.run(
            flow, label, "--solver direct" + (" --paper" if label == "stopped" else self._limit)
        )
        assert summary is not None
        return summary
