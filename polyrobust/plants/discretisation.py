"""Discretise a plant with a zero-order hold and any dead time, and form its polynomials.

The hold of ``x' = A x + B u`` over a time t is read from one matrix exponential, after balancing:

    exp([[A, B], [0, 0]] t) = [[Phi(t), Gamma(t)], [0, I]].

Take the sampling period as the unit of time, and a dead time of N + f, with N whole and f in
[0, 1). Each period sees the old input for the time f, and then the new one:

    x(k + 1) = Phi x(k) + Gamma_new u(k - N) + Gamma_old u(k - N - 1),
    Phi = Phi(1 - f) Phi(f),    Gamma_new = Gamma(1 - f),    Gamma_old = Phi(1 - f) Gamma(f).

The polynomials b and a of ``C (z I - Phi)^-1 (Gamma_new + Gamma_old / z) z^-N``, plus the delayed
feedthrough, are then formed in exact arithmetic and rounded once. They ascend in z^-1. A plant that
this rounding would change much is refused. For a verdict, the same is done to twice the digits, so
that the rounding decides nothing.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from polyrobust.checks import (
    FEWER_STATES,
    MAX_DELAY,
    MAX_STATES,
    Array,
    finite_array,
    number,
    within_limit,
    within_samples,
)
from polyrobust.plants.interop import Matrices, Transfer
from polyrobust.polynomials.exact import Exact, exponential, transfer
from polyrobust.polynomials.integrators import (
    exact_integrators,
    in_two_floats,
    integrating_modes,
    with_exact_integrators,
)

SamplingMethod = Literal["zoh", "tustin"]

WHOLE_SAMPLE_TOLERANCE = 1e-12  # a delay this near to whole samples, relatively, is that number
_TUSTIN_POLE_TOLERANCE = 1e-12  # a pole this near to s = 2 / dt, relatively, is refused
_COMMON_ROOT_TOLERANCE = 1e-3  # a pole this near to a zero, relatively, is named as a common factor
_POOR_SCALING = 100  # A is poorly scaled if balancing shrinks its largest entry by this factor
_MAX_ROUNDING_ERROR = 1e-3  # how far rounding may move a's value near z = 1, relatively
_INTEGRATOR_RATIO = 1e-7  # a pole this much nearer to z = 1 than the furthest is an integrator
_INTEGRATOR_DISTANCE = 1e-14  # and so is any pole this near to z = 1


class CrowdedPoles(ValueError):
    """The plant is sampled too fast to be written as polynomials in z."""


def require_short_delay(samples: float, dt: float) -> None:
    """Raise a `ValueError` if a dead time of so many samples is beyond the limit."""
    within_samples(samples * (1 - WHOLE_SAMPLE_TOLERANCE), MAX_DELAY, "delay", dt)


def split_delay(delay: float, dt: float) -> tuple[int, float]:
    """Split a dead time in seconds into N whole samples and a fraction f in [0, 1).

    One within rounding of a whole number counts as whole, so 0.3 s at 0.1 s is three samples.
    """
    samples = number(delay, "delay", 0, ends="[)") / dt
    require_short_delay(samples, dt)
    nearest = round(samples)
    tolerance = WHOLE_SAMPLE_TOLERANCE
    if math.isclose(samples, nearest, rel_tol=tolerance, abs_tol=tolerance):
        return nearest, 0.0
    return math.floor(samples), samples % 1


def _balanced_augmented_matrix(A: Array, B: Array) -> tuple[Array, Array]:
    """Balance ``M = [[A, B], [0, 0]]`` by a diagonal similarity of powers of two, which is exact.

    Returns the balanced matrix and `ratios`, both of shape (n + m, n + m), such that
    ``exp(M) = exp(balanced) * ratios`` entry by entry.
    """
    from scipy.linalg import matrix_balance

    n, m = B.shape
    _, (state_scales, _) = matrix_balance(A, permute=False, separate=True)
    column_sizes = np.abs(B / state_scales[:, None]).max(axis=0)
    _, column_exponents = np.frexp(column_sizes)
    scales = np.concatenate([state_scales, 2.0**-column_exponents])
    ratios = scales[:, None] / scales
    M = np.vstack([np.hstack([A, B]), np.zeros((m, n + m))])
    return M / ratios, ratios


@np.errstate(all="ignore")
def hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Return Phi and Gamma, which advance ``x' = A x + B u`` by `dt` under a constant input.

    They have the shapes of A and B, (n, n) and (n, m).
    """
    from scipy.linalg import expm

    balanced, ratios = _balanced_augmented_matrix(A * dt, B * dt)
    transition = expm(balanced) * ratios
    if not np.isfinite(transition).all():
        raise ValueError("dt is too long for this plant: its response overflows in one sample")
    n = len(A)
    return transition[:n, :n], transition[:n, n:]


@np.errstate(all="ignore")
def precise_hold(A: Array, B: Array, dt: float) -> tuple[Exact, Exact]:
    """Compute the matrices of `hold` to some 45 decimals."""
    balanced, ratios = _balanced_augmented_matrix(A * dt, B * dt)
    balanced_transition = exponential(balanced)
    exact_ratios = Exact.of(ratios)
    transition = Exact(  # the product entry by entry
        balanced_transition.numerators * exact_ratios.numerators,
        balanced_transition.denominator * exact_ratios.denominator,
    )
    n = len(A)
    return transition[:n, :n], transition[:n, n:]


def discretise_matrices(
    matrices: Sequence[Array], dt: float, method: SamplingMethod
) -> tuple[Array, ...]:
    """Discretise ``(A, B)`` or ``(A, B, C, D)``, and return as many matrices."""
    A, B = matrices[:2]
    if method == "zoh":
        return *hold(A, B, dt), *matrices[2:]
    from scipy.signal import cont2discrete

    n, m = B.shape
    if np.any(np.abs(np.linalg.eigvals(A) * dt / 2 - 1) < _TUSTIN_POLE_TOLERANCE):
        raise ValueError("dt puts a pole at s = 2 / dt, which Tustin's rule sends to infinity")
    with_outputs = (*matrices, np.zeros((1, n)), np.zeros((1, m)))[:4]  # SciPy needs a C and a D
    return tuple(cont2discrete(with_outputs, dt, method="bilinear")[: len(matrices)])


def to_polynomials(system: Transfer | Matrices) -> tuple[Array, Array]:
    """Return the numerator and the denominator of a SISO system, descending and equally long.

    No state is dropped, and nothing cancels.
    """
    if isinstance(system, Transfer):
        return system.num, system.den
    A, _, _, D = system
    if not len(A):
        return D[0], np.ones(1)
    b, a = _exact_polynomials(system)
    return b.rounded(), a.rounded()


def _exact_polynomials(system: Matrices) -> tuple[Exact, Exact]:
    """Return ``C adj(x I - A) B + D a`` and ``a = det(x I - A)``, in exact arithmetic."""
    A, B, C, D = system
    numerators, a = transfer(A, B, C)
    return numerators[0, 0] + a * Exact.of(D[0]), a


def from_discrete(system: Transfer | Matrices) -> tuple[Array, Array]:
    """Return b and a of a discrete system, rounded so that its roots at z = 1 stay there."""
    if isinstance(system, Transfer) or not len(system[0]):
        return to_polynomials(system)
    b, a = _exact_polynomials(system)
    A = system[0]
    A_minus_I = A - np.eye(len(A))
    # The entries of A - I carry the rounding of numbers of size 1.
    integrators = integrating_modes(_balanced(A_minus_I), a.about_one().rounded(), 1)
    rounded_a = with_exact_integrators(a, integrators)
    _require_accurate_rounding(rounded_a, np.linalg.eigvals(A_minus_I), integrators)
    return with_exact_integrators(b, exact_integrators(b)), rounded_a


def unrounded_discrete(system: Transfer | Matrices) -> tuple[Exact, Exact]:
    """Return the exact b and a that `from_discrete` rounds."""
    if isinstance(system, Transfer):
        return system.unrounded or (Exact.of(system.num), Exact.of(system.den))
    A, _, _, D = system
    if not len(A):
        return Exact.of(D[0]), Exact.of([1])
    return _exact_polynomials(system)


def _with_time_in_samples(system: Transfer | Matrices, dt: float) -> Matrices:
    """Return the matrices of a continuous system, with the sampling period as the unit of time."""
    if not isinstance(system, Transfer):
        A, B, C, D = system
        return A * dt, B * dt, C, D
    within_limit(len(system.den) - 1, MAX_STATES, "the degree of den", FEWER_STATES)
    with np.errstate(all="ignore"):
        A, B, C, D = system.matrices(time_unit=dt)
    finite_array([*A.flat, *C.flat, 0], "the plant, in units of dt,")  # the 0 serves a static gain
    return A, B, C, D


def _held_polynomials(
    system: Matrices, whole: int, fraction: float, hold_over: Callable[..., tuple[Any, Any]]
) -> tuple[Exact, Exact]:
    """Return b and a behind a hold and a dead time of ``whole + fraction``, with time in samples.

    `hold_over` is `hold` or `precise_hold`. It is the only step that rounds, with the products of
    its matrices if those are floats.
    """
    A, B, C, D = system
    # At a sampling instant, a fractional dead time still shows the old input to the feedthrough.
    feedthrough_lag = 1 if fraction > 0 else 0
    if not len(A):
        return Exact.of(D[0]).padded(0, whole + feedthrough_lag), Exact.of([1])

    Phi, Gamma_new = hold_over(A, B, 1 - fraction)
    Gamma_old = np.zeros(B.shape)
    if fraction:
        Phi_first, Gamma_first = hold_over(A, B, fraction)
        Gamma_old = Phi @ Gamma_first
        Phi = Phi @ Phi_first
    both_inputs = Exact.stack([Exact.of(Gamma_new), Exact.of(Gamma_old)], -2)[..., 0]  # (n, 2)
    numerators, a = transfer(Phi, both_inputs, C)
    from_new_input = numerators[0, 0]
    from_old_input = numerators[0, 1].padded(0, 1)
    feedthrough = (a * Exact.of(D[0])).padded(0, feedthrough_lag)
    b = from_new_input + from_old_input + feedthrough
    return b.padded(0, whole), a


def _roots_at_zero(c: Array) -> int:
    """Count the roots at zero of a polynomial with descending coefficients."""
    return len(c) - len(np.trim_zeros(c, "b"))


def discretise(system: Transfer | Matrices, dt: float, delay: float) -> tuple[Array, Array]:
    """Return b and a of a continuous system behind a zero-order hold and a dead time in seconds.

    Integrators come out exactly at z = 1. `CrowdedPoles` is raised if dt is too short.
    """
    whole, fraction = split_delay(delay, dt)
    matrices = _with_time_in_samples(system, dt)
    b, a = _held_polynomials(matrices, whole, fraction, hold)
    A = matrices[0]
    if not len(A):
        return b.rounded(), a.rounded()

    num, den = to_polynomials(system)
    if isinstance(system, Transfer):
        integrators = _roots_at_zero(den)
    else:
        integrators = integrating_modes(_balanced_if_poorly_scaled(system[0]), den)
    rounded_a = with_exact_integrators(a, integrators)
    try:
        _require_accurate_rounding(rounded_a, np.expm1(np.linalg.eigvals(A)), integrators)
    except ValueError:
        _raise_for_common_factors(system)
        raise
    differentiators = zeros_at_one(_roots_at_zero(num), integrators, len(A))
    return with_exact_integrators(b, differentiators), rounded_a


def zeros_at_one(zeros: int, poles: int, order: int) -> int:
    """Return how many zeros the hold puts at z = 1, given the `zeros` and `poles` at s = 0.

    A zero at s = 0 goes to z = 1 if it cancels a pole, and so does the first that does not.
    """
    return min(zeros, poles + 1, order)


def unrounded_discretisation(
    system: Transfer | Matrices, dt: float, delay: float
) -> tuple[Exact, Exact]:
    """Return the b and a that `discretise` rounds, to some 32 digits."""
    matrices = _with_time_in_samples(system, dt)
    whole, fraction = split_delay(delay, dt)
    b, a = _held_polynomials(matrices, whole, fraction, precise_hold)
    num, den = to_polynomials(system)
    integrators = _roots_at_zero(den)
    differentiators = zeros_at_one(_roots_at_zero(num), integrators, len(matrices[0]))
    return in_two_floats(b, differentiators), in_two_floats(a, integrators)


def _balanced(A: Array) -> Array:
    """Return a matrix after a diagonal similarity that evens out its rows and columns."""
    from scipy.linalg import matrix_balance

    with np.errstate(all="ignore"):
        return matrix_balance(A, permute=False)[0]


def _balanced_if_poorly_scaled(A: Array) -> Array:
    """Balance a matrix only if its units are poor, since that magnifies any mere rounding in it."""
    balanced = _balanced(A)
    if np.abs(A).max() > _POOR_SCALING * np.abs(balanced).max():
        return balanced
    return A


def _raise_for_common_factors(system: Transfer | Matrices) -> None:
    """Raise if poles and zeros cancel, since cancelling them may be all that the plant needs."""
    zeros, poles = (np.roots(c) for c in to_polynomials(system))
    to_nearest_zero = np.abs(poles[:, None] - zeros).min(axis=1, initial=np.inf)
    common_count = int(np.sum(to_nearest_zero <= _COMMON_ROOT_TOLERANCE * np.abs(poles)))
    if common_count:
        raise ValueError(
            f"the plant has {common_count} pole(s) in common with its zeros, and with them its "
            "poles crowd too near z = 1 for a polynomial. Cancel them, as control.minreal does"
        ) from None


def _require_accurate_rounding(a: Array, offsets: Array, integrators: int) -> None:
    """Raise `CrowdedPoles` if the rounded a is far from having its poles at ``1 + offsets``.

    Let r be the distance from z = 1 to the nearest pole that is no integrator, and e_k the error of
    a's coefficient of (z - 1)^k. On the circle ``|z - 1| = r``, the error is compared with the
    size of a: the plant is refused if

        sum |e_k| r^k > _MAX_ROUNDING_ERROR * product max(|offset|, r).
    """
    rank = np.abs(offsets).argsort().argsort()
    offsets = np.where(rank < integrators, 0, offsets)
    distances = np.abs(offsets)
    is_dynamic = distances > max(_INTEGRATOR_RATIO * distances.max(), _INTEGRATOR_DISTANCE)
    if not is_dynamic.any():
        return
    r = distances[is_dynamic].min()
    errors = np.abs(Exact.of(a).about_one().rounded() - np.poly(offsets).real)
    if np.polyval(errors, r) > _MAX_ROUNDING_ERROR * np.maximum(distances, r).prod():
        raise CrowdedPoles(
            f"dt is too short for a polynomial in z: the poles crowd to within {r:.1e} of "
            "z = 1, and rounding its coefficients would change the plant. Sample more slowly, "
            "or keep the plant in state space with statespace_bridge"
        )
