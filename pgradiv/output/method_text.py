"""A run's method in words, as a paper would state it."""

from collections.abc import Iterator, Mapping
from typing import Any

from pgradiv.problem.conditions import FlowRate, Outflow, Periodic, Slip, Velocity, Wall
from pgradiv.problem.problem import Problem
from pgradiv.problem.rheology import CarreauYasuda, PowerLaw
from pgradiv.results.comparisons import COARSER, FINER
from pgradiv.results.estimate import safety
from pgradiv.studies.steady import DEFAULT_RTOL

_CELLS = {"triangle": "triangles", "quad": "quadrilaterals", "tetra": "tetrahedra", "hexahedron": "hexahedra"}
_CELLS |= {"wedge": "prisms", "pyramid": "pyramids"}
_LAWS: dict[type, str] = {PowerLaw: "a power law", CarreauYasuda: "the Carreau–Yasuda law"}


def elements_of(problem: Problem) -> str:
    curved = "curved " * (problem.degree == problem.mesh.blocks[0].geometry_degree == 2)
    return (
        f"degree {problem.degree} on "
        f"{curved}{_listed(_CELLS[block.shape.name] for block in problem.mesh.blocks)}"
    )


def method_paragraph(problem: Problem, summary: Mapping[str, Any]) -> str:
    return " ".join(_sentences(problem, summary))


def _sentences(problem: Problem, summary: Mapping[str, Any]) -> Iterator[str]:
    units, time, versions = problem.units, problem.time, summary["versions"]
    form = (
        "axisymmetric"
        if problem.mesh.traits.is_axisymmetric
        else f"{('two', 'three')[problem.mesh.dim - 2]}-dimensional"
    )
    yield (
        f"The {'unsteady' if time and not problem.is_frozen else 'steady'}, {form}, incompressible "
        "Navier–Stokes equations were solved "
        f"with pgradiv {versions['pgradiv']} on PETSc {versions['petsc']}."
    )
    viscosity = f"a kinematic viscosity of {units.of('viscosity').text(summary['nu'], 4)}"
    if problem.thinning is not None:
        viscosity = f"a viscosity that followed {_LAWS.get(type(problem.thinning.law), 'a given function')}"
    yield f"The fluid had a density of {units.of('density').text(problem.density, 4)} and {viscosity}."
    by_kind: dict[str, list[str]] = {}
    for name, condition in problem.conditions.items():
        by_kind.setdefault(_condition(condition), []).append(name)
    yield (
        "The boundary conditions were "
        f"{_listed(f'{kind} ({_listed(names)})' for kind, names in by_kind.items())}."
    )
    yield (
        f"Velocity and pressure had equal-order finite elements of {elements_of(problem)}, with "
        f"{summary['cells']:,} cells of "
        f"fluid and {summary['unknowns']:,} unknowns. They were stabilized by a grad-div term, with γ = "
        f"{units.of('viscosity').text(summary['gamma'], 3)}, and by a local projection of the pressure, "
        "following He and Olshanskii."
    )
    if problem.scalars:
        solids = ", with conduction through the solids" * any(map(problem.is_conjugate, problem.scalars))
        buoyancy = " Buoyancy followed Boussinesq's approximation." * any(
            s.is_buoyant for s in problem.scalars.values()
        )
        yield (
            f"The transport of {_listed(problem.scalars)} had the same elements and streamline upwinding "
            f"(SUPG){solids}.{buoyancy}"
        )
    if problem.is_porous:
        yield (
            "Porous regions had Darcy's "
            f"drag{' and that of Forchheimer' * bool(problem.drags('inertial_drag'))}."
        )
    if time is None:
        rtol = summary["options"]["rtol"] or DEFAULT_RTOL
        yield (
            "The iteration followed those authors' protocol."
            if summary["options"]["paper"]
            else f"The nonlinear iteration was asked for a relative error of {rtol:g} in the velocity."
        )
    else:
        steps = (
            f"order 2, with a step of {units.of('time').text(time.step, 3)}"
            if time.step
            else "orders 3 and 4, with adaptive steps"
        )
        yield (
            f"Time was stepped by backward differentiation of {steps}, in {summary['time']['steps']:,} steps."
        )
        if (change := summary["time"].get("cycle_change")) is not None:
            yield (
                f"Averages are over the last of {summary['time']['cycles']} cycles, which differed from the "
                f"one before by {100 * change:.2g}%."
            )
        elif time.average_from is not None:
            yield f"Averages are from t = {units.of('time').text(time.average_from)} on."
    if "scatter" in summary:
        yield "The means' statistical error is the 95% interval from overlapping batch means."
    ways = {
        "richer": "elements of degree 2" if problem.degree == 1 else "cells of half the size",
        "finer": f"a new mesh whose cells were {FINER} times as large",
        "coarser": f"a new mesh whose cells were {COARSER} times as large",
        "longer steps": "steps of twice the length",
    }
    if "errors" in summary:
        kinds = [row["mesh"] for row in summary.get("meshes", ()) if row["mesh"] in ways]
        kinds = kinds or summary.get("accuracy", {}).get("compared", ["richer"])
        changes = (
            f"{safety(kind, summary['degree']):g} times its change with {ways[kind]}" for kind in kinds
        )
        yield (
            f"The flow was solved again for the error bars. Each number's bar is at least {_listed(changes)}."
        )
    if (is_stable := summary.get("stable", summary.get("steadiness", {}).get("stable"))) is not None:
        yield (f"A linear stability analysis found the steady flow {'stable' if is_stable else 'unstable'}.")


def _condition(condition: Any) -> str:
    if isinstance(condition, Outflow):
        lumped = {
            "a three-element Windkessel": condition.windkessel,
            "a resistance": condition.resistance,
            "a given share of the flow": condition.share,
        }
        return next(
            (text for text, given in lumped.items() if given), "a do-nothing outflow at a given pressure"
        )
    if isinstance(condition, FlowRate):
        return f"a given flow rate with a {condition.profile.replace('womersley', 'Womersley')} profile"
    kinds = {Wall: "no slip", Velocity: "a given velocity", Slip: "slip or symmetry", Periodic: "periodicity"}
    return next(text for kind, text in kinds.items() if isinstance(condition, kind))


def _listed(words: Any) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last
