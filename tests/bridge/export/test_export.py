"""Exported C steps as Python does, and saved designs load unchanged."""

import ctypes
import json
import shutil
import subprocess
from dataclasses import replace
from functools import reduce
from unittest.mock import Mock

import numpy as np
import pytest

import polyrobust as pr
import statespace_bridge as ssb
from polyrobust.export import c99
from statespace_bridge.simulation.nonlinear import stepper

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


def compiled(design, folder, ctype, **options):
    """Compile the controller's C, and return it as a function of (w, y) or (w, x)."""
    ssb.export_c(design, folder / "c.c", ctype=ctype, **options)
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
    subprocess.run(["cc", *strict, "-shared", "-fPIC", "c.c", "-o", "c.so"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "c.so"))
    real = getattr(ctypes, f"c_{ctype}")
    state = ctypes.create_string_buffer(b"\xff" * 4096)
    library.controller_reset(state)
    library.controller_step.restype = real
    if isinstance(design.controller, pr.Controller):
        return lambda w, x: library.controller_step(state, real(w), real(x[0]))

    def step(w, x):
        u = (real * len(design.controller.K))()
        w = np.atleast_1d(w)
        library.controller_step(state, (real * len(w))(*w), (real * len(x))(*x), u)
        return np.squeeze(u[:])

    return step


@needs_cc
@pytest.mark.parametrize(("ctype", "tolerance"), [("double", 1e-11), ("float", 2e-4)])
@pytest.mark.parametrize("kind", ["position_design", "state_design"])
def test_c_matches_the_python_loop_on_the_maglev(rig, kind, ctype, tolerance, tmp_path, request):
    design = request.getfixturevalue(kind)
    plant = rig.plant([0.01])
    free = ssb.simulate(plant, design.controller, ssb.Scenario(duration=0.1, step=1e-3))
    limits = 0.7 * (free.u.min() - plant.u0.item()), 0.1
    step = compiled(design, tmp_path, ctype, limits=limits)
    advance = stepper(plant, 1e-3)
    x = plant.x0
    inputs = []
    for _ in range(801):
        inputs.append(step(1e-3, (x - plant.x0)[0]) + plant.u0.item())
        x = advance(0, x, np.array([inputs[-1:]]))
    scenario = ssb.Scenario(duration=0.8, step=1e-3, limits=limits + plant.u0[0])
    expected = ssb.simulate(plant, design.controller, scenario).u[0, 0]
    assert np.isclose(expected, plant.u0.item() + limits[0]).any()
    assert inputs == pytest.approx(expected, abs=tolerance)


@needs_cc
def test_c_for_a_static_gain_and_for_two_inputs(tmp_path):
    gain = pr.place(pr.Plant([0, 1], [1, -1.5]), [0.5])
    assert compiled(gain, tmp_path, "double")(1, [2]) == pytest.approx(
        gain.controller.start().step(1, 2)
    )
    design = ssb.lmi_design(ssb.Study.load("two-input").plant.system, pr.PoleSpec(radius=0.8))
    folder = tmp_path / "b"
    folder.mkdir()
    limits = [(-1, 1), (-np.inf, 9)]
    expected = design.controller.start(limits=limits).step([1, 2], [0.1, 0.2, 0.3])
    assert compiled(design, folder, "double", limits=limits)(
        [1, 2], [0.1, 0.2, 0.3]
    ) == pytest.approx(expected)


def test_export_refuses_when_rounding_loses_the_spec(tmp_path):
    lossy = pr.place(pr.Plant([0, 1], [1, -1.7]), [1 - 1e-9])
    assert "controller_step" in pr.export_c(lossy)
    with pytest.raises(ValueError, match="misses its spec"):
        pr.export_c(lossy, tmp_path / "c.c", ctype="float")
    assert not list(tmp_path.iterdir())


def test_users_text_cannot_leave_its_comment(position_design):
    source = pr.export_c(replace(position_design, method="*/ int x; ??/\n#error"))
    assert "#error" not in source
    assert source.index("*/") > source.index("DECLARATIONS_ONLY")
    with pytest.raises(ValueError, match="name must be a C identifier"):
        pr.export_c(position_design, name="a; b")


@pytest.mark.parametrize("kind", ["position_design", "state_design"])
def test_saving_loses_no_bit(kind, tmp_path, request):
    design = request.getfixturevalue(kind)
    ssb.save(design, tmp_path / "a.json")
    loaded = ssb.load(tmp_path / "a.json")
    ssb.save(loaded, tmp_path / "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    assert loaded.controller.difference_equation() == design.controller.difference_equation()
    assert (loaded.spec, loaded.verdict.holds, loaded.verdict.basis) == (
        design.spec,
        True,
        "proved",
    )


def test_a_box_and_a_region_are_saved_too(box, tmp_path):
    controller = pr.Controller([2.1, -2.7, 0.012], [1, 2.3, 1.5], dt=0.6)
    design = pr.Design(controller, pr.verify(box, controller), box, pr.PoleSpec(), "by hand")
    pr.save(design, tmp_path / "box.json")
    assert pr.load(tmp_path / "box.json").verdict.box.radius == pytest.approx(0.9375, abs=1e-4)
    region = ssb.regions.ellipse(0.3, 0.2, 0.1)
    ssb.save(ssb.lmi_design(ssb.PolytopicSystem([(1.2, 1)]), region), tmp_path / "region.json")
    assert np.array_equal(ssb.load(tmp_path / "region.json").spec.R12, region.R12)
    with pytest.raises(ValueError, match=r"statespace_bridge\.load"):
        pr.load(tmp_path / "region.json")


def test_a_loaded_design_is_verified_afresh_and_damage_is_named(position_design, tmp_path):
    path = tmp_path / "d.json"
    pr.save(position_design, path)
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record | {"spec": {"radius": 0.9}}))
    assert not pr.load(path).verdict
    for damage, message in [
        ({"version": 99}, "version 99"),
        ({"plants": [], "box": None}, "empty"),
        ({"controller": 3}, "damaged"),
    ]:
        path.write_text(json.dumps(record | damage))
        with pytest.raises(ValueError, match=message):
            pr.load(path)


def test_a_failed_write_leaves_the_old_file(position_design, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("disk full")

    (tmp_path / "d.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="disk full"):
        pr.save(position_design, tmp_path / "d.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@needs_cc
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("kind", ["position_design", "state_design"])
def test_a_signal_that_is_not_finite_holds_the_output(kind, bad, tmp_path, request):
    design = request.getfixturevalue(kind)
    c_step = compiled(design, tmp_path, "double", limits=(-0.1, 0.1))
    hit, clean = (design.controller.start(limits=(-0.1, 0.1)) for _ in range(2))
    size = 1 if kind == "position_design" else 3
    last = 0
    for k in range(12):
        w = bad if k == 8 else 1e-4
        x = np.full(size, bad if k in (0, 5) else 1e-5 * k)
        measured = x[0] if size == 1 else x
        last = last if k in (0, 5, 8) else np.ravel(clean.step(w, measured))[0]
        assert np.r_[hit.step(w, measured), c_step(w, x)] == pytest.approx([last, last])
        assert hit.fault == (k in (0, 5, 8))


@needs_cc
def test_a_resonant_controller_recovers_from_saturation_in_float(tmp_path):
    dt = 5e-5
    turn = 100 * np.pi * 5e-5
    p = reduce(np.convolve, ([1, -2 * np.cos(h * turn), 1] for h in (1, 3, 5)))
    plant = pr.Plant.from_control(([1], [0.01, 1]), dt=dt)
    poles = np.exp([-0.03, *(-0.005 + sign * 1j * h * turn for h in (1, 3, 5) for sign in (1, -1))])
    step = compiled(pr.place(plant, poles, fixed_p=p), tmp_path, "float", limits=(-1.5, 1.5))
    y = 0.0
    outputs = []
    for k in range(24_000):
        load = (3 if 4000 < k < 8000 else 1) * np.sin(turn * k) + 0.2 * np.sin(5 * turn * k)
        y = -plant.a[1] * y + plant.b[1] * (step(0, [y]) + load)
        outputs.append(y)
    assert np.abs(outputs[-2000:]).max() < 1e-3 < 0.1 < np.abs(outputs[4000:8000]).max()


def test_a_controller_of_ones_own_is_saved_and_exported(tmp_path):
    plant = pr.Plant.from_control(([1], [1, 1]), dt=0.04)
    controller = pr.PID(2, 5).sample(0.04)
    with pytest.raises(TypeError, match=r"Design\(controller, verify"):
        pr.export_c(controller)
    design = pr.Design(controller, pr.verify(plant, controller), plant, None, "mine")
    pr.save(design, tmp_path / "d.json")
    assert pr.export_c(pr.load(tmp_path / "d.json")) == pr.export_c(design)


def test_an_unstable_controller_is_noted():
    plant = pr.Plant.from_control(([100], np.polymul([1, 1], [1, 0.4, 100])), dt=0.1)
    design = pr.place(plant, np.exp(-0.12 * np.linspace(1, 2, 6)), integrator=True)
    assert np.abs(np.roots(design.controller.p)).max() > 1
    assert "may not recover from saturation" in design.notes[0]


def test_a_proof_is_reused_only_for_the_very_same_controller(monkeypatch):
    design = pr.place(pr.Plant([0, 1], [1, -0.9], dt=0.1), [0.5, 0.6], integrator=True)
    verify_loop = Mock(wraps=c99.verify_loop)
    monkeypatch.setattr(c99, "verify_loop", verify_loop)
    source = c99.write_c(design, None, name="controller", just_verified=True)
    assert verify_loop.call_count == 0
    assert pr.export_c(design) == source
    assert verify_loop.call_count == 1
    c99.write_c(design, None, name="controller", ctype="float", just_verified=True)
    assert verify_loop.call_count == 2
