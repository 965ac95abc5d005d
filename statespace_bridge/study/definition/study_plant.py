"""A study's plant, in the forms that each paradigm needs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polyrobust import Fit, Plant, PlantFamily, formatting
from polyrobust.checks import Array
from polyrobust.plants.discretisation import to_polynomials
from polyrobust.plants.family import as_family
from polyrobust.plants.interop import require_siso
from statespace_bridge.families.polytopic_system import (
    PolytopicSystem,
    as_system,
    has_outputs,
    signal_counts,
)
from statespace_bridge.maglev.rig import POSITIONS, Maglev
from statespace_bridge.transfer_matrix.entrywise import without_dead_times

Fraction = tuple[Array, Array]


@dataclass(frozen=True)
class StudyPlant:
    """The plant as it was given, sampled. A form that it lacks raises, and says why.

    Attributes
    ----------
    given : PlantFamily or PolytopicSystem
    unsampled : PolytopicSystem, list of (num, den), or None
    fit, spread
        What the box came from, if that was logs.

    """

    given: PlantFamily | PolytopicSystem
    unsampled: PolytopicSystem | list[Fraction] | None = None
    delay: float = 0.0
    typical: Any = None
    rig: Maglev | None = None
    positions: tuple[float, ...] = POSITIONS
    nominal_delay: float | None = None
    transfer_matrix: bool = False
    fit: Fit | None = None
    spread: float = 0.0

    @property
    def dt(self) -> float:
        return self.given.dt

    @property
    def is_realised(self) -> bool:
        """Whether `system`'s states are past outputs and inputs, which need no more sensors."""
        return isinstance(self.given, PlantFamily)

    @property
    def signals(self) -> tuple[int, int]:
        """The numbers of outputs and inputs. Matrices with no C count as one of each."""
        given = self.given
        return (
            signal_counts(given)
            if isinstance(given, PolytopicSystem) and has_outputs(given)
            else (1, 1)
        )

    @cached_property
    def family(self) -> PlantFamily:
        return as_family(self.given)

    @cached_property
    def system(self) -> PolytopicSystem:
        return as_system(self.given)

    @property
    def fractions(self) -> list[Fraction]:
        """The continuous transfer functions of the vertices."""
        if self.unsampled is None:
            raise ValueError("it needs a continuous plant")
        if isinstance(self.unsampled, list):
            return self.unsampled
        system = self.rig.linearize(self.positions, 0) if self.rig else self.unsampled
        system = PolytopicSystem(system.uncertainty.listed)
        if system.C is None or system.D is None:
            raise ValueError("a transfer function needs an output: give C")
        require_siso(system.inputs, system.C.shape[1], "the system")
        return [to_polynomials(vertex) for vertex in zip(system.A, system.B, system.C, system.D)]

    @property
    def nominal_fraction(self) -> Fraction:
        if isinstance(self.typical, tuple):
            return self.typical
        fractions = self.fractions
        length = max(len(den) for _, den in fractions)
        padded = [
            [np.pad(c / den[0], (length - len(c), 0)) for c in (num, den)] for num, den in fractions
        ]
        num, den = np.mean(padded, axis=0)
        return num, den

    @property
    def typical_delay(self) -> float:
        return self.delay if self.nominal_delay is None else self.nominal_delay

    @property
    def nominal(self) -> Plant:
        """The plant for methods that take only one."""
        if self.typical is None:
            return self.family.uncertainty.nominal
        return Plant.from_control(self.typical, dt=self.dt, delay=self.typical_delay)

    def __str__(self) -> str:
        """How the plant was read, with a figure that shows a misreading."""
        poles = (
            [p.poles for p in self.given.uncertainty.listed.vertices]
            if isinstance(self.given, PlantFamily)
            else [
                np.linalg.eigvals(without_dead_times(G).matrices[0])
                for G in self.given.described.listed.vertices
            ]
        )
        radius = formatting.radius(max(np.abs(row).max(initial=0) for row in poles))
        model = getattr(self.given.box, "model", None)
        sampled = self.unsampled is not None or getattr(model, "continuous", False)
        time = "continuous, and sampled" if sampled else "discrete as given"
        if self.transfer_matrix:
            time = "a matrix of transfer functions"
        period = "no period" if self.dt is True else formatting.period(self.dt)
        return f"The plant is {time}, with {period}. Its largest open-loop pole radius is {radius}."

    @property
    def vertices(self) -> PlantFamily:
        """The plants that a method's `vertex` counts. The rig's are its working points."""
        return self.rig.linearize(self.positions, self.dt).to_family() if self.rig else self.family
