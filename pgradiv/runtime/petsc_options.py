"""Our PETSc options, which give way to the user's."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pgradiv.runtime.petsc import PETSc

Options = dict[str, object]
_PRINTS = re.compile(r"_(view|monitor|converged_reason|converged_rate|log)")


def given(name: str) -> str | None:
    """Return the value of an option that is set."""
    database = PETSc.Options()
    return database.getString(name, "") if database.hasName(name) else None


def prefixed(prefix: str, options: Mapping[str, object]) -> Options:
    return {prefix + name: value for name, value in options.items()}


@contextmanager
def defaults(options: Mapping[str, object], forced: Mapping[str, object] | None = None) -> Iterator[None]:
    """Set options for a while only: PETSc 3.18 holds at most 512, and they would leak into other solves."""
    database = PETSc.Options()
    wanted = {name: value for name, value in options.items() if given(name) is None} | dict(forced or {})
    for name in [name for name in wanted if name.endswith("pc_factor_mat_solver_type")]:
        # Our MUMPS suits complete factors only, not the incomplete ones that the user may have asked for.
        if given(name.removesuffix("factor_mat_solver_type") + "type") in ("ilu", "icc"):
            del wanted[name]
    earlier = {name: given(name) for name in wanted}
    for name, value in wanted.items():
        database[name] = value
    try:
        yield
    finally:
        for name, value in earlier.items():
            if value is None:
                database.delValue(name)
            else:
                database[name] = value


def tuning(*prefixes: str) -> list[str]:
    """List the options that are set with one of these prefixes, apart from those that only print."""
    return [
        name for name in PETSc.Options().getAll() if name.startswith(prefixes) and not _PRINTS.search(name)
    ]
