"""The closed loop of a family and a controller, as polynomials."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polyrobust.algebra.bounds import UNIT_CIRCLE
from polyrobust.algebra.exact import Exact
from polyrobust.algebra.polynomials import Polynomials
from polyrobust.checks import MAX_DEGREE, Array, common_period, within_limit
from polyrobust.model.controller import ControllerLike, as_controller
from polyrobust.model.family import PlantFamily, Plants, as_family, listable
from polyrobust.model.parametric import Coefficients
from polyrobust.model.plant import Plant, stack
from polyrobust.model.spec import NUMERATORS
from polyrobust.model.systems import LinearSystem

_RESONANCES = 3


@dataclass(frozen=True)
class Loop:
    """Each vertex under the feedback ``q / p``. Products are exact until they are rounded once."""

    family: Any  # a PlantFamily, or just its `Coefficients`
    q: Exact
    p: Exact
    dt: float

    @classmethod
    def of(cls, plants: Plants, controller: ControllerLike) -> Loop:
        family, law = as_family(plants), as_controller(controller)
        dt = common_period([family.dt, law.dt], "the plant and the controller")
        return cls(family, Exact.of(stack([law.q])[0]), Exact.of(stack([law.p])[0]), dt)

    @classmethod
    def at_vertices(cls, plants: Plants, controller: ControllerLike) -> Loop:
        """As `of`, for work on each vertex: a box with too many gives a few members instead."""
        return cls.of(listable(as_family(plants)), controller)

    def on(self, family: PlantFamily | Coefficients) -> Loop:
        return Loop(family, self.q, self.p, self.dt)

    @property
    def degree(self) -> int:
        ap = self.family.a.shape[1] + len(self.p.numerators)
        return int(max(ap, self.family.b.shape[1] + len(self.q.numerators)) - 2)

    @cached_property
    def exact(self) -> Exact:
        """``a p + b q``."""
        within_limit(self.degree, MAX_DEGREE, "the degree of the closed loop")
        return Exact.of(self.family.a) * self.p + Exact.of(self.family.b) * self.q

    @cached_property
    def characteristic(self) -> Polynomials:
        return Polynomials.of(self.exact)

    @cached_property
    def poles(self) -> Array:
        """One row per vertex."""
        if not self.characteristic.about_zero[:, 0].all():
            raise ValueError("the loop is ill-posed: its direct feedthrough makes 1 + b0 q0 zero")
        return self.characteristic.roots()

    def sensitivity(self, kind: str) -> tuple[Polynomials, Polynomials]:
        """Numerators and denominators, padded to one length."""
        of_plant, of_controller = tuple(NUMERATORS[kind])
        top = Exact.of(getattr(self.family, of_plant)) * getattr(self, of_controller)
        both = Polynomials.of(Exact.stack([top, self.exact]))
        return both[0], both[1]

    @cached_property
    def resonances(self) -> Array:
        """For each vertex, fractions of the Nyquist frequency around its least damped poles."""
        order = np.argsort(-np.abs(self.poles) * (self.poles.imag > 0), axis=1)
        poles = np.take_along_axis(self.poles, order[:, :_RESONANCES], axis=1)[..., None]
        around = np.abs(np.angle(poles)) + (1 - np.abs(poles)) * np.linspace(-1.5, 1.5, 9)
        return np.clip(around.reshape(len(poles), 9 * poles.shape[1]) / np.pi, 0, 1)

    def frequencies(self, count: int = 600) -> Array:
        """Fractions of the Nyquist frequency, dense around the resonances."""
        slowest = np.clip(np.abs(self.poles - 1).min(initial=1) / 1e3, 1e-12, 1e-3)
        decades = np.geomspace(slowest, 1, count // 3)
        return np.union1d(UNIT_CIRCLE.grid(self.poles.ravel(), count + 20 * self.degree), decades)


def closed_loop_poles(plants: Plants, controller: ControllerLike) -> Array:
    """The roots of ``a p + b q``, one row per vertex."""
    return Loop.at_vertices(plants, controller).poles


def closed_loop(plant: Plant | LinearSystem, controller: ControllerLike) -> Any:
    """The loop around one plant, as a python-control ``StateSpace``.

    Its inputs are the reference ``w`` and a disturbance ``d`` added to the plant's input. Its
    outputs are ``y`` and ``u``.
    """
    import control

    law, model = as_controller(controller), Plant.from_control(plant)
    dt = common_period([model.dt, law.dt], "the plant and the controller")
    parts = control.append(control.ss(model.to_control()), law.to_state_space())
    joined = control.feedback(parts, np.array([[0, 1], [0, 0], [1, 0]]), sign=1)
    B, D = joined.B[:, [1, 0]], joined.D[:, [1, 0]]
    return control.ss(joined.A, B, joined.C, D, dt, inputs=["w", "d"], outputs=["y", "u"])
