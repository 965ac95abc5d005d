"""Hold a study's plant, and convert it to the form that each design method needs."""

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

Fraction = tuple[Array, Array]  # a continuous transfer function (num, den), descending in s


@dataclass(frozen=True)
class StudyPlant:
    """A study's uncertain plant. Asking for a form that it lacks raises, and says why.

    Attributes
    ----------
    given : PlantFamily or PolytopicSystem
        The discrete plants, in the paradigm in which the study gave them.
    unsampled : PolytopicSystem, list of (num, den), or None
        The continuous plants before discretisation, where they are known.
    delay : float
        The longest dead time, in seconds.
    typical : (num, den), Plant or None
        The nominal plant, if the study states one or its formula has a box with a centre.
    rig : Maglev or None
        The nonlinear rig, if the plant is its linearisation.
    positions : tuple of float
        The rig's working points, in metres.
    nominal_delay : float or None
        The dead time of the nominal plant in seconds. None stands for `delay`.
    transfer_matrix : bool
        Whether the plant was given as a matrix of transfer functions.
    fit : Fit or None
        The fit that the box was built around, if the plant was given by logs.
    spread : float
        The least fraction by which each fitted parameter varies in that box.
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
        """Return the sampling period in seconds, or True if it is unspecified."""
        return self.given.dt

    @property
    def is_realised(self) -> bool:
        """Tell whether `system`'s states are past outputs and inputs, needing no more sensors."""
        return isinstance(self.given, PlantFamily)

    @property
    def signals(self) -> tuple[int, int]:
        """Return the numbers of outputs and inputs. Matrices with no C count as one of each."""
        if isinstance(self.given, PolytopicSystem) and has_outputs(self.given):
            return signal_counts(self.given)
        return (1, 1)

    @cached_property
    def family(self) -> PlantFamily:
        """Return the plants as discrete transfer functions."""
        return as_family(self.given)

    @cached_property
    def system(self) -> PolytopicSystem:
        """Return the plants as discrete state-space models."""
        return as_system(self.given)

    @property
    def vertices(self) -> PlantFamily:
        """Return the plants that a method's ``vertex`` counts. The rig's are its working points."""
        if self.rig:
            return self.rig.linearize(self.positions, self.dt).to_family()
        return self.family

    @property
    def fractions(self) -> list[Fraction]:
        """Return the continuous transfer functions of the vertices."""
        if self.unsampled is None:
            raise ValueError("it needs a continuous plant")
        if isinstance(self.unsampled, list):
            return self.unsampled
        continuous = self.rig.linearize(self.positions, 0) if self.rig else self.unsampled
        system = PolytopicSystem(continuous.uncertainty.listed)
        if system.C is None or system.D is None:
            raise ValueError("a transfer function needs an output: give C")
        require_siso(system.inputs, system.C.shape[1], "the system")
        return [to_polynomials(vertex) for vertex in zip(system.A, system.B, system.C, system.D)]

    @property
    def nominal_fraction(self) -> Fraction:
        """Return the continuous nominal plant, by default the mean of the monic vertices."""
        if isinstance(self.typical, tuple):
            return self.typical
        fractions = self.fractions
        length = max(len(den) for _, den in fractions)
        monic = []  # shape (vertices, 2, length)
        for num, den in fractions:
            padded_num = np.pad(num / den[0], (length - len(num), 0))
            padded_den = np.pad(den / den[0], (length - len(den), 0))
            monic.append([padded_num, padded_den])
        mean_num, mean_den = np.mean(monic, axis=0)
        return mean_num, mean_den

    @property
    def typical_delay(self) -> float:
        """Return the dead time of the nominal plant, in seconds."""
        return self.delay if self.nominal_delay is None else self.nominal_delay

    @property
    def nominal(self) -> Plant:
        """Return the discrete nominal plant, for the methods that take only one plant."""
        if self.typical is None:
            return self.family.uncertainty.nominal
        return Plant.from_control(self.typical, dt=self.dt, delay=self.typical_delay)

    def __str__(self) -> str:
        """Say how the plant was read, with its pole radius, which would reveal a misreading."""
        radius = formatting.radius(self._largest_pole_radius())
        model = getattr(self.given.box, "model", None)
        if self.transfer_matrix:
            form = "a matrix of transfer functions"
        elif self.unsampled is not None or getattr(model, "continuous", False):
            form = "continuous, and sampled"
        else:
            form = "discrete as given"
        period = "no period" if self.dt is True else formatting.period(self.dt)
        return f"The plant is {form}, with {period}. Its largest open-loop pole radius is {radius}."

    def _largest_pole_radius(self) -> float:
        """Return the largest modulus of an open-loop pole of any listed vertex."""
        if isinstance(self.given, PlantFamily):
            poles_by_vertex = [plant.poles for plant in self.given.uncertainty.listed.vertices]
        else:
            poles_by_vertex = [
                np.linalg.eigvals(without_dead_times(plant).matrices[0])
                for plant in self.given.described.listed.vertices
            ]
        return max(np.abs(poles).max(initial=0) for poles in poles_by_vertex)
