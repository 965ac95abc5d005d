"""This module connects a transfer matrix and an output feedback, with dead times as factors.

The loop is a set of linear equations in the plant's unknowns (see `matrix_fractions`) and the
controller's states. With ``s = ln z``, they are Rosenbrock's system matrix::

    P(s) X + B source = 0,      output = C X + D source

The size of P does not depend on the dead times. Frequency responses solve these equations, step
responses are a numerical inverse z-transform of them, and the poles are the roots of ``det P``.
"""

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

_MAX_DELAY_STATES = 240  # the most states that stand for the dead times
_RESONANT_DAMPING = 0.5  # poles of less damping are resonances
_BEYOND_RESONANCE = 1.5  # the filters are accurate up to this multiple of the highest resonance
_ALIASING = 1e-10  # the weight with which a response folds back from beyond the FFT's length
_BATCH_SIZE = 20_000  # the most frequencies that a step response solves for at once
_MAX_CACHED_POINTS = 2_000  # a solution at this many frequencies is not kept
_OFF_THE_CIRCLE = 1e-14  # the shift of ln z that avoids a pole on the unit circle
_TINY = 1e-300  # stands in for a pole at z = 0, which has no logarithm

# Newton's method measures its steps in a scale: the distance to z = 1, or to the next pole.
_NEWTON_STEPS = 5  # the iterations from each approximate pole
_CONVERGED = 1e-4  # a last step below this fraction of the scale has found a pole
_DIFFERENCE_STEP = 1e-5  # the half-width of the central difference, as a fraction of the scale
_MIN_SCALE = 1e-9  # keeps the scale positive at z = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class DelayedInterconnection(Interconnection):
    """This loop has exact frequency and step responses, whatever its dead times.

    The inherited `matrix` has all-pass filters for the long dead times, and gives the slow poles.

    Attributes
    ----------
    equations : Interconnection
        The same interconnection around the plant's `Wiring.skeleton`. The responses solve it.
    plant : MatrixFraction
        The polynomials and the dead times that complete those equations.
    is_exact : bool
        Whether `matrix` holds the dead times themselves, and no filters.
    """

    equations: Interconnection
    plant: MatrixFraction
    is_exact: bool

    @classmethod
    def made_by(
        cls,
        connect: Callable[[Vertex], Interconnection],
        plant: MatrixFraction,
        every_pole: bool = False,
        controller_poles: ArrayLike = (),
    ) -> Self:
        """Return the loop around a plant. `connect` builds it around any (A, B, C, D).

        The filters follow the dead times through the resonances of the plant and the controller.
        For `every_pole` they go as far as is affordable, or give way to the dead times themselves.
        """
        s = logarithm(np.append(plant.poles, controller_poles))
        is_resonant = -s.real < _RESONANT_DAMPING * np.abs(s)
        highest_resonance = s.imag[is_resonant].max(initial=0)
        is_exact = every_pole and plant.line_states <= _MAX_DELAY_STATES
        if is_exact:
            matrices, _ = plant.realised()
        else:
            frequency = np.pi if every_pole else _BEYOND_RESONANCE * highest_resonance
            matrices = plant.approximated(frequency, _MAX_DELAY_STATES)
        loop = connect(matrices)
        equations = connect(plant.wiring.skeleton())
        return cls(
            loop.matrix, loop.signals, loop.dt, equations=equations, plant=plant, is_exact=is_exact
        )

    def _scaled(self, scales: tuple[float, ...]) -> Self:
        return replace(super()._scaled(scales), equations=self.equations.in_units(scales))

    def closed(self, F: Array) -> Self:
        return replace(super().closed(F), equations=self.equations.closed(F))

    @cached_property
    def poles(self) -> Array:
        """Return the poles of the loop with filters. `true_poles` refines them."""
        return np.linalg.eigvals(self["x", "x"]).astype(complex)

    @property
    def longest_delay(self) -> int:
        return int(self.plant.samples.max())

    def _system_matrix(self, s: Array) -> Array:
        """Return P at each ``s = ln z``, as (len(s), k, k). The plant's unknowns come first."""
        A = self.equations["x", "x"]
        P = np.empty((len(s), *A.shape), dtype=complex)
        P[:] = A
        # The controller's states have A - z, which is formed about z = 1 to keep its digits.
        states = np.arange(self.plant.unknowns, len(A))
        P[:, states, states] = (A[states, states] - 1) - np.expm1(s)[:, None]
        self.plant.add_terms(P, s)
        return P

    def _transfer_at(self, output: str, source: str, s: Array) -> Array:
        """Return a channel's exact value at each ``s = ln z``, as (len(s), outputs, inputs)."""
        equations = self.equations
        key = (source, s.tobytes())
        X = self._solution_cache.get(key)
        if X is None:
            X = np.linalg.solve(self._system_matrix(s), -equations["x", source][None])
            if len(s) < _MAX_CACHED_POINTS:
                self._solution_cache[key] = X
        return equations[output, "x"] @ X + equations[output, source]

    @cached_property
    def _solution_cache(self) -> dict[tuple[str, bytes], Array]:
        """Return the store of the solutions X, by their source and their points s."""
        return {}

    def response(self, output: str, source: str, omega: Array) -> Array:
        """Return the exact frequency response at `omega`, in radians per sample."""
        try:
            return self._transfer_at(output, source, 1j * omega)
        except np.linalg.LinAlgError:  # a pole lies on the circle
            return self._transfer_at(output, source, 1j * omega + _OFF_THE_CIRCLE)

    def steps(self, output: str, source: str, count: int) -> Array:
        """Return a channel's step responses, with shape (count, outputs, inputs).

        On a circle of radius ``rho = exp(growth)`` around all the poles, the inverse FFT of the
        transfer function is ``h[k] / rho^k``, where h is the impulse response. The radius is so
        large that the later samples, which alias onto these, are weighted by `_ALIASING`.
        """
        from scipy import fft

        if self.is_exact:
            return super().steps(output, source, count)

        length = fft.next_fast_len(2 * count + 2, real=True)
        spectral_radius = max(np.abs(self.poles).max(), 1)
        growth = math.log(spectral_radius) - math.log(_ALIASING) / length
        s = growth + 2j * np.pi * np.arange(length // 2 + 1) / length
        batches = np.array_split(s, len(s) // _BATCH_SIZE + 1)
        spectrum = np.concatenate([self._transfer_at(output, source, batch) for batch in batches])
        weights = np.exp(growth * np.arange(count))[:, None, None]
        impulse_response = fft.irfft(spectrum, length, axis=0)[:count] * weights
        return impulse_response.cumsum(axis=0)

    @np.errstate(all="ignore")
    def true_poles(self) -> Array:
        """Return the real loop's poles in z, by Newton's method on ``det P(s)`` from `poles`.

        The derivative is a central difference. Where the method finds no pole, the result has a 0.
        """
        s = np.log(np.where(self.poles == 0, _TINY, self.poles))
        scale = np.minimum(np.abs(s), 1 / max(self.longest_delay, 1)) + _MIN_SCALE
        for _ in range(_NEWTON_STEPS):
            value, right, left = (
                np.linalg.det(self._system_matrix(s + offset * scale))
                for offset in (0, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
            )
            step = np.where(value == 0, 0, value / (right - left) * (2 * _DIFFERENCE_STEP))
            s = s - np.where(np.abs(step) < 1, step, 0) * scale  # a longer step is not trusted
        z = np.where(np.abs(step) < _CONVERGED, np.exp(s), 0)
        return np.where(self.poles.imag == 0, z.real, z)
