"""How to solve. Light enough for `--help`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pgradiv.runtime.errors import InputError, require_positive, suggest

CHOICES = {
    "solver": ("auto", "fieldsplit", "direct", "multigrid"),
    "schur": ("mass", "pcd", "pcd-robin"),
    "velocity_solver": ("auto", "mumps", "hypre", "triangular", "multigrid"),
    "nonlinear": ("auto", "picard", "newton"),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The command's options of the same names. `schur` may also be a function: see docs/python.md."""

    solver: str = "auto"
    schur: str | Callable[..., Any] = ""  # "mass"
    velocity_solver: str = ""  # "auto"
    nonlinear: str = "auto"
    rtol: float | None = None
    max_iterations: int | None = None
    paper: bool = False

    def __post_init__(self) -> None:
        if self.solver == "auto" and (self.schur or self.velocity_solver or self.paper):
            object.__setattr__(self, "solver", "fieldsplit")  # these choose among the parts of P̂
        for name in ("schur", "velocity_solver") if self.solver != "auto" else ():
            object.__setattr__(self, name, getattr(self, name) or CHOICES[name][0])
        for name, known in CHOICES.items():
            value = getattr(self, name)
            is_unset = value == "" and name in ("schur", "velocity_solver")
            if value not in known and not is_unset and not (name == "schur" and callable(value)):
                raise InputError(
                    f"there is no {name.replace('_', ' ')} '{value}'. {suggest(str(value), known)}"
                )
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise InputError(f"rtol must lie between 0 and 1, not {self.rtol}.")
        if self.max_iterations is not None and not 1 <= self.max_iterations < 2**31:
            raise InputError(f"the iteration limit must be 1 or more, not {self.max_iterations}.")
        if self.solver in ("direct", "multigrid") and (
            self.schur != "mass" or self.velocity_solver != "auto"
        ):
            raise InputError(
                f"--schur and --velocity-solver belong to --solver fieldsplit, not {self.solver}. "
                "Leave them out."
            )
        if self.paper and (
            self.solver == "multigrid"
            or self.velocity_solver not in ("auto", "mumps")
            or self.nonlinear == "newton"
        ):
            raise InputError(
                "--paper means Picard with exact blocks. Leave out either it or the other solver."
            )


def require_mode_count(count: int, most: int | None = 100) -> None:
    if not isinstance(count, Integral) or not 1 <= count <= (most or count):
        raise InputError(f"stability takes 1 {f'to {most}' if most else 'or more'} modes, not {count}.")


def require_distinct(reynolds_numbers: Sequence[float]) -> None:
    names = [f"{value:.12g}" for value in reynolds_numbers]  # as a sweep's folders have them
    for value, name in zip(reynolds_numbers, names):
        require_positive("Re", value)
        if names.count(name) > 1:
            raise InputError(f"--Re has {value:g} twice. Give each value once.")
