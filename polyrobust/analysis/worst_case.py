"""Search a box for its worst members. This finds witnesses, and proves nothing.

A loop has several measures, such as its pole radius, its damping angle and its sensitivities. The
search evaluates them all on points spread over the box. For each measure it takes a few of the
worst points that lie apart, and scans from each along every side of the box. It moves to the worst
point found, and scans again: first over the whole length of each side, which finds a resonance or a
peak inside a range, and then over shorter and shorter stretches.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from polyrobust.analysis.loop import Loop
from polyrobust.checks import Array
from polyrobust.clock import FULL_BUDGET, ProofBudget
from polyrobust.formulas.parameters import Parameters
from polyrobust.plants.box import Box, Mixtures, hull_as_box
from polyrobust.plants.uncertainty import ParameterSet

Scores = Callable[[Array], Array]  # a row for each point and a column for each measure


class SearchEffort(NamedTuple):
    """How hard to look. Each scan has a reach, as a share of a side, and a number of points."""

    extra_points: int
    starts: int
    scans: tuple[tuple[float, int], ...]


_ZOOMS = ((1 / 32, 5), (1 / 128, 5), (1 / 512, 5))
QUICK = SearchEffort(
    0, 2, ((1, 9), (1, 9), (1 / 8, 5), *_ZOOMS)
)  # where a proof will find what it misses
BRIEF = SearchEffort(0, 1, ((1, 9), (1 / 8, 5)))  # for a cost, which is slow to evaluate
GLOBAL = SearchEffort(600, 3, ((1, 65), (1, 33), (1, 33), *_ZOOMS))

_APART = 0.3  # starts differ by this share of some side
_MAX_SIDES = 16  # in one scan; of more, a seeded choice
_CHEAP_DEGREE = 20  # above it, roots are slow to find, and the search takes fewer points
_FEWEST_POINTS = 40
_SEEDS = 60  # points of a box, beside its corners, from which a costly figure is searched
_MAX_MIXED = 16  # vertices of a hull; of more, only they are searched


class SearchResult(NamedTuple):
    """Local maxima of the measures: their points, the measure that each is for, and all scores."""

    points: Array
    measures: Array
    scores: Array

    @property
    def own_scores(self) -> Array:
        return self.scores[np.arange(len(self.points)), self.measures]

    @property
    def worst(self) -> Array:
        """The worst point by each measure."""
        return np.unique(self.points[self.scores.argmax(axis=0)], axis=0)

    @property
    def outside(self) -> Array:
        """The points whose own measure is over its bound, which is a score of zero."""
        return np.unique(self.points[self.own_scores >= 0], axis=0)


def worst_plants(
    box: ParameterSet[Any],
    scores: Scores,
    effort: SearchEffort,
    degree: int,
    seeds: Array | None = None,
    budget: ProofBudget = FULL_BUDGET,
) -> SearchResult:
    """Maximise each column of `scores`, from `seeds` or from points all over the box.

    Once the `budget` has expired, only a few corners are scored, and no scan begins.
    """
    random, costly = np.random.default_rng(0), degree > _CHEAP_DEGREE
    scores = _remembered(scores)
    if budget.expired and isinstance(box, Box):
        seeds = box.first_points()
    elif seeds is None:
        seeds = box.points
        if isinstance(box, Box):
            seeds = np.vstack([seeds, box.drawn(random, effort.extra_points)])
            count = max(int(len(seeds) * (_CHEAP_DEGREE / max(degree, 1)) ** 2), _FEWEST_POINTS)
            if costly and count < len(seeds) and not isinstance(box, Mixtures):
                seeds = np.vstack([box.limits.T, random.permutation(seeds)[:count]])
    values = scores(seeds)
    starts = [
        (row, measure)
        for measure, column in enumerate(values.T)
        for row in _worst_apart(box, seeds, column, max(effort.starts - costly, 1))
    ]
    rows, measures = np.transpose(starts)
    found = SearchResult(seeds[rows], measures, values[rows])
    for reach, count in effort.scans if len(box.uncertain_indices) else ():
        if budget.expired:
            break
        sides = random.permutation(box.uncertain_indices)[:_MAX_SIDES]
        found = _scanned(box, scores, found, sides, reach, count)
    return found


def _worst_apart(box: ParameterSet[Any], points: Array, score: Array, count: int) -> list[int]:
    unit = points[:, box.varying] / np.ptp(box.limits, axis=1)[box.varying]
    free, chosen = np.arange(len(points)), list[int]()
    while len(free) and len(chosen) < count:
        chosen.append(int(free[score[free].argmax()]))
        free = free[np.abs(unit[free] - unit[chosen[-1]]).max(axis=1, initial=0) > _APART]
    return chosen


def _scanned(
    box: ParameterSet[Any],
    scores: Scores,
    found: SearchResult,
    sides: Array,
    reach: float,
    count: int,
) -> SearchResult:
    """Scan each side from each point. Then make the best moves of several sides at once."""
    starts, (low, high) = np.arange(len(found.points)), box.limits[sides].T
    here = found.points[:, sides]
    first = np.maximum(here - reach * (high - low), low)
    last = np.minimum(here + reach * (high - low), high)
    values = np.linspace(first, last, count, axis=-1)  # by start, side and place
    on_side = np.arange(len(box.limits)) == sides[:, None]
    lines = np.where(on_side[:, None], values[..., None], found.points[:, None, None])
    line_scores = scores(lines)
    own = line_scores[starts, :, :, found.measures]
    moves = np.take_along_axis(values, own.argmax(axis=-1)[..., None], -1)[..., 0]
    rank = np.argsort(np.argsort(-own.max(axis=-1), axis=1), axis=1)
    together = np.repeat(found.points[:, None], len(sides), axis=1)
    taken = rank[:, None, :] <= np.arange(len(sides))[:, None]
    together[..., sides] = np.where(taken, moves[:, None], here[:, None])
    points, tried = (
        np.concatenate(
            [old[:, None], new.reshape(len(starts), -1, old.shape[1]), last_ones], axis=1
        )
        for old, new, last_ones in (
            (found.points, lines, together),
            (found.scores, line_scores, scores(together)),
        )
    )
    best = tried[starts, :, found.measures].argmax(axis=1)
    return SearchResult(points[starts, best], found.measures, tried[starts, best])


def _remembered(scores: Scores) -> Scores:
    """For an array of points of any shape. No point is scored twice."""
    known: dict[bytes, Array] = {}

    def scored(points: Array) -> Array:
        keys = [point.tobytes() for point in points.reshape(-1, points.shape[-1])]
        if new := [key for key in dict.fromkeys(keys) if key not in known]:
            values = scores(np.array([np.frombuffer(key) for key in new]))
            known.update(zip(new, np.where(np.isnan(values), -np.inf, values)))
        return np.array([known[key] for key in keys]).reshape(*points.shape[:-1], -1)

    return scored


def on_points(loop: Loop, box: ParameterSet[Any], figures: Callable[[Loop], Array]) -> Scores:
    """Figures of a loop's vertices, as a function of points of a box."""
    return lambda points: figures(loop.on(box.plants_at(points)))


class WorstCase(NamedTuple):
    """The largest value of a figure, and the member that has it."""

    value: float
    plant: Any
    weights: Array | None
    parameters: Parameters | None = None


def worst_vertices(loop: Loop, figures: Callable[[Loop], Array]) -> list[WorstCase]:
    values, vertex = figures(loop), np.arange(loop.plants.count)
    rows = zip(values.max(axis=0), values.argmax(axis=0))
    return [WorstCase(value, loop.plants.vertices[j], 1.0 * (vertex == j)) for value, j in rows]


def worst_of(
    loop: Loop,
    figures: Callable[[Loop], Array],
    effort: SearchEffort = BRIEF,
    seeds: int = _SEEDS,
    budget: ProofBudget = FULL_BUDGET,
) -> list[WorstCase]:
    """For each column of figures, the worst that a search of the loop's whole family finds."""
    plants = loop.plants
    if plants.box is None and not (1 < plants.count <= _MAX_MIXED and loop.can_mix):
        return worst_vertices(loop, figures)
    box = plants.box or hull_as_box(plants.example, plants.stacks)
    found = worst_plants(box, on_points(loop, box, figures), effort, 0, box.seeds(seeds), budget)
    points = zip(found.scores.max(axis=0), found.points[found.scores.argmax(axis=0)])
    return [WorstCase(value, box.plant_at(point), *box.described(point)) for value, point in points]
