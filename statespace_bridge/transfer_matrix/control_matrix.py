"""A python-control transfer matrix in state space."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from polyrobust import Plant, checks
from polyrobust.checks import Array
from polyrobust.plants import discretisation, interop
from polyrobust.plants.interop import Transfer
from statespace_bridge.systems.matrices import Vertex
from statespace_bridge.systems.norms import balanced
from statespace_bridge.systems.state_space import System
from statespace_bridge.transfer_matrix.formula_matrix import _IN_PARTS, _ON_THE_EDGE
from statespace_bridge.transfer_matrix.minimal import (
    Description,
    exact_poles,
    minimal_projectors,
    reduced,
)
from statespace_bridge.transfer_matrix.state_frame import Frame


def _restricted(plant: Vertex, onto: Array) -> Vertex:
    """As `_projected`, without the states that this empties."""
    (A, B, C, D), order = plant, round(np.trace(onto))
    if order == len(A):
        return plant
    basis = np.linalg.svd(onto)[0][:, :order]
    return basis.T @ onto @ A @ basis, basis.T @ onto @ B, C @ basis, D


def _typical_rate(entries: Iterable[Transfer]) -> float:
    """A power of 2 amid the poles and zeros, or where a chain of integrators has a gain of 1."""
    polynomials = [(np.trim_zeros(G.num), np.trim_zeros(G.den), G) for G in entries if G.num.any()]
    rates = [abs(r) for num, den, _ in polynomials for r in (*np.roots(num), *np.roots(den))]
    rates = rates or [
        abs(num[0] / den[0]) ** (1 / max(len(G.den) - len(G.num), 1)) for num, den, G in polynomials
    ]
    return 2.0 ** round(np.log2(rates).mean())


def _in_units_of(G: Transfer, rate: float) -> Transfer:
    """``G(rate s)``. Balancing cannot find the scale of a chain of integrators."""
    return Transfer.of(*(c * rate ** np.arange(len(c))[::-1] for c in (G.num, G.den)))


def realised(system: Any, minimal: bool) -> System:
    """The matrices of a python-control transfer function with several inputs or outputs.

    The vertices of a hull must have the same states, so they cannot be `minimal`.
    """
    p, m = system.noutputs, system.ninputs
    checks.within_limit(max(p, m), checks.MAX_STATES, "the number of inputs or outputs", _IN_PARTS)
    dynamic = max(np.ndindex(p, m), key=lambda at: len(system.den[at[0]][at[1]]))
    dt = interop.read(system[dynamic])[1] or 0

    entries = {(i, j): Transfer.of(system.num[i][j], system.den[i][j]) for i, j in np.ndindex(p, m)}
    if not any(G.num.any() and len(G.den) > 1 for G in entries.values()):
        raise ValueError("the transfer matrix is a constant, so it has no state")
    fractions = {at: discretisation.unrounded_discrete(G) for at, G in entries.items()}
    zeros = np.concatenate([np.roots(G.num) for G in entries.values()])
    known = Description(zeros, partial(exact_poles, fractions, by_minors=True))
    if dt and minimal:
        plants = {at: Plant(G.num, G.den, dt) for at, G in entries.items() if G.num.any()}
        frame = Frame({at: (len(G.b), len(G.a)) for at, G in plants.items()}, (p, m))
        A, B, C, D = frame.in_differences(plants.values())
    else:
        unit = 1.0 if dt else _typical_rate(entries.values())
        parts = (_in_units_of(G, unit).matrices() for G in entries.values())
        A, B, C, D = (linalg.block_diag(*matrices) for matrices in zip(*parts))
        spread, summed = np.tile(np.eye(m), (p, 1)), np.repeat(np.eye(p), m, axis=1)
        (A, B, C), D = balanced(A, B @ spread, summed @ C), summed @ D @ spread
        A, B = unit * A, unit * B
    if minimal:
        return replace(reduced((A, B, C, D), dt, known, _restricted), padded=bool(dt))
    onto, _ = minimal_projectors((A, B, C, D), dt, known)
    order = round(np.trace(onto))
    copies = linalg.svd(np.eye(len(A)) - onto)[0][:, : len(A) - order]
    poles = np.linalg.eigvals(copies.T @ (np.eye(len(A)) - onto) @ A @ copies)
    if np.any((np.abs(poles) - 1 if dt else poles.real) > -_ON_THE_EDGE):
        raise ValueError(
            "the entries of a vertex share a pole that is not stable, and each would get a copy "
            "of it: give the vertices in state space, or use from_parameters"
        )
    return System((A, B, C, D), dt, rounded=True)
