"""The zero-order hold, with any dead time, and transfer functions from matrices.

A plant is sampled in state space, by the exponential of a balanced matrix. Its polynomials are
then formed exactly and rounded once. A plant that this rounding would change much is refused. For a
verdict, the same is done to twice the digits, so that the rounding decides nothing.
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

WHOLE = 1e-12  # a delay this near to a whole number of samples, relatively, is that number
_COMMON = 1e-3  # a continuous pole this near to a zero, relatively, is named as a common factor
_POOR_SCALING = 100
_TRUSTED_ERROR = 1e-3  # how far rounding may move a's value near z = 1, relatively


def require_short(samples: float, dt: float) -> None:
    """A dead time of so many samples."""
    within_samples(samples * (1 - WHOLE), MAX_DELAY, "delay", dt)


def split_delay(delay: float, dt: float) -> tuple[int, float]:
    """Whole samples and a fraction. Within rounding of a whole number counts as whole."""
    samples = number(delay, "delay", 0, ends="[)") / dt
    require_short(samples, dt)
    if math.isclose(samples, round(samples), rel_tol=WHOLE, abs_tol=WHOLE):
        return round(samples), 0.0
    return math.floor(samples), samples % 1


def _held_system(A: Array, B: Array) -> tuple[Array, Array]:
    """``[[A, B], [0, 0]]`` balanced by powers of two, and what its exponential is multiplied by."""
    from scipy.linalg import matrix_balance

    n, m = B.shape
    _, (scale, _) = matrix_balance(A, permute=False, separate=True)
    size = np.abs(B / scale[:, None]).max(axis=0)
    scale = np.concatenate([scale, 2.0 ** -np.frexp(size)[1]])
    back = scale[:, None] / scale
    return np.vstack([np.hstack([A, B]), np.zeros((m, n + m))]) / back, back


@np.errstate(all="ignore")
def hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The matrices that advance ``x' = A x + B u`` by `dt` under a constant input."""
    from scipy.linalg import expm

    joined, back = _held_system(A * dt, B * dt)
    step, n = expm(joined) * back, len(A)
    if not np.isfinite(step).all():
        raise ValueError("dt is too long for this plant: its response overflows in one sample")
    return step[:n, :n], step[:n, n:]


@np.errstate(all="ignore")
def precise_hold(A: Array, B: Array, dt: float) -> tuple[Exact, Exact]:
    """Compute the matrices of `hold` to some 45 decimals."""
    joined, back = _held_system(A * dt, B * dt)
    step, scale, n = exponential(joined), Exact.of(back), len(A)
    step = Exact(step.numerators * scale.numerators, step.denominator * scale.denominator)
    return step[:n, :n], step[:n, n:]


def sampled(matrices: Sequence[Array], dt: float, method: SamplingMethod) -> tuple[Array, ...]:
    """``(A, B)``, and C and D if they are given, from continuous to discrete time."""
    if method == "zoh":
        return *hold(matrices[0], matrices[1], dt), *matrices[2:]
    from scipy.signal import cont2discrete

    n, m = matrices[1].shape
    if np.any(np.abs(np.linalg.eigvals(matrices[0]) * dt / 2 - 1) < 1e-12):
        raise ValueError("dt puts a pole at s = 2 / dt, which Tustin's rule sends to infinity")
    whole = (*matrices, np.zeros((1, n)), np.zeros((1, m)))[:4]
    return tuple(cont2discrete(whole, dt, method="bilinear")[: len(matrices)])


def to_polynomials(system: Transfer | Matrices) -> tuple[Array, Array]:
    """Numerator and denominator, of equal length. No state is dropped and nothing cancels."""
    if isinstance(system, Transfer):
        return system.num, system.den
    if not len(system[0]):
        return system[3][0], np.ones(1)
    b, a = exact_polynomials(system)
    return b.rounded(), a.rounded()


def exact_polynomials(system: Matrices) -> tuple[Exact, Exact]:
    A, B, C, D = system
    b, a = transfer(A, B, C)
    return b[0, 0] + a * Exact.of(D[0]), a


def from_discrete(system: Transfer | Matrices) -> tuple[Array, Array]:
    """``(b, a)`` of a discrete system."""
    if isinstance(system, Transfer) or not len(system[0]):
        return to_polynomials(system)
    b, a = exact_polynomials(system)

    poles = integrating_modes(
        _balanced(system[0] - np.eye(len(system[0]))), a.about_one().rounded(), 1
    )
    den = with_exact_integrators(a, poles)
    _require_faithful(den, np.linalg.eigvals(system[0] - np.eye(len(system[0]))), poles)
    return with_exact_integrators(b, exact_integrators(b)), den


def unrounded_discrete(system: Transfer | Matrices) -> tuple[Exact, Exact]:
    """What `from_discrete` rounds."""
    if isinstance(system, Transfer):
        return system.unrounded or (Exact.of(system.num), Exact.of(system.den))
    return exact_polynomials(system) if len(system[0]) else (Exact.of(system[3][0]), Exact.of([1]))


def _per_sample(system: Transfer | Matrices, dt: float) -> Matrices:
    """A continuous system with the sampling period as its unit of time."""
    if not isinstance(system, Transfer):
        return system[0] * dt, system[1] * dt, *system[2:]
    within_limit(len(system.den) - 1, MAX_STATES, "the degree of den", FEWER_STATES)
    with np.errstate(all="ignore"):
        A, B, C, D = system.matrices(time_unit=dt)
    finite_array([*A.flat, *C.flat, 0], "the plant, in units of dt,")
    return A, B, C, D


def _held_polynomials(
    system: Matrices, whole: int, fraction: float, hold: Callable[..., tuple[Any, Any]]
) -> tuple[Exact, Exact]:
    """With a fractional delay each sample sees the old input first, and then the new one."""
    A, B, C, D = system
    if not len(A):
        return Exact.of(D[0]).padded(0, whole + (fraction > 0)), Exact.of([1])
    advance, new = hold(A, B, 1 - fraction)
    old = np.zeros(B.shape)
    if fraction:
        first, entered = hold(A, B, fraction)
        advance, old = advance @ first, advance @ entered
    paths, a = transfer(advance, Exact.stack([Exact.of(new), Exact.of(old)], -2)[..., 0], C)
    b = paths[0, 0] + paths[0, 1].padded(0, 1) + (a * Exact.of(D[0])).padded(0, int(fraction > 0))
    return b.padded(0, whole), a


def _roots_at_zero(c: Array) -> int:
    return len(c) - len(np.trim_zeros(c, "b"))


def sample(system: Transfer | Matrices, dt: float, delay: float) -> tuple[Array, Array]:
    """``(b, a)`` of a continuous system behind a zero-order hold and a dead time."""
    delays, matrices = split_delay(delay, dt), _per_sample(system, dt)
    b, a = _held_polynomials(matrices, *delays, hold)
    if not len(A := matrices[0]):
        return b.rounded(), a.rounded()
    continuous = to_polynomials(system)
    zeros, poles = map(_roots_at_zero, continuous)
    if not isinstance(system, Transfer):
        # Balancing would magnify entries that are mere rounding, so it is kept for poor units.
        given, balanced = system[0], _balanced(system[0])
        poorly_scaled = np.abs(given).max() > _POOR_SCALING * np.abs(balanced).max()
        poles = integrating_modes(balanced if poorly_scaled else given, continuous[1])
    den = with_exact_integrators(a, poles)
    try:
        _require_faithful(den, np.expm1(np.linalg.eigvals(A)), poles)
    except ValueError:
        _name_common_factors(system)
        raise
    return with_exact_integrators(b, zeros_at_one(zeros, poles, len(A))), den


def zeros_at_one(zeros: int, poles: int, order: int) -> int:
    """A zero at s = 0 goes to z = 1 if it cancels a pole, and so does the first that does not."""
    return min(zeros, poles + 1, order)


def unrounded_sample(system: Transfer | Matrices, dt: float, delay: float) -> tuple[Exact, Exact]:
    """What `sample` rounds, to some 32 digits."""
    matrices = _per_sample(system, dt)
    b, a = _held_polynomials(matrices, *split_delay(delay, dt), precise_hold)
    zeros, poles = map(_roots_at_zero, to_polynomials(system))
    return in_two_floats(b, zeros_at_one(zeros, poles, len(matrices[0]))), in_two_floats(a, poles)


def _balanced(A: Array) -> Array:
    from scipy.linalg import matrix_balance

    with np.errstate(all="ignore"):
        return matrix_balance(A, permute=False)[0]


def _name_common_factors(system: Transfer | Matrices) -> None:
    """Raise if poles and zeros cancel, since cancelling them may be all that the plant needs."""
    zeros, poles = (np.roots(c) for c in to_polynomials(system))
    gaps = np.abs(poles[:, None] - zeros).min(axis=1, initial=np.inf)
    if shared := int(np.sum(gaps <= _COMMON * np.abs(poles))):
        raise ValueError(
            f"the plant has {shared} pole(s) in common with its zeros, and with them its poles "
            "crowd too near z = 1 for a polynomial. Cancel them, as control.minreal does"
        ) from None


class CrowdedPoles(ValueError):
    """The plant is sampled too fast to be written as polynomials in z."""


def _require_faithful(a: Array, offsets: Array, integrators: int) -> None:
    """Refuse coefficients that rounding has parted from the poles at ``1 + offsets``."""
    offsets = np.where(np.abs(offsets).argsort().argsort() < integrators, 0, offsets)
    sizes = np.abs(offsets)
    moving = sizes[sizes > max(1e-7 * sizes.max(), 1e-14)]  # the others are integrators
    if not len(moving):
        return
    slowest = moving.min()
    error = np.abs(Exact.of(a).about_one().rounded() - np.poly(offsets).real)
    if np.polyval(error, slowest) > _TRUSTED_ERROR * np.maximum(sizes, slowest).prod():
        raise CrowdedPoles(
            f"dt is too short for a polynomial in z: the poles crowd to within {slowest:.1e} of "
            "z = 1, and rounding its coefficients would change the plant. Sample more slowly, "
            "or keep the plant in state space with statespace_bridge"
        )
