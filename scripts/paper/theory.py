"""The paper's bounds, computed with dense matrices under its assumptions.

The walls are Dirichlet, the pressure has zero mean, and the wind is a rigid rotation with largest
speed 1, which both degrees hold exactly and so keep free of divergence.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg
from scipy.sparse import csr_matrix

import pgradiv
from pgradiv.output.csv_files import write_csv
from pgradiv.output.plots import Figure
from pgradiv.runtime.petsc import MPI


def rotation(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return y / np.sqrt(2), -x / np.sqrt(2)


def dense(matrix: object) -> np.ndarray:
    return csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.getSize()).toarray()


@dataclass
class Constants:
    eigenvalues: np.ndarray  # of Ŝ⁻¹S
    mu_k_over_p: float  # μ(K P̂⁻¹)
    mu_p_over_k: float  # μ(P̂ K⁻¹)


def compute(degree: int, h: float, nu: float, gamma: float) -> Constants:
    problem = pgradiv.builtin("cavity", Re=2 / nu, h=h, degree=degree, gamma=gamma, comm=MPI.COMM_SELF)
    blocks = pgradiv.blocks(problem, rotation)
    free = np.repeat(np.abs(blocks.coordinates).max(axis=1) < 1 - 1e-9, 2)
    zero_mean = scipy.linalg.null_space(dense(blocks.M).sum(axis=0, keepdims=True))
    a, b = dense(blocks.A)[np.ix_(free, free)], zero_mean.T @ dense(blocks.B)[:, free]
    c, s_hat = (zero_mean.T @ dense(matrix) @ zero_mean for matrix in (blocks.C, blocks.S_hat))
    blocks.destroy()

    # In the paper's norm, that of diag(sym A, Ŝ)⁻¹, K P̂⁻¹ becomes [I 0; coupling schur].
    velocity_factor, pressure_factor = np.linalg.cholesky((a + a.T) / 2), np.linalg.cholesky(s_hat)
    b = scipy.linalg.solve_triangular(pressure_factor, b, lower=True)
    c = np.linalg.solve(pressure_factor, np.linalg.solve(pressure_factor, c).T)
    b_over_a = np.linalg.solve(a.T, b.T).T
    schur = b_over_a @ b.T + c
    product = np.block([[np.eye(len(a)), np.zeros_like(b.T)], [b_over_a @ velocity_factor, schur]])
    return Constants(
        np.linalg.eigvals(schur), lowest_field_value(product), lowest_field_value(np.linalg.inv(product))
    )


def lowest_field_value(matrix: np.ndarray) -> float:
    return float(scipy.linalg.eigvalsh((matrix + matrix.T) / 2, subset_by_index=(0, 0))[0])


def write(folder: Path, quick: bool) -> None:
    base = {"h": 1 / 8, "nu": 0.01, "gamma": 0.1}
    sweeps = {
        "h": [1 / 2, 1 / 4, 1 / 8] + [1 / 16] * (not quick),
        "nu": [1, 0.1, 0.01, 1e-3, 1e-4],
        "gamma": [1e-3, 0.01, 0.1, 1, 10],
    }
    figure = Figure(figsize=(12, 10), layout="constrained")
    rows = []
    for column, (name, values) in zip(figure.subplots(3, 3).T, sweeps.items()):
        spectrum, real_part, field = column
        symbol = {"nu": "ν", "gamma": "γ", "h": "node spacing"}[name]
        for degree, style in ((1, "o-"), (2, "s--")):
            cases = [base | {name: value} for value in values]
            cases = [case | {"h": degree * case["h"]} for case in cases]  # as many nodes for both degrees
            results = [compute(degree, **case) for case in cases]
            table = [
                {"varied": name, "degree": degree, **case, "max_abs": np.abs(r.eigenvalues).max()}
                | {"min_real": r.eigenvalues.real.min(), "mu_KP": r.mu_k_over_p, "mu_PK": r.mu_p_over_k}
                for case, r in zip(cases, results)
            ]
            rows += table
            for axes, key, text, colour in (
                (real_part, "max_abs", "max |λ|", "C0"),
                (real_part, "min_real", "min Re λ", "C1"),
                (field, "mu_PK", "μ(P̂K⁻¹)", "C0"),
                (field, "mu_KP", "μ(KP̂⁻¹)", "C1"),
            ):
                axes.loglog(
                    values, [row[key] for row in table], style, color=colour, label=f"{text}, Q{degree}"
                )
                axes.set_xlabel(symbol)
                axes.set_xticks(values, [f"{value:g}" for value in values])
                axes.set_xticks([], minor=True)
            for value, result in zip(values, results) if degree == 1 else ():
                spectrum.plot(
                    result.eigenvalues.real,
                    result.eigenvalues.imag,
                    ".",
                    markersize=3,
                    label=f"{symbol} = {value:g}",
                )
        field.axhline(0.5, color="k", linewidth=0.6)
        spectrum.set(xlabel="Re λ", ylabel="Im λ", xlim=(0, 1.05), title="eigenvalues of Ŝ⁻¹S, Q1")
        for axes in column:
            axes.legend(fontsize=8)
    figure.suptitle("Where not varied: node spacing 1/8, ν = 0.01, γ = 0.1")
    figure.savefig(folder / "theory.png", dpi=90)
    write_csv(
        folder / "theory.csv",
        [{k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in row.items()} for row in rows],
    )
    for row in rows:
        if row["max_abs"] > 1 + 1e-9 or row["mu_PK"] < 0.5 - 1e-9 or min(row["min_real"], row["mu_KP"]) <= 0:
            print(f"A bound of the paper fails: {row}")
