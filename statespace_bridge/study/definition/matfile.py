"""Plants from a MATLAB .mat file."""

from __future__ import annotations

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.export import files
from statespace_bridge.study.definition.schema import Model

_FORMS = (("A", "B", "C", "D"), ("num", "den"), ("b", "a"))
_PERIODS = ("Ts", "dt")
_MAX_ENTRIES = 20_000_000


def read(path: Path) -> tuple[list[Model], float | None]:
    """The vertices, and the period if the file has one.

    Vertices are the cells of a cell array, the pages of a 3-D array of matrices, or the rows of
    an array of polynomials. A variable given once is shared by all.
    """
    from scipy.io import loadmat, whosmat

    data, wanted = (
        files.read_bytes(path),
        [name for form in _FORMS for name in form] + list(_PERIODS),
    )
    try:
        listing = whosmat(io.BytesIO(data))
        entries = sum(math.prod(shape) for name, shape, _ in listing if name in wanted)
        found = loadmat(io.BytesIO(data), variable_names=wanted) if entries <= _MAX_ENTRIES else {}
    except NotImplementedError:
        raise ValueError(f"{path} is in MATLAB's 7.3 format: save it with -v7") from None
    except Exception as error:  # SciPy's reader raises many kinds on a damaged file
        raise ValueError(f"{path} is not a .mat file ({error}): save it with -v7") from None
    checks.within_limit(entries, _MAX_ENTRIES, f"the number of entries in {path}")
    forms = [form for form in _FORMS if all(name in found for name in form[:2])]
    if len(forms) != 1:
        names = ", ".join(name for name, _, _ in listing) or "nothing"
        raise ValueError(
            f"{path} must hold one of A and B, num and den, or b and a, as numeric arrays "
            f"(ssdata and tfdata give them), but holds {names}"
        )
    # One denominator written as a column shows that the numerator's column is one polynomial too.
    bottom = found[forms[0][1]]
    if len(forms[0]) == 2 and bottom.dtype != object and bottom.shape[1] == 1 < len(bottom):
        found |= {name: found[name].T for name in forms[0] if found[name].shape[1] == 1}
    columns = {name: _vertices(found[name], name) for name in forms[0] if name in found}
    count = max(map(len, columns.values()))
    checks.within_limit(count, checks.MAX_VERTICES, f"the number of vertices in {path}")
    if any(len(column) not in (1, count) for column in columns.values()):
        raise ValueError(f"{path}: {', '.join(columns)} hold different numbers of vertices")
    models = [
        Model(**{name.lower(): column[j % len(column)] for name, column in columns.items()})
        for j in range(count)
    ]
    periods = [checks.finite_array(found[name], name).flat[0] for name in _PERIODS if name in found]
    return models, float(periods[0]) if periods else None


def _vertices(value: Any, name: str) -> list[Any]:
    value = value.toarray() if hasattr(value, "toarray") else value
    if value.dtype == object:
        cells = [cell if name.isupper() else np.reshape(cell, (1, -1)) for cell in value.ravel()]
        return [vertex for cell in cells for vertex in _vertices(cell, name)]
    array = checks.finite_array(value, name)
    if name.isupper():
        return np.moveaxis(np.atleast_3d(array), 2, 0).tolist()
    return array.tolist()
