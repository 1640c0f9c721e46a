"""Sweeps over any key, against Poiseuille's flow, whose drop is 12 ν Q L / H³."""

import csv
import signal
from pathlib import Path

import pytest
from channels import SHAPED_CASE, SHAPED_CHANNEL
from matplotlib.figure import Figure
from support import command, launched, run, summary, wait_until

import pgradiv
from pgradiv.cases.sweep_values import axis_of, read_rows
from pgradiv.output.sweep_table import SweepTable


@pytest.fixture(autouse=True)
def channel(in_scratch_folder):
    Path("channel.geo").write_text(SHAPED_CHANNEL)
    Path("case.toml").write_text(SHAPED_CASE)


def table(folder="out"):
    with open(f"{folder}/sweep.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_poiseuille(rows):
    for row in rows:
        Q, height, nu = (
            float(row.get(key) or usual) for key, usual in (("Q", 1), ("height", 1), ("viscosity", 0.1))
        )
        assert float(row["drop"]) == pytest.approx(24 * nu * Q / height**3, rel=1e-5), row


@pytest.mark.slow
def test_a_grid_over_a_shape_and_a_flow_rate_with_bars_slopes_and_a_picture():
    run(
        "--case case.toml --sweep height=1,1.2 --sweep Q=1:2:3 --estimate --derivatives Q --plot --output out"
    )
    assert [(row["height"], row["Q"]) for row in table()] == [
        (h, Q) for h in ("1", "1.2") for Q in ("1", "1.5", "2")
    ]
    assert_poiseuille(table())
    assert all(0 < float(row["drop_error"]) < 1e-4 for row in table())
    assert float(table()[0]["d_drop_by_Q"]) == pytest.approx(2.4, rel=1e-4)
    assert (
        Path("out/sweep.png").stat().st_size > 5000 and Path("out/sweep.xdmf").read_text().count("<Time") == 6
    )
    # Its neighbour's flow, scaled, is already the answer.
    assert summary("out/height_1-Q_2")["nonlinear_iterations"] == 1


@pytest.mark.parametrize(
    ("given", "title", "places"),
    [
        (["1 ml/s", "2 [ml/s]"], "Q (ml/s)", [1, 2]),
        (["1 ml/s", "0.12 l/min"], "Q", [1e-6, 2e-6]),
        ([1e-6, 2e-6], "Q", [1e-6, 2e-6]),
    ],
)
def test_the_picture_has_the_unit_that_the_values_were_given_in(monkeypatch, given, title, places):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: (figures.append(figure), path.touch()))
    sweep = SweepTable(Path(), ["a", "b"], [{"Q": 1e-6}, {"Q": 2e-6}], [{"Q": Q} for Q in given], ["", ""])
    for index in range(2):
        row = {"converged": True, "status": "converged", "drop": 1.0}
        sweep.enter(index, {"row": row, "drawn": {"drop": ("drop", 1, 0)}})
    assert [row["Q"] for row in sweep.write(plot=True)] == [1e-6, 2e-6]
    (axes,) = figures[0].axes
    assert (axes.get_xlabel(), list(axes.lines[0].get_xdata())) == (title, places)


def test_a_failed_run_is_marked_and_a_resumed_sweep_solves_only_that():
    Path("other.geo").write_text("Point(1) = {0, 0")
    Path("cohort.csv").write_text("name,mesh,viscosity\nAnn,channel.geo,0.2\nBob,other.geo,\nCy,,0.3\n")
    Path("case.toml").write_text(SHAPED_CASE.replace("shape.height = 1\n", ""))
    assert "2 of 3 runs converged" in run("--case case.toml --sweep cohort.csv --output out", status=3).stdout
    assert [row["status"].split(":")[0] for row in table()] == ["converged", "failed", "converged"]
    assert "not empty" in run("--case case.toml --sweep cohort.csv --output out", status=2).stderr
    Path("other.geo").write_text(SHAPED_CHANNEL.replace("0.3;", "0.2;"))
    assert run("--case case.toml --sweep cohort.csv --output out --resume").stdout.count("nothing to do") == 2
    assert_poiseuille(table())


def test_parts_and_jobs_fill_one_table():
    options = "--case case.toml --sweep Q=1:5:5 --output out"
    assert "wait for other parts" in run(f"{options} --part 2/2").stdout
    assert [row["status"] for row in table()] == ["waiting"] * 3 + ["converged"] * 2
    assert "5 of 5" in run(f"{options} --part 1/2 --jobs 2", ranks=3).stdout
    assert_poiseuille(table())
    assert [summary(f"out/Q_{Q}")["ranks"] for Q in (1, 2, 3)] == [2, 2, 1]


@pytest.mark.slow
def test_a_signal_stops_all_jobs_and_the_sweep_resumes():
    options = "--case case.toml --sweep Q=1:5:60 --output out --jobs 2"
    with launched(command(options), ranks=2) as process:
        wait_until(Path("out/sweep.csv").exists)
        process.send_signal(signal.SIGUSR1)
        process.communicate(timeout=60)
    assert process.returncode == 4 and "waiting" in Path("out/sweep.csv").read_text()
    run(f"{options} --resume", ranks=2)
    assert_poiseuille(table())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--sweep viscosty=1,2", "Did you mean 'viscosity'"),
        ("--sweep viscosity=1,-2", "run 2 of the sweep"),
        ("--sweep boundary.inlet.flowrate=1,2", "unknown key"),
        ("--sweep mesh=channel.geo,missing.geo", "no file"),
        ("--sweep Q=1,1", "twice"),
        ("--sweep Q=1:2", "a range such as"),
        ("--sweep Q=1 --sweep Q=2", "swept twice"),
        ("--sweep Q=1,2 --jobs 2", "number of ranks"),
        ("--sweep Q=1,2 --part 0/2", "K from 1 to N"),
        ("--sweep none.csv", "cannot read"),
        ("--part 1/2", "Add --sweep"),
        ("--set 'Q=1 cm^2/s' --set density=1 --sweep Q=1,2", "Give its unit"),
    ],
)
def test_a_bad_row_is_refused_before_any_solve(options, message):
    assert message in run(f"--case case.toml {options} --output out", status=2).stderr
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "text",
    [
        "Q [ml/s],layers\n1.5,2\n2,3\n",
        "\ufeffQ (ml/s);layers\r\n1,5;2\r\n2;3\r\n;\r\n",
        '"","Q [ml/s]","layers"\n"1",1.5,2\n"2",2,3\n',
        "# two runs\nQ\tlayers\n1.5 ml/s\t2\n\n2 ml/s\t3",
    ],
)
def test_tables_as_programs_write_them(text):
    Path("rows.csv").write_bytes(text.encode())
    assert read_rows(Path("rows.csv")) == [{"Q": "1.5 ml/s", "layers": 2}, {"Q": "2 ml/s", "layers": 3}]


def test_one_unit_serves_all_values_and_a_list_is_one_value():
    assert axis_of("Q=1,2 ml/s") == axis_of("Q=1:2:2 ml/s") == [{"Q": "1 ml/s"}, {"Q": "2 ml/s"}]
    assert axis_of("force=[0,1],[0,2]") == [{"force": [0, 1]}, {"force": [0, 2]}]


def test_a_function_and_a_built_in_problem_are_swept_too():
    def channel(height):
        boundaries = {"inlet": pgradiv.FlowRate(1), "outlet": pgradiv.Outflow(), "walls": pgradiv.Wall()}
        mesh = pgradiv.read_mesh("channel.geo", shape={"height": height})
        return pgradiv.define(
            mesh, viscosity=0.1, boundaries=boundaries, quantities={"drop": "mean(pressure, inlet)"}
        )

    assert_poiseuille(pgradiv.sweep_over(channel, {"height": [0.8, 1]}, output="out"))
    run("--problem cavity --Re 10 20 --sweep h=1/4,1/6 --output cavity")
    assert [(row["Re"], row["unknowns"]) for row in table("cavity")][::3] == [("10", "867"), ("20", "1875")]
