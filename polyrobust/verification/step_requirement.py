"""A bound on the step response: its score on members, its witness, and its proof on cells."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyrobust.analysis.loop import AnyFails, Loop, Signals
from polyrobust.analysis.responses import EARLY_SAMPLES, finer_time_steps, settled_steps
from polyrobust.analysis.worst_case import BRIEF, QUICK, SearchEffort, worst_of
from polyrobust.checks import Array
from polyrobust.clock import FULL_BUDGET, ProofBudget
from polyrobust.enclosures.ratio_steps import StepEnclosure, TooSlow
from polyrobust.enclosures.zero_exclusion import RemainingWork, halves, lower_bound
from polyrobust.polynomials.exact import EPS
from polyrobust.specs.step_bounds import RISEN, EnvelopeConstraint, StepBound, envelope_constraints
from polyrobust.verification.requirements import Requirement, requirement_of
from polyrobust.verification.step_subdomains import NEVER, StepSubdomain
from polyrobust.verification.verdict import Outcome, Witness

_SETTLED = 1e-4  # of a response's peak
_TIE = 1e-7  # an excess under this share of a limit may be rounding
_HOPELESS = 1e-4  # a response that is known to this share, and is still in doubt, stays so
_WORK = 2e8  # the budget of a proof, in cells x (monomials x samples x signals + the overhead)
_OVERHEAD = 5e4

_CELLS_AT_ONCE, _CELL_ROUNDS, _SUSPECTS = 32, 60, 8
_PROBE, _ROUNDS_PER_PROBE = 1e-8, 5  # the size of a cell around the worst suspect, as a share

_TOO_NEAR = "a step response comes too near its bound for a proof"
_TOO_SLOW = "a step response lasts too many samples for a proof"


class _Excess(NamedTuple):
    """How far some signals pass an edge, by member and sample. Last is the steady state."""

    edge: EnvelopeConstraint
    signals: Array
    excess: Array
    time_step: float


@dataclass(frozen=True)
class StepRequirement(Requirement):
    bound: StepBound

    def _on_time_grids(self, loop: Loop) -> Iterator[tuple[Loop, list[EnvelopeConstraint]]]:
        """The edges, with a continuous loop at a time step that puts a sample where each starts."""
        limits = envelope_constraints(self.bound)
        starts = [] if loop.dt else sorted({edge.start for edge in limits} - {0})
        if not starts:
            yield loop, limits
        for start in starts:
            step = start / math.ceil(start / loop.time_step) * (1 - 4 * EPS)
            own = [edge for edge in limits if (edge.start or starts[0]) == start]
            yield loop.at_time_step(step), own

    def _excesses(self, loop: Loop) -> Iterator[_Excess]:
        source = self.bound.kind
        finals = loop.final_values(source).rows

        def of(
            timed: Loop, responses: Signals, limits: list[EnvelopeConstraint]
        ) -> Iterator[_Excess]:
            rows = np.concatenate([responses.rows, finals], axis=-1)
            for edge in limits:
                signals = edge.signals(*responses.sizes)
                excess = (edge.sign * rows[:, signals] - edge.level) / edge.scale - _TIE
                excess[..., : min(edge.first_sample(timed.time_step), rows.shape[-1] - 1)] = -np.inf
                yield _Excess(edge, signals, excess, timed.time_step)

        for timed, limits in self._on_time_grids(loop):
            yield from of(timed, settled_steps(timed, source, _SETTLED), limits)
        # The fast modes of a stiff loop are over before the samples that follow its slow ones.
        for time_step in finer_time_steps(loop):
            early = loop.at_time_step(time_step)
            yield from of(
                early, early.steps(source, EARLY_SAMPLES), envelope_constraints(self.bound)
            )

    def scores(self, loop: Loop) -> Array:
        worst = [found.excess.max(axis=(1, 2), initial=-1) for found in self._excesses(loop)]
        return np.column_stack(worst or [np.full(loop.plants.count, -1.0)])

    def verify_hull(self, loop: Loop, budget: ProofBudget | None) -> Outcome:
        if witness := self._searched(loop, BRIEF, budget or FULL_BUDGET):
            return Outcome(witness=witness)
        if budget is None:
            return Outcome(undecided=_TOO_NEAR)
        outcome = self._proved(loop, lambda _: False, budget)
        if outcome.proof or budget.expired:
            return outcome
        return outcome._replace(witness=self._searched(loop, QUICK, budget))

    def prove_box(self, loop: Loop, any_fails: AnyFails, budget: ProofBudget) -> Outcome:
        return self._proved(loop.listed if loop.plants.count == 1 else loop, any_fails, budget)

    def _searched(self, loop: Loop, effort: SearchEffort, budget: ProofBudget) -> Witness | None:
        candidates = worst_of(loop, self.scores, effort, budget=budget)
        worst = max(candidates, key=lambda found: found.value)
        member = loop.on_plant(worst.plant)
        if worst.value < 0:
            return None
        edge, signals, excess, step = max(
            self._excesses(member), key=lambda found: found.excess.max(initial=-1)
        )
        signal, sample = np.unravel_index(excess[0].argmax(), excess[0].shape)
        row = int(signals[signal])
        is_steady_state = sample == excess.shape[-1] - 1
        # The search simulates in floats, so a second computation must confirm what it has found.
        value = member.at_time_step(step).precise_step_value(
            self.bound.kind, row, None if is_steady_state else int(sample)
        )
        if not (edge.sign * value - edge.level) / edge.scale >= _TIE / 2:
            return None
        time = math.inf if is_steady_state else float(sample * step)
        name = _name(member, member.final_values(self.bound.kind), row)
        reason = _reason(self.bound, edge, name, value, time, loop.dt)
        weights = worst.weights if loop.plants.count > 1 else None
        pole = complex(member.poles[0, np.abs(member.poles[0] - bool(loop.dt)).argmin()])
        shown = loop.as_given(worst.plant)
        return Witness(shown, pole, reason, weights, time=time, value=value * self.bound.size)

    @np.errstate(all="ignore")  # an overflow leaves its cell in doubt
    def _proved(self, loop: Loop, any_fails: AnyFails, budget: ProofBudget) -> Outcome:
        finals = loop.on_plant(loop.plants.example).final_values(self.bound.kind)
        sizes = finals.sizes

        if not any(len(edge.signals(*sizes)) for edge in envelope_constraints(self.bound)):
            return Outcome(undecided=f"{self.bound} limits no signal of this loop")
        if any(
            np.any(
                edge.level - edge.sign * finals.rows[0, edge.signals(*sizes)] < _TIE * edge.scale
            )
            for edge in envelope_constraints(self.bound)
        ):
            return Outcome(
                undecided="a step tends to its very limit: leave it a little room, such as 0.001"
            )
        work, width = (
            RemainingWork(_WORK, math.inf, budget),
            len(getattr(loop.plants, "ranges", ())),
        )
        for timed, own in self._on_time_grids(loop):
            limits = [(e, e.signals(*sizes), e.first_sample(timed.time_step)) for e in own]
            if isinstance(pieces := timed.step_subdomains(self.bound.kind), str):
                return Outcome(undecided=pieces)
            try:
                if not _all_inside(pieces, limits, work, lambda at: any_fails(at[:, :width])):
                    return Outcome(undecided=_TOO_NEAR)
            except (TooSlow, np.linalg.LinAlgError):
                return Outcome(undecided=_TOO_SLOW)
        return Outcome("an enclosure of every step")


requirement_of.register(StepBound, StepRequirement)

_Limits = list[
    tuple[EnvelopeConstraint, Array, int]
]  # each edge with its signals and its first sample


def _all_inside(
    pieces: list[StepSubdomain], limits: _Limits, work: RemainingWork, any_fails: AnyFails
) -> bool:
    """One piece after another, unless their pace shows that the budget will not last."""
    at_first = work.cells
    for done, piece in enumerate(pieces):
        needed = (at_first - work.cells) * len(pieces) / max(done, 1)
        if needed > at_first and piece.whole:
            return _stays_inside(piece.whole(), limits, work, any_fails)
        if not _stays_inside(piece, limits, work, any_fails):
            return False
    return True


def _stays_inside(
    piece: StepSubdomain, limits: _Limits, work: RemainingWork, any_fails: AnyFails
) -> bool:
    """Halve the cells until each is clear."""
    used = np.unique(np.concatenate([signals for _, signals, _ in limits]))
    at_rest = piece.at_rest(used)
    limits = [(edge, np.searchsorted(used, signals), first) for edge, signals, first in limits]
    low, high = piece.limits.T[:, None]
    varying = np.flatnonzero(low < high)

    def is_in_doubt(point: Array) -> bool:
        """Then it touches its limit, and no smaller cell will do."""
        reach = _PROBE * np.ptp(piece.limits, axis=1)
        low, high = np.clip([point - reach, point + reach], *piece.limits.T)[:, None]
        (y,) = piece.enclose(low, high, used)
        return bool(y and _doubt(y, limits, at_rest))

    for halvings in range(1, _CELL_ROUNDS + 1):
        doubts = []
        for first in range(0, len(low), _CELLS_AT_ONCE):
            if work.spent:
                return False
            batch = slice(first, first + _CELLS_AT_ONCE)
            for cell, y in enumerate(piece.enclose(low[batch], high[batch], used), start=first):
                work.cells -= piece.cost * (y.coefficients.size + _OVERHEAD) if y else 0
                if work.spent:
                    return False
                if y and (doubt := _doubt(y, limits, at_rest)):
                    doubts.append((cell, *doubt))
        if not doubts:
            return True
        cells, margins, corners, blames = map(np.array, zip(*doubts))
        low, high = low[cells], high[cells]
        suspects = (low + high) / 2
        suspects[:, varying] += corners * (high - low)[:, varying] / 2
        suspects = np.clip(suspects, *piece.limits.T)[np.argsort(margins)[:_SUSPECTS]]
        if any_fails(suspects) or not len(varying) or (blames < 0).any():
            return False
        if halvings % _ROUNDS_PER_PROBE == 0 and is_in_doubt(suspects[0]):
            return False
        widths = (high - low)[:, varying] / np.ptp(piece.limits[varying], axis=1)
        sides = varying[(blames + 1e-30 * widths).argmax(axis=1)]
        low, high = halves(low, high, np.arange(low.shape[1]) == sides[:, None])
    return False


def _doubt(y: StepEnclosure, limits: _Limits, at_rest: Array) -> tuple[float, Array, Array] | None:
    """The least margin on a cell, its corner, and each side's blame. None if the cell is clear.

    A signal is exactly zero up to its sample in `at_rest`.
    """
    monomials = y.monomials
    if not np.isfinite(y.radius).all():
        return np.inf, np.zeros(monomials.variables), np.nan_to_num(y.blame)
    doubts, last = [], y.coefficients.shape[-1] - 1
    for edge, signals, first in limits:
        for signal in signals:
            start = max(first, at_rest[signal]) if edge.level >= 0 else first
            room = -edge.sign * y.coefficients[:, signal, min(start, last) :].T
            room[:, 0] += edge.level
            radii = np.broadcast_to(y.radius[signal], last + 1)[min(start, last) :]
            radii = radii + 1e-12 * abs(edge.level)
            is_near = ~(room[:, 0] - np.abs(room[:, 1:]).sum(axis=1) > radii)
            if not is_near.any() or start == NEVER:
                continue
            room, radii = room[is_near], radii[is_near]
            least, corners = lower_bound(room, monomials)
            worst = (least - radii).argmin()
            if least[worst] > (radius := radii[worst]):
                continue
            blame = y.blame
            if least[worst] < -radius:  # the polynomial itself is in doubt
                weights = np.where(monomials.orders > 1, 1, 0.05)
                blame = np.abs(room[worst]) * weights @ monomials.exponents
            spread = np.abs(room[worst, 1:]).sum()
            is_known = radius < _HOPELESS * edge.scale and not spread > radius
            if is_known or room[worst, 0] + spread + radius < 0:
                blame = np.full(monomials.variables, -1.0)  # no smaller cell will do
            doubts.append((least[worst] / edge.scale, corners[worst], blame))
    return min(doubts, key=lambda doubt: doubt[0], default=None)


def _name(loop: Loop, signals: Signals, row: int) -> str:
    """Name one of `Signals.rows`, with ``{}`` in the place of its value."""
    outputs, inputs, stepped = signals.sizes
    channel, step = divmod(row, stepped)
    if channel < outputs:
        name = f"output {loop.output_number(channel) + 1} at" if outputs > 1 else "an output of"
    else:
        name = f"input {channel - outputs + 1} at" if inputs > 1 else "an input of"
    return f"{name} {{}}, after step {step + 1}" if stepped > 1 else f"{name} {{}}"


def _reason(
    bound: StepBound, edge: EnvelopeConstraint, name: str, value: float, time: float, dt: float
) -> str:
    when = f"at sample {time:.0f}" if dt is True else f"at {time:.5g} s"
    when = "in the steady state" if math.isinf(time) else when
    limit = f"{edge.name} {getattr(bound, edge.name):g}"
    if edge.name.endswith("shoot"):
        limit += f" with {value - 1 if edge.sign > 0 else -value:.4g}"
    elif edge.name.endswith("time"):
        limit += (
            f" (to {RISEN:.0%})" if edge.name == "rise_time" else f" (within {bound.tolerance:g})"
        )
    signal = name.format(f"{value * bound.size:.5g}")
    return f"{signal} {when} of a {bound.kind} step, which breaks {limit}"
