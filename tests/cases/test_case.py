import random
import re
from pathlib import Path

import meshes
import numpy as np
import pytest
from support import run, summary

import pgradiv


@pytest.fixture
def text():
    return Path(meshes.channel_case(meshes.write(meshes.lattice("mixed", 2)))).read_text()


def load(text, encoding="utf-8", **options):
    Path("case.toml").write_bytes(text.encode(encoding))
    return pgradiv.load_case("case.toml", **options)


def test_any_mix_of_spellings_gives_the_clean_problem(text):
    text = text.replace("4*y*(1 - y)", "4*y - 4*y**2")
    clean, generator = load(text), random.Random(0)
    respellings = [
        str.upper,
        lambda t: t.replace("**", "^"),
        lambda t: t.replace("= 0.1", '= "0.1"').replace("0.25", "'0.25'"),
        lambda t: t.replace("\n", "\r\n"),
        lambda t: t.replace('"', "“"),
        lambda t: t.replace(" = ", "\t=\xa0"),
        lambda t: f"# viscosité\n\n{t}",
    ]
    for _ in range(40):
        varied = text
        for respell in generator.sample(respellings, 3):
            varied = respell(varied)
        problem = load(
            varied, generator.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
        )
        assert (problem.origin.identity, problem.report) == (clean.origin.identity, clean.report)


def test_a_mangled_file_is_loaded_or_refused_by_name(text):
    generator, refused = random.Random(1), 0
    values = [
        "nan",
        "-1",
        "0",
        "true",
        '""',
        "[]",
        "[[1]]",
        "{}",
        '"x"',
        "1e999",
        "1979-05-27",
        '["1/0", 0]',
        "[1, [2]]",
        "9" * 400,
    ]
    keys = [
        "degree",
        "density",
        "force",
        "gamma",
        "region",
        "box",
        "where",
        "pressure",
        "lines",
        "fluxes",
        "separation",
        "boundary",
    ]
    for _ in range(300):
        lines = text.splitlines()
        place = generator.randrange(len(lines))
        line, cut = lines[place], generator.randrange(len(lines[place]) + 1)
        lines[place] = generator.choice(
            [
                re.sub("= .*", f"= {generator.choice(values)}", line),
                f"{line}\n{generator.choice(keys)} = {generator.choice(values)}",
                line[:cut] + line[cut + 1 :],
                "",
            ]
        )
        try:
            assert load("\n".join(lines)).gamma >= 0
        except pgradiv.InputError as error:
            assert str(error).startswith("case.toml: ")
            refused += 1
    assert 100 < refused < 300


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("viscosity", "viscocity", "unknown key 'viscocity'. Did you mean 'viscosity'"),
        ("= 0.1", "= -0.1", "viscosity must be a positive"),
        ("mesh.msh", "other.msh", "mesh: there is no file other.msh"),
        ("boundary.xmin", "boundary.xmim", "boundary.xmim.*Did you mean 'xmin'"),
        (
            '[boundary.ymax]\ntype = "wall"',
            "",
            r"2 boundary facets between \(0, 1\) and \(1, 1\) have no condition. Add \[boundary.ymax\]",
        ),
        ('"outflow"', '"wall"', "net inflow: 0.6667 enters and 0 leaves"),
        ('"outflow"', '"outfow"', "boundary.xmax.type.*Did you mean 'outflow'"),
        ('"outflow"', '"outflow"\nwhere = "x > 2"', "boundary.xmax.where holds at no"),
        ('"outflow"', '"outflow"\nwhere = "x > 0.5"', "overlap on 1 facets"),
        ("4*y*(1 - y)", "sqrt(y - 2)", "boundary.xmin.velocity gives nan at"),
        ('y)", 0]', 'y)"]', "boundary.xmin.velocity: the mesh is 2D"),
        ("0.25, 0.5", "1.25, 0.5", r"report.probes: \(1.25, 0.5\) is outside"),
        ('["ymin"]', '["ymi"]', "report.forces.*Did you mean 'ymin'"),
    ],
)
def test_messages_name_the_file_the_key_and_the_remedy(text, old, new, message):
    with pytest.raises(pgradiv.InputError, match=f"^case.toml: .*{message}"):
        load(text.replace(old, new))


def test_parameters_and_overrides(text):
    text = text.replace("4*y*(1 - y)", "Shape*T").replace("= 0.1", '= "1/Re"')
    text += '[parameters]\nRe = 10\nT = "4 * U"\nshape = "y*(1 - y)"'.replace("Re = 10", "Re = 10\nU = 1")
    meshes.assert_poiseuille(load(text))
    changed = load(text, overrides={"U": 2, "parameters.Re": "5*4", "boundary.XMAX.pressure": 7})
    assert (changed.speed, changed.viscosity, changed.conditions["xmax"].pressure) == (2, 0.05, 7)
    for key, message in {
        "parameters.V": "no such parameter",
        "viscosity.a": "no table",
        "vicsosity": "Did you",
    }.items():
        with pytest.raises(pgradiv.InputError, match=message):
            load(text, overrides={key: 1})


def test_set_varies_a_case_and_its_folder(text):
    Path("case.toml").write_text(text)
    run("--case case.toml --set density=2 --set boundary.xmin.velocity=['8*y*(1-y)',0]".replace("'", "\\'"))
    (folder,) = Path("results").glob("case-density_2-boundary.xmin.velocity*")
    assert summary(folder)["probes"][0]["pressure"] == pytest.approx(2.4)


def test_a_box_case_is_the_built_in_cavity():
    text = """viscosity = 0.02
        gamma = 0.1
        box = {lower = [-1, -1], upper = [1, 1], cells = [4, 4]}
        boundary.ymax.velocity = [1, 0]
        boundary.walls = {type = "wall", where = "y < 1"}"""
    ours, built_in = (
        pgradiv.solve(p) for p in (load(text, refine=1), pgradiv.builtin("cavity", Re=100, h=1 / 4))
    )
    assert np.abs(ours.outcome.state - built_in.outcome.state).max() < 1e-6


@pytest.mark.parametrize("settings", [{}, {"solver": "multigrid"}, {"schur": "pcd"}], ids=str)
@pytest.mark.parametrize("degree", [1, 2])
def test_units_change_neither_the_answer_nor_the_counts(degree, settings):
    def solve(unit):
        mesh = pgradiv.read_mesh(
            meshes.write(meshes.lattice("triangle", 8, mapping=lambda p: 0.01 * unit * meshes.wavy(p)))
        )
        boundaries = {
            "xmin": pgradiv.Velocity((0.01 * unit, 0)),
            "ymax": pgradiv.Outflow(),
            "xmax": pgradiv.Wall(),
            "ymin": pgradiv.Slip(),
        }
        return pgradiv.solve(
            pgradiv.define(mesh, viscosity=1e-6 * unit**2, boundaries=boundaries, degree=degree, refine=1),
            **settings,
        )

    metres, millimetres = solve(1), solve(1000)
    assert metres.converged and metres.linear_iterations == millimetres.linear_iterations
    assert np.abs(metres.velocity - millimetres.velocity / 1e3).max() < 1e-6 * 0.01
    assert np.abs(metres.pressure - millimetres.pressure / 1e6).max() < 1e-5 * 0.01**2
