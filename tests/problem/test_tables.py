from pathlib import Path

import numpy as np
import pytest
from support import refusal, run, summary

import pgradiv
from pgradiv import FlowRate, InputError, Outflow, Table, Time, Wall
from pgradiv.problem.expressions import Expression

POINTS = [[0, 1.5], [0.25, -2000], [1, 3]]
CASE = """box = {lower = [0, 0], upper = [2, 1], cells = [2, 2]}
viscosity = 1
boundary.xmax.type = "outflow"
boundary.walls = {type = "wall", rest = true}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n0.25,-2e3\n1,3",
        "Débit du 3 mai, patient 12\n\ntime,flow\ns,µl/s\n0,1.5\n.25,-2000\n1.,3\n\n",
        "sep=;\r\ntime;flow;\r\n0;1,5;\r\n0,25;-2,0E+03;\r\n1;3;\r\n",
        "# t (s)\tflow (ml/s)\n0\t1,5\n0,25\t-2000\n# a remark\n1\t3\n",
        "2024 study\n".replace("study", "in-vivo study") + "  0   1,5\n 0,25  -2000\n 1 3 # last\n",
        '"time","flow","note"\n"0","1,5","a, b"\n"0,25","-2000","c"\n"1","3","d"\n',
        "3 1\n0 1.5\n0.25 -2.0D3\n1 3\n",
    ],
)
def test_a_file_reads_as_people_save_it(text, encoding):
    Path("q.csv").write_bytes(text.encode(encoding))
    assert str(Table(file="q.csv")) == str(Table(POINTS))
    if "flow" in text:
        assert str(Table(file="q.csv", column="Flow")) == str(Table(POINTS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,q\n0,1\n2,1\n1,1\n", "line 4 has 1 after 2"),
        ("0,1\n0,2\n", "line 2 has 0 after 0"),
        ("t,q\n0,0,1,5\n1,0,2,5\n", "line 2 is ambiguous"),
        ("0;1,5\n0.5;2\n", "line 2 is ambiguous"),
        ("0,1\n0,5,2\n1,3\n", "line 2 has 3 fields"),
        ("0,oops\n1,2\n2,3\n", "line 1 has 'oops'"),
        ("t,q\n#DIV/0!,1\n1,2\n2,3\n", "line 2 has '#DIV/0!'"),
        ("t,q\n,1\n1,2\n2,3\n", "line 2 has ''"),
        ("0 1\n1 nan\n2 3\n", "line 2 has 'nan'"),
        ("0 1\n1 2\nend\n", "line 3 has 1 field"),
        ("time\n1\n2\n", "two numbers"),
        ("", "two numbers"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_line(text, message):
    Path("q.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Table(file="q.csv")


def test_it_interpolates_without_overshoot_and_holds_or_repeats():
    steps = [[0, 0], [1, 0], [1.1, 1], [2, 1], [3, 0]]
    held, repeating, x = Table(steps), Table(steps, periodic=True), np.linspace(0, 3, 301)
    assert held(x).min() == 0 and held(x).max() == 1 and held([-5, 1.1, 9]).tolist() == [0, 1, 0]
    assert repeating(x - 6) == pytest.approx(repeating(x)) and repeating(4.1) == pytest.approx(1)
    assert Table(steps, interpolation="linear")(2.25) == 0.75


@pytest.mark.parametrize("times", [np.linspace(1, 3, 41), 1 + 2 * np.linspace(0, 1, 900) ** 1.3])
def test_harmonics_keep_the_slow_waves(times):
    slow = 2 + np.sin(np.pi * times) - np.cos(3 * np.pi * times)
    table = Table(np.c_[times, slow + np.sin(7 * np.pi * times)], periodic=True, harmonics=3)
    assert table(times + 4) == pytest.approx(slow, abs=1e-3)


def test_the_new_functions_leave_parameters_their_names():
    names = {"floor": "2.0", "q": "10.0", "q()": Table([[0, 0], [1, 1]])}
    assert Expression("floor*floor(2.7) + q*Q(1) + 7 % 4 + erf(9)", 0, names)() == 18


def test_a_case_takes_a_table_whose_content_is_its_identity():
    Path("q.flow").write_text("3 2\n0 -1\n0.5 -3\n1 -1\n")
    tables = (
        'table.q.file = "q.flow"\nparameters.rate = "-q(2.5)"\nboundary.xmin.flow_rate = "-q(t) + 0*rate"\n'
    )
    Path("case.toml").write_text(CASE + tables + "time = {end = 1.5, step = 0.5}")
    run("--case case.toml --output out", ranks=2)
    assert summary("out")["fluxes"]["xmax"] == pytest.approx(3)
    Path("q.flow").write_text("3 2\n0 -1\n0.5 -3\n0.4 -1\n")
    assert "table.q: q.flow: line 4" in refusal("--case case.toml --output out --resume", ranks=2)
    Path("q.flow").write_text("3 2\n0 -1\n0.6 -3\n1 -1\n")
    assert "another problem" in refusal("--case case.toml --output out --resume")


def driven_by(rate, end, **keys):
    boundaries = {"xmin": FlowRate(rate), "xmax": Outflow(), "walls": Wall(rest=True)}
    mesh = pgradiv.box((0, 0), (2, 1), (4, 4))
    return pgradiv.solve(
        pgradiv.define(mesh, viscosity=0.2, boundaries=boundaries, time=Time(end, average_from=0), **keys)
    )


def test_steps_do_not_jump_over_a_brief_pulse():
    pulse = Table([[0, 1], [6137, 1], [6137.1, 1.5], [6137.2, 1], [10_000, 1]])
    flow = driven_by("q(1000*t)", 10, tables={"q": pulse})
    assert flow.history["flux_xmax"].max() == pytest.approx(1.5, rel=1e-3)


def test_steps_do_not_crawl_on_noise():
    times = np.linspace(0, 4, 2001)
    clean = 1 + 0.5 * np.sin(np.pi * times)
    noise = np.random.default_rng(0).normal(0, 0.01, len(times))
    smooth, noisy = (driven_by(Table(np.c_[times, rates]), 4).results for rates in (clean, clean + noise))
    assert noisy["time"]["steps"] < 1.5 * smooth["time"]["steps"]
    assert noisy["averages"]["kinetic_energy"] == pytest.approx(
        smooth["averages"]["kinetic_energy"], rel=0.01
    )


@pytest.mark.parametrize("column", [None, "flow"])
@pytest.mark.parametrize(
    "text",
    [
        ",time,flow\n0,0,1.5\n1,0.25,-2000\n2,1,3\n",
        "Unnamed: 0,time,flow\n4,0,1.5\n7,0.25,-2000\n9,1,3\n",
        '"time","flow"\n"1",0,1.5\n"2",0.25,-2000\n"3",1,3\n',
        ",Unnamed: 0,time,flow\n0,0,0,1.5\n1,1,0.25,-2000\n2,2,1,3\n",
        ",,\n,time,flow\n,0,1.5\n,0.25,-2000\n,1,3\n",
        '"time" "flow"\n"2" 0 1.5\n"5" 0.25 -2000\n"6" 1 3\n',
        '"time" "flow"\n"1" 0 1.5\n"2" 0.25 -2000\n"3" 1 3\n',
    ],
)
def test_a_column_that_numbers_the_rows_is_not_the_argument(text, column):
    Path("q.csv").write_text(text)
    assert str(Table(file="q.csv", column=column)) == str(Table(POINTS))


@pytest.mark.parametrize("text", ['0,310\n100,"1,250"\n200,840\n', "0;310\n100;1.250\n200;840\n"])
def test_a_mark_that_could_part_thousands_is_ambiguous(text):
    Path("q.csv").write_text(text)
    with pytest.raises(InputError, match="line 2 is ambiguous"):
        Table(file="q.csv")


def test_a_table_of_millions_of_rows_is_refused_unread():
    Path("q.csv").write_text("0,1\n" * 10_000_000)
    with pytest.raises(InputError, match="1,000,000 lines"):
        Table(file="q.csv")


def test_a_table_may_be_named_with_the_micro_sign():
    Path("case.toml").write_text(
        CASE + 'table."µ".points = [[0, 7], [1, 7]]\nboundary.xmin.flow_rate = "µ(0.5)"', encoding="utf-8"
    )
    run("--case case.toml --output out")
    assert summary("out")["fluxes"]["xmax"] == pytest.approx(7) and summary("out")["warnings"] == []


@pytest.mark.parametrize("text", [",0,1\n0,0,1\n1,0.5,3\n", ",0\n0,1\n0.5,3\n", ",t,q\n,0,1\n,0.5,3\n"])
def test_the_numbers_that_pandas_gives_its_columns_are_no_data(text):
    Path("q.csv").write_text(text)
    assert str(Table(file="q.csv")) == str(Table([[0, 1], [0.5, 3]]))


def test_rows_that_may_be_numbered_need_a_header_or_a_column():
    Path("q.csv").write_text("0,0.0,1\n1,0.5,3\n2,1.0,2\n")
    with pytest.raises(InputError, match="may only number the rows"):
        Table(file="q.csv")
    assert Table(file="q.csv", column=3)(1) == 3
