"""A polynomial controller, stepped sample by sample in the form that the C export uses.

The law is ``p v = t w - q y + g (u - v)``, where v is the demand, u is v within the limits, and g
is the anti-windup. It runs as a chain of delays, whose last ones are running sums. That writes
each polynomial in powers of z - 1 as far as it has roots near z = 1, where plain coefficients would
lose them to rounding. An integrator is a last coefficient of zero, which is exact in any precision.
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

_NEAR_ONE = 0.25  # each root this near to z = 1 gets a running sum
ON_THE_CIRCLE = 1e-6  # a controller's pole this near to the unit circle never dies away
_SLOWEST_TRACKING = 0.999

Limits = tuple[float, float] | Sequence[tuple[float, float]] | Array  # one pair, or one per input


def input_limits(limits: Limits | None, inputs: int = 1) -> tuple[Array, Array]:
    """Lower and upper limits, one per input, from one pair or a pair per input."""
    try:
        pairs = np.array((-math.inf, math.inf) if limits is None else limits, dtype=float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.shape not in ((2,), (inputs, 2)) or not np.all(pairs[..., 0] < pairs[..., 1]):
        raise ValueError(f"limits must be a pair (low, high) with low < high, not {limits!r:.60}")
    low, high = np.broadcast_to(pairs, (inputs, 2)).T
    return low, high


@dataclass(frozen=True)
class Chain:
    """The gains into each link, with the direct ones first. The last `sums` links are sums."""

    p: Array
    q: Array
    t: Array
    g: Array
    sums: int

    @classmethod
    def of(cls, p: Array, q: Array, t: Array, anti_windup: bool) -> Chain:
        length = max(len(p), len(q), len(t), 2)
        near_one = max(int(np.sum(np.abs(roots(c) - 1) < _NEAR_ONE)) for c in (p, q))
        sums = min(max(near_one, 1), length - 1)
        g = saturated_denominator(p, q) - Exact.of(p) if anti_windup else Exact.of([0])
        exact = Exact.of(p), Exact.of(q), Exact.of(t), g
        on_v, on_y, on_w, on_excess = (_in_links(c.padded(length), sums).rounded() for c in exact)
        on_v[length - min(count_integrators(p), sums) :] = 0
        if abs(on_w[-1] - on_y[-1]) <= EPS * np.abs(t).sum():  # unit static gain, as one number
            on_w[-1] = on_y[-1]
        return cls(on_v, on_y, on_w, on_excess, sums)

    def polynomial(self, gains: Array) -> Exact:
        """What some of these gains stand for, ascending in z^-1."""
        links = Exact.of(gains)
        c = links.numerators.copy()
        for end in range(len(c) - self.sums + 1, len(c) + 1):
            c[1:end] = c[1:end] - c[: end - 1]
        return Exact(c[: max(len(np.trim_zeros(c, "b")), 1)], links.denominator)


def _in_links(polynomial: Exact, sums: int) -> Exact:
    """Divide by z - 1 so many times, keeping each remainder."""
    c = polynomial.numerators.copy()
    for end in range(len(c), len(c) - sums, -1):
        c[:end] = np.cumsum(c[:end])
    return Exact(c, polynomial.denominator)


def saturated_denominator(p: Array, q: Array) -> Exact:
    """The controller's poles while its input is at a limit, by back-calculation.

    They are its own, with any on or outside the unit circle drawn in. Those go to the mean radius
    of the controller's zeros, which for a PI is the usual tracking time of one integral time.
    """
    poles, zeros = roots(p), np.abs(roots(np.trim_zeros(q, "b")))
    winding = np.abs(poles) > 1 - ON_THE_CIRCLE
    if not winding.any():
        return Exact.of(p)
    mean = np.minimum(zeros, 1 / zeros).prod() ** (1 / len(zeros)) if len(zeros) else 0
    size = np.abs(poles[winding])
    poles[winding] *= np.minimum(min(mean, _SLOWEST_TRACKING), 1 / size) / size
    return from_roots(poles)


def instability_note(poles: Array) -> tuple[str, ...]:
    """A warning for the notes of a design whose controller has these poles, if one is unstable."""
    if np.abs(poles).max(initial=0) <= 1 + ON_THE_CIRCLE:
        return ()
    pole = formatting.pole(poles[np.abs(poles).argmax()])
    return (
        f"the controller is itself unstable, with a pole at {pole}, so it may not recover from "
        "saturation",
    )


class Runner:
    """A running controller; see `Controller.start`. Signals are numbers, or arrays of runs.

    Attributes
    ----------
    fault : bool, or one per run
        Whether the last step met a number that is not finite, and so held the output.
    """

    def __init__(
        self, p: Array, q: Array, t: Array, limits: Iterable[Any], anti_windup: bool
    ) -> None:
        chain = Chain.of(p, q, t, anti_windup)
        self._p, self._q, self._t, self._g = chain.p, chain.q, chain.t, chain.g
        self._is_sum = np.arange(1, len(chain.p)) >= len(chain.p) - chain.sums
        self._low, self._high = limits
        self._links = np.zeros(len(self._is_sum))
        self._u = np.clip(0.0, self._low, self._high)
        self.fault: Any = False

    def demand(self, w: Array | float, y: Array | float) -> Any:
        """What `step` would return without limits. The controller does not advance."""
        return self._t[0] * w - self._q[0] * y + self._links[..., 0]

    @np.errstate(all="ignore")
    def step(self, w: ArrayLike, y: ArrayLike) -> Any:
        """Advance by one sample: the input for the reference `w` and the measurement `y`."""
        v = self.demand(np.asarray(w), np.asarray(y))
        u = np.minimum(np.maximum(v, self._low), self._high)
        wanted, seen, demand, excess = (np.asarray(x)[..., None] for x in (w, y, v, u - v))
        inflow = np.where(
            self._t == self._q, self._q * (wanted - seen), self._t * wanted - self._q * seen
        )
        links = (inflow - self._p * demand + self._g * excess)[..., 1:]
        links[..., :-1] += self._links[..., 1:]
        links += self._is_sum * self._links
        self.fault = ~np.isfinite(v + links.sum(axis=-1))
        if self.fault.any():
            links, u = (
                np.where(self.fault[..., None], self._links, links),
                np.where(self.fault, self._u, u)[()],
            )
        self._links, self._u = links, u + 0.0
        return u
