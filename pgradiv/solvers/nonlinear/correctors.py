"""The M⁻¹ of a time step's iteration, which is kept from step to step for as long as it serves."""

from collections.abc import Callable
from dataclasses import replace

from pgradiv.equations.flow import Flow
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import SolverError
from pgradiv.solvers.light import LightPreconditioner
from pgradiv.solvers.nonlinear.anderson import Mixed
from pgradiv.solvers.solver import LinearSolver

# M is renewed when σ has changed by this factor: for exact factors, and for a multigrid cycle.
_SIGMA_RANGE, _CYCLE_SIGMA_RANGE = 1.4, 2.1
_SCALE_RANGE = 3  # the same for the scale of the pressure in a Krylov solve
_MAX_RENEWALS = 3  # within one step
_LINEAR_RTOL = 0.03
# What a renewal costs, in iterations. Counts decide and not timings, so that a run repeats exactly.
_RENEWAL_COSTS = {"multigrid": 10, "factors": 25, "krylov": 4}


class Corrector:
    renewal_cost: float
    is_one_cycle = False  # of multigrid, and not a whole solve

    def __init__(self) -> None:
        self.linear_iterations = 0  # so far
        self._about: Flow | None = None
        self._counts: list[int] = []  # of each step's iterations since the last renewal

    def __call__(self, residual: Array) -> Array | None:
        raise NotImplementedError

    def solve(self, flow: Flow, iterate: Callable[[Flow], tuple[Flow, Mixed]]) -> Flow | None:
        """Iterate from the predictor in `flow`, and renews M when that is due or the iteration fails."""
        is_fresh = self._is_due(flow)
        for _ in range(_MAX_RENEWALS + 1):
            if not is_fresh or self._renewed(flow):
                reached, mixed = iterate(flow)
                if mixed.converged:
                    self._counts.append(mixed.iterations)
                    return reached
                if mixed.is_better or not is_fresh:
                    flow, is_fresh = reached if mixed.is_better else flow, True
                    continue
            if not self._make_safer():
                break
        self.forget()
        return None

    def forget(self) -> None:
        self._about = None

    def _is_due(self, flow: Flow) -> bool:
        """Renewing pays once a step costs more than the mean since the last renewal, counting that too."""
        if self._about is None:
            return True
        ratio, counts = flow.parameters.mass_shift / self._about.parameters.mass_shift, self._counts
        mean = (self.renewal_cost + sum(counts)) / len(counts)
        limit = _CYCLE_SIGMA_RANGE if self.is_one_cycle else _SIGMA_RANGE
        return not 1 / limit < ratio < limit or min(counts[-2:]) > mean

    def _renewed(self, flow: Flow) -> bool:
        self._about, self._counts = replace(flow), []  # a copy, without the matrices that it caches
        return self._renew(self._about)

    def _renew(self, flow: Flow) -> bool:
        raise NotImplementedError

    def _make_safer(self) -> bool:
        """Change M after a new one has failed. Returns whether the next one will differ."""
        return False


class LightCorrector(Corrector):
    """One cycle of each light preconditioner, on its own fields."""

    def __init__(self, parts: list[LightPreconditioner]) -> None:
        super().__init__()
        self._parts = parts
        self.is_one_cycle = not parts[0].is_exact
        self.renewal_cost = _RENEWAL_COSTS["multigrid" if self.is_one_cycle else "factors"]

    def __call__(self, residual: Array) -> Array:
        self.linear_iterations += 1
        if len(self._parts) == 1:
            return self._low_rank.solve(self._parts[0], residual)
        for column, part in enumerate(self._parts):
            residual[:, [column]] = part(residual[:, [column]])
        return residual

    def destroy(self) -> None:
        for part in self._parts:
            part.destroy()

    def _renew(self, flow: Flow) -> bool:
        try:
            for part in self._parts:
                part.renew(flow)
            self._low_rank = self._parts[0].low_rank(flow)
        except SolverError:  # the factors broke down
            return False
        return True

    def _make_safer(self) -> bool:
        return self._parts[0].make_safer()


class KrylovCorrector(Corrector):
    """A rough solve by the steady flow's solvers, which is slower but more robust."""

    def __init__(self, linear: LinearSolver) -> None:
        super().__init__()
        self._linear, self._scaled_for = linear, 0.0
        self.renewal_cost = _RENEWAL_COSTS["factors" if linear.plan.is_replicated else "krylov"]

    def __call__(self, residual: Array) -> Array | None:
        assert self._about is not None
        result = self._linear.solve(self._about, residual, _LINEAR_RTOL)
        self.linear_iterations += result.iterations
        return result.solution if result.reduction < 0.5 else None

    def _renew(self, flow: Flow) -> bool:
        sigma = flow.parameters.mass_shift
        if not sigma / _SCALE_RANGE < self._scaled_for < sigma * _SCALE_RANGE:
            self._linear.destroy()  # the scale of its pressure is that of another length of step
            self._scaled_for = sigma
        self._linear.renew()
        return True
