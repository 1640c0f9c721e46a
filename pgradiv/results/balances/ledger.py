"""All of a run's balances: the worst that each has been, for the summary and the warnings."""

import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations
from pgradiv.results.balances.account import Account, covering_boundaries
from pgradiv.results.balances.mass import MassBalance
from pgradiv.results.balances.momentum import MomentumBalance
from pgradiv.results.balances.transport import ScalarBalance
from pgradiv.results.readings import Readings
from pgradiv.runtime.settings import Settings
from pgradiv.runtime.timing import phase

# The share of its terms that a balance may miss. A steady solve is far tighter than its limit. A time step
# and the paper's protocol stop their iterations much earlier.
_STEADY_LIMIT, _ROUGH_LIMIT = 1e-4, 0.02
_OVER_RTOL = 100
_STRIDE = 23  # A run in time is checked at every so many steps. A prime seldom divides a cycle's steps.


class Ledger:
    """`findings` keep the worst so far, as plain data that a checkpoint can hold."""

    def __init__(self, equations: Equations, settings: Settings, findings: dict[str, Any]) -> None:
        self._equations, self._worst = equations, findings
        is_rough = equations.problem.time is not None or settings.paper
        self._limit = max(_ROUGH_LIMIT if is_rough else _STEADY_LIMIT, _OVER_RTOL * (settings.rtol or 0))
        self._latest: list[Account] = []

    @staticmethod
    def is_due(step_count: int) -> bool:
        return step_count % _STRIDE == 3

    @phase("balances")
    def enter(self, readings: Readings) -> None:
        """Check the results that are reported of a solved flow."""
        flow = readings.flow
        self._latest = list(self._accounts(flow, readings.on_all_boundaries()))
        for account in self._latest:
            worst = self._worst.setdefault(json.dumps(account.key), {"gross": 0.0, "span": 0.0})
            # A flow may pass through rest, so the terms count as no smaller than they are on average.
            span = 1 / (flow.parameters.mass_shift or 1)
            worst |= {"gross": worst["gross"] + span * account.gross, "span": worst["span"] + span}
            gross = max(account.gross, worst["gross"] / worst["span"])
            share, limit = float(account.imbalance / gross), float(self._limit + account.slack / gross)
            if "share" not in worst or share / limit > worst["share"] / worst["limit"]:
                worst |= {
                    "share": share,
                    "limit": limit,
                    "fault": account.fault,
                    "time": flow.parameters.time,
                }

    def results(self) -> dict[str, Any]:
        """Return the summary's `balances`."""
        results: dict[str, Any] = {}
        terms = {json.dumps(account.key): account.terms for account in self._latest}
        for key, worst in self._worst.items():
            place = results
            for part in json.loads(key):
                place = place.setdefault(part, {})
            place |= {"imbalance": worst["share"], "limit": worst["limit"], **terms.get(key, {})}
        return results

    def warnings(self) -> Iterator[str]:
        for worst in (worst for worst in self._worst.values() if worst["share"] > worst["limit"]):
            when = "" if self._equations.problem.time is None else f" at t = {worst['time']:.4g}"
            yield (
                f"{worst['fault']}. That is off by {100 * worst['share']:.2g}%{when}, which the solver's "
                "tolerance does not explain. Do not trust those results."
            )

    def _accounts(self, flow: Flow, results: Mapping[str, Any]) -> Iterator[Account]:
        equations = self._equations
        samples = [part.sample(own) for part, own in zip(equations.parts, flow.parts)]
        yield from self._mass.accounts(samples[0], results, self._boundaries or list(results["fluxes"]))
        if self._boundaries is not None:
            moving = samples[0] if flow.frozen is None else equations.sample(flow.of_momentum)
            yield from self._momentum.accounts(moving, results, self._boundaries)
            for balance in self._scalars:
                yield from balance.accounts(samples, results)

    @cached_property
    def _boundaries(self) -> list[str] | None:
        return covering_boundaries(self._equations.problem)

    @cached_property
    def _mass(self) -> MassBalance:
        return MassBalance(self._equations)

    @cached_property
    def _momentum(self) -> MomentumBalance:
        return MomentumBalance(self._equations)

    @cached_property
    def _scalars(self) -> list[ScalarBalance]:
        return [
            ScalarBalance(self._equations, name, self._boundaries or [])
            for name in self._equations.problem.scalars
        ]
