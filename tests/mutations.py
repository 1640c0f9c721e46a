"""Breaks each term of the weak form in turn, and shows that a test notices.

As a script it runs the quick tests once, to see which of them use each term. Then it runs those again for
each fault, until one fails. Its arguments name the terms, and the default is all. To those runs this file is
a pytest plugin, which its variables steer.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

# The residual is 1% too large, the matrix is, or both are left out, which no comparison of the two can see.
FAULTS = {"residual": (1.01, 1.0), "matrix": (1.0, 1.01), "whole": (0.0, 0.0)}
TESTS = Path(__file__).parent
used = set()


def classes():
    """This starts MPI, so pytest's own process must not call it before it has started its workers."""
    from pgradiv.equations.terms import COMPILED, TERMS

    return {term.__name__: term for term in (*TERMS, *COMPILED)}


def scale(term, residual_factor, matrix_factor):
    """Scale a term's residual and its matrix, and note in `used` which of them is ever other than 0."""
    depth = [0]  # A linear term makes its residual of its matrix, which must then stay as it is.

    def note(part, values):
        if np.any(values) and not depth[0]:
            used.add(f"{term.__name__} {part}")

    def adding(part, method, factor, place=-1):
        def scaled(self, *arguments):
            arguments, target = list(arguments), arguments[place]
            arguments[place] = own = np.zeros_like(target)
            depth[0] += 1
            try:
                method(self, *arguments)
            finally:
                depth[0] -= 1
            note(part, own)
            target += own * (1 if depth[0] else factor)

        return scaled

    def linearisation(self, flow, method=term.linearisation):
        for block in method(self, flow):
            note("matrix", block.entries)
            yield block if depth[0] else block._replace(factor=matrix_factor * block.factor)

    def low_rank(self, flow, method=term.low_rank):
        for left, right in method(self, flow):
            note("matrix", left)
            yield (left if depth[0] else matrix_factor * left), right

    def far_couplings(self, flow, method=term.far_couplings):
        for far in method(self, flow):
            note("matrix", 1)
            yield lambda *arguments, far=far: matrix_factor * far(*arguments)

    methods = {"linearisation": linearisation, "low_rank": low_rank, "far_couplings": far_couplings}
    methods["add_residual"] = adding("residual", term.add_residual, residual_factor)
    if hasattr(term, "add_jacobian"):
        methods["add_jacobian"] = adding("matrix", term.add_jacobian, matrix_factor)
    return methods


def pytest_collection_finish():
    name, _, fault = os.environ.get("MUTATION", "").partition(" ")
    changes = {term: scale(term, *FAULTS.get(fault, (1, 1))) for term in classes().values()}
    for term in [classes()[name]] if name else changes:
        for key, method in changes[term].items():
            setattr(term, key, method)


@pytest.hookimpl
def pytest_runtest_logreport(report):
    is_running_it = not hasattr(report, "node")  # With several workers, the controller gets each report too.
    if report.when == "call" and is_running_it and "USES" in os.environ:
        with open(os.environ["USES"], "a", encoding="utf-8") as file:
            print(json.dumps([report.duration, report.nodeid, sorted(used)]), file=file)
        used.clear()


def run_tests(arguments, **variables):
    command = [sys.executable, "-m", "pytest", "-p", "mutations", "-q", "--tb=no", *arguments]
    environment = os.environ | variables | {"PYTHONPATH": os.pathsep.join(map(str, (TESTS, TESTS.parent)))}
    return subprocess.run(command, cwd=TESTS.parent, env=environment, capture_output=True, text=True)


def main(names):
    with tempfile.NamedTemporaryFile("r", encoding="utf-8") as file:
        folders = [str(TESTS / folder) for folder in ("equations", "problem", "setup", "results", "studies")]
        if (whole := run_tests(["-n", "2", "-m", "not slow", *folders], USES=file.name)).returncode:
            return f"The tests fail without any fault:\n{whole.stdout[-2000:]}"
        uses = sorted(map(json.loads, file))
    missed = 0
    for name in names or classes():
        for fault in FAULTS:
            parts = {f"{name} {part}" for part in ("residual", "matrix") if fault in (part, "whole")}
            tests = [test for _, test, own in uses if parts & set(own)]
            tests.sort(key=lambda test: "test_terms" not in test and "test_kernels" not in test)
            if not tests and fault != "whole":
                print(f"{name:22} {fault:9} it has none", flush=True)
                continue
            lines = run_tests(["-x", *tests], MUTATION=f"{name} {fault}").stdout.splitlines() if tests else []
            failed = [line.split()[1] for line in lines if line.startswith("FAILED")]
            missed += not failed
            print(f"{name:22} {fault:9} {failed[0] if failed else 'MISSED'}", flush=True)
    return f"{missed} faults were missed" if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
