"""This module realises a python-control transfer function that has several inputs or outputs.

Each entry is realised alone. A pole that several entries share then gives non-minimal modes, which
the projectors of `minimal` remove.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from polyrobust import Plant
from polyrobust.checks import Array
from polyrobust.plants import discretisation, interop
from polyrobust.plants.interop import Transfer
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.systems.norms import balanced
from statespace_bridge.systems.state_space import System
from statespace_bridge.transfer_matrix.common_poles import Position
from statespace_bridge.transfer_matrix.formula_matrix import (
    STABILITY_TOLERANCE,
    require_few_signals,
)
from statespace_bridge.transfer_matrix.minimal import (
    Description,
    exact_poles,
    minimal_projectors,
    reduced,
)
from statespace_bridge.transfer_matrix.state_frame import Frame


def realised(system: Any, minimal: bool) -> System:
    """Return a python-control transfer matrix in state space.

    The vertices of a hull must have the same states, so they cannot be `minimal`. They keep their
    non-minimal modes, and a `ValueError` says that one of those is not stable.
    """
    p = system.noutputs
    m = system.ninputs
    require_few_signals(max(p, m))
    highest_order = max(np.ndindex(p, m), key=lambda at: len(system.den[at[0]][at[1]]))
    dt = interop.read(system[highest_order])[1] or 0

    entries = {(i, j): Transfer.of(system.num[i][j], system.den[i][j]) for i, j in np.ndindex(p, m)}
    if not any(G.num.any() and len(G.den) > 1 for G in entries.values()):
        raise ValueError("the transfer matrix is a constant, so it has no state")
    fractions = {position: discretisation.unrounded_discrete(G) for position, G in entries.items()}
    zeros = np.concatenate([np.roots(G.num) for G in entries.values()])
    description = Description(zeros, partial(exact_poles, fractions, by_minors=True))

    if dt and minimal:
        matrices = _difference_realisation(entries, (p, m), dt)
    else:
        matrices = _block_diagonal_realisation(entries, (p, m), dt)
    if minimal:
        return replace(reduced(matrices, dt, description, _restricted), padded=bool(dt))
    _require_stable_non_minimal_modes(matrices, dt, description)
    return System(matrices, dt, rounded=True)


def _difference_realisation(
    entries: Mapping[Position, Transfer], shape: tuple[int, int], dt: float
) -> Vertex:
    """Realise discrete entries with past inputs, and differences of past outputs, as the state."""
    plants = {position: Plant(G.num, G.den, dt) for position, G in entries.items() if G.num.any()}
    lengths = {position: (len(G.b), len(G.a)) for position, G in plants.items()}
    return Frame(lengths, shape).in_differences(plants.values())


def _block_diagonal_realisation(
    entries: Mapping[Position, Transfer], shape: tuple[int, int], dt: float
) -> Vertex:
    """Realise all p m entries side by side, row after row, and balance the result."""
    p, m = shape
    rate = 1.0 if dt else _typical_rate(entries.values())
    blocks = (_time_scaled(G, rate).matrices() for G in entries.values())
    A, B, C, D = (linalg.block_diag(*matrices) for matrices in zip(*blocks))
    to_entries = np.tile(np.eye(m), (p, 1))  # feeds input j to each entry of column j
    to_outputs = np.repeat(np.eye(p), m, axis=1)  # sums the entries of each row
    A, B, C = balanced(A, B @ to_entries, to_outputs @ C)
    return rate * A, rate * B, C, to_outputs @ D @ to_entries


def _typical_rate(entries: Iterable[Transfer]) -> float:
    """Return a power of 2 near the geometric mean of the poles and zeros, in radians per second.

    If they all lie at s = 0, the frequencies at which the entries have a gain of 1 serve instead.
    """
    root_rates = []
    nonzero_entries = [G for G in entries if G.num.any()]
    for G in nonzero_entries:
        for polynomial in (G.num, G.den):
            root_rates += [abs(root) for root in np.roots(np.trim_zeros(polynomial))]
    rates = root_rates or [_integrator_crossover(G) for G in nonzero_entries]
    return 2.0 ** round(np.log2(rates).mean())


def _integrator_crossover(G: Transfer) -> float:
    """Return the frequency at which a chain of integrators ``k / s^r`` has a gain of 1."""
    k = np.trim_zeros(G.num)[0] / np.trim_zeros(G.den)[0]
    r = max(len(G.den) - len(G.num), 1)
    return abs(k) ** (1 / r)


def _time_scaled(G: Transfer, rate: float) -> Transfer:
    """Return ``G(rate s)``. Balancing alone cannot find the scale of a chain of integrators."""
    numerator, denominator = (c * rate ** np.arange(len(c))[::-1] for c in (G.num, G.den))
    return Transfer.of(numerator, denominator)


def _restricted(plant: Vertex, projector: Array) -> Vertex:
    """Return the system on the range of an (n, n) projector, in an orthonormal basis of it."""
    A, B, C, D = plant
    order = round(np.trace(projector))
    if order == len(A):
        return plant
    basis = np.linalg.svd(projector)[0][:, :order]
    return basis.T @ projector @ A @ basis, basis.T @ projector @ B, C @ basis, D


def _require_stable_non_minimal_modes(plant: Vertex, dt: float, description: Description) -> None:
    """Raise a `ValueError` if a non-minimal mode, which no controller can move, is not stable."""
    A = plant[0]
    n = len(A)
    onto_minimal, _ = minimal_projectors(plant, dt, description)
    order = round(np.trace(onto_minimal))
    onto_non_minimal = np.eye(n) - onto_minimal
    basis = linalg.svd(onto_non_minimal)[0][:, : n - order]
    poles = np.linalg.eigvals(basis.T @ onto_non_minimal @ A @ basis)
    growth = np.abs(poles) - 1 if dt else poles.real
    if np.any(growth > -STABILITY_TOLERANCE):
        raise ValueError(
            "the entries of a vertex share a pole that is not stable, and each would get a copy "
            "of it: give the vertices in state space, or use from_parameters"
        )
