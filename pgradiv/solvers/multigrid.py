"""Geometric multigrid through PCMG, for A_γ or for all of K. Each level is discretised afresh."""

from pgradiv.runtime import PC, Mat, PETSc, Vec
from pgradiv.solvers import mumps, options
from pgradiv.solvers.constraints import VELOCITY
from pgradiv.solvers.operators import CoupledOperator, Operator, VelocityOperator
from pgradiv.solvers.options import Options, prefixed


class Hierarchy:
    def __init__(self, finest: Operator, depth: int) -> None:
        self._levels = [finest]  # coarsest first, as in PCMG
        for remaining in reversed(range(depth)):
            coarser = self._levels[0].equations.coarser
            assert coarser is not None
            is_velocity = finest.part == VELOCITY
            self._levels.insert(
                0, VelocityOperator(coarser) if is_velocity else CoupledOperator(coarser, remaining == 0)
            )
        self._transfers: list[Mat] = []
        self._pc: PC = None
        smoother: Options = {
            "ksp_type": "gmres",
            "ksp_max_it": 3,
            "ksp_pc_side": "right",
            "pc_type": "asm",
            "sub_pc_type": "ilu",
            "sub_pc_factor_levels": 1,
        }
        self.options: Options = {
            "pc_type": "mg",
            "pc_mg_levels": depth + 1,
            **prefixed("mg_levels_", smoother),
            **prefixed(
                "mg_coarse_",
                {"ksp_type": "preonly"}
                | options.mumps(self._levels[0].equations.space, len(finest.units[finest.part])),
            ),
        }

    def attach(self, pc: PC) -> None:
        if pc.getType() != "mg":
            return
        self._pc = pc
        for index, (coarse, fine) in enumerate(zip(self._levels, self._levels[1:]), start=1):
            sizes = (fine.matrix.getSizes()[0], coarse.matrix.getSizes()[0])
            transfer = PETSc.Mat().createPython(sizes, _Transfer(coarse, fine), comm=fine.equations.comm)
            transfer.setUp()
            pc.setMGInterpolation(index, transfer)
            self._transfers.append(transfer)
        for index, level in enumerate(self._levels):
            pc.getMGSmoother(index).setOperators(level.matrix, level.matrix)

    def rebuild(self) -> None:
        if self._pc is None:
            return
        for fine, coarse in zip(self._levels[::-1], self._levels[-2::-1]):
            coarse.equations.nu = fine.equations.nu
            coarse.update(fine.equations.to_coarser(fine.wind), fine.newton)
        coarsest = self._pc.getMGCoarseSolve()
        coarsest.setFromOptions()
        mumps.set_up(coarsest, self._levels[0].equations.comm)
        self._pc.setUp()

    def destroy(self) -> None:
        for level in self._levels[:-1]:
            level.equations.nu = level.equations.problem.viscosity
            level.destroy()
        for transfer in self._transfers:
            transfer.destroy()


class _Transfer:
    """Finite element interpolation, between the unconstrained components only."""

    def __init__(self, coarse: Operator, fine: Operator) -> None:
        self._coarse, self._fine = coarse, fine

    def mult(self, matrix: Mat, coarse: Vec, fine: Vec) -> None:
        equations = self._fine.equations
        values = equations.prolongation(self._coarse.read(coarse))
        self._fine.write(fine, equations.constraints.project(values, self._fine.part))

    def multAdd(self, matrix: Mat, coarse: Vec, addend: Vec, fine: Vec) -> None:
        earlier = addend.array_r.copy()
        self.mult(matrix, coarse, fine)
        fine.array += earlier

    def multTranspose(self, matrix: Mat, fine: Vec, coarse: Vec) -> None:
        equations, part = self._fine.equations, self._fine.part
        values = equations.prolongation.transposed(equations.constraints.project(self._fine.read(fine), part))
        self._coarse.write(coarse, self._coarse.equations.constraints.project(values, part))
