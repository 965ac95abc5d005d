"""This module searches a box for its worst plants. It finds counterexamples, and proves nothing.

A loop has several measures, such as its pole radius, its damping angle and its sensitivities. Each
is maximised by a multistart coordinate search on shrinking grids:

1. Score all measures at seeds that are spread over the box.
2. For each measure, start from a few of the worst seeds that lie apart.
3. From each start, scan along every parameter. Also try the best moves of several parameters at
   once, and go to the worst point seen.
4. Scan again: first over the whole range of each parameter, which finds a resonance or a peak
   inside the range, and then over shorter and shorter stretches.

Points have the shape (n, parameters), and their scores the shape (n, measures). A higher score is
worse.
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

Scores = Callable[[Array], Array]  # maps points to their scores
Metrics = Callable[[Loop], Array]  # maps a loop to scores of shape (vertices, measures)


class SearchEffort(NamedTuple):
    """These settings say how hard a search looks.

    Attributes
    ----------
    extra_points : int
        The number of random seeds, beside the box's own points.
    starts : int
        The number of starts for each measure.
    scans : tuple of (float, int)
        For each scan, its radius as a fraction of a parameter's range, and its number of points.
    """

    extra_points: int
    starts: int
    scans: tuple[tuple[float, int], ...]


_FINE_SCANS = ((1 / 32, 5), (1 / 128, 5), (1 / 512, 5))  # these locate a maximum precisely
# This is for a search that a proof follows, which will find whatever it misses.
QUICK = SearchEffort(extra_points=0, starts=2, scans=((1, 9), (1, 9), (1 / 8, 5), *_FINE_SCANS))
# This is for a cost, which is slow to evaluate.
BRIEF = SearchEffort(extra_points=0, starts=1, scans=((1, 9), (1 / 8, 5)))
# This is the most thorough, for where there is no proof.
GLOBAL = SearchEffort(extra_points=600, starts=3, scans=((1, 65), (1, 33), (1, 33), *_FINE_SCANS))

_START_SEPARATION = 0.3  # two starts differ by more than this fraction of some parameter's range
_MAX_SCANNED_PARAMETERS = 16  # of more parameters, each scan takes a seeded random choice
_CHEAP_DEGREE = 20  # above this degree, roots are slow to find, and the search takes fewer points
_MIN_SEEDS = 40  # a search keeps so many seeds, however high the degree
_METRIC_SEEDS = 60  # points of a box, beside its corners, from which a costly metric is searched
_MAX_MIXED_VERTICES = 16  # in a hull of more vertices, only the vertices are searched


class SearchResult(NamedTuple):
    """A search ends at one local maximum for each of its starts.

    Attributes
    ----------
    points : ndarray, shape (starts, parameters)
        The local maxima.
    measures : ndarray, shape (starts,)
        The index of the measure that each point maximises.
    scores : ndarray, shape (starts, measures)
        All scores at each point.
    """

    points: Array
    measures: Array
    scores: Array

    @property
    def maximised_scores(self) -> Array:
        """Return each point's score by the measure that it maximises, of shape (starts,)."""
        return self.scores[np.arange(len(self.points)), self.measures]

    @property
    def worst(self) -> Array:
        """Return the worst point by each measure, without repeats."""
        return np.unique(self.points[self.scores.argmax(axis=0)], axis=0)

    @property
    def outside(self) -> Array:
        """Return the distinct points whose measure breaks its bound, which is a score of zero."""
        return np.unique(self.points[self.maximised_scores >= 0], axis=0)


def worst_plants(
    box: ParameterSet[Any],
    scores: Scores,
    effort: SearchEffort,
    degree: int,
    seeds: Array | None = None,
    budget: ProofBudget = FULL_BUDGET,
) -> SearchResult:
    """Maximise each column of `scores`, from `seeds` or from points all over the box.

    `degree` is that of the closed loop, and a high one makes the search sparser. Once the `budget`
    has expired, only a few corners are scored, and no scan begins.
    """
    rng = np.random.default_rng(0)
    scores = _memoised(scores)
    if budget.expired and isinstance(box, Box):
        seeds = box.first_points()
    elif seeds is None:
        seeds = _spread_seeds(box, effort.extra_points, degree, rng)

    start_count = effort.starts - 1 if degree > _CHEAP_DEGREE else effort.starts
    result = _choose_starts(box, seeds, scores(seeds), max(start_count, 1))
    if not len(box.uncertain_indices):
        return result
    for radius, point_count in effort.scans:
        if budget.expired:
            break
        parameters = rng.permutation(box.uncertain_indices)[:_MAX_SCANNED_PARAMETERS]
        result = _scan(box, scores, result, parameters, radius, point_count)
    return result


def _spread_seeds(
    box: ParameterSet[Any], extra_points: int, degree: int, rng: np.random.Generator
) -> Array:
    """Return points all over the box, and fewer of them where the degree makes each costly."""
    if not isinstance(box, Box):
        return box.points
    seeds = np.vstack([box.points, box.drawn(rng, extra_points)])
    affordable = max(int(len(seeds) * (_CHEAP_DEGREE / max(degree, 1)) ** 2), _MIN_SEEDS)
    if degree > _CHEAP_DEGREE and affordable < len(seeds) and not isinstance(box, Mixtures):
        lowest_and_highest_corner = box.limits.T
        return np.vstack([lowest_and_highest_corner, rng.permutation(seeds)[:affordable]])
    return seeds


def _choose_starts(
    box: ParameterSet[Any], seeds: Array, seed_scores: Array, count: int
) -> SearchResult:
    """Choose up to `count` seeds for each measure, from which its local searches start."""
    starts = [
        (row, measure)
        for measure, column in enumerate(seed_scores.T)
        for row in _worst_separated_rows(box, seeds, column, count)
    ]
    rows, measures = np.transpose(starts)
    return SearchResult(seeds[rows], measures, seed_scores[rows])


def _worst_separated_rows(
    box: ParameterSet[Any], points: Array, score: Array, count: int
) -> list[int]:
    """Greedily pick the rows of up to `count` points with the highest `score` that lie apart."""
    normalised = points[:, box.varying] / np.ptp(box.limits, axis=1)[box.varying]
    candidates = np.arange(len(points))
    chosen: list[int] = []
    while len(candidates) and len(chosen) < count:
        worst = int(candidates[score[candidates].argmax()])
        chosen.append(worst)
        distances = np.abs(normalised[candidates] - normalised[worst]).max(axis=1, initial=0)
        candidates = candidates[distances > _START_SEPARATION]
    return chosen


def _scan(
    box: ParameterSet[Any],
    scores: Scores,
    current: SearchResult,
    parameters: Array,
    radius: float,
    point_count: int,
) -> SearchResult:
    """Make one step of the coordinate search from each point, along the indexed `parameters`."""
    starts = np.arange(len(current.points))
    grids, lines = _coordinate_lines(box, current.points, parameters, radius, point_count)
    line_scores = scores(lines)
    combined = _combined_moves(
        current.points, parameters, grids, line_scores[starts, :, :, current.measures]
    )

    # The current point comes first, so it stays unless another is strictly worse.
    candidates = _join_candidates(current.points, lines, combined)
    candidate_scores = _join_candidates(current.scores, line_scores, scores(combined))
    worst = candidate_scores[starts, :, current.measures].argmax(axis=1)
    return SearchResult(
        candidates[starts, worst], current.measures, candidate_scores[starts, worst]
    )


def _coordinate_lines(
    box: ParameterSet[Any], points: Array, parameters: Array, radius: float, point_count: int
) -> tuple[Array, Array]:
    """Lay a grid through each point along each of the scanned `parameters`, inside the box.

    Return the values of the moving parameter, of shape (starts, scanned, point_count), and the
    whole points, which have one more axis for all parameters.
    """
    low, high = box.limits[parameters].T
    centres = points[:, parameters]
    first = np.maximum(centres - radius * (high - low), low)
    last = np.minimum(centres + radius * (high - low), high)
    grids = np.linspace(first, last, point_count, axis=-1)
    is_moving = np.arange(len(box.limits)) == parameters[:, None]
    return grids, np.where(is_moving[:, None], grids[..., None], points[:, None, None])


def _combined_moves(points: Array, parameters: Array, grids: Array, grid_scores: Array) -> Array:
    """Return points that make the best moves of several parameters at once.

    `grids` and `grid_scores` have the shape (starts, scanned, point_count). The result has the
    shape (starts, scanned, parameters), and its row k moves the k + 1 parameters that score most.
    """
    best_values = np.take_along_axis(grids, grid_scores.argmax(axis=-1)[..., None], -1)[..., 0]
    ranks = np.argsort(np.argsort(-grid_scores.max(axis=-1), axis=1), axis=1)
    is_moved = ranks[:, None, :] <= np.arange(len(parameters))[:, None]
    unmoved_values = points[:, parameters]
    combined = np.repeat(points[:, None], len(parameters), axis=1)
    combined[..., parameters] = np.where(is_moved, best_values[:, None], unmoved_values[:, None])
    return combined


def _join_candidates(current: Array, on_lines: Array, combined: Array) -> Array:
    """Join the points of one scan, or their scores, into the shape (starts, candidates, width)."""
    start_count, width = current.shape
    flat_lines = on_lines.reshape(start_count, -1, width)
    return np.concatenate([current[:, None], flat_lines, combined], axis=1)


def _memoised(scores: Scores) -> Scores:
    """Wrap `scores` to take any leading axes, to score no point twice, and to give -inf for NaN."""
    cache: dict[bytes, Array] = {}

    def cached_scores(points: Array) -> Array:
        """Score the points that are new in one batch, and look up the rest."""
        keys = [point.tobytes() for point in points.reshape(-1, points.shape[-1])]
        new_keys = [key for key in dict.fromkeys(keys) if key not in cache]
        if new_keys:
            values = scores(np.array([np.frombuffer(key) for key in new_keys]))
            cache.update(zip(new_keys, np.where(np.isnan(values), -np.inf, values)))
        return np.array([cache[key] for key in keys]).reshape(*points.shape[:-1], -1)

    return cached_scores


def on_points(loop: Loop, box: ParameterSet[Any], metrics: Metrics) -> Scores:
    """Turn metrics of a loop's vertices into a function of points of a box."""
    return lambda points: metrics(loop.on(box.plants_at(points)))


class WorstCase(NamedTuple):
    """A metric has its largest `value` at this `plant`.

    The user knows the plant by its `weights` on the vertices of a hull, or by its `parameters`.
    """

    value: float
    plant: Any
    weights: Array | None
    parameters: Parameters | None = None


def worst_vertices(loop: Loop, metrics: Metrics) -> list[WorstCase]:
    """Return the worst vertex for each column of `metrics`."""
    values = metrics(loop)
    cases = []
    for value, vertex in zip(values.max(axis=0), values.argmax(axis=0)):
        weights = np.zeros(loop.plants.count)
        weights[vertex] = 1.0
        cases.append(WorstCase(value, loop.plants.vertices[vertex], weights))
    return cases


def worst_of(
    loop: Loop,
    metrics: Metrics,
    effort: SearchEffort = BRIEF,
    seeds: int = _METRIC_SEEDS,
    budget: ProofBudget = FULL_BUDGET,
) -> list[WorstCase]:
    """Search the loop's whole family for the worst plant by each column of `metrics`.

    A small hull is searched as a box of weights on its vertices.
    """
    plants = loop.plants
    if plants.box is None and not (1 < plants.count <= _MAX_MIXED_VERTICES and loop.can_mix):
        return worst_vertices(loop, metrics)
    box = plants.box or hull_as_box(plants.example, plants.stacks)
    scores = on_points(loop, box, metrics)
    result = worst_plants(box, scores, effort, degree=0, seeds=box.seeds(seeds), budget=budget)
    worst_points = result.points[result.scores.argmax(axis=0)]
    return [
        WorstCase(value, box.plant_at(point), *box.described(point))
        for value, point in zip(result.scores.max(axis=0), worst_points)
    ]
