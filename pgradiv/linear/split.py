"""P̂ = [A_γ Bᵀ; 0 −Ŝ] as a PCFIELDSPLIT, whether it preconditions K or smooths a multigrid level."""

from pgradiv import petsc_options
from pgradiv.linear.operators import NestedOperator, viscosities
from pgradiv.petsc_options import Options, prefixed
from pgradiv.runtime import KSP, PC, PETSc

_SCHUR_FROM = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType  # renamed after 3.18
# Ŝ is as well conditioned as a mass matrix, so its incomplete factors are as good as exact ones.
CHEAP_PRESSURE: Options = {"pc_type": "bjacobi", "sub_pc_type": "ilu"}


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
    def __init__(self, operator: NestedOperator) -> None:
        self._operator = operator
        # PETSc's Schur complement is −S, and `upper` does not change the sign of the user's matrix.
        self._minus_s_hat = operator.level.assembler.scalar_matrix(-operator.level.schur())
        self._viscosities = viscosities(operator.level.flow.parameters)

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
        if self._viscosities != viscosities(level.flow.parameters):
            self._viscosities = viscosities(level.flow.parameters)
            level.assembler.fill(self._minus_s_hat, {(0, 0): -level.schur()})
        pc.setUp()
        return pc.getFieldSplitSubKSP()

    def destroy(self) -> None:
        self._minus_s_hat.destroy()
