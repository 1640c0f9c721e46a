"""The balances hold for a sound run, and notice a fault in the equations or in the report."""

from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import pytest
from support import DATA, run, slow, summary

import pgradiv
from pgradiv import FlowRate, Flux, Material, Outflow, Scalar, Slip, Time, Value, Zone
from pgradiv.equations.terms.drag import Drag
from pgradiv.equations.terms.transport import CarriedCapacity, Storage
from pgradiv.results.tractions import Tractions


def heated_channel(time=None):
    plate = Material(conductivity=5, capacity=3, source=4)
    return pgradiv.define(
        pgradiv.box([0, 0], [2, 1.5], [8, 6]),
        viscosity=0.1,
        density=3,
        force=[0, -2],
        boundaries={
            "in": FlowRate(1, where="x == 0 and y < 1"),
            "out": Outflow(where="x == 2 and y < 1", level="mean"),
            "ymin": Slip(),
        },
        scalars={"T": Scalar(None, {"in": Value(300), "ymin": Flux(1)}, 0, 300, conductivity=1, capacity=20)},
        zones={
            "filter": Zone(where="0.5 < x < 1 and y < 1", drag=6),
            "plate": Zone(where="y > 1", solid=True, scalars={"T": plate}),
        },
        time=time,
    )


def faults(problem):
    warnings = pgradiv.solve(problem).results["warnings"]
    return " ".join(text for text in warnings if "tolerance does not explain" in text)


def doubled(term):
    """Make a linear term twice as large."""
    blocks = term.linearisation
    return patch.object(
        term, "linearisation", lambda *given: (b._replace(factor=2 * b.factor) for b in blocks(*given))
    )


def test_the_summary_has_each_balances_terms():
    results = pgradiv.solve(heated_channel()).results
    books = results["balances"]
    assert [books["mass"]["entering"], books["mass"]["leaving"]] == pytest.approx([1, 1])
    assert books["momentum"]["body_force"] == pytest.approx([0, -2 * 3 * 2])
    assert books["momentum"]["drag"][0] == pytest.approx(3 * 6 * 0.5, rel=1e-3)
    assert books["scalars"]["T"]["plate"]["leaving"] == pytest.approx(4 * 2 * 0.5)
    accounts = [books["mass"], books["momentum"], *books["scalars"]["T"].values()]
    assert len(accounts) == 4 and all(account["imbalance"] < 1e-6 for account in accounts)
    assert results["warnings"] == []


@pytest.mark.parametrize("time", [None, Time(0.5), Time(0.5, 0.05)], ids=["steady", "adaptive", "fixed"])
def test_a_wrong_drag_breaks_the_balance_of_momentum(time):
    assert faults(heated_channel(time)) == ""
    with doubled(Drag):
        assert "the forces along x do not balance" in faults(heated_channel(time))


def test_a_wrongly_reported_force_breaks_it_too():
    forces = Tractions.forces
    with patch.object(Tractions, "forces", lambda *given: 1.01 * forces(*given)):
        assert "do not balance the fluid's momentum" in faults(heated_channel())


def test_a_leak_is_named_by_its_boundary():
    with patch(
        "pgradiv.equations.boundary.slip.knife_edges", lambda space, _: 0 * space.coordinates[:, 0] > 1
    ):
        assert "passes through 'sides'" in faults(pgradiv.load_case(DATA / "books/wedge-symmetry-leaks.toml"))


def test_a_capacity_that_is_not_carried_is_named_by_its_zone():
    with patch.object(CarriedCapacity, "is_in", staticmethod(lambda _: False)):
        assert "oil" in faults(pgradiv.load_case(DATA / "books/zone-capacity-not-carried.toml"))


def test_heat_that_is_not_stored_is_found_in_time():
    with patch.object(Storage, "add_residual", lambda *_: None):
        assert "storage in plate" in (found := faults(heated_channel(Time(0.5, 0.05)))) and "at t =" in found


def test_the_balances_survive_a_stop():
    problem = heated_channel(Time(0.5, 0.05))
    with doubled(Drag):
        pgradiv.solve(replace(problem, time=Time(0.25, 0.05)), output="out")
    warnings = pgradiv.solve(problem, output="out", resume=True).results["warnings"]
    assert "the forces along x do not balance" in str(warnings)


@pytest.mark.parametrize(
    "name", ["zone-capacity-not-carried", slow("share-frozen"), slow("cycle-stops-early")]
)
def test_they_hold_on_three_ranks(name):
    assert "balances are off by" in run(f"--case {DATA}/books/{name}.toml --output out", ranks=3).stdout
    books = summary("out")["balances"]
    accounts = [
        books["mass"],
        books["momentum"],
        *(a for own in books["scalars"].values() for a in own.values()),
    ]
    assert all(account["imbalance"] < account["limit"] for account in accounts)


@pytest.mark.parametrize(("step", "is_warned"), [(1, True), (None, False)])
def test_steps_that_leap_over_latent_heat_are_found(step, is_warned):
    wax = Material(conductivity=1e3, capacity="1000 + 4e4/sqrt(pi)*exp(-16*(T - 5)^2)", source=2000)
    problem = pgradiv.define(
        pgradiv.box([0, 0], [1, 1], [2, 2]),
        viscosity=1,
        boundaries={"walls": pgradiv.Wall(rest=True)},
        scalars={"T": Scalar(None, conductivity=1e3, capacity=1)},
        zones={"wax": Zone(where="y > 0.5", solid=True, scalars={"T": wax})},
        time=Time(10, step),
    )
    results = pgradiv.solve(problem).results
    is_right = results["scalars"]["T"]["zones"]["wax"]["mean"] == pytest.approx(10, rel=0.01)
    assert ("too long for the capacity" in str(results["warnings"])) == is_warned != is_right


@pytest.mark.parametrize("degree", [1, 2])
def test_a_rotation_that_the_cells_brake_within_a_slip_wall_is_found(degree):
    Path("ring.geo").write_text(
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 2}; Disk(2) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.2;\n'
        "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }\n"
    )
    sides = {"rotor": pgradiv.Velocity(["-y", "x"], "hypot(x, y) < 1.5"), "casing": Slip(rest=True)}
    mesh = pgradiv.read_mesh("ring.geo", degree=degree)
    flow = pgradiv.solve(pgradiv.define(mesh, viscosity=0.05, degree=degree, boundaries=sides))
    is_rigid = flow.evaluate([[1.9, 0]])[0][0, 1] == pytest.approx(1.9, rel=0.01)
    assert ("angular momentum" in str(flow.results["warnings"])) == (degree == 1) != is_rigid
