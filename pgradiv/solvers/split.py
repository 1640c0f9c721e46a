"""P̂ = [A_γ Bᵀ; 0 −Ŝ] as a PCFIELDSPLIT, whether it preconditions K or smooths a multigrid level."""

from dataclasses import replace

import numpy as np

from pgradiv.runtime import petsc_options
from pgradiv.runtime.petsc import KSP, PC, Array, PETSc
from pgradiv.runtime.petsc_options import Options, prefixed
from pgradiv.solvers.levels import Level
from pgradiv.solvers.operators import NestedOperator

_SCHUR_FROM = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType  # renamed after 3.18
# PETSc takes any pivot under 2e-14 for 0, and in metres a microchannel's all are.
INCOMPLETE_FACTORS: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_zeropivot": 1e-100}
# Ŝ is as well conditioned as a mass matrix, so its incomplete factors are as good as exact ones.
CHEAP_PRESSURE = INCOMPLETE_FACTORS


def split_options(velocity: Options, pressure: Options) -> Options:
    return {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "pc_fieldsplit_schur_precondition": "user",
        **prefixed("fieldsplit_u_", {"ksp_type": "preonly"} | velocity),
        **prefixed("fieldsplit_p_", {"ksp_type": "preonly"} | pressure),
    }


class Split:
    def __init__(self, operator: NestedOperator, is_smoother: bool = False) -> None:
        self._operator, self._is_smoother = operator, is_smoother
        # PETSc's Schur complement is −S, and `upper` does not change the sign of the user's matrix.
        self._minus_s_hat = operator.level.assembler.scalar_matrix(-self._entries())
        self._made_for = schur_key(operator.level)

    def attach(self, pc: PC) -> None:
        velocity_rows, pressure_rows = self._operator.matrix.getNestISs()[0]
        pc.setFieldSplitIS(("u", velocity_rows), ("p", pressure_rows))
        if petsc_options.given(f"{pc.getOptionsPrefix() or ''}pc_fieldsplit_schur_precondition") in (
            None,
            "user",
        ):
            pc.setFieldSplitSchurPreType(_SCHUR_FROM.USER, self._minus_s_hat)

    def set_up(self, pc: PC) -> tuple[KSP, KSP]:
        """The solvers of the velocity and of the pressure, which are not yet set up themselves."""
        level = self._operator.level
        if self._made_for != schur_key(level):
            self._made_for = schur_key(level)
            level.assembler.fill(self._minus_s_hat, {(0, 0): -self._entries()})
        pc.setUp()
        return pc.getFieldSplitSubKSP()

    def destroy(self) -> None:
        self._minus_s_hat.destroy()

    def _entries(self) -> Array:
        return smoothing_schur(self._operator.level) if self._is_smoother else self._operator.level.schur()


def smoothing_schur(level: Level) -> Array:
    """Ŝ, scaled so that its diagonal takes in the Darcy part."""
    entries, darcy, graph = level.schur(), level.darcy(), level.graph
    if darcy is not None:  # the inverses add
        ours, theirs = graph.nodes.halo.combine(
            np.column_stack([entries[graph.diagonal], darcy[graph.diagonal]])
        ).T
        share = np.sqrt(theirs / (ours + theirs))
        entries *= share[graph.rows] * share[graph.columns]
    return entries


def schur_key(level: Level) -> object:
    """All that the Schur approximations depend on."""
    return level.flow if level.has_varying_viscosity else replace(level.flow.parameters, time=0.0)
