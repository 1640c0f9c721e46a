"""The balance of each scalar, zone by zone: what its sources give is stored, or leaves."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.materials import evaluate, zones_on
from pgradiv.equations.system import Equations
from pgradiv.equations.terms.transport import inward_flux
from pgradiv.problem.conditions import Outflow
from pgradiv.problem.scalars import Flux, Transfer
from pgradiv.results.balances.account import STILL, Account
from pgradiv.results.balances.regions import Region, links_of, regions_of
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum, shared_errors

_MINOR = 0.01  # A zone that passes less than this share of the busiest one's flux is measured against that.
# The share of its fluxes that a scalar may miss: in a periodic cell, whose sink is given by hand, and where
# the moving fluid's capacity varies, as the elements do not hold its heat exactly.
_INEXACT = 0.02


class ScalarBalance:
    def __init__(self, equations: Equations, name: str, boundaries: list[str]) -> None:
        self._equations, self._problem, self._name = equations, equations.problem, name
        self._scalar, self._field = self._problem.scalars[name], equations.layout.scalars[name]
        self._regions = [region for part in equations.parts for region in regions_of(part, name)]
        links = links_of(equations.problem, name, self._regions, boundaries)
        self._outer, self._contacts, self._groups = links

    def accounts(self, flows: list[Sample], results: Mapping[str, Any]) -> Iterator[Account]:
        """`flows` has the fluid's flow, and any solids'."""
        problem, extent = self._problem, self._problem.derived.extents[self._name]
        with shared_errors(self._equations.comm):
            mine = [self._inside(region, flows[region.is_solid]) for region in self._regions]
        inside = global_sum(self._equations.comm, mine)
        books = [self._book(group, inside, flows[0], results) for group in self._groups]
        least = STILL * self._scalar.unit * extent.size * problem.area
        least *= min(problem.speed, extent.diffusivity / problem.length)
        least = max([least, *(_MINOR * gross for _, _, gross in books)])
        is_inexact = self._name in problem.derived.floating_scalars or any(
            callable(region.data["carried"]) for region in self._regions
        )
        for group, (terms, missing, gross) in zip(self._groups, books):
            label = " + ".join(self._regions[index].label for index in group)
            fault = f"the fluxes of {self._name} do not balance its sources and its storage in {label}"
            if len({str(self._regions[index].data["carried"]) for index in group} - {"None"}) > 1:
                fault += ", as happens where fluid crosses between zones of different capacities"
            key = ("scalars", self._name, label)
            yield Account(key, terms, missing, _INEXACT * gross * is_inexact, max(gross, least), fault)

    def _book(
        self, group: list[int], inside: Array, flow: Sample, results: Mapping[str, Any]
    ) -> tuple[dict[str, float], float, float]:
        """Return some regions' terms, what those miss, and their gross size."""
        reported = results["scalars"][self._name]["fluxes"]
        source, storage, *sizes = inside[group].sum(axis=0)
        leaving, excesses, misreported = [], [], 0.0
        for key, touched in self._outer.items():
            if key in reported and touched & set(group):
                # What the flow carries counts from the middle of the given values, and not from their zero.
                # Else 300 K would hide a fault, and would magnify an error of the mass balance.
                at_offset = self._carried_offset(key, touched, results)
                leaving.append(reported[key])
                excesses.append(reported[key] - at_offset)
                misreported += self._misreported(key, reported[key], flow)
        for key, (wet, dry) in self._contacts.items():
            sign = bool(wet & set(group)) - bool(dry & set(group))
            leaving.append(sign * reported.get(key, 0.0))
            excesses.append(leaving[-1])
            if dry & set(group):
                source += (given := self._given_on_contact(key, flow))
                sizes.append(abs(given))
        terms = {"source": float(source), "storage": float(storage), "leaving": float(sum(leaving))}
        # The two sums differ by the mass balance's own error, or by fluid that changes its capacity.
        missing = min(abs(source - storage - sum(part)) for part in (leaving, excesses))
        return terms, float(missing + misreported), float((np.abs(excesses).sum() + sum(sizes)) / 2)

    def _inside(self, region: Region, flow: Sample) -> Array:
        """Integrate the source and the rate of storage over this rank's share, and also their sizes."""
        problem, total = self._problem, np.zeros(4)
        source, capacity = region.data["source"], region.data["capacity"]
        rate = None
        if flow.anchor is not None:
            rate = flow.parameters.mass_shift * (flow.state[:, self._field] - flow.anchor[:, self._field])
        if not callable(source):
            total[[0, 2]] = np.array([source, abs(source)]) * region.weights.sum()
        if rate is not None and not callable(capacity):
            owned = rate[: len(region.weights)]
            total[[1, 3]] = capacity * np.array(
                [region.weights @ owned, np.abs(region.weights) @ np.abs(owned)]
            )
        for cells in region.runs:
            if callable(source):
                values = evaluate(problem, source, self._name, cells, flow, is_rate=True).values
                total[[0, 2]] += cells.integrals(values).sum(), cells.integrals(np.abs(values)).sum()
            if rate is not None and callable(capacity):
                values = evaluate(problem, capacity, self._name, cells, flow).values * cells.values(
                    cells.gather(rate)
                )
                total[[1, 3]] += cells.integrals(values).sum(), cells.integrals(np.abs(values)).sum()
        return total

    def _carried_offset(self, key: str, touched: set[int], results: Mapping[str, Any]) -> float:
        """Return what would leave through a boundary, if the scalar had the middle of its given values."""
        capacities = [self._regions[index].data["carried"] for index in sorted(touched)]
        capacity = next((each for each in capacities if each is not None and not callable(each)), 0.0)
        return capacity * self._problem.derived.extents[self._name].offset * results["fluxes"].get(key, 0.0)

    def _misreported(self, key: str, reported: float, flow: Sample) -> float:
        """Compare an outlet's flux with what its own zone's fluid carries, if zones differ in that."""
        problem, space, name = self._problem, self._equations.space, self._name
        carried = dict(problem.material_data(name, "carried"))
        is_plain_outlet = (
            isinstance(problem.conditions.get(key), Outflow) and key not in self._scalar.boundaries
        )
        if len(carried) == 1 or not is_plain_outlet or any(map(callable, carried.values())):
            return 0.0
        values, sums = flow.state[:, self._field] + problem.derived.extents[name].offset, np.zeros(2)
        for sides in space.sides(space.mesh.groups[key]):
            volumes = sides.normal_component(flow.state) * sides.cells.dx
            amounts = volumes * sides.cells.values(sides.cells.gather(values))
            for capacity, chosen, _ in zones_on(space, sides, carried):
                sums += capacity * amounts[chosen].sum(), (volumes[chosen] < 0).sum()
        leaving, backflow = global_sum(space.comm, sums)
        return 0.0 if backflow else float(abs(reported - leaving))

    def _given_on_contact(self, key: str, flow: Sample) -> float:
        """Integrate the fluxes that are given where the fluid touches a solid, which are sources there."""
        problem, space, total = self._problem, self._equations.space, 0.0
        with shared_errors(space.comm):
            for other, _ in self._scalar.conditions(Flux | Transfer):
                for sides in space.sides(space.mesh.groups[key] & space.mesh.groups[other]):
                    total += sides.cells.integrals(
                        inward_flux(problem, self._name, other, sides, flow).values
                    ).sum()
        return self._scalar.unit * global_sum(space.comm, float(total))
