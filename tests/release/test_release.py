"""What release 0.1.0 offered still works. Its own code wrote every file in the folder 0.1.0."""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
import typer

import statespace_bridge as ssb
from statespace_bridge.cli import app

RELEASE = Path(__file__).parent / "0.1.0"
NAMES, FLAGS, RESULTS = (
    json.loads((RELEASE / f"{name}.json").read_text()) for name in ("names", "flags", "results")
)


def test_every_released_name_is_still_there():
    for name in NAMES:
        owner, _, member = name.rpartition(".")
        fields = getattr(resolve_name(owner), "__dataclass_fields__", ())
        assert hasattr(resolve_name(owner), member) or member in fields, name


def test_every_released_argument_keeps_its_place_and_default():
    for name, released in NAMES.items():
        if released is None:
            continue
        now = dict(inspect.signature(resolve_name(name)).parameters)
        now.pop("self", None)
        by_position = released[: released.index("*")] if "*" in released else released
        for place, argument in enumerate(released):
            key, _, default = argument.lstrip("*").partition("=")
            if argument in by_position:
                assert list(now)[place] == key, name
                assert now[key].kind != inspect.Parameter.KEYWORD_ONLY, name
            if default:
                assert repr(now[key].default) == default, name
        kept = {argument.lstrip("*").partition("=")[0] for argument in released} - {""}
        assert kept <= set(now), name
        assert all(now[key].default is not inspect.Parameter.empty for key in set(now) - kept), name


def test_every_released_flag_is_still_there():
    commands = typer.main.get_command(app).commands
    for name, flags in FLAGS.items():
        now = {flag for p in commands[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert set(flags) <= now


@pytest.mark.parametrize("path", sorted(RELEASE.glob("design-*.json")), ids=lambda path: path.stem)
def test_a_released_design_opens_whole(path, tmp_path):
    design = ssb.load(path)
    holds, basis, radius = RESULTS[path.name]
    assert (design.verdict.holds, design.verdict.basis) == (holds, basis)
    assert design.verdict.radius == pytest.approx(radius, abs=1e-6)
    ssb.save(design, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


@pytest.mark.parametrize("path", sorted(RELEASE.glob("study-*.toml")), ids=lambda path: path.stem)
def test_a_released_study_opens_whole(path):
    rows = ssb.compare(path).rows
    assert [[row.name, row.status] for row in rows] == [row[:2] for row in RESULTS[path.name]]
    for row, (*_, radius, iae) in zip(rows, RESULTS[path.name]):
        if row.method != "lmi":  # a search may find another gain
            found = row.record()
            assert np.allclose([found["radius"], found["iae"]], [radius, iae], rtol=1e-3)
