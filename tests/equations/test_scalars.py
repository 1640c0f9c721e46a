from pathlib import Path

import meshes
import meshio
import numpy as np
import pytest
from scipy.special import erf
from support import ROOT, l2_error, read_rows, run, summary

import pgradiv
from pgradiv import FlowRate, Flux, Outflow, Scalar, Slip, Transfer, Value, Velocity, Wall

PLUG = {"xmin": Velocity((1, 0)), "xmax": Outflow(), "ymin": Slip(), "ymax": Slip()}


def solve(mesh, boundaries, **keys):
    solution = pgradiv.solve(
        pgradiv.define(mesh, boundaries=boundaries, **{"viscosity": 0.1} | keys), rtol=1e-9
    )
    assert solution.converged
    return solution


@pytest.mark.parametrize("diffusivity", [1, 1e-5])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_stabilization_keeps_the_order(degree, diffusivity):
    def exact(x, y):
        return np.cos(np.pi * x) * np.cos(np.pi * y)

    source = f"-pi*sin(pi*x)*cos(pi*y) + {2 * diffusivity}*pi^2*cos(pi*x)*cos(pi*y)"
    scalars, errors = {"c": Scalar(diffusivity, {"xmin": Value(exact)}, source=source)}, []
    for cells in (12, 24):
        solution = solve(meshes.read("mixed", cells, degree), PLUG, degree=degree, scalars=scalars)
        errors.append(l2_error(solution, solution.scalars["c"], exact))
    assert np.log2(errors[0] / errors[1]) > degree + (0.9 if diffusivity == 1 else 0.5)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("keys", [{}, {"axisymmetric": True}, {"buoyancy": (-3, 0)}], ids=str)
def test_the_fluxes_sum_to_the_source_and_a_constant_stays(degree, keys):
    boundaries = {"xmin": FlowRate(1, "uniform"), "ymax": Outflow(), "xmax": Wall(), "ymin": Wall()}
    conditions = {"xmin": Value(300), "xmax": Transfer("1 + y", 290), "ymin": Flux(2)}
    scalars = {
        "heat": Scalar(
            0.01, conditions, source=5, reference=300, buoyancy=keys.get("buoyancy") and (-0.01, 0)
        )
    }
    scalars["same"] = Scalar(1e-4, {"xmin": Value(7)})
    mesh = meshes.read("mixed", 6, mapping=lambda points: meshes.wavy(points) + [0, 1])
    solution = solve(mesh, boundaries, degree=degree, scalars=scalars, axisymmetric="axisymmetric" in keys)
    results = solution.results["scalars"]
    assert sum(results["heat"]["fluxes"].values()) == pytest.approx(5 * solution.space.volume, rel=1e-6)
    assert results["heat"]["fluxes"]["ymin"] == pytest.approx(
        -2 * (2 * np.pi if "axisymmetric" in keys else 1)
    )
    assert solution.scalars["same"] == pytest.approx(7) and results["same"]["means"]["ymax"] == pytest.approx(
        7
    )


def test_conduction_through_a_transfer_coefficient():
    heat = Scalar(2, {"ymin": Value(1), "ymax": Transfer(6, 5)})
    solution = solve(meshes.read("hybrid", 2), dict.fromkeys(meshes.SIDES, Wall()), scalars={"T": heat})
    assert solution.scalars["T"] == pytest.approx(1 + 3 * solution.coordinates[:, 1])
    assert solution.results["scalars"]["T"]["fluxes"]["ymin"] == pytest.approx(6)


def test_two_streams_mix_without_wiggles():
    dye = Scalar(1e-4, {"xmin": Value("(1 + sign(y))/2")})
    mesh = meshes.read("quad", 20, mapping=lambda p: np.transpose([p[:, 0] ** 2, (2 * p[:, 1] - 1) ** 3 / 2]))
    solution, y = solve(mesh, PLUG, scalars={"dye": dye}), np.linspace(-0.1, 0.1, 41)
    assert solution.evaluate_scalar("dye", np.transpose([1 + 0 * y, y])) == pytest.approx(
        (1 + erf(y / 0.02)) / 2, abs=0.02
    )
    assert np.abs(solution.scalars["dye"] - 0.5).max() < 0.52


@pytest.mark.parametrize(("kind", "degree"), [("mixed", 1), ("mixed", 2), ("tetra", 2), ("wedge", 1)])
def test_a_stratified_fluid_stays_at_rest(kind, degree):
    mesh = meshes.read(kind, 3, order=2)
    heat = Scalar(1e-3, {"ymin": Value(290), "ymax": Value(300)}, buoyancy=(0, 0.1, 0)[: mesh.dim])
    solution = solve(
        mesh,
        dict.fromkeys(meshes.SIDES[: 2 * mesh.dim], Wall()),
        viscosity=1e-3,
        degree=degree,
        scalars={"T": heat},
    )
    assert np.abs(solution.velocity).max() < 1e-9


def test_the_heated_cavity_from_its_case_file():
    """Hortmann, Perić and Scheuerer (1990): Nu = 4.522 at Ra = 1e5."""
    run(
        f"--case {ROOT}/runs/heated-cavity.toml --set Ra=1e5 --set box.cells=[32,32] "
        "--solver multigrid --output out",
        ranks=3,
    )
    assert summary("out")["scalars"]["temperature"]["fluxes"]["xmax"] == pytest.approx(4.522, rel=1e-3)


def test_a_scalars_name_stays_text_and_its_run_resumes():
    name = "=O₂ <mol/m³>: a"
    text = meshes.CHANNEL.format(*meshes.SIDES, mesh=meshes.write(meshes.lattice("quad", 3)))
    text += f'[scalar."{name}"]\ndiffusivity = 1\n[boundary.xmin."{name}"]\nvalue = 4\n'
    Path("case.toml").write_text(text + "[report.lines.a]\nstart = [0, 0]\nend = [1, 1]", encoding="utf-8")
    run("--case case.toml --output out --max-iterations 1", status=3)
    run("--case case.toml --output out --resume", ranks=2)
    assert meshio.read("out/solution.xdmf").point_data[name] == pytest.approx(4)
    assert (
        summary("out")["probes"][0][name] == pytest.approx(4)
        and f"scalar_{name}" in read_rows("out/line-a.csv")[0]
    )


@pytest.mark.parametrize(
    ("boundaries", "scalars", "message"),
    [
        (
            PLUG,
            {"c": Scalar(1, {"ymin": Value(1)})},
            "enters through boundary.xmin, so it needs a value of c",
        ),
        (
            PLUG | {"xmin": Outflow(1), "ymin": Wall()},
            {"c": Scalar(1, {"ymin": Value(1)})},
            "enters through boundary.xmin",
        ),
        (PLUG, {"c": Scalar(1, {"xmin": Flux(1)})}, "any constant could be added"),
        (PLUG, {"Pressure": Scalar(1)}, "name is taken"),
        (PLUG, {"c": Scalar(1, {"xmim": Value(1)})}, "Did you mean 'xmin'"),
    ],
)
def test_a_scalar_that_cannot_be_solved_is_refused(boundaries, scalars, message):
    with pytest.raises(pgradiv.InputError, match=message):
        solve(pgradiv.box((0, 0), (1, 1), (2, 2)), boundaries, scalars=scalars)


@pytest.mark.parametrize(("n", "is_pipe"), [(0.3, True), (0.5, False), (1.5, True)])
def test_developed_power_law_flow_leaves_undisturbed(n, is_pipe):
    boundaries = {
        "xmin": FlowRate(np.pi if is_pipe else 1),
        "xmax": Outflow(),
        "ymin": Slip(),
        "ymax": Wall(),
    }
    solution = solve(
        pgradiv.box((0, 0), (2, 1), (4, 16)),
        boundaries,
        viscosity=pgradiv.PowerLaw(0.1, n),
        axisymmetric=is_pipe,
    )
    wall_rate = (2 + is_pipe) + 1 / n  # for a mean speed of 1
    assert solution.results["mean_pressures"]["xmin"] == pytest.approx(
        2 * (1 + is_pipe) * 0.1 * wall_rate**n, rel=2e-4
    )
    assert np.abs(solution.velocity[:, 1]).max() < 1e-4
    assert solution.wall_shear_stress[:, 0].max() == pytest.approx(0.1 * wall_rate**n, rel=1e-3)


def test_any_function_is_a_law_and_a_constant_one_is_newtonian():
    boundaries = {"ymin": Velocity([0, 0, 1]), "ymax": Wall(), "xmin": pgradiv.Periodic("xmax")}
    keys = {"axisymmetric": True, "report": pgradiv.Report(torques=["ymin"])}
    solution = solve(pgradiv.box((0, 1), (1, 2), (1, 16)), boundaries, viscosity=lambda rate: 0.1, **keys)
    assert solution.results["torques"]["ymin"][0] == pytest.approx(-4 * np.pi * 0.1 * 4 / 3, rel=1e-4)
    assert solution.fields["viscosity"] == pytest.approx(0.1)
    with pytest.raises(pgradiv.InputError, match="Keep it positive"):
        solve(pgradiv.box((0, 1), (1, 2), (1, 4)), boundaries, viscosity=lambda rate: 1 - rate, **keys)
