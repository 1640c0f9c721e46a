"""Handing multigrid's levels to PCMG, for A_γ or for all of K: the coarser meshes, and then aggregates."""

from collections.abc import Sequence
from typing import Any

from pgradiv.runtime.petsc import KSP, PC, Mat, PETSc, Vec
from pgradiv.runtime.petsc_options import Options, given
from pgradiv.solvers.aggregation import aggregated_levels
from pgradiv.solvers.coarser import coarser
from pgradiv.solvers.levels import Level, MeshLevel
from pgradiv.solvers.operators import Operator, VelocityOperator, factor
from pgradiv.solvers.plan import Plan
from pgradiv.solvers.schur import CahouetChabard
from pgradiv.solvers.split import Split


def compose(pc: PC, matrices: Sequence[Mat], transfers: Sequence[object]) -> list[KSP]:
    """Give a PCMG its matrices and the contexts of its interpolations. Return its levels' solvers.

    All three lists start with the finest level.
    """
    solvers = [pc.getMGSmoother(level) for level in reversed(range(len(matrices)))]
    for depth, (fine, coarse, context) in enumerate(zip(matrices, matrices[1:], transfers)):
        sizes = (fine.getSizes()[0], coarse.getSizes()[0])
        interpolation = PETSc.Mat().createPython(sizes, context, comm=pc.comm).setUp()
        pc.setMGInterpolation(len(transfers) - depth, interpolation)
        interpolation.destroy()
    for solver, matrix in zip(solvers, matrices):
        solver.setOperators(matrix, matrix)
        solver.setFromOptions()
    return solvers


def level_count(options: Options) -> Options:
    """Pick the option that the user's cannot replace. PETSc would crash on a level that we have not made."""
    names = (name.removesuffix("type") + "mg_levels" for name in options if name.endswith("pc_type"))
    return {
        name: options.get(name, 1)
        for name in names
        if given(name.removesuffix("mg_levels") + "type") == "mg" or name in options
    }


class Hierarchy:
    def __init__(self, finest: Operator, plan: Plan) -> None:
        levels, self.operators = _coarser_levels(finest.level, plan), [finest]
        for level in levels:
            level.follow()
            self.operators.append(self.operators[-1].coarser(level, level is levels[-1]))
        self._solvers: list[KSP] = []
        self._splits: dict[Operator, Split] = {}
        self._is_current = True  # whether the coarser levels have yet to be factored

    def attach(self, pc: PC) -> None:
        if pc.getType() != "mg":
            return
        operators, self._pc = self.operators, pc
        self._solvers = compose(
            pc, [o.matrix for o in operators], [*map(_Transfer, operators[1:], operators)]
        )
        for operator, solver in zip(operators[:-1], self._solvers):
            if solver.getPC().getType() == "fieldsplit" and not isinstance(operator, VelocityOperator):
                level = operator.level
                schur = None if level.flow.anchor is None else CahouetChabard(level, "mg_levels_", True)
                self._splits[operator] = Split(operator, solver.getPC(), schur, is_smoother=True)

    def prepare(self, rebuild: bool) -> None:
        """Unless told to rebuild, keep the coarser levels and all factors."""
        for operator in self.operators[1:] if rebuild and not self._is_current else ():
            operator.level.follow()
            operator.update()
        self._is_current = False
        if not self._solvers:
            return
        for operator, solver in zip(self.operators, self._solvers[:-1]):
            factored = self._splits[operator].prepare(rebuild) if operator in self._splits else solver
            if rebuild:
                factored.getPC().setReusePreconditioner(False)
                operator.factor_damped(factored)
                factored.getPC().setReusePreconditioner(True)
        # PCMG's first set-up replaces a Python context, whereas MUMPS must be checked before that set-up.
        if self._solvers[-1].getPC().getType() == "python":
            self._pc.setUp()
        factor(self._solvers[-1])
        self._pc.setUp()

    def destroy(self) -> None:
        parts: list[Any] = [*self.operators[1:], *self._splits.values(), *self._solvers]
        for part in [*parts, self._pc] if self._solvers else parts:
            part.destroy()


def _coarser_levels(finest: Level, plan: Plan) -> list[Level]:
    assert isinstance(finest, MeshLevel)
    meshes = [finest]
    for depth in range(1, plan.coarser_meshes + 1):
        equations = coarser(meshes[-1].equations).equations
        meshes.append(MeshLevel(equations, meshes[-1], smoothed=depth < plan.depth))
    return [*meshes[1:], *aggregated_levels(meshes[-1], plan.aggregations)]


class _Transfer:
    """It interpolates between the unconstrained components only."""

    def __init__(self, coarse: Operator, fine: Operator) -> None:
        self._coarse, self._fine = coarse, fine

    def mult(self, matrix: Mat, coarse: Vec, fine: Vec) -> None:
        values = self._coarse.level.prolongation(self._coarse.read(coarse))
        self._fine.write(fine, self._fine.level.project(values, self._fine.part))

    def multTranspose(self, matrix: Mat, fine: Vec, coarse: Vec) -> None:
        level, part = self._coarse.level, self._fine.part
        values = level.prolongation.transposed(self._fine.level.project(self._fine.read(fine), part))
        self._coarse.write(coarse, level.project(values, part))
