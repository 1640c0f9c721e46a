"""Iterations and error together, as γ varies: the cavity at Re = 1000."""

from pathlib import Path

import numpy as np

import pgradiv
from pgradiv.output.csv_files import write_csv
from pgradiv.output.plots import Figure
from pgradiv.output.published import centre_line_data
from pgradiv.runtime.petsc import MPI

GAMMAS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)


def centre_line_error(solution: pgradiv.Solution) -> float:
    """The largest difference from Botella and Peyret's velocities."""
    errors = []
    for component, name in enumerate("uv"):
        positions, values = centre_line_data(2, 1000, name)["Botella and Peyret 1998"]
        points = np.outer(positions, [component, 1 - component])
        errors.append(np.abs(solution.evaluate(points)[0][:, component] - values).max())
    return float(max(errors))


def write(folder: Path, quick: bool) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    iterations, errors = figure.subplots(1, 2)
    rows, gammas = [], GAMMAS[3:] if quick else GAMMAS  # a coarse mesh does not converge with less
    for degree in (1, 2):
        h = f"1/{(16 if quick else 64) // degree}"
        for gamma in gammas:
            problem = pgradiv.builtin("cavity", Re=1000, h=h, degree=degree, gamma=gamma, comm=MPI.COMM_SELF)
            counts = pgradiv.solve(problem, paper=True).linear_iterations
            solution = pgradiv.solve(problem, solver="direct")
            error = round(centre_line_error(solution), 5) if solution.converged else np.nan
            rows.append(
                {"degree": degree, "h": h, "gamma": gamma, "gmres": round(np.mean(counts), 1), "error": error}
            )
        for axes, key in ((iterations, "gmres"), (errors, "error")):
            axes.loglog(gammas, [row[key] for row in rows[-len(gammas) :]], "o-", label=f"Q{degree}, h = {h}")
    iterations.set(xlabel="γ", ylabel="mean GMRES iterations")
    errors.set(xlabel="γ", ylabel="largest centre-line error")
    iterations.legend()
    figure.suptitle("cavity, Re = 1000")
    figure.savefig(folder / "gamma.png", dpi=90)
    write_csv(folder / "gamma.csv", rows)
