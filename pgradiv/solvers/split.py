"""P̂ = [A_γ Bᵀ; 0 −Ŝ] as a PCFIELDSPLIT, whether it preconditions K or smooths a multigrid level."""

from typing import Any

import numpy as np

from pgradiv.runtime import petsc_options
from pgradiv.runtime.petsc import KSP, PC, Array, PETSc
from pgradiv.solvers.operators import Operator, factor
from pgradiv.solvers.schur import schur_key

_SCHUR_FROM = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType  # renamed after 3.18


class Split:
    def __init__(self, operator: Operator, pc: PC, schur: Any, is_smoother: bool = False) -> None:
        """`schur` is a context from schur.py, which serves unless the user has chosen another solver."""
        self._operator, self._pc, self._schur, self._is_smoother = operator, pc, schur, is_smoother
        # PETSc's Schur complement is −S, and `upper` does not change the sign of the user's matrix.
        self._minus_s_hat = operator.pressure_matrix(-self._entries(), None)
        self._made_for = schur_key(operator.level)
        pc.setFieldSplitIS(*zip("up", operator.split_rows()))
        if petsc_options.given(f"{pc.getOptionsPrefix() or ''}pc_fieldsplit_schur_precondition") == "user":
            pc.setFieldSplitSchurPreType(_SCHUR_FROM.USER, self._minus_s_hat)

    def prepare(self, rebuild: bool) -> KSP:
        """Set up the pressure's solver, and return the velocity's. A smoother keeps Ŝ until it is rebuilt."""
        if (rebuild or not self._is_smoother) and self._made_for != (key := schur_key(self._operator.level)):
            self._made_for = key
            self._operator.pressure_matrix(-self._entries(), self._minus_s_hat)
        self._pc.setUp()
        velocity, pressure = self._pc.getFieldSplitSubKSP()
        if self._schur is not None and pressure.getPC().getType() == "python":
            if pressure.getPC().getPythonContext() is None:
                pressure.getPC().setPythonContext(self._schur)
            self._schur.update()
        factor(pressure)
        return velocity

    def destroy(self) -> None:
        if self._schur is not None:
            self._schur.release()
        self._minus_s_hat.destroy()
        self._pc.destroy()

    def _entries(self) -> Array:
        """Return Ŝ. A smoother's is scaled, so that its diagonal takes in the Darcy part."""
        level = self._operator.level
        entries, graph = level.schur(), level.graph
        if self._is_smoother and (darcy := level.darcy()) is not None:  # Their inverses add.
            ours, theirs = graph.nodes.halo.combine(np.c_[entries[graph.diagonal], darcy[graph.diagonal]]).T
            share = np.sqrt(theirs / (ours + theirs))
            entries *= share[graph.rows] * share[graph.columns]
        return entries
