"""Checks on the matrices of one system, and the integrators that can be added to them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.checks import Array

Vertex = tuple[Array, ...]  # (A, B) or (A, B, C, D)

_EQUILIBRATIONS = 10


def matrix(value: ArrayLike, name: str, rows: int | None, columns: int | None) -> Array:
    """A finite matrix of the given shape. A flat list is a column if only `rows` is given."""
    array = checks.finite_array(value, name)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if columns is None and rows is not None else (1, -1))
    if array.ndim > 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ValueError(f"{name} must have shape ({wanted}), not {np.shape(value)}")
    checks.within_limit(
        max(array.shape), checks.MAX_STATES, f"the size of {name}", checks.FEWER_STATES
    )
    return array


def checked_vertex(vertex: Any, name: str) -> Vertex:
    if not isinstance(vertex, tuple | list) or not 2 <= len(vertex) <= 4:
        raise ValueError(f"{name} must be (A, B), (A, B, C) or (A, B, C, D)")
    A = matrix(vertex[0], f"A of {name}", None, None)
    A = matrix(A, f"A of {name}", len(A), len(A))
    B = matrix(vertex[1], f"B of {name}", len(A), None)
    if len(vertex) == 2:
        return A, B
    C = matrix(vertex[2], f"C of {name}", None, len(A))
    shape = len(C), B.shape[1]
    if len(vertex) == 3 or (np.ndim(vertex[3]) == 0 and vertex[3] == 0):
        return A, B, C, np.zeros(shape)
    return A, B, C, matrix(vertex[3], f"D of {name}", *shape)


def with_output(vertex: Vertex, C: Array) -> Vertex:
    """With these outputs in place of its own. The matrices may be stacks."""
    (A, B, *_), batch = vertex, vertex[0].shape[:-2]
    return A, B, np.broadcast_to(C, (*batch, *C.shape)), np.zeros((*batch, len(C), B.shape[-1]))


def with_integrals(A: Array, B: Array, outputs: Array, dt: float) -> tuple[Array, Array]:
    """A and B with the integrals of `outputs` as their last states. They may be stacks."""
    r, n = outputs.shape
    batch = [(0, 0)] * (A.ndim - 2)
    A = np.pad(A, [*batch, (0, r), (0, r)])
    A[..., n:, :] = np.hstack([outputs, np.eye(r) if dt else np.zeros((r, r))])
    return A, np.pad(B, [*batch, (0, r), (0, 0)])


def integrating(vertex: Vertex, integrated: Array, dt: float) -> Vertex:
    """Append the integrals of ``integrated @ x`` to the state. The matrices may be stacks.

    The plant keeps its own outputs. One that has none gets the integrated signals as its outputs.
    """
    A, B, C, D = vertex if len(vertex) == 4 else with_output(vertex, integrated)
    new_columns = [(0, 0)] * (C.ndim - 1) + [(0, len(integrated))]
    return *with_integrals(A, B, integrated, dt), np.pad(C, new_columns), D


def signal_sizes(gain: Array) -> tuple[Array, Array]:
    """Sizes of the inputs and outputs in which every row and column of a gain has a norm near 1."""
    inputs, outputs = np.ones(gain.shape[1]), np.ones(len(gain))
    for _ in range(_EQUILIBRATIONS):
        outputs = np.linalg.norm(gain * inputs, axis=1)
        outputs[outputs == 0] = 1
        reach = np.linalg.norm(gain / outputs[:, None], axis=0)
        inputs = 1 / np.where(reach > 0, reach, 1)
    return inputs, outputs


def require_realisable(states: int, delays: int, limit: int = checks.MAX_REALISED) -> None:
    """Of matrices in which so many `delays` are past inputs."""
    factor = math.ceil(100 * delays / max(limit - (states - delays) - 2, 1)) / 100
    advice = (
        f"They fit with a period {factor:g} times as long. "
        "robust_design and output_design keep dead times out of the states"
    )
    checks.within_limit(states, limit, "the number of states, dead time included,", advice)
