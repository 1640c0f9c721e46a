"""Arithmetic in x, y, z and t. It is parsed and walked here, and never run as Python."""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from pgradiv.problem.tables import Table
from pgradiv.runtime.arrays import Array
from pgradiv.runtime.errors import InputError, find_name, suggest

LONGEST, DEEPEST = 1000, 50
# A case's own names: parameters with the text that stands for them, tables under their `table_key`, and
# the `field_names`.
Names: TypeAlias = Mapping[str, str | Table]
_OF_TIME = " The time t needs a run in time, and only boundary data, forces and sources may use it."
_FIELD = "field_"
_MAX_LEVELS = 64


def _equal(left: Any, right: Any) -> Any:
    return np.isclose(left, right, rtol=1e-9, atol=1e-12)


_CONSTANTS = {"pi": math.pi, "e": math.e}
_FUNCTIONS: dict[str, Any] = {
    **{name + ending: getattr(np, name + ending) for name in ("sin", "cos", "tan") for ending in ("", "h")},
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", "abs", "sign", "hypot")},
    **{
        short + name: getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "tan2")
        for short in ("a", "arc")
    },
    **{"min": np.minimum, "max": np.maximum, "pow": np.power},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    ast.Mod: np.mod,
    **{ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: np.logical_not},
    **{ast.And: np.logical_and, ast.Or: np.logical_or},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: _equal, ast.NotEq: lambda left, right: ~_equal(left, right)},
}
_SPELLINGS: dict[str, Any] = {
    "^": "**",
    "−": "-",
    "–": "-",
    "×": "*",
    "·": "*",
    "π": "pi",
    "Π": "pi",
    "≤": "<=",
    "≥": ">=",
    "²": "**2",
}

RESERVED = {*"xyzt", *_CONSTANTS, *_FUNCTIONS, "and", "or", "not"}
# These are no reserved words: a parameter may have the name of one, as it may a table's.
_LATER_FUNCTIONS: dict[str, Any] = {"floor": np.floor, "erf": np.vectorize(math.erf, otypes=[float])}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


def _as_parsed(name: str) -> str:
    """Spell a name as it is in a parsed expression. Python's parser turns the sign µ into the letter μ."""
    return unicodedata.normalize("NFKC", name.lower())


def field_names(scalars: Iterable[str]) -> dict[str, str]:
    """Return the names by which expressions know the scalars and the velocity's components."""
    usable = (name for name in (*"uvw", *scalars) if name.isidentifier() and name not in RESERVED)
    return {f"{_FIELD}{_as_parsed(name)}()": name for name in usable}


def table_key(name: str, others: Names) -> str:
    key = f"{_as_parsed(name)}()"
    if (
        not name.isidentifier()
        or _as_parsed(name) in RESERVED
        or keyword.iskeyword(name.lower())
        or key in others
    ):
        raise InputError("that name is taken, or is not a plain word. Choose another.")
    return key


class Expression:
    """Called with the coordinate arrays. Comparisons give 1 or 0."""

    def __init__(
        self,
        text: str,
        dim: int,
        parameters: Names | None = None,
        has_time: bool = False,
        has_fields: bool = False,
        as_written: str = "",
    ) -> None:
        """Errors quote it `as_written`, if the text has been changed since."""
        self._variables, self._text, self._parameters = (
            "xyz"[:dim] + "t" * has_time,
            as_written or text,
            parameters or {},
        )
        tables = {key[:-2]: value for key, value in self._parameters.items() if isinstance(value, Table)}
        self._functions = _FUNCTIONS | _LATER_FUNCTIONS | tables
        self._known_fields = {
            key[:-2]: str(name)
            for key, name in self._parameters.items()
            if key.startswith(_FIELD) and isinstance(name, str) and key.endswith("()")
        }
        self._has_fields, self.fields = has_fields, tuple[str, ...]()
        plain = _NAME.sub(self._substitute, respelled(text)).lower()
        if len(plain) > 10 * LONGEST:
            raise InputError("the expression is too long with its parameters written out. Shorten it.")
        self._tree = parse_arithmetic(plain, self._text, self._variables)
        used = {node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name)}
        self.fields = tuple(name for key, name in self._known_fields.items() if key in used)
        if (self.fields or used & set(self._known_fields.values())) and not has_fields:
            raise InputError(
                f"'{text}' depends on the solution, as only a source, a flux, a diffusivity, a conductivity, "
                "a zone's capacity or the viscosity may."
            )
        self(*np.zeros((dim, 1)))  # finds what is not allowed
        self.variables = _variables_in(self._tree)

    def _substitute(self, match: re.Match) -> str:
        """A parameter in another letter case counts only if it is no name of ours, so T is not t."""
        if match.string[match.end() :].lstrip().startswith("("):
            return match[0]
        name = match[0] if match[0].lower() in RESERVED else find_name(match[0], self._parameters)
        if name and name in self._parameters:
            return f"({self._parameters[name]})"
        fields = self._known_fields.values() if self._has_fields else ()
        name = match[0] if match[0].lower() in RESERVED else find_name(match[0], fields)
        return f"{_FIELD}{name}" if name in fields else match[0]

    @property
    def is_condition(self) -> bool:
        tree = self._tree
        return isinstance(tree, ast.Compare | ast.BoolOp) or isinstance(getattr(tree, "op", None), ast.Not)

    @property
    def has_jumps(self) -> bool:
        """Tell whether a comparison or a rounding is anywhere in it."""
        nodes = list(ast.walk(self._tree))
        calls = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
        return any(isinstance(node, ast.Compare) for node in nodes) or bool(calls & {"floor", "sign"})

    @property
    def tables(self) -> list[tuple[Table, ast.expr]]:
        """List the tables that it calls, each with its argument."""
        calls = (node for node in ast.walk(self._tree) if isinstance(node, ast.Call))
        found = ((self._parameters.get(f"{ast.unparse(call.func)}()"), call.args[0]) for call in calls)
        return [(table, argument) for table, argument in found if isinstance(table, Table)]

    def tables_in_time(self, times: Array) -> list[tuple[Table, Array]]:
        """List the tables whose argument depends on the time alone, each with it at these times."""
        return [
            (table, self._value(argument, _CONSTANTS | {"t": times}, 0))
            for table, argument in self.tables
            if _variables_in(argument) == {"t"} and _FIELD not in ast.unparse(argument)
        ]

    def __call__(
        self, *coordinates: Array, t: Array | float = 0.0, fields: Mapping[str, Any] | None = None
    ) -> Any:
        """A field that is not given counts as 1, which serves to search the data for pulses and jumps."""
        names = _CONSTANTS | dict(zip(self._variables, (*coordinates, t)))
        names |= {f"{_FIELD}{_as_parsed(name)}": (fields or {}).get(name, 1.0) for name in self.fields}
        with np.errstate(all="ignore"):
            return self._value(self._tree, names, 0)

    def levels(self) -> list["Expression"]:
        """Return smooth functions, among whose zeros lie all the places where this test changes."""
        compared = (node for node in ast.walk(self._tree) if isinstance(node, ast.Compare))
        pairs = (pair for node in compared for pair in pairwise([node.left, *node.comparators]))
        waiting, smooth = (
            [f"({ast.unparse(left)}) - ({ast.unparse(right)})" for left, right in pairs],
            list[str](),
        )
        while waiting and len(smooth) < _MAX_LEVELS:
            tree = ast.parse(waiting.pop(0), mode="eval")
            calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
            kink = next((call for call in calls if ast.unparse(call.func) in ("abs", "min", "max")), None)
            if kink is None:
                smooth.append(ast.unparse(tree))
                continue
            first, *others = map(ast.unparse, kink.args)
            for branch in (first, *(others or [f"-({first})"])):
                waiting.append(ast.unparse(tree).replace(ast.unparse(kink), f"({branch})", 1))
        return [Expression(text, *self.__reduce__()[1][1:]) for text in dict.fromkeys(smooth)]

    def __reduce__(self) -> tuple[type, tuple]:
        """Another process makes it again from its text, which has the parameters written out."""
        tables = {key: value for key, value in self._parameters.items() if isinstance(value, Table)}
        return Expression, (str(self), len(self._variables.strip("t")), tables, "t" in self._variables)

    def __str__(self) -> str:
        return ast.unparse(self._tree)

    def _value(self, node: ast.expr, names: dict[str, Any], depth: int) -> Any:
        if depth > DEEPEST:
            raise _too_deep()

        def values(*children: ast.expr) -> list[Array]:
            return [np.asarray(self._value(child, names, depth + 1), dtype=float) for child in children]

        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return float(number) if abs(number) < 1e308 else math.inf
            case ast.Name(id=name):
                if name not in names:
                    fields = self._known_fields.values() if self._has_fields else ()
                    known = [*names, *fields, *(key for key in self._parameters if key[-2:] != "()")]
                    advice = suggest(name, (key for key in known if not key.startswith((_FIELD, "step_"))))
                    advice += _OF_TIME * (name == "t")
                    raise InputError(f"'{self._text}' uses the unknown name '{name}'. {advice}")
                return names[name]
            case ast.UnaryOp(op=operator) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](*values(node.operand))
            case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](*values(node.left, node.right))
            case ast.BoolOp():
                return reduce(_OPERATORS[type(node.op)], values(*node.values))
            case ast.Compare() if all(type(operator) in _OPERATORS for operator in node.ops):
                terms = values(node.left, *node.comparators)
                tests = (
                    _OPERATORS[type(op)](left, right) for op, left, right in zip(node.ops, terms, terms[1:])
                )
                return reduce(np.logical_and, tests)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                if name not in self._functions:
                    advice = suggest(name, self._functions)
                    raise InputError(f"'{self._text}' uses the unknown function '{name}'. {advice}")
                if name in ("min", "max", "hypot") and len(node.args) > 2:
                    return reduce(self._functions[name], values(*node.args))  # type: ignore[arg-type]
                if len(node.args) != (count := getattr(self._functions[name], "nin", 1)):
                    raise InputError(f"in '{self._text}', give {name} {count} argument(s).")
                return self._functions[name](*values(*node.args))
        raise _not_arithmetic(self._text, self._variables)


def respelled(text: str) -> str:
    """Spell the operators as Python does."""
    if len(text) > LONGEST:
        raise InputError(f"the expression is longer than the limit of {LONGEST} characters. Shorten it.")
    if np.cumsum([0, *((c == "(") - (c == ")") for c in text)]).max() > DEEPEST:
        raise _too_deep()
    return re.sub(r"&+", " and ", re.sub(r"\|+", " or ", text.translate(str.maketrans(_SPELLINGS))))


def parse_arithmetic(plain: str, as_written: str, variables: str = "") -> ast.expr:
    try:
        if "#" in plain:
            raise SyntaxError
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(" ".join(plain.split()), mode="eval").body
    except (SyntaxError, ValueError):
        raise _not_arithmetic(as_written, variables) from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None


def _not_arithmetic(text: str, variables: str) -> InputError:
    return InputError(
        f"{text!r} is not arithmetic. Use numbers with a decimal point, "
        f"{''.join(f'{name}, ' for name in variables)}+ - * / ^, brackets and functions such as sqrt."
    )


def _variables_in(tree: ast.expr) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} & set("xyzt")


def _too_deep() -> InputError:
    return InputError(f"the expression is nested deeper than the limit of {DEEPEST} operations. Simplify it.")
