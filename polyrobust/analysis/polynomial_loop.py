"""The closed loop of a family and a controller, as polynomials."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from polyrobust.analysis.loop import AnyFails, Loop, Signals, loop_of
from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.analysis.step_simulation import Excitation, ratio_step
from polyrobust.checks import MAX_DEGREE, Array, common_period, within_limit
from polyrobust.clock import ProofBudget
from polyrobust.controllers.controller import Controller
from polyrobust.plants.box import Box
from polyrobust.plants.family import Plants, as_family
from polyrobust.plants.plant import Plant, real_polynomials, samples_of_delay
from polyrobust.plants.uncertainty import Stacked, Uncertainty
from polyrobust.polynomials.convex_hull import Sector, peak_ratio
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.precise_steps import ratio_step_value
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import (
    NUMERATORS,
    PoleSpec,
    Sensitivity,
    SensitivityBound,
    SensitivityBounds,
    as_spec,
)
from polyrobust.specs.step_bounds import Source
from polyrobust.verification.polynomial import hull_peaks
from polyrobust.verification.polynomial.box_poles import exclude_zero
from polyrobust.verification.polynomial.hull_poles import verify_poles
from polyrobust.verification.polynomial.polynomial_steps import step_subdomains
from polyrobust.verification.step_subdomains import StepSubdomain
from polyrobust.verification.verdict import Outcome, Verdict, Witness

LONG_DELAY = 16  # samples
_LOW_DEGREE = 24  # of the loop without its dead time
_RESONANCES = 3
_SHARED_POINTS = 300  # of the grid on which many vertices are compared
_MAX_EDGES = 60


@dataclass(frozen=True, eq=False)
class PolynomialLoop(Loop):
    """Each vertex under ``p u = t w - q y``. Products are exact until they are rounded once.

    Attributes
    ----------
    matrices : callable or None
        Gives the same loop in state space, if that is where it came from.
    shown : callable or None
        Gives a plant in the user's form.
    """

    plants: Uncertainty[Plant]
    q: Exact
    p: Exact
    t: Exact
    dt: float
    matrices: Callable[[], Loop] | None = None
    shown: Callable[[Plant], Any] | None = None

    @classmethod
    def around(cls, plants: Plants, q: Exact, p: Exact, t: Exact, dt: float) -> PolynomialLoop:
        family = as_family(plants)
        period = common_period([family.dt, dt], "the plant and the controller")
        return cls(family.uncertainty, q, p, t, period).suited

    @property
    def suited(self) -> PolynomialLoop:
        """This loop, or with a long dead time, the kind that keeps it as a factor."""
        box, members = self.plants.box, [self.plants.example]
        if isinstance(box, Box):
            members.append(box.plant_at(box.limits[:, 1]))
        elif not box:
            members = list(self.plants.vertices) if self.degree > MAX_DEGREE else members
        longest = self.on_plant(max(members, key=lambda G: len(G.b)))
        is_formula = isinstance(box, Box) and not box.model.obstacle
        is_due = is_formula or longest.degree > MAX_DEGREE
        return self.delayed if is_due and longest.has_delay_of(LONG_DELAY) else self

    def has_delay_of(self, samples: int) -> bool:
        """Whether a vertex has so many, in a loop that is otherwise of low degree."""
        delay = samples_of_delay(self.plants.stacks[0])
        return delay >= samples and self.degree - delay <= _LOW_DEGREE

    @property
    def delayed(self) -> PolynomialLoop:
        from polyrobust.analysis.delayed_loop import DelayedLoop  # which builds on this

        return DelayedLoop(*(getattr(self, own.name) for own in fields(self)))

    @property
    def for_search(self) -> Loop:
        return self.delayed if self.has_delay_of(2 * LONG_DELAY) else self

    def scaled(self, factor: float) -> Self:
        return replace(self, q=self.q * Exact.of([factor]))

    @cached_property
    def real_plants(self) -> tuple[Exact, Exact]:
        """Each vertex's b and a, as they were before any rounding."""
        if isinstance(self.plants, Stacked) or not any(G.unrounded for G in self.plants.vertices):
            return Exact.of(self.plants.stacks[0]), Exact.of(self.plants.stacks[1])
        b, a = map(Exact.stack, zip(*map(real_polynomials, self.plants.vertices)))
        return b, a

    @property
    def degree(self) -> int:
        b, a = (c.shape[1] for c in self.plants.stacks)
        return max(a + len(self.p.numerators), b + len(self.q.numerators)) - 2

    @cached_property
    def exact(self) -> Exact:
        """``a p + b q``."""
        b, a = self.real_plants
        return (a * self.p + b * self.q).padded(self.degree + 1)

    @cached_property
    def characteristic(self) -> Polynomials:
        advice = f"Apart from its dead time, a loop with a long one may have degree {_LOW_DEGREE}"
        within_limit(self.degree, MAX_DEGREE, "the degree of the closed loop", advice)
        return Polynomials.of(self.exact)

    @property
    def well_posed(self) -> Array:
        return self.characteristic.about_zero[:, 0] != 0

    @cached_property
    def poles(self) -> Array:
        if not self.well_posed.all():
            raise ValueError("the loop is ill-posed: its direct feedthrough makes 1 + b0 q0 zero")
        return self.characteristic.roots()

    def product(self, names: str) -> Exact:
        """Such as "bq": one of the plant's polynomials, times one of the controller's."""
        if "-" in names:
            first, second = map(self.product, names.split("-"))
            return (first - second) * Exact.of([0.5])

        return self.real_plants["ba".index(names[0])] * getattr(self, names[1])

    @cached_property
    def _numerators(self) -> dict[str, Polynomials]:
        return {}

    def numerator(self, kind: str) -> Polynomials:
        """Of a sensitivity. It is divided by `denominator`, up to a power of z."""
        if kind not in self._numerators:
            top = self.product(NUMERATORS[kind]).padded(self.characteristic.degree + 1)
            self._numerators[kind] = Polynomials.of(top)
        return self._numerators[kind]

    def denominator(self, kind: str) -> Polynomials:
        return self.numerator("complementary") if kind == "crossover" else self.characteristic

    @cached_property
    def resonances(self) -> Array:
        """For each vertex, frequencies around its least damped poles."""
        order = np.argsort(-np.abs(self.poles) * (self.poles.imag > 0), axis=1)
        poles = np.take_along_axis(self.poles, order[:, :_RESONANCES], axis=1)[..., None]
        around = np.abs(np.angle(poles)) + (1 - np.abs(poles)) * np.linspace(-1.5, 1.5, 9)
        return np.clip(around.reshape(len(poles), 9 * poles.shape[1]), 0, np.pi)

    def frequencies(self, count: int = 600) -> Array:
        slowest = np.clip(np.abs(self.poles - 1).min(initial=1) / 1e3, 1e-12, 1e-3)
        decades = np.geomspace(slowest, 1, count // 3)
        around_poles = UNIT_CIRCLE.grid(self.poles.ravel(), count + 20 * self.degree)
        return np.pi * np.union1d(around_poles, decades)

    @np.errstate(all="ignore")
    def gains(self, kind: Sensitivity, omega: Array) -> Array:
        z = np.exp(1j * omega)
        return np.abs(self.numerator(kind)(z) / self.denominator(kind)(z)).T

    def worst_gains(self, kind: Sensitivity, omega: Array) -> Array:
        z = np.exp(1j * omega)
        return np.abs(peak_ratio(self.numerator(kind)(z), self.denominator(kind)(z))[0])

    def loop_gain(self, omega: Array) -> Array:
        z = np.exp(1j * omega)
        return self.numerator("complementary").each(z) / self.numerator("output").each(z)

    @property
    def direct_gain(self) -> Array:
        top, bottom = (self.numerator(k).about_zero[:, 0] for k in ("complementary", "output"))
        return np.abs(top / bottom)

    @np.errstate(all="ignore")
    def ratios(self, bound: SensitivityBound) -> Array:
        """The vertices share a grid, and each adds the frequencies of its own resonances."""
        limit = limit_of(bound, self.dt)
        omega = limit.grid(self.frequencies(_SHARED_POINTS))
        shared = (self.gains(bound.kind, omega) / limit.at(omega)).max(axis=1)
        omega = limit.clipped(self.resonances)
        z = np.exp(1j * omega)
        gains = np.abs(self.numerator(bound.kind).each(z) / self.denominator(bound.kind).each(z))
        return np.maximum(shared, (gains / limit.at(omega)).max(axis=1, initial=0))

    def peak_ratio(self, bound: SensitivityBound) -> float:
        peak = hull_peaks.peak(self, bound)
        return peak.value / peak.limit

    def critical_edges(self) -> list[tuple[int, int]]:
        """Those across which the characteristic polynomial's phase spreads most."""
        sector = Sector.around(self.characteristic(np.exp(1j * self.frequencies())))
        sides = {(min(i, j), max(i, j)) for i, j in zip(sector.left, sector.right) if i != j}
        return sorted(sides)[:_MAX_EDGES]

    def noise_gains(self) -> Array:
        omega = self.frequencies(3000)
        return np.sqrt(np.trapezoid(self.gains("input", omega) ** 2, omega) / np.pi)

    @property
    def memory(self) -> int:
        return self.degree + len(self.t.numerators) - 1

    def step_numerators(self, source: Excitation) -> tuple[Exact, Exact]:
        """Those of y and of u."""
        if source == "reference":
            return self.product("bt"), self.product("at")
        if source == "load":
            return self.product("bp"), -self.product("bq")
        for_each_vertex = Exact.of(np.ones((self.plants.count, 1)))
        return for_each_vertex * self.p, -(for_each_vertex * self.q)

    def steps(self, source: Excitation, count: int) -> Signals:
        if self.has_delay_of(LONG_DELAY):
            return self.delayed.steps(source, count)
        denominators, vertices = self.characteristic.about_zero, range(self.plants.count)
        y, u = (
            np.array([ratio_step(top[j], denominators[j], self.poles[j], count) for j in vertices])
            for top in self.step_numerators(source)
        )
        return Signals(y[:, None, None], u[:, None, None])

    def precise_step_value(self, source: Source, row: int, sample: int | None) -> float:
        return ratio_step_value(self.step_numerators(source)[row][0], self.exact[0], sample)

    def final_values(self, source: Source) -> Signals:
        sums = (top.about_one().rounded()[:, -1] for top in self.step_numerators(source))
        return Signals(*((s / self.characteristic.about_one[:, -1])[:, None, None] for s in sums))

    def step_subdomains(self, source: Source) -> list[StepSubdomain] | str:
        return step_subdomains(self, source)

    def to_control(self) -> list[Any]:
        import control

        law = Controller(self.q.rounded(), self.p.rounded(), self.dt, t=self.t.rounded())
        names = {"inputs": ["w", "d"], "outputs": ["y", "u"]}

        def around(plant: Plant) -> Any:
            parts = control.append(control.ss(plant.to_control()), law.to_state_space())
            joined = control.feedback(parts, np.array([[0, 1], [0, 0], [1, 0]]), sign=1)
            B, D = joined.B[:, [1, 0]], joined.D[:, [1, 0]]
            return control.ss(joined.A, B, joined.C, D, self.dt, **names)

        return list(map(around, self.plants.vertices))

    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        if self.matrices and not isinstance(spec, PoleSpec | None):
            return self.matrices().for_spec(spec)
        return self, DiscretePoleRegion.of(as_spec(spec), self.dt)

    def as_given(self, member: Plant) -> Any:
        return self.shown(member) if self.shown else member

    def plant_of(self, witness: Witness) -> Plant:
        return as_family(witness.plant)[0]

    def verify_poles(self, target: PoleRegion, budget: ProofBudget | None) -> Verdict:
        assert isinstance(target, DiscretePoleRegion)
        return verify_poles(self, target.bounds, prove=budget is not None)

    def verify_peak(self, bound: SensitivityBound, budget: ProofBudget | None) -> Outcome:
        return hull_peaks.verify_peak(self, bound, prove=budget is not None)

    encloses_peaks = True

    def exclude_zero(
        self, target: PoleRegion, peaks: SensitivityBounds, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        return exclude_zero(self, target, peaks, any_fails, budget)


@loop_of.register
def polynomial_loop(law: Controller, plants: Any) -> PolynomialLoop:
    q, p, t = (Exact.of(c).trimmed() for c in (law.q, law.p, law.t))
    return PolynomialLoop.around(plants, q, p, t, law.dt)


@loop_of.register
def _(law: Plant, plants: Any) -> PolynomialLoop:
    q, p = real_polynomials(law)
    return PolynomialLoop.around(plants, q, p, q, law.dt)
