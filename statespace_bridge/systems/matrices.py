"""This module checks the matrices of one system, and appends integrators to them.

A system has n states, m inputs and p outputs, so A is (n, n), B is (n, m), C is (p, n) and D is
(p, m). A stack holds the matrices of several systems along its leading axes.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrobust import checks
from polyrobust.checks import Array

Vertex = tuple[Array, ...]  # (A, B) or (A, B, C, D)

_EQUILIBRATION_SWEEPS = 10  # how often the rows and the columns of a gain are scaled in turn
_SPARE_STATES = 2  # left free below the limit when a longer sampling period is advised


def matrix(value: ArrayLike, name: str, rows: int | None, columns: int | None) -> Array:
    """Return `value` as a finite matrix of shape (rows, columns), where None allows any size.

    A flat list becomes a column if only `rows` is given, and a row otherwise. An error message
    refers to the matrix by `name`.
    """
    array = checks.finite_array(value, name)
    if array.ndim < 2:
        is_column = columns is None and rows is not None
        array = array.reshape((-1, 1) if is_column else (1, -1))
    if array.ndim > 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ValueError(f"{name} must have shape ({wanted}), not {np.shape(value)}")
    checks.within_limit(
        max(array.shape), checks.MAX_STATES, f"the size of {name}", checks.FEWER_STATES
    )
    return array


def checked_vertex(vertex: Any, name: str) -> Vertex:
    """Return a user's tuple of matrices as (A, B) or (A, B, C, D), with consistent shapes.

    A D that is missing, or is the scalar 0, becomes a (p, m) matrix of zeros.
    """
    if not isinstance(vertex, tuple | list) or not 2 <= len(vertex) <= 4:
        raise ValueError(f"{name} must be (A, B), (A, B, C) or (A, B, C, D)")
    A = matrix(vertex[0], f"A of {name}", None, None)
    n = len(A)
    A = matrix(A, f"A of {name}", n, n)
    B = matrix(vertex[1], f"B of {name}", n, None)
    if len(vertex) == 2:
        return A, B
    C = matrix(vertex[2], f"C of {name}", None, n)
    p = len(C)
    m = B.shape[1]
    if len(vertex) == 3 or (np.ndim(vertex[3]) == 0 and vertex[3] == 0):
        return A, B, C, np.zeros((p, m))
    return A, B, C, matrix(vertex[3], f"D of {name}", p, m)


def split_blocks(whole: Any, states: int) -> Any:
    """Return the four blocks of ``[[A, B], [C, D]]``, which is an array or a Taylor model."""
    first = slice(states)
    last = slice(states, None)
    return whole[first, first], whole[first, last], whole[last, first], whole[last, last]


def with_output(vertex: Vertex, C: Array) -> Vertex:
    """Return (A, B, C, 0), with the outputs replaced by ``C x``. A and B may be stacks."""
    A, B = vertex[:2]
    batch = A.shape[:-2]
    D = np.zeros((*batch, len(C), B.shape[-1]))
    return A, B, np.broadcast_to(C, (*batch, *C.shape)), D


def integrator_dynamics(count: int, dt: float) -> Array:
    """Return the A of `count` integrators: the identity in discrete time, and zero otherwise."""
    return np.eye(count) if dt else np.zeros((count, count))


def with_integrals(A: Array, B: Array, outputs: Array, dt: float) -> tuple[Array, Array]:
    """Return A and B with the integrals of ``outputs @ x`` as their last r states.

    `outputs` has shape (r, n). A and B may be stacks.
    """
    r, n = outputs.shape
    batch_padding = [(0, 0)] * (A.ndim - 2)
    A = np.pad(A, [*batch_padding, (0, r), (0, r)])
    A[..., n:, :] = np.hstack([outputs, integrator_dynamics(r, dt)])
    B = np.pad(B, [*batch_padding, (0, r), (0, 0)])
    return A, B


def integrating(vertex: Vertex, integrated: Array, dt: float) -> Vertex:
    """Append the integrals of ``integrated @ x`` to the state. The matrices may be stacks.

    The plant keeps its outputs. One that has none gets the integrated signals as its outputs.
    """
    A, B, C, D = vertex if len(vertex) == 4 else with_output(vertex, integrated)
    A, B = with_integrals(A, B, integrated, dt)
    new_columns = [(0, 0)] * (C.ndim - 1) + [(0, len(integrated))]
    return A, B, np.pad(C, new_columns), D


def signal_sizes(gain: Array) -> tuple[Array, Array]:
    """Return scales for the inputs (m,) and the outputs (p,) that equilibrate a (p, m) gain.

    The rows and the columns are normalised in turn, so that in
    ``gain * input_scales / output_scales[:, None]`` each of them has a norm near 1.
    """
    input_scales = np.ones(gain.shape[1])
    output_scales = np.ones(len(gain))
    for _ in range(_EQUILIBRATION_SWEEPS):
        output_scales = np.linalg.norm(gain * input_scales, axis=1)
        output_scales[output_scales == 0] = 1
        column_norms = np.linalg.norm(gain / output_scales[:, None], axis=0)
        input_scales = 1 / np.where(column_norms > 0, column_norms, 1)
    return input_scales, output_scales


def require_realisable(states: int, delays: int, limit: int = checks.MAX_REALISED) -> None:
    """Raise a `ValueError` if a realisation has more than `limit` states.

    Of its `states`, `delays` hold past inputs. Their number falls as the sampling period grows, so
    the message advises a period at which they fit.
    """
    dynamic_states = states - delays
    available = max(limit - dynamic_states - _SPARE_STATES, 1)
    factor = math.ceil(100 * delays / available) / 100  # rounded up to two decimals
    advice = (
        f"They fit with a period {factor:g} times as long. "
        "robust_design and output_design keep dead times out of the states"
    )
    checks.within_limit(states, limit, "the number of states, dead time included,", advice)
