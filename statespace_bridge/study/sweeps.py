"""Sweep a method's parameters, or draw plants at random under one controller."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.file_io import files
from polyrobust.file_io.files import PathLike
from polyrobust.plants.uncertainty import Hull
from statespace_bridge.simulation.simulator import Scenario, simulate
from statespace_bridge.study import rows, workers
from statespace_bridge.study.definition import reader
from statespace_bridge.study.definition.arguments import Arguments
from statespace_bridge.study.definition.schema import Method
from statespace_bridge.study.definition.study import Law, Study, as_study, ball_masses, method_named
from statespace_bridge.study.methods import Proposal
from statespace_bridge.study.points import Points, with_pareto_fronts
from statespace_bridge.study.report.record_tables import Record

_MAX_POINTS, _MAX_RUNS = 10_000, 1_000_000
_BATCH = 250  # runs simulated together. It is fixed, so that no executor can change the draws


def sweep(
    study: Study | PathLike,
    method: str | None = None,
    vary: Mapping[str, Sequence[object]] | None = None,
    *,
    executor: Executor | None = None,
    progress: bool = False,
    out: PathLike | None = None,
) -> Points:
    """Design, verify and simulate at every combination of some settings of one method.

    Each point is judged on the spec that it was designed for.

    Parameters
    ----------
    study : Study, path, or the name of a bundled study
    method : str, optional
        The name of one of the study's methods. With no `method` and `vary`, its own sweeps.
    vary : mapping of key to values
        Any keys of that method, such as ``{"angle": [50, 60, 70]}``.
    executor : concurrent.futures.Executor, optional
        By default this process, or local ones once the work is long enough to pay for them.
    progress : bool
        Show a progress bar on standard error.
    out : path, optional
        A folder for the results. They are written as they arrive.

    Returns
    -------
    Points
        A point that fails says why. After Ctrl-C, those that had finished.
    """
    study = as_study(study)
    if (method is None) != (vary is None):
        raise ValueError("give both method and vary, or neither for the study's own sweeps")
    plans = [(method, vary)] if method and vary else [(s.method, s.vary) for s in study.sweeps]
    if not plans:
        raise ValueError("the study has no [[sweeps]]: name a method and what to vary")
    labels: list[Record] = []
    tasks: list[Callable[[], list[Record]]] = []
    for name, values in plans:
        base = method_named(study, name)
        if not all(isinstance(v, Sequence | np.ndarray) and len(v) for v in values.values()):
            raise ValueError("vary must map each key to a list of values")
        checks.within_limit(
            len(tasks) + math.prod(map(len, values.values())),
            _MAX_POINTS,
            "the number of points",
            "Vary fewer keys at once",
        )
        for combination in product(*values.values()):
            changes = reader.fold(dict(zip(values, combination)))
            kept = base.model_dump(
                exclude_unset=True,
                exclude={"angle", "damping"} if {"angle", "damping"} & set(changes) else None,
            )
            with reader.under("vary"):
                point = reader.validate(Method, kept | changes)
                spec = Arguments.of(point, study.spec, study.plant.dt).spec
            label = ", ".join(f"{key} {value}" for key, value in changes.items())
            labels.append(
                {"name": label, "sweep": f"{base.label}: {', '.join(changes)}", "settings": changes}
            )
            tasks.append(partial(_point, replace(study, spec=spec), point))
    return _gather(Points(study.name, "sweep", ()), labels, tasks, executor, progress, out)


def _point(study: Study, method: Method) -> list[Record]:
    row = rows.designed(study, method)
    record = rows.simulated(study, [row], rows.scenario_for(study, [row]))[0].record()
    return [record | {"controller": row.design and row.design.controller.difference_equation()}]


def monte_carlo(
    study: Study | PathLike,
    name: str,
    *,
    runs: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = False,
    out: PathLike | None = None,
) -> Points:
    """Simulate one method or controller of a study, by `name`, on plants drawn at random.

    Plants are uniform over the physical box if there is one, and else over the hull's weights.
    The maglev draws its position between the working points, and its mass between the
    scenario's masses. The other arguments are those of `sweep`.
    """
    study, runs = as_study(study), checks.whole(runs, "runs", 1, _MAX_RUNS)
    seeds = np.random.SeedSequence(checks.whole(seed, "seed", 0, 2**63)).spawn(
        math.ceil(runs / _BATCH)
    )
    given = dict(study.controllers)
    if name in given:
        row = rows.judged_row(study, name, "given", Proposal(given[name]))
    else:
        row = rows.designed(study, method_named(study, name))
    if row.design is None:
        raise ValueError(f"{name} gives no controller to simulate. {row.reason}")
    task = partial(_batch, study, row.design.controller, rows.scenario_for(study, [row]))
    tasks = [partial(task, s, min(_BATCH, runs - i * _BATCH)) for i, s in enumerate(seeds)]
    labels = [{"name": row.name, "batch": i} for i in range(len(tasks))]
    return _gather(
        Points(f"{study.name or 'Study'}, {row.name} (the spec {row.status})", "monte-carlo", ()),
        labels,
        tasks,
        executor,
        progress,
        out,
    )


def _batch(
    study: Study, law: Law, scenario: Scenario, seed: np.random.SeedSequence, runs: int
) -> list[Record]:
    random, plant, given = np.random.default_rng(seed), study.plant, study.plant.given
    drawn: list[Record]
    plants: Any
    if plant.rig:
        masses = ball_masses(study)
        place, mass = (
            random.uniform(np.min(v), np.max(v), runs) for v in (plant.positions, masses)
        )
        drawn = [{"position": x, "mass": m} for x, m in zip(place.tolist(), mass.tolist())]
        plants = plant.rig.plant(place, mass)
    else:
        settings, members = zip(*given.described.draw(random, runs))
        drawn, plants = list(settings), type(given)(Hull(members))
    result = simulate(plants, law, replace(scenario, seed=int(random.integers(2**62))))
    measures = zip(
        result.iae.tolist(),
        result.tv0.tolist(),
        result.tv1.tolist(),
        np.isfinite(result.lost).tolist(),
    )
    return [
        rows.finite(
            {
                "settings": at,
                "status": "lost" if lost else "ran",
                "iae": iae,
                "tv0": tv0,
                "tv1": tv1,
            }
        )
        for at, (iae, tv0, tv1, lost) in zip(drawn, measures)
    ]


def _gather(
    empty: Points,
    labels: Sequence[Record],
    tasks: Sequence[Callable[[], list[Record]]],
    executor: Executor | None,
    progress: bool,
    out: PathLike | None,
) -> Points:
    results: dict[int, list[Record]] = {}
    journal = files.make_folder(out) / f"{empty.kind}.partial.jsonl" if out is not None else None

    def finished(i: int, result: Any) -> None:
        if isinstance(result, BaseException):
            result = [{"status": "error", "reason": f"{type(result).__name__}: {result}"}]
        results[i] = [labels[i] | record | labels[i] for record in result]
        if journal:  # survives even a kill
            with journal.open("a", encoding="utf-8") as file:
                file.writelines(json.dumps(record) + "\n" for record in results[i])

    complete = workers.run(tasks, finished, executor, progress)
    records = tuple(record for i in sorted(results) for record in results[i])
    points = with_pareto_fronts(replace(empty, records=records, complete=complete))
    if not complete:
        warnings.warn(f"interrupted after {len(results)} of {len(tasks)} tasks", stacklevel=3)
    if journal:
        points.write(journal.parent)
        journal.unlink(missing_ok=True)
    return points
