"""Read plants from a MATLAB .mat file.

MATLAB users call both matrices and polynomials ``a`` and ``b``, in either case. So a file's form is
told from all its variables and their shapes. Where two readings remain, the file is refused.

SciPy loads a cell array as an array of objects, and gives every numeric array at least two axes.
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

# These names hold state-space matrices or the polynomials of b / a, depending on their shapes.
_AB_PAIRS = (("A", "B"), ("a", "b"))
# These names hold a numerator and a denominator.
_NUM_DEN_PAIRS = (("num", "den"), ("Num", "Den"), ("NUM", "DEN"))
# A file must hold exactly one of these pairs.
_PAIRS = (*_AB_PAIRS, *_NUM_DEN_PAIRS)
# These names hold the sampling period.
_PERIOD_NAMES = ("Ts", "ts", "TS", "dt")
# These names hold dead times.
_DELAY_NAMES = ("InputDelay", "OutputDelay", "IODelay", "ioDelay")
# Only these variables are loaded.
_PLANT_NAMES = [*chain(*_PAIRS), *"CDEcde", *_PERIOD_NAMES, *_DELAY_NAMES]
# A descriptor matrix E with a higher condition number than this counts as singular.
_MAX_CONDITION = 1e12

Variables = dict[str, Any]


class TransferRows(NamedTuple):
    """A matrix of transfer functions, as MATLAB's tfdata gives it.

    Attributes
    ----------
    num, den : ndarray of object, shape (outputs, inputs)
        The polynomials of each entry, in descending powers.
    delay : ndarray, shape (outputs, inputs)
        The dead time of each entry: in seconds if continuous, and in samples if discrete.
    """

    num: Array
    den: Array
    delay: Array

    @classmethod
    def of(cls, variables: Variables, num_name: str, den_name: str) -> TransferRows:
        """Take the named cell arrays, and sum the input, output and entry delays."""
        num = variables[num_name]
        den = variables[den_name]
        if not _is_cell_array(den) or den.shape != num.shape:
            raise ValueError(f"{num_name} and {den_name} must be cell arrays of one size")
        # An input's delay applies to its column, and an output's to its row.
        vector_shapes = {"InputDelay": (1, -1), "OutputDelay": (-1, 1)}
        total_delay = np.zeros(num.shape)
        for name in _present(_DELAY_NAMES, variables):
            shape = vector_shapes.get(name, variables[name].shape)
            delay = checks.finite_array(variables[name], name).reshape(shape)
            broadcasts = all(size in (1, full) for size, full in zip(delay.shape, num.shape))
            if delay.ndim != 2 or not broadcasts:
                raise ValueError(f"{name} does not fit {num_name}, which has the shape {num.shape}")
            total_delay += delay
        return cls(num, den, total_delay)

    def formulas(self, continuous: bool) -> list[list[str]]:
        """Return the entries as rows of formulas, in s if `continuous` and else in z."""
        return [
            [_entry_formula(num, den, delay, continuous) for num, den, delay in zip(*row)]
            for row in zip(self.num, self.den, self.delay.tolist())
        ]


def _entry_formula(num: Any, den: Any, delay: float, continuous: bool) -> str:
    """Write one transfer function and its dead time as a formula."""
    variable = "s" if continuous else "z"
    numerator = _polynomial_text(num, "num", variable)
    denominator = _polynomial_text(den, "den", variable)
    if not np.any(_dense(num)):
        return "0"
    dead_time = f"exp(-({delay!r})*s)" if continuous else f"z^-({delay:g})"
    return f"({numerator}) / ({denominator}) * {dead_time}"


def _polynomial_text(descending: Any, name: str, variable: str) -> str:
    """Write a polynomial as a formula, with every digit of its coefficients."""
    ascending = checks.coefficients(_dense(descending).ravel(), name).tolist()[::-1]
    return " + ".join(f"({value!r})*{variable}^{power}" for power, value in enumerate(ascending))


def read(path: Path) -> tuple[list[VertexSection] | TransferRows, float | None]:
    """Return a file's vertices, and its period if it has one: 0 is continuous, and -1 unspecified.

    Vertices are the cells of a cell array, the pages of a 3-D array, or the rows of an array of
    polynomials. A variable given once is shared by all. A cell array with several rows and columns
    is one matrix of transfer functions, as tfdata gives it, and is returned in place of vertices.
    """
    variables, all_names = _load_variables(path)
    pairs = _pairs_in(variables)
    if len(pairs) != 1:
        raise ValueError(
            f"{path} must hold one of A and B, num and den, or b and a, as numeric arrays "
            f"(ssdata and tfdata give them), but holds {', '.join(all_names) or 'nothing'}. "
            "For an ss or tf object, in MATLAB: [A, B, C, D, Ts] = ssdata(sys); "
            "save('plant.mat', 'A', 'B', 'C', 'D', 'Ts', '-v7')"
        )
    (pair,) = pairs
    if pair in _NUM_DEN_PAIRS and _is_cell_matrix(variables[pair[0]]):
        return TransferRows.of(variables, *pair), _period(variables)
    for name in _present(_DELAY_NAMES, variables):
        if checks.finite_array(variables[name], name).any():
            raise ValueError(f"{name} is not read from the file: remove it, and give plant.delay")
    period = _period(variables)
    return _vertices(_arrays_by_key(variables, pair, period), path), period


def _arrays_by_key(
    variables: Variables, pair: tuple[str, str], period: float | None
) -> dict[str, list[Array]]:
    """Return, for each key of a vertex, its arrays: one per vertex, or one that all share."""
    if pair in _NUM_DEN_PAIRS:
        num_name, den_name = pair
        return _polynomials(variables, {"num": num_name, "den": den_name})
    a_name, b_name = pair
    if _holds_matrices(variables, a_name, b_name):
        return _matrices(variables, a_name, b_name)
    if period == 0:  # b and a are then in s, as butter(..., 's') gives them
        return _polynomials(variables, {"num": b_name, "den": a_name})
    return _polynomials(variables, {"b": b_name, "a": a_name})


def _vertices(arrays_by_key: dict[str, list[Array]], path: Path) -> list[VertexSection]:
    """Combine the arrays of each key into vertices. `path` is only for the error messages."""
    count = max(map(len, arrays_by_key.values()))
    checks.within_limit(
        count, checks.MAX_VERTICES, f"the number of vertices in {path}", checks.FEWER_VERTICES
    )
    if any(len(arrays) not in (1, count) for arrays in arrays_by_key.values()):
        raise ValueError(f"{path}: {', '.join(arrays_by_key)} hold different numbers of vertices")
    return [
        _vertex_section({key: arrays[index % len(arrays)] for key, arrays in arrays_by_key.items()})
        for index in range(count)
    ]


def _load_variables(path: Path) -> tuple[Variables, list[str]]:
    """Return the variables that may describe the plant, and the names of all in the file.

    They are those at the top level if that has a plant, and else the fields of the one struct that
    has. A period at the top level also serves a struct that has none under that name.
    """
    everything = matlab.variables(path, _PLANT_NAMES)
    top_level = ""
    fields_by_struct: dict[str, Variables] = {}
    for dotted_name, value in everything.items():
        struct, _, name = dotted_name.rpartition(".")
        if name in _PLANT_NAMES:
            fields_by_struct.setdefault(struct, {})[name] = value

    with_plant = [struct for struct, fields in fields_by_struct.items() if _pairs_in(fields)]
    if top_level in with_plant or not with_plant:
        chosen = top_level
    elif len(with_plant) == 1:
        chosen = with_plant[0]
    else:
        raise ValueError(
            f"{path} has several plants. "
            f"In MATLAB: save('plant.mat', '-struct', '{with_plant[0]:.60}')"
        )
    top_variables = fields_by_struct.get(top_level, {})
    periods = {name: value for name, value in top_variables.items() if name in _PERIOD_NAMES}
    return periods | fields_by_struct.get(chosen, {}), list(everything)


def _pairs_in(variables: Variables) -> list[tuple[str, str]]:
    """Return the pairs of names that are both among the variables."""
    return [pair for pair in _PAIRS if all(name in variables for name in pair)]


def _present(names: tuple[str, ...], variables: Variables) -> list[str]:
    """Return those of `names` that are among the variables."""
    return [name for name in names if name in variables]


def _dense(value: Any) -> Array:
    """Return a value, which may be a sparse matrix, as an ordinary array."""
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def _is_cell_array(value: Array) -> bool:
    """Tell whether a variable is a cell array."""
    return value.dtype == object


def _is_cell_matrix(value: Array) -> bool:
    """Tell whether a variable is a cell array with several rows and several columns."""
    return _is_cell_array(value) and value.ndim == 2 and min(value.shape) > 1


def _is_column(value: Array) -> bool:
    """Tell whether a variable is a numeric column of several entries."""
    return not _is_cell_array(value) and value.ndim == 2 and value.shape[1] == 1 and len(value) > 1


def _period(variables: Variables) -> float | None:
    """Return the file's one sampling period, or None if it states none."""
    periods: set[float] = set()
    for name in _present(_PERIOD_NAMES, variables):
        checks.finite_array(variables[name], name)
        # str gives the shortest decimal, so that a single-precision 0.1 is 0.1.
        periods.update(float(str(period)) for period in variables[name].real.flat)
    if len(periods) > 1:
        raise ValueError(f"the file has several periods, {sorted(periods)}: keep one, as Ts")
    return periods.pop() if periods else None


def _pages(value: Array, name: str) -> list[Array]:
    """Return the matrices in a cell array, in a 3-D array, or in one matrix."""
    if value.size == 0:
        raise ValueError(f"{name} is empty")
    if _is_cell_array(value):
        return [page for cell in value.ravel() for page in _pages(_dense(cell), name)]
    array = checks.finite_array(value, name)
    rows, columns = np.atleast_2d(array).shape[:2]
    stacked = array.reshape(rows, columns, -1, order="F")
    return list(np.moveaxis(stacked, 2, 0))


def _optional_matrix_names(variables: Variables, a_name: str) -> dict[str, str]:
    """Return the names of the file's non-empty matrices C, D and E, by their lower-case keys.

    A name in the case of `a_name` is preferred. A scalar in the other case is left out, since a
    workspace may also hold a damping d or a modulus E. Only the C of a scalar A is kept.
    """
    names = {}
    for key in "cde":
        preferred = key.upper() if a_name.isupper() else key
        candidates = _present((preferred, preferred.swapcase()), variables)
        non_empty = [name for name in candidates if variables[name].size]
        if not non_empty:
            continue
        name = non_empty[0]
        is_scalar = variables[name].size == 1 and not _is_cell_array(variables[name])
        is_unrelated = (
            is_scalar and name != preferred and (key != "c" or variables[a_name].size > 1)
        )
        if not is_unrelated:
            names[key] = name
        elif variables[name].item():
            message = f"{name} is left out, since it is not in the case of {a_name}"
            warnings.warn(message, stacklevel=2)
    return names


def _holds_matrices(variables: Variables, a_name: str, b_name: str) -> bool:
    """Tell whether a and b are matrices and not polynomials, or raise if they could be either."""
    a = _pages(variables[a_name], a_name)[0]
    b = _pages(variables[b_name], b_name)[0]
    optional_names = _optional_matrix_names(variables, a_name)
    if len(a) != a.shape[1]:
        if optional_names:
            raise ValueError(
                f"{a_name} and {b_name} look like polynomials, which leaves no place for "
                f"{' and '.join(optional_names.values())}: save the plant's variables alone"
            )
        return False
    if a_name.isupper() or optional_names:
        return True
    has_monic_rows = len(a) > 1 and np.all(a[:, 0] == 1) and b.shape[1] > 1
    b_fits_as_matrix = len(b) == len(a) and b.shape[1] <= len(a)
    if has_monic_rows or not b_fits_as_matrix:
        return False
    raise ValueError(
        "a and b could be matrices, or rows of polynomials: name matrices A and B, or save c with "
        "them; and save polynomials in a cell array"
    )


def _matrices(variables: Variables, a_name: str, b_name: str) -> dict[str, list[Array]]:
    """Return the pages of each state-space matrix, by its lower-case key."""
    names = {"a": a_name, "b": b_name} | _optional_matrix_names(variables, a_name)
    states = len(_pages(variables[a_name], a_name)[0])
    checks.within_limit(
        states, checks.MAX_STATES, f"the number of states of {a_name}", checks.FEWER_STATES
    )
    return {key: _pages(variables[name], name) for key, name in names.items()}


def _polynomials(variables: Variables, names: dict[str, str]) -> dict[str, list[Array]]:
    """Return the numerators and the denominators, by key.

    `names` maps the numerator's key, and then the denominator's, to the name of its variable.
    """
    num_name, den_name = names.values()
    num = variables[num_name]
    den = variables[den_name]
    if _is_cell_matrix(num):
        raise ValueError("save a matrix of transfer functions as num and den")
    # A denominator in a column shows that the numerator's column is one polynomial too.
    in_columns = _is_column(den)
    if _is_column(num) and not in_columns and len(num) != len(den):
        raise ValueError(
            f"{num_name} is a column, so it could be one polynomial or a gain "
            "for each vertex: save a polynomial as a row, and gains in a cell array"
        )
    return {
        key: _split_polynomials(variables[name], name, in_columns) for key, name in names.items()
    }


def _split_polynomials(value: Array, name: str, in_columns: bool) -> list[Array]:
    """Return the polynomials in one variable: one to each cell or page, or else to each row."""
    pages = _pages(value, name)
    one_per_page = _is_cell_array(value) or len(pages) > 1 or (in_columns and _is_column(value))
    if not one_per_page:
        return list(pages[0])
    if any(min(page.shape) > 1 for page in pages):
        raise ValueError(f"each cell or page of {name} must be one polynomial")
    return [page.ravel() for page in pages]


def _vertex_section(arrays: dict[str, Array]) -> VertexSection:
    """Return one vertex as a study file would give it.

    A descriptor system ``E x' = A x + B u`` becomes ``x' = E^-1 A x + E^-1 B u``.
    """
    E = arrays.pop("e", None)
    if E is not None:
        fits = E.shape == arrays["a"].shape and len(arrays["b"]) == len(E)
        if not fits or np.linalg.cond(E) > _MAX_CONDITION:
            raise ValueError("E must be invertible, and of the size of A: reduce the model first")
        arrays["a"] = np.linalg.solve(E, arrays["a"])
        arrays["b"] = np.linalg.solve(E, arrays["b"])
    values: dict[str, Any] = {key: array.tolist() for key, array in arrays.items()}
    if values.get("d") == [[0]]:  # MATLAB takes a scalar zero for any shape
        values["d"] = 0
    return VertexSection(**values)
