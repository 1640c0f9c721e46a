"""Which way the fluid will pass a cross-section, told before it is solved for."""

import numpy as np

from pgradiv.fem.interpolation import between
from pgradiv.fem.scalar import solve_poisson
from pgradiv.fem.sections import CrossSection
from pgradiv.problem.conditions import Outflow, Periodic
from pgradiv.problem.evaluation import evaluate_scalar, evaluate_vector
from pgradiv.problem.problem import Problem
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.parallel import global_sum, shared_errors

_NO_FLOW = 1e-6  # of the flux that a uniform gradient along the whole domain would give


def downstream(problem: Problem, section: CrossSection) -> Array:
    """Turn the normal along a potential flow from the inlets to the outlets.

    Without that flow it goes along what drives a periodic cell, or else along its own largest component.
    """
    space, normal, linear = section.space, section.normal, section.space.linear
    outlets = [name for name, _ in problem.boundaries(Outflow)]
    inlets = [name for name in problem.derived.inlets if name not in problem.derived.suctions]
    if not inlets:  # A suction draws fluid in through the outflows, or the highest pressure drives it.
        inlets = (
            outlets
            if problem.derived.suctions
            else sorted(outlets, key=lambda name: _pressure_on(problem, section, name))[-1:]
        )
    outlets = [name for name in (*outlets, *problem.derived.suctions) if name not in inlets]
    if inlets and outlets:
        is_in, is_out = (
            linear.nodes_on(np.any([linear.mesh.groups[n] for n in names], axis=0))
            for names in (inlets, outlets)
        )
        potential = solve_poisson(
            linear, np.zeros(linear.local_count), is_in | is_out, 1.0 * is_out, "downstream_"
        )
        local = space.halo.extend(between(linear, space)(potential))
        flux = global_sum(
            space.comm,
            sum(
                (part.gradients(part.gather(local)) * part.normal * part.dx).sum()
                for part in section.fragments(1)
            ),
        )
        if abs(flux) > _NO_FLOW * section.area / space.mesh.size:
            return np.sign(flux) * normal
    drive = np.zeros(space.dim)
    if problem.force is not None:
        with shared_errors(space.comm):
            drive += evaluate_vector(
                problem.force, section.point[:, None], "force", 0, problem.layout.components
            )[: space.dim, 0]
    for seam in space.mesh.traits.seams:
        ends = [problem.conditions[name] for name in (seam.source, seam.image)]
        drive += np.multiply(
            seam.shift, np.dot([1, -1], [isinstance(c, Periodic) and c.flow_rate is not None for c in ends])
        )
    along = (
        normal @ drive
        if abs(normal @ drive) > 0.1 * np.linalg.norm(drive)
        else normal[np.abs(normal).argmax()]
    )
    return np.sign(along) * normal


def _pressure_on(problem: Problem, section: CrossSection, name: str) -> float:
    space, datum = section.space, vars(problem.conditions[name])["pressure"]
    points = space.mesh.facet_centres()[space.mesh.groups[name]].T
    with shared_errors(space.comm):
        total = sum(
            evaluate_scalar(datum, points, f"boundary.{name}.pressure", t).sum() for t in problem.few_times(8)
        )
    return float(np.divide(*global_sum(space.comm, np.array([total, points.shape[1]], dtype=float))))
