"""The loop of the plants ``a y = b u`` under the RST controller ``p u = t w - q y``.

Its characteristic polynomial is ``c = a p + b q``. Every sensitivity and every step response is a
product of one of the plant's polynomials and one of the controller's, divided by c. Those products
are formed exactly and rounded once, because under fast sampling their terms nearly cancel.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from polyrobust.analysis.hull_sensitivity import SensitivityPeak, hull_peak
from polyrobust.analysis.loop import Loop, Signals
from polyrobust.analysis.pole_region import DiscretePoleRegion, PoleRegion
from polyrobust.analysis.step_simulation import (
    Excitation,
    blockwise_step,
    closed_form_step,
    ratio_step,
)
from polyrobust.checks import MAX_DEGREE, Array, within_limit
from polyrobust.controllers.controller import Controller
from polyrobust.plants.family import as_family
from polyrobust.plants.plant import Plant, real_polynomials, rounded_from, samples_of_delay
from polyrobust.plants.uncertainty import Hull, Stacked, Uncertainty
from polyrobust.polynomials.convex_hull import Sector, peak_ratio
from polyrobust.polynomials.exact import Exact
from polyrobust.polynomials.expansions import Polynomials
from polyrobust.polynomials.precise_steps import ratio_step_value
from polyrobust.polynomials.root_bounds import UNIT_CIRCLE
from polyrobust.specs.limits import limit_of
from polyrobust.specs.spec import NUMERATORS, PoleSpec, Sensitivity, SensitivityBound, as_spec
from polyrobust.specs.step_bounds import Source

LONG_DELAY = 16  # samples, from which a dead time is kept apart from the polynomials
_LOW_DEGREE = 24  # the most that a loop with such a dead time may have without it
_WORTH_BLOCKS = 120  # samples of delay, from which a simulation in blocks is the quicker one
_RESONANCES = 3  # of each vertex, around which `ratios` looks closely
_AROUND_RESONANCE = np.linspace(-1.5, 1.5, 9)  # in units of the pole's distance from the circle
_SHARED_POINTS = 300  # of the grid on which many vertices are compared
_NOISE_POINTS = 3000  # of the grid on which a noise gain is integrated
_MAX_EDGES = 60


@dataclass(frozen=True, eq=False)
class PolynomialLoop(Loop):
    """Transfer functions under an RST controller. All polynomials ascend in z^-1.

    Attributes
    ----------
    plants : Uncertainty of Plant
    q, p, t : Exact
    dt : float or True
    in_state_space : callable or None
        It gives the same loop in state space, if that is where this one came from.
    to_given_form : callable or None
        It converts a plant to the form in which the user gave them.
    """

    plants: Uncertainty[Plant]
    q: Exact
    p: Exact
    t: Exact
    dt: float
    in_state_space: Callable[[], Loop] | None = None
    to_given_form: Callable[[Plant], Any] | None = None

    @classmethod
    def copy_of(cls, loop: PolynomialLoop) -> Self:
        """Return the same plants and controller as a loop of this class."""
        return cls(*(getattr(loop, field.name) for field in fields(loop)))

    def scaled(self, factor: float) -> Self:
        return replace(self, q=self.q * Exact.of([factor]))

    def to_control(self) -> list[Any]:
        import control

        controller = Controller(self.q.rounded(), self.p.rounded(), self.dt, t=self.t.rounded())
        # Side by side, the inputs are (plant's u, w, y), and the outputs are (y, u).
        wiring = np.array([[0, 1], [0, 0], [1, 0]])
        w_then_d = [1, 0]

        def around(plant: Plant) -> Any:
            parts = control.append(control.ss(plant.to_control()), controller.to_state_space())
            loop = control.feedback(parts, wiring, sign=1)
            matrices = loop.A, loop.B[:, w_then_d], loop.C, loop.D[:, w_then_d]
            return control.ss(*matrices, self.dt, inputs=["w", "d"], outputs=["y", "u"])

        return [around(plant) for plant in self.plants.vertices]

    def as_given(self, plant: Plant) -> Any:
        return self.to_given_form(plant) if self.to_given_form else plant

    def from_given(self, plant: Any) -> Plant:
        return as_family(plant)[0]

    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        is_convex_region = not isinstance(spec, PoleSpec | None)
        if self.in_state_space and is_convex_region:
            return self.in_state_space().for_spec(spec)
        return self, DiscretePoleRegion.of(as_spec(spec), self.dt)

    # The polynomials.

    @cached_property
    def exact_plants(self) -> tuple[Exact, Exact]:
        """The vertices' b and a, as they were before any rounding."""
        plants = self.plants
        if isinstance(plants, Stacked) or not any(plant.unrounded for plant in plants.vertices):
            return Exact.of(plants.stacks[0]), Exact.of(plants.stacks[1])
        numerators, denominators = zip(*map(real_polynomials, plants.vertices))
        return Exact.stack(numerators), Exact.stack(denominators)

    def product(self, names: str) -> Exact:
        """Multiply one of the plant's polynomials by one of the controller's, such as "bq".

        "ap-bq" gives half the difference of two products, which is the numerator of ``S - 1/2``.
        """
        if "-" in names:
            first, second = map(self.product, names.split("-"))
            return (first - second) * Exact.of([0.5])
        b, a = self.exact_plants
        of_plant = b if names[0] == "b" else a
        return of_plant * getattr(self, names[1])

    @property
    def degree(self) -> int:
        b, a = self.plants.stacks
        return max(a.shape[1] + len(self.p.numerators), b.shape[1] + len(self.q.numerators)) - 2

    @cached_property
    def exact_characteristic(self) -> Exact:
        """Each vertex's ``a p + b q``, without rounding."""
        return (self.product("ap") + self.product("bq")).padded(self.degree + 1)

    @cached_property
    def characteristic(self) -> Polynomials:
        """Each vertex's ``a p + b q``, rounded."""
        advice = f"Apart from its dead time, a loop with a long one may have degree {_LOW_DEGREE}"
        within_limit(self.degree, MAX_DEGREE, "the degree of the closed loop", advice)
        return Polynomials.of(self.exact_characteristic)

    @cached_property
    def _known_numerators(self) -> dict[str, Polynomials]:
        return {}

    def numerator(self, kind: str) -> Polynomials:
        """Return the numerator of a sensitivity, as long as the characteristic polynomial."""
        if kind not in self._known_numerators:
            product = self.product(NUMERATORS[kind]).padded(self.characteristic.degree + 1)
            self._known_numerators[kind] = Polynomials.of(product)
        return self._known_numerators[kind]

    def denominator(self, kind: str) -> Polynomials:
        """Return the denominator of a sensitivity. A crossover bounds ``1 / L = a p / (b q)``."""
        return self.numerator("complementary") if kind == "crossover" else self.characteristic

    def has_delay_of(self, samples: int) -> bool:
        """Tell whether some vertex has so much dead time, in a loop of otherwise low degree."""
        delay = samples_of_delay(self.plants.stacks[0])
        return delay >= samples and self.degree - delay <= _LOW_DEGREE

    @cached_property
    def without_delays(self) -> tuple[PolynomialLoop, Array]:
        """The loop around the vertices without their dead times, and the samples of those."""
        loop = PolynomialLoop.copy_of(self)
        if not isinstance(self.plants, Stacked):
            plants, samples = zip(*map(_without_delay, self.plants.vertices))
            return loop.on(Hull(plants)), np.array(samples)
        b, a = self.plants.stacks
        is_nonzero = b != 0
        delays = is_nonzero.argmax(axis=1)
        ends = b.shape[1] - is_nonzero[:, ::-1].argmax(axis=1)
        taps = max((ends - delays)[b.any(axis=1)], default=1)
        columns = delays[:, None] + np.arange(taps)
        undelayed_b = np.take_along_axis(np.pad(b, ((0, 0), (0, taps))), columns, axis=1)
        return loop.on(Stacked((undelayed_b, a), self.plants.example)), delays

    # The poles.

    @property
    def well_posed(self) -> Array:
        return self.characteristic.about_zero[:, 0] != 0

    @cached_property
    def poles(self) -> Array:
        if not self.well_posed.all():
            raise ValueError("the loop is ill-posed: its direct feedthrough makes 1 + b0 q0 zero")
        return self.characteristic.roots()

    # The frequency response.

    def frequencies(self, count: int = 600) -> Array:
        lowest = np.clip(np.abs(self.poles - 1).min(initial=1) / 1e3, 1e-12, 1e-3)
        logarithmic = np.geomspace(lowest, 1, count // 3)
        around_poles = UNIT_CIRCLE.grid(self.poles.ravel(), count + 20 * self.degree)
        return np.pi * np.union1d(around_poles, logarithmic)

    @cached_property
    def _resonances(self) -> Array:
        """For each vertex, a row of frequencies around its slowest complex poles."""
        radii = np.where(self.poles.imag > 0, np.abs(self.poles), 0)
        slowest = np.argsort(-radii, axis=1)[:, :_RESONANCES]
        poles = np.take_along_axis(self.poles, slowest, axis=1)[..., None]
        omega = np.abs(np.angle(poles)) + (1 - np.abs(poles)) * _AROUND_RESONANCE
        columns = poles.shape[1] * len(_AROUND_RESONANCE)
        return np.clip(omega.reshape(len(poles), columns), 0, np.pi)

    @np.errstate(all="ignore")
    def gains(self, kind: Sensitivity, omega: Array) -> Array:
        z = np.exp(1j * omega)
        return np.abs(self.numerator(kind)(z) / self.denominator(kind)(z)).T

    def worst_gains(self, kind: Sensitivity, omega: Array) -> Array:
        z = np.exp(1j * omega)
        ratios, _ = peak_ratio(self.numerator(kind)(z), self.denominator(kind)(z))
        return np.abs(ratios)

    def loop_gain(self, omega: Array) -> Array:
        z = np.exp(1j * omega)
        return self.numerator("complementary").evaluate_rowwise(z) / self.numerator(
            "output"
        ).evaluate_rowwise(z)

    @property
    def direct_gain(self) -> Array:
        bq = self.numerator("complementary").about_zero
        ap = self.numerator("output").about_zero
        return np.abs(bq[:, 0] / ap[:, 0])

    @np.errstate(all="ignore")
    def ratios(self, bound: SensitivityBound) -> Array:
        """Search a grid that the vertices share, and each vertex's own resonances."""
        limit = limit_of(bound, self.dt)
        omega = limit.grid(self.frequencies(_SHARED_POINTS))
        on_grid = (self.gains(bound.kind, omega) / limit.at(omega)).max(axis=1)

        omega = limit.clipped(self._resonances)
        z = np.exp(1j * omega)
        gains = np.abs(
            self.numerator(bound.kind).evaluate_rowwise(z)
            / self.denominator(bound.kind).evaluate_rowwise(z)
        )
        at_resonances = (gains / limit.at(omega)).max(axis=1, initial=0)
        return np.maximum(on_grid, at_resonances)

    def peak(self, bound: SensitivityBound) -> SensitivityPeak:
        """Search the vertices' hull for the plant and the frequency where a bound is tightest."""
        n = self.numerator(bound.kind)
        c = self.denominator(bound.kind)
        return hull_peak(n, c, limit_of(bound, self.dt), self.frequencies())

    def peak_ratio(self, bound: SensitivityBound) -> float:
        peak = self.peak(bound)
        return peak.value / peak.limit

    def critical_edges(self) -> list[tuple[int, int]]:
        """List the pairs whose characteristic polynomials somewhere differ most in phase."""
        sector = Sector.around(self.characteristic(np.exp(1j * self.frequencies())))
        pairs = {(min(i, j), max(i, j)) for i, j in zip(sector.left, sector.right) if i != j}
        return sorted(pairs)[:_MAX_EDGES]

    def noise_gains(self) -> Array:
        omega = self.frequencies(_NOISE_POINTS)
        return np.sqrt(np.trapezoid(self.gains("input", omega) ** 2, omega) / np.pi)

    # The response in time.

    @property
    def memory(self) -> int:
        return self.degree + len(self.t.numerators) - 1

    def step_numerators(self, source: Excitation) -> tuple[Exact, Exact]:
        """Return the numerators of the transfer functions from a source to y and to u."""
        if source == "reference":
            return self.product("bt"), self.product("at")
        if source == "load":
            return self.product("bp"), -self.product("bq")
        for_each_vertex = Exact.of(np.ones((self.plants.count, 1)))
        return for_each_vertex * self.p, -(for_each_vertex * self.q)

    def steps(self, source: Excitation, count: int) -> Signals:
        if self.has_delay_of(LONG_DELAY):
            return self.steps_behind_delays(source, count)
        denominators = self.characteristic.about_zero
        vertices = range(self.plants.count)
        y, u = (
            np.array([ratio_step(n[j], denominators[j], self.poles[j], count) for j in vertices])
            for n in self.step_numerators(source)
        )
        return Signals(y[:, None, None], u[:, None, None])

    def steps_behind_delays(self, source: Excitation, count: int) -> Signals:
        """Simulate the steps with each dead time kept apart from the polynomials."""
        runs = np.array([self._vertex_step(j, source, count) for j in range(self.plants.count)])
        return Signals(y=runs[:, 0, None, None], u=runs[:, 1, None, None])

    def _vertex_step(self, vertex: int, source: Excitation, count: int) -> tuple[Array, Array]:
        """Return one vertex's y and u, by the quickest simulation that is accurate for it."""
        undelayed, delays = self.without_delays
        delay = int(delays[vertex])
        if delay < _WORTH_BLOCKS:
            b, a = (stack[vertex] for stack in undelayed.plants.stacks)
            run = closed_form_step(np.pad(b, (delay, 0)), a, self._rounded_qpt, source, count)
            if run is not None:
                return run
        if delay < LONG_DELAY:
            alone = PolynomialLoop.copy_of(self).on_plant(self.plants.vertices[vertex])
            y, u = alone.steps(source, count)
            return y.ravel(), u.ravel()
        exact_b, exact_a = (stack[vertex] for stack in undelayed.exact_plants)
        qpt = self.q, self.p, self.t
        return blockwise_step(exact_b.rounded(), exact_a, delay, qpt, source, count)

    @cached_property
    def _rounded_qpt(self) -> tuple[Array, Array, Array]:
        return self.q.rounded(), self.p.rounded(), self.t.rounded()

    def precise_step_value(self, source: Source, row: int, sample: int | None) -> float:
        numerator = self.step_numerators(source)[row]
        return ratio_step_value(numerator[0], self.exact_characteristic[0], sample)

    def final_values(self, source: Source) -> Signals:
        c_at_one = self.characteristic.about_one[:, -1]
        y, u = (n.about_one().rounded()[:, -1] / c_at_one for n in self.step_numerators(source))
        return Signals(y[:, None, None], u[:, None, None])


def _without_delay(plant: Plant) -> tuple[Plant, int]:
    """Split a plant into one without dead time, and the samples of that."""
    b, a = real_polynomials(plant)
    delay = int(np.argmax(b.numerators != 0))
    undelayed = Plant(plant.b[delay:], plant.a)
    return rounded_from(undelayed, partial(tuple, (b[delay:], a))), delay
