"""One transfer matrix and an output feedback, with the dead times kept as factors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from polyrobust.checks import Array
from polyrobust.polynomials.root_bounds import logarithm
from statespace_bridge.analysis.interconnection import Interconnection
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.transfer_matrix.matrix_fractions import MatrixFraction

_MOST_STATES = 240  # that stand for the dead times
_DAMPED = 0.5  # poles of less damping are resonances
_NEWTON_STEPS, _CONVERGED = 5, 1e-4  # as a share of the distance to z = 1, or to the next pole
_ALIASING = 1e-10  # of a step, from twice its length on
_AT_ONCE = 20_000  # frequencies


@dataclass(frozen=True, eq=False, kw_only=True)
class DelayedInterconnection(Interconnection):
    """Its own matrices have all-pass filters for the long dead times, and give its slow poles.

    Its frequency responses and its steps are exact. They solve `equations`, which is the same
    interconnection around the plant's `Wiring.skeleton`. If it `is_exact`, it has no filters.
    """

    equations: Interconnection
    plant: MatrixFraction
    is_exact: bool

    @classmethod
    def made_by(
        cls,
        make: Callable[[Vertex], Interconnection],
        plant: MatrixFraction,
        every_pole: bool = False,
        others: ArrayLike = (),
    ) -> Self:
        """The filters follow the dead times through the resonances of the plant and of `others`.

        For `every_pole` they go as far as is affordable, or give way to the dead times themselves.
        """
        s = logarithm(np.append(plant.poles, others))
        resonance = s.imag[-s.real < _DAMPED * np.abs(s)].max(initial=0)
        if is_exact := every_pole and plant.line_states <= _MOST_STATES:
            own = make(plant.realised()[0])
        else:
            own = make(plant.approximated(np.pi if every_pole else 1.5 * resonance, _MOST_STATES))
        equations = make(plant.wiring.skeleton())
        return cls(
            own.matrix, own.signals, own.dt, equations=equations, plant=plant, is_exact=is_exact
        )

    def _scaled(self, scales: tuple[float, ...]) -> Self:
        return replace(super()._scaled(scales), equations=self.equations.in_units(scales))

    def closed(self, F: Array) -> Self:
        return replace(super().closed(F), equations=self.equations.closed(F))

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self["x", "x"]).astype(complex)

    @property
    def longest_delay(self) -> int:
        return int(self.plant.samples.max())

    def _pencil(self, s: Array) -> Array:
        """The equations' matrix at each ``s = ln z``. The plant's unknowns come first."""
        A = self.equations["x", "x"]
        M, states = (
            np.empty((len(s), *A.shape), dtype=complex),
            np.arange(self.plant.unknowns, len(A)),
        )
        M[:] = A
        M[:, states, states] = (A[states, states] - 1) - np.expm1(s)[:, None]
        self.plant.add_terms(M, s)
        return M

    def _at(self, output: str, source: str, s: Array) -> Array:
        equations, key = self.equations, (source, s.tobytes())
        if (unknowns := self._solved.get(key)) is None:
            unknowns = np.linalg.solve(self._pencil(s), -equations["x", source][None])
            if len(s) < _AT_ONCE / 10:
                self._solved[key] = unknowns
        return equations[output, "x"] @ unknowns + equations[output, source]

    @cached_property
    def _solved(self) -> dict[tuple[str, bytes], Array]:
        return {}

    def response(self, output: str, source: str, omega: Array) -> Array:
        try:
            return self._at(output, source, 1j * omega)
        except np.linalg.LinAlgError:  # a pole lies on the circle
            return self._at(output, source, 1j * omega + 1e-14)

    def steps(self, output: str, source: str, count: int) -> Array:
        """With time along the first axis. It is an inverse FFT on a circle around all the poles."""
        from scipy import fft

        if self.is_exact:
            return super().steps(output, source, count)

        length = fft.next_fast_len(2 * count + 2, real=True)
        growth = math.log(max(np.abs(self.poles).max(), 1)) - math.log(_ALIASING) / length
        s = growth + 2j * np.pi * np.arange(length // 2 + 1) / length
        parts = np.array_split(s, len(s) // _AT_ONCE + 1)
        spectrum = np.concatenate([self._at(output, source, part) for part in parts])
        weights = np.exp(growth * np.arange(count))[:, None, None]
        return (fft.irfft(spectrum, length, axis=0)[:count] * weights).cumsum(axis=0)

    @np.errstate(all="ignore")
    def true_poles(self) -> Array:
        """The real loop's, by Newton's method from `poles`. Where it finds none, there is a 0."""
        s = np.log(np.where(self.poles == 0, 1e-300, self.poles))
        scale = np.minimum(np.abs(s), 1 / max(self.longest_delay, 1)) + 1e-9
        for _ in range(_NEWTON_STEPS):
            here, right, left = (
                np.linalg.det(self._pencil(s + h * scale)) for h in (0, 1e-5, -1e-5)
            )
            step = np.where(here == 0, 0, here / (right - left) * 2e-5)
            s = s - np.where(np.abs(step) < 1, step, 0) * scale
        z = np.where(np.abs(step) < _CONVERGED, np.exp(s), 0)
        return np.where(self.poles.imag == 0, z.real, z)
