"""Branch and bound over a box of parameters and a contour, and the root count that goes with it.

The claim is that some *conditions* hold for every parameter of a box at every point of a contour.
For the poles, the condition is that the characteristic polynomial is not zero there.

The set box x contour is covered by `Nodes`. A condition's own test either clears a node by a
rigorous bound, or leaves it undecided. An undecided node is halved, in whichever dimension costs
the bound most. The claim is proved when no node is left. So its soundness rests on three
things: the enclosures, with their mask of the sub-boxes that hold no plant; the tests; and the fact
that the halves of a node cover it. Everything else here affects just the amount of work.

Enclosing a plant on a sub-box is costly, and testing an arc is cheap. So there are two loops. The
inner one halves arcs and sectors on fixed sub-boxes, and the outer one halves the sub-boxes. The
work grows with the sub-boxes near the worst plants, and not with the corners of the box.

Zero exclusion then finishes the proof for the poles. Roots move continuously with the parameters.
So if no plant has a root on the contour, plants that are joined by a path of plants have equally
many roots inside it. `has_roots_inside` counts those of one plant. The caller must count one in
each connected part of its family.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np

from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.monomials import Monomials
from polyrobust.enclosures.nodes import Contour, Nodes, NodeTests
from polyrobust.polynomials.convex_hull import half_turns

_MAX_ROUNDS = 120  # of halving sub-boxes; a limit on the work
_SHORTEST_ARC = 2.0**-48
_FEW_NODES = 48  # a round of tests on so many takes hardly longer than on one
_EXTRA_HALVINGS = 4  # of an arc that begins at t = 0
_FIRST_ARC_SLACK = 0.5  # an arc begins there if it comes within this fraction of its half-length
# A root count gives up when it has more than so many arcs, some of them shorter than this.
_MANY_ARCS = 4000
_SHORT_ARC = 1e-7

_SUB_BOXES_AT_ONCE = 48
_NUMBERS_AT_ONCE = 400_000  # in the arrays of one call of a test

# A node is promising if it would be cleared by winning back this fraction of its arc's score.
_RECOVERED_BY_HALVING = 0.7
# The arc is halved, and not the sub-box, if its score is over this multiple of the sub-box's.
_RATIO_IF_PROMISING = 0.1
_RATIO_OTHERWISE = 2.0
_WIDTH_PREFERENCE = 0.02  # each halving of a parameter's range takes 1.4% off its score
_SUSPECTS = 6  # nodes in each round whose plants are tried as counterexamples

# Takes points of the box, one per row, and tells whether it has found a counterexample near them.
AnyFails = Callable[[Array], bool]

# Takes the corners (low, high) of some sub-boxes, each of shape (sub-boxes, parameters). Returns an
# `EnclosedLoop` on them, and a mask that is False for a sub-box that is known to hold no plant.
Enclose = Callable[[Array, Array], tuple[Any, Array]]


def never_fails(points: Array) -> bool:
    """Serve as `AnyFails` for a proof whose suspect points nobody follows up."""
    return False


class EnclosedLoop(Protocol):
    """What a condition needs to know of a loop on some sub-boxes, in Taylor models."""

    def extended(self, monomials: Monomials) -> Self:
        """Rewrite every model in these variables."""


class Condition(Protocol):
    """Something that must hold for every plant, on a band of a contour."""

    @property
    def band(self) -> tuple[float, float]:
        """The range of the contour's parameter t."""

    @property
    def has_sectors(self) -> bool:
        """Whether its nodes are also divided by phase."""

    def numbers_per_node(self, loop: Any, /) -> int:
        """Estimate the size of the arrays that `test` needs for one node."""

    def test(self, loop: Any, nodes: Nodes, /) -> NodeTests:
        """Try to prove the condition on each node."""


class CountableFunction(Protocol):
    """A characteristic function of z, whose roots inside a contour can be counted."""

    @property
    def contour(self) -> Contour:
        """The curve inside which the roots are counted."""

    def degree(self, loop: Any, /) -> int:
        """Return the number of all its roots."""

    def phases(self, loop: Any, nodes: Nodes, /) -> tuple[Array, Array]:
        """Return its value at each arc's middle, and whether its phase stays within 90 degrees."""


class RemainingWork:
    """How many more sub-boxes and nodes a proof may take. The proof counts them down."""

    def __init__(self, sub_boxes: float, nodes: float, budget: ProofBudget) -> None:
        self.sub_boxes = sub_boxes * budget.fraction
        self.nodes = nodes * budget.fraction
        self._budget = budget

    @property
    def is_spent(self) -> bool:
        """Whether a count has run out, or the deadline has passed."""
        return self.sub_boxes < 0 or self.nodes < 0 or self._budget.expired


@np.errstate(all="ignore")  # an overflow leaves its node undecided
def prove_conditions(
    conditions: Sequence[Condition],
    enclose: Enclose,
    limits: Array,
    work: RemainingWork,
    any_fails: AnyFails,
) -> bool:
    """Prove that every condition holds all over a box. False means that it is undecided.

    Parameters
    ----------
    conditions : sequence of Condition
    enclose : callable
        It encloses the loop on sub-boxes.
    limits : ndarray, shape (parameters, 2)
        The box.
    work : RemainingWork
    any_fails : callable
        It gets the most suspect points after each round, and ends the proof by returning True.
    """
    low, high = limits.T[:, None]
    uncertain = np.flatnonzero(low < high)
    box_widths = np.ptp(limits[uncertain], axis=1)
    monomials = Monomials.for_box(len(uncertain))
    nodes = Nodes.joined(
        [Nodes.covering(c.band, c.has_sectors, index) for index, c in enumerate(conditions)]
    )
    for _ in range(_MAX_ROUNDS):
        work.sub_boxes -= len(low)
        results = []
        for first in range(0, len(low), _SUB_BOXES_AT_ONCE):
            if work.is_spent:
                return False
            batch = slice(first, first + _SUB_BOXES_AT_ONCE)
            loop, has_plants = enclose(low[batch], high[batch])
            loop = loop.extended(monomials)
            results += _test_batch(conditions, loop, has_plants, nodes, batch, work)
        if not any(len(undecided) for undecided, _ in results):
            return True

        nodes = Nodes.joined([undecided for undecided, _ in results])
        tests = NodeTests.joined([tests for _, tests in results])
        if any_fails(_suspects(low, high, uncertain, nodes, tests)) or not len(uncertain):
            return False
        low, high, nodes = _halve_sub_boxes(low, high, uncertain, box_widths, nodes, tests)
    return False


def _test_batch(
    conditions: Sequence[Condition],
    loop: EnclosedLoop,
    has_plants: Array,
    nodes: Nodes,
    batch: slice,
    work: RemainingWork,
) -> list[tuple[Nodes, NodeTests]]:
    """Test the nodes on one batch of sub-boxes, and return the undecided ones by condition.

    `loop` and `has_plants` count their sub-boxes from the start of the batch.
    """
    nodes = nodes[(nodes.sub_box >= batch.start) & (nodes.sub_box < batch.stop)]
    nodes = replace(nodes, sub_box=nodes.sub_box - batch.start)
    nodes = nodes[has_plants[nodes.sub_box]]
    results = []
    for index in np.unique(nodes.condition):
        its_nodes = nodes[nodes.condition == index]
        undecided, tests = _refine_arcs(conditions[index], loop, its_nodes, work)
        results.append((replace(undecided, sub_box=undecided.sub_box + batch.start), tests))
    return results


def _refine_arcs(
    condition: Condition, loop: EnclosedLoop, nodes: Nodes, work: RemainingWork
) -> tuple[Nodes, NodeTests]:
    """Halve arcs and sectors while that helps, and return the nodes that need a smaller sub-box."""
    left_nodes = []
    left_tests = []
    numbers_per_node = condition.numbers_per_node(loop)
    while True:
        work.nodes -= len(nodes)
        chunk_count = len(nodes) * numbers_per_node // _NUMBERS_AT_ONCE + 1
        chunks = np.array_split(np.arange(len(nodes)), chunk_count)
        tests = NodeTests.joined([condition.test(loop, nodes[chunk]) for chunk in chunks])

        is_undecided = ~(tests.margin > 0)  # a NaN is undecided too
        halving_helps = _halving_the_arc_helps(nodes, tests) & (not work.is_spent)
        needs_sub_box = is_undecided & ~halving_helps
        left_nodes.append(nodes[needs_sub_box])
        left_tests.append(tests.selected(needs_sub_box))

        needs_arc = is_undecided & halving_helps
        if not needs_arc.any():
            return Nodes.joined(left_nodes), NodeTests.joined(left_tests)
        by_sector = (tests.sector_score > tests.arc_score)[needs_arc]
        nodes = nodes[needs_arc].halved(by_sector)
        if len(nodes) <= _FEW_NODES:  # halve these in their other dimension too
            nodes = nodes.halved(np.tile(~by_sector, 2) & condition.has_sectors)
        nodes = _with_short_first_arcs(nodes)


def _with_short_first_arcs(nodes: Nodes) -> Nodes:
    """Halve the arcs that begin the contour several times more, towards their beginning.

    Slow poles crowd there, at z = 1 or s = 0, so that is where the shortest arcs are needed.
    This saves rounds of tests.
    """
    for _ in range(_EXTRA_HALVINGS):
        is_first = (nodes.t <= nodes.half * (1 + _FIRST_ARC_SLACK)) & (nodes.half > _SHORTEST_ARC)
        if not is_first.any():
            break
        first = nodes[is_first]
        nodes = Nodes.joined([nodes[~is_first], first.halved(np.zeros(len(first), dtype=bool))])
    return nodes


def _halving_the_arc_helps(nodes: Nodes, tests: NodeTests) -> Array:
    """Tell for each node whether to halve its arc or sector, and not its sub-box."""
    score = tests.arc_score + tests.sector_score
    is_promising = tests.margin + _RECOVERED_BY_HALVING * score > 0
    ratio = np.where(is_promising, _RATIO_IF_PROMISING, _RATIO_OTHERWISE)
    can_be_halved = np.minimum(nodes.half, nodes.phase_half) > _SHORTEST_ARC
    return can_be_halved & (score > ratio * tests.parameter_scores.sum(axis=1))


def _suspects(low: Array, high: Array, uncertain: Array, nodes: Nodes, tests: NodeTests) -> Array:
    """Return the centres and worst corners of the sub-boxes of least margin, and of some more."""
    by_margin = np.argsort(np.nan_to_num(tests.margin))
    _, first_of_each = np.unique(nodes.sub_box[by_margin], return_index=True)
    worst_nodes = by_margin[np.sort(first_of_each)]  # one for each sub-box
    spread_out = worst_nodes[:: len(worst_nodes) // _SUSPECTS + 1]
    chosen = np.union1d(worst_nodes[:_SUSPECTS], spread_out)

    low = low[nodes.sub_box[chosen]]
    high = high[nodes.sub_box[chosen]]
    corners = low.copy()
    corners[:, uncertain] = np.where(
        tests.corner[chosen] > 0, high[:, uncertain], low[:, uncertain]
    )
    return np.vstack([(low + high) / 2, corners])


def _halve_sub_boxes(
    low: Array, high: Array, uncertain: Array, box_widths: Array, nodes: Nodes, tests: NodeTests
) -> tuple[Array, Array, Nodes]:
    """Halve each sub-box that still has nodes, and give both halves all of those nodes.

    Each node has one vote, which it divides among the parameters by their scores.
    """
    kept, new_row = np.unique(nodes.sub_box, return_inverse=True)
    widths = (high - low)[:, uncertain]
    votes = 1e-9 * (widths / widths.max(axis=0))[kept]  # with no scores, the widest range wins
    scores = tests.parameter_scores
    np.add.at(votes, new_row, np.nan_to_num(scores / scores.sum(axis=1, keepdims=True)))
    # In a near tie the wider range wins, so that no parameter is passed over for ever.
    votes *= (widths[kept] / box_widths) ** _WIDTH_PREFERENCE

    is_cut = np.arange(low.shape[1]) == uncertain[votes.argmax(axis=1)][:, None]
    low, high = halves(low[kept], high[kept], is_cut)
    in_lower_half = replace(nodes, sub_box=new_row)
    in_upper_half = replace(nodes, sub_box=new_row + len(kept))
    return low, high, Nodes.joined([in_lower_half, in_upper_half])


def halves(low: Array, high: Array, is_cut: Array) -> tuple[Array, Array]:
    """Halve sub-boxes, and return the corners of all lower halves and then of all upper halves.

    All arrays have the shape (sub-boxes, parameters). `is_cut` marks one parameter in each row.
    """
    middle = (low + high) / 2
    new_low = np.vstack([low, np.where(is_cut, middle, low)])
    new_high = np.vstack([np.where(is_cut, middle, high), high])
    return new_low, new_high


@np.errstate(all="ignore")
def has_roots_inside(function: CountableFunction, loop: EnclosedLoop, work: RemainingWork) -> bool:
    """Prove that one plant's loop has all its roots on the required side of a contour.

    This is the argument principle: along the upper half of the contour, the phase makes half a turn
    for each root inside. Arcs are halved until on each the phase provably keeps within a right
    angle of its value at the middle, so that no turn is missed between two middles.

    `loop` is enclosed on a single sub-box of no width.
    """
    contour = function.contour
    nodes = Nodes.covering((0, 1), with_sectors=False)
    cleared = []
    while len(nodes):
        work.nodes -= len(nodes)
        is_lost_in_rounding = nodes.half.min() < _SHORT_ARC and len(nodes) > _MANY_ARCS
        if work.is_spent or is_lost_in_rounding or nodes.half.min() < _SHORTEST_ARC:
            return False
        values, is_clear = function.phases(loop, nodes)
        cleared.append((nodes.t[is_clear], values[is_clear]))
        nodes = nodes[~is_clear]
        nodes = nodes.halved(by_sector=np.zeros(len(nodes), dtype=bool))

    ends, _, _ = contour.arcs(np.array([0.0, 1.0]), np.zeros(2))
    is_anticlockwise = ends[0].real > ends[1].real
    roots_inside = half_turns(cleared) if is_anticlockwise else -half_turns(cleared)
    return roots_inside == (function.degree(loop) if contour.encloses else 0)
