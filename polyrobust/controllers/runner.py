"""This module steps an RST controller sample by sample, in the realisation that the C export uses.

With anti-windup by back-calculation, the controller is ``p v = t w - q y + g (u - v)``. Here v is
the unlimited output, u is v within the actuator's limits, and g is the anti-windup polynomial.

The realisation is the transposed direct form II, with its last delays ``z^-1`` replaced by the
running sums ``1 / (z - 1)`` of the delta-operator form. With gains p, q, t and g of shape (n + 1,)
and the states x_1 to x_n, one sample computes::

    v = t_0 w - q_0 y + x_1
    x_i <- t_i w - q_i y - p_i v + g_i (u - v) + x_(i+1)     (plus x_i, for a running sum)

That writes each polynomial in powers of z - 1 as far as it has roots near z = 1, where plain
coefficients would lose them to rounding. An integrator is a last coefficient of zero, which is
exact in any precision.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import formatting
from polyrobust.checks import Array
from polyrobust.polynomials.exact import EPS, Exact, from_roots
from polyrobust.polynomials.expansions import roots
from polyrobust.polynomials.integrators import count_integrators

ON_THE_CIRCLE = 1e-6  # a controller's pole this near to the unit circle never dies away
_NEAR_ONE = 0.25  # each root this near to z = 1 gets a running sum
_MAX_TRACKING_RADIUS = 0.999  # the slowest pole that the anti-windup assigns

Limits = tuple[float, float] | Sequence[tuple[float, float]] | Array  # one pair, or one per input


def input_limits(limits: Limits | None, inputs: int = 1) -> tuple[Array, Array]:
    """Return the lower and upper limits, each of shape (inputs,), from one pair or one each."""
    try:
        pairs = np.array((-math.inf, math.inf) if limits is None else limits, dtype=float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)  # its shape is refused below
    if pairs.shape not in ((2,), (inputs, 2)) or not np.all(pairs[..., 0] < pairs[..., 1]):
        raise ValueError(f"limits must be a pair (low, high) with low < high, not {limits!r:.60}")
    low, high = np.broadcast_to(pairs, (inputs, 2)).T
    return low, high


@dataclass(frozen=True)
class Chain:
    """A chain of n delays realises the controller, and the last `sums` of them are running sums.

    The gains p, q, t and g have the shape (n + 1,). Entry 0 is the direct feedthrough, and entry i
    feeds the state x_i.
    """

    p: Array
    q: Array
    t: Array
    g: Array
    sums: int

    @classmethod
    def of(cls, p: Array, q: Array, t: Array, anti_windup: bool) -> Chain:
        """Realise the polynomials p, q and t in exact arithmetic, and round each gain once."""
        length = max(len(p), len(q), len(t), 2)
        roots_near_one = max(_count_roots_near_one(p), _count_roots_near_one(q))
        sums = min(max(roots_near_one, 1), length - 1)
        g = saturated_denominator(p, q) - Exact.of(p) if anti_windup else Exact.of([0])
        p_gains, q_gains, t_gains, g_gains = (
            _chain_gains(polynomial.padded(length), sums).rounded()
            for polynomial in (Exact.of(p), Exact.of(q), Exact.of(t), g)
        )

        exact_integrators = min(count_integrators(p), sums)
        p_gains[length - exact_integrators :] = 0
        # The last gains are t(1) and q(1). If only rounding parts them, keep the static gain at 1.
        if abs(t_gains[-1] - q_gains[-1]) <= EPS * np.abs(t).sum():
            t_gains[-1] = q_gains[-1]
        return cls(p_gains, q_gains, t_gains, g_gains, sums)

    def polynomial(self, gains: Array) -> Exact:
        """Return the exact polynomial, ascending in z^-1, that one array of gains realises."""
        exact_gains = Exact.of(gains)
        c = exact_gains.numerators.copy()
        for end in range(len(c) - self.sums + 1, len(c) + 1):  # undo `_chain_gains`
            c[1:end] = c[1:end] - c[: end - 1]
        length = max(len(np.trim_zeros(c, "b")), 1)
        return Exact(c[:length], exact_gains.denominator)


def _count_roots_near_one(polynomial: Array) -> int:
    """Count the roots that lie so near to z = 1 that each needs a running sum."""
    return int(np.sum(np.abs(roots(polynomial) - 1) < _NEAR_ONE))


def _chain_gains(polynomial: Exact, sums: int) -> Exact:
    """Divide by z - 1 `sums` times, and return the quotient followed by the remainders."""
    c = polynomial.numerators.copy()
    for end in range(len(c), len(c) - sums, -1):
        c[:end] = np.cumsum(c[:end])  # synthetic division
    return Exact(c, polynomial.denominator)


def saturated_denominator(p: Array, q: Array) -> Exact:
    """Return ``p + g``, whose roots are the controller's poles while the actuator is at a limit.

    The stable poles of p stay. Those on or outside the unit circle keep their angle, and move to
    the geometric mean radius of the controller's zeros, or to their mirror image if that is
    smaller. For a PI, this gives the usual tracking time of one integral time.
    """
    poles = roots(p)
    zero_radii = np.abs(roots(np.trim_zeros(q, "b")))
    winds_up = np.abs(poles) > 1 - ON_THE_CIRCLE
    if not winds_up.any():
        return Exact.of(p)

    if len(zero_radii):
        mirrored_inside = np.minimum(zero_radii, 1 / zero_radii)
        mean_radius = mirrored_inside.prod() ** (1 / len(zero_radii))
    else:
        mean_radius = 0
    tracking_radius = min(mean_radius, _MAX_TRACKING_RADIUS)
    pole_radii = np.abs(poles[winds_up])
    poles[winds_up] *= np.minimum(tracking_radius, 1 / pole_radii) / pole_radii
    return from_roots(poles)


def instability_note(poles: Array) -> tuple[str, ...]:
    """Return a note for a design if one of its controller's `poles` is unstable, or else none."""
    if np.abs(poles).max(initial=0) <= 1 + ON_THE_CIRCLE:
        return ()
    pole = formatting.pole(poles[np.abs(poles).argmax()])
    return (
        f"the controller is itself unstable, with a pole at {pole}, so it may not recover from "
        "saturation",
    )


class Runner:
    """A running RST controller, which holds the state from one sample to the next.

    `Controller.start` makes one. Signals are numbers, or arrays with one entry for each of several
    independent runs.

    Parameters
    ----------
    p, q, t : numpy.ndarray
        The polynomials of ``p u = t w - q y``, ascending in z^-1, with ``p[0] = 1``.
    limits : iterable
        The actuator's lower and upper limit.
    anti_windup : bool
        Whether back-calculation keeps the states from winding up at a limit.

    Attributes
    ----------
    fault : bool or numpy.ndarray
        Whether the last step met a number that is not finite, and so held the output. With several
        runs, it has an entry for each.

    See Also
    --------
    Controller.start : Start a controller from rest.
    export_c : Write the same realisation as C code.

    Examples
    --------
    >>> import polyrobust as pr
    >>> running = pr.Controller([0.5], [1, -1]).start()
    >>> float(running.step(w=1, y=0))
    0.5

    A bad measurement holds the output:

    >>> float(running.step(w=1, y=float("nan"))), bool(running.fault)
    (0.5, True)
    """

    def __init__(
        self, p: Array, q: Array, t: Array, limits: Iterable[Any], anti_windup: bool
    ) -> None:
        """Realise the controller, and put it at rest."""
        chain = Chain.of(p, q, t, anti_windup)
        order = len(chain.p) - 1
        self._p = chain.p
        self._q = chain.q
        self._t = chain.t
        self._g = chain.g
        # This is 1 for a running sum, which keeps its old value, and 0 for a delay.
        self._self_gains = (np.arange(order) >= order - chain.sums).astype(float)
        self._low, self._high = limits
        self._states = np.zeros(order)
        self._last_u = np.clip(0.0, self._low, self._high)
        self.fault: Any = False

    def demand(self, w: Array | float, y: Array | float) -> Any:
        """Compute what `step` would return without limits, but do not advance.

        Parameters
        ----------
        w : float or numpy.ndarray
            The reference.
        y : float or numpy.ndarray
            The measurement.

        Returns
        -------
        float or numpy.ndarray
            The controller's output before the limits.
        """
        return self._t[0] * w - self._q[0] * y + self._states[..., 0]

    @np.errstate(all="ignore")
    def step(self, w: ArrayLike, y: ArrayLike) -> Any:
        """Advance the controller by one sample.

        Parameters
        ----------
        w : array_like
            The reference.
        y : array_like
            The measurement.

        Returns
        -------
        float or numpy.ndarray
            The plant's input u, within the limits.
        """
        w = np.asarray(w)
        y = np.asarray(y)
        v = self.demand(w, y)
        u = np.minimum(np.maximum(v, self._low), self._high)
        states = self._next_states(w, y, v, u - v)

        self.fault = ~np.isfinite(v + states.sum(axis=-1))
        if self.fault.any():
            states = np.where(self.fault[..., None], self._states, states)
            u = np.where(self.fault, self._last_u, u)[()]  # [()] turns a 0-d array into a scalar
        self._states = states
        self._last_u = u + 0.0  # a copy, since the caller may change u
        return u

    def _next_states(self, w: Array, y: Array, v: Array, saturation: Array) -> Array:
        """Compute the next states, of shape (..., n), where `saturation` is ``u - v``."""
        w, y, v, saturation = (np.asarray(signal)[..., None] for signal in (w, y, v, saturation))
        # Where t and q agree, subtracting first keeps a small error between large signals.
        inflow = np.where(self._t == self._q, self._q * (w - y), self._t * w - self._q * y)
        states = (inflow - self._p * v + self._g * saturation)[..., 1:]
        states[..., :-1] += self._states[..., 1:]
        states += self._self_gains * self._states
        return states
