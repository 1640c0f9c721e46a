"""The benchmark's tables and its plot."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from bench import jobs
from bench.jobs import CAVITY, CYLINDER, GROUPS, MILLION, SOLVERS, STEP, Job, cube, ours, square
from paper.tables import markdown
from pgradiv.output.plots import Figure

Results = dict[str, dict[str, Any]]


def targets(results: Results) -> Iterator[tuple[str, Callable[[], float], str, float]]:
    """What, its measured value, and the bound."""

    def wall(work: str, label: str) -> float:
        return results[f"{work}: {label}"]["wall"]

    def lead(work: str, *solvers: str) -> Callable[[], float]:
        return lambda: wall(work, "DOLFINx") / min(wall(work, solver) for solver in solvers)

    def of(flow: tuple[str, str], ranks: int = 2) -> dict[str, Any]:
        return results[ours(flow, "multigrid", ranks).name]

    def growth(small: tuple[str, str], large: tuple[str, str]) -> Callable[[], float]:
        return lambda: of(large)["wall"] / of(large)["unknowns"] / (of(small)["wall"] / of(small)["unknowns"])

    def iterations(flow: tuple[str, str], ranks: int = 2) -> int:
        return sum(of(flow, ranks)["linear_iterations"])

    def share(name: str, phase: str) -> float:
        return results[name]["seconds"][phase] / results[name]["seconds"]["total"]

    yield "step: DOLFINx's time over the default's", lead(STEP, "default"), "≥", 3
    yield "step: over `--solver direct`'s", lead(STEP, "direct"), "≥", 5
    yield "step: over the fastest solver's", lead(STEP, *SOLVERS), "≥", 8
    yield (
        "step: assembly's share of the default's time",
        lambda: share(f"{STEP}: default", "assembly"),
        "≤",
        0.25,
    )
    yield "cavity: DOLFINx's time over the default's", lead(CAVITY, "default"), "≥", 3
    yield "cavity: over the fastest solver's", lead(CAVITY, *SOLVERS), "≥", 5
    yield "cylinder: DOLFINx's time over the default's", lead(CYLINDER, "default"), "≥", 1
    yield (
        "cube, h = 1/16: direct's time over multigrid's",
        lambda: wall(cube(16)[0], "direct") / of(cube(16))["wall"],
        "≥",
        4,
    )
    yield "cube: time an unknown, h = 1/32 over 1/16", growth(cube(16), cube(32)), "≤", 1.5
    yield (
        "cube, h = 1/32: kB an unknown",
        lambda: 1e3 * of(cube(32))["peak_memory_mb"] / of(cube(32))["unknowns"],
        "≤",
        7,
    )
    yield (
        "cube, h = 1/32: time on 1 rank over 2",
        lambda: of(cube(32), 1)["wall"] / of(cube(32))["wall"],
        "≥",
        1.6,
    )
    yield "cavity: time an unknown, h = 1/256 over 1/64", growth(square(64), square(256)), "≤", 1.5
    yield (
        "cavity: iterations, h = 1/256 over 1/64",
        lambda: iterations(square(256)) / iterations(square(64)),
        "≤",
        1,
    )
    sweep = results.get(f"{jobs.SWEEP}: default", {})
    yield (
        "a sweep: memory at its 200th value over its 10th",
        lambda: sweep["peak_memory_mb"] / sweep["early_memory_mb"],
        "≤",
        1.1,
    )
    for flow in jobs.SCALED:
        name = f"{flow[0].split(',')[0]}: most iterations on 2, 4 or 8 ranks over 1"
        yield (
            name,
            lambda flow=flow: max(iterations(flow, n) for n in (2, 4, 8)) / iterations(flow, 1),
            "≤",
            1.3,
        )
    yield (
        "a million cells: reading and distributing, over the rest",
        lambda: 1 / (1 / share(f"{MILLION}: default", "read") - 1),
        "≤",
        0.1,
    )


def row(job: Job, result: dict[str, Any]) -> list[str]:
    return [
        *(job.work, job.label, str(job.ranks), f"{result['unknowns']:,}"),
        f"{result['wall']:.1f}" if job.ranks <= 2 else "",  # more ranks than cores
        f"{result['peak_memory_mb'] / 1e3:.1f}" if "peak_memory_mb" in result else "",
        " ".join(map(str, result.get("linear_iterations", []))),
        result["error"] or "",
    ]


def write(folder: Path, results: Results) -> str:
    verdicts = []
    for name, measure, sense, bound in targets(results):
        with suppress(KeyError):  # not run
            value = measure()
            verdicts.append(
                [
                    name,
                    f"{value:.2f}",
                    f"{sense} {bound}",
                    "met" if (value >= bound if sense == "≥" else value <= bound) else "**missed**",
                ]
            )
    listed = {job.name: job for group in GROUPS.values() for job in group if job.name in results}
    header = ["work", "solver", "ranks", "unknowns", "seconds", "GB", "linear iterations", "error"]
    text = markdown(["ratio", "measured", "target", ""], verdicts)
    text += "\n" + markdown(header, (row(job, results[name]) for name, job in listed.items()))
    (folder / "benchmark.md").write_text(text, encoding="utf-8")

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for axes, family in zip(figure.subplots(1, 2, sharey=True), ("cavity, Re 1000, Q2", "cube, Re 400, Q1")):
        for solver in SOLVERS:
            chosen = [
                job
                for job in GROUPS["size"]
                if job.work.startswith(family) and job.label == solver and job.name in results
            ]
            axes.loglog(
                *([results[job.name][key] for job in chosen] for key in ("unknowns", "wall")),
                "o-",
                label=solver,
            )
        axes.set(title=family, xlabel="unknowns", ylabel="seconds on 2 ranks")
        axes.legend()
    if any(job.name in results for job in GROUPS["size"]):
        figure.savefig(folder / "benchmark.png", dpi=90)
    return text
