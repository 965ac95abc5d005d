"""Plants from a MATLAB .mat file.

MATLAB users call both matrices and polynomials ``a`` and ``b``, in either case. So a file's form is
told from all its variables and their shapes. Where two readings remain, the file is refused.
"""

from __future__ import annotations

import warnings
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.file_io import matlab
from statespace_bridge.study.definition.schema import VertexSection

_PAIRS = (("A", "B"), ("a", "b"), ("num", "den"), ("Num", "Den"), ("NUM", "DEN"))
_PERIODS = ("Ts", "ts", "TS", "dt")
_DELAYS = ("InputDelay", "OutputDelay", "IODelay", "ioDelay")
_NAMES = [*chain(*_PAIRS), *"CDEcde", *_PERIODS, *_DELAYS]

Variables = dict[str, Any]


class TransferRows(NamedTuple):
    """Cell arrays of descending polynomials, and each entry's delay: in samples, if discrete."""

    num: Array
    den: Array
    delay: Array

    @classmethod
    def of(cls, found: Variables, top: str, bottom: str) -> TransferRows:
        num, den = found[top], found[bottom]
        if den.dtype != object or den.shape != num.shape:
            raise ValueError(f"{top} and {bottom} must be cell arrays of one size")
        delay = np.zeros(num.shape)
        for name in (name for name in _DELAYS if name in found):
            shape = {"InputDelay": (1, -1), "OutputDelay": (-1, 1)}.get(name, found[name].shape)
            own = checks.finite_array(found[name], name).reshape(shape)
            if own.ndim != 2 or any(n not in (1, size) for n, size in zip(own.shape, num.shape)):
                raise ValueError(f"{name} does not fit {top}, which has the shape {num.shape}")
            delay += own
        return cls(num, den, delay)

    def formulas(self, continuous: bool) -> list[list[str]]:
        def polynomial(cell: Any, name: str) -> str:
            c = checks.coefficients(_dense(cell).ravel(), name).tolist()[::-1]
            return " + ".join(f"({x!r})*{'s' if continuous else 'z'}^{k}" for k, x in enumerate(c))

        def entry(num: Any, den: Any, delay: float) -> str:
            lag = f"exp(-({delay!r})*s)" if continuous else f"z^-({delay:g})"
            text = f"({polynomial(num, 'num')}) / ({polynomial(den, 'den')}) * {lag}"
            return text if np.any(_dense(num)) else "0"

        return [list(map(entry, *rows)) for rows in zip(self.num, self.den, self.delay.tolist())]


def read(path: Path) -> tuple[list[VertexSection] | TransferRows, float | None]:
    """The vertices, and the period if the file has one: 0 is continuous, and -1 unspecified.

    Vertices are the cells of a cell array, the pages of a 3-D array, or the rows of an array of
    polynomials. A variable given once is shared by all. A cell array with several rows and columns
    is one matrix of transfer functions, as tfdata gives it.
    """
    found, names = _load(path)
    pairs = [pair for pair in _PAIRS if all(name in found for name in pair)]
    if len(pairs) != 1:
        raise ValueError(
            f"{path} must hold one of A and B, num and den, or b and a, as numeric arrays "
            f"(ssdata and tfdata give them), but holds {', '.join(names) or 'nothing'}. "
            "For an ss or tf object, in MATLAB: [A, B, C, D, Ts] = ssdata(sys); "
            "save('plant.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"
        )
    top = found[pairs[0][0]]
    if len(pairs[0][0]) > 1 and top.dtype == object and top.ndim == 2 and min(top.shape) > 1:
        return TransferRows.of(found, *pairs[0]), _period(found)
    for name in (name for name in _DELAYS if name in found):
        if checks.finite_array(found[name], name).any():
            raise ValueError(f"{name} is not read from the file: remove it, and give plant.delay")
    period, (first, second) = _period(found), pairs[0]
    if len(first) > 1:
        columns = _polynomials(found, {"num": first, "den": second})
    elif _holds_matrices(found, first, second):
        columns = _matrices(found, first, second)
    else:  # with a period of 0 they are in s, as butter(..., 's') gives them
        top, bottom = ("num", "den") if period == 0 else ("b", "a")
        columns = _polynomials(found, {top: second, bottom: first})
    count = max(map(len, columns.values()))
    checks.within_limit(
        count, checks.MAX_VERTICES, f"the number of vertices in {path}", checks.FEWER_VERTICES
    )
    if any(len(column) not in (1, count) for column in columns.values()):
        raise ValueError(f"{path}: {', '.join(columns)} hold different numbers of vertices")
    vertices = (
        {key: column[j % len(column)] for key, column in columns.items()} for j in range(count)
    )
    return list(map(_model, vertices)), period


def _load(path: Path) -> tuple[Variables, list[str]]:
    """The variables that may describe a plant, which may be a struct's, and the names of all."""
    everything, groups = matlab.variables(path, _NAMES), dict[str, Variables]()
    for name, value in everything.items():
        owner, _, own = name.rpartition(".")
        if own in _NAMES:
            groups.setdefault(owner, {})[own] = value
    plants = [k for k, own in groups.items() if any(set(pair) <= set(own) for pair in _PAIRS)]
    if len(plants) > 1 and "" not in plants:
        raise ValueError(
            f"{path} has several plants. In MATLAB: save('plant.mat', '-struct', '{plants[0]:.60}')"
        )
    found = groups.get("" if "" in plants or not plants else plants[0], {})
    return {k: v for k, v in groups.get("", {}).items() if k in _PERIODS} | found, list(everything)


def _dense(value: Any) -> Array:
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def _period(found: Variables) -> float | None:
    for name in (name for name in _PERIODS if name in found):
        checks.finite_array(found[name], name)
    # The shortest decimal, so that a single-precision 0.1 is 0.1.
    periods = {float(str(x)) for name in _PERIODS if name in found for x in found[name].real.flat}
    if len(periods) > 1:
        raise ValueError(f"the file has several periods, {sorted(periods)}: keep one, as Ts")
    return periods.pop() if periods else None


def _pages(value: Array, name: str) -> list[Array]:
    """The matrices in a cell array, a 3-D array, or one matrix."""
    if value.size == 0:
        raise ValueError(f"{name} is empty")
    if value.dtype != object:
        array = checks.finite_array(value, name)
        array = array.reshape(*np.atleast_2d(array).shape[:2], -1, order="F")
        return list(np.moveaxis(array, 2, 0))
    return [page for cell in value.ravel() for page in _pages(_dense(cell), name)]


def _others(found: Variables, first: str) -> dict[str, str]:
    """The names of c, d and e: in the case of `first` if there is a choice, and if not empty."""
    cases = (str.upper, str.lower) if first.isupper() else (str.lower, str.upper)
    present = ((key, case(key)) for key in "cde" for case in cases[::-1])
    chosen = {key: name for key, name in present if name in found and found[name].size}
    for key, name in list(chosen.items()):
        is_number = found[name].size == 1 and found[name].dtype != object
        if (
            is_number
            and name.isupper() != first.isupper()
            and (key != "c" or found[first].size > 1)
        ):
            del chosen[key]  # a workspace also holds a damping d, or a modulus E
            if found[name].item():
                warnings.warn(
                    f"{name} is left out, since it is not in the case of {first}", stacklevel=2
                )
    return chosen


def _holds_matrices(found: Variables, first: str, second: str) -> bool:
    a, b, others = (
        _pages(found[first], first)[0],
        _pages(found[second], second)[0],
        _others(found, first),
    )
    if len(a) != a.shape[1]:
        if others:
            raise ValueError(
                f"{first} and {second} look like polynomials, which leaves no place for "
                f"{' and '.join(others.values())}: save the plant's variables alone"
            )
        return False
    if first.isupper() or others:
        return True
    monic_rows = len(a) > 1 and np.all(a[:, 0] == 1) and b.shape[1] > 1
    if monic_rows or len(b) != len(a) or b.shape[1] > len(a):
        return False
    raise ValueError(
        "a and b could be matrices, or rows of polynomials: name matrices A and B, or save c with "
        "them; and save polynomials in a cell array"
    )


def _matrices(found: Variables, first: str, second: str) -> dict[str, list[Array]]:
    names = {"a": first, "b": second} | _others(found, first)
    states = len(_pages(found[first], first)[0])
    checks.within_limit(
        states, checks.MAX_STATES, f"the number of states of {first}", checks.FEWER_STATES
    )
    return {key: _pages(found[name], name) for key, name in names.items()}


def _polynomials(found: Variables, names: dict[str, str]) -> dict[str, list[Array]]:
    top, bottom = (found[name] for name in names.values())
    if top.dtype == object and top.ndim == 2 and min(top.shape) > 1:
        raise ValueError("save a matrix of transfer functions as num and den")

    def is_column(value: Array) -> bool:
        return value.dtype != object and value.ndim == 2 and value.shape[1] == 1 < len(value)

    if is_column(top) and not is_column(bottom) and len(top) != len(bottom):
        raise ValueError(
            f"{next(iter(names.values()))} is a column, so it could be one polynomial or a gain "
            "for each vertex: save a polynomial as a row, and gains in a cell array"
        )

    def rows(value: Array, name: str) -> list[Array]:
        pages = _pages(value, name)
        # A denominator in a column shows that the numerator's column is one polynomial too.
        if value.dtype == object or len(pages) > 1 or (is_column(value) and is_column(bottom)):
            if any(min(page.shape) > 1 for page in pages):
                raise ValueError(f"each cell or page of {name} must be one polynomial")
            return [page.ravel() for page in pages]
        return list(pages[0])

    return {key: rows(found[name], name) for key, name in names.items()}


def _model(vertex: dict[str, Array]) -> VertexSection:
    if (E := vertex.pop("e", None)) is not None:
        if E.shape != vertex["a"].shape or len(vertex["b"]) != len(E) or np.linalg.cond(E) > 1e12:
            raise ValueError("E must be invertible, and of the size of A: reduce the model first")
        vertex |= {key: np.linalg.solve(E, vertex[key]) for key in "ab"}
    values: dict[str, Any] = {key: array.tolist() for key, array in vertex.items()}
    if values.get("d") == [[0]]:  # MATLAB takes a scalar zero for any shape
        values["d"] = 0
    return VertexSection(**values)
