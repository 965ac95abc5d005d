"""Whatever saves also loads, and a folder of results is written whole or not at all."""

import json
import os
from pathlib import Path

import control
import numpy as np
import pytest

import polyrobust as pr
import statespace_bridge as ssb
from polyrobust.file_io import files

DT = 0.1


def plants_of_every_kind(samples, gain):
    """Yield named families near ``gain / (s + 1)``, behind so many samples of delay."""
    delay = samples * DT
    box = {"k": (gain, 1.1 * gain)}
    one = pr.Plant.from_control(([gain], [1, 1]), dt=DT, delay=delay)
    lags = [control.tf([k], [1, 1]) for k in box["k"]]
    family = pr.PlantFamily.from_parameters
    yield "one plant", one
    yield "with feedthrough", pr.Plant.from_control(([0.1, gain], [1, 1]), dt=DT, delay=delay)
    yield "discrete hull", pr.PlantFamily([one, pr.Plant(1.1 * one.b, one.a, DT)])
    yield "continuous hull", pr.PlantFamily(lags, dt=DT, delay=delay)
    yield "formula", family("k / (s + 1)", box, dt=DT, delay=delay)
    yield "traced", family(lambda k: ([k], [1, 1]), box, dt=DT, delay=delay)
    yield "opaque", family(lambda k: ([float(k)], [1, 1]), box, dt=DT, delay=delay)
    if samples:
        yield "dead time", family(f"{gain} / (s + 1)", {}, dt=DT, delay=(delay, delay + DT))
        return
    yield "matrix hull", ssb.PolytopicSystem([([[0.9]], [[k / 10]], [[1]]) for k in box["k"]], DT)
    yield "matrices", ssb.PolytopicSystem.from_parameters(([[-1]], [["k"]], [[1]]), box, dt=DT)


def transfer_matrices(samples, gain):
    lag = f"exp(-{samples * DT}*s) / (s + 1)"
    rows = [[f"k * {lag}", "0.1 / (s + 2)"], ["0", lag]]
    yield "fixed", ssb.PolytopicSystem.from_parameters(rows, {"k": gain}, dt=DT)
    yield "uncertain", ssb.PolytopicSystem.from_parameters(rows, {"k": (gain, 1.1 * gain)}, dt=DT)
    rows[0][0] = f"{gain} * {lag}"
    yield "numbers", ssb.PolytopicSystem.from_parameters(rows, {}, dt=DT)
    if samples <= 80:
        late = control.tf([0.1], [1, -0.9] + [0] * samples, DT)
        yield "python-control", control.append(late, gain * late)


def loops(samples):
    gain = float(np.random.default_rng(samples).uniform(0.8, 1.2))
    ki = 0.2 / (samples + 10)
    for name, plants in plants_of_every_kind(samples, gain):
        yield name, plants, pr.Controller([0, ki], [1, -1], DT)
        yield name, plants, ssb.OutputFeedback([[1]], [[ki]], [[1]], [[0]], DT)
        if samples < 500:
            system = ssb.PolytopicSystem(plants)
            yield name, system, ssb.OutputFeedback([[1]], [[ki]], [[1]], [[0]], DT)
        if samples < 50:
            K = ki * np.eye(1, system.states + 1, system.states)
            C = np.eye(1, system.states)
            yield name, system, ssb.StateFeedback(K, DT, integrated=2 * C)
    unit = np.eye(2)
    for name, plants in transfer_matrices(samples, gain):
        yield name, plants, ssb.OutputFeedback(unit, ki * unit, unit, 0 * unit, DT)


@pytest.mark.parametrize(
    "samples", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 80, 300, 1200))]
)
def test_whatever_saves_also_loads(samples, tmp_path):
    path = tmp_path / "design.json"
    saved = 0
    for name, plants, controller in loops(samples):
        try:
            verdict = ssb.verify(plants, controller)
        except ValueError as error:
            assert "above the limit" in str(error), name
            continue
        ssb.save(pr.Design(controller, verdict, plants, pr.PoleSpec(), "mine"), path)
        loaded = ssb.load(path)
        saved += 1
        assert (loaded.verdict.holds, loaded.verdict.proved) == (verdict.holds, verdict.proved), (
            name
        )
        assert loaded.verdict.radius == pytest.approx(verdict.radius, abs=1e-6), name
        assert str(loaded.controller) == str(controller)
    assert saved >= 15


def test_a_long_dead_time_is_saved_as_a_transfer_function_and_read_as_matrices_too(tmp_path):
    plant = pr.Plant([0] * 81 + [0.1], [1, -0.9], DT)
    path = tmp_path / "design.json"
    controller = ssb.OutputFeedback([[1]], [[0.003]], [[1]], [[0]], DT)
    ssb.save(
        pr.Design(controller, ssb.verify(plant, controller), plant, pr.PoleSpec(), "mine"), path
    )
    record = json.loads(path.read_text())
    assert record["version"] == 4
    assert ssb.load(path).verdict.proved

    system = ssb.PolytopicSystem(plant)  # as release 0.4.1 wrote it
    vertex = [M[0].tolist() for M in (system.A, system.B, system.C, system.D)]
    del record["plants"], record["box"]
    record |= {"version": 2, "system": {"vertices": [vertex], "dt": DT, "integrated": None}}
    path.write_text(json.dumps(record))
    loaded = ssb.load(path)
    assert loaded.verdict.proved
    assert loaded.plants.to_family()[0].b.tolist() == plant.b.tolist()


@pytest.mark.parametrize("call", ["rename", "replace"])
def test_a_locked_file_leaves_the_folder_as_it_was(call, tmp_path, monkeypatch):
    before = {"report.html": "old", "design-1.json": "old", "results.csv": "old"}
    files.write_all(tmp_path, before)
    real = getattr(os, call)

    def locked(source, target):
        if Path(source if call == "rename" else target).name == "results.csv":
            raise PermissionError(13, "Access is denied")
        real(source, target)

    monkeypatch.setattr(os, call, locked)
    new = {"report.html": "new", "design-2.json": "new", "results.csv": "new"}
    with pytest.raises(PermissionError, match=r"results\.csv.*close it"):
        files.write_all(tmp_path, new, [tmp_path / "design-1.json"])
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before
    monkeypatch.undo()
    files.write_all(tmp_path, new, [tmp_path / "design-1.json"])
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == new
