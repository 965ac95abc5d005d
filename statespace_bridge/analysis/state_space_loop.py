"""What the loops in state space share: their responses, and the verdict on their matrices."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.analysis.loop import AnyFails, Loop, Signals
from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.analysis.polynomial_loop import PolynomialLoop
from polyrobust.analysis.worst_case import SearchEffort, WorstCase, worst_of
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.singular_values import singular_values
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.plants.box import Box
from polyrobust.plants.discretisation import precise_hold
from polyrobust.plants.parametric_models import SubBoxes
from polyrobust.plants.uncertainty import Hull, Stacked, Stacks, Uncertainty
from polyrobust.polynomials.exact import EPS
from polyrobust.polynomials.precise_steps import matrix_step_values
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import (
    TIME_CONSTANTS_TO_SETTLE,
    Sensitivity,
    SensitivityBound,
    SensitivityBounds,
    pole_bounds,
)
from polyrobust.specs.step_bounds import Source
from polyrobust.verification.polynomial.box_poles import NO_INTEGRATOR
from polyrobust.verification.step_subdomains import StepSubdomain
from polyrobust.verification.subdomains import MAX_MIXED, TOO_LARGE
from polyrobust.verification.verdict import (
    SEARCHED,
    Outcome,
    Verdict,
    Witness,
    amended,
    peak_reason,
)
from statespace_bridge.analysis.convex_pole_region import pole_region_of
from statespace_bridge.analysis.interconnection import Interconnection, frequency_response
from statespace_bridge.analysis.metrics import limit_at, log_h2
from statespace_bridge.analysis.peaks import first_crossing, peak, ratio_at
from statespace_bridge.families.polytopic_system import PolytopicSystem, joined
from statespace_bridge.regions.region import Region
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.systems.norms import frequencies
from statespace_bridge.systems.state_space import System
from statespace_bridge.systems.system_models import Realised, model_of
from statespace_bridge.transfer_matrix.entrywise import is_entrywise
from statespace_bridge.verification.enclosed_plants import Channel, EnclosedPlants
from statespace_bridge.verification.gain_bounds import prove_gain
from statespace_bridge.verification.matrix_box import prove_poles
from statespace_bridge.verification.matrix_hull import verify_matrix_hull
from statespace_bridge.verification.state_space_steps import (
    MAX_AS_RATIOS,
    as_ratios,
    sampled_plants,
)

_SEARCH = SearchEffort(0, 1, ((1, 5), (1 / 6, 3)))  # for a figure of the frequency response
_SEEDS = 20  # points of a box, beside its corners, from which that starts
_SOME = 50  # points of a box that show how far its poles reach
_STEPS = (40, 2000)  # the fewest and the most, in a continuous loop's slowest time constant
_STIFFEST = 1e-12  # the least rate, as a share of the greatest
_NUDGE = 8 * EPS  # of each entry: more than the rounding of matrices that were computed
_NUDGES, _NUDGED = 3, 64  # patterns of signs, each both ways, and vertices
_ORIGIN, _PADDING = np.zeros(1, dtype=complex), 1e-2  # poles within that radius may be padding
_PADDED = (
    "poles next to z = 0 were left out, because the states of a transfer matrix add some there. "
    "For a proof, give (A, B, C, D)"
)
_TIE = 1e-12  # a pole this near to the boundary is on it
_ROUNDED = "the plant's matrices are rounded, and that could decide"
_AS_MATRICES = "For a proof, give the plant as (A, B, C, D)"
MERGED = "the entries share a pole that is outside the spec. For a proof, give (A, B, C, D)"


@dataclass(frozen=True, eq=False)
class StateSpaceLoop(Loop):
    """`certified` is a region in which the caller has a certificate for the vertices' hull."""

    plants: Uncertainty[System]
    dt: float
    certified: Region | None = field(default=None, kw_only=True)
    interval: float | None = field(default=None, kw_only=True)
    scales: tuple[float, ...] | None = field(default=None, kw_only=True)

    @abstractmethod
    def as_gain(self, plant: Any, constant: Any = np.asarray) -> tuple[Any, Any, Array]:
        """A, B and K such that the loop is ``A - B K``. The plant is stacked, or enclosed."""

    @abstractmethod
    def around(self, plant: Vertex) -> Interconnection: ...

    @abstractmethod
    def enclosed_channel(
        self, source: str, plant: tuple[TaylorModel, ...]
    ) -> tuple[TaylorModel, ...]:
        """The loop's matrices from a source to y and u, around an enclosed plant."""

    @abstractmethod
    def enclosed_sensitivity(
        self, bound: SensitivityBound | None, plant: tuple[TaylorModel, ...]
    ) -> tuple[TaylorModel, ...]:
        """Likewise, of a bound's sensitivity. With none, of a generalised plant's own channel."""

    @property
    @abstractmethod
    def polynomial(self) -> PolynomialLoop | None:
        """The same loop as polynomials, where it is that exactly."""

    @property
    def simplest(self) -> Loop:
        polynomial = self.polynomial
        return replace(polynomial, matrices=lambda: self) if polynomial else self

    def _closed(self, stacks: Stacks) -> Array:
        with np.errstate(all="ignore"):
            A, B, K = self.as_gain(stacks)
            return checks.finite_array(A - B @ K, "A - B K")

    @cached_property
    def members(self) -> list[Interconnection]:
        return [self.around(plant).in_units(self.scales) for plant in zip(*self.plants.stacks)]

    def in_units(self, scales: tuple[float, ...] | None) -> Self:
        return replace(self, scales=scales) if scales else self

    @property
    def degree(self) -> int:
        return self.as_gain(self.plants.example.matrices)[2].shape[1]

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self._closed(self.plants.stacks)).astype(complex)

    @cached_property
    def _channels(self) -> dict[str, Vertex]:
        return {}

    def _response(self, kind: str, omega: Array) -> Array:
        if kind not in self._channels:
            forms = (loop.triangular(*loop.channels[kind]) for loop in self.members)
            self._channels[kind] = tuple(map(np.array, zip(*forms)))
        return frequency_response(self._channels[kind], omega, self.dt)

    @property
    def is_single(self) -> bool:
        return self.members[0][self.members[0].channels["output"]].shape == (1, 1)

    def frequencies(self, count: int = 600) -> Array:
        omega = frequencies(self.poles.ravel(), self.dt, count // 2)
        return np.r_[0, omega] if self.dt else np.r_[0, omega, omega[-1] * np.logspace(1, 7, 7)]

    def gains(self, kind: Sensitivity, omega: Array) -> Array:
        response = self._response(kind, omega)
        return singular_values(response)[..., 0]

    def loop_gain(self, omega: Array) -> Array:
        return (self._response("complementary", omega) / self._response("output", omega))[..., 0, 0]

    @property
    def direct_gain(self) -> Array:
        return np.abs([1 / loop[loop.channels["output"]].item() - 1 for loop in self.members])

    def ratios(self, bound: SensitivityBound) -> Array:
        return np.array([peak(loop, bound)[0] for loop in self.members])

    def peak_ratio(self, bound: SensitivityBound) -> float:
        return self.worst(lambda loop: np.array([peak(loop, bound)[0]]))[0].value

    def worst(self, figures: Callable[[Interconnection], Array]) -> list[WorstCase]:
        """For each figure of one member, the worst that a short search of the family finds."""

        def of_vertices(loop: Loop) -> Array:
            return np.array(list(map(figures, cast(StateSpaceLoop, loop).members)))

        return worst_of(self, of_vertices, _SEARCH, _SEEDS)

    def noise_gains(self) -> Array:
        self._require_outputs("a noise gain needs a discrete system with outputs C")
        return np.exp([log_h2(loop, *loop.channels["input"]).values[0] for loop in self.members])

    def _require_outputs(self, complaint: str) -> None:
        if not self.plants.example.signals[0]:
            raise ValueError(complaint)

    @property
    def time_step(self) -> float:
        if self.dt or self.interval:
            return float(self.dt or self.interval or 0)
        fastest = np.abs(self.poles).max() or 1.0
        slowest = max(np.abs(self.poles.real).min(), _STIFFEST * fastest)
        return float(np.clip(0.1 / fastest, 1 / slowest / _STEPS[1], 1 / slowest / _STEPS[0]))

    def at_time_step(self, step: float) -> Self:
        return self if self.dt else replace(self, interval=step)

    def _stepped(self, source: Source) -> tuple[str, str]:
        self._require_outputs("a step response needs outputs: build the system with C")
        return "y and u", "d" if source == "load" else source

    def _split(self, values: ArrayLike) -> Signals:
        return Signals(*np.split(np.array(values), [len(self.members[0]["y", "d"])], axis=1))

    @np.errstate(all="ignore")  # an unstable loop may overflow
    def steps(self, source: Source, count: int) -> Signals:
        channel = self._stepped(source)
        loops = self.members if self.dt else [loop.held(self.time_step) for loop in self.members]
        return self._split(
            np.moveaxis(np.array([loop.steps(*channel, count) for loop in loops]), 1, -1)
        )

    def precise_step_value(self, source: Source, row: int, sample: int | None) -> float:
        A, B, C, D = self.members[0].channel(*self._stepped(source))
        dynamics = (A, B) if self.dt else precise_hold(A, B, self.time_step)
        return float(matrix_step_values((*dynamics, C, D), sample).flat[row])

    def final_values(self, source: Source) -> Signals:
        channels, rest = (
            (loop.channel(*self._stepped(source)) for loop in self.members),
            bool(self.dt),
        )
        return self._split(
            [C @ np.linalg.solve(rest * np.eye(len(A)) - A, B) + D for A, B, C, D in channels]
        )

    def step_subdomains(self, source: Source) -> list[StepSubdomain] | str:
        if self._is_beyond_enclosure:
            return _AS_MATRICES
        plants, channel = EnclosedPlants.of(self.plants), partial(self.enclosed_channel, source)
        if plants.sides >= MAX_MIXED:
            return TOO_LARGE
        some = self.on(
            self.plants.listed if self.plants.count <= _SOME else Hull([self.plants.nominal])
        )
        poles: Array = some.poles
        if not self.dt:
            poles, plants = (
                np.exp(poles * self.time_step),
                sampled_plants(plants, channel, self.time_step),
            )
            channel = partial(tuple)
        if self.degree <= MAX_AS_RATIOS and not is_entrywise(self.plants):
            return [as_ratios(plants, channel, self.degree)]
        enclose = partial(plants.equations, channel)
        return [StepSubdomain.of_equations(plants.limits, enclose, poles, some.memory)]

    @property
    def _is_beyond_enclosure(self) -> bool:
        model = model_of(self.plants)
        return bool(self.plants.example.unreduced or (model and isinstance(model.plain, Realised)))

    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        target = pole_region_of(spec, self.dt)
        if (
            self.plants.example.padded
            and isinstance(target, DiscretePoleRegion)
            and target.excess(_ORIGIN) >= 0
        ):
            fast = TIME_CONSTANTS_TO_SETTLE * self.dt / -math.log(_PADDING)
            exempt = replace(
                target.spec, ignore_faster_than=max(fast, target.spec.ignore_faster_than or 0)
            )
            target = DiscretePoleRegion(
                target.spec, self.dt, pole_bounds(exempt, self.dt), caveat=_PADDED
            )
        return self, target

    def as_given(self, member: System) -> PolytopicSystem:
        return joined([member])

    def verify_poles(self, target: PoleRegion, budget: ProofBudget | None) -> Verdict:
        A, B, K = self.as_gain(self.plants.stacks)
        loops = PolytopicSystem(Stacked((A, B), System((A[0], B[0]), self.dt)))
        verdict = verify_matrix_hull(loops, K, target, self.certified, budget)
        if (witness := verdict.witness) is not None:
            assert witness.weights is not None
            verdict = replace(
                verdict, witness=self.witness(witness.weights, witness.pole, witness.reason)
            )
        if self._rounding_could_decide(verdict, target):
            return replace(verdict, holds=True, basis="sampled", witness=None, evidence=_ROUNDED)
        unreduced = self.plants.example.unreduced
        return (
            self._with_copies(verdict, unreduced, target, budget)
            if verdict and unreduced
            else verdict
        )

    @property
    def _is_rounded(self) -> bool:
        return self.plants.example.rounded

    def _rounding_could_decide(self, verdict: Verdict, target: PoleRegion) -> bool:
        """Whether matrices that differ by a few roundings disagree with a proof or a witness."""
        if not self._is_rounded or verdict.basis != "proved":
            return False
        plants = self.plants
        if verdict.witness:
            if target.excess(np.array([verdict.witness.pole])) < _TIE:
                return False
            plants = Hull([self.plant_of(verdict.witness)])
        inside = target.excess(self.on(_nudged(plants)).poles).max(axis=1) < 0
        return bool(np.any(inside != verdict.holds))

    def _with_copies(
        self, verdict: Verdict, unreduced: System, target: PoleRegion, budget: ProofBudget | None
    ) -> Verdict:
        """A verdict that holds, amended for the modes that a tolerance has removed."""

        def outside(system: System) -> int:
            poles = np.linalg.eigvals(system.matrices[0]) + 0j
            return int(np.sum(target.excess(poles) >= -_TIE))

        merged = outside(unreduced) > outside(self.plants.example.without_integrator())
        return amended(verdict, Outcome(undecided=MERGED)) if merged else verdict

    def verify_peak(self, bound: SensitivityBound, budget: ProofBudget | None) -> Outcome:
        (worst,) = self.worst(lambda loop: np.array([peak(loop, bound)[0]]))
        (loop,) = self.on_plant(worst.plant).members
        ratio, omega = peak(loop, bound)
        if worst.plant.rounded:
            nudged = self.on(_nudged(Hull([worst.plant]))).members
            if any((ratio_at(near, bound, omega) < 1) != (ratio < 1) for near in nudged):
                return Outcome(undecided=_ROUNDED)
        if ratio < 1:
            crossing = first_crossing(loop, bound)
            if crossing is None or math.isnan(crossing):
                if budget and (self.plants.count > 1 or limit_of(bound, self.dt).integrators):
                    return self.prove_peak(bound, lambda _: False, budget)
                proved = crossing is None and self.plants.count == 1
                return Outcome("the Hamiltonian test") if proved else Outcome(undecided=SEARCHED)
            omega = crossing
        return Outcome(witness=self._peak_witness(worst, loop, bound, omega))

    def _peak_witness(
        self, worst: WorstCase, loop: Interconnection, bound: SensitivityBound, omega: float
    ) -> Witness:
        limit = float(limit_at(bound, np.array(omega), self.dt))
        reason = peak_reason(
            bound.kind, ratio_at(loop, bound, omega) * limit, limit, omega, self.dt
        )
        point = np.exp(1j * omega) if self.dt else 1j * omega
        weights = worst.weights if self.plants.count > 1 else None
        return Witness(self.as_given(worst.plant), point, reason, weights)

    def prove_peak(
        self, bound: SensitivityBound, any_fails: AnyFails, budget: ProofBudget, own: bool = False
    ) -> Outcome:
        """With `own`, the bound's limit is on a generalised plant's channel from w to z."""
        if self._is_beyond_enclosure:
            return Outcome(undecided=_AS_MATRICES)
        rates = np.abs(self.on_plant(self.plants.example).poles)
        rate = None if self.dt else 2 ** np.round(np.log2(rates + 1e-300).mean())
        plants, limit = EnclosedPlants.of(self.plants), limit_of(bound, self.dt)
        width, low = len(getattr(self.plants, "ranges", ())), limit.low
        effort = rate, lambda points: any_fails(points[:, :width]), budget
        if limit.integrators:  # near zero frequency, both sides are divided by what vanishes there
            if not (summed := self.enclosed_integral(bound)):
                return Outcome(undecided=NO_INTEGRATOR)
            low, least = rate or limit.high / 2, partial(limit.least, reduced=True)
            if not (outcome := prove_gain(plants, summed, (0, low), least, *effort)).proof:
                return outcome
        channel = partial(self.enclosed_sensitivity, None if own else bound)
        return prove_gain(plants, channel, (low, limit.high), limit.least, *effort)

    def enclosed_integral(self, bound: SensitivityBound) -> Channel | None:
        """As `enclosed_sensitivity`, over s or z - 1, if the law's own states hold that."""
        return None

    def exclude_zero(
        self, target: PoleRegion, peaks: SensitivityBounds, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        box, model = self.plants, model_of(self.plants)
        assert isinstance(box, Box) and model
        if isinstance(model.plain, Realised):
            if polynomial := self.polynomial:
                return polynomial.exclude_zero(target, peaks, any_fails, budget)
            return Outcome(undecided=_AS_MATRICES)

        def enclosed(cells: SubBoxes) -> tuple[TaylorModel, TaylorModel, Array]:
            plant = model.enclose(cells)
            return self.as_gain(plant, plant[0].constant)

        contours = target.contours(lambda: self.on(box.plants_at(box.seeds(_SOME))).poles)
        return prove_poles(box, enclosed, self.degree, contours, any_fails, budget)


def _nudged(plants: Uncertainty[System]) -> Hull[System]:
    """The first vertices, each several times, with every entry moved by a few roundings."""
    random, stacks = np.random.default_rng(0), []
    for stack in (stack[:_NUDGED] for stack in plants.stacks):
        signs = random.choice([-_NUDGE, _NUDGE], (_NUDGES, *stack.shape))
        stacks.append(np.concatenate([*(stack * (1 + signs)), *(stack * (1 - signs))]))
    return Stacked(tuple(stacks), plants.example)
