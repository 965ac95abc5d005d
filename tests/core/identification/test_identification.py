"""Logs are read however they were saved, and fits recover the plants that made them."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import io, signal
from typer.testing import CliRunner

import polyrobust as pr
import statespace_bridge as ssb
from statespace_bridge.cli import app

TIME = np.arange(0, 200, 0.5)
STEPS = np.select([TIME < 10, TIME < 80, TIME < 140], [2.0, 5.0, 3.0], 6.0)
LAG = "k*exp(-L*s)/(T*s + 1)"


def response(num, den, delay=0.0, u=STEPS, noise=0.002, x0=None):
    """Simulate a plant about an output of 20, with seeded noise relative to its range."""
    y = signal.lsim((num, den), u - u[0], TIME, X0=x0, interp=False)[1]
    y = np.interp(TIME - delay, TIME, y)
    return 20 + y + noise * np.ptp(y) * np.random.default_rng(0).standard_normal(len(y))


Y = response([1.5], [12, 1], 3.2).round(3)


@pytest.mark.parametrize(
    ("model", "num", "den", "delay", "truth"),
    [
        (LAG, [-1.5], [12, 1], 3.2, {"k": -1.5, "L": 3.2, "T": 12}),
        ("k*exp(-L*s)/s", [0.02], [1, 0], 4, {"k": 0.02, "L": 4}),
        ("k/(T*s + 1)^3", [2], np.poly([-0.25] * 3) * 64, 0, {"k": 2, "T": 4}),
        (
            "k*w^2/(s^2 + 2*zeta*w*s + w^2)",
            [0.75],
            [1, 0.2, 0.25],
            0,
            {"k": 3, "w": 0.5, "zeta": 0.2},
        ),
        (
            "(b1*s + b0)/(s^2 + a1*s + a0)",
            [-0.1, 0.02],
            [1, 0.3, 0.02],
            0,
            {"b1": -0.1, "b0": 0.02, "a1": 0.3, "a0": 0.02},
        ),
        ("1/(m*s + c)", [1], [4000, 500], 0, {"m": 4000, "c": 500}),
    ],
)
def test_a_formula_is_fitted_without_starting_values(model, num, den, delay, truth):
    fit = pr.fit(pr.Log(TIME, STEPS, response(num, den, delay)), model)
    assert fit.parameters == pytest.approx(truth, rel=0.03)
    assert fit.percent > 98
    assert all(low < truth[name] < high for name, (low, high, _) in fit.ranges().items())


def test_a_plant_that_is_not_at_rest_and_drifts():
    y = response([1.5], [12, 1], x0=[30]) + 0.02 * TIME
    fit = pr.fit(pr.Log(TIME, STEPS, y), "k/(T*s + 1)")
    assert fit.parameters == pytest.approx({"k": 1.5, "T": 12}, rel=0.02)


def test_the_simplest_model_is_chosen():
    assert pr.fit(pr.Log(TIME, STEPS, Y)).model == LAG
    ringing = pr.fit(pr.Log(TIME, STEPS, response([0.75], [1, 0.2, 0.25])))
    assert "zeta" in ringing.model
    assert len(ringing.tried) == 5


def test_a_ramp_after_one_step_may_be_a_slow_lag():
    step = np.where(TIME > 10, 3.0, 2.0)
    pulse = np.where(abs(TIME - 60) < 50, 3.0, 2.0)
    for u, warned in ((step, True), (pulse, False)):
        fit = pr.fit(pr.Log(TIME, u, response([0.02], [1, 0], 4, u)))
        assert fit.model.endswith("/s")
        assert ("a slow lag" in str(fit)) == warned


def test_a_log_that_starts_after_its_step_needs_the_earlier_input():
    with pytest.raises(ValueError, match="input_before"):
        pr.fit(pr.Log(TIME[20:160], STEPS[20:160], Y[20:160]), LAG)
    late = pr.fit(pr.Log(TIME[20:80], STEPS[20:80], Y[20:80], input_before=2), LAG)
    assert late.parameters["T"] == pytest.approx(12, rel=0.05)
    assert "too early" in str(late)


def test_noise_determines_no_model():
    with pytest.raises(ValueError, match="does not determine"):
        pr.fit(pr.Log(TIME, STEPS, np.random.default_rng(0).standard_normal(len(TIME))), LAG)


def test_the_box_covers_runs_that_disagree():
    both = pr.fit([pr.Log(TIME, STEPS, gain * Y) for gain in (1, 2)], LAG, bounds={"T": (1, 11)})
    assert "disagree on k" in str(both)
    assert "T is at its bound" in str(both)
    assert both.ranges()["k"].low < 1.5
    assert both.ranges()["k"].high > 3


def table(header, line):
    """Write the test as text, where `line` formats one row's time, input and output."""
    return "\n".join([*header, *(line(*row) for row in zip(TIME, STEPS, Y))]) + "\n"


def stamp(t, form):
    """Format the instant `t` seconds into a test that runs over midnight."""
    return (pd.Timestamp("2024-02-13 23:59:00") + pd.Timedelta(seconds=t)).strftime(form)


FILES = {
    "bare": table([], lambda t, u, y: f"{t},{u},{y}").encode(),
    "blanks": table([], lambda t, u, y: f"  {t}  {u}  {y}".replace(".", ",")).encode(),
    "german": table(
        ["Versuch 3", "", "Zeit;CV;PV", "ms;%;\u00b0C"],
        lambda t, u, y: f"{1000 * t};{u};{y}".replace(".", ","),
    ).encode("utf-16"),
    "index": table(
        [",SP,Time (min),Heater,Temp"], lambda t, u, y: f"{round(2 * t)},1,{t / 60},{u},{y}"
    ).encode("utf-8-sig"),
    "dates": table(
        ["when,u,y"], lambda t, u, y: f"{stamp(t, '%d/%m/%Y %H:%M:%S.%f')},{u},{y}"
    ).encode(),
    "clock": table(["t\tu\ty"], lambda t, u, y: f"{stamp(t, '%H:%M:%S.%f')}\t{u}\t{y}").encode(),
}


@pytest.mark.parametrize("kind", [*FILES, "xlsx", "mat"])
def test_a_log_is_read_however_it_was_saved(kind, tmp_path):
    path = tmp_path / f"log.{kind}"
    columns = {"time": TIME, "u": STEPS, "y": Y}
    if kind == "xlsx":
        pd.DataFrame(columns).to_excel(path, index=False, startrow=2)
    elif kind == "mat":
        io.savemat(path, {"run": columns, "gain": 3}, do_compression=True)
    else:
        path.write_bytes(FILES[kind])
    log = pr.read_log(path)
    assert np.array([log.time - log.time[0], log.input, log.output]) == pytest.approx(
        np.array([TIME, STEPS, Y])
    )


def test_an_ambiguous_column_or_date_is_asked_about(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(table(["t,a,b,c"], lambda t, u, y: f"{t},{u},{y},{2 * y}"))
    with pytest.raises(ValueError, match=r"which column is the input.*3 'c'"):
        pr.read_log(path)
    assert "taken as seconds" in str(pr.read_log(path, input="A", output=2))

    def line_with_ambiguous_date(t, u, y):
        day = 2 if t > 100 else 1
        return f"0{day}/03/2024 10:{int(t) // 60:02}:{int(t) % 60:02},{u},{y}"

    path.write_text(table(["t,u,y"], line_with_ambiguous_date))
    with pytest.raises(ValueError, match="day or the month"):
        pr.read_log(path)


def test_the_box_says_where_it_came_from(tmp_path):
    fit = pr.fit(pr.Log(TIME, STEPS, Y, name="$run_1"), LAG)
    plants = fit.family(dt=1)
    controller = pr.PID(0.5, 0.04).sample(1)
    design = pr.Design(controller, pr.verify(plants, controller), plants, pr.PoleSpec(), "mine")
    pr.save(design, tmp_path / "d.json")
    assert "estimated from $run_1" in str(pr.load(tmp_path / "d.json").verdict)
    pr.plots.fit(fit).figure.savefig(tmp_path / "fit.png")
    plt.close("all")


def test_from_a_log_to_c_in_one_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/pi.c").write_text("mine")
    result = CliRunner().invoke(app, ["tune", "simulated-heater", "--out", "out", "--dt", "5"])
    assert result.exit_code == 0
    assert "standard form" in result.output
    assert "working point" in result.output
    assert (tmp_path / "out/pi.c").read_text() == "mine"
    assert (tmp_path / "out/pid.c").exists()
    rows = json.loads((tmp_path / "out/results.json").read_text())["rows"]
    assert [row["proved"] for row in rows] == [True, True]
    study = ssb.Study.load("out/study.toml")
    assert study.plant.fit.parameters == pytest.approx({"k": 0.7, "L": 18, "T": 140}, rel=0.03)
    assert "<h2>The fit, and the gains" in (tmp_path / "out/report.html").read_text()


def test_a_pure_dead_time_gets_a_range_of_its_own_size():
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(TIME))
    output = 1.5 * np.interp(TIME - 12, TIME, STEPS) + noise
    low, high, _ = pr.fit(pr.Log(TIME, STEPS, output), "k*exp(-L*s)").ranges()["L"]
    assert 9 < low < 12 < high < 15
