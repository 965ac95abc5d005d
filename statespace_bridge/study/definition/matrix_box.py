"""Continuous matrices with interval entries. Sampled, they can leave the hull of their corners."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from polyrobust import Plant, PoleSpec, Verdict
from polyrobust.analysis.verification import with_box
from polyrobust.checks import Array
from polyrobust.model.box import Box, spread
from statespace_bridge.analysis.verification import Target, verify
from statespace_bridge.model.feedback import StateFeedback, loop_for
from statespace_bridge.model.system import PolytopicSystem, SamplingMethod


def split(entries: Array, boxes: Sequence[Array]) -> list[Array]:
    """A flat list of all the entries as matrices, shaped as `boxes` but for their last axis."""
    cuts = np.cumsum([box.size // 2 for box in boxes])[:-1]
    return [m.reshape(box.shape[:-1]) for m, box in zip(np.split(entries, cuts), boxes)]


@dataclass(frozen=True, eq=False)
class MatrixBox:
    """A, B and perhaps C and D, each with a last axis for (low, high), and how to sample them."""

    matrices: tuple[Array, ...]
    dt: float
    method: SamplingMethod

    @cached_property
    def _limits(self) -> Array:
        return np.vstack([box.reshape(-1, 2) for box in self.matrices])

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The uncertain entries."""
        return {
            name + "".join(f"[{i}]" for i in index): tuple(box[index].tolist())
            for name, box in zip("ABCD", self.matrices)
            for index in np.ndindex(box.shape[:-1])
            if np.ptp(box[index])
        }

    def at(self, points: Array) -> PolytopicSystem:
        """The sampled system for each row of values of the uncertain entries."""
        entries = np.tile(self._limits[:, 0], (len(points), 1))
        entries[:, np.ptp(self._limits, axis=1) > 0] = points
        return PolytopicSystem([split(e, self.matrices) for e in entries], 0).sample(
            self.dt, self.method
        )

    def _plant(self, parameters: dict[str, float]) -> Plant:
        return self.at(np.array([list(parameters.values())])).to_family()[0]

    def of_plants(self) -> Box:
        """The box as the polynomial side takes it."""
        return Box(self.ranges, self._plant)

    def judge(self, hull: Verdict, law: StateFeedback, spec: PoleSpec) -> Verdict:
        """Add the box's samples to a state feedback's verdict on the hull."""
        points = spread(np.array(list(self.ranges.values())))
        system, K = loop_for(self.at(points), law)
        poles = np.linalg.eigvals(system.A - system.B @ K)
        worst = int(Target.of(spec, self.dt).excess(poles).max(axis=1).argmax())
        box = verify(self.at(points[[worst]]), law, spec)
        if box.witness:
            parameters = dict(zip(self.ranges, points[worst].tolist()))
            return with_box(
                hull,
                replace(box, witness=replace(box.witness, weights=None, parameters=parameters)),
            )
        return with_box(
            hull, replace(box, basis="sampled", evidence=f"{len(points)} plants from the box")
        )
