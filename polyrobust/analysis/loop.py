"""A family under a controller. Every analysis is written once, on this.

A kind of loop says how its poles, its frequency responses and its steps are computed, and how they
are proved. The core has the polynomial kind, and the bridge adds those in state space.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch
from typing import Any, NamedTuple, Self, cast

import numpy as np

from polyrobust.analysis.pole_region import PoleRegion
from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.controllers.controller import AnyController, BaseController, as_controller
from polyrobust.plants.family import Plants
from polyrobust.plants.plant import Plant
from polyrobust.plants.uncertainty import Hull, ParameterSet, Uncertainty, sole_plant
from polyrobust.specs.spec import Sensitivity, SensitivityBound, SensitivityBounds
from polyrobust.specs.step_bounds import Source
from polyrobust.verification.step_subdomains import StepSubdomain
from polyrobust.verification.verdict import SEARCHED, Outcome, Verdict, Witness

AnyFails = Callable[[Array], bool]  # takes suspect points of a box, and ends a proof at a witness


class Signals(NamedTuple):
    """The output and the input, by member, channel, stepped channel and then any time."""

    y: Array
    u: Array

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The number of outputs, of inputs, and of channels that are stepped."""
        return self.y.shape[1], *self.u.shape[1:3]

    @property
    def rows(self) -> Array:
        """By member, signal and time. Each output, then each input, has a row for each step."""
        return np.concatenate(self, axis=1).reshape(len(self.y), -1, *self.y.shape[3:] or [1])


class Loop(ABC):
    """Arrays have a row for each vertex of `plants`.

    Frequencies are in radians per sample, or per second in continuous time.
    """

    plants: Uncertainty[Any]
    dt: float

    @staticmethod
    def of(plants: Any, controller: Any) -> Loop:
        return loop_of(controller_for(plants, controller), plants)

    def on(self, plants: Uncertainty[Any]) -> Self:
        """The same controller on other plants."""
        return replace(cast(Any, self), plants=plants)

    def on_plant(self, member: Any) -> Self:
        return self.on(Hull([member]))

    @property
    def listed(self) -> Self:
        """On the vertices. A box with too many gives a few members instead."""
        return self.on(self.plants.listed)

    @property
    def for_search(self) -> Loop:
        """The form of it that is the quickest to evaluate."""
        return self

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """With so many times the loop gain."""

    # The poles.

    @property
    @abstractmethod
    def degree(self) -> int:
        """How many poles there are."""

    @property
    @abstractmethod
    def poles(self) -> Array: ...

    @property
    def all_poles(self) -> Array:
        """`poles` may leave out those that cannot matter."""
        return self.poles

    @property
    def well_posed(self) -> Array:
        """False where direct feedthrough leaves no one input."""
        return np.ones(self.plants.count, dtype=bool)

    @property
    def stable(self) -> Array:
        return np.all(np.abs(self.poles) < 1 if self.dt else self.poles.real < 0, axis=1)

    # The frequency response.

    @property
    def is_single(self) -> bool:
        """Whether it can be broken at one signal."""
        return True

    @abstractmethod
    def frequencies(self, count: int = 600) -> Array:
        """About so many, which resolve the members' resonances."""

    @abstractmethod
    def gains(self, kind: Sensitivity, omega: Array) -> Array:
        """A sensitivity's largest singular value, with a column for each frequency."""

    def worst_gains(self, kind: Sensitivity, omega: Array) -> Array:
        """The largest of `gains` on the vertices' hull, as far as the kind of loop can tell."""
        return self.gains(kind, omega).max(axis=0)

    @abstractmethod
    def loop_gain(self, omega: Array) -> Array:
        """Of a single loop, where each member has its own row of frequencies."""

    @property
    @abstractmethod
    def direct_gain(self) -> Array:
        """The magnitude of the loop gain at infinity."""

    @abstractmethod
    def ratios(self, bound: SensitivityBound) -> Array:
        """The largest ratio of a sensitivity to its limit."""

    def peak_ratio(self, bound: SensitivityBound) -> float:
        """The largest of `ratios` on the vertices' hull, as far as the kind of loop can tell."""
        return float(self.ratios(bound).max())

    def critical_edges(self) -> list[tuple[int, int]]:
        """Pairs of vertices between which a margin may be least, beside those of weak vertices."""
        return []

    @abstractmethod
    def noise_gains(self) -> Array:
        """The RMS input per unit of white noise on the measurement. The loop must be stable."""

    # The response in time.

    @property
    def time_step(self) -> float:
        return float(self.dt)

    @property
    def memory(self) -> int:
        """The samples after a step within which a response may jump."""
        return self.degree

    def at_time_step(self, step: float) -> Self:
        """A continuous loop, whose responses are taken at this interval."""
        return self

    def output_number(self, position: int) -> int:
        """Return the plant's own index of the output at this position of the loop's signals."""
        return position

    @abstractmethod
    def steps(self, source: Source, count: int) -> Signals:
        """So many samples after a unit step in each channel."""

    @abstractmethod
    def precise_step_value(self, source: Source, row: int, sample: int | None) -> float:
        """Compute one value of the first vertex's step response, independently of `steps`.

        `row` is one of `Signals.rows`. A `sample` of None asks for the steady state.
        """

    @abstractmethod
    def final_values(self, source: Source) -> Signals: ...

    @abstractmethod
    def step_subdomains(self, source: Source) -> list[StepSubdomain] | str:
        """They cover a hull, or a box that can be enclosed. Or else, why there are none."""

    @abstractmethod
    def to_control(self) -> list[Any]:
        """A python-control ``StateSpace`` for each member."""

    # The verdict.

    @abstractmethod
    def for_spec(self, spec: Any) -> tuple[Loop, PoleRegion]:
        """A user's spec, checked, and the form of this loop that can be judged against it."""

    @property
    def box(self) -> ParameterSet[Any] | None:
        """What a verdict searches and proves. None if it is on the hull of the vertices."""
        return self.plants.box

    @property
    def can_mix(self) -> bool:
        """Whether the plants between the vertices are small enough to be judged."""
        return True

    @property
    def corners_matter(self) -> bool:
        """Whether a verdict on the hull of a box's corners has any meaning."""
        return True

    def as_given(self, member: Any) -> Any:
        """A member in the form that a witness shows."""
        return member

    def plant_of(self, witness: Witness) -> Any:
        """The inverse of `as_given`."""
        return sole_plant(witness.plant)

    def witness(self, weights: Array, pole: complex, reason: str) -> Witness:
        """The member of the hull that has these weights."""
        return Witness(self.as_given(self.plants.mixture(weights)), pole, reason, weights)

    @abstractmethod
    def verify_poles(self, target: PoleRegion, budget: ProofBudget | None) -> Verdict:
        """On the hull of the vertices. With no allowance, it only looks for a witness."""

    @abstractmethod
    def verify_peak(self, bound: SensitivityBound, budget: ProofBudget | None) -> Outcome:
        """Likewise, for a sensitivity of a stable hull."""

    @property
    def encloses_peaks(self) -> bool:
        """Whether `exclude_zero` takes bounds on sensitivities."""
        return False

    def prove_peak(
        self, bound: SensitivityBound, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        """Over a stable box whose model can be enclosed, where `exclude_zero` does not take it."""
        return Outcome(undecided=SEARCHED)

    def in_units(self, scales: tuple[float, ...] | None) -> Self:
        """For its sensitivities, with each output divided by a scale. A single loop needs none."""
        return self

    @abstractmethod
    def exclude_zero(
        self, target: PoleRegion, peaks: SensitivityBounds, any_fails: AnyFails, budget: ProofBudget
    ) -> Outcome:
        """Prove the poles and some peaks over a box whose model can be enclosed."""


@singledispatch
def controller_for(plants: Any, controller: Any) -> BaseController | Plant:
    """What a controller stands for, which can depend on the form of the plants.

    A system is kept as a fraction, which remembers what its coefficients were rounded from.
    """
    if isinstance(controller, BaseController):
        return controller
    as_controller(controller)  # names what is wrong with anything else
    return Plant.from_control(controller)


@singledispatch
def loop_of(law: Any, plants: Any) -> Loop:
    """Each kind of controller registers how it closes a loop."""
    raise NotImplementedError


def closed_loop_poles(plants: Plants, controller: AnyController) -> Array:
    """The poles of the closed loop, one row per vertex."""
    return Loop.of(plants, controller).listed.all_poles


def closed_loop(plant: Plants, controller: AnyController) -> Any:
    """The loop around one plant, as a python-control ``StateSpace``.

    Its inputs are the reference ``w`` and a disturbance ``d`` added to the plant's input. Its
    outputs are ``y`` and ``u``.
    """
    loop = Loop.of(plant, controller)
    if loop.plants.count > 1:
        raise ValueError("plant must be one plant: pass a vertex, or family.center")
    return loop.to_control()[0]
