"""The shape of an output feedback: its gain F as an affine function of the unknowns.

F is ``[[D, C], [B, A]]``. Integrators come first among the states, one for each output that the
pattern uses. The states of a dynamic controller are dealt in turn to the groups of outputs that
drive the same inputs, so that a diagonal pattern gives separate loops.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polyrobust.checks import Array
from statespace_bridge.controllers.output_feedback import OutputFeedback


@dataclass(frozen=True, eq=False)
class GainShape:
    """``F = fixed + unknowns @ basis``.

    Attributes
    ----------
    fixed, basis : ndarray
    roles : ndarray of str
        For each unknown: "kp", "ki", "kd", "filter", or "A", "B" or "C" of the dynamic part.
    places : ndarray
        For each unknown, the row and the column of F in which it stands.
    pattern : ndarray of bool
    sources : ndarray
        For each state, an output that it depends on.
    dt : float
    """

    fixed: Array
    basis: Array
    roles: Array
    places: Array
    pattern: Array
    sources: Array
    dt: float

    @classmethod
    def of(
        cls,
        pattern: Array,
        direct: Array,
        order: int,
        integrator: bool,
        derivative: bool,
        dt: float,
    ) -> GainShape:
        """`direct` marks where the pattern also allows feedthrough."""
        (m, p), used = pattern.shape, np.flatnonzero(pattern.any(axis=0))
        groups = used[np.sort(np.unique(pattern[:, used], axis=1, return_index=True)[1])]
        sums, filters = used[: len(used) * integrator], used[: len(used) * derivative]
        sources = np.r_[sums, filters, np.resize(groups, order)].astype(int)
        fixed = np.zeros((m + len(sources), p + len(sources)))
        fixed[m:, p:] = np.eye(len(sources)) * bool(dt)
        unknowns: list[tuple[str, dict[tuple[int, int], float]]] = []
        unknowns += [("kp", {(i, j): 1}) for i, j in np.argwhere(pattern & direct).tolist()]
        for k, j in enumerate(sources.tolist()):
            driven = np.flatnonzero(pattern[:, j]).tolist()
            if k < len(sums):
                fixed[m + k, j] = 1
                unknowns += [("ki", {(i, p + k): 1, (i, j): bool(dt)}) for i in driven]
            elif k < len(sums) + len(filters):
                unknowns += [("kd", {(i, j): 1, (i, p + k): -1}) for i in driven if direct[i, j]]
            else:
                alike = (pattern == pattern[:, [j]]).all(axis=0)
                peers = [n for n in range(len(sources) - order, len(sources)) if alike[sources[n]]]
                unknowns += [("C", {(i, p + k): 1}) for i in driven]
                unknowns += [("B", {(m + k, n): 1}) for n in np.flatnonzero(alike).tolist()]
                unknowns += [("A", {(m + k, p + n): 1}) for n in peers]
        if derivative:
            lags = list(enumerate(filters.tolist(), start=len(sums)))
            into, back = {(m + k, j): 1.0 for k, j in lags}, {(m + k, p + k): -1.0 for k, _ in lags}
            unknowns.append(("filter", back | into))
        if not unknowns:
            raise ValueError("the controller has nothing to tune: check order and pattern")
        basis = np.zeros((len(unknowns), *fixed.shape))
        for own, (_, entries) in zip(basis, unknowns):
            own[tuple(np.transpose(list(entries)))] = list(entries.values())
        roles, places = zip(*((role, next(iter(entries))) for role, entries in unknowns))
        return cls(fixed, basis, np.array(roles), np.array(places), pattern, sources, dt)

    @property
    def sums(self) -> int:
        """How many integrators there are."""
        return len(set(self.places[self.roles == "ki", 1].tolist()))

    @property
    def order(self) -> int:
        """How many states the dynamic part has."""
        return len(set(self.places[self.roles == "A", 0].tolist()))

    def one_order_lower(self) -> GainShape | None:
        """None if that would leave nothing to tune."""
        kept = (self.places < np.subtract(self.fixed.shape, 1)).all(axis=1)
        if not self.order or not kept.any():
            return None
        unknowns = self.basis[kept, :-1, :-1], self.roles[kept], self.places[kept]
        return GainShape(self.fixed[:-1, :-1], *unknowns, self.pattern, self.sources[:-1], self.dt)

    def gain(self, unknowns: Array) -> Array:
        return self.fixed + np.tensordot(unknowns, self.basis, 1)

    def unknowns(self, F: Array) -> Array:
        """Those whose gain is nearest to F."""
        columns = self.basis.reshape(len(self.basis), -1).T
        return np.linalg.lstsq(columns, (F - self.fixed).ravel())[0]

    def controller(self, unknowns: Array) -> OutputFeedback:
        F, (m, p) = self.gain(unknowns), self.pattern.shape
        return OutputFeedback(F[m:, p:], F[m:, :p], F[:m, p:], F[:m, :p], self.dt)

    def sizes(self, input_sizes: Array, output_sizes: Array, rate: float) -> Array:
        """How large each unknown is in a loop of this bandwidth, whose signals have these sizes."""
        states = output_sizes[self.sources]
        rows, columns = np.r_[input_sizes, rate * states], np.r_[output_sizes, states]
        sizes = rows[self.places[:, 0]] / columns[self.places[:, 1]]
        return np.where(self.roles == "ki", rate, 1) * sizes
