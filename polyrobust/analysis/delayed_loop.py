"""A polynomial loop with a long dead time, which is kept as a factor.

It knows the poles that outlast the dead time. Its proof is zero exclusion like any other, but a
whole range of delays is one piece, in which the number of samples is one more side of the box.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from polyrobust.analysis.loop import AnyFails, Loop, Signals
from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.analysis.polynomial_loop import LONG_DELAY, PolynomialLoop
from polyrobust.analysis.step_simulation import Excitation, blockwise_step, closed_form_step
from polyrobust.checks import MAX_DEGREE, Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.taylor import TaylorModel
from polyrobust.enclosures.zero_exclusion import PolynomialCondition
from polyrobust.plants.box import Box, hull_as_box
from polyrobust.plants.parametric_models import DelayInterval, PolynomialModel
from polyrobust.plants.plant import Plant, real_polynomials, rounded_from
from polyrobust.plants.uncertainty import Hull, ParameterSet, Stacked
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import Polynomials, eigenvalues
from polyrobust.polynomials.quasi_polynomials import QuasiPolynomials
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE
from polyrobust.specs.spec import NUMERATORS, SensitivityBound, SensitivityBounds
from polyrobust.specs.step_bounds import Source
from polyrobust.verification.polynomial.box_poles import NO_INTEGRATOR, on_peak
from polyrobust.verification.step_subdomains import StepSubdomain
from polyrobust.verification.subdomains import Subdomain, prove_subdomains
from polyrobust.verification.verdict import TOO_NEAR, Outcome, Verdict

_TURNS = 12  # of the delay's phase, that a grid of frequencies resolves
_SLOWEST = 6  # poles of each member, around which it is dense
_TIE = 1e-9
_WORTH_BLOCKS = 120  # samples of delay, from which a simulation in blocks is the quicker one
_ONLY_VERTICES = "a hull of such long dead times is judged at its vertices: give a formula"
_AT_ORIGIN = "a long dead time needs a spec on the dominant poles: use ignore_faster_than"


@dataclass(frozen=True, eq=False)
class DelayedLoop(PolynomialLoop):
    @property
    def dense(self) -> PolynomialLoop:
        return PolynomialLoop(*(getattr(self, own.name) for own in fields(self)))

    @cached_property
    def _split(self) -> tuple[PolynomialLoop, Array]:
        """The loop around the plants without their dead times, and those."""
        if not isinstance(self.plants, Stacked):
            plants, samples = zip(*map(_without_delay, self.plants.vertices))
            return self.dense.on(Hull(plants)), np.array(samples)
        b, a = self.plants.stacks
        delays, ends = (b != 0).argmax(axis=1), b.shape[1] - (b[:, ::-1] != 0).argmax(axis=1)
        taps = np.arange(max((ends - delays)[b.any(axis=1)], default=1))
        short = np.take_along_axis(np.pad(b, ((0, 0), (0, len(taps)))), delays[:, None] + taps, 1)
        return self.dense.on(Stacked((short, a), self.plants.example)), delays

    def _joined(self, head: Exact, tail: Exact) -> QuasiPolynomials:
        short, delays = self._split
        first, second = (Polynomials.of(c.padded(short.degree + 1)) for c in (head, tail))
        return QuasiPolynomials(first.about_zero, first.about_one, second, delays)

    @cached_property
    def characteristic(self) -> QuasiPolynomials:
        return self._joined(*map(self._split[0].product, ("ap", "bq")))

    def numerator(self, kind: str) -> Polynomials:
        if kind == "balanced":
            head, tail = (self._split[0].product(n) * Exact.of([0.5]) for n in ("ap", "bq"))
            return self._joined(head, -tail)
        return self.placed(kind, self._split[0].numerator(kind))

    def placed(self, kind: str, short: Polynomials) -> QuasiPolynomials:
        """A numerator of the loop without dead time, as one of this loop."""
        zero = Polynomials(0 * short.about_zero, 0 * short.about_one)
        head, tail = (short, zero) if NUMERATORS[kind][0] == "a" else (zero, short)
        return QuasiPolynomials(head.about_zero, head.about_one, tail, self._split[1])

    @property
    def all_poles(self) -> Array:
        return self.dense.poles if self.degree <= MAX_DEGREE else eigenvalues(self.exact.rounded())

    def frequencies(self, count: int = 600) -> Array:
        slowest = np.take_along_axis(self.poles, np.argsort(-np.abs(self.poles))[:, :_SLOWEST], 1)
        lowest = np.clip(np.abs(slowest - 1).min() / 1e3, 1e-12, 1e-3)
        turning = np.linspace(0, min(2 * _TURNS / max(self._split[1].max(), 1), 1), count // 2)
        around = UNIT_CIRCLE.grid(slowest.ravel(), count // 2)
        return np.pi * np.unique(np.r_[np.geomspace(lowest, 1, count // 2), turning, around])

    def steps(self, source: Excitation, count: int) -> Signals:
        vertices = range(self.plants.count)
        runs = np.array([self._vertex_step(j, source, count) for j in vertices])
        return Signals(runs[:, 0, None, None], runs[:, 1, None, None])

    def _vertex_step(self, vertex: int, source: Excitation, count: int) -> tuple[Array, Array]:
        """Return one vertex's y and u, by the quickest simulation that is accurate for it."""
        short, delays = self._split
        b, a = (stack[vertex] for stack in short.plants.stacks)
        delay = int(delays[vertex])
        if delay < _WORTH_BLOCKS:
            run = closed_form_step(np.pad(b, (delay, 0)), a, self._rounded_law, source, count)
            if run is not None:
                return run
        if delay < LONG_DELAY:
            y, u = self.dense.on_plant(self.plants.vertices[vertex]).steps(source, count)
            return y.ravel(), u.ravel()
        real_b, real_a = (stack[vertex] for stack in short.real_plants)
        law = self.q, self.p, self.t
        return blockwise_step(real_b.rounded(), real_a, delay, law, source, count)

    @cached_property
    def _rounded_law(self) -> tuple[Array, Array, Array]:
        return self.q.rounded(), self.p.rounded(), self.t.rounded()

    def final_values(self, source: Source) -> Signals:
        return self._split[0].final_values(source)

    @property
    def can_mix(self) -> bool:
        return self.degree - int(self._split[1].min()) <= MAX_DEGREE

    @cached_property
    def box(self) -> ParameterSet[Plant] | None:
        """A hull that is too long for polynomials is a box of shares, behind its shortest delay."""
        plants = self.plants
        if plants.box or plants.count == 1 or self.degree <= MAX_DEGREE or not self.can_mix:
            return plants.box
        return hull_as_box(plants.example, plants.stacks)

    @property
    def corners_matter(self) -> bool:
        return self.on_plant(_longest(self)).degree <= MAX_DEGREE

    def step_subdomains(self, source: Source) -> list[StepSubdomain] | str:
        return (
            super().step_subdomains(source) if self.plants.box or self.can_mix else _ONLY_VERTICES
        )

    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        """Where every pole matters and the degree allows it, all are found."""
        loop, target = super().for_spec(spec)
        if (
            loop is self
            and _reaches_origin(target)
            and self.on_plant(_longest(self)).degree <= MAX_DEGREE
        ):
            return self.dense, target
        return loop, target

    def verify_poles(self, target: PoleRegion, budget: ProofBudget | None) -> Verdict:
        if self.plants.count > 1 and self.degree <= MAX_DEGREE:
            return self.dense.verify_poles(target, budget)
        excess, radius = target.excess(self.poles).max(axis=1), float(np.abs(self.poles).max())
        damping, worst = float(np.cos(target.damping_angle(self.poles).max())), int(excess.argmax())
        if excess[worst] > _TIE:
            witness = self.witness(
                1.0 * (np.arange(len(excess)) == worst), *target.violation(self.poles[worst])
            )
            return Verdict(False, "proved", radius, damping, witness, "a witness")
        outcome = self._proved_alone(target, (), budget)
        basis: Any = "proved" if outcome.proof else "sampled"
        return Verdict(True, basis, radius, damping, None, outcome.proof or outcome.undecided)

    def verify_peak(self, bound: SensitivityBound, budget: ProofBudget | None) -> Outcome:
        if self.plants.count > 1 and self.degree <= MAX_DEGREE:
            return self.dense.verify_peak(bound, budget)
        found = super().verify_peak(bound, None)
        stability = DiscretePoleRegion(None, self.dt, (UNIT_CIRCLE,))
        return found if found.witness else self._proved_alone(stability, (bound,), budget)

    def _proved_alone(
        self, target: PoleRegion, peaks: SensitivityBounds, budget: ProofBudget | None
    ) -> Outcome:
        if budget is None or self.plants.count > 1:
            return Outcome(undecided=TOO_NEAR if budget is None else _ONLY_VERTICES)

        def enclose(low: Array, high: Array) -> tuple[TaylorModel, Array]:
            return TaylorModel.variables(low, high)[0].constant([1, self._split[1][0]]), np.ones(
                len(low), bool
            )

        box = Box({"": (0.0, 0.0)}, cast(Any, None))
        parts = [(box.limits, enclose, box.centre)]
        outcome = self.proved_on(box, 0, parts, target, peaks, lambda _: False, budget)
        return Outcome("zero exclusion") if outcome.proof else outcome

    def exclude_zero(
        self, target: PoleRegion, peaks: SensitivityBounds, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        box = self.plants
        assert isinstance(box, Box)
        model = cast(PolynomialModel, box.model)
        delay_intervals, short = (
            model.delay_intervals(box) or [],
            self.dense.on(Stacked(model.basis(0))),
        )
        basis = self.on(short.plants)
        vars(basis)["_split"] = short, np.zeros(short.plants.count)
        side = model.delay_parameter(box)

        def suspects_fail(points: Array) -> bool:
            """Their last entry is the number of samples. The dead time gives only the fraction."""
            if side is not None:
                own = model.samples_of_delay(box.sub_boxes(points[:, :-1], points[:, :-1]))
                points = points.copy()
                points[:, side] += (points[:, -1].round() - own) * self.dt
            return any_fails(np.clip(points[:, :-1], *box.limits.T))

        parts = list(_parts(box, delay_intervals, side is not None))
        return basis.proved_on(box, model.states, parts, target, peaks, suspects_fail, budget)

    def proved_on(
        self,
        box: Box[Any],
        states: int,
        parts: Sequence[tuple[Array, Any, Array | None]],
        target: PoleRegion,
        peaks: SensitivityBounds,
        any_fails: AnyFails,
        budget: ProofBudget,
    ) -> Outcome:
        """This loop's members are the basis that the enclosed coefficients mix."""
        if _reaches_origin(target):
            return Outcome(undecided=_AT_ORIGIN)
        counted = [
            PolynomialCondition(contour, self.characteristic)
            for contour in target.contours(lambda: self.poles)
        ]
        others = []
        for bound in peaks:
            if not (short := on_peak(self._split[0], bound)):
                return Outcome(undecided=NO_INTEGRATOR)
            assert short.numerators
            top = (
                self.numerator("balanced")
                if bound.kind == "balanced"
                else self.placed(bound.kind, short.numerators)
            )
            others.append(replace(short, basis=self.denominator(bound.kind), numerators=top))
        pieces = [
            Subdomain(limits, enclose, counted, others, anchor) for limits, enclose, anchor in parts
        ]
        return prove_subdomains(box, pieces, states, any_fails, budget)


def _parts(
    box: Box[Plant], delay_intervals: list[DelayInterval], joinable: bool
) -> Iterator[tuple[Array, Any, Array | None]]:
    """The limits, the enclosure and the anchor of each piece, with the samples as a last side.

    Where the plant is continuous in its dead time, the inner stretches differ only in their
    samples, and the count of roots carries over to them from the first.
    """
    ranges = [(stretch, stretch.samples) for stretch in delay_intervals]
    if joinable and len(delay_intervals) > 3:
        ranges = [
            ranges[0],
            ranges[-1],
            (delay_intervals[-2]._replace(anchor=None), delay_intervals[1].samples),
        ]
    for (samples, limits, anchor), first in ranges:
        point = None if anchor is None else np.append(anchor, samples)
        yield np.vstack([limits, [first, samples]]), partial(_enclosed, box, samples), point


def _enclosed(box: Box[Plant], samples: int, low: Array, high: Array) -> tuple[TaylorModel, Array]:
    model, (*sides, delay) = cast(PolynomialModel, box.model), TaylorModel.variables(low, high)
    cells = dict(zip(box.ranges, sides))
    return TaylorModel.concatenate([model.enclose(cells, samples), delay[None]]), model.has_plants(
        cells, samples
    )


def _reaches_origin(target: PoleRegion) -> bool:
    return not isinstance(target, DiscretePoleRegion) or bool(
        target.excess(np.array([-1e-3 + 0j])) >= 0
    )


def _longest(loop: PolynomialLoop) -> Plant:
    return max(loop.plants.first_plants(), key=lambda plant: len(plant.b))


def _without_delay(plant: Plant) -> tuple[Plant, int]:
    b, a = real_polynomials(plant)
    delay = int(np.argmax(b.numerators != 0))
    return rounded_from(Plant(plant.b[delay:], plant.a), partial(tuple, (b[delay:], a))), delay
