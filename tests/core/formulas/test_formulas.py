"""Test models that are given as text, as SymPy expressions, or as functions to trace."""

import math
import random

import control
import numpy as np
import pytest
import sympy
from oracles import held

import polyrobust as pr

BOX = {"k": (4, 6), "T": (0.2, 0.3), "L": (0.02, 0.13)}
k, T, L, s = sympy.symbols("k T L s")


def family(model, box=BOX, **options):
    return pr.PlantFamily.from_parameters(model, box, **{"dt": 0.05} | options)


@pytest.mark.parametrize(
    "model",
    [
        "k * exp(-L*s) / (T*s^2 + s)",
        "k / s / (1 + s*T) / exp(s*L)",
        "(k/s - k*T/(T*s + 1)) * exp(-s*L/2)**2",
        "k * exp(\u2212L\u00d7s) * (1/s^2) / (T + 1/s) * (sin(T)^2 + cos(T)^2)",
        k * sympy.exp(-L * s) / (T * s**2 + s),
    ],
    ids=str,
)
def test_one_plant_written_in_many_ways(model):
    box = family(model).box
    points = box.drawn(np.random.default_rng(0), 5)
    together = pr.PlantFamily(box.plants_at(points))
    for (gain, lag, delay), b_row, a_row in zip(points, together.b, together.a):
        b, a = held([gain], [lag, 1, 0], 0.05, delay)
        plant = box.plant_at(np.array([gain, lag, delay]))
        assert [*plant.b, *plant.a] == pytest.approx([*b, *a], abs=1e-12)
        assert [*b_row[: len(b)], *a_row] == pytest.approx([*b, *a], abs=1e-12)


def test_a_formula_in_z_and_names_that_mean_something_elsewhere():
    names = dict.fromkeys(["E", "I", "S", "N", "gamma", "lambda"], 0.5) | {"e": (0.1, 0.2)}
    plant = family("E*I*z^-2 / (1 - (S*N + gamma*lambda + e) / z)", names, dt=None)[0]
    assert (plant.b.tolist(), plant.a.tolist(), plant.dt) == ([0, 0, 0.25], [1, -0.6], True)


def test_a_factor_above_and_below_the_line_is_kept():
    with pytest.raises(pr.DesignError, match="a pole and a zero"):
        pr.robust_design(family("k * (s - 1) / ((s - 1) * (s + 2))", {"k": (1, 2)}), order=2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("k * exp(-L*s) / (t*s + 1)", "unknown name 't': did you mean 'T'"),
        ("k / (T*s + 1)", "'L' is not used"),
        (
            "k * L / (s + 1 / (T - 0.25))",
            r"divisor, T - 0.25, can be zero in the box, near T = 0.25",
        ),
        ("k * L / (s + 1 / (T - 0.23)^2)", "can be zero"),
        ("k * L / ((T - 0.25) * s + 1)", "T - 0.25, can be zero"),
        ("k * L * log(T - 0.25) / s", "argument of log"),
        ("k * L * sqrt(T - 0.25) / s", "can be negative"),
        ("k * L * tan(6 * T) / s", "cos.* can be zero"),
        ("k * L * s^2 / (T*s + 1)", "improper"),
        ("k * exp(L*s) / (T*s + 1)", "dead time, -L, can be negative"),
        ("k / (T*s + exp(-L*s))", "different dead times"),
        ("k * L * sin(s) * T", "s inside sin"),
        ("k * L * s^0.5 / (T*s + 1)", "fractional power"),
        ("k * L * T / (s + z)", "both s and z"),
        ("k 2 L / (T*s + 1)", r"write \* for a product"),
        ("k * L / (T*s + 0,5)", "decimal comma"),
        ("k * L * T / s^1000", "exponent"),
        ("k * L * T / ((s + 1)^100)^100", "degree"),
        ("k * L * T * 9^9^9^9 / s", "exponent"),
        ("(" * 100 + "k" + ")" * 100, "nesting"),
        ("k" + " + k" * 5000, "length"),
        ("__import__('os').system('true')", "unknown function"),
        (sympy.Abs(k) * L * T / s, "unknown function 'Abs'"),
        (sympy.I * k * L * T / s, "real"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_faulty_formula_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        family(model)


def test_fuzzed_text_gives_a_plant_or_a_clear_error():
    seeded = random.Random(0)
    built = 0
    junk = [*"+-*/^()., ;'[]_@=\n\0", "**", "1e400", "0", "exp", "lambda", "z", "\u00b2", "\u0663"]

    def formula(depth):
        if depth == 0 or seeded.random() < 0.2:
            return seeded.choice(["k", "k", "s", "2", "0.5"])
        left = formula(depth - 1)
        right = formula(depth - 1)
        function = seeded.choice(["exp", "log", "sqrt", "cos", "-"])
        return seeded.choice([f"({left} {op} {right})" for op in "+-*/"] + [f"{function}({left})"])

    for _ in range(600):
        text = f"{formula(3)} / (s + k)^3"
        clean = seeded.random() < 0.5
        for _ in range(0 if clean else seeded.randint(1, 3)):
            place = seeded.randrange(len(text))
            text = text[:place] + seeded.choice(junk) + text[place + seeded.randint(0, 2) :]
        try:
            box = family(text, {"k": (1.1, 1.2)}).box
        except ValueError:
            continue
        num, den = box.model.entries({"k": 1.15})
        if clean and not box.model.delay({"k": 1.15})[0]:
            built += 1
            expected = eval(text.replace("^", "**"), vars(np) | {"k": 1.15, "s": 0.7})
            assert np.polyval(num, 0.7) / np.polyval(den, 0.7) == pytest.approx(expected)
    assert built > 80


def plain(k, T):
    return [k * np.exp(-T) * np.tanh(k)], np.polymul([T, 1], np.array([1, np.sqrt(k) - 2.2, 3]))


def branching(k, T):
    return [k if k > 5.99 else 1], [T, 1]


def forgiving(k, T):
    try:
        return [max(k, 3)], [T, 1]
    except TypeError:
        return [k], [T, 1]


@pytest.mark.parametrize(
    ("function", "is_traced"),
    [
        (plain, True),
        (lambda k, T: (k, np.poly([-T, -k])), True),
        (branching, False),
        (forgiving, False),
        (lambda k, T: ([2 if k == 5 else 1], [T, 1]), False),
        (lambda k, T: ([1 if isinstance(k, float) else k], [T, 1]), False),
        (lambda k, T: ([math.exp(k)], [T, 1]), False),
        (lambda k, T: control.tf(k, [T, 1]), False),
        (lambda k, T: ([k], np.polymul([T - 0.2, 1], [1, 1])), False),
    ],
)
def test_a_function_is_traced_only_where_that_is_faithful(function, is_traced):
    plants = family(function, {"k": (4, 6), "T": (0.2, 0.3)})
    assert (not plants.box.model.obstacle) == is_traced
    assert plants[-1].b == pytest.approx(pr.Plant.from_control(function(6.0, 0.3), dt=0.05).b)
