"""This module holds two classical baselines: continuous PIDs by modulus optimum and by D-partition.

The modulus optimum solves three linear equations in the coefficients of the Taylor series of 1 / G.

Neimark's D-partition proposes gains that give some plant some phase margin. It keeps those that
leave no unstable root on any plant under a gain or phase tester, and takes the one with the most
integral action. A tester g is a complex factor in the loop: the loop has a gain margin A and a
phase margin phi if it stays stable with ``g = A`` and with ``g = exp(-j phi)``.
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

_SERIES_TERMS = 6  # the terms of the series of 1 / G that the modulus optimum uses
_SINGULAR = 1e-12  # a determinant under this fraction of its terms counts as zero

_MAX_PLANTS = 64  # the most plants that a D-partition takes
_MAP_POINTS = 61  # points along each axis of the admissible region's map
_MAX_CHECKED_CANDIDATES = 3000  # stable candidates whose margins are computed
_MAX_CHECKED_MAP_POINTS = 300  # points of the map whose margins are computed
_GAIN_MARGIN_TOLERANCE = 1e-12  # a gain margin may fall short by this much, for rounding
_AT_ORIGIN = 1e-9  # a root under this fraction of the largest sets no corner frequency
_GRID_POINTS = 500  # logarithmically spaced frequencies on which roots are counted
_RESONANCE_POINTS = 13  # further frequencies across each root's resonance
_DELAY_POINTS = 120  # further, evenly spaced frequencies that follow the dead time's phase
_DELAY_PHASE = 60  # radians of the dead time's phase that those cover
_CROSSOVERS = 45  # crossover frequencies for which candidates are proposed
_PHASE_MARGINS = 7  # phase margins for which candidates are proposed
_MAX_PHASE_MARGIN = 1.8  # the largest of those, in radians
# These are the proposed values of ki / kp, as fractions of the crossover frequency.
_INTEGRAL_CORNERS = (0.003, 0.03, 0.1, 0.2, 0.35, 0.6, 1)


def _continuous_transfer(system: Any, name: str) -> interop.Transfer:
    """Read a continuous plant as polynomials that descend in s. `name` is for error messages."""
    data, dt = interop.read_siso(system, name)
    if dt:
        raise ValueError(f"{name} must be continuous (dt=0) for this method")
    num, den = discretisation.to_polynomials(data)
    if not num.any():
        raise ValueError(f"{name} has a zero numerator")
    return interop.Transfer(num, den)


def _is_coefficients(value: Any) -> bool:
    """Return whether a value is a number or a flat list of numbers, and so not a plant."""
    return not interop.is_system(value) and (np.isscalar(value) or all(map(np.isscalar, value)))


def modulus_optimum_pid(plant: SystemLike, *, delay: float = 0.0) -> PID:
    r"""Tune the PID that keeps ``|T(jw)|`` as flat as it can at low frequencies.

    This is a tuning rule, so nothing is verified, and on an unstable plant it fails. Check the
    result with ``verify(plants, pid.sample(dt))``.

    Parameters
    ----------
    plant : continuous system or (num, den)
        The plant, with coefficients that descend in s.
    delay : float, optional
        The dead time in seconds.

    Returns
    -------
    PID
        The continuous gains kp, ki and kd.

    Raises
    ------
    ValueError
        If the plant is discrete, has a zero at s = 0, or is so simple that the gains are infinite.

    See Also
    --------
    d_partition_pid : Tune a PID for gain and phase margins on several plants.
    robust_design : Design a verified PID for a family.

    Notes
    -----
    Let :math:`1 / G(s) = \sum_k c_k s^k`, dead time included. The terms in :math:`\omega^2`,
    :math:`\omega^4` and :math:`\omega^6` of :math:`|T(j\omega)|^2` vanish if

    .. math::

        \begin{bmatrix} c_1 & -c_0 & 0 \\ c_3 & -c_2 & c_1 \\ c_5 & -c_4 & c_3 \end{bmatrix}
        \begin{bmatrix} k_i \\ k_p \\ k_d \end{bmatrix} = \frac{1}{2}
        \begin{bmatrix} c_0^2 \\ 2 c_0 c_2 - c_1^2 \\ c_2^2 - 2 c_1 c_3 + 2 c_0 c_4 \end{bmatrix}.

    References
    ----------
    J. Ciganek and S. Kozak, "Robust controller design techniques for unstable systems".

    Examples
    --------
    This is equation (46) of Ciganek and Kozak:

    >>> import polyrobust as pr
    >>> pid = pr.modulus_optimum_pid(([3.5], [1, -0.6, 0.8]), delay=0.6)
    >>> round(pid.kd, 5), round(pid.kp, 5), round(pid.ki, 5)
    (0.21885, -0.14103, 0.17827)
    """
    from scipy.signal import lfilter

    G = _continuous_transfer(plant, "plant")
    delay = checks.number(delay, "delay", 0, ends="[)")
    if G.num[-1] == 0:
        raise ValueError("plant has a zero at s = 0, so no PID gives it unit static gain")
    inverse_delay = [delay**k / math.factorial(k) for k in range(_SERIES_TERMS)]
    c = lfilter(G.den[::-1], G.num[::-1], inverse_delay)  # the series of 1 / G
    matrix = np.array([[c[1], -c[0], 0], [c[3], -c[2], c[1]], [c[5], -c[4], c[3]]])
    right_side = [
        c[0] ** 2,
        2 * c[0] * c[2] - c[1] ** 2,
        c[2] ** 2 - 2 * c[1] * c[3] + 2 * c[0] * c[4],
    ]
    determinant_terms = (
        matrix[0, 0] * matrix[1, 1] * c[3],
        c[0] * c[3] ** 2,
        c[0] * c[1] * c[5],
        c[1] ** 2 * c[4],
    )
    if abs(np.linalg.det(matrix)) <= _SINGULAR * np.abs(determinant_terms).sum():
        raise ValueError(
            "plant is too simple for the modulus optimum, whose gains are infinite here"
        )
    ki, kp, kd = np.linalg.solve(matrix, np.array(right_side) / 2)
    return PID(kp, ki, kd)


@dataclass(frozen=True, eq=False, repr=False)
class DPartition:
    """A PID, and the region of the (kp, ki) plane at its kd that has the margins on every plant.

    `d_partition_pid` returns it. The parameters are also its read-only attributes.

    Parameters
    ----------
    pid : PID
        The admissible gains with the most integral action.
    kp, ki : ndarray
        The axes of the map.
    admissible : ndarray of bool, shape (len(ki), len(kp))
        Whether each point of the map has the margins on every plant.
    curves : ndarray, shape (boundaries, frequencies, 2)
        The points (kp, ki) at which a plant has just the gain margin, or the phase margin.
    gain_margin, phase_margin : float
        The worst margins that `pid` reaches on the plants, as a ratio and in degrees.

    See Also
    --------
    d_partition_pid : Compute the partition.

    Examples
    --------
    >>> import polyrobust as pr
    >>> partition = pr.d_partition_pid(([1], [1, 3, 3, 1]), phase_margin=60, kd=0)
    >>> partition.admissible.shape == (len(partition.ki), len(partition.kp))
    True
    >>> partition.phase_margin >= 60
    True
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
    r"""Find the PID with the most integral action that gives every plant both margins.

    The result holds for the plants listed, in continuous time, and not for their hull.

    Parameters
    ----------
    plants : continuous system, (num, den), or a list of these
        The plants, at most 64.
    gain_margin : float, optional
        The least upward gain margin, as a ratio.
    phase_margin : float, optional
        The least phase margin, in degrees.
    delay : float, optional
        The dead time of every plant, in seconds.
    kd : float, optional
        The derivative gain; 0 gives a PI. By default it is searched for. The search covers
        crossover frequencies up to ten times the plant's fastest corner.

    Returns
    -------
    DPartition
        The PID, the margins that it reaches, and a map of the admissible gains around it.

    Raises
    ------
    DesignError
        If no PID was found with these margins.
    ValueError
        If a plant is discrete, or has a zero numerator.

    See Also
    --------
    modulus_optimum_pid : Tune a PID for one plant by a rule.
    robust_design : Design a verified PID for a family.

    Notes
    -----
    This is Neimark's D-partition. For :math:`s = j\omega` and a tester :math:`g` of each margin,
    the curves

    .. math:: k_p + k_i / s + k_d s = -\frac{1}{g G(s)}

    cut the plane into parts with a constant number of unstable roots. The tester of a gain margin
    :math:`A` is :math:`g = A`, and that of a phase margin :math:`\varphi` is
    :math:`g = e^{-j\varphi}`.

    Examples
    --------
    >>> import polyrobust as pr
    >>> plants = [([k], [1, 3, 3, 1]) for k in (1, 2)]
    >>> partition = pr.d_partition_pid(plants, gain_margin=3, phase_margin=50, kd=0)
    >>> round(partition.pid.kp, 1), round(partition.pid.ki, 1)
    (0.6, 0.3)
    """
    is_pair = isinstance(plants, tuple) and len(plants) == 2 and _is_coefficients(plants[0])
    systems = list(plants) if isinstance(plants, Iterable) and not is_pair else [plants]
    checks.whole(len(systems), "the number of plants", 1, _MAX_PLANTS)
    gain = GAIN_MARGIN(gain_margin)
    phase = math.radians(PHASE_MARGIN(phase_margin))
    transfers = [_continuous_transfer(system, "plants") for system in systems]
    delay = checks.number(delay, "delay", 0, ends="[)")
    problem = _MarginProblem.of(transfers, delay, gain, phase)

    derivative_gains = (None, 0.0) if kd is None else (checks.number(kd, "kd"),)
    candidates = np.vstack([problem.candidates(value) for value in derivative_gains])
    candidates = candidates[problem.is_admissible(candidates)]
    centre = problem.most_integral_action(candidates, _MAX_CHECKED_CANDIDATES)
    if centre is None:
        reason = f"no PID gives every plant gain margin {gain:g} and phase margin {phase_margin:g}"
        raise DesignError("not-found", reason, "Ask for smaller margins, or use robust_design.")
    return _partition_around(problem, centre)


def _partition_around(problem: _MarginProblem, centre: Array) -> DPartition:
    """Map the (kp, ki) plane around the gains `centre`, and take the best PID on that map."""
    centre_kp, centre_ki, kd = centre
    kp_axis = centre_kp + np.linspace(-1.5, 1.5, _MAP_POINTS) * abs(centre_kp)
    ki_axis = np.sort(np.linspace(0, 2, _MAP_POINTS) * centre_ki)
    plane = np.array([(kp, ki, kd) for ki, kp in product(ki_axis, kp_axis)])
    admissible = problem.is_admissible(plane)
    better = plane[admissible & (np.abs(plane[:, 1]) > abs(centre_ki))]
    best = problem.most_integral_action(better, _MAX_CHECKED_MAP_POINTS)
    if best is None:
        best = centre
    margins = problem.margins(best)
    return DPartition(
        pid=PID(*best),
        kp=kp_axis,
        ki=ki_axis,
        admissible=admissible.reshape(_MAP_POINTS, _MAP_POINTS),
        curves=problem.boundary_curves(best[2]),
        gain_margin=float(margins.gain_up),
        phase_margin=math.degrees(margins.phase),
    )


@dataclass(frozen=True)
class _MarginProblem:
    """This holds continuous plants, the margins that they need, and grids of frequencies.

    Its methods take the gains of a PID as a row (kp, ki, kd).

    Attributes
    ----------
    plants : list of Transfer
        The plants without their dead time.
    delay : float
        The dead time in seconds.
    testers : tuple of complex
        The distinct factors under which each loop must be stable. The phase tester is first.
    omega : ndarray
        The frequencies in rad/s on which roots are counted and margins are found.
    crossovers : ndarray
        The crossover frequencies in rad/s for which candidates are proposed.
    """

    plants: list[interop.Transfer]
    delay: float
    testers: tuple[complex, ...]
    omega: Array
    crossovers: Array

    @classmethod
    def of(
        cls, plants: list[interop.Transfer], delay: float, gain: float, phase: float
    ) -> _MarginProblem:
        """Choose grids that cover the plants' corners, for a gain margin and a phase in radians."""
        roots = np.concatenate([np.roots(c) for G in plants for c in (G.num, G.den)])
        sizes = np.abs(roots)
        corners = sizes[sizes > _AT_ORIGIN * sizes.max(initial=0)]
        if delay:
            corners = np.append(corners, 1 / delay)
        slowest = corners.min() if len(corners) else 1.0
        fastest = corners.max() if len(corners) else 1.0

        highest_crossover = min(10 * fastest, 3 / delay) if delay else 10 * fastest
        crossovers = np.geomspace(slowest / 30, highest_crossover, _CROSSOVERS)

        offsets = np.linspace(-3, 3, _RESONANCE_POINTS)
        grids = [
            np.geomspace(slowest / 1e5, fastest * 1e3, _GRID_POINTS),
            np.abs(roots.imag)[:, None] + np.abs(roots.real)[:, None] * offsets,
        ]
        if delay:
            grids.append(np.linspace(0, _DELAY_PHASE / delay, _DELAY_POINTS))
        omega = np.unique(np.concatenate(grids, axis=None))
        testers = tuple(dict.fromkeys([np.exp(-1j * phase), gain + 0j, 1 + 0j]))
        return cls(plants, delay, testers, omega[omega > 0], crossovers)

    @property
    def required_phase_margin(self) -> float:
        """Return the phase margin that every plant needs, in radians."""
        return -np.angle(self.testers[0])

    def response(self, omega: Array) -> Array:
        """Return ``G(j omega)`` with shape (plants, frequencies). `omega` broadcasts to that."""
        s = 1j * np.broadcast_to(omega, (len(self.plants), omega.shape[-1]))
        rows = [np.polyval(G.num, row) / np.polyval(G.den, row) for G, row in zip(self.plants, s)]
        return np.array(rows) * np.exp(-s * self.delay)

    def candidates(self, kd: float | None) -> Array:
        """Return rows of gains that give one of the plants some phase margin at some crossover.

        A margin phi at the crossover omega needs the controller's response
        ``C = kp + j (kd omega - ki / omega)`` to equal ``-exp(j phi) / G``. That fixes two gains.
        The third is `kd` or, if that is None, follows from several ratios ki / kp.
        """
        omega = self.crossovers
        least = self.required_phase_margin
        phi = least + np.linspace(0.01, 1, _PHASE_MARGINS) ** 2 * (_MAX_PHASE_MARGIN - least)
        stride = len(self.plants) // 4 + 1  # at most four plants propose candidates
        C = -np.exp(1j * phi)[:, None, None] / self.response(omega)[::stride]
        if kd is None:
            ki = np.multiply.outer(np.array(_INTEGRAL_CORNERS), omega * C.real)
            columns = (C.real, ki, (C.imag + ki / omega) / omega)
        else:
            columns = (C.real, omega * (kd * omega - C.imag), np.array(kd))
        gains = np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 3)
        have_one_sign = (gains[:, 0] * gains[:, 2] >= 0) & (gains[:, 0] * gains[:, 1] > 0)
        return gains[have_one_sign]

    def is_admissible(self, gains: Array) -> Array:
        """Return which rows of gains leave no unstable root, on any plant and under any tester.

        By the argument principle, a stable characteristic function of degree n turns through
        ``n pi / 2`` as omega rises from 0 (Mikhailov's criterion). Here n is ``len(G.den)``.
        """
        s = 1j * self.omega
        remaining = np.flatnonzero(gains[:, 1])
        for G, tester in product(self.plants, self.testers):
            denominator = s * np.polyval(G.den, s)
            numerator = tester * np.polyval(G.num, s) * np.exp(-s * self.delay)
            closed = denominator + gains[remaining] @ (np.array([s, s**0, s**2]) * numerator)
            first_phase = np.angle(closed[:, 0] * np.sign(G.den[0]))
            last_phase = first_phase + np.angle(closed[:, 1:] * closed[:, :-1].conj()).sum(axis=1)
            last_error = np.abs(last_phase - len(G.den) * np.pi / 2)
            stable = np.maximum(np.abs(first_phase), last_error) < np.pi / 2
            if self.delay:  # then a loop gain that stays above 1 has endless unstable roots
                stable &= np.abs(closed[:, -1] - denominator[-1]) < np.abs(denominator[-1])
            remaining = remaining[stable]
        return np.isin(np.arange(len(gains)), remaining)

    def margins(self, gains: Array) -> Crossings:
        """Return the least margins over the plants, for one row of gains."""
        kp, ki, kd = gains
        omega = np.broadcast_to(self.omega, (len(self.plants), len(self.omega)))
        by_plant = crossing_margins(
            lambda w: (kp + ki / (1j * w) + kd * 1j * w) * self.response(w), omega
        )
        return Crossings(*np.min(by_plant, axis=1))

    def has_margins(self, gains: Array) -> bool:
        """Return whether one row of gains has both margins, computed at the loops' crossings."""
        margins = self.margins(gains)
        required_gain_margin = np.abs(self.testers).max()
        return bool(
            margins.gain_up >= required_gain_margin - _GAIN_MARGIN_TOLERANCE
            and margins.phase >= self.required_phase_margin
        )

    def most_integral_action(self, gains: Array, max_checked: int) -> Array | None:
        """Return the row of largest ``|ki|`` that has the margins, or None if none checked does."""
        ranked = gains[np.argsort(-np.abs(gains[:, 1]))]
        return next(filter(self.has_margins, ranked[:max_checked]), None)

    def boundary_curves(self, kd: float) -> Array:
        """Return the curves (kp, ki) of the partition, with shape (boundaries, frequencies, 2)."""
        with np.errstate(all="ignore"):
            C = np.vstack([-1 / (g * self.response(self.omega)) for g in self.testers])
        return np.stack([C.real, self.omega * (kd * self.omega - C.imag)], axis=-1)
