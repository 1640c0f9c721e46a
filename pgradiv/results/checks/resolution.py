"""The checks that the mesh resolves the wall shear stress, and the scalars' mixing."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pgradiv.equations.flow import Flow
from pgradiv.equations.terms.streamline import Streamline
from pgradiv.meshing import SCRIPTS
from pgradiv.problem.conditions import Wall
from pgradiv.problem.formulas import ON_WALLS
from pgradiv.problem.regions import Region
from pgradiv.results.checks.base import Check
from pgradiv.results.checks.symptoms import worst_place
from pgradiv.results.reductions import Reductions
from pgradiv.runtime.errors import format_point
from pgradiv.runtime.parallel import global_sum
from pgradiv.setup.domains import domain_of
from pgradiv.studies.bdf import Past

_SHEAR_GAP = {1: 0.06, 2: 0.1}  # by degree: the mean gap between the two stresses, over the mean stress
_FALSE_MIXING = 0.5  # what the upwinding mixes, over what the diffusivity does
_NO_MIXING = 1e-3  # of the scalar's variance that the flow carries


class WallShear(Check):
    """The reported stress comes from the momentum's balance.

    If it is resolved, the velocity's slope agrees.
    """

    is_costly = True

    def look(self, flow: Flow, past: Past | None) -> None:
        for name, region in self._regions.items():
            reductions, sums = (
                Reductions(self._readings_of(flow), self._equations.problem.quantities),
                np.zeros(2),
            )
            reductions.fetch(["shear"])
            places = [(np.zeros(1), np.zeros((1, self._equations.dim)))]
            for run in domain_of(self._equations.space, region).runs():
                stress, rate, work = (
                    reductions.field_on(f, run) for f in ("shear", "shear_rate", "dissipation")
                )
                gaps = np.abs(stress - work / rate.clip(1e-300)) * run.cells.dx
                sums += gaps.sum(), np.vdot(stress, run.cells.dx)
                places.append((gaps.sum(axis=1), run.cells.positions().mean(axis=2).T))
            gap, whole = global_sum(self._equations.comm, sums).tolist()
            before = self._findings.get(f"shear {name}", [0, 0, 0, []])
            place = worst_place(self._equations.comm, places)[1]
            worst = [gap, place] if gap >= before[2] else before[2:]
            self._findings[f"shear {name}"] = [before[0] + gap, before[1] + whole, *worst]

    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        problem = self._problem
        least = 1e-6 * problem.density * problem.viscosity * problem.speed * problem.area / problem.length
        for name in self._regions:
            gap, whole, _, place = self._findings.get(f"shear {name}", [0, 0, 0, []])
            if gap > _SHEAR_GAP[problem.degree] * max(whole, least):
                remedy = "degree 2" if problem.degree == 1 else "a smaller mesh_size"
                yield (
                    f"the cells at the wall do not resolve the shear stress on {name}: it differs from the "
                    f"velocity's slope by {gap / max(whole, least):.0%}, most near {format_point(place)}. "
                    f"Use {remedy}, or --estimate to see how far off it is."
                    + " In and beside a porous zone, hardly any mesh resolves it."
                    * problem.is_porous
                )

    @cached_property
    def _regions(self) -> dict[str, Region]:
        """Collect those whose stress a quantity reads, or else the walls of a shape that we have meshed."""
        problem, asked = self._problem, self._problem.quantities
        regions = {
            f"'{step.place}'": asked.places[key]
            for key, step in asked.steps.items()
            if step.place and step.expression and not set(ON_WALLS).isdisjoint(step.expression.fields)
        }
        source, walls = problem.origin.geometry, tuple(name for name, _ in problem.boundaries(Wall))
        is_ours = source is not None and source.path.suffix.lower() not in SCRIPTS
        is_ours |= bool(problem.mesh.traits.remarks.openings)  # A saved mesh keeps those.
        return regions or ({"the walls": Region(boundary=walls)} if is_ours and walls else {})


class FalseMixing(Check):
    """Both diffusion and upwinding destroy a scalar's variance. On a good mesh the first does nearly all."""

    is_costly = True

    def look(self, flow: Flow, past: Past | None) -> None:
        equations = self._equations
        for name in self._problem.scalars:
            sums, places = np.zeros(2), [(np.zeros(1), np.zeros((1, equations.dim)))]
            for cells, false, true in equations.term(Streamline).mixing(name, equations.sample(flow)):
                sums += false.sum(), true.sum()
                places.append((false, cells.geometry.mean(axis=1)))
            before = self._findings.get(f"mixing {name}", [0, 0])[:2]
            totals = (global_sum(equations.comm, sums) + before).tolist()
            self._findings[f"mixing {name}"] = [*totals, worst_place(equations.comm, places)[1]]

    def warnings(self, flow: Flow, past: Past | None) -> Iterator[str]:
        problem = self._problem
        for name in problem.scalars:
            false, true, place = self._findings.get(f"mixing {name}", [0, 0, []])
            carried = problem.speed * problem.area * problem.derived.extents[name].size ** 2
            if false > max(_FALSE_MIXING * true, _NO_MIXING * carried):
                yield (
                    f"the mesh mixes {name} {false / max(true, 1e-300):.2g} times as much as its diffusivity "
                    "does, "
                    f"most near {format_point(place)}, so it seems better mixed than it is. Refine the mesh "
                    "there."
                )
