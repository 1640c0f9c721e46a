"""Zones, solids and materials."""

import math
import xml.etree.ElementTree as xml

import meshes
import numpy as np
import pytest
from support import DATA, field, read_rows, refusal, run, slow, summary

import pgradiv
from pgradiv import (
    FlowRate,
    Flux,
    InputError,
    Material,
    Outflow,
    Periodic,
    Scalar,
    Slip,
    Time,
    Transfer,
    Value,
    Velocity,
    Wall,
    Zone,
)

PLATES = DATA / "zones/plates.toml"
SIDES = dict.fromkeys(("xmin", "xmax", "ymin", "ymax"), Wall())


def plates_exact(x, y):
    depth = np.minimum(y, 1 - y)
    return 1.5 * x + np.where(depth > 0, 2 * y**3 - y**4 - y, -10 * depth**2 - 10 * depth)


def test_heated_plates_have_the_exact_temperature_and_balance():
    solution = pgradiv.solve(pgradiv.load_case(PLATES))
    points = np.random.default_rng(0).uniform([0, -0.5], [2, 1.5], (50, 2))
    assert solution.evaluate_scalar("T", points) == pytest.approx(plates_exact(*points.T), abs=2e-4)
    results = solution.results
    heat = results["scalars"]["T"]
    assert heat["fluxes"]["xmin"] + heat["fluxes"]["xmax"] == pytest.approx(2, rel=1e-8)
    assert heat["fluxes"]["plates"] == pytest.approx(-2, rel=1e-4)
    assert heat["flow_means"]["xmax"] == pytest.approx(3 - 17 / 70, rel=1e-4)
    assert heat["zones"]["plates"] == pytest.approx({"mean": 1.5 + 5 / 3, "min": 0, "max": 5.5}, abs=1e-4)
    assert results["forces"]["plates"][0] == pytest.approx(1.6, rel=1e-6)
    assert results["walls"]["plates"]["mean"] == pytest.approx(0.4, rel=1e-6)
    inside = results["probes"][1]
    assert inside["T"] == pytest.approx(3.375, rel=1e-4) and inside["velocity"] == [0, 0]
    assert math.isnan(inside["pressure"]) and not results["warnings"]


def test_an_inlets_value_does_not_cool_the_solid_round_its_rim():
    copper = Material(diffusivity=1, source=1)
    problem = pgradiv.define(
        pgradiv.box([0, 0], [4, 1.5], [16, 12]),
        viscosity=1,
        boundaries={"inlet": FlowRate(1, where="x < 1e-9 and y < 1"), "xmax": Outflow(), "ymin": Slip()},
        scalars={"T": Scalar(1e-3, {"inlet": Value(0)})},
        zones={"copper": Zone(solid=True, where="y > 1", scalars={"T": copper})},
    )
    heat = pgradiv.solve(problem).results["scalars"]["T"]
    assert heat["fluxes"]["inlet"] + heat["fluxes"]["xmax"] == pytest.approx(2, rel=1e-6)
    assert heat["flow_means"]["xmax"] == pytest.approx(2, rel=0.05)


@pytest.mark.slow
def test_solids_are_shown_stored_and_estimated_on_any_ranks():
    run(f"--case {PLATES} --output out --estimate --plot", ranks=3)
    points, zones = field("out", "mesh/points"), field("out", "mesh/zone")
    assert field("out", "T") == pytest.approx(plates_exact(*points.T[:2]), abs=2e-4)
    heights = points[field("out", "mesh/cells"), 1].mean(axis=1)
    assert (zones == (abs(heights - 0.5) > 0.5)).all()
    assert xml.parse("out/solution.xdmf").find(".//Attribute[@Name='zone']").get("Center") == "Cell"
    found = summary("out")
    error = found["scalars"]["T"]["flow_means"]["xmax"] - (3 - 17 / 70)
    assert abs(error) < found["errors"]["scalars"]["T"]["flow_means"]["xmax"] < 1e-3
    loaded = pgradiv.load("out", pgradiv.load_case(PLATES)).results["scalars"]["T"]
    assert loaded["zones"]["plates"] == pytest.approx(found["scalars"]["T"]["zones"]["plates"], abs=1e-12)


def test_a_run_in_time_with_solids_resumes_and_starts_another():
    case = f"--case {PLATES} --set box.cells=[4,8] --time-step 0.125 --set time.average_from=0.5"
    run(f"{case} --end-time 2 --output whole")
    run(f"{case} --end-time 1 --output parts")
    run(f"{case} --end-time 2 --output parts --resume", ranks=2)
    for name in ("T", "mean_T"):
        assert field("parts", name) == pytest.approx(field("whole", name), abs=1e-4)
    run(f"{case} --end-time 1 --output later --initial whole")
    before, after = (
        [float(row["scalar_T_zone_plates_mean"]) for row in read_rows(f"{name}/history.csv")]
        for name in ("whole", "later")
    )
    assert 0 < after[0] - before[-1] < before[1] - before[0]


def test_two_bodies_in_sudden_contact_meet_at_their_effusivities_mean():
    body = Zone(solid=True, where="x < 0", scalars={"T": Material(conductivity=8, capacity=2, initial=400)})
    problem = pgradiv.define(
        pgradiv.box([-2, 0], [1, 0.1], [60, 1]),
        viscosity=1,
        boundaries=SIDES,
        scalars={"T": Scalar(conductivity=1, capacity=1, initial=300)},
        zones={"body": body},
        time=Time(0.02),
    )
    solution, x = pgradiv.solve(problem), np.linspace(-1, 0.5, 31)
    exact = [380 - (20 * math.erf(s / 0.32**0.5) if s < 0 else 80 * math.erf(s / 0.08**0.5)) for s in x]
    assert solution.evaluate_scalar("T", np.c_[x, 0 * x + 0.05]) == pytest.approx(exact, abs=0.1)
    heat = solution.results["scalars"]["T"]
    assert heat["fluxes"]["body"] == pytest.approx(-0.1 * 80 / math.sqrt(0.02 * math.pi), rel=3e-3)
    assert 4 * heat["zones"]["body"]["mean"] + heat["zones"]["fluid"]["mean"] == pytest.approx(1900, rel=1e-6)


def air_beside(conductivity, time=None, cells=16):
    """De Vahl Davis's cavity at Ra 10⁴, heated through a wall that is a quarter as thick."""
    wall = Material(conductivity=conductivity, capacity=3000, initial=301)
    air = Scalar(
        None, {"xmin": Value(301), "xmax": Value(300)}, 0, 300, [0, 7100], 300.5, conductivity=1, capacity=1
    )
    return pgradiv.define(
        pgradiv.box([-0.25, 0], [1, 1], [5 * cells // 4, cells]),
        viscosity=0.71,
        boundaries=SIDES,
        scalars={"T": air},
        zones={"wall": Zone(solid=True, where="x < 0", scalars={"T": wall})},
        time=time,
    )


def test_air_beside_copper_has_the_published_nusselt_number():
    solution = pgradiv.solve(air_beside(15000))
    fluxes, bars = solution.results["scalars"]["T"]["fluxes"], pgradiv.estimate(solution)["scalars"]["T"]
    assert fluxes["xmax"] == pytest.approx(2.2448, rel=1e-3)
    assert [fluxes["xmin"], fluxes["wall"]] == pytest.approx([-fluxes["xmax"]] * 2, rel=1e-6)
    assert abs(fluxes["xmax"] - 2.2448) < bars["fluxes"]["xmax"] + 2e-4 < 0.01
    with pytest.raises(InputError, match="enters a solid"):
        pgradiv.stability(solution)


def test_buoyancy_beside_a_poor_conductor_is_the_same_steady_and_in_time():
    steady = pgradiv.solve(air_beside(0.5, cells=8))
    late = pgradiv.solve(air_beside(0.5, Time(4000, 100), cells=8))
    assert 0.7 < steady.results["scalars"]["T"]["fluxes"]["xmax"] < 1.06
    assert late.velocity == pytest.approx(steady.velocity, abs=1e-3 * np.abs(steady.velocity).max())


@pytest.mark.parametrize(("kind", "degree"), [("triangle", 2), ("tetra", 2), slow("hexahedron", 1)])
def test_layers_of_solids_conduct_in_series(kind, degree):
    """The second scalar enters no solid."""
    mesh = meshes.read(kind, 4, mapping=lambda points: points)
    zones = {
        name: Zone(solid=True, where=where, scalars={"T": Material(diffusivity=k)})
        for name, where, k in [("skin", "x < 0.25", 0.1), ("core", "0.25 < x < 0.5", 50)]
    }
    scalars = {
        "T": Scalar(2, {"xmin": Flux(3), "xmax": Transfer(4, 10)}),
        "c": Scalar(1, {"core": Value(1), "xmax": Value(0)}),
    }
    walls = {"xmax": Wall(), "sides": Wall(where="x > 0.5 and x < 0.999")}
    problem = pgradiv.define(mesh, viscosity=1, boundaries=walls, scalars=scalars, zones=zones, degree=degree)
    results = pgradiv.solve(problem).results["scalars"]
    assert results["T"]["means"]["xmin"] == pytest.approx(10 + 3 * (1 / 4 + 0.5 / 2 + 0.25 / 50 + 0.25 / 0.1))
    assert results["T"]["fluxes"] == pytest.approx({"xmin": -3, "core": -3, "xmax": 3, "sides": 0}, abs=1e-7)
    assert results["c"]["fluxes"]["xmax"] == pytest.approx(2) and list(results["c"]["zones"]) == ["fluid"]


def test_a_heated_rod_on_the_axis_has_a_parabolic_temperature():
    rod = Zone(solid=True, where="y < 0.5", scalars={"T": Material(conductivity=5, source=80)})
    problem = pgradiv.define(
        pgradiv.box([0, 0], [1, 1], [2, 16]),
        viscosity=1,
        boundaries={"shell": Wall(where="y > 0.999"), "ends": Wall(rest=True)},
        scalars={"T": Scalar(boundaries={"shell": Value(0)}, conductivity=2, capacity=1000)},
        zones={"rod": rod},
        axisymmetric=True,
    )
    heat = pgradiv.solve(problem).results["scalars"]["T"]
    assert heat["fluxes"]["shell"] == pytest.approx(20 * math.pi, rel=1e-8)
    assert heat["zones"]["rod"]["max"] == pytest.approx(5 * math.log(2) + 1, rel=1e-5)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_porous_plug_has_darcy_and_forchheimers_pressure_drop(degree):
    problem = pgradiv.define(
        pgradiv.box([0, 0], [3, 1], [30, 4]),
        viscosity=0.01,
        boundaries={"xmin": Velocity([2, 0]), "xmax": Outflow(), "ymin": Slip(), "ymax": Slip()},
        zones={"filter": Zone(where="1 < x < 2", drag=1000, inertial_drag=400)},
        degree=degree,
    )
    results = pgradiv.solve(problem).results
    assert results["mean_pressures"]["xmin"] == pytest.approx(3600, rel=5e-3) and not results["warnings"]


def test_a_periodic_cell_finds_its_force_and_its_nusselt_number():
    """Between plates with a uniform flux, Nu = 140/17."""
    problem = pgradiv.define(
        pgradiv.box([0, 0], [1, 1], [2, 12]),
        viscosity=0.01,
        boundaries={"xmin": Periodic("xmax", flow_rate=3), "ymin": Wall(), "ymax": Wall()},
        scalars={"T": Scalar(0.5, {"ymin": Flux(1), "ymax": Flux(1)}, source="-2*u/3")},
    )
    solution = pgradiv.solve(problem)
    results, heat = solution.results, solution.results["scalars"]["T"]
    assert results["driving_force"] == pytest.approx([0.36, 0], rel=1e-5)
    assert results["fluxes"]["xmin"] == pytest.approx(-3, rel=1e-6)
    assert 4 / (heat["means"]["ymin"] - heat["flow_means"]["xmin"]) == pytest.approx(140 / 17, rel=1e-4)


def test_a_periodic_flow_rate_may_vary_in_time():
    boundaries = {"xmin": Periodic("xmax", flow_rate="sin(t)"), "ymin": Slip(), "ymax": Slip()}
    problem = pgradiv.define(
        pgradiv.box([0, 0], [1, 2], [3, 3]), viscosity=1, boundaries=boundaries, time=Time(1)
    )
    assert pgradiv.solve(problem).results["driving_force"][0] == pytest.approx(math.cos(1) / 2, rel=1e-3)


def test_walls_that_heat_a_periodic_cell_need_a_sink():
    problem = pgradiv.define(
        pgradiv.box([0, 0], [1, 1], [2, 4]),
        viscosity=1,
        boundaries={"xmin": Periodic("xmax", flow_rate=1), "ymin": Wall(), "ymax": Wall()},
        scalars={"T": Scalar(1, {"ymin": Flux(1)})},
    )
    with pytest.raises(InputError, match="gains 1 in unit time"):
        pgradiv.solve(problem)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("zone.lid.solid=true", "zone.lid: the mesh has no such group of cells"),
        ("zone.lid.where='y > 1'", "zone.plates and zone.lid overlap in 64 cells"),
        ("zone.lid.where='y > 9'", "zone.lid has no cell"),
        ("zone.plates.where='y < 9'", "there is no fluid"),
        ("zone.plates.drag=1", "no flow to drag"),
        ("zone.plates.Q.source=1", "there is no scalar 'Q'"),
        ("zone.plates.T={diffusivity=1}", "Give both the same one"),
        ("scalar.T.diffusivity=1", "either a diffusivity"),
        ("scalar.T.conductivity='T - 9'", "Keep it positive"),
        ("scalar.T.source=w", "only u and v"),
        ("boundary.xmin.T=2*u", "depends on the solution"),
        ("boundary.xmax={T=1}", "touches the fluid, and has no condition"),
        ("boundary.ymin.type=outflow", "lies on solids alone"),
        ('time={end=1,flow="icy"}', "time.flow must be"),
    ],
)
def test_bad_zones_and_materials_are_refused(options, words):
    key, value = options.split("=", 1)
    assert words in refusal(f"--case {PLATES} --set {key}='{value.strip(chr(39))}'")


def test_a_heated_solid_must_be_able_to_lose_its_heat():
    """The lining does not conduct, so it cuts the heater off from the fluid."""
    zones = {
        "heater": Zone(solid=True, where="y < 0.25", scalars={"T": Material(diffusivity=1, source=1)}),
        "lining": Zone(solid=True, where="0.25 < y < 0.5"),
    }
    boundaries = {"xmin": FlowRate(1, where="x < 1e-9 and y > 0.5"), "xmax": Outflow(), "ymax": Wall()}
    with pytest.raises(InputError, match="cannot leave a solid"):
        pgradiv.define(
            pgradiv.box([0, 0], [1, 1], [4, 4]),
            viscosity=1,
            boundaries=boundaries,
            scalars={"T": Scalar(1, {"xmin": Value(0)})},
            zones=zones,
        )


def test_a_solid_must_share_its_nodes_with_the_fluid(tmp_path):
    (tmp_path / "two.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {0.13, 1, 0, 0.7, 1};\n'
        'Physical Surface("water") = {1}; Physical Surface("lid") = {2}; Mesh.MeshSizeMax = 0.3;\n'
    )
    (tmp_path / "case.toml").write_text(
        'mesh = "two.geo"\nviscosity = 1\nzone.lid.solid = true\n'
        'boundary.all = { type = "wall", rest = true }\n'
    )
    assert "do not share their nodes" in refusal("--case case.toml", ranks=2)
