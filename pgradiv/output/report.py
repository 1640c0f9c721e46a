"""report.html: a whole run on one page, which needs no network. All that comes from the user is escaped."""

import base64
import shlex
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from pgradiv.output.digits import meshes_in, study_cells
from pgradiv.output.folder import REPORT
from pgradiv.output.method_text import elements_of, method_paragraph
from pgradiv.output.rows import inlet_notes, rows_of
from pgradiv.problem.problem import Problem

_HEAD = """<!DOCTYPE html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128 }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0; overflow-wrap: anywhere } h2 { border-bottom: 1px solid #d0d7de; margin-top: 2rem }
div { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top }
th, td { padding: .25rem 1.5rem .25rem 0; border-bottom: 1px solid #eaeef2 }
#quantities td:nth-child(2) { font-weight: 600; white-space: nowrap }
#quantities td:nth-child(3) { font-family: monospace }
pre { background: #f6f8fa; padding: 1rem; overflow-x: auto } figure { margin: 1.5rem 0; break-inside: avoid }
img { max-width: 100%; max-height: 95vh } figcaption { color: #57606a }
.warning { background: #fff4e0; border-left: 4px solid #d97706; padding: .5rem 1rem }
</style>
"""
_CHANGES = "The cell size is that of equal cubes or squares. In brackets is the difference from the last row."
# The pictures in their order, by the start of their files' names.
_CAPTIONS = {
    "streamlines": "The streamlines.",
    "walls": "The fields on the walls.",
    "solids": "The solids.",
    "indices": "The wall's indices over the averaged time.",
    "section-": "The cross-section {}.",
    "plane": "The middle plane.",
    "regions": "The regions.",
    "cycle": "The openings over the averaged time.",
    "history": "The results in time.",
    "study": "The results on each mesh, with their bars.",
    "design": "The designs that were tried.",
    "spectrum": "The least stable modes.",
    "centrelines": "The velocity along the centre lines.",
    "wall-shear": "The shear stress along the walls.",
    "convergence": "The nonlinear iteration.",
}


def write_report(problem: Problem, summary: Mapping[str, Any], *folders: Path) -> None:
    """Write it into the first folder, with the pictures that they hold. Only one rank calls this."""
    rows, options, warnings = rows_of(summary, problem), summary["options"], summary["warnings"]
    formulas = problem.quantities.formulas
    asked = [
        (name, text, "" if name not in formulas else str(formulas[name])) for name, text in rows["Quantities"]
    ]
    time = summary.get("time")
    verdict = f"Transient flow to t = {problem.units.of('time').text(time['end'])}" if time else "Steady flow"
    faults = ["The run did not converge. Do not use these results."] * (not summary["converged"])
    notes = (
        summary.get("error_notes", ())
        if "errors" in summary
        else ["No error bars were computed. The option --estimate adds them."]
    )
    mesh = [
        ("elements", elements_of(problem)),
        (
            "cells",
            " of fluid, and ".join(f"{part.cell_count:,}" for part in problem.meshes)
            + " of solids" * (len(problem.meshes) > 1),
        ),
        ("unknowns", f"{summary['unknowns']:,}"),
        ("solver", summary["linear_solver"]),
        (
            "cost",
            f"{summary['seconds']['total']:.1f} s on {summary['ranks']} ranks, and "
            f"{summary['peak_memory_mb']:,.0f} MB",
        ),
    ]
    study = study_cells(meshes, problem) if (meshes := meshes_in(summary)) else []
    command = f"python -m pgradiv {shlex.join(options['command'])}" if "command" in options else ""
    given = problem.origin.case_text or "\n".join(
        f"{key}: {value}" for key, value in problem.origin.identity.items()
    )
    sections = {
        "Quantities": _table(asked, ("Name", "Value", "Formula")) + _paragraphs(notes) if asked else "",
        "Warnings": _paragraphs(
            (text[0].upper() + text[1:] if text.startswith("the ") else text for text in warnings), "warning"
        )
        or "<p>The run's checks of itself found nothing.</p>",
        "Results": _table(rows["Results"]) + _paragraphs(() if asked else notes),
        "Derivatives": _table(rows["Derivatives"]),
        "Design": _table(rows["Design"]),
        "Balances": _table(_balances(summary.get("balances", {})), ("Balance", "Off by", "Limit")),
        "Pictures": "".join(_figures(folders, summary.get("files", ()))),
        "Mesh": _table(mesh)
        + (_table(study[1:], study[0]) + _paragraphs([_CHANGES]) if study else "")
        + _paragraphs(problem.origin.notes),
        "Method": _paragraphs([method_paragraph(problem, summary)]),
        "Case": "".join(f"<pre>{escape(text)}</pre>" for text in (command, given) if text),
    }
    title = escape(problem.name)
    top = _paragraphs(
        [
            " ".join(
                [
                    f"{verdict}, at Re = {summary['Re']:.4g} ({problem.origin.reynolds_definition}).",
                    *inlet_notes(problem),
                ]
            )
        ]
    )
    body = "".join(
        f'<section id="{name.lower()}"><h2>{name}</h2>\n{html}</section>\n'
        for name, html in sections.items()
        if html
    )
    top += _paragraphs(faults, "warning")
    page = f"{_HEAD}<title>{title}</title>\n<h1>{title}</h1>\n{top}{body}</html>\n"
    (folders[0] / REPORT).write_text(page, encoding="utf-8", errors="replace")


def _paragraphs(texts: Iterable[str], kind: str = "") -> str:
    return "".join(f"<p{f' class={kind}' * bool(kind)}>{escape(text)}</p>\n" for text in texts)


def _table(rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> str:
    lines = [("th", header)] * bool(header) + [("td", row) for row in rows]
    cells = ("".join(f"<{tag}>{escape(text)}</{tag}>" for text in row) for tag, row in lines)
    return f"<div><table>{''.join(f'<tr>{line}</tr>' for line in cells)}</table></div>\n" * bool(rows)


def _balances(balances: Mapping[str, Any]) -> list[tuple[str, ...]]:
    named = {key.replace("_", " "): account for key, account in balances.items() if key != "scalars"}
    for scalar, zones in balances.get("scalars", {}).items():
        named |= {f"{scalar} in {zone}": account for zone, account in zones.items()}
    return [
        (name, f"{account['imbalance']:.1e}", f"{account['limit']:.1e}") for name, account in named.items()
    ]


def _figures(folders: Sequence[Path], listed: Sequence[str]) -> Iterable[str]:
    """A later folder may hold pictures of other runs, so only those that the summary has `listed` count."""
    paths = {
        path.name: path for folder in folders[1:] for path in folder.glob("*.png") if path.name in listed
    }
    paths |= {path.name: path for path in folders[0].glob("*.png")}
    for start, text in _CAPTIONS.items():
        for name in sorted(name for name in paths if name.startswith(start)):
            caption = escape(text.format(name.removeprefix(start).removesuffix(".png")))
            data = base64.b64encode(paths[name].read_bytes()).decode()
            yield (
                f'<figure><img alt="{caption}" '
                f'src="data:image/png;base64,{data}"><figcaption>{caption}</figcaption></figure>\n'
            )
