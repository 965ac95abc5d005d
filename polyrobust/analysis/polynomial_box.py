"""A polynomial controller on a box: how its members are scored, and what proves them all."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from polyrobust.algebra.bounds import ANY_ANGLE, UNIT_CIRCLE, Bound
from polyrobust.algebra.cells import Question
from polyrobust.algebra.taylor import Taylor
from polyrobust.analysis import sensitivity
from polyrobust.analysis.box import AnyFails, Outcome, Piece, prove_pieces
from polyrobust.analysis.hull import judge_hull
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.verdict import Verdict
from polyrobust.checks import MAX_DELAY, Array
from polyrobust.model.box import Box, some_points
from polyrobust.model.family import PlantFamily
from polyrobust.model.parametric import (
    NO_FORMULA,
    StateModel,
    TransferModel,
    coefficients_at,
    enclosable,
)
from polyrobust.model.plant import Plant
from polyrobust.model.sampling import WHOLE
from polyrobust.model.spec import SensitivityBounds, band_knots, least_limit


@dataclass(frozen=True)
class PolynomialBoxLoop:
    """The `BoxLoop` of a `Loop` whose family has a box."""

    loop: Loop
    box: Box[Plant]
    bounds: tuple[Bound, ...]
    sensitivity_bounds: SensitivityBounds

    @cached_property
    def degree(self) -> int:
        return self.at(some_points(self.box, 4)).degree

    @property
    def obstacle(self) -> str:
        return NO_FORMULA if enclosable(self.box.model) is None else ""

    def at(self, points: Array) -> Loop:
        return self.loop.on(coefficients_at(self.box, points))

    @np.errstate(all="ignore")
    def scores(self, points: Array) -> Array:
        members = self.at(points)
        if not (lead := members.characteristic.about_zero[:, 0]).all():  # an ill-posed loop
            columns = len(with_damping(self.bounds)) + len(self.sensitivity_bounds)
            return np.where(lead[:, None] == 0, np.inf, np.full(columns, -np.inf))
        poles = pole_scores(members.poles, with_damping(self.bounds))
        peaks = [sensitivity.ratios(members, bound) - 1 for bound in self.sensitivity_bounds]
        return np.column_stack([poles, *peaks])

    def judge_member(self, member: Plant) -> Verdict:
        return judge_hull(self.loop.on(PlantFamily(member)), self.bounds, self.sensitivity_bounds)

    def judge_hull(self) -> Verdict:
        return judge_hull(self.loop, self.bounds, self.sensitivity_bounds)

    def within(self, radius: float) -> PolynomialBoxLoop | None:
        tighter = replace(self, bounds=(Bound("radius", radius),), sensitivity_bounds=())
        return tighter if radius < self.bounds[0].level else None

    def prove(self, worst: Array, any_fails: AnyFails, share: float) -> Outcome:
        pieces = smooth_pieces(self.box, self.loop, self._questions)
        return prove_pieces(self.box, pieces, any_fails, share)

    def _questions(self, basis: Loop) -> Iterator[Question]:
        for bound in self.bounds:
            yield Question(bound, basis.characteristic)
        for limited in self.sensitivity_bounds:
            top, bottom = basis.sensitivity(limited.kind)
            knots = band_knots(limited, basis.dt)
            band = float(knots[0]), min(float(knots[-1]), 1.0)
            yield Question(UNIT_CIRCLE, bottom, top, partial(least_limit, limited, basis.dt), band)


def with_damping(bounds: tuple[Bound, ...]) -> tuple[Bound, ...]:
    """A verdict reports the least damping, even where the spec does not bound it."""
    plain = any(bound == Bound("angle", bound.level) for bound in bounds)
    return bounds if plain else (*bounds, ANY_ANGLE)


def pole_scores(poles: Array, bounds: tuple[Bound, ...]) -> Array:
    """For each row of poles and each bound, the share by which the worst pole is over it."""
    worst = [bound.measure(poles).max(axis=1, initial=0) / bound.level for bound in bounds]
    return np.column_stack(worst) - 1


@np.errstate(all="ignore")
def smooth_pieces(
    box: Box[Plant], loop: Loop, questions: Callable[[Loop], Iterator[Question]]
) -> list[Piece] | None:
    """One piece for each whole number of samples that the dead time takes.

    `questions` gets a loop whose "vertices" are what the model's coefficients mix.
    """
    model = enclosable(box.model)
    assert model is not None

    def piece(samples: int, limits: Array, anchor: Array | None) -> Piece:
        enclose = partial(_enclosed, box, model, samples)
        asked = list(questions(loop.on(model.basis(samples))))
        return Piece(limits, enclose, asked, anchor, model.states)

    centre = box.centre[None]
    middle = int(model.samples_of_delay(box.cells(centre, centre))[0])
    if isinstance(model, StateModel) or not model.delay.parameters:
        return [piece(middle, box.limits, box.centre)]
    if len(model.delay.steps) == 1:  # the dead time is a side of the box, which can be cut exactly
        side = list(box.ranges).index(model.delay.parameters.pop())
        first, last = model.samples_of_delay(box.cells(box.limits.T, box.limits.T)).tolist()
        pieces = []
        for samples in range(first, last + 1):
            limits = box.limits.copy()
            limits[side] = np.clip(np.array([samples - 1, samples]) * model.dt, *box.limits[side])
            if samples == first:
                limits[side, 0] = box.limits[side, 0]
            if samples == last:
                limits[side, 1] = box.limits[side, 1]
            pieces.append(piece(samples, limits, limits.mean(axis=1)))
        return pieces
    # Any other dead time is left to the cells: each piece drops those that lie outside it. The
    # root count carries over, because a plant without feedthrough is continuous in its dead time.
    whole_box = box.cells(*box.limits.T[:, None])
    (delay,), feedthrough = model.delay.enclose(whole_box), model.entries.enclose(whole_box)[0][0]
    ends = (delay.centre + np.array([-1, 1]) * delay.radius) / model.dt
    if not ends[1] < 2 * MAX_DELAY:
        return None
    first, last = np.ceil(np.maximum(ends * (1 + 4 * WHOLE * np.array([-1, 1])), 0)).astype(int)
    if first < last and feedthrough.magnitude.any():
        return None
    return [
        piece(samples, box.limits, box.centre if samples == middle else None)
        for samples in range(first, last + 1)
    ]


def _enclosed(
    box: Box[Plant], model: TransferModel | StateModel, samples: int, low: Array, high: Array
) -> tuple[Taylor, Array]:
    cells, has_members = box.cells(low, high), np.ones(len(low), dtype=bool)
    if isinstance(model, TransferModel) and (advance := model.advance(cells, samples)) is not None:
        has_members = ~(np.abs(advance.centre - 0.5) > 0.5 + advance.radius)
    return model.enclose(cells, samples), has_members
