"""What the closed loop must do: where its poles lie, and how large its sensitivities get."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.polynomials.dominant_poles import on_dominant_poles
from polyrobust.polynomials.root_bounds import RootBound
from polyrobust.specs.weights import Weight, WeightLike

TIME_CONSTANTS_TO_SETTLE = 4  # to within 2%


@dataclass(frozen=True, kw_only=True, repr=False)
class PoleSpec:
    """A region for the closed-loop poles: the intersection of all the bounds given.

    Every region lies inside the stable one, and no region includes its boundary. Below,
    ``s = ln(z) / dt``.

    Parameters
    ----------
    radius : float in (0, 1], optional
        ``|z| < radius``.
    damping : float in [0, 1), optional
        ``-Re s / |s| > damping``. A pole at z = 0 is fully damped.
    max_frequency : float, optional
        ``|s| < max_frequency``, in rad/s. A pole at z = 0 is infinitely fast.
    settling_time : float, optional
        In seconds: ``Re s < -4 / settling_time``.
    overshoot : float in (0, 1), optional
        A fraction, not a percentage: the damping at which a second-order step overshoots so.
    ignore_faster_than : float, optional
        In seconds. A pole that settles within this time, ``Re s < -4 / ignore_faster_than``, is
        exempt from the other bounds, which then apply to the dominant poles only.

    Examples
    --------
    >>> PoleSpec(radius=0.95, damping=0.5).contains([0.9, 0.6 + 0.6j])
    array([ True, False])
    """

    radius: float | None = None
    damping: float | None = None
    max_frequency: float | None = None
    settling_time: float | None = None
    overshoot: float | None = None
    ignore_faster_than: float | None = None

    def __post_init__(self) -> None:
        ranges = {"radius": (1, "(]"), "damping": (1, "[)"), "overshoot": (1, "()")}
        for name, value in stated_bounds(self).items():
            high, ends = ranges.get(name, (math.inf, "()"))
            object.__setattr__(self, name, checks.number(value, name, 0, high, ends))
        if (self.ignore_faster_than or 0) >= (self.settling_time or math.inf):
            raise ValueError(
                "ignore_faster_than must be under settling_time, or no pole is bounded"
            )
        if self.max_frequency and self.max_frequency <= least_decay_rate(self):
            raise ValueError(
                "the region is empty: settling_time needs poles faster than "
                f"{least_decay_rate(self):g} rad/s, but max_frequency is {self.max_frequency:g}"
            )

    def contains(self, z: ArrayLike, dt: float = True) -> Array:
        """Whether each discrete pole `z` lies in the region. Bounds in seconds need `dt`."""
        poles = np.asarray(z, dtype=complex)
        inside = [b.measure(poles) < b.level for b in pole_bounds(self, checks.period(dt))]
        return np.logical_and.reduce(inside)

    def __repr__(self) -> str:
        return f"PoleSpec({', '.join(f'{k}={v!r}' for k, v in stated_bounds(self).items())})"

    def __str__(self) -> str:
        return ", ".join(f"{k} {v:g}" for k, v in stated_bounds(self).items()) or "stability"


def as_spec(spec: Any) -> PoleSpec:
    """No spec means stability."""
    if spec is not None and not isinstance(spec, PoleSpec):
        raise TypeError(f"spec must be a PoleSpec, such as PoleSpec(radius=0.9), not {spec!r:.60}")
    return spec or PoleSpec()


Sensitivity = Literal["output", "input", "complementary", "disturbance", "balanced", "crossover"]
SENSITIVITIES = get_args(Sensitivity)
MAX_SENSITIVITY = checks.ArgumentRange("max_sensitivity", 1)
# Which of the plant's polynomials, and which of the controller's, make each numerator.
NUMERATORS = {"output": "ap", "input": "aq", "complementary": "bq", "disturbance": "bp"}
NUMERATORS |= {"balanced": "ap-bq", "crossover": "ap"}  # half the difference; and over b q, not c


@dataclass(frozen=True, init=False)
class SensitivityBound:
    """An upper bound on the magnitude of a sensitivity, over a band of frequencies.

    Parameters
    ----------
    kind : {"output", "input", "complementary", "disturbance"}
        With ``c = a p + b q``, these are ``a p / c``, ``a q / c``, ``b q / c`` and ``b p / c``.
        `margins` makes the kind "balanced", ``S - 1/2``, and `crossover` its own, ``1 / L``.

    limit : float or sequence of float
        A ratio, not dB. A sequence gives one limit per entry of `band`, joined by lines.
    band : sequence of float, optional
        Rising frequencies in rad/s, or rad/sample where dt is True. By default, all.
    per_sample : bool
        Whether `band` is in rad/sample, whatever the plant's period.

    Examples
    --------
    Reject disturbances below 1.2 rad/s:

    >>> SensitivityBound("output", 1.0, band=(0, 1.2))
    SensitivityBound(kind='output', limit=(1.0, 1.0), band=(0.0, 1.2))
    """

    kind: Sensitivity
    limit: tuple[float, ...]
    band: tuple[float, ...] | None
    per_sample: bool = field(default=False, repr=False)
    scales: tuple[float, ...] | None = field(default=None, repr=False)  # see `in_units`

    def __init__(
        self,
        kind: Sensitivity,
        limit: float | Sequence[float],
        band: Sequence[float] | None = None,
        *,
        per_sample: bool = False,
    ) -> None:
        limits = np.atleast_1d(checks.finite_array(limit, "limit"))
        edges = np.array([0.0, 1.0]) if band is None else checks.finite_array(band, "band")
        if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or np.any(np.diff(edges) <= 0):
            raise ValueError(f"band must be two or more rising frequencies, not {band!r:.60}")
        if limits.shape not in ((1,), (len(edges),)) or (band is None and np.ptp(limits)):
            raise ValueError("limit must be one number, or one for each frequency in band")
        if limits.min() <= 0:
            raise ValueError("limit must be positive: it is a ratio, not dB")
        object.__setattr__(self, "kind", checks.choice(kind, "kind", SENSITIVITIES))
        object.__setattr__(self, "limit", tuple(np.broadcast_to(limits, edges.shape).tolist()))
        object.__setattr__(self, "band", None if band is None else tuple(edges.tolist()))
        object.__setattr__(self, "per_sample", bool(per_sample))

    @classmethod
    def from_weight(cls, kind: Sensitivity, weight: WeightLike) -> SensitivityBound:
        """The bound ``|weight sensitivity| < 1``, at every frequency.

        `weight` is a system, or a formula in s or z. A verdict is on the weight itself. The bound's
        `limit` and `band` show it, as lines within 0.1% under ``1 / |weight|``.

        Examples
        --------
        Stay stable under a relative model error of 20%, which rises to 200% above 5 rad/s:

        >>> bound = SensitivityBound.from_weight("complementary", "(0.4*s + 0.2) / (0.2*s + 1)")
        >>> round(bound.limit[0], 2), round(bound.limit[-1], 2)
        (5.0, 0.5)
        """
        return WeightedBound(kind, Weight.of(weight))

    @classmethod
    def margins(cls, gain: float | None = None, phase: float | None = None) -> SensitivityBound:
        """A disk margin, ``|S - 1/2| < 1 / alpha``, that guarantees both of these.

        `gain` is a factor, up and down, and `phase` is in degrees. The disk also covers changes
        of both at once, so it asks for more than the classical margins do (Seiler, Packard and
        Gahinet, "An introduction to disk margins", 2020).
        """
        if gain is None and phase is None:
            raise ValueError("give a gain margin, a phase margin, or both")
        factor = 1 if gain is None else checks.number(gain, "gain, a factor and not dB,", 1)
        angle = 0 if phase is None else math.radians(checks.number(phase, "phase", 0, 90))
        return cls("balanced", 0.5 / max((factor - 1) / (factor + 1), math.tan(angle / 2)))

    @classmethod
    def crossover(cls, frequency: float) -> SensitivityBound:
        """The loop gain is over 1 up to this `frequency`, in rad/s. For a single discrete loop."""
        return cls("crossover", 1, (0, checks.number(frequency, "frequency", 0)))

    @classmethod
    def delay_margin(cls, delay: float, dt: float) -> SensitivityBound:
        """A bound that guarantees stability under up to `delay` seconds of extra dead time.

        It is the small-gain condition ``|T| < 1 / |exp(-j w delay) - 1|``.
        """
        delay, nyquist = checks.number(delay, "delay", 0), math.pi / checks.period(dt)
        band = np.geomspace(min(0.01 / delay, nyquist / 2), nyquist, 100)
        limit = 1 / (2 * np.sin(np.minimum(band * delay, math.pi) / 2))
        sag = (band[1] / band[0] - 1) ** 2 / 2  # chords lie above this convex curve
        return cls("complementary", [limit[0], *(limit / (1 + sag))], [0, *band])


@dataclass(frozen=True, init=False)
class WeightedBound(SensitivityBound):
    """``|weight sensitivity| < level``."""

    weight: Weight = field(kw_only=True)
    level: float = 1.0

    def __init__(self, kind: Sensitivity, weight: Weight, level: float = 1.0) -> None:
        band, limit = weight.lines()
        super().__init__(
            kind, (level * limit).tolist(), band.tolist(), per_sample=weight.dt is True
        )
        object.__setattr__(self, "weight", weight)
        object.__setattr__(self, "level", level)


SensitivityBounds = tuple[SensitivityBound, ...]


def as_sensitivity_bounds(
    max_sensitivity: float | None,
    bounds: Iterable[SensitivityBound],
    name: str = "sensitivity_bounds",
) -> tuple[SensitivityBound, ...]:
    """The peak bound and the frequency-dependent ones as one tuple."""
    given = tuple(bounds) if isinstance(bounds, Iterable) else (bounds,)
    if not all(isinstance(bound, SensitivityBound) for bound in given):
        raise TypeError(f"{name} must be a list of SensitivityBound")
    if max_sensitivity is None:
        return given
    return SensitivityBound("output", MAX_SENSITIVITY(max_sensitivity)), *given


def stated_bounds(spec: PoleSpec) -> dict[str, float]:
    """The bounds that the user gave, by name."""
    values = {own.name: getattr(spec, own.name) for own in fields(spec)}
    return {name: value for name, value in values.items() if value is not None}


def least_decay_rate(spec: PoleSpec) -> float:
    """In 1/s, from `settling_time`."""
    return TIME_CONSTANTS_TO_SETTLE / spec.settling_time if spec.settling_time else 0.0


def exempt_rate(spec: PoleSpec) -> float:
    """In 1/s, from `ignore_faster_than`. Infinite if no pole is exempt."""
    time = spec.ignore_faster_than
    return TIME_CONSTANTS_TO_SETTLE / time if time else math.inf


def widest_angle(spec: PoleSpec) -> float:
    """The damping angle in radians, from `damping` and `overshoot` together."""
    by_overshoot = math.atan2(math.pi, -math.log(spec.overshoot or 1))
    return min(math.acos(spec.damping or 0), by_overshoot)


def pole_bounds(spec: PoleSpec, dt: float) -> tuple[RootBound, ...]:
    """The region in z. The bound on the radius is always there, and first."""
    for name in ("settling_time", "max_frequency", "ignore_faster_than"):
        if dt is True and getattr(spec, name):
            raise ValueError(f"{name} is in seconds, but the plant has no period (dt=True)")
    radius = min(spec.radius or 1.0, math.exp(-least_decay_rate(spec) * dt))
    if radius == 0:
        raise ValueError("the region is empty: settling_time is far shorter than one sample")
    bounds = [RootBound("radius", radius)]
    if widest_angle(spec) < math.pi / 2:
        bounds.append(RootBound("angle", widest_angle(spec)))
    if spec.max_frequency:
        if spec.max_frequency * dt <= -math.log(radius):
            raise ValueError(
                f"the region is empty: radius {radius:g} needs poles faster than "
                f"{-math.log(radius) / dt:g} rad/s, but max_frequency is {spec.max_frequency:g}"
            )
        bounds.append(RootBound("frequency", spec.max_frequency * dt))
    if not spec.ignore_faster_than:
        return tuple(bounds)
    return tuple(filter(None, (on_dominant_poles(b, exempt_rate(spec) * dt) for b in bounds)))


def scaled(bound: SensitivityBound, factor: float) -> SensitivityBound:
    if isinstance(bound, WeightedBound):
        return in_units(WeightedBound(bound.kind, bound.weight, factor * bound.level), bound.scales)
    limits = [factor * limit for limit in bound.limit]
    plain = SensitivityBound(bound.kind, limits, bound.band, per_sample=bound.per_sample)
    return in_units(plain, bound.scales)


def scales_of(bounds: Iterable[object]) -> tuple[float, ...] | None:
    """The output scales of a design's bounds, in which its sensitivities are shown too."""
    return next((b.scales for b in bounds if isinstance(b, SensitivityBound) and b.scales), None)


def in_units(bound: SensitivityBound, scales: ArrayLike | None) -> SensitivityBound:
    """The bound on a loop whose outputs are each divided by a scale."""
    if scales is None:
        return bound
    values = np.atleast_1d(checks.finite_array(scales, "output_scales"))
    if values.ndim != 1 or values.min() <= 0:
        raise ValueError("output_scales must be one positive number for each output")
    if len(values) == 1:
        return scaled(bound, values[0] ** {"input": -1, "disturbance": 1}.get(bound.kind, 0))
    object.__setattr__(own := copy(bound), "scales", tuple(values.tolist()))
    return own


def without_units(bound: SensitivityBound) -> SensitivityBound:
    """The same limit, on a loop that is broken elsewhere than at the outputs."""
    object.__setattr__(own := copy(bound), "scales", None)
    return own
