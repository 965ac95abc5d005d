"""The proof that step responses stay inside their envelope, by branch and bound over a box.

An envelope is a set of constraints ``sign y(k) <= level``, each from some sample on. On a sub-box,
a `StepEnclosure` gives ``|y(x, k) - P(x, k)| <= radius(k)``, where P is a polynomial in the
parameters x. So a constraint holds on the sub-box if, at each of its samples,

    min over x of (level - sign P(x, k))  >  radius(k).

The enclosure's last sample stands for all later ones, so this finite test covers all time. A
sub-box that fails it is halved. The bound is proved when no sub-box is left.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrobust.checks import Array
from polyrobust.enclosures.branch_and_bound import AnyFails, RemainingWork, halves
from polyrobust.enclosures.polynomial_bounds import lower_bound
from polyrobust.enclosures.steps.step_enclosure import StepEnclosure
from polyrobust.specs.step_bounds import EnvelopeConstraint
from polyrobust.verification.step_subdomains import NEVER, StepSubdomain

_OVERHEAD = 5e4  # the work that one enclosure costs beside its size, in numbers
_SUB_BOXES_AT_ONCE = 32
_MAX_ROUNDS = 60
_SUSPECTS = 8  # points in each round that are tried as counterexamples
# This covers the rounding that is proportional to the level. An enclosure's radius covers the rest.
_LEVEL_ROUNDING = 1e-12
_LINEAR_WEIGHT = 0.05  # of a linear term, which is enclosed exactly, in a branching score

# Halving cannot help a response that touches its limit. That is assumed once the response is known
# to `_SHARP` of the constraint's scale and still undecided, or once a probe is: a sub-box of the
# relative size `_PROBE` around the worst suspect.
_SHARP = 1e-4
_PROBE = 1e-8
_ROUNDS_PER_PROBE = 5


class SampledConstraint(NamedTuple):
    """An envelope constraint, with the signals that it bounds and its first sample."""

    constraint: EnvelopeConstraint
    signals: Array
    first_sample: int


class _Undecided(NamedTuple):
    """Why a sub-box was not cleared.

    Attributes
    ----------
    margin : float
        The least of ``level - sign P``, in units of the constraint's scale.
    corner : ndarray, shape (variables,)
        The signs of the corner where it is about least.
    parameter_scores : ndarray, shape (variables,)
        They choose the parameter to halve.
    is_hopeless : bool
        Whether to give up, since the constraint is surely broken, or seems to touch its limit.
    """

    margin: float
    corner: Array
    parameter_scores: Array
    is_hopeless: bool = False


def prove_envelope(
    subdomains: list[StepSubdomain],
    constraints: list[SampledConstraint],
    work: RemainingWork,
    any_fails: AnyFails,
) -> bool:
    """Prove the constraints on all subdomains. False means that they are undecided.

    If the pace so far shows that the budget will not last, one looser subdomain replaces them all.
    """
    initial_work = work.sub_boxes
    for done, subdomain in enumerate(subdomains):
        projected_work = (initial_work - work.sub_boxes) * len(subdomains) / max(done, 1)
        if projected_work > initial_work and subdomain.whole_box:
            return _SubdomainProof(subdomain.whole_box(), constraints).run(work, any_fails)
        if not _SubdomainProof(subdomain, constraints).run(work, any_fails):
            return False
    return True


class _SubdomainProof:
    """The branch and bound on one subdomain. It encloses only the signals that are constrained."""

    def __init__(self, subdomain: StepSubdomain, constraints: list[SampledConstraint]) -> None:
        self.subdomain = subdomain
        self.signals = np.unique(np.concatenate([c.signals for c in constraints]))
        self.first_nonzero = subdomain.first_nonzero(self.signals)
        self.constraints = [
            c._replace(signals=np.searchsorted(self.signals, c.signals)) for c in constraints
        ]

    def run(self, work: RemainingWork, any_fails: AnyFails) -> bool:
        """Halve the sub-boxes until each is cleared, and tell whether that succeeded."""
        limits = self.subdomain.limits
        low, high = limits.T[:, None]
        uncertain = np.flatnonzero(low < high)
        for round_number in range(1, _MAX_ROUNDS + 1):
            undecided = self._test_sub_boxes(low, high, work)
            if undecided is None:
                return False
            if not undecided:
                return True
            margins, corners, scores, is_hopeless = map(np.array, zip(*undecided.values()))
            low = low[list(undecided)]
            high = high[list(undecided)]

            worst_corners = (low + high) / 2
            worst_corners[:, uncertain] += corners * (high - low)[:, uncertain] / 2
            suspects = np.clip(worst_corners, *limits.T)[np.argsort(margins)[:_SUSPECTS]]
            if any_fails(suspects) or not len(uncertain) or is_hopeless.any():
                return False
            if round_number % _ROUNDS_PER_PROBE == 0 and self._touches_limit(suspects[0]):
                return False

            widths = (high - low)[:, uncertain] / np.ptp(limits[uncertain], axis=1)
            chosen = uncertain[(scores + 1e-30 * widths).argmax(axis=1)]  # the widest breaks a tie
            low, high = halves(low, high, np.arange(low.shape[1]) == chosen[:, None])
        return False

    def _test_sub_boxes(
        self, low: Array, high: Array, work: RemainingWork
    ) -> dict[int, _Undecided] | None:
        """Return the undecided sub-boxes by their rows, or None if the budget runs out."""
        undecided = {}
        for first in range(0, len(low), _SUB_BOXES_AT_ONCE):
            if work.is_spent:
                return None
            batch = slice(first, first + _SUB_BOXES_AT_ONCE)
            enclosures = self.subdomain.enclose(low[batch], high[batch], self.signals)
            for row, y in enumerate(enclosures, start=first):
                if y is None:  # the sub-box holds no plant
                    continue
                work.sub_boxes -= self.subdomain.cost * (y.coefficients.size + _OVERHEAD)
                if work.is_spent:
                    return None
                result = self._test(y)
                if result is not None:
                    undecided[row] = result
        return undecided

    def _touches_limit(self, point: Array) -> bool:
        """Tell whether even a tiny sub-box around a point is undecided."""
        limits = self.subdomain.limits
        half_width = _PROBE * np.ptp(limits, axis=1)
        low, high = np.clip([point - half_width, point + half_width], *limits.T)[:, None]
        (y,) = self.subdomain.enclose(low, high, self.signals)
        return y is not None and self._test(y) is not None

    def _test(self, y: StepEnclosure) -> _Undecided | None:
        """Test every constraint on one sub-box. Return the worst result, or None if all hold."""
        if not np.isfinite(y.radius).all():
            scores = np.nan_to_num(y.parameter_scores)
            return _Undecided(np.inf, np.zeros(y.monomials.variables), scores)
        results = []
        for constraint, signals, first_sample in self.constraints:
            for signal in signals:
                start = first_sample
                if constraint.level >= 0:  # a signal that is still exactly zero meets it
                    start = max(first_sample, self.first_nonzero[signal])
                if start != NEVER:
                    results.append(_test_constraint(y, signal, constraint, start))
        undecided = (result for result in results if result is not None)
        return min(undecided, key=lambda result: result.margin, default=None)


def _test_constraint(
    y: StepEnclosure, signal: int, constraint: EnvelopeConstraint, start: int
) -> _Undecided | None:
    """Test one constraint on one signal, from the sample `start` on. None means that it holds."""
    monomials = y.monomials
    samples = y.coefficients.shape[-1]
    tested = slice(min(start, samples - 1), None)  # the last sample stands for all later ones
    # The slack ``level - sign P(x, k)`` has a row of coefficients for each sample.
    slack = -constraint.sign * y.coefficients[:, signal, tested].T
    slack[:, 0] += constraint.level
    radii = np.broadcast_to(y.radius[signal], samples)[tested]
    radii = radii + _LEVEL_ROUNDING * abs(constraint.level)

    # slack(x) >= slack(0) - |the other coefficients|_1 settles most samples.
    is_near = ~(slack[:, 0] - np.abs(slack[:, 1:]).sum(axis=1) > radii)
    if not is_near.any():
        return None
    slack = slack[is_near]
    radii = radii[is_near]
    least, corners = lower_bound(slack, monomials)
    worst = (least - radii).argmin()
    radius = radii[worst]
    if least[worst] > radius:
        return None

    # The rest only steers the branching.
    scores = y.parameter_scores
    if least[worst] < -radius:  # the bound on the polynomial is at fault, and not the radius
        weights = np.where(monomials.orders > 1, 1, _LINEAR_WEIGHT)
        scores = np.abs(slack[worst]) * weights @ monomials.exponents
    variation = np.abs(slack[worst, 1:]).sum()
    is_sharp = radius < _SHARP * constraint.scale and not variation > radius
    is_surely_broken = slack[worst, 0] + variation + radius < 0
    is_hopeless = bool(is_sharp or is_surely_broken)
    return _Undecided(least[worst] / constraint.scale, corners[worst], scores, is_hopeless)
