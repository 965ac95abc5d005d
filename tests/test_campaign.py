"""A slice of the campaign. `benchmarks/campaign.py SEED 1` reruns one case."""

from collections import Counter
from types import SimpleNamespace

import pytest
from campaign.cases import FAULTS, Case
from campaign.responses import ResponseCase

SEEDS = range(70)


@pytest.mark.slow
def test_no_verdict_is_wrong():
    results = [(case, *case.outcome()) for case in map(Case, SEEDS)]
    faults = [f"{kind}: {grounds}\n{case}" for case, kind, grounds in results if kind in FAULTS]
    assert not faults, "\n\n".join(faults)
    counts = Counter(kind for _, kind, _ in results)
    assert counts["proved"] >= 0.4 * len(SEEDS), counts
    assert counts["fails"] >= 0.2 * len(SEEDS), counts
    assert counts["refused"] <= 0.05 * len(SEEDS), counts


@pytest.mark.slow
def test_no_step_response_or_printed_figure_is_wrong():
    results = [(case, *case.outcome()) for case in map(ResponseCase, range(0, 300, 25))]
    faults = [f"{kind}: {grounds}\n{case}" for case, kind, grounds in results if kind in FAULTS]
    assert not faults, "\n\n".join(faults)
    assert sum(kind in ("proved", "fails") for _, kind, _ in results) >= 0.6 * len(results)


@pytest.mark.parametrize("lie", ["wrong yes", "wrong no"])
def test_the_oracle_catches_a_false_verdict(lie):
    """Cases just outside their bound are called proved, and those just inside get a witness."""
    cases = [case for case in map(Case, range(30)) if case.bounds and 0 not in case.plants.ranges]
    caught = []
    for case in (case for case in cases if (case.gap < 0) == (lie == "wrong yes")):
        values = case.values(case.suspects[0])
        witness = SimpleNamespace(parameters=values, weights=None, pole=1, time=None)
        yes = lie == "wrong yes"
        verdict = SimpleNamespace(proved=yes, holds=yes, witness=witness, evidence="")
        case.verdict = lambda verdict=verdict: verdict
        caught.append(case.outcome()[0] == lie)
    assert sum(caught) > 0.6 * len(caught)  # a level can be held at its least
