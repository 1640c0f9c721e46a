"""Multigrid through PCMG, for A_γ or for all of K: on the coarser meshes, and then on aggregates.

A_γ is smoothed by incomplete factors on overlapping subdomains. Their first level of fill is what
captures the divergence-free modes that grad-div leaves soft. K is smoothed by P̂ with those factors.
"""

from pgradiv.fem import mumps
from pgradiv.runtime.petsc import KSP, PC, Mat, PETSc, Vec
from pgradiv.runtime.petsc_options import Options, prefixed
from pgradiv.solvers.aggregation import aggregated_levels
from pgradiv.solvers.coarser import coarser
from pgradiv.solvers.levels import Level, MeshLevel
from pgradiv.solvers.operators import CoupledOperator, NestedOperator, Operator, VelocityOperator
from pgradiv.solvers.plan import Plan
from pgradiv.solvers.schur import CahouetChabard, attach_schur
from pgradiv.solvers.split import CHEAP_PRESSURE, INCOMPLETE_FACTORS, Split, split_options

SMOOTHING_STEPS = 3  # 2 to 4 take about the same time


class Hierarchy:
    def __init__(self, finest: NestedOperator | VelocityOperator, plan: Plan) -> None:
        is_velocity, levels = isinstance(finest, VelocityOperator), coarser_levels(finest.level, plan)
        self._operators: list[Operator] = [finest]  # coarsest first, as in PCMG
        for level in levels:
            level.follow()
            kind = CoupledOperator if level is levels[-1] else NestedOperator
            self._operators.insert(0, VelocityOperator(level) if is_velocity else kind(level))
        self._splits = {
            i: Split(op, is_smoother=True)
            for i, op in enumerate(self._operators)
            if isinstance(op, NestedOperator)
        }
        # Where a time step's inertia outweighs viscosity within a cell, Ŝ alone would not smooth p.
        in_time = self._splits if finest.level.flow.anchor is not None else {}
        self._schurs = {
            i: CahouetChabard(self._operators[i].level, "mg_levels_", is_smoother=True) for i in in_time
        }
        self._transfers: list[Mat] = []
        self._pc: PC = None
        self._is_current = True  # whether the coarser levels have yet to be factored
        factors = INCOMPLETE_FACTORS | {"sub_pc_factor_levels": 1}
        if finest.level.graph.comm.size > 1:  # in 2D a wider overlap costs little
            factors |= {"pc_type": "asm", "pc_asm_overlap": 2 if plan.meshes[0].dim == 2 else 1}
        smoother: Options = {"ksp_type": "fgmres", "ksp_max_it": SMOOTHING_STEPS}
        smoother |= (
            factors
            if is_velocity
            else split_options(factors, {"pc_type": "none"} if in_time else CHEAP_PRESSURE)
        )
        bottom = self._operators[0]
        coarsest = mumps.options(bottom.level.graph.node_count, bottom.level.dim, len(bottom.fields))
        self.options: Options = {
            "pc_type": "mg",
            "pc_mg_levels": len(self._operators),
            # Smoothing on the way up alone saves two products with K on each level.
            "pc_mg_type": "kaskade",
            **prefixed("mg_levels_", smoother),
            **prefixed("mg_coarse_", {"ksp_type": "preonly"} | coarsest),
        }

    def attach(self, pc: PC) -> None:
        if pc.getType() != "mg":
            return
        self._pc = pc
        for index, (coarse, fine) in enumerate(zip(self._operators, self._operators[1:]), start=1):
            sizes = (fine.matrix.getSizes()[0], coarse.matrix.getSizes()[0])
            transfer = PETSc.Mat().createPython(sizes, _Transfer(coarse, fine), comm=fine.level.graph.comm)
            transfer.setUp()
            pc.setMGInterpolation(index, transfer)
            self._transfers.append(transfer)
        for index, operator in enumerate(self._operators):
            smoother = pc.getMGSmoother(index)
            smoother.setOperators(operator.matrix, operator.matrix)
            smoother.setFromOptions()
            if index in self._splits and smoother.getPC().getType() == "fieldsplit":
                self._splits[index].attach(smoother.getPC())

    def prepare(self, rebuild: bool) -> None:
        """Unless told to rebuild, keep the coarser levels and all factors."""
        if self._pc is None:
            return
        for operator in self._operators[-2::-1] if rebuild and not self._is_current else ():
            operator.level.follow()
            operator.update()
        self._is_current = False
        for index, operator in enumerate(self._operators):
            factored = self._factored_solver(index)
            factored.getPC().setReusePreconditioner(not rebuild)
            if rebuild and index == 0:
                mumps.set_up(factored, operator.level.graph.comm)
            elif rebuild:
                _factor_damped(
                    factored.getPC(), operator.velocity if isinstance(operator, NestedOperator) else operator
                )
        self._pc.setUp()

    def destroy(self) -> None:
        for part in (*self._operators[:-1], *self._transfers, *self._splits.values()):
            part.destroy()
        for schur in self._schurs.values():
            schur.release()
        if self._pc is not None:
            self._pc.destroy()

    def _factored_solver(self, index: int) -> KSP:
        smoother = self._pc.getMGSmoother(index)
        if index in self._splits and smoother.getPC().getType() == "fieldsplit":
            velocity, pressure = self._splits[index].set_up(smoother.getPC())
            if index in self._schurs:
                attach_schur(pressure, self._schurs[index])
                self._schurs[index].update()
            return velocity
        return smoother


def coarser_levels(finest: Level, plan: Plan) -> list[Level]:
    assert isinstance(finest, MeshLevel)
    meshes = [finest]
    for depth in range(1, plan.coarser_meshes + 1):
        equations = coarser(meshes[-1].equations).equations
        meshes.append(MeshLevel(equations, meshes[-1], smoothed=depth < plan.depth))
    return [*meshes[1:], *aggregated_levels(meshes[-1], plan.aggregations)]


def _factor_damped(pc: PC, velocity: Operator) -> None:
    matrix = velocity.matrix
    with velocity.vectors() as (diagonal, work):
        matrix.getDiagonal(diagonal)
        velocity.write(work, velocity.read(diagonal) + velocity.level.damping()[:, None])
        matrix.setDiagonal(work)
        pc.apply(diagonal, work)  # subdomains are factored on first use
        matrix.setDiagonal(diagonal)
    pc.setReusePreconditioner(True)


class _Transfer:
    """Interpolation, between the unconstrained components only."""

    def __init__(self, coarse: Operator, fine: Operator) -> None:
        self._coarse, self._fine = coarse, fine

    def mult(self, matrix: Mat, coarse: Vec, fine: Vec) -> None:
        values = self._coarse.level.prolongation(self._coarse.read(coarse))
        self._fine.write(fine, self._fine.level.project(values, self._fine.part))

    def multAdd(self, matrix: Mat, coarse: Vec, addend: Vec, fine: Vec) -> None:
        earlier = addend.array_r.copy()
        self.mult(matrix, coarse, fine)
        fine.array += earlier

    def multTranspose(self, matrix: Mat, fine: Vec, coarse: Vec) -> None:
        level, part = self._coarse.level, self._fine.part
        values = level.prolongation.transposed(self._fine.level.project(self._fine.read(fine), part))
        self._coarse.write(coarse, level.project(values, part))
