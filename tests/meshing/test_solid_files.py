"""Files of a solid, whose fluid is the passages through it or a box round it."""

from pathlib import Path

import numpy as np
import pytest
from support import ROOT, refusal, run, slow, summary
from surfaces import cad, volume

import pgradiv
from pgradiv import FlowRate, Flux, InputError, Material, Outflow, Scalar, Value, Wall, Zone

COARSE = {"mesh_size": 2.5, "layers": 0}
BORE = "(3, occ.addCylinder(0, {}, 0, 4, 0, 0, {}))"
BLOCK = "block = occ.cut([(3, occ.addBox(0, -2, -1.5, 4, 4, 3))], [{}])[0]"
TUBE = f"occ.cut([{BORE.format(0, 1)}], [{BORE.format(0, 0.5)}])"
ROUNDED = (
    BLOCK.format(BORE.format(0, 0.5))
    + "; occ.synchronize(); rims = gmsh.model.getEntitiesInBoundingBox(-1, -1, -1, 5, 1, 1, 1)\n"
    "occ.fillet([block[0][1]], [c for _, c in rims if gmsh.model.getType(1, c) == 'Circle'], [0.2])"
)
EITHER = pytest.mark.parametrize("suffix", ["step", "stl"])
SLOW_EITHER = pytest.mark.parametrize("suffix", [slow("step"), slow("stl")])


def passages(path, **keys):
    return pgradiv.read_mesh(path, fluid="passages", **COARSE | keys)


@EITHER
def test_a_tubes_bore_has_poiseuilles_drop(suffix):
    mesh = passages(cad(f"tube.{suffix}", TUBE, around=100), mesh_size=1.7)
    sides = {"end1": FlowRate(1), "end2": Outflow(), "wall": Wall()}
    drop = pgradiv.solve(pgradiv.define(mesh, viscosity=1, boundaries=sides)).results["mean_pressures"][
        "end1"
    ]
    assert drop == pytest.approx(8 * 4 / (np.pi * 0.5**4), rel=0.01)
    assert pgradiv.check(mesh)["boundaries"]["end1"]["normal"] == [-1, 0, 0]


@SLOW_EITHER
def test_the_part_may_stay_as_a_solid_that_passes_on_its_heat(suffix):
    mesh = passages(cad(f"tube.{suffix}", TUBE, around=100), solids=["part"], layers=None)
    heat = Scalar(None, {"end1": Value(0), "outside": Flux(1)}, conductivity=1, capacity=100)
    sides = {"end1": FlowRate(1), "end2": Outflow(), "outside": Wall(near=(2, 1, 0))}
    part = Zone(solid=True, scalars={"T": Material(conductivity=50)})
    flow = pgradiv.solve(
        pgradiv.define(mesh, viscosity=1, boundaries=sides, scalars={"T": heat}, zones={"part": part})
    )
    fluxes = flow.results["scalars"]["T"]["fluxes"]
    assert [fluxes["part"], fluxes["end1"] + fluxes["end2"]] == pytest.approx(
        [-8 * np.pi, 8 * np.pi], rel=0.003
    )


@pytest.mark.slow
def test_the_manifolds_groove_and_bolt_holes_stay_dry():
    options = f"--case {ROOT}/runs/manifold.toml --set mesh_size=2 --output out"
    log = run(f"{options} --check --plot", ranks=3).stdout
    assert (
        "between 4 ports" in log
        and "Its other passages stay dry" in log
        and Path("out/boundaries.png").exists()
    )
    run(f"{options} --overwrite", ranks=3)
    shares = [summary("out")["fluxes"][f"end{number}"] / 5e-7 for number in (2, 3, 4)]
    assert shares == pytest.approx([0.4715, 0.3183, 0.2103], abs=0.01)  # those of its fluid, given directly
    assert "nothing to do" in run(f"{options} --resume").stdout


@SLOW_EITHER
def test_a_port_in_a_curved_wall_gets_a_flat_cap_just_behind_its_rim(suffix):
    rod = "[(3, occ.addCylinder(0, 0, -2, 0, 0, 4, 1))]"
    cross = f"occ.cut({rod}, [(3, occ.addCylinder(-2, 0, 0, 4, 0, 0, 0.4))])"
    found = pgradiv.check(passages(cad(f"cross.{suffix}", cross, around=80)))["boundaries"]
    assert found["end1"]["normal"] == pytest.approx([-1, 0, 0], abs=0.01)
    assert found["end2"]["centre"][0] == pytest.approx(np.sqrt(1 - 0.4**2), abs=0.02)


@SLOW_EITHER
def test_a_rounded_lip_needs_its_ports(suffix):
    path = cad(f"lip.{suffix}", ROUNDED, around=60)
    with pytest.raises(InputError, match="rounded lip.*ports = "):
        passages(path)
    ports = [{"point": (x, 0, 0), "normal": (1, 0, 0)} for x in (0.5, 3.5)]
    assert volume(passages(path, ports=ports)) == pytest.approx(3 * np.pi / 4, rel=0.01)
    for point, message in (((3, 1, 0), "cuts no opening"), ((9, 0, 0), "cuts no opening")):
        with pytest.raises(InputError, match=message):
            passages(path, ports=[ports[0], {"point": point, "normal": (1, 0, 0)}])


@SLOW_EITHER
def test_of_two_passages_a_seed_picks_one_and_a_missing_port_is_found(suffix):
    path = cad(f"two.{suffix}", BLOCK.format(f"{BORE.format(-1, 0.5)}, {BORE.format(1, 0.4)}"), around=80)
    with pytest.raises(InputError, match="2 passages.*`seed`"):
        passages(path)
    assert volume(passages(path, seed=(2, 1, 0))) == pytest.approx(4 * np.pi * 0.4**2, rel=0.01)
    assert len(passages(path, seed=[(2, 1, 0), (2, -1, 0)]).traits.remarks.openings) == 4
    with pytest.raises(InputError, match="in no passage"):
        passages(path, seed=(2, 0, 0))
    with pytest.raises(InputError, match="still open to the outside"):
        passages(path, ports=[{"point": (0, y, 0), "normal": (1, 0, 0)} for y in (-1, 1)])


@pytest.mark.slow
def test_a_part_that_is_used_as_fluid_gets_a_warning_unless_the_case_says_so():
    path = cad("tube.step", TUBE)
    sides = {"in": FlowRate(1, near=(0, 0.7, 0)), "out": Outflow(near=(4, 0.7, 0)), "w": Wall(rest=True)}
    for fluid, count in ((None, 1), ("inside", 0)):
        mesh = pgradiv.read_mesh(path, fluid=fluid, **COARSE)
        for checked in (mesh, pgradiv.define(mesh, viscosity=1, boundaries=sides)):
            assert str(pgradiv.check(checked)["warnings"]).count('fluid = "passages"') == count


@pytest.mark.slow
def test_flow_across_a_pin_is_no_sign_of_a_part():
    mesh = pgradiv.read_mesh(cad("pin.step", BLOCK.format(BORE.format(0, 0.5))), **COARSE)
    sides = {"in": FlowRate(1, near=(2, -2, 0)), "out": Outflow(near=(2, 2, 0)), "w": Wall(rest=True)}
    assert pgradiv.check(pgradiv.define(mesh, viscosity=1, boundaries=sides))["warnings"] == []


@pytest.mark.parametrize("suffix", ["stl", slow("step")])
def test_a_box_round_a_body_may_cut_it(suffix):
    domain = {"lower": (-4, -4, 0), "upper": (8, 4, 4)}
    mesh = pgradiv.read_mesh(
        cad(f"ball.{suffix}", "occ.addSphere(0, 0, 0, 0.5)", 80),
        fluid="around",
        domain=domain,
        scale=2,
        mesh_size=1.6,
    )
    found = pgradiv.check(mesh)
    areas = {name: own["area"] for name, own in found["boundaries"].items()}
    assert areas == pytest.approx(
        {"body": 2 * np.pi, "xmin": 32, "xmax": 32, "ymin": 48, "ymax": 48, "zmin": 96 - np.pi, "zmax": 96},
        rel=0.01,
    )
    assert "[boundary.xmin]\nvelocity = [1, 0, 0]" in found["case"] and 'type = "symmetry"' in found["case"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('fluid = "outside"', "Did you mean 'inside'"),
        ("seed = [0, 0, 0]", 'seed is for fluid = "passages"'),
        ('fluid = "around"\ndomain = {lower = [0, 0, 0], upper = [1, 1, 0]}', "must be above"),
        ('fluid = "passages"\nports = [{point = [0, 0, 0], normal = [1, 0, 0]}]', "two or more"),
        ('fluid = "passages"\nseed = [0, 0]', "3 numbers"),
        ('fluid = "passages"', "needs the closed surface"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    Path("case.toml").write_text(f"mesh = '{ROOT}/runs/vessel.stl'\n{keys}\n")
    assert message in refusal("--case case.toml --check")


@SLOW_EITHER
def test_an_oblique_end_is_a_port(suffix):
    cut = (
        f"tube = {TUBE}[0]; box = [(3, occ.addBox(3, -5, -5, 9, 10, 10))]\n"
        "occ.rotate(box, 3, 0, 0, 0, 0, 1, 0.7); occ.cut(tube, box)"
    )
    assert volume(passages(cad(f"cut.{suffix}", cut, around=80))) == pytest.approx(3 * np.pi / 4, rel=0.01)


@SLOW_EITHER
def test_two_ports_in_one_pocket_are_capped_each(suffix):
    boxes = "(3, occ.addBox(3, -1.6, -0.6, 0.6, 3.2, 1.2)), (3, occ.addBox(0, -1.8, -1, 0.2, 3.6, 2))"
    bores = ", ".join(f"(3, occ.addCylinder(0, {y}, 0, 3.2, 0, 0, 0.4))" for y in (-1, 1))
    path = cad(f"pocket.{suffix}", BLOCK.format(f"{bores}, {boxes}"), around=80)
    assert volume(passages(path)) == pytest.approx(2 * 2.8 * np.pi * 0.4**2 + 0.6 * 3.2 * 1.2, rel=0.01)
