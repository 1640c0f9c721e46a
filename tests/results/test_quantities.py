"""Regions and quantities, against Poiseuille's and Womersley's flows."""

import json
from pathlib import Path

import meshes
import numpy as np
import pytest
from scipy.special import jv
from support import python, read_rows, refusal, run, summary

import pgradiv
from pgradiv import FlowRate, InputError, Outflow, Region, Slip, Time, Velocity, Wall

NU = 0.1
PIPE = """SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 3, 0, 0, 1};
Physical Surface("wall") = {1}; Physical Surface("outlet") = {2}; Physical Surface("inlet") = {3};
Physical Volume("fluid") = {1};
Mesh.MeshSizeMax = 0.28;
"""
CHANNEL = """box = { lower = [0, 0], upper = [2, 1], cells = [5, 4] }
viscosity = 0.1
boundary.xmin.velocity = ["4*y*(1 - y)", 0]
boundary.xmax.type = "outflow"
boundary.walls = { type = "wall", rest = true }
region.middle.point = [0.9, 0.3]
region.floor = { boundary = "walls", where = "y < 0.5 and x > 0.3" }
quantities.drop = "mean(pressure, xmin) - mean(pressure, middle)"
"""


def measured(flow, exact):
    return {formula: flow.quantity(formula) for formula in exact}


def channel(mesh, **keys):
    """u = 4 y (1 − y), and p = 0.8 (1 − x)."""
    sides = {"zmin": Slip(), "zmax": Slip()} if mesh.dim == 3 else {}
    inflow = Velocity(["4*y*(1 - y)", 0, 0][: mesh.dim])
    boundaries = {"xmin": inflow, "xmax": Outflow(), "ymin": Wall(), "ymax": Wall(), **sides}
    return pgradiv.solve(pgradiv.define(mesh, viscosity=NU, boundaries=boundaries, **keys), rtol=1e-9)


@pytest.mark.parametrize("kind", meshes.KINDS)
def test_every_kind_of_cell_gives_poiseuilles_values(kind):
    dim = 3 if kind in meshes.SOLID else 2
    centre, radius = [0.43, 0.5, 0.5][:dim], 0.3
    distance = "hypot(x - 0.43, y - 0.5)"
    regions = {
        "square": Region(point=centre),
        "oblique": Region(point=centre, normal=[1, 0.3, 0.2][:dim]),
        "strip": Region(boundary="ymin", where="0.21 < x < 0.77"),
        "rear": Region(boundary="ymax", beyond="late"),
        "late": Region(point=[0.7, 0.5, 0.5][:dim], normal=[1, 0, 0][:dim]),
        "core": Region(where="abs(y - 0.5) < 0.2"),
        "disc": Region(where=f"{distance} < {radius}"),
        "tail": Region(beyond="late"),
    }
    flow = channel(meshes.read(kind, 4 if dim == 2 else 3, mapping=lambda p: p**1.2), regions=regions)
    exact = {
        "mean(pressure, square)": 0.8 * 0.57,
        "flux(1, square)": 2 / 3,
        "flux(1, oblique)": 2 / 3,
        "-flux(1, xmin)": 2 / 3,
        "flow_mean(u, square)": 0.8,
        "integral(1, strip)": 0.56,
        "mean(shear, strip)": 0.4,
        "mean(pressure, strip)": 0.8 * 0.51,
        "integral(x, rear)": 0.3 * 0.85,
        "mean(u, core)": 1 - 4 * 0.2**2 / 3,
        "integral(1, disc)": np.pi * radius**2,
        "mean(speed, disc)": 1 - radius**2,
        "integral(dissipation, fluid)": 0.8 * 2 / 3,
        "integral(u, tail)": 0.3 * 2 / 3,
        "maximum(shear_rate, fluid)": 4,
        "mean(vorticity^2, tail)": 16 / 3,
        "force_x(ymin)": 0.4,
    }
    assert measured(flow, exact) == pytest.approx(exact, rel=1e-3)


def test_curved_inner_sides_change_nothing():
    regions = {"cut": Region(point=[0.4, 0.5], normal=[2, 0]), "part": Region(where="x + y < 0.8")}
    flow = channel(meshes.read("mixed", 8, order=2), regions=regions)
    exact = {"flux(1, cut)": 2 / 3, "mean(pressure, cut)": 0.48, "integral(1, part)": 0.32}
    exact["percentile(x, fluid, 30)"] = 0.3
    assert measured(flow, exact) == pytest.approx(exact, rel=1e-3)


def pipe_values(flow):
    """u = 1 − r², and p = 4 ν (3 − x)."""
    exact = {
        "integral(1, cut)": np.pi,
        "flux(1, cut)": np.pi / 2,
        "flux(1, oblique)": np.pi / 2,
        "mean(pressure, inlet) - mean(pressure, cut)": 4 * NU * 1.3,
        "flow_mean(u, cut)": 2 / 3,
        "mean(shear, band)": 2 * NU,
        "integral(1, band)": 2 * np.pi * 1.1,
        "mean(u, core)": 1 - 0.6**2 / 2,
        "integral(dissipation, fluid)": 6 * np.pi * NU,
    }
    assert measured(flow, exact) == pytest.approx(exact, rel=1e-3)


def pipe_regions(dim):
    return {
        "cut": Region(point=[1.3, 0.2, 0][:dim]),
        "oblique": Region(point=[1.5, 0.5, 0][:dim], normal=[1, 0.4, 0.3][:dim]),
        "band": Region(boundary="wall", where="0.9 < x < 2"),
        "core": Region(where="hypot(y, z) < 0.6" if dim == 3 else "y < 0.6"),
    }


@pytest.mark.slow
def test_a_curved_pipe_gives_poiseuilles_values():
    boundaries = {"inlet": FlowRate(np.pi / 2), "outlet": Outflow(), "wall": Wall()}
    mesh = meshes.from_geometry(PIPE)
    pipe_values(
        pgradiv.solve(pgradiv.define(mesh, viscosity=NU, boundaries=boundaries, regions=pipe_regions(3)))
    )


def test_an_axisymmetric_pipe_gives_poiseuilles_values():
    boundaries = {"inlet": FlowRate(np.pi / 2, where="x == 0"), "xmax": Outflow(), "wall": Wall("y == 1")}
    mesh = pgradiv.box((0, 0), (3, 1), (7, 3))
    keys = {"axisymmetric": True, "regions": pipe_regions(2)}
    pipe_values(pgradiv.solve(pgradiv.define(mesh, viscosity=NU, boundaries=boundaries, **keys)))


def test_womersleys_flow_in_time():
    """The flow rate is π (1 + cos 2πt)/2."""
    root = 1j**1.5 * np.sqrt(2 * np.pi / NU)
    mean = 1 - 2 * jv(1, root) / (root * jv(0, root))
    gradient, shear = abs(np.pi / mean), abs(NU * root * jv(1, root) / jv(0, root) / mean / 2)
    in_core = abs((1 - 2 * jv(1, 0.6 * root) / (0.6 * root * jv(0, root))) / mean / 2)
    swing = np.linspace(0, 2 * np.pi, 100_000, endpoint=False)
    exact = {
        "time_max(mean(pressure, inlet) - mean(pressure, cut))": 1.3 * (4 * NU + gradient),
        "time_min(mean(u, core))": 1 - 0.6**2 / 2 - in_core,
        "time_max(mean(shear, band))": 2 * NU + shear,
        "time_mean(flux(1, oblique))": np.pi / 2,
        "mean(tawss, band)": np.abs(2 * NU + shear * np.cos(swing)).mean(),
    }
    inflow = FlowRate("pi*(1 + cos(2*pi*t))/2", "womersley", "x == 0")
    problem = pgradiv.define(
        pgradiv.box((0, 0), (3, 1), (3, 20)),
        viscosity=NU,
        axisymmetric=True,
        boundaries={"inlet": inflow, "xmax": Outflow(backflow=False), "wall": Wall("y == 1")},
        time=Time(period=1, settled=1e-4, initial="steady"),
        regions=pipe_regions(2),
        quantities={f"q{index}": formula for index, formula in enumerate(exact)},
    )
    found = pgradiv.solve(problem).results["quantities"]
    assert dict(zip(exact, found.values())) == pytest.approx(exact, rel=1e-3)


def test_three_ranks_give_the_same_numbers():
    more = 'quantities.q = "percentile(shear*x, floor, 80) + flux(u, middle) + maximum(u, middle)"\n'
    more += 'region.tail.beyond = "middle"\nquantities.r = "integral(pressure, tail)"\n'
    Path("case.toml").write_text(CHANNEL + more)
    run("--case case.toml --rtol 1e-9 --output one")
    log = run("--case case.toml --rtol 1e-9 --output three --plot", ranks=3).stdout
    assert summary("three")["quantities"] == pytest.approx(summary("one")["quantities"], rel=1e-6)
    assert summary("one")["quantities"]["r"] == pytest.approx(0.8 * (2 * 0.9 - 0.9**2 / 2))
    assert log.index("  drop ") < log.index("kinetic energy")
    assert {"regions.png", "section-middle.png"} <= set(summary("three")["files"])


def test_a_section_is_the_piece_that_is_nearest_to_its_point():
    """A solid parts a channel into two, of which the upper one has the plane's longer piece."""
    problem = pgradiv.define(
        pgradiv.box((0, 0), (4, 1), (16, 8)),
        viscosity=NU,
        boundaries={"xmax": FlowRate(1), "xmin": Outflow(), "ymin": Wall(), "ymax": Wall()},
        zones={"island": pgradiv.Zone(solid=True, where="1 < x < 3 and 0.25 < y < 0.5")},
        regions={"low": Region(point=[2.1, 0.1]), "high": Region(point=[2.1, 0.8])},
    )
    flow = pgradiv.solve(problem)
    assert [flow.quantity(f"integral(1, {name})") for name in ("low", "high")] == pytest.approx(
        [0.25, 0.5], 1e-3
    )
    assert flow.quantity("flux(1, low) + flux(1, high)") == pytest.approx(1, rel=1e-3)  # downstream, along −x
    with pytest.raises(InputError, match="does not cut the fluid in two"):
        flow.quantity("mean(u, part)", {"part": Region(beyond="low")})


def test_a_stored_flow_answers_new_quantities():
    Path("case.toml").write_text(CHANNEL)
    run("--case case.toml --output out")
    log = run(
        "--case case.toml --output out --resume --set 'quantities.more=\"2*drop + integral(1, floor)\"'"
    ).stdout
    assert "Newton" not in log and "Picard" not in log
    assert summary("out")["quantities"] == pytest.approx({"drop": 0.72, "more": 1.44 + 1.7})
    flow = pgradiv.load("out", pgradiv.load_case("case.toml"))
    assert flow.quantity("drop*flux(1, new)", {"new": Region(point=[1.5, 0.5])}) == pytest.approx(0.48)


def test_quantities_are_in_the_history_the_averages_the_sweep_and_the_bars():
    Path("case.toml").write_text(CHANNEL)
    run("--case case.toml --output bars --estimate")
    assert 0 < summary("bars")["errors"]["quantities"]["drop"] < 1e-4
    run("--case case.toml --output sweep --Re 5 10")
    first, second = (float(row["drop"]) for row in read_rows("sweep/sweep.csv"))
    assert first == pytest.approx(2 * second, rel=1e-4)
    timed = (
        CHANNEL.replace("4*y*(1 - y)", "4*y*(1 - y)*(2 + sin(2*pi*t))") + "time = { period = 1, end = 2 }\n"
    )
    Path("case.toml").write_text(timed + 'quantities.through = "flux(1, middle)"\n')
    run("--case case.toml --output time")
    last = read_rows("time/history.csv")[-1]
    assert float(last["through"]) == pytest.approx(4 / 3, rel=1e-3)
    assert summary("time")["averages"]["quantities"]["through"] == pytest.approx(4 / 3, rel=1e-3)
    run("--case case.toml --output time --resume --set 'quantities.peak=\"time_max(through)\"'")
    assert summary("time")["quantities"]["peak"] == pytest.approx(2, rel=2e-3)
    assert "snapshots" in summary("time")["warnings"][1]
    flow = pgradiv.load("time", pgradiv.load_case("case.toml"))
    with pytest.warns(UserWarning, match="snapshots"):
        assert flow.quantity("time_min(through)") == pytest.approx(2 / 3, rel=2e-3)
    with pytest.raises(InputError, match="did not follow"):
        flow.quantity("time_mean(force_x(walls))")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('region.none.where = "x > 5"', "region.none: it is empty"),
        ("region.off.point = [0.5, 3]", "region.off"),
        ('region.part = { boundary = "walls", beyond = "midle" }', "middle"),
        ('quantities.q = "mean(shear, middle)"', "only on walls"),
        ('quantities.q = "mean(tawss, floor)"', "steady"),
        ('quantities.q = "flux(1, fluid)"', "is a volume"),
        ('quantities.q = "mean(w, fluid)"', "only u and v"),
        ('quantities.q = "mean(presure, fluid)"', "pressure"),
        ('quantities.q = "mean(u, flor)"', "floor"),
        ('quantities.q = "pressure"', "Reduce it"),
        ('quantities.q = "mean(u)"', "write mean(f, region)"),
        ('quantities.q = "1 + q"', "depends on itself"),
        ('quantities.time = "1"', "taken"),
    ],
)
def test_a_faulty_one_is_refused_before_the_solve(line, words):
    Path("case.toml").write_text(f"{CHANNEL}{line}\n")
    assert words in refusal("--case case.toml")


@pytest.mark.slow
def test_an_empty_region_stops_every_rank():
    Path("case.toml").write_text(f'{CHANNEL}region.none.where = "x > 5"\n')
    assert "it is empty" in refusal("--case case.toml", ranks=3)


def test_a_case_without_units_does_not_load_pint():
    Path("case.toml").write_text(CHANNEL)
    code = "import sys, pgradiv; pgradiv.solve(pgradiv.load_case('case.toml')); print('pint' in sys.modules)"
    assert json.loads(python(code).stdout.lower()) is False
