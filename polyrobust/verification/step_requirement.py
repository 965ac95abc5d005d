"""A `StepBound` as a requirement: its score on plants, its counterexample, and its proof.

The scores come from simulations in floats, and only steer the search. A counterexample is confirmed
by `Loop.precise_step_value`, and a proof is that of `step_proof`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polyrobust.analysis.loop import Loop, Signals
from polyrobust.analysis.responses import EARLY_SAMPLES, finer_time_steps, settled_steps
from polyrobust.analysis.worst_case import BRIEF, QUICK, SearchEffort, worst_of
from polyrobust.checks import Array
from polyrobust.clock import FULL_BUDGET, ProofBudget
from polyrobust.enclosures.branch_and_bound import AnyFails, RemainingWork, never_fails
from polyrobust.enclosures.steps.step_enclosure import ResponseTooLong
from polyrobust.polynomials.exact import EPS
from polyrobust.specs.step_bounds import RISEN, EnvelopeConstraint, StepBound, envelope_constraints
from polyrobust.verification.requirements import Requirement, requirement_of
from polyrobust.verification.step_proof import SampledConstraint, prove_envelope
from polyrobust.verification.verdict import Outcome, Witness
from polyrobust.verification.verifier import verifier_for

_SETTLED = 1e-4  # a search simulates until the responses are within this fraction of their peaks
_TIE = 1e-7  # an excess under this fraction of a constraint's scale may be rounding
_WORK = 2e8  # the budget of a proof: the sum of monomials x samples x signals over its enclosures

_TOO_NEAR = "a step response comes too near its bound for a proof"
_TOO_SLOW = "a step response lasts too many samples for a proof"
_AT_THE_LIMIT = "a step tends to its very limit: leave it a little room, such as 0.001"


class _Excess(NamedTuple):
    """How far some simulated signals pass one constraint, in units of its scale.

    Attributes
    ----------
    constraint : EnvelopeConstraint
    signals : ndarray of int
        The rows of `Signals.rows` that it bounds.
    values : ndarray, shape (vertices, signals, samples + 1)
        The last entry is the steady state. Before the constraint starts, they are minus infinity.
    time_step : float
    """

    constraint: EnvelopeConstraint
    signals: Array
    values: Array
    time_step: float


@dataclass(frozen=True)
class StepRequirement(Requirement):
    """A bound on the response to a step."""

    bound: StepBound

    def scores(self, loop: Loop) -> Array:
        columns = [excess.values.max(axis=(1, 2), initial=-1) for excess in self._excesses(loop)]
        return np.column_stack(columns or [np.full(loop.plants.count, -1.0)])

    def verify_hull(self, loop: Loop, budget: ProofBudget | None) -> Outcome:
        counterexample = self._find_counterexample(loop, BRIEF, budget or FULL_BUDGET)
        if counterexample:
            return Outcome(counterexample=counterexample)
        if budget is None:
            return Outcome(undecided=_TOO_NEAR)
        outcome = self._prove(loop, never_fails, budget)
        if outcome.proof or budget.expired:
            return outcome
        return outcome._replace(counterexample=self._find_counterexample(loop, QUICK, budget))

    def prove_box(self, loop: Loop, any_fails: AnyFails, budget: ProofBudget) -> Outcome:
        return self._prove(loop.listed if loop.plants.count == 1 else loop, any_fails, budget)

    def _on_time_grids(self, loop: Loop) -> Iterator[tuple[Loop, list[EnvelopeConstraint]]]:
        """Pair the constraints with the loop at a time step that has a sample where they start.

        A discrete loop has its own samples. A continuous one gets a grid for each starting time,
        with a sample just before it. Constraints that start at zero go with the first grid.
        """
        constraints = envelope_constraints(self.bound)
        starts = [] if loop.dt else sorted({c.start for c in constraints} - {0})
        if not starts:
            yield loop, constraints
        for start in starts:
            time_step = start / math.ceil(start / loop.time_step) * (1 - 4 * EPS)
            on_this_grid = [c for c in constraints if (c.start or starts[0]) == start]
            yield loop.at_time_step(time_step), on_this_grid

    def _excesses(self, loop: Loop) -> Iterator[_Excess]:
        """Simulate the vertices, and yield the excess over each constraint on each grid of time."""
        source = self.bound.kind
        steady_states = loop.final_values(source)
        for timed, constraints in self._on_time_grids(loop):
            responses = settled_steps(timed, source, _SETTLED)
            yield from _excesses_of(responses, steady_states, constraints, timed.time_step)
        # The fast modes of a stiff loop are over before the samples that follow its slow ones.
        for time_step in finer_time_steps(loop):
            responses = loop.at_time_step(time_step).steps(source, EARLY_SAMPLES)
            constraints = envelope_constraints(self.bound)
            yield from _excesses_of(responses, steady_states, constraints, time_step)

    def _find_counterexample(
        self, loop: Loop, effort: SearchEffort, budget: ProofBudget
    ) -> Witness | None:
        """Search the hull for its worst plant, and return that if it is confirmed to fail."""
        candidates = worst_of(loop, self.scores, effort, budget=budget)
        worst = max(candidates, key=lambda candidate: candidate.value)
        if worst.value < 0:
            return None
        alone = loop.on_plant(worst.plant)
        excess = max(self._excesses(alone), key=lambda excess: excess.values.max(initial=-1))
        position, sample = np.unravel_index(excess.values[0].argmax(), excess.values[0].shape)
        row = int(excess.signals[position])
        is_steady_state = sample == excess.values.shape[-1] - 1

        # The search simulates in floats, so a second computation must confirm what it has found.
        value = alone.at_time_step(excess.time_step).precise_step_value(
            self.bound.kind, row, None if is_steady_state else int(sample)
        )
        constraint = excess.constraint
        if not (constraint.sign * value - constraint.level) / constraint.scale >= _TIE / 2:
            return None

        time = math.inf if is_steady_state else float(sample * excess.time_step)
        steady_point = 1 if loop.dt else 0  # z = 1, or s = 0
        slowest_pole = complex(alone.poles[0, np.abs(alone.poles[0] - steady_point).argmin()])
        return Witness(
            plant=loop.as_given(worst.plant),
            pole=slowest_pole,
            reason=self._reason(alone, constraint, row, value, time),
            weights=worst.weights if loop.plants.count > 1 else None,
            time=time,
            value=value * self.bound.size,
        )

    def _reason(
        self, loop: Loop, constraint: EnvelopeConstraint, row: int, value: float, time: float
    ) -> str:
        """Say which signal breaks which limit, and when. `value` is that of a unit step."""
        bound, name = self.bound, constraint.name
        signal = _describe_signal(loop, loop.final_values(bound.kind), row, value * bound.size)
        if math.isinf(time):
            when = "in the steady state"
        elif loop.dt is True:
            when = f"at sample {time:.0f}"
        else:
            when = f"at {time:.5g} s"
        details = {
            "overshoot": f" with {value - 1:.4g}",
            "undershoot": f" with {-value:.4g}",
            "rise_time": f" (to {RISEN:.0%})",
            "settling_time": f" (within {bound.tolerance:g})",
        }
        limit = f"{name} {getattr(bound, name):g}{details.get(name, '')}"
        return f"{signal} {when} of a {bound.kind} step, which breaks {limit}"

    @np.errstate(all="ignore")  # an overflow leaves its sub-box undecided
    def _prove(self, loop: Loop, any_fails: AnyFails, budget: ProofBudget) -> Outcome:
        """Try a proof on the hull, or on a box whose model can be enclosed."""
        steady_states = loop.on_plant(loop.plants.example).final_values(self.bound.kind)
        reason = self._why_no_proof_is_tried(steady_states)
        if reason:
            return Outcome(undecided=reason)

        work = RemainingWork(_WORK, math.inf, budget)
        any_plant_fails = on_own_parameters(any_fails, loop)
        for timed, constraints in self._on_time_grids(loop):
            subdomains = verifier_for(timed).step_subdomains(self.bound.kind)
            if isinstance(subdomains, str):
                return Outcome(undecided=subdomains)
            sampled = [
                SampledConstraint(
                    c, c.signals(*steady_states.sizes), c.first_sample(timed.time_step)
                )
                for c in constraints
            ]
            try:
                if not prove_envelope(subdomains, sampled, work, any_plant_fails):
                    return Outcome(undecided=_TOO_NEAR)
            except (ResponseTooLong, np.linalg.LinAlgError):
                return Outcome(undecided=_TOO_SLOW)
        return Outcome("an enclosure of every step")

    def _why_no_proof_is_tried(self, steady_states: Signals) -> str:
        """Look at one plant's steady states for a reason why a proof must fail, or is empty."""
        constraints = envelope_constraints(self.bound)
        signals = [constraint.signals(*steady_states.sizes) for constraint in constraints]
        if not any(len(rows) for rows in signals):
            return f"{self.bound} limits no signal of this loop"
        for constraint, rows in zip(constraints, signals):
            slack = constraint.level - constraint.sign * steady_states.rows[0, rows]
            if np.any(slack < _TIE * constraint.scale):
                return _AT_THE_LIMIT
        return ""


requirement_of.register(StepBound, StepRequirement)


def on_own_parameters(any_fails: AnyFails, loop: Loop) -> AnyFails:
    """Adapt `any_fails` to the points of a proof that appends variables to a box's parameters."""
    parameters = len(getattr(loop.plants, "ranges", ()))
    return lambda points: any_fails(points[:, :parameters])


def _excesses_of(
    responses: Signals,
    steady_states: Signals,
    constraints: list[EnvelopeConstraint],
    time_step: float,
) -> Iterator[_Excess]:
    """Yield the excess of some simulated responses over each constraint."""
    rows = np.concatenate([responses.rows, steady_states.rows], axis=-1)
    for constraint in constraints:
        signals = constraint.signals(*responses.sizes)
        values = (constraint.sign * rows[:, signals] - constraint.level) / constraint.scale - _TIE
        start = min(constraint.first_sample(time_step), rows.shape[-1] - 1)
        values[..., :start] = -np.inf
        yield _Excess(constraint, signals, values, time_step)


def _describe_signal(loop: Loop, signals: Signals, row: int, value: float) -> str:
    """Name one of `Signals.rows` and its value, as in "output 2 at 1.3, after step 1"."""
    outputs, inputs, stepped = signals.sizes
    channel, step = divmod(row, stepped)
    if channel < outputs:
        name = f"output {loop.output_number(channel) + 1} at" if outputs > 1 else "an output of"
    else:
        name = f"input {channel - outputs + 1} at" if inputs > 1 else "an input of"
    description = f"{name} {value:.5g}"
    return f"{description}, after step {step + 1}" if stepped > 1 else description
