"""Sums of terms, from the kernels in momentum.c and transport.c, which pass over the cells once.

The terms themselves remain the definition. The tests hold the kernels to them, and they serve where there is
no compiler.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pgradiv.equations.flow import Sample
from pgradiv.equations.terms.base import Term
from pgradiv.equations.terms.buoyancy import buoyant_works
from pgradiv.equations.terms.convection import Convection
from pgradiv.equations.terms.inertia import Inertia
from pgradiv.equations.terms.stokes import (
    GradDiv,
    Incompressibility,
    StabilizedTerm,
    Viscosity,
    stabilization_weight,
)
from pgradiv.equations.terms.streamline import Conservation, Streamline
from pgradiv.equations.terms.thinning import VaryingViscosity
from pgradiv.equations.terms.transport import Diffusion, ScalarTerm, diffusivity
from pgradiv.fem.batches import LANES, Batches
from pgradiv.fem.matrices import fluctuating_basis
from pgradiv.fem.space import Space
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.compiled import Struct
from pgradiv.runtime.layout import Layout
from pgradiv.runtime.parallel import shared_errors


class CompiledTerm(Term):
    source: str
    replaces: tuple[type[Term], ...]

    def __init__(self, problem: Problem, space: Space, layout: Layout) -> None:
        super().__init__(problem, space, layout)
        path = f"equations/terms/{self.source}"
        found = [part.kernels(path, FIELDS=layout.size, **self._constants(part)) for part in space.batches]
        self._parts = [(part, code) for part, code in zip(space.batches, found) if code is not None]
        self.is_available = None not in found

    def add_jacobian(self, flow: Sample, fields: range, scales: Array, blocks: Array) -> None:
        """Adds these fields' linearisation, times `scales`, to (entry, column's field, row's field)."""
        raise NotImplementedError

    def _constants(self, batches: Batches) -> dict[str, int]:
        raise NotImplementedError


class CompiledMomentum(CompiledTerm):
    source = "momentum.c"

    def __init__(self, problem: Problem, space: Space, layout: Layout) -> None:
        # Round an axis the strain rate has more parts, which the kernel leaves to the term itself. So it does
        # a viscosity that depends on scalars.
        is_left = space.is_axisymmetric or (problem.thinning is not None and problem.thinning.typical_fields)
        self._law = None if is_left else problem.thinning
        self.replaces = (Convection, Inertia, Viscosity, GradDiv, Incompressibility)
        self.replaces += (VaryingViscosity,) * (self._law is not None)
        super().__init__(problem, space, layout)

    def add_residual(self, flow: Sample, residual: Array) -> None:
        sigma, nu, gamma = self._numbers(flow)
        state, anchor = flow.state.T, (flow.state if flow.anchor is None else flow.anchor).T
        pressure = self.layout.pressure
        for (batches, code), viscosities in zip(self._parts, self._by_law(flow, self._law)):
            given = (state, state[pressure], anchor, sigma, nu, viscosities, gamma)
            code.call(
                "add_residual", batches.struct(flow.only_boundary), *given, residual.T, residual.T[pressure]
            )

    def add_jacobian(self, flow: Sample, fields: range, scales: Array, blocks: Array) -> None:
        sigma, nu, gamma = self._numbers(flow)
        laws = self._by_law(flow, self._law), self._by_law(flow, self._law and self._law.slope)
        for (batches, code), viscosities, slopes in zip(self._parts, *laws):
            given = (flow.state.T, sigma, nu, viscosities, slopes, gamma, flow.newton, scales)
            code.call("add_jacobian", batches.struct(flow.only_boundary), *given, batches.entries, blocks)

    def _constants(self, batches: Batches) -> dict[str, int]:
        return {"COMPONENTS": self.layout.components, "THINNING": self._law is not None}

    def _numbers(self, flow: Sample) -> tuple[float, float, float]:
        """σ, the constant ν and γ."""
        parameters, is_newtonian = flow.parameters, self.problem.thinning is None
        return float(parameters.mass_shift), float(parameters.nu * is_newtonian), float(parameters.gamma)

    def _by_law(self, flow: Sample, function: Callable[[Array], Array] | None) -> list[Array | None]:
        """ν times a function of the shear rate. It may be the user's own, so it runs between two kernels."""
        if function is None:
            return [None] * len(self._parts)
        rates = [batches.empty_by_slope(flow.only_boundary) for batches, _ in self._parts]
        for (batches, code), part in zip(self._parts, rates):
            code.call("shear_rates", batches.struct(flow.only_boundary), flow.state.T, part)
        with shared_errors(self.space.comm):
            return [flow.parameters.nu * function(part) for part in rates]


class CompiledTransport(CompiledTerm, ScalarTerm, StabilizedTerm):
    """In time its Jacobian holds the flow fixed, as a scalar depends little on a step's error in it."""

    source = "transport.c"
    replaces = (Diffusion, Streamline, Conservation)

    def add_residual(self, flow: Sample, residual: Array) -> None:
        anchor = flow.state if flow.anchor is None else flow.anchor
        for name, field in self.layout.scalars.items():
            for (code, common), packed in zip(self._common(flow), self._sources(name, flow)):
                given = (field, *self._numbers(name, flow), anchor.T[field], packed)
                code.call("add_residual", *common, *given, residual.T[field])

    def add_jacobian(self, flow: Sample, fields: range, scales: Array, blocks: Array) -> None:
        for name, field in self.layout.scalars.items():
            place = field - fields.start
            for (batches, _), (code, common) in (
                zip(self._parts, self._common(flow)) if field in fields else ()
            ):
                first = blocks.reshape(-1)[place * len(fields) + place :]
                given = (*self._numbers(name, flow), float(scales[place, place]), batches.entries)
                code.call("add_jacobian", *common, *given, first, len(fields) ** 2)
            if flow.newton and flow.anchor is None and len(fields) > 1:
                self._add_by_flow(name, flow, np.ravel(scales)[field:], blocks.reshape(-1)[field:])

    def _add_by_flow(self, name: str, flow: Sample, scales: Array, blocks: Array) -> None:
        field, numbers = self.layout.scalars[name], self._numbers(name, flow)[1:]
        for (batches, _), (code, common), sources in zip(
            self._parts, self._common(flow), self._sources(name, flow)
        ):
            code.call("add_flow_jacobian", *common, field, *numbers, sources, scales, batches.entries, blocks)

    def _sources(self, name: str, flow: Sample) -> list[Array | None]:
        has_source = any(callable(s) or s != 0 for _, s in self.problem.material_data(name, "source"))
        return self._packed(name, self.sources(name, flow) if has_source else [], lambda s: s.values)

    def _constants(self, batches: Batches) -> dict[str, int]:
        is_simplex = batches.runs[0].shape.is_simplex
        return {"DEGREE": self.space.degree, "SIMPLEX": is_simplex, "BUOYANT": len(self._buoyant_fields)}

    def _numbers(self, name: str, flow: Sample) -> tuple[float, float, float]:
        """σ, κ and the weight of the pressure's stabilization."""
        problem, parameters = self.problem, flow.parameters
        kappa, weight = diffusivity(problem, name, parameters), stabilization_weight(problem, parameters)
        return float(parameters.mass_shift), float(kappa), float(weight)

    def _common(self, flow: Sample) -> Iterator[tuple[Any, tuple]]:
        """For each shape of cell: its kernels, and the arguments that they all start with."""
        local_offsets = self._packed(None, flow.hydrostatics().local_offsets)
        for (batches, code), tables, packed in zip(self._parts, self._tables, local_offsets):
            yield code, (batches.struct(flow.only_boundary), tables, flow.state.T, packed)

    def _packed(
        self, key: str | None, by_run: list, values: Callable[[Any], Array] = np.asarray
    ) -> list[Array | None]:
        """For each shape of cell. It is packed again only when `by_run` is a new list."""
        if key not in self._last_packed or self._last_packed[key][0] is not by_run:
            packed = [
                part.packed(map(values, by_run[part.among_runs])) if by_run else None
                for part, _ in self._parts
            ]
            self._last_packed[key] = by_run, packed
        return self._last_packed[key][1]

    @cached_property
    def _last_packed(self) -> dict[str | None, tuple[list[Array], list[Array | None]]]:
        return {}

    @cached_property
    def _buoyant_fields(self) -> Array:
        scalars = self.problem.scalars
        return np.array(
            [f for name, f in self.layout.scalars.items() if scalars[name].is_buoyant], dtype=np.int64
        )

    @cached_property
    def _tables(self) -> list[Struct]:
        return [self._tables_of(batches) for batches, _ in self._parts]

    def _tables_of(self, batches: Batches) -> Struct:
        runs, laplacians, works = batches.runs, None, None

        def for_each_cell(cell_count: int, table: Array) -> Array:
            return np.broadcast_to(table, (cell_count, *table.shape[1:]))

        fineness = batches.packed(np.broadcast_to(c.fineness, (len(c.nodes), batches.maps)) for c in runs)
        if batches.is_uniform:
            fluctuations = np.repeat(fluctuating_basis(runs[0])[0][..., None], LANES, axis=-1)
        else:
            fluctuations = batches.packed(for_each_cell(len(c.nodes), fluctuating_basis(c)) for c in runs)
        if self.space.degree == 2:
            laplacians = batches.packed(cells.laplacians for cells in runs)
        if len(self._buoyant_fields):
            works = batches.packed(
                np.stack([work for _, work in buoyant_works(self.problem, cells)], axis=1) for cells in runs
            )
        return Struct(
            batches.packed(self.cell_shares[batches.among_runs]),
            fineness,
            laplacians,
            fluctuations,
            works,
            self._buoyant_fields,
        )
