"""One line of a comparison: a controller, judged and simulated, or the reason there is none."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import polyrobust as pr
from polyrobust.analysis.loop import Loop
from polyrobust.analysis.margins import stable_margins
from polyrobust.analysis.responses import horizon
from polyrobust.controllers.controller import own_poles
from polyrobust.controllers.runner import instability_note
from polyrobust.design.result import with_note
from polyrobust.specs.spec import scales_of, without_units
from polyrobust.verification.verdict import grounds
from statespace_bridge.analysis.state_space_loop import IDENTITY_WEIGHTS
from statespace_bridge.controllers.output_feedback import OutputFeedback
from statespace_bridge.controllers.state_feedback import StateFeedback, loop_for
from statespace_bridge.families.polytopic_system import PolytopicSystem, has_outputs
from statespace_bridge.simulation.simulator import Scenario, Simulation, simulate_side_by_side
from statespace_bridge.study.definition.arguments import Arguments
from statespace_bridge.study.definition.schema import Method
from statespace_bridge.study.definition.study import Law, Study, scenario_of, simulated_plant
from statespace_bridge.study.definition.study_plant import StudyPlant
from statespace_bridge.study.methods import Proposal, propose

MEASURES = ("iae", "tv0", "tv1", "noise_gain")
MARGINS = ("peak", "gain_margin", "phase_margin")
_SETTLED = 0.02  # of its whole travel, the most that a response may move in its last fifth
_INTEGRATOR = 1e-7  # a controller's pole this near to z = 1 integrates
_LONGEST = 5000  # samples, where the scenario gives no duration


@dataclass(frozen=True, eq=False)
class Row:
    """One method or given controller in a comparison.

    Attributes
    ----------
    name, method : str
        `method` is ``"given"`` for a controller that the study lists.
    design : Design or None
        The controller with its verdict on the study's spec, whether or not that holds.
    simulation : Simulation or None
    noise_gain : float or None
        The RMS input per unit of white noise on the measured output.
    status : str
        ``"holds"``, ``"fails"``, ``"no design"`` or ``"does not apply"``.
    reason : str
        The verdict in plain words, or why there is none.
    measures, covers : str
        What the controller needs sensors for, and which family the verdict is about.
    partition : DPartition or None
    aim : PoleSpec or None
        What the method designed for, where that is not the study's spec.
    margins : Margins or None
        In a comparison, those of the whole family, if it is stable.
    """

    name: str
    method: str
    status: str
    reason: str
    measures: str = ""
    covers: str = ""
    design: pr.Design[Any] | None = None
    noise_gain: float | None = None
    simulation: Simulation | None = None
    partition: pr.DPartition | None = None
    aim: pr.PoleSpec | None = None
    margins: pr.Margins | None = None

    def record(self) -> dict[str, Any]:
        """The row as plain values. The measures are means over the runs; None where infinite."""
        verdict, run = self.design.verdict if self.design else None, self.simulation
        values = {
            name: getattr(self, name) for name in ("name", "method", "status", "measures", "covers")
        }
        values |= {
            name: getattr(verdict, name, None) for name in ("basis", "proved", "radius", "damping")
        }
        values |= {name: run and float(getattr(run, name).mean()) for name in MEASURES[:3]}
        values |= {"noise_gain": self.noise_gain, "lost": run and int(np.isfinite(run.lost).sum())}
        if self.margins:
            up, down = self.margins.gain, self.margins.lower_gain
            decibels = 20 * math.log10(min(up, 1 / down if down else math.inf))
            values |= zip(MARGINS, (1 / self.margins.modulus, decibels, self.margins.phase))
        return finite(values | {"reason": self.reason})


def finite(values: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()
    }


def designed(study: Study, method: Method) -> Row:
    try:
        arguments = Arguments.of(method, study.spec, study.plant.dt)
        proposal = propose(study, arguments)
    except pr.DesignError as error:
        return Row(method.label, method.method, "no design", _in_study_terms(str(error)))
    except ValueError as error:
        return Row(method.label, method.method, "does not apply", f"Not applicable: {error}.")
    row = judged_row(study, method.label, method.method, proposal)
    return replace(row, aim=None if arguments.spec == study.spec else arguments.spec)


def _in_study_terms(advice: str) -> str:
    return re.sub(r"\b(robust|polynomial|lmi)_design\b", r'method "\1"', advice)


def judged_row(study: Study, name: str, method: str, proposal: Proposal) -> Row:
    """Every row meets the same judge, whatever its method said of it."""
    law, plant, notes = proposal.controller, study.plant, proposal.notes
    by_state, bounds = isinstance(law, StateFeedback), study.sensitivity_bounds
    if by_state and bounds:
        bounds = tuple(without_units(b) for b in bounds if b.kind in IDENTITY_WEIGHTS)
        notes += ("its sensitivities are those at the plant's input",) * bool(bounds)
        if len(bounds) < len(study.sensitivity_bounds):
            notes += (
                "the bounds on other sensitivities are for output feedback, and were not checked",
            )
    try:
        plants = _plants_for(plant, law)
        verdict = proposal.verdict or pr.verify(
            plants, law, study.spec, sensitivity_bounds=bounds, step_bounds=study.step_bounds
        )
        noise = None
        if isinstance(plants, pr.PlantFamily) or has_outputs(plants):
            noise = pr.noise_gain(plants, law) if verdict.radius < 1 else math.inf
    except ValueError as error:
        return Row(name, method, "does not apply", f"Not applicable: {error}.")
    notes = tuple(dict.fromkeys((*notes, *instability_note(own_poles(law)))))
    if study.integrator and not np.isclose(own_poles(law), 1, 0, _INTEGRATOR).any():
        notes += ("it has no integral action",)
    design = pr.Design(
        law,
        verdict,
        plants,
        study.spec,
        method,
        notes,
        bounds,
        proposal.region,
        step_bounds=study.step_bounds,
    )
    outputs = "outputs" if isinstance(law, OutputFeedback) else "output"
    measures = "all states" if by_state else "position" if plant.rig else outputs
    covers, status = plant.given.described.covers, "holds" if verdict.holds else "fails"
    return Row(
        name,
        method,
        status,
        _in_words(verdict, covers),
        measures,
        covers,
        design,
        noise,
        partition=proposal.partition,
    )


def _plants_for(plant: StudyPlant, law: Law) -> pr.PlantFamily | PolytopicSystem:
    """The form in which a design keeps the plants."""
    if isinstance(law, pr.Controller):
        return plant.family
    return loop_for(plant.system, law)[0] if isinstance(law, StateFeedback) else plant.system


def with_margins(make: Callable[[], Row]) -> Row:
    row = make()
    if row.design is None or row.design.verdict.radius >= 1:
        return row
    loop, scales = (
        Loop.of(row.design.plants, row.design.controller),
        scales_of(row.design.sensitivity_bounds),
    )
    return replace(row, margins=stable_margins(loop.in_units(scales)))


def _in_words(verdict: pr.Verdict, covers: str) -> str:
    if verdict.witness:
        return f"Misses the spec: {verdict.witness}."
    if verdict.proved:
        evidence = verdict.evidence.partition(", which was")[0]  # `covers` has its origin
        return f"Meets the spec on {covers}: proved by {evidence}."
    return f"Meets the spec where it was sampled, which is no proof: {'; '.join(grounds(verdict))}."


def scenario_for(study: Study, rows: list[Row]) -> Scenario:
    """One scenario for all rows, long enough for the slowest that meets the spec."""
    verdicts = [row.design.verdict for row in rows if row.design]
    radii = [v.radius for v in verdicts if v.holds] or [v.radius for v in verdicts if v.radius < 1]
    return scenario_of(
        study, min(horizon(np.array(radii or [1.0]).max(keepdims=True)) + 10, _LONGEST)
    )


def longer_scenario(study: Study, rows: list[Row], scenario: Scenario) -> Scenario | None:
    """Twice as long, if the duration is ours to choose and a loop that holds has not settled."""
    samples = round(scenario.duration / study.plant.dt)
    if study.scenario.given("duration", "noise", "quantum") or samples >= _LONGEST:
        return None
    for run in (row.simulation for row in rows if row.status == "holds"):
        travel = 0 if run is None else np.ptp(run.y[..., -(samples // 5) :], axis=-1).max()
        if run and travel > _SETTLED * np.ptp(run.y, axis=-1).max():
            return scenario_of(study, min(2 * samples, _LONGEST))
    return None


def simulated(study: Study, rows: list[Row], scenario: Scenario) -> list[Row]:
    """The rows with their simulations. On the rig, where that is slow, they run side by side."""
    designs = {i: row.design for i, row in enumerate(rows) if row.design}
    done = list(rows)
    for batch in [list(designs)] if study.plant.rig and designs else [[i] for i in designs]:
        laws = [designs[i].controller for i in batch]
        try:
            for i, run in zip(
                batch, simulate_side_by_side(simulated_plant(study, len(batch)), laws, scenario)
            ):
                done[i] = replace(rows[i], simulation=run)
        except ValueError as error:
            for i in batch:
                noted = with_note(designs[i], f"not simulated: {error}")
                done[i] = replace(rows[i], design=noted)
    return done


def pareto_front(pairs: Sequence[tuple[float, float]]) -> list[int]:
    """Which pairs no other beats on both figures."""
    values = np.array(pairs)
    beaten = [np.any((values <= p).all(axis=1) & (values < p).any(axis=1)) for p in pairs]
    return [i for i, lost in enumerate(beaten) if not lost]
