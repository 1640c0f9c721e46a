"""The compiled kernels against the terms that they stand for."""

from dataclasses import replace
from pathlib import Path

import meshes
import numpy as np
import pytest
from support import python, slow

import pgradiv
from pgradiv import (
    CarreauYasuda,
    Flux,
    Outflow,
    PowerLaw,
    Scalar,
    Slip,
    Time,
    Transfer,
    Value,
    Velocity,
    Wall,
)
from pgradiv.equations.flow import Flow
from pgradiv.equations.system import Equations, summed
from pgradiv.equations.terms.reentry import Reentry
from pgradiv.solvers.kernels.blocks import floats

BLOOD = CarreauYasuda(1, 0.01, 2, 0.4)


@pytest.mark.parametrize(
    ("kind", "degree", "viscosity", "is_revolved"),
    [
        ("tetra", 1, BLOOD, False),
        ("triangle", 2, 0.1, True),
        slow("tetra", 2, 0.1, False),
        slow("mixed", 1, PowerLaw(0.1, 1.5), True),
        slow("mixed", 2, BLOOD, False),
        slow("hybrid", 1, 0.1, False),
        slow("hybrid", 2, BLOOD, False),
    ],
)
def test_the_kernels_are_the_sum_of_their_terms(kind, degree, viscosity, is_revolved):
    mesh = meshes.read(
        kind,
        4 if degree == 1 else 2,
        degree,
        lambda points: meshes.wavy(points) + 0.1 * points[:, ::-1] ** 2 + 1,
    )
    boundaries = dict.fromkeys(meshes.SIDES[: 2 * mesh.dim], Wall())
    inflow = Velocity([1, 0, 1][: mesh.dim + is_revolved])
    boundaries |= {"xmin": inflow, "xmax": Outflow("y"), "ymax": Slip()}
    heat = {"xmin": Value("y"), "ymin": Flux(1), "ymax": Transfer("x", 2)}
    scalars = {"heat": Scalar(0.05, heat, source="x*t", buoyancy=[1, 2, 3][: mesh.dim])}
    scalars["dye"] = Scalar(1e-4, {"xmin": Value(1)})
    keys = {
        "force": ["y", "x*y", 0][: mesh.dim],
        "drag": "x",
        "scalars": scalars,
        "axisymmetric": is_revolved,
    }
    problem = pgradiv.define(
        mesh, viscosity=viscosity, degree=degree, boundaries=boundaries, time=Time(1), **keys
    )
    compiled, plain = Equations(problem), Equations(problem)
    plain.fused, layout = None, problem.layout
    assert compiled.fused is not None

    state, anchor = np.random.default_rng(0).normal(size=(2, *plain.rest().shape))
    flow = Flow(state, replace(plain.parameters, mass_shift=3.0, time=0.5), anchor=anchor)
    expected = plain.full_residual(flow)
    assert np.abs(compiled.full_residual(flow) - expected).max() < 1e-12 * np.abs(expected).max()
    on_boundary = plain.space.nodes_on(np.ones(len(problem.mesh.facets), dtype=bool))
    assert compiled.full_residual(flow, only_boundary=True)[on_boundary] == pytest.approx(
        expected[on_boundary]
    )

    graph, scales = plain.space.graph, 1 + np.arange(layout.size**2.0).reshape(layout.size, -1)
    for about in (flow, replace(flow, newton=False), Flow(state, plain.parameters)):
        blocks = floats(len(graph.columns), layout.size, layout.size)
        compiled.add_jacobian(about, layout.everything, scales, blocks)
        entries = plain.linearisation(about, with_pressure=False) | plain.linearisation(
            about, with_pressure=True
        )
        reentry = summed(plain.term(Reentry).linearisation(plain.sample(about)))  # it has no kernel
        in_fixed_flow = reentry | plain.linearisation(replace(about, newton=False), with_pressure=False)
        for row, column in np.ndindex(scales.shape):
            is_held_fixed = row in layout.scalars.values() and about.anchor is not None
            theirs = scales[column, row] * (in_fixed_flow if is_held_fixed else entries).get((row, column), 0)
            assert np.abs(blocks[:, column, row] - theirs).max() <= 1e-5 * np.abs(theirs).max(), (row, column)


COMPILING = """
import os
os.environ.update({})
import pgradiv
from pgradiv.solvers.kernels.blocks import block_kernels
from pgradiv.runtime.petsc import MPI
print(block_kernels(MPI.COMM_WORLD, 1) is not None)
"""


def test_one_rank_compiles_and_a_damaged_file_is_made_again():
    Path("cc").write_text('#!/bin/sh\necho >> calls\nexec cc "$@"\n')
    Path("cc").chmod(0o755)
    code = COMPILING.format({"XDG_CACHE_HOME": str(Path.cwd()), "PGRADIV_CC": "./cc"})
    assert python(code, ranks=3).stdout.count("True") == 3 and Path("calls").read_text() == "\n"
    (library,) = Path("pgradiv").iterdir()
    library.write_bytes(b"")
    assert python(code).stdout == python(code).stdout == "True\n" and Path("calls").read_text() == "\n\n"


@pytest.mark.parametrize(("compiler", "is_built"), [("cc", True), ("false", False), ("./missing", False)])
def test_an_unusable_cache_or_compiler_is_no_error(compiler, is_built):
    Path("file").touch()
    code = COMPILING.format({"XDG_CACHE_HOME": str(Path("file").resolve()), "PGRADIV_CC": compiler})
    assert python(code).stdout == f"{is_built}\n"
