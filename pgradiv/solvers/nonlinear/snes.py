"""PETSc's `-snes_*` options, which our own nonlinear loop obeys as SNES would."""

from collections.abc import Sequence

from pgradiv.runtime import petsc_options
from pgradiv.runtime.errors import InputError
from pgradiv.runtime.petsc import PETSc
from pgradiv.solvers.solver import LinearSolver


class SnesOptions:
    def __init__(self, prefix: str, linear: LinearSolver) -> None:
        self._prefix, self._linear = prefix, linear
        self.step_limit = int(self._number("max_it") or 0)
        self.damping = self._number("linesearch_damping") or 1.0
        self._rtol, self._atol = self._number("rtol"), self._number("atol")

    def searches(self, by_default: bool) -> bool:
        kind = self._given("linesearch_type")
        return by_default if kind is None else kind not in ("basic", "none")

    def is_done(self, residuals: Sequence[float]) -> bool | None:
        """Return None unless the options replace our stopping rule."""
        if self._rtol is None and self._atol is None:
            return None
        return residuals[-1] <= max((self._rtol or 0) * residuals[0], self._atol or 0)

    def monitor(self, residuals: Sequence[float]) -> None:
        if any(self._given(name) is not None for name in ("monitor", "monitor_short")):
            self._print(f"{len(residuals) - 1:3} SNES Function norm {residuals[-1]:14.12e}")

    def report_end(self, converged: bool, steps: int) -> None:
        if self._given("converged_reason") is not None:
            verdict = "converged due to CONVERGED_FNORM_RELATIVE" if converged else "did not converge"
            self._print(f"Nonlinear {f'{self._prefix} '.lstrip()}solve {verdict} iterations {steps}")
        if self._given("view") is not None:
            self._linear.view()

    def _print(self, line: str) -> None:
        PETSc.Sys.Print(line, comm=self._linear.equations.comm)

    def _given(self, name: str) -> str | None:
        return petsc_options.given(f"{self._prefix}snes_{name}")

    def _number(self, name: str) -> float | None:
        text = self._given(name)
        try:
            return None if text is None else float(text)
        except ValueError:
            raise InputError(f"-{self._prefix}snes_{name} needs a number, not '{text}'.") from None
