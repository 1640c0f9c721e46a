"""A case with units is the same case in SI."""

from html.parser import HTMLParser
from pathlib import Path

import pytest
from support import refusal, run, summary

import pgradiv
from pgradiv.results.nesting import leaves

CASE = """box = {{ lower = [0, 0], upper = [{length}, {radius}], cells = [8, 4] }}
axisymmetric = true
viscosity = {viscosity}
density = {density}
parameters.power = {power}
scalar.temperature = {{ conductivity = {conductivity}, capacity = {capacity} }}
boundary.xmin = {{ flow_rate = {rate}, temperature = {cold} }}
boundary.xmax.resistance = {resistance}
boundary.ymax = {{ type = "wall", temperature.flux = {flux} }}
region.rear = {{ boundary = "ymax", where = {test} }}

[quantities]
drop = "mean(pressure, xmin) - mean(pressure, xmax)"
warming = "flow_mean(temperature, xmax) - flow_mean(temperature, xmin)"
hottest = "maximum(temperature, rear)"
resistance = "(hottest - mean(temperature, xmin))/power"
through = "flux(1, xmax)"
"""
WITH_UNITS = {
    "length": '"2 cm"',
    "radius": '"1 mm"',
    "viscosity": '"3.5 cP"',
    "density": '"1.06 g/cm^3"',
    "power": '"20 mW"',
    "conductivity": '"6 mW/(cm K)"',
    "capacity": '"4 J/(ml K)"',
    "rate": '"0.6 ml/min"',
    "cold": '"20 degC"',
    "resistance": '"1.2 mmHg*s/ml"',
    "flux": '"power/(2*pi*20 [mm^2])"',
    "test": '"x > 1 [cm]"',
}
IN_SI = {
    "length": 0.02,
    "radius": 1e-3,
    "viscosity": 0.0035 / 1060,
    "density": 1060,
    "power": 0.02,
    "conductivity": 0.6,
}
IN_SI |= {
    "capacity": 4e6,
    "rate": 1e-8,
    "cold": 20,
    "resistance": 1.2 * 133.322387415e6,
    "test": '"x > 0.01"',
}
IN_SI |= {"flux": '"power/(2*pi*20e-6)"'}
DISPLAY = '[display]\npressure = "mmHg"\nflow_rate = "ml/min"\ndrop = "mPa"\nhottest = "K"\n'


def write(more="", **changes):
    Path("case.toml").write_text(CASE.format(**WITH_UNITS | changes) + more, encoding="utf-8")


def row(log, label):
    return next(line for line in log.splitlines() if line.startswith(f"  {label}  "))[
        len(label) + 2 :
    ].split()


def test_a_case_with_units_equals_the_same_in_si():
    write(**IN_SI)
    run("--case case.toml --output plain")
    write(DISPLAY)
    log = run("--case case.toml --output units").stdout
    plain, ours = summary("plain"), summary("units")
    for key in ("quantities", "forces", "fluxes", "mean_pressures", "scalars", "inlets", "walls"):
        assert leaves(ours[key]) == pytest.approx(leaves(plain[key]), rel=1e-7, abs=1e-11)
    assert "units" not in plain and ours["units"]["pressure"] == "Pa"
    units = {"drop": "Pa", "warming": "K", "hottest": "°C", "resistance": "K/W", "through": "m³/s"}
    assert ours["units"]["quantities"] == units

    drop = 8 * 0.0035 * 0.02 * 1e-8 / (3.14159265 * 1e-12)
    assert (float(row(log, "drop")[0]), row(log, "drop")[1]) == (pytest.approx(1e3 * drop, rel=1e-4), "mPa")
    assert row(log, "through") == ["0.6", "ml/min"]
    assert float(row(log, "hottest")[0]) == pytest.approx(273.15 + ours["quantities"]["hottest"], abs=1e-3)
    assert ours["inlets"]["xmin"]["Re"] == pytest.approx(4e-8 * 1060 / (3.14159265 * 2e-3 * 0.0035))


def test_heat_counts_from_the_inlets_temperature():
    write(rate='"6 ml/min"')
    log = run("--case case.toml --output out").stdout
    heat = summary("out")["scalars"]["temperature"]["heat"]
    assert heat == pytest.approx({"xmin": 0, "xmax": 0.02, "ymax": -0.02}, abs=2e-4)
    assert "outward flux" not in log and "heat out -0.02 W" in log


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"rate": '"3 m/s"'}, ("flow_rate", "(m/s)", "(m³/s)")),
        ({"viscosity": '"3 Pa"'}, ("viscosity", "(Pa)", "(m²/s)")),
        ({"conductivity": '"0.6 W/m K"'}, ("ambiguous",)),
        ({"density": '"1 kg/litter"'}, ("is no unit",)),
        ({"test": '"x > 1 [s]"'}, ("(m)", "(s)")),
        ({"more": 'wrong = "drop + through"'}, ("(Pa)", "(m³/s)")),
        ({"more": '[display]\ndrop = "ml"'}, ("display.drop", "(Pa)")),
    ],
)
def test_a_wrong_dimension_is_refused_with_both(changes, words):
    write(**changes)
    message = refusal("--case case.toml")
    assert [word for word in words if word not in message] == []


def test_python_takes_units_too():
    problem = pgradiv.define(
        pgradiv.box((0, 0), ("20 mm", "1 mm"), (4, 2)),
        viscosity="1 mPa*s",
        density="1 g/ml",
        boundaries={
            "xmin": pgradiv.FlowRate("2 mm^2/s"),
            "xmax": pgradiv.Outflow("1 mbar"),
            "walls": pgradiv.Wall(rest=True),
        },
    )
    flow = pgradiv.solve(problem)
    assert flow.quantity("mean(pressure, xmin)") == pytest.approx(100 + 12e-3 * 2e-6 * 0.02 / 1e-9)


def test_the_report_needs_no_network_and_keeps_text_as_text():
    marked = "<script>alert(1)</script> & <b>"
    write(
        f'# {marked}\n[boundary."{marked}"]\ntype = "wall"\nwhere = "y == 1 [mm] and x < 5 [mm]"\n{DISPLAY}'
    )
    run("--case case.toml --output out --estimate --report")
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(Path("out/report.html").read_text(encoding="utf-8"))
    assert not {"script", "b", "link"} & {tag for tag, _ in tags}
    sources = [keys["src"] for _, keys in tags if "src" in keys]
    assert len(sources) >= 3 and all(source.startswith("data:image/png") for source in sources)
    assert sum(marked in text for text in texts) > 2 and any("±" in text and "mPa" in text for text in texts)
    assert {"Quantities", "Warnings", "Balances", "Pictures", "Mesh", "Method", "Case"} <= set(texts)


@pytest.mark.parametrize("cold", ["20 degC", "68 degF", "293.15 K"])
def test_temperatures_and_differences_are_told_apart(cold):
    formulas = {
        "plain": "mean(temperature, xmin)",
        "bulk": "flux(temperature, xmin)/flux(1, xmin)",
        "greater": "max(plain, 10 [degC])",
        "beyond": "2*plain - 10 [degC]",
        "rise": "plain - 10 [degC]",
    }
    lines = [f'{name} = "{formula}"' for name, formula in formulas.items()]
    write("\n".join([*lines, "[display]", *(f'{name} = "degF"' for name in formulas)]), cold=f'"{cold}"')
    log = run("--case case.toml").stdout
    shown = [" ".join(row(log, name)) for name in formulas]
    assert shown == ["68 °F", "68 °F", "68 °F", "86 °F", "18 Δ°F"]


def test_what_may_be_a_difference_is_not_guessed_at():
    write('bulk = "flux(temperature, xmin)/flux(1, xmin)"\n[display]\nbulk = "K"')
    assert "a temperature or a difference" in refusal("--case case.toml")
