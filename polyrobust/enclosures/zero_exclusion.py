"""Zero exclusion over a box of parameters.

The closed loop's polynomial is ``sum_k c_k(parameters) basis_k(z)``. The box is connected, so if no
member has a root on a region's boundary, all members have as many roots inside it as any one of
them. The proof therefore shows that the polynomial is not zero anywhere on box x boundary.

That set is cut into patches, each a cell of the box times an arc of the boundary. On a cell the c_k
are Taylor models, so on a patch the values are a known polynomial in the parameters, plus a small
disk. A patch is clear if some direction u has ``Re(value conj(u)) > 0`` all over it. If not, its
arc or its cell is halved, whichever causes more of the doubt. The work grows with the cells near
the worst plants, and not with the corners of the box.

A bound ``|n / c| < limit`` says that ``c + w n`` is not zero for any ``|w| <= 1 / limit``. There a
patch has a third side, which is a sector of that disk.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from polyrobust.checks import Array
from polyrobust.clock import ProofBudget
from polyrobust.enclosures.taylor import Monomials, TaylorModel
from polyrobust.enclosures.value_sets import Contour, Nodes, ValueSet, values_on
from polyrobust.polynomials.convex_hull import half_turns
from polyrobust.polynomials.expansions import Polynomials

_SHORTEST_ARC = 2.0**-48
_SHORT_ARC, _FEW_ARCS = 1e-7, 4000  # more arcs than that, as short as this, are lost in rounding
_CELL_ROUNDS = 120  # of halving; beyond that a cell is as small as floats can tell
_CELLS_AT_ONCE = 48
_NUMBERS_AT_ONCE = 400_000  # patches times monomials times basis polynomials
_WORTH_HALVING = 0.7  # a patch is promising if this share of its arc's doubt would clear it
_DOUBT_RATIOS = (0.1, 2.0)  # of arc to cell, above which a promising or another arc is halved
LINEAR_DOUBT = 0.02  # the weight of the exact, linear terms among a cell's causes of doubt
_WIDTH_PREFERENCE = 0.02  # each halving of a side takes 1.4% off its blame
_DIRECTIONS = 4  # tried on one patch
_SUSPECTS = 6  # patches in each round whose members are tried as witnesses


class Enclosed(Protocol):
    """Whatever is known of a loop on some cells, such as its coefficients as Taylor models."""

    def extended(self, monomials: Monomials) -> Self: ...


class Asked(Protocol):
    """What must hold on every patch of a band."""

    @property
    def band(self) -> tuple[float, float]: ...

    @property
    def has_sectors(self) -> bool: ...

    def numbers(self, enclosed: Any, /) -> int:
        """About how many a test holds for each patch."""

    def test(self, enclosed: Any, patches: Nodes, /) -> NodeTests: ...


class Counted(Protocol):
    """A function of z whose roots can be counted."""

    @property
    def contour(self) -> Contour: ...

    def degree(self, member: Any, /) -> int:
        """The power of z that it grows with."""

    def phases(self, member: Any, patches: Nodes, /) -> tuple[Array, Array]:
        """Its value amid each arc, and whether it keeps within a right angle of that."""


@dataclass(frozen=True)
class PolynomialCondition:
    """Is ``c + w n`` free of zeros on a contour?

    Attributes
    ----------
    contour : Contour
    basis : Polynomials
        What the coefficients mix into c.
    numerators : Polynomials or None
        What they mix into n. None asks about c alone.
    limit : callable or None
        The least limit on each arc ``t +- half``.
    band : (float, float)
        The stretch of t in question.
    """

    contour: Contour
    basis: Polynomials
    numerators: Polynomials | None = None
    limit: Callable[[Array, Array], Array] | None = None
    band: tuple[float, float] = (0.0, 1.0)

    @property
    def has_sectors(self) -> bool:
        return self.numerators is not None

    def numbers(self, coefficients: TaylorModel) -> int:
        return len(coefficients.coefficients) * coefficients.shape[1]

    def test(self, coefficients: TaylorModel, patches: Nodes) -> NodeTests:
        return _test(self, coefficients, patches)

    def degree(self, member: TaylorModel) -> int:
        return self.basis.degree

    def phases(self, member: TaylorModel, patches: Nodes) -> tuple[Array, Array]:
        values = values_on(self.basis, self.contour, member, patches)
        radius = np.abs(values.along[:, 0]) + values.arc_radius + values.cell_radius[:, 0]
        return values.polynomial[:, 0], np.abs(values.polynomial[:, 0]) > radius


class RemainingWork:
    """How many more cells and patches a proof may take, and until when."""

    def __init__(self, cells: float, patches: float, budget: ProofBudget) -> None:
        self.cells, self.patches = cells * budget.share, patches * budget.share
        self._budget = budget

    @property
    def spent(self) -> bool:
        return self.cells < 0 or self.patches < 0 or self._budget.expired


# Takes the corners of some cells. Returns what is `Enclosed`, and which cells hold any member.
Enclose = Callable[[Array, Array], tuple[Any, Array]]


@np.errstate(all="ignore")  # an overflow leaves its patch in doubt
def excludes_zero(
    questions: Sequence[Asked],
    enclose: Enclose,
    limits: Array,
    work: RemainingWork,
    any_fails: Callable[[Array], bool],
) -> bool:
    """Whether every answer is proved to be yes, on the box whose sides are the rows of `limits`.

    In each round, `any_fails` gets the most suspect points of the box, and may end the proof.
    """
    low, high = limits.T[:, None]
    varying = np.flatnonzero(low < high)
    box_widths = np.ptp(limits[varying], axis=1)
    patches = Nodes.joined(
        [Nodes.covering(q.band, q.has_sectors, i) for i, q in enumerate(questions)]
    )
    for _ in range(_CELL_ROUNDS):
        work.cells -= len(low)
        found = []
        for first in range(0, len(low), _CELLS_AT_ONCE):
            if work.spent:
                return False
            batch = slice(first, first + _CELLS_AT_ONCE)
            coefficients, has_plants = enclose(low[batch], high[batch])
            coefficients = coefficients.extended(Monomials.for_box(len(varying)))
            own = patches[(patches.cell >= batch.start) & (patches.cell < batch.stop)]
            own = replace(own, cell=own.cell - first)
            own = own[has_plants[own.cell]]
            for i in np.unique(own.question):
                left, tests = _refined(questions[i], coefficients, own[own.question == i], work)
                found.append((replace(left, cell=left.cell + first), tests))
        if not any(len(left) for left, _ in found):
            return True
        patches, tests = Nodes.joined([p for p, _ in found]), joined_tests([t for _, t in found])
        if any_fails(_suspects(low, high, varying, patches, tests)) or not len(varying):
            return False
        low, high, patches = _halved_cells(low, high, varying, patches, tests.blame, box_widths)
    return False


class NodeTests(NamedTuple):
    """What testing some patches found. The margin and the doubts are in the same units."""

    margin: Array  # positive if the patch is clear
    arc_doubt: Array
    sector_doubt: Array
    blame: Array  # the cell's doubt, by parameter
    corner: Array  # the signs of the parameters where the margin is least


def joined_tests(tests: list[NodeTests]) -> NodeTests:
    return NodeTests(*map(np.concatenate, zip(*tests)))


def _refined(
    question: Asked, coefficients: Enclosed, patches: Nodes, work: RemainingWork
) -> tuple[Nodes, NodeTests]:
    """Halve arcs and sectors while that helps. What is left needs a smaller cell."""
    left, left_tests = [], []
    size = question.numbers(coefficients)
    while True:
        work.patches -= len(patches)
        chunks = np.array_split(
            np.arange(len(patches)), len(patches) * size // _NUMBERS_AT_ONCE + 1
        )
        tests = joined_tests([question.test(coefficients, patches[chunk]) for chunk in chunks])
        own_doubt = tests.arc_doubt + tests.sector_doubt
        promising = tests.margin + _WORTH_HALVING * own_doubt > 0
        helps = own_doubt > np.where(promising, *_DOUBT_RATIOS) * tests.blame.sum(axis=1)
        helps &= (np.minimum(patches.half, patches.phase_half) > _SHORTEST_ARC) & (not work.spent)
        doubtful = ~(tests.margin > 0)
        left.append(patches[doubtful & ~helps])
        left_tests.append(NodeTests(*(column[doubtful & ~helps] for column in tests)))
        again = doubtful & helps
        if not again.any():
            return Nodes.joined(left), joined_tests(left_tests)
        patches = patches[again].halved((tests.sector_doubt > tests.arc_doubt)[again])


def _test(question: PolynomialCondition, coefficients: TaylorModel, patches: Nodes) -> NodeTests:
    """Each patch's margin in the best direction found, and the causes of its doubt."""
    monomials, rows = coefficients.monomials, np.arange(len(patches))
    values, arc_doubt, sector_doubt = _values_on_sectors(question, coefficients, patches)
    polynomial = values.polynomial

    radius = values.arc_radius + values.cell_radius.sum(axis=1)
    least, sweep, w, corner = _best_view(values, monomials, radius)
    curved = np.abs(polynomial[rows, w]) * np.where(monomials.orders > 1, 1, LINEAR_DOUBT)
    shape = curved @ monomials.shares
    arc_doubt += sweep + values.arc_radius
    # Where the polynomial alone keeps clear of the origin, only the remainder needs a smaller cell.
    shape[least + sweep + sector_doubt > 0] *= LINEAR_DOUBT
    bounded = np.isfinite(values.cell_radius).all(axis=1, keepdims=True)
    blame = np.where(bounded, shape + values.cell_radius[:, : monomials.variables], 1e6 * shape)
    margin = least - radius
    scale = np.abs(polynomial).sum(axis=-1).max(axis=-1) + 1e-300
    return NodeTests(
        margin / scale, arc_doubt / scale, sector_doubt / scale, blame / scale[:, None], corner
    )


def _values_on_sectors(
    question: PolynomialCondition, coefficients: TaylorModel, patches: Nodes
) -> tuple[ValueSet, Array, Array]:
    """``c + w n`` at the corners of a triangle that holds each sector, along a new second axis.

    With it comes what a shorter arc would gain through the limit, and what a narrower sector would.
    """
    c = values_on(question.basis, question.contour, coefficients, patches)
    if question.numerators is None or question.limit is None:
        nothing = np.zeros(len(patches))
        return (
            c._replace(polynomial=c.polynomial[:, None], along=c.along[:, None]),
            nothing + 0,
            nothing,
        )
    n = values_on(question.numerators, question.contour, coefficients, patches)
    rim = (1 + 1e-12) / question.limit(patches.t, patches.half)
    far = rim / np.cos(patches.phase_half)
    ends = np.exp(1j * (patches.phase[:, None] + [-1, 1] * patches.phase_half[:, None]))
    w = np.pad(far[:, None] * ends, ((0, 0), (1, 0)))[..., None]
    values = ValueSet(
        c.polynomial[:, None] + w * n.polynomial[:, None],
        c.along[:, None] + w * n.along[:, None],
        c.arc_radius + far * n.arc_radius,
        c.cell_radius + far[:, None] * n.cell_radius,
    )
    size, exact_rim = np.abs(n.polynomial[:, 0]), 1 / question.limit(patches.t, 0 * patches.half)
    return values, (rim - exact_rim) * size, 2 * (far - rim) * size


def _best_view(values: ValueSet, monomials: Monomials, radius: Array) -> list[Array]:
    """The least real part in the best direction, the arc's share in it, and its w and corner.

    The linear terms give the first direction. While a patch is in doubt, the next one points to
    the nearest point between the worst values so far, as in Gilbert's distance algorithm.
    """
    rows, u = np.arange(len(radius)), _direction(values, monomials.variables)
    best: list[Array] = []
    for _ in range(_DIRECTIONS):
        polynomial, turned = values.polynomial[rows], u.conj()[:, None, None]
        sweep = np.abs((values.along[rows] * turned).real).sum(axis=-1)
        least, corner = lower_bound((polynomial * turned).real, monomials)
        worst = np.arange(len(rows)), (least - sweep).argmin(axis=1)
        view = [(least - sweep)[worst], sweep[worst], worst[1], corner[worst]]
        value = (polynomial[worst] * _at(corner[worst], monomials)).sum(axis=-1)
        if not best:
            best, nearest = view, value
        better = view[0] > best[0][rows]
        for kept, new in zip(best, view):
            kept[rows[better]] = new[better]
        toward = value - nearest
        share = np.nan_to_num(-(nearest * toward.conj()).real / np.abs(toward) ** 2)
        nearest = nearest + np.clip(share, 0, 1) * toward
        # No direction has more margin than the nearest point has distance.
        hopeful = (best[0][rows] <= radius[rows]) & (np.abs(nearest) > best[0][rows])
        rows, nearest = rows[hopeful], nearest[hopeful]
        if not len(rows):
            break
        u = nearest / np.abs(nearest)
    return best


def _direction(values: ValueSet, variables: int) -> Array:
    """The direction in which the linear terms leave most margin.

    Those terms span a zonotope, and the best direction is normal to one of its edges or points at
    its middle.
    """
    centres, linear = values.polynomial[..., 0], values.polynomial[..., 1 : 1 + variables]
    edges = np.concatenate([linear, values.along[..., :1]], axis=-1)
    normals = 1j * np.concatenate([edges[:, -1], np.diff(centres, axis=1)], axis=1)
    normals *= np.where((normals.conj() * centres.mean(axis=1, keepdims=True)).real < 0, -1, 1)
    units = centres / np.abs(centres)
    tried = np.concatenate([units, units.sum(axis=1, keepdims=True), normals], axis=1)
    tried = np.where(np.abs(tried) > 0, tried / np.abs(tried), 1)
    turned = tried.conj()[:, None, :]
    margins = (centres[..., None] * turned).real
    margins -= np.abs((edges[..., None] * turned[:, None]).real).sum(axis=2)
    return tried[np.arange(len(tried)), np.nan_to_num(margins.min(axis=1), nan=-np.inf).argmax(1)]


def _at(corner: Array, monomials: Monomials) -> Array:
    """The monomials' values at corners of the cell, which are rows of signs."""
    return 1.0 - 2 * (((corner < 0) * 1.0 @ monomials.exponents.T).astype(int) & 1)


def lower_bound(f: Array, monomials: Monomials) -> tuple[Array, Array]:
    """A bound under real polynomials on the cell, and the corner that their linear terms point to.

    It is the better of two. One takes each term at its worst. The other starts from that corner,
    and is exact if the polynomial is monotonic in each variable, as it mostly is.
    """
    curved, linear = monomials.orders > 1, f[..., 1 : 1 + monomials.variables]
    corner, sizes = np.where(linear > 0, -1.0, 1.0), np.abs(f)
    even = ~(monomials.exponents % 2).any(axis=1)
    termwise = f[..., 0] + np.where(even, np.minimum(f, 0), -sizes)[..., 1:].sum(axis=-1)
    backward_slope = sizes @ (monomials.exponents * curved[:, None]) - np.abs(linear)
    from_corner = (f * _at(corner, monomials)).sum(-1) - 2 * np.maximum(backward_slope, 0).sum(-1)
    return np.maximum(termwise, from_corner), corner


def _suspects(low: Array, high: Array, varying: Array, patches: Nodes, tests: NodeTests) -> Array:
    """The centres and worst corners of the most doubtful cells, and of a few others."""
    order = np.argsort(np.nan_to_num(tests.margin))
    order = order[np.sort(np.unique(patches.cell[order], return_index=True)[1])]
    chosen = np.union1d(order[:_SUSPECTS], order[:: len(order) // _SUSPECTS + 1])
    cells = patches.cell[chosen]
    corners = low[cells]
    corners[:, varying] = np.where(
        tests.corner[chosen] > 0, high[cells][:, varying], corners[:, varying]
    )
    return np.vstack([(low[cells] + high[cells]) / 2, corners])


def halves(low: Array, high: Array, cut: Array) -> tuple[Array, Array]:
    """The corners of cells that are cut across the sides marked in `cut`: lower halves first."""
    middle = (low + high) / 2
    return np.vstack([low, np.where(cut, middle, low)]), np.vstack(
        [np.where(cut, middle, high), high]
    )


def _halved_cells(
    low: Array, high: Array, varying: Array, patches: Nodes, blame: Array, box_widths: Array
) -> tuple[Array, Array, Nodes]:
    """Cut each doubtful cell across its most blamed side. Both halves inherit its patches."""
    cells, own = np.unique(patches.cell, return_inverse=True)
    widths = (high - low)[:, varying]
    total = 1e-9 * (widths / widths.max(axis=0))[cells]  # with nothing to blame, the widest side
    np.add.at(total, own, np.nan_to_num(blame / blame.sum(axis=1, keepdims=True)))
    # Where the blame is about even, the wider side is cut, so that no side is passed over for ever.
    total *= (widths[cells] / box_widths) ** _WIDTH_PREFERENCE
    cut = np.arange(low.shape[1]) == varying[total.argmax(axis=1)][:, None]
    return (
        *halves(low[cells], high[cells], cut),
        Nodes.joined([replace(patches, cell=own), replace(patches, cell=own + len(cells))]),
    )


@np.errstate(all="ignore")
def has_roots_inside(question: Counted, member: Enclosed, work: RemainingWork) -> bool:
    """Whether one member, given as a cell of no width, has all its roots on the right side."""
    patches, cleared, contour = Nodes.covering((0, 1), False), [], question.contour
    while len(patches):
        work.patches -= len(patches)
        is_lost = patches.half.min() < _SHORT_ARC and len(patches) > _FEW_ARCS
        if work.spent or is_lost or patches.half.min() < _SHORTEST_ARC:
            return False
        values, clear = question.phases(member, patches)
        cleared.append((patches.t[clear], values[clear]))
        patches = patches[~clear].halved(np.zeros((~clear).sum(), dtype=bool))
    first, last = contour.arcs(np.array([0.0, 1.0]), np.zeros(2))[0].real
    turns = half_turns(cleared) * (1 if first > last else -1)
    return turns == (question.degree(member) if contour.encloses else 0)
