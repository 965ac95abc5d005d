from itertools import count

import numpy as np
import pytest

import polyrobust as pr
import statespace_bridge as ssb
from polyrobust import clock
from polyrobust.analysis.loop import Loop
from polyrobust.verification.step_requirement import StepRequirement
from polyrobust.verification.verifying import verify_loop

PLANTS = pr.PlantFamily.from_intervals(b=[0, (0.9, 1.1)], a=[1, (-1.2, -1)], dt=0.1)
PAIR = ssb.PolytopicSystem([([[1.1, 0.1], [0, 0.9]], np.eye(2), np.eye(2))], dt=0.1)
SPEC = pr.PoleSpec(radius=0.8)
METHODS = {
    "robust": lambda **watch: pr.robust_design(PLANTS, SPEC, 1, **watch),
    "simplex": lambda **watch: pr.simplex_design(PLANTS, 1, spec=SPEC, **watch),
    "lmi": lambda **watch: ssb.lmi_design(PLANTS, SPEC, **watch),
    "polynomial": lambda **watch: ssb.polynomial_design(PLANTS, SPEC, **watch),
    "output": lambda **watch: ssb.output_design(PAIR, SPEC, 0, **watch),
}


@pytest.mark.parametrize("method", METHODS)
def test_progress_is_reported_to_a_function_or_to_stderr(method, capsys):
    lines = []
    METHODS[method](progress=lines.append)
    assert "verifying on the whole family" in lines
    assert not capsys.readouterr().err
    METHODS[method](progress=True)
    assert capsys.readouterr().err.count("\n") == len(lines)


@pytest.mark.parametrize("method", METHODS)
def test_wherever_time_runs_out_the_design_holds_or_the_error_says_so(method, monkeypatch):
    """The clock ticks once each time that it is read."""
    outcomes = set()
    for limit in (0.5, 3, 10, 30, 100, 1e9):
        monkeypatch.setattr(clock, "monotonic", count().__next__)
        try:
            design = METHODS[method](time_limit=limit)
        except pr.DesignError as error:
            outcomes.add("raised")
            assert "time limit" in error.reason
        else:
            outcomes.add("cut" if "time limit" in str(design) else "whole")
            verify = pr.verify if isinstance(design.controller, pr.Controller) else ssb.verify
            assert verify(design.plants, design.controller, SPEC).holds
    assert "whole" in outcomes
    assert len(outcomes) > 1


@pytest.mark.parametrize("watch", [{"time_limit": 0}, {"time_limit": "1"}, {"progress": "yes"}])
def test_bad_settings_are_named(watch):
    with pytest.raises((ValueError, TypeError), match=next(iter(watch))):
        METHODS["robust"](**watch)


def test_a_proof_that_the_time_limit_cuts_short_says_so():
    """Past its deadline, a verdict scores the corners and no more."""
    scored = []

    class Counting(StepRequirement):
        def scores(self, loop):
            scored.append(loop.plants.count)
            return super().scores(loop)

    plants = pr.PlantFamily.from_parameters("k/(T*s + 1)", {"k": (1, 2), "T": (1, 2)}, dt=0.1)
    loop, over = Loop.of(plants, pr.PID(1, 0.5).sample(0.1)), clock.ProofBudget(deadline=0)
    verdict = verify_loop(loop, None, [pr.StepBound(overshoot=0.5)], over)
    assert verdict.holds and not verdict.proved
    assert "time limit ran out" in verdict.evidence
    Counting(pr.StepBound(overshoot=0.5)).search(loop, plants.box, True, over)
    assert scored == [4]
