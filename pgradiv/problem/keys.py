"""Every key of a case file. The reader, the reserved names, docs/keys.md and the schema come from here.

A key's `kind` names the method of `cases.reader.Reader` that converts it, unless the key is a table.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pgradiv.meshing.request import FLUIDS
from pgradiv.problem.conditions import PROFILES

REQUIRED = "required"


class Key(NamedTuple):
    kind: str
    help: str
    dimension: str = ""
    default: Any = None  # None if the help tells, or if there is none
    choices: Sequence[str] = ()
    is_reserved: bool = False  # No scalar may have its name. A new key must leave users' names free.


def _table(help: str) -> Key:
    return Key("table", help)


# Each type of boundary, with its keys. The first key implies the type.
BOUNDARY_TYPES = {
    "wall": (),
    "velocity": ("velocity",),
    "flow_rate": ("flow_rate", "profile"),
    "outflow": ("pressure", "backflow", "level", "resistance", "windkessel", "share"),
    **dict.fromkeys(("slip", "symmetry", "axis"), ()),
    "periodic": ("with", "flow_rate"),
}
MESH_KEYS = {
    "mesh": Key("text", "A mesh, a Gmsh geometry, a surface or a CAD model, relative to the case file."),
    "region": Key("text", "The group of cells that is fluid: by default all. As a table, the regions."),
    "cells": Key("text", "The group of cells that is fluid, in a case whose `region` is a table."),
    "facets": Key("text", "A second file with the boundary's tags, as FEniCS writes."),
    "scale": Key("number", 'Multiplies the mesh\'s coordinates: a number, a unit, or "file".', "length", 1),
    "mesh_size": Key("number", "Multiplies the cell sizes of a mesh that is made.", "", 1),
    "cell_size": Key("number", "The largest cell in a surface or a CAD model.", "length"),
    "layers": Key("integer", "The layers of prisms on the walls: 3 for degree 1, and 2 for degree 2."),
    "extend": Key("number", "Lengthens each open end of a surface by so many diameters."),
    "fluid": Key("word", "Where the fluid is, as seen from the file's shape.", choices=FLUIDS),
    "domain": _table('The box for fluid = "around".'),
    "seed": Key("points", "A point in each of the part's passages that is meant.", "length"),
    "ports": Key("list", "Where to cap a part's passage: two or more."),
}
_CORNERS = {key: Key("point", f"The {key} corner.", "length", REQUIRED) for key in ("lower", "upper")}
_DRAGS = {
    "drag": Key("datum", "Darcy's force of −drag × u per unit mass: ν over the permeability.", "rate"),
    "inertial_drag": Key(
        "datum", "Forchheimer's force of −inertial_drag × speed × u per unit mass.", "per_length"
    ),
}
_MATERIAL = {
    "diffusivity": Key("of_fields", "How fast it diffuses. Give this or a conductivity.", "diffusivity"),
    "conductivity": Key("of_fields", "For heat, k. It needs a capacity.", "conductivity"),
    "capacity": Key("of_fields", "For heat, ρ c_p.", "capacity"),
    "source": Key("of_fields", "What unit volume gains in unit time.", "source"),
    "initial": Key("datum", "Its value at the start of a run in time.", "value"),
}

# By the table's path. NAME and SCALAR stand for the user's names.
KEYS: dict[str, dict[str, Key]] = {
    "": MESH_KEYS
    | {
        "box": _table("A box in place of a mesh, with the sides xmin, xmax, ymin and so on."),
        "degree": Key("integer", "The degree of the elements, 1 or 2.", "", 2),
        "viscosity": Key(
            "viscosity", "A number or a law. It is kinematic, unless its unit is not.", "viscosity", REQUIRED
        ),
        "density": Key("number", "Scales given and reported pressures, and forces.", "density", 1),
        "gamma": Key("number", "The grad-div weight: by default 0.1 × speed × length.", "diffusivity"),
        "speed": Key("number", "The flow's own speed: by default the largest given one.", "speed"),
        "length": Key("number", "The flow's own length: by default a channel's height.", "length"),
        "force": Key("vector", "A body force per unit mass.", "acceleration"),
        **_DRAGS,
        "stabilization": Key(
            "word",
            'The pressure\'s: "strong" for degree 1, and "paper" for degree 2.',
            choices=("paper", "strong"),
        ),
        "axisymmetric": Key("boolean", "Makes x the axis, and y the radius.", "", False),
        "parameters": _table("Names for use in any number or expression. Each may use those above it."),
        "shape": _table("Parameters that also set the Gmsh geometry's constants of the same names."),
        "design": _table("What --optimize varies, and to what end."),
        "table": _table("Measured data, as functions for expressions."),
        "boundary": _table("The conditions, by the name of a group of the mesh."),
        "scalar": _table("Temperatures and concentrations."),
        "zone": _table("Solids, porous parts and other materials."),
        "time": _table("Makes the run transient."),
        "report": _table("What to measure."),
        "quantities": _table("The user's own numbers, as formulas of reductions over regions."),
        "display": _table("The units of the log and the pictures, by dimension, scalar or quantity."),
    },
    "box": _CORNERS | {"cells": Key("integers", "The number of cells in each direction.", "", REQUIRED)},
    "domain": _CORNERS,
    "ports": {
        "point": Key("point", "A point in the opening.", "length", REQUIRED),
        "normal": Key("point", "The direction of the passage there.", "", REQUIRED),
    },
    "viscosity": {
        "law": Key(
            "word",
            "The power law needs consistency and n, and the other all but consistency and a.",
            "",
            REQUIRED,
            ("power", "carreau-yasuda", "carreau"),
        ),
        "consistency": Key("number", "The power law's viscosity at a shear rate of 1.", "consistency"),
        "n": Key("number", "The exponent of either law."),
        "zero": Key("number", "Carreau and Yasuda's viscosity at rest.", "viscosity"),
        "infinite": Key("number", "Their viscosity at an infinite shear rate.", "viscosity"),
        "time": Key("number", "Their relaxation time.", "time"),
        "a": Key("number", "Yasuda's exponent.", "", 2),
    },
    "design": {
        "vary": _table("The parameters, each with its lower and its upper bound."),
        "minimize": Key("text", "The quantity or the formula that is made least."),
        "maximize": Key("text", "The one that is made greatest."),
        "require": Key("names", 'Comparisons of formulas that must hold, such as "peak <= 60".'),
        "tolerance": Key("number", "The share by which a requirement may be missed.", "", 0.005),
    },
    "table.NAME": {
        "file": Key("text", "A text file whose first column is the argument."),
        "points": Key("list_of_points", "Pairs of an argument and a value, in place of a file."),
        "column": Key("text", "The values' name or number: by default the second column."),
        "periodic": Key("boolean", "Repeats the table with its own span."),
        "interpolation": Key("word", "The curve between the points.", "", "cubic", ("cubic", "linear")),
        "harmonics": Key("integer", "Keeps so many harmonics of a periodic table."),
    },
    "boundary.NAME": {
        "type": Key("word", "The condition, unless a key implies it.", "", None, [*BOUNDARY_TYPES], True),
        "where": Key("test", "Picks the facets whose centres pass this test.", is_reserved=True),
        "near": Key("points", "Picks the group or the patch that is nearest to each point.", "length"),
        "rest": Key("boolean", "Picks every facet that no other boundary has."),
        "velocity": Key("vector", "The given velocity.", "speed", is_reserved=True),
        "flow_rate": Key("of_time", "The volume that enters in unit time.", "flow_rate", is_reserved=True),
        "profile": Key("word", "The shape of a flow rate's velocity.", "", "developed", PROFILES, True),
        "pressure": Key(
            "datum", "The pressure at an outflow, or beyond its resistance.", "pressure", 0, (), True
        ),
        "backflow": Key("boolean", "Damps the flow that comes back in.", is_reserved=True),
        "level": Key("word", "Lets the pressure vary about the given one.", choices=("mean",)),
        "resistance": Key("number", "The outlet's pressure over its outward flux.", "resistance"),
        "windkessel": _table("A resistance, and a capacitance that drains through a second one."),
        "share": Key("number", "The part of the whole flow that leaves here."),
        "with": Key("text", "The periodic partner, which is a moved copy.", is_reserved=True),
    },
    "boundary.NAME.windkessel": {
        "proximal": Key("number", "The resistance before the capacitance.", "resistance", REQUIRED),
        "capacitance": Key("number", "The stored volume over the pressure.", "capacitance", REQUIRED),
        "distal": Key("number", "The resistance behind it.", "resistance", REQUIRED),
    },
    "boundary.NAME.SCALAR": {
        "value": Key("datum", "The value on the boundary. SCALAR = … is short for this.", "value"),
        "flux": Key("of_fields", "What diffuses inwards through unit area.", "flux"),
        "transfer": Key("datum", "Gives an inward flux of transfer × (ambient − the value).", "transfer"),
        "ambient": Key("datum", "The value beyond that transfer.", "value"),
        "entering": Key("datum", "The value in the fluid that enters.", "value"),
    },
    "scalar.NAME": _MATERIAL
    | {
        "capacity": _MATERIAL["capacity"]._replace(kind="number"),
        "buoyancy": Key(
            "direction", "Gives a force of this × (the value − reference) per unit mass.", "buoyancy"
        ),
        "reference": Key("number", "The value that has no buoyancy.", "value", 0),
    },
    "zone.NAME": {
        "solid": Key("boolean", "The zone has no flow.", "", False),
        "where": Key("test", "Picks the cells whose centres pass this test."),
        **_DRAGS,
    },
    "zone.NAME.SCALAR": _MATERIAL,
    "time": {
        "end": Key(
            "number", "The time at which the run ends. A period or average_from can do without.", "time"
        ),
        "step": Key("number", "A fixed time step. By default the steps adapt.", "time"),
        "initial": Key("start", 'The first flow: "rest", "steady" or a velocity.', "speed", "rest"),
        "write_every": Key("number", "The time between snapshots: by default end/50 or period/20.", "time"),
        "tolerance": Key("number", "An adaptive step's relative error: by default from the mesh."),
        "period": Key("number", "Runs until a cycle repeats, and averages the last one.", "time"),
        "settled": Key(
            "number", "How closely a cycle must repeat, or the means be known: by default to 0.001 or 0.02."
        ),
        "average_from": Key(
            "number", "Averages from this time on: to the end, or until the means have settled.", "time"
        ),
        "flow": Key("word", "Steps only the scalars, through the steady flow.", choices=("frozen",)),
    },
    "report": {
        "forces": Key("names", "The boundaries whose force is reported: by default all."),
        "fluxes": Key("names", "The boundaries whose flux is reported: by default all."),
        "probes": Key("list_of_points", "The points at which the fields are reported.", "length"),
        "lines": _table("Samples along lines, each in a CSV file."),
        "separation": Key("names", "The 2D walls on which to find where the shear changes sign."),
        "torques": Key("names", "The boundaries whose torque is reported."),
        "origin": Key("point", "The point about which torques are taken: by default 0.", "length"),
    },
    "region.NAME": {
        "point": Key("point", "Makes it the cross-section that is nearest to this point.", "length"),
        "normal": Key("point", "The section's normal: by default that of the smallest one, downstream."),
        "boundary": Key("names", "Makes it a part of these boundaries."),
        "zone": Key("text", "Makes it a part of this zone, and not of all the fluid."),
        "where": Key("test", "Keeps the part that passes this test."),
        "beyond": Key("text", "Keeps what this section cuts off, on its smaller side."),
    },
    "report.lines.NAME": {
        "start": Key("point", "The first sample.", "length", REQUIRED),
        "end": Key("point", "The last sample.", "length", REQUIRED),
        "points": Key("integer", "The number of samples.", "", 101),
    },
}
