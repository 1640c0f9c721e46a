import random
from pathlib import Path

import numpy as np
import pytest

from pgradiv import InputError
from pgradiv.problem.expressions import Expression


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -4),
        ("2^3^2", 512),
        ("1 + X*Y^2", 19),
        ("Max(x, y) − 1", 2),
        ("1 < x <= 2 & y != 4", 1),
        ("-(x > 1) + cos(PI)", -2),
        ("9^9^9^9", np.inf),
    ],
)
def test_values(text, value):
    assert Expression(text, 2)(np.array(2.0), np.array(3.0)) == value


@pytest.mark.parametrize(
    "text",
    [
        "open('made', 'w')",
        "x.real",
        "[x][0]",
        "(lambda: 1)()",
        "'a'",
        "1j",
        "x if y else 1",
        "(x := 1)",
        "sqrt(x, y)",
        "sin",
        "z",
        "",
        "0,5",
        "1 # 2",
        "x\0",
    ],
)
def test_only_arithmetic_is_allowed(text):
    with pytest.raises(InputError):
        Expression(text, 2)
    assert not Path("made").exists()


@pytest.mark.parametrize(
    "text", ["1" * 1001, "(" * 51 + "1" + ")" * 51, "-" * 999 + "1", "+".join("x" * 400), "2" + "^2" * 300]
)
def test_limits(text):
    with pytest.raises(InputError, match="limit of"):
        Expression(text, 2)


def test_random_expressions_have_their_value():
    generator, x = random.Random(0), np.linspace(0.5, 2, 4)

    def make(depth):
        if depth == 0:
            number = generator.uniform(0.1, 3)
            return generator.choice([("x", x), (repr(number), number)])
        (left, a), (right, b) = make(depth - 1), make(generator.randrange(depth))
        choices = [
            ("{} + {}", a + b),
            ("{} - {}", a - b),
            ("{}*{}", a * b),
            ("sin({})/exp({}^2/99)", np.sin(a) / np.exp(b**2 / 99)),
        ]
        form, value = generator.choice(choices)
        return f"({form.format(left, right)})", value

    for _ in range(200):
        text, value = make(3)
        np.testing.assert_allclose(Expression(text, 1)(x), value, rtol=1e-12)
