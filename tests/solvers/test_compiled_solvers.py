"""The steady solvers that run on our own kernels, against PETSc's."""

import numpy as np
import pytest
from support import ROOT, python, slow

import pgradiv
from pgradiv.runtime import crossovers
from pgradiv.solvers.kernels.factors import IncompleteLU

FLOWS = """
import sys
from dataclasses import replace
sys.path.insert(0, {tests!r})
import meshes, numpy as np, pgradiv
from pgradiv import *
from pgradiv.runtime import crossovers
from pgradiv.equations.flow import Flow
from pgradiv.solvers.solver import LinearSolver

for limits in (crossovers.COMPILED_FROM, crossovers.MULTIGRID_FROM, crossovers.AGGREGATES_FROM):
    limits.update({{2: 1000, 3: 1000}})
crossovers.COARSEST_MESH.update({{2: 1000, 3: 1000}})

def heated():
    sides = {{"xmin": Value(1), "xmax": Value(0)}}
    scalars = {{"T": Scalar(1, sides, buoyancy=[0, 7.1e4], reference=0.5)}}
    walls = dict.fromkeys(meshes.SIDES[:4], Wall())
    return define(box([0, 0], [1, 1], [24, 24]), viscosity=0.71, boundaries=walls, scalars=scalars)

def microchannel():
    "In metres, with slanted slip walls and a resistance."
    mesh = meshes.read("tetra", 9, 1, lambda x: 1e-5 * (x + 0.2 * x[:, ::-1]))
    boundaries = dict.fromkeys(meshes.SIDES, Wall()) | {{"zmax": Slip(), "xmin": FlowRate(1e-13)}}
    boundaries["xmax"] = Outflow(resistance=1e12)
    return define(mesh, viscosity=1e-6, degree=1, boundaries=boundaries)

def blood():
    boundaries = dict.fromkeys(meshes.SIDES, Wall()) | {{"xmin": FlowRate(1), "xmax": Outflow()}}
    law = CarreauYasuda(0.1, 0.01, 2, 0.4)
    return define(meshes.read("hybrid", 4, 2), viscosity=law, boundaries=boundaries, drag="5*x^2")

problem = {name}()
ours, theirs = solve(problem, rtol=1e-9), solve(problem, solver="direct", rtol=1e-9)
plan, equations = ours.outcome.plan, ours.equations
assert plan.is_compiled
assert equations.size_of(ours.state - theirs.state) < 1e-8 * equations.size_of(theirs.state)

direction = equations.constraints.project(np.random.default_rng(0).normal(size=ours.state.shape))
direction, rest = direction * equations.field_scales, Flow(equations.rest(), equations.parameters)
for is_adjoint in (False, True):
    flow, products, counts = replace(ours.outcome.flow, is_adjoint=is_adjoint), [], []
    for each in (plan, replace(plan, is_compiled=False)):
        with LinearSolver(equations, each) as linear:
            counts.append(linear.solve(flow, equations.residual(rest), 1e-2).iterations)
            products.append(linear.multiply(direction))
            assert linear.plan == each
    assert equations.norm(products[0] - products[1]) < 1e-5 * equations.norm(products[1])
    assert counts[0] <= 1.3 * counts[1] + 1, counts
"""


@pytest.mark.parametrize(
    ("name", "ranks"), [("heated", 1), ("microchannel", 2), slow("heated", 3), slow("blood", 3)]
)
def test_compiled_multigrid_gives_the_direct_solution(name, ranks):
    python(FLOWS.format(tests=str(ROOT / "tests"), name=name), ranks=ranks)


def test_a_breakdown_falls_back_on_petscs_multigrid(monkeypatch):
    monkeypatch.setitem(crossovers.COMPILED_FROM, 2, 1000)
    monkeypatch.setattr(IncompleteLU, "apply", lambda self, pc, given, result: result.set(np.nan))
    solution = pgradiv.solve(pgradiv.builtin("cavity", Re=100, h=1 / 40))
    assert solution.converged and solution.outcome.plan.description.endswith("on all of K")
    assert solution.outcome.plan.depth > 0


OVERLAP = """
import numpy as np, scipy.sparse, pgradiv
from pgradiv.fem.overlap import Overlap
from pgradiv.fem.space import space_on

space = space_on(pgradiv.box([0, 0], [1, 1], [7, 5]), 2)
graph, comm, numbers = space.graph, space.comm, space.numbering.global_index
share = np.random.default_rng(comm.rank).random(len(graph.columns))
places = numbers[graph.rows], numbers[graph.columns]
mine = scipy.sparse.csr_matrix((share, places), (space.node_count,) * 2)
whole, reached = comm.allreduce(mine).toarray(), np.isin(np.arange(space.node_count), numbers)
for layers in range(3):
    overlap = Overlap(graph, layers)
    nodes, matrix = overlap.halo.extend(numbers[: space.owned_count]), overlap.pattern()
    assert sorted(nodes) == np.flatnonzero(reached).tolist()
    matrix.data = np.append(share, overlap.whole_rows(share))[matrix.data - 1]
    assert np.allclose(matrix.toarray(), whole[nodes][:, nodes])
    reached = whole @ reached > 0
"""


def test_an_overlap_has_the_whole_matrix_on_its_layers():
    python(OVERLAP, ranks=6)


def test_many_ranks_leave_factorisations_sooner():
    limits = [crossovers.on_ranks(1_500_000, ranks) for ranks in (1, 4, 16, 256, 4096)]
    assert limits == [1_500_000, 1_500_000, 750_000, 256_000, 1_500_000]
