"""Sweep a method's settings, or simulate one controller on plants drawn at random.

Both split their work into independent tasks, each of which returns a list of records. The results
do not depend on the executor that runs the tasks, or on the order in which they finish.
"""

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
from statespace_bridge.study.definition.given_controllers import StudyController
from statespace_bridge.study.definition.schema import Method
from statespace_bridge.study.definition.study import Study, as_study, ball_masses, method_named
from statespace_bridge.study.methods import Proposal
from statespace_bridge.study.points import Points, with_pareto_fronts
from statespace_bridge.study.report.record_tables import Record

# A sweep has at most this many points.
_MAX_POINTS = 10_000
# A Monte Carlo run draws at most this many plants.
_MAX_RUNS = 1_000_000
# This many runs are simulated together. It is fixed, so that no executor can change the draws.
_BATCH_SIZE = 250

_RecordTask = Callable[[], list[Record]]
_Grid = Mapping[str, Sequence[object]]  # the values that each varied key takes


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

    Each point is verified against the spec that it was designed for.

    Parameters
    ----------
    study : Study, str or path
        A study, the path of a study file, or the name of a bundled study.
    method : str, optional
        The name of one of the study's methods. With neither `method` nor `vary`, the sweeps that
        the study lists are run.
    vary : mapping of str to sequence, optional
        The values for any keys of that method, such as ``{"angle": [50, 60, 70]}``.
    executor : concurrent.futures.Executor, optional
        Where the points are computed. By default that is this process, or local ones once the
        work is long enough to pay for them.
    progress : bool, optional
        Whether to show a progress bar on standard error.
    out : str or path, optional
        A folder for the results. They are written as they arrive.

    Returns
    -------
    Points
        One record per combination. A point that fails says why. After Ctrl-C, it holds the points
        that had finished.

    Raises
    ------
    ValueError
        If there is nothing to sweep, if a name, key or value is wrong, or if there are more than
        10,000 points. That is checked before any design starts.

    See Also
    --------
    compare : Run every method of a study once.
    monte_carlo : Simulate one controller on plants drawn at random.
    dask_executor : An executor on a Dask cluster.

    Examples
    --------
    A faster closed-loop pole lowers the IAE and raises the noise gain.

    >>> import statespace_bridge as ssb
    >>> study = ssb.Study.from_dict({
    ...     "plant": {"dt": 0.1, "b": [0, [0.9, 1.1]], "a": [1, -0.9]},
    ...     "spec": {"integrator": True},
    ...     "methods": [{"method": "place", "poles": [0.5, 0.5]}],
    ... })
    >>> points = ssb.sweep(study, "place", {"poles": [[0.7, 0.7], [0.4, 0.4]]})
    >>> slow, fast = points.records
    >>> slow["status"], fast["status"]
    ('holds', 'holds')
    >>> fast["iae"] < slow["iae"], fast["noise_gain"] > slow["noise_gain"]
    (True, True)
    """
    study = as_study(study)
    labels: list[Record] = []
    tasks: list[_RecordTask] = []
    for method_name, grid in _requested_sweeps(study, method, vary):
        base_method = method_named(study, method_name)
        _check_grid(grid, earlier_points=len(tasks))
        for combination in product(*grid.values()):
            changes = reader.normalise(dict(zip(grid, combination)))
            tasks.append(_point_task(study, base_method, changes))
            labels.append(_point_label(base_method, changes))
    return _run_tasks(Points(study.name, "sweep", ()), labels, tasks, executor, progress, out)


def _requested_sweeps(
    study: Study, method: str | None, vary: _Grid | None
) -> list[tuple[str, _Grid]]:
    """Return the method's name and the grid of each sweep: the caller's, or else the study's."""
    if (method is None) != (vary is None):
        raise ValueError("give both method and vary, or neither for the study's own sweeps")
    if method and vary:
        return [(method, vary)]
    if not study.sweeps:
        raise ValueError("the study has no [[sweeps]]: name a method and what to vary")
    return [(section.method, section.vary) for section in study.sweeps]


def _check_grid(grid: _Grid, earlier_points: int) -> None:
    """Raise `ValueError` unless each key has a list of values, and the points are not too many."""
    if not all(
        isinstance(values, Sequence | np.ndarray) and len(values) for values in grid.values()
    ):
        raise ValueError("vary must map each key to a list of values")
    point_count = earlier_points + math.prod(map(len, grid.values()))
    checks.within_limit(point_count, _MAX_POINTS, "the number of points", "Vary fewer keys at once")


def _point_task(study: Study, base_method: Method, changes: Record) -> _RecordTask:
    """Check the changes to a method's settings, and return the task that evaluates them."""
    # These two keys state the same bound, so a new value for either replaces both.
    damping_keys = {"angle", "damping"}
    replaced_keys = damping_keys if damping_keys & set(changes) else None
    base_settings = base_method.model_dump(exclude_unset=True, exclude=replaced_keys)
    with reader.under_key("vary"):
        method = reader.validate(Method, base_settings | changes)
        spec = Arguments.of(method, study.spec, study.plant.dt).spec
    return partial(_evaluate_point, replace(study, spec=spec), method)


def _point_label(base_method: Method, changes: Record) -> Record:
    """Return the keys that identify a point, which its record has even if its task fails."""
    return {
        "name": ", ".join(f"{key} {value}" for key, value in changes.items()),
        "sweep": f"{base_method.label}: {', '.join(changes)}",
        "settings": changes,
    }


def _evaluate_point(study: Study, method: Method) -> list[Record]:
    """Design, verify and simulate at one point of a sweep, and return a list of its one record."""
    row = rows.designed_row(study, method)
    scenario = rows.scenario_for(study, [row])
    (simulated_row,) = rows.with_simulations(study, [row], scenario)
    record = simulated_row.record()
    record["controller"] = row.design.controller.difference_equation() if row.design else None
    return [record]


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
    """Simulate one method or controller of a study on plants drawn at random.

    Plants are uniform over the physical box if there is one, and else over the hull's weights.
    The maglev draws its position between the working points, and its mass between the
    scenario's masses.

    Parameters
    ----------
    study : Study, str or path
        A study, the path of a study file, or the name of a bundled study.
    name : str
        The name of one of the study's controllers or methods.
    runs : int, optional
        The number of plants to draw, at most 1,000,000.
    seed : int, optional
        The seed for the plants and the noise. It gives the same results on any executor.
    executor : concurrent.futures.Executor, optional
        Where the runs are simulated. By default that is this process, or local ones once the
        work is long enough to pay for them.
    progress : bool, optional
        Whether to show a progress bar on standard error.
    out : str or path, optional
        A folder for the results. They are written as they arrive.

    Returns
    -------
    Points
        One record per plant, with the drawn ``settings``, the ``status`` ``"ran"`` or ``"lost"``,
        and ``iae``, ``tv0`` and ``tv1``. After Ctrl-C, it holds the runs that had finished.

    Raises
    ------
    ValueError
        If the study has nothing of that name, or the method gives no controller.

    See Also
    --------
    compare : Verify every controller of a study on the whole family.
    sweep : Design at every combination of some settings.
    dask_executor : An executor on a Dask cluster.

    Examples
    --------
    >>> import statespace_bridge as ssb
    >>> study = ssb.Study.from_dict({
    ...     "plant": {"dt": 0.1, "model": "k / (s + 1)", "parameters": {"k": [0.9, 1.1]}},
    ...     "controllers": [{"name": "PI", "kp": 1, "ki": 1}],
    ... })
    >>> points = ssb.monte_carlo(study, "PI", runs=20, seed=1)
    >>> len(points.records), points.holds
    (20, True)
    >>> all(0.9 <= record["settings"]["k"] <= 1.1 for record in points.records)
    True
    """
    study = as_study(study)
    runs = checks.whole(runs, "runs", 1, _MAX_RUNS)
    seed = checks.whole(seed, "seed", 0, 2**63)
    batch_seeds = np.random.SeedSequence(seed).spawn(math.ceil(runs / _BATCH_SIZE))

    row = _row_named(study, name)
    if row.design is None:
        raise ValueError(f"{name} gives no controller to simulate. {row.reason}")
    controller = row.design.controller
    scenario = rows.scenario_for(study, [row])

    labels: list[Record] = []
    tasks: list[_RecordTask] = []
    for batch, batch_seed in enumerate(batch_seeds):
        batch_runs = min(_BATCH_SIZE, runs - batch * _BATCH_SIZE)
        tasks.append(partial(_simulate_batch, study, controller, scenario, batch_seed, batch_runs))
        labels.append({"name": row.name, "batch": batch})
    title = f"{study.name or 'Study'}, {row.name} (the spec {row.status})"
    return _run_tasks(Points(title, "monte-carlo", ()), labels, tasks, executor, progress, out)


def _row_named(study: Study, name: str) -> rows.Row:
    """Return the verified row of the study's controller of this name, or else of its method."""
    controllers = dict(study.controllers)
    if name in controllers:
        return rows.verified_row(study, name, "given", Proposal(controllers[name]))
    return rows.designed_row(study, method_named(study, name))


def _simulate_batch(
    study: Study,
    controller: StudyController,
    scenario: Scenario,
    seed: np.random.SeedSequence,
    runs: int,
) -> list[Record]:
    """Draw `runs` plants, simulate the controller on all at once, and return a record of each."""
    rng = np.random.default_rng(seed)
    drawn_settings, plants = _draw_plants(study, rng, runs)
    noise_seed = int(rng.integers(2**62))
    simulation = simulate(plants, controller, replace(scenario, seed=noise_seed))
    results = zip(
        drawn_settings,
        simulation.iae.tolist(),
        simulation.tv0.tolist(),
        simulation.tv1.tolist(),
        np.isfinite(simulation.lost).tolist(),
    )
    records = []
    for settings, iae, tv0, tv1, is_lost in results:
        status = "lost" if is_lost else "ran"
        record = {"settings": settings, "status": status, "iae": iae, "tv0": tv0, "tv1": tv1}
        records.append(rows.none_if_not_finite(record))
    return records


def _draw_plants(study: Study, rng: np.random.Generator, runs: int) -> tuple[list[Record], Any]:
    """Draw plants, and return the parameters of each, and all of them as one plant to simulate."""
    plant = study.plant
    if not plant.rig:
        settings, plants = zip(*plant.given.described.draw(rng, runs))
        return list(settings), type(plant.given)(Hull(plants))
    listed_masses = ball_masses(study)
    positions = rng.uniform(np.min(plant.positions), np.max(plant.positions), runs)
    masses = rng.uniform(np.min(listed_masses), np.max(listed_masses), runs)
    rig_settings = [
        {"position": position, "mass": mass}
        for position, mass in zip(positions.tolist(), masses.tolist())
    ]
    return rig_settings, plant.rig.plant(positions, masses)


def _run_tasks(
    empty_points: Points,
    labels: Sequence[Record],
    tasks: Sequence[_RecordTask],
    executor: Executor | None,
    progress: bool,
    out: PathLike | None,
) -> Points:
    """Run the tasks, and fill `empty_points` with their labelled records, in the tasks' order.

    With a folder `out`, each record is appended to a journal there as it arrives, so that it
    survives even a kill. At the end, the result files replace the journal.
    """
    records_by_task: dict[int, list[Record]] = {}
    journal = None
    if out is not None:
        journal = files.make_folder(out) / f"{empty_points.kind}.partial.jsonl"

    def store(index: int, result: Any) -> None:
        """Keep the records of one task, or a record of its exception."""
        if isinstance(result, BaseException):
            result = [{"status": "error", "reason": f"{type(result).__name__}: {result}"}]
        label = labels[index]
        # The label is merged twice: its keys come first, and its values win.
        records_by_task[index] = [label | record | label for record in result]
        if journal:
            with journal.open("a", encoding="utf-8") as file:
                file.writelines(json.dumps(record) + "\n" for record in records_by_task[index])

    complete = workers.run(tasks, store, executor, progress)
    records = [record for index in sorted(records_by_task) for record in records_by_task[index]]
    points = with_pareto_fronts(replace(empty_points, records=tuple(records), complete=complete))
    if not complete:
        message = f"interrupted after {len(records_by_task)} of {len(tasks)} tasks"
        warnings.warn(message, stacklevel=3)
    if journal:
        points.write(journal.parent)
        journal.unlink(missing_ok=True)
    return points
