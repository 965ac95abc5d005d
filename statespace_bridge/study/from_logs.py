"""From logs to a PI and a PID: a study with sound defaults, and the folder that it fills."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import polyrobust as pr
from polyrobust.export.c99 import MARK
from polyrobust.file_io import files
from polyrobust.identification.defaults import usual_noise_gain, usual_period
from polyrobust.identification.fitting import described
from statespace_bridge.study.comparison import Comparison, compare
from statespace_bridge.study.definition.schema import VERSION
from statespace_bridge.study.definition.study import study_of_fit
from statespace_bridge.study.report.gains import gains, how_to_apply

MAX_SENSITIVITY, OVERSHOOT = 1.6, 0.1  # on the worst plant of the box
EXAMPLE = Path(__file__).parent / "definition" / "bundled" / "simulated-heater.csv"


def tune(
    paths: Sequence[Path],
    reading: Mapping[str, Any],
    model: str | None,
    design: Mapping[str, Any],
    folder: Path,
    say: Callable[[object], None],
) -> Comparison:
    """`reading` has the keywords of `read_log`, and `design` the limits. None is the default."""
    paths = [EXAMPLE if str(path) == EXAMPLE.stem and not path.exists() else path for path in paths]
    logs = []
    for path in paths:
        logs.append(pr.read_log(path, **reading))
        say(logs[-1])
    say("Fitting...")
    fit = pr.fit(logs, model)
    dt, noise = design["dt"] or usual_period(fit), design["max_noise_gain"] or usual_noise_gain(fit)
    peak, overshoot = design["max_sensitivity"], design["overshoot"]
    method = {"method": "robust", "objective": "iae", "max_noise_gain": noise}
    sources = [{"file": _seen_from(folder, path), **reading} for path in paths]
    data = {
        "version": VERSION,
        "name": ", ".join(log.name for log in logs)[:120],
        "plant": {"dt": dt, "model": fit.model, "spread": design["spread"], "logs": sources},
        "spec": {"integrator": True, "max_sensitivity": peak, "step": [{"overshoot": overshoot}]},
        "methods": [
            method | {"name": name, "structure": own}
            for name, own in (("PI", "PI"), ("PID", "PIDF"))
        ],
    }
    study = study_of_fit(fit, data)
    say("\n  ".join(described(fit, study.plant.spread)))
    files.make_folder(folder)
    say(
        f"Designing for the least IAE after a load step, with dt {dt:g} s, peak sensitivity "
        f"{peak:g}, "
        f"overshoot {overshoot:.0%} and noise gain {noise:g}..."
    )
    result = compare(study)
    text = "\n".join(_toml(data, "")) + "\n"
    study_file = _free_name(folder, "study", ".toml", lambda old: old == text)
    files.write(study_file, text)
    for row in result.rows:
        say("\n  ".join([f"\n{row.name}: {row.reason}", *gains(row)]))
        if row.design and row.status == "holds":
            name = row.name.lower()
            pr.export_c(
                row.design,
                _free_name(folder, name, ".c", lambda old: old.startswith(MARK)),
                name=name,
            )
    say("\n".join(["", *how_to_apply(study)]))
    say(
        f"\nReport: {result.write(folder)}\nTo change anything, edit {study_file}, and run: "
        f"polyrobust compare {study_file} --out NEW_FOLDER"
    )
    return result


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # it is on another drive
        return path.resolve().as_posix()


def _free_name(folder: Path, stem: str, suffix: str, is_ours: Callable[[str], bool]) -> Path:
    """A file that the user may have written is never replaced."""
    paths = (folder / f"{stem}{f'-{i}' * (i > 1)}{suffix}" for i in count(1))
    return next(path for path in paths if not path.exists() or is_ours(files.read_text(path)))


def _toml(table: Mapping[str, Any], path: str) -> Iterator[str]:
    """Of plain values, tables and lists of tables, in that order."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from (f"\n[{path}{key}]", *_toml(value, f"{path}{key}."))
        elif isinstance(value, list):
            for entry in value:
                yield from (f"\n[[{path}{key}]]", *_toml(entry, f"{path}{key}."))
        elif value is not None:
            yield f"{key} = {json.dumps(value, ensure_ascii=False)}"
