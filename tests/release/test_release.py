"""What each release offered still works. Its own code wrote or read every file in its folder."""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
import typer

import statespace_bridge as ssb
from statespace_bridge.cli import app

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/names.json"))


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def each_file(pattern):
    paths = sorted(HERE.glob(f"*/{pattern}"))
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}-{p.stem}")


each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@each_release
def test_every_released_name_is_still_there(release):
    for name in recorded(release, "names"):
        owner, _, member = name.rpartition(".")
        fields = getattr(resolve_name(owner), "__dataclass_fields__", ())
        assert hasattr(resolve_name(owner), member) or member in fields, name


# The manual gives the upgrade step for each of these.
CHANGED_DEFAULTS = {
    ("polyrobust.robust_design", "objective"): "None",
    ("statespace_bridge.output_design", "objective"): "None",
}


@each_release
def test_every_released_argument_keeps_its_place_and_default(release):
    for name, released in recorded(release, "names").items():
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
                assert repr(now[key].default) == CHANGED_DEFAULTS.get((name, key), default), name
        kept = {argument.lstrip("*").partition("=")[0] for argument in released} - {""}
        assert kept <= set(now), name
        assert all(now[key].default is not inspect.Parameter.empty for key in set(now) - kept), name


@each_release
def test_every_released_flag_is_still_there(release):
    commands = typer.main.get_command(app).commands
    for name, flags in recorded(release, "flags").items():
        now = {flag for p in commands[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert set(flags) <= now


@each_file("design-*.json")
def test_a_released_design_opens_whole(path, tmp_path):
    design = ssb.load(path)
    holds, basis, radius = recorded(path.parent, "results")[path.name]
    assert (design.verdict.holds, design.verdict.basis) == (holds, basis)
    assert design.verdict.radius == pytest.approx(radius, abs=1e-6)
    ssb.save(design, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


@each_file("study-*.toml")
def test_a_released_study_opens_whole(path):
    rows, released = ssb.compare(path).rows, recorded(path.parent, "results")[path.name]
    assert [[row.name, row.status] for row in rows] == [row[:2] for row in released]
    for row, (*_, radius, iae) in zip(rows, released):
        if row.method == "given":  # a design may find another gain, or another reference path
            found = row.record()
            assert np.allclose([found["radius"], found["iae"]], [radius, iae], rtol=1e-3)
