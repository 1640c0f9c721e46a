"""A stored run answers only its own problem, and input that nothing uses is named."""

from pathlib import Path

import numpy as np
import pytest
from support import contents, read_rows, refusal, run, summary

import pgradiv
from pgradiv import FlowRate, InputError, Outflow, Scalar, Time, Value, Velocity, Wall, Zone

CHANNEL = """viscosity = 0.1
boundary.xmin.flow_rate = 1
boundary.xmax.type = "outflow"
boundary.walls = {type = "wall", rest = true}
"""
BOX = "box = {lower = [0, 0], upper = [2, 1], cells = [4, 2]}\n" + CHANNEL
DUCT = """Include "size.geo";
Point(1) = {0, 0, 0, 0.4}; Point(2) = {3, 0, 0, 0.4}; Point(3) = {3, H, 0, 0.4}; Point(4) = {0, H, 0, 0.4};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Curve("xmin") = {4}; Physical Curve("xmax") = {2}; Physical Surface("fluid") = {1};
"""


def duct(more=""):
    Path("duct.geo").write_text(DUCT)
    Path("size.geo").write_text("H = 1;\n")
    Path("case.toml").write_text('mesh = "duct.geo"\n' + CHANNEL + more)
    return "--case case.toml --output out"


def channel(source=0, inflow=1, viscosity=0.1, where="x < 1", time=None):
    return pgradiv.define(
        pgradiv.box((0, 0), (2, 1), (4, 2)),
        viscosity=viscosity,
        boundaries={"xmin": FlowRate(inflow), "xmax": Outflow(), "walls": Wall(rest=True)},
        scalars={"c": Scalar(0.1, {"xmin": Value(0)}, source=source)},
        zones={"filter": Zone(where=where, drag=1)},
        time=time,
    )


def test_a_change_in_an_included_script_counts_as_one_in_the_geometry():
    run(options := duct())
    assert "has changed" not in run(f"{options} --resume").stdout
    Path("size.geo").write_text("H = 0.5;\n")
    assert "has changed" in run(f"{options} --resume").stdout
    with pytest.warns(UserWarning, match="has changed"):
        pgradiv.load("out", pgradiv.load_case("case.toml"))
    run(f"{options} --resume --set 'report.probes=[[1, 0.2]]'")
    assert "has changed" in summary("out")["warnings"][0]
    run(f"{options} --resume --overwrite")
    assert summary("out")["mean_pressures"]["xmin"] == pytest.approx(12 * 0.1 * 3 / 0.5**3)


@pytest.mark.parametrize(
    ("key", "datum", "time"),
    [
        ("source", lambda k: lambda x, y: k * x, None),
        ("source", lambda k: lambda x, y, c: 1 - k * c, None),
        ("viscosity", lambda k: lambda rate: 0.1 + k * (rate > 6) * (rate - 6) ** 2 / 1e4, None),
        ("where", lambda k: lambda x, y: (x < 1) == (k == 1), None),
        ("inflow", lambda k: lambda t: 1 - k * t / 10, Time(0.2, 0.1)),
    ],
)
def test_a_function_that_gives_other_values_is_another_problem(key, datum, time):
    first = pgradiv.solve(channel(**{key: datum(1)}, time=time), output="out")
    again = pgradiv.solve(channel(**{key: datum(1)}, time=time), output="out", resume=True)
    assert again.results["kinetic_energy"] == pytest.approx(first.results["kinetic_energy"])
    other = channel(**{key: datum(5)}, time=time)
    for call in (lambda: pgradiv.solve(other, output="out", resume=True), lambda: pgradiv.load("out", other)):
        with pytest.raises(InputError, match="another problem"):
            call()


def test_a_function_may_change_beyond_the_time_that_has_been_solved():
    def lid(end, later):
        moving = Velocity(lambda x, y, t: (np.where(t > 0.25, later, 1) + 0 * x, 0 * x))
        sides = {"ymax": moving, "walls": Wall(rest=True)}
        mesh = pgradiv.box((0, 0), (1, 1), (3, 3))
        return pgradiv.define(mesh, viscosity=1, boundaries=sides, time=Time(end, 0.1))

    pgradiv.solve(lid(0.2, 1), output="out")
    assert pgradiv.solve(lid(0.4, 0.5), output="out", resume=True).results["time"]["steps"] == 4


@pytest.mark.parametrize("ranks", [None, pytest.param(3, marks=pytest.mark.slow)])
def test_a_changed_report_comes_from_the_stored_flow(ranks):
    Path("case.toml").write_text(BOX + "report.probes = [[1, 0.5]]\n")
    run("--case case.toml --output out --estimate")
    log = run("--case case.toml --output out --resume --set 'report.probes=[[1, 0.25]]'", ranks).stdout
    (probe,) = summary("out")["probes"]
    assert probe["point"] == [1, 0.25] and probe["velocity"][0] == pytest.approx(6 * 0.25 * 0.75)
    assert "Resuming" in log and "probes" in summary("out")["errors"]


def test_a_moved_probe_keeps_its_history_under_another_name():
    Path("case.toml").write_text(BOX + "report.probes = [[1, 0.5]]\ntime = {end = 0.2, step = 0.1}\n")
    run("--case case.toml --output out")
    before = read_rows("out/history.csv")
    run("--case case.toml --output out --resume --end-time 0.4 --set 'report.probes=[[1, 0.25]]'")
    rows = read_rows("out/history.csv")
    assert [row["earlier_probe1_u"] for row in rows[:2]] == [row["probe1_u"] for row in before]
    assert rows[0]["probe1_u"] == "nan" and float(rows[-1]["probe1_u"]) == pytest.approx(1.125, rel=0.02)


def test_a_parameter_or_a_table_that_nothing_uses_is_named():
    more = 'parameters = {H = 1, a = 2, b = "a", L = 3}\ntable.q.points = [[0, 1], [1, 2]]\ndrag = "L"\n'
    run(duct(more) + " --set H=0.5")
    unused = [text.split()[2] for text in summary("out")["warnings"] if "nothing uses" in text]
    assert unused == ["parameters.H.", "parameters.a.", "parameters.b.", "table.q."]


def test_a_scalar_that_is_named_like_an_outflows_key_is_ambiguous_there():
    Path("case.toml").write_text(BOX + "scalar.resistance.diffusivity = 1\nboundary.xmin.resistance = 0\n")
    run("--case case.toml")
    assert "ambiguous" in refusal("--case case.toml --set boundary.xmax.resistance=10")


def test_a_run_that_could_never_end_is_refused():
    Path("case.toml").write_text(BOX)
    for more in ("", "--check"):
        assert "steps" in refusal(f"--case case.toml --set viscosity=0.01 --end-time 1e12 {more}")


def test_a_full_folder_is_refused_before_any_meshing():
    run(options := duct())
    before = contents("out")
    Path("duct.geo").write_text("This would fail in Gmsh.")
    assert "--overwrite" in refusal(options) and contents("out") == before
