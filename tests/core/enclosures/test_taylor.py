import numpy as np
import pytest
from scipy.linalg import expm

from polyrobust.enclosures import matrix_functions
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.taylor import TaylorModel


def cell(random, sides, width):
    centre = random.uniform(0.8, 1.5, sides)
    return centre - width, centre + width


def assert_encloses(model, function, low, high, random):
    """At the corners and inside, the function is within the remainder of the polynomial."""
    model = model.extended(Monomials.for_box(len(low)))
    for x in np.clip(random.uniform(-1.5, 1.5, (40, len(low))), -1, 1):
        powers = (x**model.monomials.exponents).prod(axis=1)
        polynomial = np.tensordot(powers, model.coefficients[:, 0], 1)
        true = function(*((low + high) / 2 + x * (high - low) / 2))
        assert np.all(np.abs(true - polynomial) <= model.remainder[0] + 1e-12 * np.abs(true).max())


def elementary(x, y, z, lib):
    return (
        lib.exp(x * y * -1.0) * lib.sin(z * 3.0) / (x + y**2)
        + lib.log(z) * lib.cos(x)
        + lib.arctan(y * z) * y**-0.5
    )


@pytest.mark.parametrize("width", [0.3, 0.03])
@pytest.mark.parametrize("seed", range(3))
def test_elementary_functions_are_enclosed_and_tightly(seed, width):
    random = np.random.default_rng(seed)
    low, high = cell(random, 3, width)
    model = elementary(*TaylorModel.variables(low[None], high[None]), TaylorModel)
    assert_encloses(model, lambda *x: elementary(*x, np), low, high, random)
    assert width > 0.1 or model.remainder < 1e-4


def test_an_undefined_function_has_no_finite_remainder():
    (x,) = TaylorModel.variables(np.array([[-1.0]]), np.array([[2.0]]))
    with np.errstate(all="ignore"):
        for model in (x**-1, x.log(), x**0.5, x.reciprocal_variable()):
            assert not np.isfinite(model.remainder).any()


@pytest.mark.parametrize("n", [1, 3, 7, 9])
def test_matrix_functions_are_enclosed(n):
    random = np.random.default_rng(n)
    low, high = cell(random, 2, 0.1)
    parts, B, K = (
        random.normal(size=(3, n, n)) / n**0.5,
        random.normal(size=(n, 2)),
        random.normal(size=(2, n)),
    )

    def matrix(x, y):
        return parts[0] + x * parts[1] + x * y * parts[2]

    x, y = (v[None, None] for v in TaylorModel.variables(low[None], high[None]))
    A = x * x.constant(parts[1]) + x * y * x.constant(parts[2]) + parts[0]
    closed = matrix_functions.closed_loop_determinant(A, A.constant(B), A.constant(K))[0, :]
    for model, function in [
        (matrix_functions.exponential(A), lambda *p: expm(matrix(*p))),
        (
            matrix_functions.inverse(A + 6 * np.eye(n)),
            lambda *p: np.linalg.inv(matrix(*p) + 6 * np.eye(n)),
        ),
        (closed, lambda *p: np.poly(matrix(*p) - B @ K)),
    ]:
        assert np.isfinite(model.remainder).all()
        assert_encloses(model, function, low, high, random)
