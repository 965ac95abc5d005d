"""Test the report of a comparison, Ctrl-C, and the second process."""

import json
import os
import re
import time
from functools import partial

import control
import numpy as np
import pytest
from typer.testing import CliRunner

import polyrobust as pr
import statespace_bridge as ssb
from statespace_bridge.analysis import robustness
from statespace_bridge.cli import app
from statespace_bridge.study import comparison, rows, workers
from statespace_bridge.study.report import report_figures

STUDY = """
[plant]
model = "k / (T*s + 1)"
parameters = { k = [1, 2], T = [1, 3] }
dt = 0.2
[[controllers]]
name = "slow"
kp = 0.5
ki = 0.3
[[controllers]]
name = "quick"
kp = 2
ki = 1.5
"""


@pytest.fixture
def path(tmp_path):
    """Return the path of a study with two given controllers and no methods."""
    (tmp_path / "s.toml").write_text(f"methods = []\n{STUDY}")
    return tmp_path / "s.toml"


def interrupt(*_):
    """Stand in for a function during which Ctrl-C is pressed."""
    raise KeyboardInterrupt


def wait_for(flag):
    """Wait until the file `flag` exists, for at most a minute."""
    for _ in range(6000):
        if flag.exists():
            return
        time.sleep(0.01)


def test_the_page_leads_with_the_answer_and_folds_each_controller(path):
    page = ssb.compare(path).to_html()
    order = [page.index(part) for part in ("2 of 2 meet", "Responses", "All figures", "<details")]
    assert order == sorted(order)
    assert re.search(r"Least IAE.*?>quick<", page)
    assert re.search(r"Least noise gain.*?>slow<", page)
    assert "http" not in re.sub(r"base64,[^\"]*", "", page)


def test_the_worst_radius_along_a_parameter_is_that_of_brute_force(path):
    design = ssb.compare(path)["slow"].design
    ((gains, radii),) = robustness.radius_profiles(design, [0])
    for k, radius in zip(gains[::4], radii[::4]):
        plants = (control.tf(k, [T, 1]).sample(0.2) for T in np.linspace(1, 3, 9))
        loops = [control.feedback(G * design.controller.to_control()) for G in plants]
        assert radius == pytest.approx(max(np.abs(L.poles()).max() for L in loops), rel=1e-3)


def test_a_state_feedbacks_margins_are_python_controls():
    G = control.ss([[1, 0.1], [0, 0.9]], [[0], [0.1]], np.eye(2), 0, 0.1)
    design = ssb.place(G, [0.7, 0.6])
    loop = design.controller.K * G
    gain, phase, *_ = control.stability_margins(loop, method="frd")
    margins = pr.margins(design.plants, design.controller)
    assert margins.phase == pytest.approx(phase, rel=1e-2)
    assert margins.gain == pytest.approx(1 / abs(loop(-1)), rel=1e-3)
    assert gain > 1


def test_ctrl_c_keeps_and_writes_the_finished_rows(path, monkeypatch):
    verified_row = rows.verified_row

    def interrupt_the_second_row(study, name, *arguments):
        if name == "quick":
            raise KeyboardInterrupt
        return verified_row(study, name, *arguments)

    monkeypatch.setattr(rows, "verified_row", interrupt_the_second_row)
    result = CliRunner().invoke(app, ["compare", str(path), "--out", str(path.parent / "out")])
    written = json.loads((path.parent / "out/results.json").read_text())
    assert result.exit_code == 130
    assert [row["name"] for row in written["rows"]] == ["slow"]
    assert written["complete"] is False


def test_ctrl_c_while_drawing_writes_all_but_the_figures(path, monkeypatch):
    monkeypatch.setattr(report_figures, "draw_simulations", interrupt)
    result = CliRunner().invoke(app, ["compare", str(path), "--out", str(path.parent / "out")])
    assert result.exit_code == 130
    assert set(os.listdir(path.parent / "out")) == {"report.html", "results.csv", "results.json"}


def test_a_second_process_takes_the_next_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_SECOND_PROCESS_DELAY", 0)
    monkeypatch.setattr(workers, "_worker_count", partial(min, 2))
    flag = tmp_path / "flag"
    results = {}
    # This process is held up by the first task until the second process has run the other two.
    tasks = {"first": partial(wait_for, flag), "middle": os.getpid, "last": flag.touch}
    with workers.SecondProcess() as second_process:
        assert second_process.start(tasks).finish(results.__setitem__)
        assert set(results) == set(tasks)
        second_pid = results["middle"]
        flag.unlink()
        # The same process serves a later queue, and begins before this one joins in.
        queue = second_process.start({"middle": os.getpid, "last": flag.touch})
        wait_for(flag)
        assert queue.finish(results.__setitem__)
    assert results["middle"] == second_pid != os.getpid()


def test_the_command_draws_the_page_that_a_script_does(path, monkeypatch):
    def once_the_rows_are_drawn(*arguments):
        wait_for(flag)
        return draw_simulations(*arguments)

    def draw_and_flag(batch):
        flag.touch()
        return report_figures.draw_rows(batch)

    expected = ssb.compare(path).to_html()
    draw_simulations = report_figures.draw_simulations
    flag = path.parent / "flag"
    monkeypatch.setattr(workers, "_worker_count", partial(min, 2))
    monkeypatch.setattr(report_figures, "draw_simulations", once_the_rows_are_drawn)
    monkeypatch.setattr(comparison, "_draw_row_figures", draw_and_flag)
    CliRunner().invoke(app, ["compare", str(path), "--out", str(path.parent / "out")])
    assert (path.parent / "out/report.html").read_text("utf-8") == expected


def test_every_default_method_designs_for_the_starter(tmp_path):
    result = ssb.compare(ssb.init_study(tmp_path / "mine"))
    assert [row.status for row in result.rows if row.method != "given"] == ["holds"] * 4
    assert isinstance(result["simplex"].design.controller, pr.Controller)


def test_a_pole_map_keeps_nothing_of_the_one_before():
    plant = {"dt": 0.1, "b": [0, [0.9, 1.1]], "a": [1, -0.9]}
    methods = [{"method": "lmi", "radius": 0.6}, {"method": "deadbeat"}]
    controllers = [{"name": "unstable", "kp": 6}, {"name": "slow", "kp": 0.1, "ki": 0.1}]
    data = {"plant": plant, "spec": {"radius": 0.9}, "methods": methods, "controllers": controllers}
    result = ssb.compare(ssb.Study.from_dict(data))
    alone = [report_figures.draw_rows([row])[0] for row in result.rows]
    assert all(alone)
    assert report_figures.draw_rows(result.rows * 2) == alone * 2
