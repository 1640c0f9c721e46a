"""Geometric multigrid through PCMG, for A_γ or for all of K. Each level is discretised afresh.

A_γ is smoothed by incomplete factors on overlapping subdomains. Their first level of fill is what
captures the divergence-free modes that grad-div leaves soft. K is smoothed by P̂ with those factors.
"""

from pgradiv.runtime import KSP, PC, Mat, PETSc, Vec
from pgradiv.solvers import mumps, options
from pgradiv.solvers.constraints import VELOCITY
from pgradiv.solvers.operators import CoupledOperator, NestedOperator, Operator, VelocityOperator
from pgradiv.solvers.options import Options, prefixed
from pgradiv.solvers.split import CHEAP_PRESSURE, Split, split_options

_DAMPING = 0.1  # of a convection entry. 0.03 to 0.3 all work; at 0, Q2 fails from Re = 5000.


class Hierarchy:
    def __init__(self, finest: Operator, depth: int) -> None:
        self._levels = [finest]  # coarsest first, as in PCMG
        is_velocity = finest.part == VELOCITY
        for remaining in reversed(range(depth)):
            coarser = self._levels[0].equations.coarser
            assert coarser is not None
            kind = VelocityOperator if is_velocity else NestedOperator if remaining else CoupledOperator
            self._levels.insert(0, kind(coarser))
        self._splits = {
            i: Split(level) for i, level in enumerate(self._levels) if isinstance(level, NestedOperator)
        }
        self._transfers: list[Mat] = []
        self._pc: PC = None
        factors: Options = {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_levels": 1}
        # In 2D a wider overlap and a fourth step pay for themselves. In 3D the overlap costs too much.
        overlap, steps = (2, 4) if finest.equations.dim == 2 else (1, 3)
        factors["pc_asm_overlap"] = overlap
        smoother: Options = {"ksp_type": "fgmres", "ksp_max_it": steps}
        coarsest = options.mumps(self._levels[0].equations.space, len(finest.units[finest.part]))
        self.options: Options = {
            "pc_type": "mg",
            "pc_mg_levels": depth + 1,
            **prefixed(
                "mg_levels_", smoother | (factors if is_velocity else split_options(factors, CHEAP_PRESSURE))
            ),
            **prefixed("mg_coarse_", {"ksp_type": "preonly"} | coarsest),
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
            smoother = pc.getMGSmoother(index)
            smoother.setOperators(level.matrix, level.matrix)
            smoother.setFromOptions()
            if index in self._splits and smoother.getPC().getType() == "fieldsplit":
                self._splits[index].attach(smoother.getPC())

    def prepare(self, rebuild: bool) -> None:
        """Unless told to rebuild, keep the coarser levels and all factors."""
        if self._pc is None:
            return
        for fine, coarse in zip(self._levels[::-1], self._levels[-2::-1]) if rebuild else ():
            coarse.equations.nu = fine.equations.nu
            coarse.update(fine.equations.to_coarser(fine.wind), fine.newton)
        for index, level in enumerate(self._levels):
            factored = self._factored_solver(index)
            factored.getPC().setReusePreconditioner(not rebuild)
            if rebuild and index == 0:
                mumps.set_up(factored, level.equations.comm)
            elif rebuild:
                _factor_damped(
                    factored.getPC(), level.velocity if isinstance(level, NestedOperator) else level
                )
        self._pc.setUp()

    def destroy(self) -> None:
        for level in self._levels[:-1]:
            level.equations.nu = level.equations.problem.viscosity
            level.destroy()
        for part in (*self._transfers, *self._splits.values()):
            part.destroy()
        if self._pc is not None:
            self._pc.destroy()

    def _factored_solver(self, index: int) -> KSP:
        smoother = self._pc.getMGSmoother(index)
        if index in self._splits and smoother.getPC().getType() == "fieldsplit":
            return self._splits[index].set_up(smoother.getPC())[0]
        return smoother


def _factor_damped(pc: PC, velocity: Operator) -> None:
    """Factor with a larger diagonal, without which incomplete factors are unstable at high Re."""
    equations, matrix = velocity.equations, velocity.matrix
    shift = _DAMPING * equations.problem.speed * equations.space.node_sizes ** (equations.dim - 1)
    with velocity.vectors() as (diagonal, work):
        matrix.getDiagonal(diagonal)
        velocity.write(work, velocity.read(diagonal) + shift[:, None])
        matrix.setDiagonal(work)
        pc.apply(diagonal, work)  # subdomains are factored on first use
        matrix.setDiagonal(diagonal)
    pc.setReusePreconditioner(True)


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
