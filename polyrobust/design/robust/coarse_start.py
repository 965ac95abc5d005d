"""A start for a long dead time, from a design at a longer period.

The gains hardly move with the period. So the search runs on plants that are sampled just often
enough to see their dead time, and its controller is carried back and tuned.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polyrobust.checks import Array
from polyrobust.controllers.controller import Controller
from polyrobust.design.robust.design_problem import Task
from polyrobust.design.robust.parametrisations import weighted_pid
from polyrobust.design.structure import Factors
from polyrobust.plants.family import PlantFamily
from polyrobust.plants.plant import Plant, samples_of_delay
from polyrobust.plants.uncertainty import Hull
from polyrobust.polynomials.expansions import roots
from polyrobust.polynomials.integrators import count_integrators, split_integrators
from polyrobust.polynomials.recurrence import filtered

_COARSE_DELAY = 5  # samples
_NO_LAG = 0.02  # a root within this radius, or a negative one, has no counterpart


def coarse_starts(
    task: Task, members: list[Plant], nominal: Plant, free: tuple[int, int]
) -> Iterator[Controller]:
    """The task keeps its integrators, and those of its bounds that no period changes."""
    factor = math.ceil(samples_of_delay(Hull(members).stacks[0]) / _COARSE_DELAY)
    family, sums = (
        PlantFamily([_held(G, factor) for G in members]),
        count_integrators(task.factors.p),
    )
    coarse = replace(
        task,
        spec=replace(
            task.spec,
            radius=task.spec.radius and task.spec.radius**factor,
            damping=None,
            overshoot=None,
            max_frequency=None,
        ),
        factors=Factors(np.atleast_1d(np.poly(np.ones(sums))), np.ones(1)),
        sensitivity_bounds=tuple(bound for bound in task.sensitivity_bounds if bound.band is None),
        aim=replace(task.aim, settled=math.ceil(task.aim.settled / factor), max_noise_gain=None),
        rate=min(task.rate * factor, 0.5),
        rough=True,
    )
    if any(goal.band for goal in task.aim.goals):
        coarse = replace(coarse, aim=replace(coarse.aim, objective="effort", goals=()))
    for iterate in coarse.search(family, free, False, [])[:1]:
        if not (law := coarse.controller(iterate.x, free, family[0])):
            continue
        if task.structure:
            pid = weighted_pid(law)
            yield replace(pid, tf=pid.tf + task.filtered * law.dt / 2).sample(nominal.dt)
            continue
        p, q = (_matched(c, factor) for c in (split_integrators(law.p)[1], law.q))
        rest = split_integrators(task.factors.p)[1]
        q = q / factor**sums * (rest.sum() / (task.factors.q.sum() or 1) or 1)
        if fine := task.factors.controller(q, p, nominal):
            yield fine


def _held(plant: Plant, factor: int) -> Plant:
    """The plant whose input is held for so many samples."""
    a = np.atleast_1d(np.poly(plant.poles**factor).real)
    taps = len(plant.b) // factor + len(a) + 1
    step = filtered(plant.b, plant.a, np.ones(taps * factor))[::factor]
    b = np.convolve(a, np.diff(step, prepend=0))[:taps]
    return Plant(np.trim_zeros(b * (np.abs(b) > 1e-9 * np.abs(b).max()), "b"), a, plant.dt * factor)


def _matched(c: Array, factor: int) -> Array:
    """With the same roots in s, and the same static gain."""
    z = roots(c)
    z = z[(np.abs(z) > _NO_LAG) & ((z.real > 0) | (z.imag != 0))]
    fine = np.atleast_1d(np.poly(z ** (1 / factor)).real)
    return fine * c.sum() / (fine.sum() or 1)
