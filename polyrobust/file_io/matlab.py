"""The variables of a MATLAB .mat file, with every size checked before it is read."""

from __future__ import annotations

import io
import math
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from polyrobust import checks
from polyrobust.checks import Array
from polyrobust.file_io import files

_MAX_ENTRIES = 20_000_000  # of one variable
_MAX_BYTES = 400 * 2**20  # of all that are read, unpacked
_LESS = "Save only the variables and the rows that are needed"
_HEADER, _COMPRESSED = 128, 15
_UNREAD = np.zeros((0, 0, 0))  # stands for a variable that is not wanted


def variables(path: files.PathLike, wanted: Collection[str] | None = None) -> dict[str, Array]:
    """By name, with a struct's fields as ``name.field``. Those that are not `wanted` are empty."""
    from scipy.io.matlab import matfile_version, varmats_from_mat

    data = io.BytesIO(files.read_bytes(path))
    with _reading(path):
        version = matfile_version(data)[0]
        # One variable at a time, because SciPy cannot even list a file that holds an object.
        parts = [part for _, part in varmats_from_mat(data)] if version == 1 else [data]
    if version == 2:
        raise ValueError(
            f"{path} is in MATLAB's 7.3 format. In MATLAB: x = load('in.mat'); "
            "save('out.mat', '-struct', 'x', '-v7')"
        )
    found, room = dict[str, Array](), _MAX_BYTES
    for part in parts:
        for name, shape, kind in _listed(part, path):
            found[name] = _UNREAD
            if kind == "struct" or wanted is None or name in wanted:
                checks.within_limit(
                    math.prod(shape), _MAX_ENTRIES, f"the size of {name} in {path}", _LESS
                )
                room -= _unpacked(part.getvalue(), room) if version else 0
                checks.within_limit(
                    _MAX_BYTES - room, _MAX_BYTES, f"the unpacked size of {path}", _LESS
                )
                found |= _flattened(name, _loaded(part, name, path))
    return found


@contextmanager
def _reading(path: files.PathLike) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # SciPy's reader raises many kinds on a damaged file
        raise ValueError(f"{path} is not a .mat file ({error}): save it with -v7") from None


def _listed(part: io.BytesIO, path: files.PathLike) -> list[tuple[str, tuple[int, ...], str]]:
    from scipy.io.matlab import whosmat

    with _reading(path), suppress(TypeError):
        return whosmat(part)
    return [("an object", (0,), "object")]


def _loaded(part: io.BytesIO, name: str, path: files.PathLike) -> Any:
    from scipy.io.matlab import loadmat

    with _reading(path):
        return loadmat(part, variable_names=[name])[name]


def _unpacked(part: bytes, most: int) -> int:
    """The size of a file's one variable, counted no further than `most`."""
    if _COMPRESSED not in (part[_HEADER], part[_HEADER + 3]):
        return len(part)
    stream, size, rest = zlib.decompressobj(), 0, part[_HEADER + 8 :]
    with suppress(zlib.error):
        while rest and size <= most and not stream.eof:
            size += len(stream.decompress(rest, 2**24))
            rest = stream.unconsumed_tail
    return size


def _flattened(name: str, value: Any) -> dict[str, Array]:
    if hasattr(value, "toarray"):
        return {name: value.toarray()}
    array = np.asarray(value)
    if not array.dtype.names:
        return {name: array}
    fields = array.dtype.names if array.size == 1 else ()
    return {
        k: v
        for field in fields
        for k, v in _flattened(f"{name}.{field}", array[field].item()).items()
    }
