"""Read the linear systems of python-control and SciPy, without importing either."""

import sys
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import (
    FEWER_STATES,
    MAX_STATES,
    Array,
    coefficients,
    finite_array,
    period,
    within_limit,
)
from polyrobust.polynomials.exact import Exact, from_roots

Matrices = tuple[Array, Array, Array, Array]


class LinearSystem(Protocol):
    """A python-control ``TransferFunction`` or ``StateSpace``, or a SciPy ``lti`` or ``dlti``."""

    @property
    def dt(self) -> float | None: ...


SystemLike = LinearSystem | tuple[ArrayLike, ArrayLike]  # a pair is a continuous (num, den)


@dataclass(frozen=True)
class Transfer:
    """A proper transfer function, in descending powers. Both arrays have the same length."""

    num: Array
    den: Array
    unrounded: tuple[Exact, Exact] | None = None  # where they were multiplied out from roots

    @classmethod
    def of(cls, num: Any, den: Any) -> "Transfer":
        top = np.trim_zeros(coefficients(num, "num"), "f")
        bottom = coefficients(den, "den")
        if bottom[0] == 0:
            raise ValueError("den has a zero leading coefficient den[0]")
        if len(top) > len(bottom):
            raise ValueError("the system is improper: num has a higher degree than den")
        return cls(np.concatenate([np.zeros(len(bottom) - len(top)), top]), bottom)

    def matrices(self, time_unit: float = 1.0) -> Matrices:
        """The controllable form. Unlike SciPy's ``tf2ss``, it drops no small coefficient."""
        n = len(self.den) - 1
        scale = time_unit ** np.arange(n + 1) / self.den[0]
        num, den = self.num * scale, self.den * scale
        A = np.eye(n, k=-1)
        A[:1] = -den[1:]
        return A, np.eye(n, 1), (num[1:] - num[0] * den[1:])[None], num[:1, None]


def is_system(value: Any) -> bool:
    """Whether `value` is a linear system of python-control or SciPy."""
    control, signal = sys.modules.get("control"), sys.modules.get("scipy.signal")
    return bool(
        (control and isinstance(value, control.TransferFunction | control.StateSpace))
        or (signal and isinstance(value, signal.lti | signal.dlti))
    )


def read(system: Any, name: str = "system") -> tuple[Transfer | Matrices, float | None]:
    """The system's data and its dt, which is None only for a static gain.

    A pair ``(num, den)`` is a continuous transfer function.
    """
    if isinstance(system, tuple) and len(system) == 2:
        return Transfer.of(*system), 0.0
    if not is_system(system):
        raise TypeError(
            f"{name} must be a python-control TransferFunction or StateSpace, a SciPy lti or "
            f"dlti, or a pair (num, den), not {type(system).__name__}"
        )
    from_scipy = not hasattr(system, "ninputs")
    data: Transfer | Matrices
    if hasattr(system, "A"):
        within_limit(len(system.A), MAX_STATES, f"the number of states of {name}", FEWER_STATES)
        given = [np.asarray(getattr(system, letter)) for letter in "ABCD"]
        finite_array(np.concatenate(given, axis=None), name)
        A, B, C, D = (np.array(M.real, dtype=float) for M in given)
        data, static = (A, B, C, D), not len(A)
    else:
        if from_scipy and hasattr(system, "gain"):
            num, den = system.gain * np.poly(system.zeros), np.poly(system.poles)
        elif from_scipy:
            require_siso(1, len(np.atleast_2d(system.num)), name)
            num, den = np.ravel(system.num), system.den
        else:
            require_siso(system.ninputs, system.noutputs, name)
            num, den = system.num[0][0], system.den[0][0]
        data = Transfer.of(num, den)
        if from_scipy and hasattr(system, "gain"):
            data = replace(data, unrounded=_multiplied_out(system))
        static = len(data.den) == 1
    if system.dt is not None:
        return data, period(system.dt, continuous=True)
    if from_scipy:
        return data, 0.0
    if not static:
        raise ValueError(
            f"{name} has dt=None, so it could be continuous or discrete: build it with dt=0 or "
            "with its sampling period"
        )
    return data, None


def _multiplied_out(system: Any) -> tuple[Exact, Exact]:
    """Of SciPy's zeros, poles and gain."""
    top, bottom = (from_roots(np.array(z, dtype=complex)) for z in (system.zeros, system.poles))
    return (top * Exact.of([system.gain])).padded(0, len(system.poles) - len(system.zeros)), bottom


def read_siso(system: Any, name: str = "system") -> tuple[Transfer | Matrices, float | None]:
    """As `read`, for methods that take one input and one output."""
    data, dt = read(system, name)
    if not isinstance(data, Transfer):
        require_siso(data[3].shape[1], data[3].shape[0], name)
    return data, dt


def require_siso(inputs: int, outputs: int, name: str) -> None:
    if (inputs, outputs) != (1, 1):
        raise ValueError(
            f"{name} is MIMO, with {inputs} input(s) and {outputs} output(s), but a transfer "
            "function here must be SISO. Pick one channel, or give its state-space form to "
            "statespace_bridge"
        )
