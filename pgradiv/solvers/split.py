"""P̂ = [A_γ Bᵀ; 0 −Ŝ] as a PCFIELDSPLIT, whether it preconditions K or smooths a multigrid level."""

from pgradiv.runtime import KSP, PC, PETSc
from pgradiv.solvers import options
from pgradiv.solvers.operators import NestedOperator
from pgradiv.solvers.options import Options, prefixed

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
        self._minus_s_hat = operator.equations.space.graph.create_matrix()
        self._viscosity: float | None = None

    def attach(self, pc: PC) -> None:
        velocity_rows, pressure_rows = self._operator.matrix.getNestISs()[0]
        pc.setFieldSplitIS(("u", velocity_rows), ("p", pressure_rows))
        if options.given(f"{pc.getOptionsPrefix() or ''}pc_fieldsplit_schur_precondition") in (None, "user"):
            pc.setFieldSplitSchurPreType(_SCHUR_FROM.USER, self._minus_s_hat)

    def set_up(self, pc: PC) -> tuple[KSP, KSP]:
        """The solvers of the velocity and of the pressure, which are not yet set up themselves."""
        equations = self._operator.equations
        if self._viscosity != equations.nu:
            self._viscosity = equations.nu
            # PETSc's Schur complement is −S, and `upper` does not change the sign of the user's matrix.
            equations.space.graph.fill(self._minus_s_hat, [[-self._operator.schur_entries()]])
        pc.setUp()
        return pc.getFieldSplitSubKSP()

    def destroy(self) -> None:
        self._minus_s_hat.destroy()
