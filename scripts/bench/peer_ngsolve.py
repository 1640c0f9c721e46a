"""Benchmark 2D-3 in NGSolve, on 2 threads, with Taylor–Hood elements of high degree and grad-div
stabilization.

    peer_ngsolve.py DEGREE CELL_SIZE STEP END OUTPUT

The method is BDF2 with extrapolated convection, so one factorisation serves the whole run.
"""

import json
import math
import sys
from pathlib import Path

import ngsolve as ng
from netgen.geom2d import SplineGeometry

NU, GRAD_DIV = 1e-3, 0.01


def main(degree, size, step, end, folder):
    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (2.2, 0.41), bcs=("wall", "outlet", "wall", "inlet"))
    geometry.AddCircle((0.2, 0.2), r=0.05, leftdomain=0, rightdomain=1, bc="cylinder", maxh=size / 4)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=size))
    mesh.Curve(degree)
    space = ng.VectorH1(mesh, order=degree, dirichlet="wall|cylinder|inlet") * ng.H1(mesh, order=degree - 1)
    (u, p), (v, q) = space.TnT()
    stokes = NU * ng.InnerProduct(ng.grad(u), ng.grad(v)) + GRAD_DIV * ng.div(u) * ng.div(v)
    stokes -= ng.div(u) * q + ng.div(v) * p + 1e-10 * p * q
    implicit = ng.BilinearForm((1.5 / step * u * v + stokes) * ng.dx, symmetric=True).Assemble().mat
    inverse = implicit.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    mass = ng.BilinearForm(u * v * ng.dx).Assemble().mat.DeleteZeroElements(1e-30)
    convection = ng.BilinearForm(space, nonassemble=True)
    convection += ((ng.grad(u) * u) * v).Compile() * ng.dx

    now, inflow, upward = (ng.GridFunction(space) for _ in range(3))
    inflow.components[0].Set((6 * ng.y * (0.41 - ng.y) / 0.41**2, 0), definedon=mesh.Boundaries("inlet"))
    upward.components[0].Set((0, 1), definedon=mesh.Boundaries("cylinder"))
    before, work, carried, right, of_inflow, of_upward = (now.vec.CreateVector() for _ in range(6))
    before[:] = 0
    of_inflow.data, of_upward.data = implicit * inflow.vec, implicit * upward.vec

    peak = 0.0
    for index in range(1, round(end / step) + 1):
        work.data = 2 * now.vec - before
        convection.Apply(work, carried)
        work.data = 2 / step * now.vec - 0.5 / step * before
        right.data = mass * work - carried
        before.data = now.vec
        strength = math.sin(math.pi * index * step / 8)
        work.data = right - strength * of_inflow
        now.vec.data = inverse * work + strength * inflow.vec
        peak = max(peak, 20 * (ng.InnerProduct(right, upward.vec) - ng.InnerProduct(of_upward, now.vec)))
    summary = {"unknowns": space.ndof, "time": {"steps": index}, "peak_lift": peak}
    (folder / "summary.json").write_text(json.dumps(summary))


ng.SetNumThreads(2)
with ng.TaskManager():
    main(int(sys.argv[1]), *map(float, sys.argv[2:5]), Path(sys.argv[5]))
