"""The classical baselines: continuous PIDs by the modulus optimum and by D-partition.

The modulus optimum solves three linear equations in the series of 1 / G. D-partition proposes
gains that give some plant some phase margin, keeps those that leave no unstable root on any plant
under a gain or phase tester, and takes the one with the most integral action.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.analysis.crossings import Crossings, crossing_margins
from polyrobust.checks import Array
from polyrobust.controllers.controller import PID
from polyrobust.errors import DesignError
from polyrobust.plants import discretisation, interop
from polyrobust.plants.interop import SystemLike

GAIN_MARGIN = checks.ArgumentRange("gain_margin", 1, ends="[)")
PHASE_MARGIN = checks.ArgumentRange("phase_margin", 0, 90, "[)")

_MAX_PLANTS = 64
_MAP = 61  # points along each side of the admissible region's map


def _continuous(system: Any, name: str) -> interop.Transfer:
    data, dt = interop.read_siso(system, name)
    if dt:
        raise ValueError(f"{name} must be continuous (dt=0) for this method")
    num, den = discretisation.to_polynomials(data)
    if not num.any():
        raise ValueError(f"{name} has a zero numerator")
    return interop.Transfer(num, den)


def _is_coefficients(value: Any) -> bool:
    return not interop.is_system(value) and (np.isscalar(value) or all(map(np.isscalar, value)))


def modulus_optimum_pid(plant: SystemLike, *, delay: float = 0.0) -> PID:
    """The PID that keeps ``|T(jw)|`` as flat as it can at low frequencies.

    This is a tuning rule, so nothing is verified, and on an unstable plant it fails. Judge it
    with ``verify(plants, pid.sample(dt))``.

    Parameters
    ----------
    plant : a continuous system, or (num, den)
    delay : float
        Dead time in seconds.

    Examples
    --------
    Equation (46) of Ciganek and Kozak:

    >>> pid = modulus_optimum_pid(([3.5], [1, -0.6, 0.8]), delay=0.6)
    >>> round(pid.kd, 5), round(pid.kp, 5), round(pid.ki, 5)
    (0.21885, -0.14103, 0.17827)
    """
    from scipy.signal import lfilter

    G, delay = _continuous(plant, "plant"), checks.number(delay, "delay", 0, ends="[)")
    if G.num[-1] == 0:
        raise ValueError("plant has a zero at s = 0, so no PID gives it unit static gain")
    advance = [delay**k / math.factorial(k) for k in range(6)]
    c = lfilter(G.den[::-1], G.num[::-1], advance)  # the series of 1 / G
    flatness = np.array([[c[1], -c[0], 0], [c[3], -c[2], c[1]], [c[5], -c[4], c[3]]])
    sides = [c[0] ** 2, 2 * c[0] * c[2] - c[1] ** 2, c[2] ** 2 - 2 * c[1] * c[3] + 2 * c[0] * c[4]]
    terms = (
        flatness[0, 0] * flatness[1, 1] * c[3],
        c[0] * c[3] ** 2,
        c[0] * c[1] * c[5],
        c[1] ** 2 * c[4],
    )
    if abs(np.linalg.det(flatness)) <= 1e-12 * np.abs(terms).sum():
        raise ValueError(
            "plant is too simple for the modulus optimum, whose gains are infinite here"
        )
    ki, kp, kd = np.linalg.solve(flatness, np.array(sides) / 2)
    return PID(kp, ki, kd)


@dataclass(frozen=True, eq=False, repr=False)
class DPartition:
    """A PID, and the region of the (kp, ki) plane at its kd that has the margins on every plant.

    Attributes
    ----------
    pid : PID
    kp, ki : ndarray
        The axes of the map.
    admissible : ndarray of bool, shape (len(ki), len(kp))
    curves : ndarray, shape (boundaries, frequencies, 2)
        The points (kp, ki) at which a plant has just the gain margin, or the phase margin.
    gain_margin, phase_margin : float
        The worst that `pid` reaches on the plants.
    """

    pid: PID
    kp: Array
    ki: Array
    admissible: Array
    curves: Array
    gain_margin: float
    phase_margin: float

    def __repr__(self) -> str:
        return (
            f"{self.pid}: gain margin {self.gain_margin:.3g}, phase margin {self.phase_margin:.3g}"
        )


def d_partition_pid(
    plants: SystemLike | Iterable[SystemLike],
    *,
    gain_margin: float = 1.0,
    phase_margin: float = 0.0,
    delay: float = 0.0,
    kd: float | None = None,
) -> DPartition:
    """The PID with the most integral action that gives every plant both margins.

    Neimark's D-partition: the curves ``kp + ki / s + kd s = -1 / (g G(s))``, for s = jw and a
    tester g of each margin, cut the plane into parts with a constant number of unstable roots.
    The result holds for the plants listed, in continuous time, and not for their hull.

    Parameters
    ----------
    plants : one or a list of continuous systems, or of (num, den)
    gain_margin : float
        A ratio, upward.
    phase_margin : float
        In degrees.
    delay : float
    kd : float, optional
        Searched for by default; 0 gives a PI. The search covers crossover frequencies up to
        ten times the plant's fastest corner.
    """
    pair = isinstance(plants, tuple) and len(plants) == 2 and _is_coefficients(plants[0])
    given = list(plants) if isinstance(plants, Iterable) and not pair else [plants]
    checks.whole(len(given), "the number of plants", 1, _MAX_PLANTS)
    gain = GAIN_MARGIN(gain_margin)
    phase = math.radians(PHASE_MARGIN(phase_margin))
    loops = _Loops.of(
        [_continuous(plant, "plants") for plant in given],
        checks.number(delay, "delay", 0, ends="[)"),
        gain,
        phase,
    )
    slices = (None, 0.0) if kd is None else (checks.number(kd, "kd"),)
    gains = np.vstack([loops.candidates(derivative) for derivative in slices])
    gains = gains[loops.admits(gains)]
    confirmed = (g for g in gains[np.argsort(-np.abs(gains[:, 1]))][:3000] if loops.meets(g))
    if (centre := next(confirmed, None)) is not None:
        kp = centre[0] + np.linspace(-1.5, 1.5, _MAP) * abs(centre[0])
        ki = np.sort(np.linspace(0, 2, _MAP) * centre[1])
        plane = np.array([(p, i, centre[2]) for i, p in product(ki, kp)])
        admissible = loops.admits(plane)
        better = plane[admissible & (np.abs(plane[:, 1]) > abs(centre[1]))]
        best = next(filter(loops.meets, better[np.argsort(-np.abs(better[:, 1]))][:300]), centre)
        reached = loops.margins(best)
        region = kp, ki, admissible.reshape(_MAP, _MAP), loops.curves(best[2])
        return DPartition(PID(*best), *region, float(reached.gain_up), math.degrees(reached.phase))
    reason = f"no PID gives every plant gain margin {gain:g} and phase margin {phase_margin:g}"
    raise DesignError("not-found", reason, "Ask for smaller margins, or use robust_design.")


@dataclass(frozen=True)
class _Loops:
    """Continuous plants, on a grid of frequencies that covers their corners."""

    plants: list[interop.Transfer]
    delay: float
    testers: tuple[complex, ...]
    omega: Array
    crossovers: Array

    @classmethod
    def of(cls, plants: list[interop.Transfer], delay: float, gain: float, phase: float) -> _Loops:
        roots = np.concatenate([np.roots(c) for G in plants for c in (G.num, G.den)])
        rates = np.append(
            np.abs(roots[np.abs(roots) > 1e-9 * np.abs(roots).max(initial=0)]),
            [1 / delay] if delay else [],
        )
        slow, fast = (rates.min(), rates.max()) if len(rates) else (1.0, 1.0)
        top = min(10 * fast, 3 / delay) if delay else 10 * fast
        peaks = np.abs(roots.imag)[:, None] + np.abs(roots.real)[:, None] * np.linspace(-3, 3, 13)
        turns = np.linspace(0, 60 / delay, 120) if delay else np.zeros(0)
        omega = np.unique(
            np.concatenate([np.geomspace(slow / 1e5, fast * 1e3, 500), peaks, turns], axis=None)
        )
        testers = tuple(dict.fromkeys([np.exp(-1j * phase), gain + 0j, 1 + 0j]))
        return cls(plants, delay, testers, omega[omega > 0], np.geomspace(slow / 30, top, 45))

    def response(self, omega: Array) -> Array:
        """One row per plant."""
        s = 1j * np.broadcast_to(omega, (len(self.plants), omega.shape[-1]))
        rows = [np.polyval(G.num, row) / np.polyval(G.den, row) for G, row in zip(self.plants, s)]
        return np.array(rows) * np.exp(-s * self.delay)

    def candidates(self, kd: float | None) -> Array:
        """Rows (kp, ki, kd) that give a plant some phase margin at some crossover."""
        omega = self.crossovers
        least = -np.angle(self.testers[0])
        leads = np.exp(1j * (least + np.linspace(0.01, 1, 7) ** 2 * (1.8 - least)))
        wanted = -leads[:, None, None] / self.response(omega)[:: len(self.plants) // 4 + 1]
        if kd is None:
            corners = np.array([0.003, 0.03, 0.1, 0.2, 0.35, 0.6, 1])  # ki / kp, of the crossover
            ki = np.multiply.outer(corners, omega * wanted.real)
            columns = wanted.real, ki, (wanted.imag + ki / omega) / omega
        else:
            columns = wanted.real, omega * (kd * omega - wanted.imag), np.array(kd)
        gains = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 3)
        return gains[(gains[:, 0] * gains[:, 2] >= 0) & (gains[:, 0] * gains[:, 1] > 0)]

    def admits(self, gains: Array) -> Array:
        """Which rows leave no unstable root under any tester, by the argument principle."""
        s, alive = 1j * self.omega, np.flatnonzero(gains[:, 1])
        for G, tester in product(self.plants, self.testers):
            open_loop = s * np.polyval(G.den, s)
            forward = tester * np.polyval(G.num, s) * np.exp(-s * self.delay)
            closed = open_loop + gains[alive] @ (np.array([s, s**0, s**2]) * forward)
            start = np.angle(closed[:, 0] * np.sign(G.den[0]))
            end = start + np.angle(closed[:, 1:] * closed[:, :-1].conj()).sum(axis=1)
            stable = np.maximum(np.abs(start), np.abs(end - len(G.den) * np.pi / 2)) < np.pi / 2
            if self.delay:  # then a loop gain that stays above 1 has endless unstable roots
                stable &= np.abs(closed[:, -1] - open_loop[-1]) < np.abs(open_loop[-1])
            alive = alive[stable]
        return np.isin(np.arange(len(gains)), alive)

    def margins(self, gains: Array) -> Crossings:
        kp, ki, kd = gains
        omega = np.broadcast_to(self.omega, (len(self.plants), len(self.omega)))
        each = crossing_margins(
            lambda w: (kp + ki / (1j * w) + kd * 1j * w) * self.response(w), omega
        )
        return Crossings(*np.min(each, axis=1))

    def meets(self, gains: Array) -> bool:
        reached, gain, phase = self.margins(gains), np.abs(self.testers).max(), self.testers[0]
        return bool(reached.gain_up >= gain - 1e-12 and reached.phase >= -np.angle(phase))

    def curves(self, kd: float) -> Array:
        with np.errstate(all="ignore"):
            wanted = np.vstack([-1 / (g * self.response(self.omega)) for g in self.testers])
        return np.stack([wanted.real, self.omega * (kd * self.omega - wanted.imag)], axis=-1)
