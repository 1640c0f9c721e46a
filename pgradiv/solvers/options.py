"""Our PETSc options, which give way to the user's."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pgradiv.fem.space import Space
from pgradiv.runtime import PETSc

Options = dict[str, object]


def given(name: str) -> str | None:
    """The value of an option that is set."""
    database = PETSc.Options()
    return database.getString(name, "") if database.hasName(name) else None


def prefixed(prefix: str, options: Mapping[str, object]) -> Options:
    return {prefix + name: value for name, value in options.items()}


@contextmanager
def defaults(options: Mapping[str, object], forced: Mapping[str, object] | None = None) -> Iterator[None]:
    """Set options for a while only: PETSc 3.18 holds at most 512, and they would leak into other solves."""
    database = PETSc.Options()
    wanted = {name: value for name, value in options.items() if given(name) is None} | dict(forced or {})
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


def mumps(space: Space, block_size: int = 1) -> Options:
    """For a matrix with `block_size` rows at each node."""
    # PORD gives the least fill, but on small meshes it takes longer than it saves over AMD.
    is_large = space.node_count > (100_000 if space.dim == 2 else 3_000)
    options: Options = {
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 4 if is_large else 0,
        "mat_mumps_icntl_14": 30,  # spare workspace, in percent
    }
    if block_size > 1:
        options["mat_mumps_icntl_15"] = -block_size  # order nodes, not unknowns
    return options
